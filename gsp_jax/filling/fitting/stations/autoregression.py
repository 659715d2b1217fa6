"""EM's M-step: the `Autoregression` that a completed table calls for.

The table comes as the posterior mean and a draw of its error, (T, 2, N). Their second moments add
up to those of the true table, on average.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from gsp_jax.filling.fitting.levels import PRIOR_READINGS
from gsp_jax.learning.shrinkage import Columns, correlation, principal_whitener, shrunk
from gsp_jax.numerics.linalg import JITTER
from gsp_jax.priors.tables.ar1 import Ar1Preconditioner, leading, with_patterns
from gsp_jax.priors.tables.autoregression import Autoregression, delays, past

_POOLING = 0.5  # The width, in the log of a component's rank, over which components share a past.


class Setting(NamedTuple):
    """What stays the same along one path of EM."""

    columns: Columns
    counts: np.ndarray  # Of each station's readings.
    lags: tuple[int, ...]


def estimate_autoregression(tables: np.ndarray, setting: Setting, weight: float) -> Autoregression:
    """Fits each filter to what the ones before it leave. Covariances are shrunk by `weight`."""
    lags = setting.lags

    def covariance(x: np.ndarray) -> np.ndarray:
        scatter = with_pooled_variances(second_moment(x, x), setting.counts)
        return shrunk(setting.columns, scatter, weight, len(x))

    marginal = covariance(tables)
    if not lags:
        return with_memory(marginal, 0.0, (), tables.dtype)
    mixing = principal_whitener(marginal)
    shared, gain = _component_filters(_lagged_grams(times(tables, mixing), lags))
    return _assembled(mixing, shared, gain, marginal, lags, tables.dtype)


def with_memory(
    covariance: np.ndarray, memory: float, lags: tuple[int, ...], dtype: np.dtype
) -> Autoregression:
    """Rows of this covariance, each correlated by `memory` with the last."""
    mixing = _whitener(covariance)
    shared = np.outer(np.array(lags) == 1, np.full(len(covariance), memory))
    gain = np.full(len(covariance), (1 - memory**2) ** -0.5)
    return _assembled(mixing, shared, gain, covariance, lags, dtype)


def second_moment(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    size = a.shape[-1]
    return (a.reshape(-1, size).T @ b.reshape(-1, size)).astype(np.float64) / len(a)


def with_pooled_variances(scatter: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Returns the scatter matrix with each variance shrunk toward the median one, by its count."""
    sample, spread = correlation(scatter)
    typical = max(np.median(spread**2), JITTER)
    spread = np.sqrt((counts * spread**2 + PRIOR_READINGS * typical) / (counts + PRIOR_READINGS))
    np.fill_diagonal(sample, 1)
    return sample * np.outer(spread, spread)


def times(tables: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return (tables.reshape(-1, len(matrix)) @ matrix.astype(tables.dtype)).reshape(tables.shape)


def _whitener(covariance: np.ndarray) -> np.ndarray:
    """W with WWᵀ the inverse of the covariance."""
    return scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(covariance))[0]


def _component_filters(grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each component's coefficients and gain, pooled with those of nearby rank."""
    # A shrunk covariance grants a small component more power than it shows. The rest is typical.
    grams = grams + (1 - grams[:, :1, :1]).clip(0) * _normalised(grams.sum(0))
    rank = np.log(np.arange(len(grams)) + 1.0)
    windows = np.exp(-(((rank[:, None] - rank) / _POOLING) ** 2))
    coefficients, left = _regress(_normalised(np.tensordot(windows, grams, 1)))
    return coefficients, left**-0.5


def _lagged_grams(tables: np.ndarray, lags: tuple[int, ...]) -> np.ndarray:
    """Each column's second moments with its own past, (N, 1 + lags, 1 + lags)."""
    series = [earlier[1:] for earlier in past(tables, (0, *lags))]
    grams = np.empty((tables.shape[-1], len(series), len(series)))
    for i, j in itertools.combinations_with_replacement(range(len(series)), 2):
        grams[:, i, j] = grams[:, j, i] = np.einsum("tdn,tdn->dn", series[i], series[j]).sum(0)
    return grams / len(tables)


def _normalised(grams: np.ndarray) -> np.ndarray:
    return grams / grams[..., :1, :1].clip(1e-30)


def _regress(grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of the past, (lags, N), and the share of the variance that they leave."""
    grams = grams + JITTER * np.eye(grams.shape[-1])
    coefficients = np.linalg.solve(grams[:, 1:, 1:], grams[:, 1:, :1])[..., 0]
    left = grams[:, 0, 0] - (coefficients * grams[:, 0, 1:]).sum(1)
    return coefficients.T, left.clip(JITTER)


def _assembled(
    mixing: np.ndarray,
    shared: np.ndarray,
    gain: np.ndarray,
    covariance: np.ndarray,
    lags: tuple[int, ...],
    dtype: np.dtype,
) -> Autoregression:
    """Adds what follows from the filters: the precision's diagonal, and its preconditioner."""
    tap_powers = np.vstack([gain, shared * gain]) ** 2
    diagonal_by_delay = np.zeros((len(delays(lags)), len(gain)))
    diagonal_by_delay[np.isin(delays(lags), (0, *lags))] = tap_powers @ mixing.T**2
    # The first two taps hold most of the energy, which is enough for a preconditioner.
    row_covariance = np.linalg.inv(mixing * tap_powers[:2].sum(0) @ mixing.T)
    chain = None
    if lags:
        patterns = leading(np.linalg.inv(principal_whitener(covariance)))
        squares = with_patterns(patterns, mixing) ** 2
        at_rest = squares @ (gain * (1 - shared.sum(0))) ** 2
        chain = Ar1Preconditioner.matching(patterns, at_rest, squares @ tap_powers.sum(0))
    marginal = _whitener(covariance)
    prior = Autoregression(
        0 * shared,
        mixing,
        0 * mixing,
        shared,
        gain,
        marginal,
        diagonal_by_delay,
        row_covariance,
        lags,
        chain,
    )
    return jax.tree.map(lambda a: a.astype(dtype, order="C"), prior)

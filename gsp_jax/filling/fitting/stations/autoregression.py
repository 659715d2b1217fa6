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
from gsp_jax.priors.tables.autoregression import Autoregression, delayed, delays, past
from gsp_jax.priors.tables.chain import Chain, leading, with_patterns

_RIDGE, _RIDGE_FOR_FEW_ROWS = 2, 10  # In mean variances; the second for each station a row.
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
        scatter = steadied(second_moment(x, x), setting.counts)
        return shrunk(setting.columns, scatter, weight, len(x))

    marginal = covariance(tables)
    if not lags:
        return with_memory(marginal, 0.0, (), tables.dtype)
    carry = _carry(tables)
    v = tables - times(delayed(tables), carry)
    mixing = principal_whitener(covariance(v))
    shared, gain = _component_filters(_lagged_grams(times(v, mixing), lags))
    return _assembled(mixing, carry @ mixing, shared, gain, marginal, lags, tables.dtype)


def with_memory(
    covariance: np.ndarray, memory: float, lags: tuple[int, ...], dtype: np.dtype
) -> Autoregression:
    """Rows of this covariance, each correlated by `memory` with the last."""
    mixing = _whitener(covariance)
    shared = np.outer(np.array(lags) == 1, np.full(len(covariance), memory))
    gain = np.full(len(covariance), (1 - memory**2) ** -0.5)
    return _assembled(mixing, 0 * mixing, shared, gain, covariance, lags, dtype)


def second_moment(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    size = a.shape[-1]
    return (a.reshape(-1, size).T @ b.reshape(-1, size)).astype(np.float64) / len(a)


def steadied(scatter: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Keeps a variance that rests on few readings near the typical one."""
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


def _carry(u: np.ndarray) -> np.ndarray:
    """Ridge regression of a row on the last. The ridge leaves the broad patterns alone free."""
    last, size = u[:-1], u.shape[-1]
    gram = second_moment(last, last)
    ridge = (_RIDGE + _RIDGE_FOR_FEW_ROWS * size / len(u)) * (gram.diagonal().mean() or 1)
    return np.linalg.solve(gram + ridge * np.eye(size), second_moment(last, u[1:]))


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
    carried: np.ndarray,
    shared: np.ndarray,
    gain: np.ndarray,
    covariance: np.ndarray,
    lags: tuple[int, ...],
    dtype: np.dtype,
) -> Autoregression:
    """Adds what follows from the filters: their response to a unit change of one entry."""
    now, carried_on = mixing.astype(dtype), carried.astype(dtype)
    responses = {delay: np.zeros_like(now) for delay in delays(lags)}
    for lag, taps in zip((0, *lags), np.vstack([gain, -shared * gain], dtype=dtype), strict=True):
        responses[lag] += taps * now
        responses[lag + 1] -= taps * carried_on
    echoes = np.array([np.einsum("ik,ik->i", r, r) for r in responses.values()])
    # The first two delays hold most of the energy, which is enough for a preconditioner.
    early = np.hstack([responses[0], responses[1]], dtype=np.float64)
    row_covariance = np.linalg.inv(early @ early.T)
    chain = None
    if lags:
        patterns = leading(np.linalg.inv(principal_whitener(covariance)))
        steady = (mixing - carried) * gain * (1 - shared.sum(0))
        at_rest, *by_delay = (
            np.sum(with_patterns(patterns, a) ** 2, 1) for a in (steady, *responses.values())
        )
        chain = Chain.matching(patterns, at_rest, np.sum(by_delay, 0))
    marginal = _whitener(covariance)
    prior = Autoregression(
        0 * shared, mixing, carried, shared, gain, marginal, echoes, row_covariance, lags, chain
    )
    return jax.tree.map(lambda a: a.astype(dtype, order="C"), prior)

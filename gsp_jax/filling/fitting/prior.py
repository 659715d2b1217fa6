"""Learns a prior for the Wiener filter from a history with gaps."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from gsp_jax.filling.fitting.field.stationary import fit_large_prior
from gsp_jax.filling.fitting.selection import host_graph, select_station_priors
from gsp_jax.filling.fitting.series import prepare_series
from gsp_jax.filling.fitting.stations import em
from gsp_jax.filling.fitting.stations.autoregression import second_moment, with_pooled_variances
from gsp_jax.filling.fitting.stations.priors import LearnedPlan
from gsp_jax.filling.fitting.stations.roles import among
from gsp_jax.filling.screening.faults import screened
from gsp_jax.graphs.fourier import Graph
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.learning import kriging
from gsp_jax.learning.shrinkage import Columns, shrunk
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.threads import serial_lapack
from gsp_jax.numerics.tracing import own_settings
from gsp_jax.priors.points import HostMatrix
from gsp_jax.priors.tables.autoregression import Autoregression
from gsp_jax.priors.tables.noise import Rademacher
from gsp_jax.recovery.conditioning import condition, is_dense
from gsp_jax.signals.kernels import MaternKernel

_WEIGHTS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1)  # Of the stationary part.
_FOLDS, _ROWS_PER_FOLD = 5, 20
_ERROR_DRAWS = 16
_FLOOR = 1e-3  # The share of its variance that a station keeps if a fold's rows show none.


@serialisable
class Prior(NamedTuple):
    """The result of `fit_prior`. A row is `mean`, plus a signal, plus white noise.

    Attributes:
        mean: (N,). Take it off the samples, and add it to what is recovered.
        covariance: The signal's, to pass as `cov_x`: an (N, N) matrix, or on a large sparse graph
            a Matérn PSD.
        noise: The variance to pass as `cov_noise`: the most that all stations' readings allow.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(300, 1)) + rng.normal(0, 0.1, (300, 4))
        >>> readings = truth.copy()
        >>> readings[::3, 2] = np.nan
        >>> prior = gsp.fit_prior(gsp.laplacian(1 - np.eye(4)), readings + 20)
        >>> prior.mean.shape, prior.covariance.shape, prior.noise.shape
        ((4,), (4, 4), ())
    """

    mean: np.ndarray
    covariance: np.ndarray | MaternKernel
    noise: np.ndarray


@takes_graph
def fit_prior(L: Graph, history: ArrayLike) -> Prior:
    """Learns a mean, a covariance and a noise variance from a history with gaps, by EM.

    The sample correlation R is shrunk toward its stationary part, to (1 − w)·R + w·U·diag(U*RU)·U*,
    with the w under which held-out rows are likeliest. A very short history may get a Matérn PSD
    and one mean for all instead. This runs on the host, and cannot be traced.

    Args:
        L: A Laplacian or its basis. A sparse one of over 1,500 vertices gets a stationary prior.
        history: (T, N), with NaN where nothing was measured. T may be 1.

    Returns:
        The `Prior`, for `wiener_filter` and `select_vertices`.

    Raises:
        TypeError: If the readings are traced, or are not real numbers.
        ValueError: If the history has another shape, is infinite, or holds no reading.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(300, 1)) + rng.normal(0, 0.1, (300, 4))
        >>> readings = truth.copy()
        >>> readings[::3, 2] = np.nan
        >>> prior = gsp.fit_prior(gsp.laplacian(1 - np.eye(4)), readings + 20)
        >>> print(prior.mean.round(), f"{prior.covariance[0, 1]:.0f}")
        [20. 20. 20. 20.] 1
    """
    trusted = screened(L, history, "history", ordered=True).trusted
    if trusted.shape[-1] > 1:
        raise ValueError(f"history must have shape (T, N), for one variable, not {trusted.shape}")
    return learn_prior(L, trusted[..., 0])


@own_settings
def learn_prior(L: Graph, table: np.ndarray) -> Prior:
    """`fit_prior` for a table that has been checked, and whose readings are all trusted."""
    with serial_lapack():
        if isinstance(L, SparseLaplacian) and not is_dense("prior", L.shape[0]):
            return Prior(*fit_large_prior(L, table))
        return _learned_prior(L, table)


def _learned_prior(L: Graph, table: np.ndarray) -> Prior:
    """`fit_model`'s prior for unordered rows, as a mean and a matrix in the user's units."""
    graph, size = host_graph(L), table.shape[1]
    selected = select_station_priors(graph, prepare_series(graph, [table], [None]), ordered=False)
    units, inside = selected.units, selected.stations
    mean, total = np.zeros(size), np.diag(1.0 * ~selected.constant)
    if selected.trial is not None:
        fitted = selected.trial.plan.refit()
        prior, levels = fitted.members[0].prior, fitted.completion.levels
        assert isinstance(prior, Autoregression)
        if isinstance(selected.trial.plan, LearnedPlan):
            graph = among(graph, inside)
            standard = _for_new_rows(graph, prior, fitted.completion, np.isnan(table[:, inside]))
        else:
            standard = np.linalg.inv(np.asarray(prior.marginal, np.float64) @ prior.marginal.T)
        mean[inside] = levels.profile[0]
        total[np.ix_(inside, inside)] = standard * np.outer(levels.spread, levels.spread)

    total, varies = total * np.outer(units.unit, units.unit), total.diagonal() > 0
    noise = max(np.linalg.eigvalsh(total[np.ix_(varies, varies)])[0], 0) if varies.any() else 0
    parts = units.restore(mean), total - noise * np.diag(varies), noise
    return Prior(*(np.asarray(part, table.dtype) for part in parts))


def _for_new_rows(
    graph: kriging.Graph, prior: Autoregression, completion: em.Completion, gaps: np.ndarray
) -> np.ndarray:
    """Shrinks anew, by the likelihood of held-out stretches of time.

    The weight that best fills a table's own gaps is too small for rows that it has not seen: their
    errors would come out far larger than `error_variance` says.
    """
    rows = np.asarray(completion.mean, np.float64)
    noises = map(Rademacher.numbered, range(_ERROR_DRAWS))
    draws = (np.asarray(condition(prior, gaps).draw(noise).table) for noise in noises)
    error = sum(second_moment(draw, draw) for draw in draws) / _ERROR_DRAWS
    scatter = with_pooled_variances(second_moment(rows, rows) + error, np.sum(~gaps, 0))
    length, weights = len(rows), np.array(_WEIGHTS)
    likelihood = np.zeros(len(weights))
    for fold in np.array_split(np.arange(length), min(_FOLDS, length)):
        rest = np.delete(rows, fold, 0)
        centred = rest - rest.mean(0)
        trained = second_moment(centred, centred) + error + _FLOOR * np.diag(scatter.diagonal())
        # Each station keeps its spread, which a few rows could not tell: the weight is on trial.
        factor = np.sqrt(scatter.diagonal() / trained.diagonal())
        tested = fold[:: -(-len(fold) // _ROWS_PER_FOLD)]
        for i, weight in enumerate(weights):
            cov = shrunk(Columns.of(graph), trained * np.outer(factor, factor), weight, length)
            for row, seen in zip(rows[tested] - rest.mean(0), ~gaps[tested], strict=True):
                if seen.any():
                    likelihood[i] += (
                        condition(HostMatrix(cov), seen).evidence(row[seen]).log_density
                    )
    return shrunk(Columns.of(graph), scatter, weights[likelihood.argmax()], length)

"""Each station's level and spread over the whole record, with a prior from its neighbours.

A station's own readings may be from one summer. How its neighbours then differed from their whole
record corrects that, as in the difference method for climate normals. The result is one noisy
measurement of a smooth graph signal, and a station that was never read is one of infinite noise.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from gsp_jax.filling.fitting.transform import Latent
from gsp_jax.filling.model.units import Levels
from gsp_jax.learning.kriging import Graph, krige
from gsp_jax.learning.shrinkage import Columns

_CAUTION = 8  # On the variance of a correction, since part of the neighbours' record is guessed.
_LEAST_VARIANCE = 1e-3  # As a share of a station's own. A dry spell has none at all.
_CERTAIN = 1e-6  # As such a share too: the variance of a whole record's mean.
_MOST_UNCERTAIN = 10  # Of a level, in spreads. With more, the spread is as unknown as the level.


class LevelEstimate(NamedTuple):
    levels: Levels
    level_root: np.ndarray  # RᵀR is the covariance of the levels' errors, on the standard scale.
    log_spread_variance: np.ndarray


class _Departure(NamedTuple):
    """How a statistic over one station's times differs from that over the whole record."""

    expected: np.ndarray
    variance: np.ndarray


def estimate_levels(
    columns: Columns, latent: Latent, guess: np.ndarray, weights: np.ndarray
) -> LevelEstimate:
    """`guess` is the table with its gaps filled, on any scale; `weights` are its neighbours'."""
    return joined(
        [
            of_one_series(graph, latent.only(part), guess[:, part], weights[part, part])
            for part, graph in columns.series()
        ]
    )


def joined(estimates: list[LevelEstimate]) -> LevelEstimate:
    levels, roots, variances = zip(*estimates, strict=True)
    side_by_side = jax.tree.map(lambda *parts: np.hstack(parts), *levels)
    return LevelEstimate(side_by_side, scipy.linalg.block_diag(*roots), np.hstack(variances))


def of_one_series(
    graph: Graph, latent: Latent, guess: np.ndarray, weights: np.ndarray
) -> LevelEstimate:
    table, seen = latent.table.astype(np.float64), 1.0 * ~np.isnan(latent.table)
    counts = seen.sum(0)
    own_mean = np.nansum(table, 0) / counts.clip(1)
    own_spread = latent.factor * np.sqrt(np.nansum((table - own_mean) ** 2, 0) / counts.clip(1))
    guess = guess.astype(np.float64)
    z = (guess - guess.mean(0)) / np.where(np.ptp(guess, axis=0) > 0, guess.std(0), 1)
    of_mean, of_log_spread = _departures(seen, z, weights)
    # Until the table shows otherwise, levels and spreads differ about as much as anomalies do.
    unshared = np.sum(seen * (z - z @ weights) ** 2) / seen.sum()
    usual = unshared + 1 / np.sum(counts > 0) ** 2

    varies = np.fmin.reduce(table) < np.fmax.reduce(table)
    log_spread = np.full(len(counts), np.log(np.nanstd(latent.common) or latent.factor.mean()))
    spread_variance = np.full(len(counts), usual)
    if varies.any():
        measured = np.log(np.where(varies, own_spread, 1)) - of_log_spread.expected
        noise = np.where(varies, of_log_spread.variance, np.inf)
        log_spread, covariance = krige(graph, measured, noise, usual)
        spread_variance = covariance.diagonal()
    spread = np.exp(log_spread)

    measured = latent.offset + latent.factor * own_mean - spread * of_mean.expected
    noise = spread**2 * (of_mean.variance + spread_variance * of_mean.expected**2)
    usual *= np.median(spread) ** 2
    level, covariance = krige(graph, measured, np.where(counts > 0, noise, np.inf), usual)
    spread = np.maximum(spread, np.sqrt(covariance.diagonal()) / _MOST_UNCERTAIN)
    root = np.linalg.cholesky(covariance / np.outer(spread, spread)).T
    dtype = latent.table.dtype
    return LevelEstimate(
        latent.levels(level, spread), *(np.asarray(a, dtype) for a in (root, spread_variance))
    )


def _departures(
    seen: np.ndarray, z: np.ndarray, weights: np.ndarray
) -> tuple[_Departure, _Departure]:
    """Predicts the departures of each station's mean and of its log spread.

    Row s of a matrix here holds all stations, at the times when s was read.
    """
    counts, length = seen.sum(0).clip(1)[:, None], len(seen)
    means = seen.T @ z / counts
    log_spreads = np.log((seen.T @ z**2 / counts - means**2).clip(_LEAST_VARIANCE)) / 2
    # The others show how well that can be predicted, as far as they were read then and otherwise.
    witness = (seen.T @ seen / counts * seen.mean(0)) ** 2
    np.fill_diagonal(witness, 0)
    by_chance = 1 / counts[:, 0] - 1 / length

    def departure(statistic: np.ndarray) -> _Departure:
        predicted = statistic @ weights
        squares = np.sum(witness * (statistic - predicted) ** 2, 1) + by_chance
        variance = _CAUTION * squares / (witness.sum(1) + 1) + _CERTAIN
        return _Departure(predicted.diagonal(), variance)

    return departure(means), departure(log_spreads)

"""Where EM starts: the levels, and each gap as its neighbours plus what the station adds."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from gsp_jax.filling.fitting.cycles import cycle_profile
from gsp_jax.filling.fitting.levels import bridged, first_fill, memory, station_levels
from gsp_jax.filling.fitting.stations.em import Completion, recentred, standardised
from gsp_jax.filling.fitting.stations.levels import LevelEstimate, joined, of_one_series
from gsp_jax.filling.fitting.transform import Latent
from gsp_jax.filling.history.table import (
    distance_to_reading,
    never_read,
    row_means,
)
from gsp_jax.learning.kriging import Graph, neighbour_weights
from gsp_jax.learning.shrinkage import Columns

_ROUNDS = 2  # Of guessing the gaps from the levels, and the levels from the gaps.
_NEAR = 0.1  # Of a cycle: so far into a gap, its ends count as much as the turns beside it.
_SWEEPS = 8  # Each carries the readings one edge farther into a region without any.


class Start(NamedTuple):
    columns: Columns
    table: np.ndarray
    estimate: LevelEstimate
    weights: np.ndarray  # rows·weights predicts each station from its neighbours.
    ordered: bool

    def completion(self, period: int) -> Completion:
        z = standardised(self.table, self.estimate.levels)
        parts = [
            _first_guess(z[:, part], self.weights[part, part], period, self.ordered)
            for part, _ in self.columns.series()
        ]
        mean, error = (np.hstack(a, dtype=z.dtype) for a in zip(*parts, strict=True))
        return recentred(Completion(self.estimate.levels, mean, error), period)


def find_start(columns: Columns, latent: Latent, ordered: bool) -> Start:
    parts = [_settled(graph, latent.only(part), ordered) for part, graph in columns.series()]
    estimate, weights = (
        joined([a for a, _ in parts]),
        scipy.linalg.block_diag(*(b for _, b in parts)),
    )
    return Start(columns, latent.table, estimate, weights, ordered)


def _settled(graph: Graph, latent: Latent, ordered: bool) -> tuple[LevelEstimate, np.ndarray]:
    """One series' levels, and its neighbours' weights."""
    table, read = latent.table, ~never_read(latent.table)
    z = np.full_like(table, np.nan)
    z[:, read] = standardised(table[:, read], station_levels(table[:, read]))
    guess = first_fill(z, ordered)
    for _ in range(_ROUNDS):
        weights = neighbour_weights(graph, guess, read).astype(table.dtype)
        estimate = of_one_series(graph, latent, guess, weights)
        guess = _spread_out(standardised(table, estimate.levels), weights, ordered)
    return estimate, weights


def _first_guess(
    z: np.ndarray, weights: np.ndarray, period: int, ordered: bool
) -> tuple[np.ndarray, np.ndarray]:
    """One series with its gaps filled, and an error of that."""
    gaps, phase = np.isnan(z), np.arange(len(z)) % period

    def cycle(series: np.ndarray) -> np.ndarray:
        profile = cycle_profile(series, period)
        return (profile - profile.mean(0))[phase]

    shared = cycle(row_means(z))
    around = shared + _spread_out(z - shared, weights, ordered) @ weights
    around += cycle(z - around)
    if ordered:
        around += _across_gaps(z - around, period)
    # A row without a reading has no neighbours to go by.
    filled = np.where(gaps & ~gaps.all(1, keepdims=True), around, z)
    profile = cycle(filled)
    anomalies = first_fill(filled - profile, ordered)
    return profile + anomalies, _in_empty_rows(anomalies, gaps.all(1), ordered)


def _across_gaps(z: np.ndarray, period: int) -> np.ndarray:
    """From the readings at a gap's ends, or deep in it from the same phase of nearby turns."""
    if period == 1:
        return bridged(z)
    padded = np.pad(z, ((0, -len(z) % period), (0, 0)), constant_values=np.nan)
    by_turns = bridged(padded.reshape(-1, period * z.shape[1])).reshape(padded.shape)[: len(z)]
    distance = distance_to_reading(~np.isnan(z))
    depth = distance / (distance + _NEAR * period)
    return depth * by_turns + (1 - depth) * bridged(z)


def _in_empty_rows(anomalies: np.ndarray, empty: np.ndarray, ordered: bool) -> np.ndarray:
    """An error like the rows that were read. With none, EM would take a long blackout for calm."""
    read, error = anomalies[~empty], np.zeros_like(anomalies)
    error[empty] = read[np.arange(empty.sum()) % len(read)]
    if ordered:
        error *= np.sqrt(1 - memory(read) ** (2 * distance_to_reading(~empty[:, None])))
    return error


def _spread_out(z: np.ndarray, weights: np.ndarray, ordered: bool) -> np.ndarray:
    """Jacobi's sweeps toward each row's kriged gaps, damped so that they cannot diverge."""
    filled, gaps = first_fill(z, ordered), np.isnan(z)
    steps = (gaps & ~gaps.all(1, keepdims=True)) / (1 + abs(weights).sum(0))
    for _ in range(_SWEEPS):
        filled += steps * (filled @ weights - filled)
    return filled

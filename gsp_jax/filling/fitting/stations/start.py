"""Where EM starts: the levels, and each gap as its neighbours plus what the station adds."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from gsp_jax.filling.fitting.cycles import cycle_profile
from gsp_jax.filling.fitting.levels import ar1_bridge, first_fill, station_levels
from gsp_jax.filling.fitting.stations.em import Completion, recentred, standardised
from gsp_jax.filling.fitting.stations.levels import LevelEstimate, joined, of_one_series
from gsp_jax.filling.fitting.transform import Latent
from gsp_jax.filling.history.table import (
    never_read,
    row_means,
)
from gsp_jax.learning.kriging import Graph, neighbour_weights
from gsp_jax.learning.shrinkage import Columns

_ROUNDS = 2  # Of guessing the gaps from the levels, and the levels from the gaps.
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
        mean = np.hstack(parts, dtype=z.dtype)
        return recentred(Completion(self.estimate.levels, mean, np.zeros_like(mean)), period)


def find_start(columns: Columns, latent: Latent, ordered: bool) -> Start:
    parts = [
        _levels_and_weights(graph, latent.only(part), ordered) for part, graph in columns.series()
    ]
    estimate, weights = (
        joined([a for a, _ in parts]),
        scipy.linalg.block_diag(*(b for _, b in parts)),
    )
    return Start(columns, latent.table, estimate, weights, ordered)


def _levels_and_weights(
    graph: Graph, latent: Latent, ordered: bool
) -> tuple[LevelEstimate, np.ndarray]:
    """One series' levels, and its neighbours' weights."""
    table, read = latent.table, ~never_read(latent.table)
    z = np.full_like(table, np.nan)
    z[:, read] = standardised(table[:, read], station_levels(table[:, read]))
    guess = first_fill(z, ordered)
    for _ in range(_ROUNDS):
        weights = neighbour_weights(graph, guess, read).astype(table.dtype)
        estimate = of_one_series(graph, latent, guess, weights)
        guess = _jacobi_sweeps(standardised(table, estimate.levels), weights, ordered)
    return estimate, weights


def _first_guess(z: np.ndarray, weights: np.ndarray, period: int, ordered: bool) -> np.ndarray:
    """One series with its gaps filled."""
    gaps, phase = np.isnan(z), np.arange(len(z)) % period

    def cycle(series: np.ndarray) -> np.ndarray:
        profile = cycle_profile(series, period)
        return (profile - profile.mean(0))[phase]

    shared = cycle(row_means(z))
    around = shared + _jacobi_sweeps(z - shared, weights, ordered) @ weights
    around += cycle(z - around)
    if ordered:
        around += ar1_bridge(z - around)
    # A row without a reading has no neighbours to go by.
    filled = np.where(gaps & ~gaps.all(1, keepdims=True), around, z)
    profile = cycle(filled)
    return profile + first_fill(filled - profile, ordered)


def _jacobi_sweeps(z: np.ndarray, weights: np.ndarray, ordered: bool) -> np.ndarray:
    """Jacobi's sweeps toward each row's kriged gaps, damped so that they cannot diverge."""
    filled, gaps = first_fill(z, ordered), np.isnan(z)
    steps = (gaps & ~gaps.all(1, keepdims=True)) / (1 + abs(weights).sum(0))
    for _ in range(_SWEEPS):
        filled += steps * (filled @ weights - filled)
    return filled

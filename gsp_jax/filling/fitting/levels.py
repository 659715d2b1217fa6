"""First guesses at each station's level and spread, and at its gaps."""

import numpy as np

from gsp_jax.filling.history.table import (
    reading_counts,
    row_means,
)
from gsp_jax.filling.model.nearest_readings import nearest_readings
from gsp_jax.filling.model.units import Levels

PRIOR_READINGS = 4
"""A station's spread is drawn toward the typical one, as if by this many readings."""

_LONGEST_MEMORY = 0.995  # A memory of 1 would leave no innovation.


def pooled_levels(table: np.ndarray) -> Levels:
    """One level and one spread for all stations."""
    ones = np.ones(table.shape[1], table.dtype)
    return Levels(np.nanmean(table) * ones[None], (np.nanstd(table) or 1) * ones)


def station_levels(table: np.ndarray) -> Levels:
    """Each station's own. All must have a reading."""
    counts, level = reading_counts(table), np.fmin.reduce(table)
    varies, logs = level < np.fmax.reduce(table), np.zeros(len(level))
    if not varies.any():
        return Levels(level[None], pooled_levels(table).spread)
    level[varies], spread = np.nanmean(table[:, varies], 0), np.nanstd(table[:, varies], 0)
    typical = np.median(np.log(spread))
    logs[varies] = np.log(spread) - typical
    spread = np.exp(typical + logs * (counts - 1) / (counts - 1 + PRIOR_READINGS))
    return Levels(level[None], spread.astype(table.dtype))


def memory(z: np.ndarray) -> float:
    """The correlation of a reading with its station's last, over all stations; at least 0."""
    products, powers = z[1:] * z[:-1], (z[1:] ** 2 + z[:-1] ** 2) / 2
    return float(np.clip(np.nansum(products) / (np.nansum(powers) or 1), 0, _LONGEST_MEMORY))


def first_fill(z: np.ndarray, ordered: bool) -> np.ndarray:
    """A standardised table's gaps, as the row's mean plus what a station has beyond that."""
    bridge = ar1_bridge if ordered else np.nan_to_num
    shared = bridge(row_means(z))
    return np.where(np.isnan(z), shared + bridge(z - shared), z)


def ar1_bridge(z: np.ndarray) -> np.ndarray:
    """The mean of a first-order autoregression between each column's readings."""
    nearest, correlation = nearest_readings(z), memory(z)
    back, forth = correlation**nearest.since, correlation**nearest.until
    weighted = back * (1 - forth**2) * nearest.before + forth * (1 - back**2) * nearest.after
    return np.where(np.isnan(z), weighted / np.maximum(1 - (back * forth) ** 2, 1e-6), z)

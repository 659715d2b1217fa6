"""A history to learn from, on the host."""

import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike

from gsp_jax.filling.model.nearest_readings import nearest_readings
from gsp_jax.filling.model.readings import checked_readings
from gsp_jax.numerics.tracing import is_traced


def checked_history(history: ArrayLike, name: str, size: int | None) -> np.ndarray:
    """The readings as a (T, N, V) NumPy array of floats. With no `size`, there is no graph."""
    if is_traced(history):
        raise TypeError(f"{name} is traced: learning runs on the host, so call it outside jit")
    table = np.atleast_3d(checked_readings(history, name, size, None))
    if np.isnan(table).all():
        raise ValueError(f"{name} holds no readings: every value is missing")
    if (empty := np.isnan(table).all((0, 1))).any():
        raise ValueError(f"{name} holds no readings of variable {empty.argmax()}")
    return table


def warn_of_disorder(readings: object) -> None:
    """Warns if a DataFrame's times are out of order, since `fill` goes by position."""
    index = getattr(readings, "index", None)
    kind = getattr(getattr(index, "dtype", None), "kind", None)
    if kind == "M" and not getattr(index, "is_monotonic_increasing", True):
        message = "the times of readings are out of order: sort them, or use gsp.fill_labelled"
        warnings.warn(message, stacklevel=4)


def canonical_order(table: np.ndarray) -> np.ndarray:
    """An order of the rows that depends on their contents alone, and has no trend."""
    weights = np.random.default_rng(0).random(table.shape[1])
    pattern, total = np.isnan(table) @ weights, np.nansum(table * weights, 1)
    return np.lexsort((total, np.sin(1e3 * pattern)))


def distance_to_reading(seen: np.ndarray) -> np.ndarray:
    """How many rows each entry lies from its station's nearest reading, and at most T."""
    return nearest_readings(seen, ~seen).distance


def within_record(seen: np.ndarray) -> np.ndarray:
    """Whether each entry lies between its station's first reading and its last."""
    return np.logical_or.accumulate(seen) & np.logical_or.accumulate(seen[::-1])[::-1]


def interpolated(table: np.ndarray) -> np.ndarray:
    """Linear interpolation in time, level at the ends. A station with no reading gets the mean."""
    nearest = nearest_readings(table)
    guesses = np.where(nearest.nearness > 0, nearest.between, np.nanmean(table))
    return np.where(np.isnan(table), guesses, table)


def reading_counts(table: np.ndarray) -> np.ndarray:
    """Counts each station's readings."""
    return np.sum(~np.isnan(table), 0)


def never_read(table: np.ndarray) -> np.ndarray:
    """Marks the stations that have no reading."""
    return np.isnan(table).all(0)


def mean_of_readings(table: np.ndarray, axis: int) -> np.ndarray:
    """`nanmean`, but 0 where there is no reading."""
    counts = np.sum(~np.isnan(table), axis, dtype=table.dtype)
    return np.nansum(table, axis) / counts.clip(1)


def station_means(table: np.ndarray) -> np.ndarray:
    """Returns each station's mean. One that was never read gets the mean of all readings."""
    return np.where(never_read(table), np.nanmean(table), mean_of_readings(table, 0))


def row_means(table: np.ndarray) -> np.ndarray:
    """(T, 1), with NaN for a row that has no reading."""
    return np.where(np.isnan(table).all(1), np.nan, mean_of_readings(table, 1))[:, None]


def quantiles(table: np.ndarray, q: Sequence[float]) -> np.ndarray:
    """Each station's readings of those ranks, (len(q), N); NaN if it has none."""
    ranks = np.outer(q, (reading_counts(table) - 1).clip(0)).round().astype(int)
    return np.take_along_axis(np.sort(table, 0), ranks, 0)

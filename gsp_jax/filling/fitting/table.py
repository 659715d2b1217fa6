"""A history to learn from, on the host."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from gsp_jax.filling.model.readings import checked_readings
from gsp_jax.numerics.tracing import is_traced


def checked_history(history: ArrayLike, name: str, size: int) -> np.ndarray:
    """The readings as a (T, N) NumPy array of floats."""
    if is_traced(history):
        raise TypeError(f"{name} is traced: learning runs on the host, so call it outside jit")
    table = np.atleast_2d(checked_readings(history, name, size))
    if np.isnan(table).all():
        raise ValueError(f"{name} holds no readings: every value is missing")
    return table


def warn_of_disorder(readings: object) -> None:
    """For a DataFrame whose index is times, which `fill` otherwise takes no notice of."""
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


class Brackets(NamedTuple):
    """The nearest readings of the same station, an entry's own included. With none, 0 at inf."""

    before: np.ndarray
    after: np.ndarray
    since: np.ndarray  # In rows.
    until: np.ndarray


def brackets(table: np.ndarray) -> Brackets:
    def last_reading(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.arange(len(table), dtype=np.int32)[:, None]
        last = np.maximum.accumulate(np.where(np.isnan(table), -1, rows), 0)
        value = np.where(last < 0, 0, np.take_along_axis(table, last, 0))
        return value, np.where(last < 0, np.float32(np.inf), np.float32(rows - last))

    (before, since), (after, until) = last_reading(table), last_reading(table[::-1])
    return Brackets(before, after[::-1], since, until[::-1])


def distance_to_reading(seen: np.ndarray) -> np.ndarray:
    """How many rows each entry lies from its station's nearest reading, and at most T."""
    nearest = brackets(np.where(seen, np.float32(0), np.nan))
    return np.minimum(nearest.since, nearest.until).clip(max=len(seen))


def interpolated(table: np.ndarray) -> np.ndarray:
    """Linear interpolation in time, level at the ends. A station with no reading gets the mean."""
    before, after, since, until = brackets(table)
    back, forth = 1 / since.clip(1), 1 / until.clip(1)
    between = (back * before + forth * after) / (back + forth).clip(1e-30)
    return np.where(np.isnan(table), np.where(back + forth > 0, between, np.nanmean(table)), table)


def mean_of_readings(table: np.ndarray, axis: int) -> np.ndarray:
    """`nanmean`, but 0 where there is no reading."""
    counts = np.sum(~np.isnan(table), axis, dtype=table.dtype)
    return np.nansum(table, axis) / counts.clip(1)

"""Chooses the `Units`: the bounds, and whether a root evens out the errors."""

import functools
from collections.abc import Callable

import numpy as np

from gsp_jax.filling.fitting.held_out import Split
from gsp_jax.filling.fitting.table import interpolated
from gsp_jax.filling.model.circle import Circle
from gsp_jax.filling.model.units import Units

Bounds = tuple[float | None, float | None]

_NEAR_ZERO, _MANY = 0.03, 0.05  # Near 0 is under this share of a high reading; many is this share.
_CLEAR_GAIN = 0.02  # In log-likelihood for each reading: about 2% of the error.
_FEWEST_TO_JUDGE = 8
_HIGH = 0.99  # The quantile that is a high reading.
_NEAR_NORTH, _SECTOR = 20, 60  # In degrees.


def declared_range(bounds: Bounds, circular: float | None) -> tuple[float, float]:
    """The checked bounds as numbers. An angle may be up to a whole turn either way."""
    try:
        low, high = (None if bound is None else float(bound) for bound in bounds)
    except (TypeError, ValueError):
        raise TypeError(
            f"bounds must be (low, high), each a number or None, not {bounds!r}"
        ) from None
    if circular is not None:
        if isinstance(circular, bool) or not 0 < circular < np.inf:
            raise ValueError(f"circular must be a whole turn, such as 360, not {circular!r}")
        if (low, high) != (None, None):
            raise ValueError("an angle has no bounds: give bounds or circular, not both")
        turn = float(np.ceil(100 * circular) / 100)  # 2π may have been rounded up.
        return -turn, turn
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    if not low < high:
        raise ValueError(f"bounds must be (low, high) with low below high, not {bounds!r}")
    return low, high


def require_within(
    table: np.ndarray,
    name: str,
    low: float,
    high: float,
    where: Callable[[int, int], str] = "row {}, column {}".format,
) -> None:
    if len(outside := np.argwhere((table < low) | (table > high))):
        row, column = outside[0]
        raise ValueError(
            f"{name} holds {table[row, column]:g} at {where(row, column)}, outside the bounds "
            f"{low:g} to {high:g} (readings outside them: {len(outside):,})"
        )


def looks_circular(table: np.ndarray) -> bool:
    """Degrees that fill the circle, and cross north more often than they swing by half a turn."""
    lowest, highest = np.fmin.reduce(table, None), np.fmax.reduce(table, None)
    if not (0 <= lowest < _NEAR_NORTH and 360 - _NEAR_NORTH < highest <= 360):
        return False
    steps = abs(np.diff(table, axis=0 if len(table) > 1 else 1))
    crossings, swings = np.sum(steps > 360 - _SECTOR), np.sum(abs(steps - 180) < _SECTOR / 2)
    return bool(crossings > max(2, swings / 2))


def circle_of(table: np.ndarray, period: float) -> Circle:
    centre = np.angle(np.nanmean(np.exp(2j * np.pi / period * table)))
    lowest = -period / 2 if np.nanmin(table) < 0 else 0
    return Circle(*(np.array(a, np.float64) for a in (period, centre, lowest)))


def stops_at_zero(table: np.ndarray) -> bool:
    readings = table[~np.isnan(table)]
    near = np.mean(readings <= _NEAR_ZERO * np.quantile(readings, _HIGH))
    return bool(readings.min() >= 0 and near >= _MANY)


def plain_units(table: np.ndarray, low: float = -np.inf, high: float = np.inf) -> Units:
    readings = table[~np.isnan(table)]
    origin = np.quantile(readings, 0.5, method="lower")
    unit = np.mean(abs(readings - origin), dtype=np.float64) or abs(origin) or 1
    return _units(origin, unit, low, high, root=1)


def _units(origin: float, unit: float, low: float, high: float, root: int) -> Units:
    exact = functools.partial(np.array, dtype=np.float64)
    return Units(exact(origin), exact(unit), exact(low), exact(high), root)


def choose_units(table: np.ndarray, split: Split, bounds: Bounds) -> Units:
    """Box and Cox's choice, by the held-out errors of a quick predictor.

    With no lower bound given, it is 0 if many readings lie near it and none below. A root is
    measured from the lower bound, or from 0, which then becomes the bound.
    """
    low, high = declared_range(bounds, None)
    origin = 0.0 if bounds[0] is None else low
    plain = plain_units(table, 0.0 if bounds[0] is None and stops_at_zero(table) else low, high)
    judged = split.tuning & (table > origin)
    if not -np.inf < origin <= np.nanmin(table) or judged.sum() < _FEWEST_TO_JUDGE:
        return plain
    unit = np.nanmean(table, dtype=np.float64) - origin
    skewed = _units(origin, unit, origin, high, root=2)
    centred = skewed.centre(table)
    slope = np.mean(np.log(centred[judged] ** (1 / skewed.root - 1) / skewed.root))
    as_read, rooted = (
        _log_error(a, split.held, judged) for a in (centred, skewed.to_latent(centred))
    )
    return skewed if as_read - rooted + slope > _CLEAR_GAIN else plain


def _log_error(table: np.ndarray, held: np.ndarray, judged: np.ndarray) -> float:
    """The log of the mean error of the best mix of interpolation, the row, and the station."""
    training = np.where(held, np.nan, table)
    in_time = interpolated(training)
    station = np.broadcast_to(in_time.mean(0), table.shape)
    row = np.broadcast_to((in_time - station).mean(1, keepdims=True), table.shape)
    guesses = np.stack([a[judged] for a in (in_time, station, row)], 1, dtype=np.float64)
    errors = table[judged] - guesses @ np.linalg.lstsq(guesses, table[judged])[0]
    return float(np.log(abs(errors).mean() + np.finfo(np.float32).eps))

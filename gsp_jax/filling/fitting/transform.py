"""Chooses the `Units`: the bounds, and whether a root evens out the errors."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from gsp_jax.filling.fitting.held_out import Split
from gsp_jax.filling.fitting.table import interpolated, mean_of_readings, quantiles
from gsp_jax.filling.model.circle import Circle
from gsp_jax.filling.model.units import Levels, Units

Bounds = tuple[float | None, float | None]

_NEAR_THE_FLOOR, _MANY = 0.03, 0.05  # As shares: of a high reading's height, and of the readings.
_STRAYS = 0.001  # The share of the readings that may lie below a floor.
_SKEWED = 0.4  # A skewed quantity's median is under this share of a high reading's height.
_CLEAR_GAIN = 0.02  # In log-likelihood for each reading: about 2% of the error.
_FEWEST_TO_JUDGE = 8
_HIGH = 0.99  # The quantile that is a high reading.
_NEAR_NORTH, _SECTOR = 20, 60  # In degrees.


class Quantity(NamedTuple):
    """What the user knows of a variable."""

    bounds: Bounds = (None, None)
    circular: float | None = None


def quantities_of(
    bounds: Bounds | Sequence[Bounds], circular: float | Sequence[float | None] | None, count: int
) -> list[Quantity]:
    """From what was said of all variables at once, or of each."""

    def each(said: Any, is_listed: bool, name: str) -> list[Any]:
        if is_listed and len(said) != count:
            raise ValueError(f"{name} lists {len(said)} variables, and there are {count}")
        return list(said) if is_listed else [said] * count

    is_nested = isinstance(bounds, Sequence | np.ndarray) and any(
        np.ndim(np.array(b, object)) for b in bounds
    )
    pairs = [
        (None, None) if is_nested and b is None else b for b in each(bounds, is_nested, "bounds")
    ]
    return list(map(Quantity, pairs, each(circular, np.ndim(circular) > 0, "circular")))  # type: ignore[arg-type]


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


class Latent(NamedTuple):
    """A table on each station's latent scale, and the way to one that all stations share."""

    table: np.ndarray
    offset: np.ndarray
    factor: np.ndarray
    rooted: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, units: Units, linear: bool = False) -> "Latent":
        rooted, centred = units.rooted & (not linear), units.centre(table)
        return cls(
            table=np.where(rooted, units.to_latent(centred), centred).astype(working_type(table)),
            offset=np.where(rooted, 0, units.origin),
            factor=np.where(rooted, np.sqrt(units.unit), units.unit),
            rooted=rooted,
        )

    @property
    def common(self) -> np.ndarray:
        return self.offset + self.factor * self.table

    def only(self, columns: slice) -> "Latent":
        return Latent(*(a[..., columns] for a in self))

    def without(self, held: np.ndarray) -> "Latent":
        return self._replace(table=np.where(held, np.nan, self.table))

    def levels(self, level: np.ndarray | float, spread: np.ndarray | float) -> Levels:
        """From those on the common scale."""
        own = (level - self.offset)[None] / self.factor, spread / self.factor
        return Levels(*(a.astype(self.table.dtype) for a in own))


def working_type(table: np.ndarray) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(table.dtype)


def lowest_usual(table: np.ndarray) -> float:
    """The least reading, but for a few strays."""
    return float(np.nanquantile(table, _STRAYS, method="lower"))


def _typical_share(table: np.ndarray, marked: np.ndarray) -> float:
    """Of a station's readings. Those of a short record are taken all together."""
    counts = np.sum(~np.isnan(table), 0)
    if (long := counts >= _FEWEST_TO_JUDGE).any():
        return float(np.median(marked.sum(0)[long] / counts[long]))
    return marked.sum() / counts.sum()


def rests_on(table: np.ndarray, value: float) -> bool:
    """Whether the stations keep coming back to just this value, as on dry days."""
    return (
        np.sum(table == value) >= _FEWEST_TO_JUDGE
        and _typical_share(table, table == value) >= _MANY
    )


def crowds(table: np.ndarray, floor: float) -> bool:
    """Whether many of each station's readings lie just above a floor, for their range."""
    pooled = len(table) < _FEWEST_TO_JUDGE
    high = np.nanquantile(table, _HIGH) if pooled else quantiles(table, [_HIGH])[0]
    is_near = table - floor <= _NEAR_THE_FLOOR * (high - floor)
    return is_near.sum() >= _FEWEST_TO_JUDGE and _typical_share(table, is_near) >= _MANY


def plain_units(
    table: np.ndarray, shared: bool, low: float = -np.inf, high: float = np.inf
) -> Units:
    """Each station's own, unless `shared`. One that shows no spread gets the typical one."""
    columns = (table.reshape(-1, 1) if shared else table).astype(np.float64)
    origin = quantiles(columns, [0.5])[0]
    unit = mean_of_readings(abs(columns - origin), 0)
    origin = np.where(np.isnan(origin), np.nanquantile(origin, 0.5, method="lower"), origin)
    typical = np.median(unit[unit > 0]) if unit.any() else origin.std() or abs(origin[0]) or 1
    return _units(table, origin, np.where(unit > 0, unit, typical), low, high, rooted=False)


def _units(
    table: np.ndarray, origin: ArrayLike, unit: np.ndarray, low: float, high: float, rooted: bool
) -> Units:
    each = functools.partial(np.full, table.shape[1], dtype=np.float64)
    return Units(each(origin), each(unit), each(low), each(high), np.full(table.shape[1], rooted))


def choose_units(table: np.ndarray, split: Split, bounds: Bounds, shared: bool) -> Units:
    """Box and Cox's choice, by the held-out errors of a quick predictor.

    A root is measured from the lower bound, or else from the lowest readings.
    """
    low, high = declared_range(bounds, None)
    floor = lowest_usual(table) if bounds[0] is None else low
    plain = plain_units(table, shared)
    skewed = _units(table, floor, np.maximum(plain.unit, plain.origin - floor), low, high, True)
    rooted = np.isfinite(floor) and _root_helps(table, split, plain, skewed)
    low = assumed_floor(table, rooted) if bounds[0] is None else low
    chosen = skewed if rooted else plain
    return _units(table, chosen.origin, chosen.unit, low, high, rooted)


def assumed_floor(table: np.ndarray, is_skewed: bool) -> float:
    """A lower bound needs evidence: readings rest on it, or it is 0 and they lean against it."""
    least, top = np.nanmin(table), np.nanquantile(table, _HIGH)
    if least < top and rests_on(table, least):
        return float(least)
    is_near = crowds(table, 0) or (is_skewed and least < _NEAR_THE_FLOOR * top)
    return 0.0 if least >= 0 and is_near else -np.inf


def _root_helps(table: np.ndarray, split: Split, plain: Units, skewed: Units) -> bool:
    centred = skewed.centre(table.astype(np.float64))
    judged = split.tuning & (centred > 0)
    middle, top = np.nanquantile(centred, [0.5, _HIGH])
    if judged.sum() < _FEWEST_TO_JUDGE or middle > _SKEWED * top:
        return False
    # Both are in each station's mean deviations, so that every station counts alike.
    scale = skewed.unit / plain.unit
    as_read, rooted = (
        _log_error(a * scale, split.held, judged) for a in (centred, skewed.to_latent(centred))
    )
    slope = np.mean(np.log(0.5 / np.sqrt(centred[judged])))
    return bool(as_read - rooted + slope > _CLEAR_GAIN)


def _log_error(table: np.ndarray, held: np.ndarray, judged: np.ndarray) -> float:
    """The log of the mean error of the best mix of interpolation and the row."""
    training = np.where(held, np.nan, table)
    level = np.where(np.isnan(training).all(0), np.nanmean(training), mean_of_readings(training, 0))
    in_time = interpolated(training - level)
    row = np.broadcast_to(in_time.mean(1, keepdims=True), table.shape)
    guesses, truth = np.stack([in_time[judged], row[judged]], 1), (table - level)[judged]
    errors = truth - guesses @ np.linalg.lstsq(guesses, truth)[0]
    return float(np.log(abs(errors).mean() + np.finfo(np.float32).eps))

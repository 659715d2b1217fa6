"""Chooses the `Units`: the bounds, and between the Box–Cox powers 1 and ½.

References:
    Box and Cox (1964), "An analysis of transformations". J. R. Stat. Soc. B 26, 211–252.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from gsp_jax.filling.fitting.held_out import Split
from gsp_jax.filling.history.quantities import (
    FEWEST_TO_JUDGE,
    HIGH,
    MANY,
    NEAR_THE_FLOOR,
    Bounds,
    crowds,
    declared_range,
    lowest_usual,
    rests_on,
)
from gsp_jax.filling.history.table import (
    interpolated,
    mean_of_readings,
    quantiles,
    reading_counts,
    station_means,
)
from gsp_jax.filling.model.circle import Circle
from gsp_jax.filling.model.units import Levels, Units

_SKEWED = 0.4  # A skewed quantity's median is under this share of a high reading's height.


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
        """Converts a level and a spread on the common scale to each station's own."""
        own = (level - self.offset)[None] / self.factor, spread / self.factor
        return Levels(*(a.astype(self.table.dtype) for a in own))


def working_type(table: np.ndarray) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(table.dtype)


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
    # A station that is held out whole stands for one that was never read. Units from its own
    # readings would show its true level to the calibration's network.
    plain = plain_units(np.where((split.held | np.isnan(table)).all(0), np.nan, table), shared)
    skewed = _units(table, floor, np.maximum(plain.unit, plain.origin - floor), low, high, True)
    rooted = np.isfinite(floor) and _root_helps(table, split, plain, skewed)
    low = assumed_floor(table, rooted) if bounds[0] is None else low
    if rooted and bounds[0] is None and np.isinf(low):
        # Below its origin a root runs away as a square, and no reading has shown that it should.
        least = np.nanmin(table)
        low = least - NEAR_THE_FLOOR * (np.nanquantile(table, HIGH) - least)
    chosen = skewed if rooted else plain
    return _units(table, chosen.origin, chosen.unit, low, high, rooted)


def assumed_floor(table: np.ndarray, is_skewed: bool) -> float:
    """A lower bound needs evidence: readings rest on it, or it is 0 and they lean against it."""
    least, top = np.nanmin(table), np.nanquantile(table, HIGH)
    if least < top and rests_on(table, least):
        return float(least)
    is_near = crowds(table, 0) or (is_skewed and least < NEAR_THE_FLOOR * top)
    return 0.0 if least >= 0 and is_near else -np.inf


def own_floors(table: np.ndarray) -> np.ndarray:
    """Finds a floor for each station whose readings crowd at 0, as a light sensor's do."""
    least, top = quantiles(table, [0, HIGH])
    near = abs(table) <= NEAR_THE_FLOOR * top
    is_crowded = near.sum(0) >= np.maximum(FEWEST_TO_JUDGE, MANY * reading_counts(table))
    return np.where(is_crowded & (least > -NEAR_THE_FLOOR * top), least.clip(max=0), -np.inf)


def _root_helps(table: np.ndarray, split: Split, plain: Units, skewed: Units) -> bool:
    centred = skewed.centre(table.astype(np.float64))
    judged = split.tuning & (centred > 0)
    middle, top = np.nanquantile(centred, [0.5, HIGH])
    if judged.sum() < FEWEST_TO_JUDGE or middle > _SKEWED * top:
        return False
    if rests_on(table, skewed.origin[0]):  # As rain does, whose few storms would decide by chance.
        return True
    # Both are in each station's mean deviations, so that every station counts alike.
    scale = skewed.unit / plain.unit
    as_read, rooted = (
        _log_error(a * scale, split.held, judged) for a in (centred, skewed.to_latent(centred))
    )
    slope = np.mean(np.log(0.5 / np.sqrt(centred[judged])))
    return as_read - rooted + slope > 0  # A member without the root joins it, in case it is wrong.


def _log_error(table: np.ndarray, held: np.ndarray, judged: np.ndarray) -> float:
    """The log of the mean error of the best mix of interpolation and the row."""
    training = np.where(held, np.nan, table)
    level = station_means(training)
    in_time = interpolated(training - level)
    row = np.broadcast_to(in_time.mean(1, keepdims=True), table.shape)
    guesses, truth = np.stack([in_time[judged], row[judged]], 1), (table - level)[judged]
    errors = truth - guesses @ np.linalg.lstsq(guesses, truth)[0]
    return float(np.log(abs(errors).mean() + np.finfo(np.float32).eps))

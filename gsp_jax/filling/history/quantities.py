"""What the user says of a variable, and what its readings show: bounds, a floor, or a circle."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gsp_jax.filling.history.table import quantiles, reading_counts

Bounds = tuple[float | None, float | None]

NEAR_THE_FLOOR, MANY = 0.03, 0.05  # As shares: of a high reading's height, and of the readings.
_STRAYS = 0.001  # The share of the readings that may lie below a floor.
FEWEST_TO_JUDGE = 8
HIGH = 0.99  # The quantile that is a high reading.
_NEAR_NORTH, _SECTOR = 20, 60  # In degrees.


class Quantity(NamedTuple):
    """What the user knows of a variable."""

    bounds: Bounds = (None, None)
    circular: float | None = None


def quantities_of(
    bounds: Bounds | Sequence[Bounds], circular: float | Sequence[float | None] | None, count: int
) -> list[Quantity]:
    """Pairs each variable with its bounds and period, which may be given for all or for each."""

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


def lowest_usual(table: np.ndarray) -> float:
    """The least reading, but for a few strays."""
    return float(np.nanquantile(table, _STRAYS, method="lower"))


def _typical_share(table: np.ndarray, marked: np.ndarray) -> float:
    """Returns the median share of a station's readings that is marked.

    If every record is short, all the readings are taken together.
    """
    counts = reading_counts(table)
    if (long := counts >= FEWEST_TO_JUDGE).any():
        return float(np.median(marked.sum(0)[long] / counts[long]))
    return marked.sum() / counts.sum()


def rests_on(table: np.ndarray, value: float) -> bool:
    """Whether the stations keep coming back to just this value, as on dry days."""
    return (
        np.sum(table == value) >= FEWEST_TO_JUDGE and _typical_share(table, table == value) >= MANY
    )


def crowds(table: np.ndarray, floor: float) -> bool:
    """Whether many of each station's readings lie just above a floor, for their range."""
    pooled = len(table) < FEWEST_TO_JUDGE
    high = np.nanquantile(table, HIGH) if pooled else quantiles(table, [HIGH])[0]
    is_near = table - floor <= NEAR_THE_FLOOR * (high - floor)
    return is_near.sum() >= FEWEST_TO_JUDGE and _typical_share(table, is_near) >= MANY

"""Numbers that stand for a missing reading, such as −999, found by how they behave."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

_FAR = 3  # A code lies this many times the span of a station's other readings beyond them.
_FEWEST_OTHERS = 5  # Distinct readings, for their span to mean something.
_HUGE, _APART = 1e19, 1e3  # A number over the first is a code, if so many times any reading.
_TYPED = re.compile(r"-?(999+(\.9*)?|3276[78]|6553[56])|-(99(\.9+)?|888+|1000+)")
_NINES = re.compile(r"-?9+(\.9+)?")  # Short ones too, which could be readings.
_AS_STORED, _AS_TYPED = 1e-7, 1e-3  # Relative: in float32, and as 9.97e36 is typed.
_ROUNDS = 3  # A table may use several codes, one beyond another.


def find_fill_codes(table: np.ndarray) -> list[float]:
    """Values that repeat far outside a station's own spread, or as the only negative one.

    A value that occurs once is a code only if it looks typed or is huge. Otherwise it is a spike.
    """
    table = table.astype(np.float64)
    codes = _huge(table)
    for _ in range(_ROUNDS):
        rest = np.where(np.isin(table, codes), np.nan, table)
        # The readings of a short record, such as one image, are judged all together.
        stations = rest if len(rest) > 2 * _FEWEST_OTHERS else rest.reshape(-1, 1)
        candidates = {*_far_highest(stations), *-_far_highest(-stations), *_only_negative(rest)}
        candidates |= _of_dead_stations(rest)
        found = [float(a) for a in sorted(candidates) if a != 0 and _is_deliberate(a, rest)]
        if not found:
            break
        codes += found
    return codes


def covariate_codes(covariates: np.ndarray, names: Sequence[str]) -> list[str]:
    """Warnings for covariates, (T, N, C). One with no value at all is an error."""
    lines = []
    for name, table in zip(names, np.moveaxis(covariates, -1, 0), strict=True):
        if np.isnan(table).all():
            raise ValueError(f"{name} has no value at any of the readings' times and stations")
        typed = [code for code in find_fill_codes(table) if _looks_typed(code) or abs(code) > _HUGE]
        lines += [
            f"{name} holds {code:g}, which looks like a fill code: make it NaN." for code in typed
        ]
    return lines


def is_among(values: np.ndarray, numbers: Iterable[float]) -> np.ndarray:
    """Equal as far as float32 can tell, and for a huge number, as far as anyone types it."""
    found = np.zeros(values.shape, bool)
    for number in numbers:
        found |= np.isclose(
            values, number, rtol=_AS_TYPED if abs(number) > _HUGE else _AS_STORED, atol=0
        )
    return found


def _huge(table: np.ndarray) -> list[float]:
    """The few largest values, such as 9.97e36. Molecules are counted in many distinct ones."""
    if not np.any(abs(table) > _HUGE):
        return []
    values = np.unique(table[np.isfinite(table)])
    sizes = np.r_[np.sort(abs(values))[::-1], 0][: _FEWEST_OTHERS + 1]
    apart = sizes[:-1][(sizes[:-1] > _HUGE) & (sizes[:-1] / _APART > sizes[1:])]
    return values[abs(values) >= apart.min(initial=np.inf)].tolist()


def _looks_typed(value: float) -> bool:
    return bool(_TYPED.fullmatch(f"{value:.7g}"))


def _is_deliberate(value: float, readings: np.ndarray) -> bool:
    return _looks_typed(value) or bool(np.sum(readings == value) > 1)


def _far_highest(stations: np.ndarray) -> np.ndarray:
    highest = np.fmax.reduce(stations)
    others = np.where(stations < highest, stations, np.nan)
    top, bottom = np.fmax.reduce(others), np.fmin.reduce(others)
    far = np.flatnonzero(highest - top > _FAR * (top - bottom))
    varied = [len(np.unique(others[:, i])) > _FEWEST_OTHERS for i in far]
    # A storm tops a station's record once. A code does so again, there or at another station.
    values = np.unique(highest[far[varied]])
    return values[[_is_deliberate(value, stations[:, far]) for value in values]]


def _of_dead_stations(table: np.ndarray) -> set[float]:
    """Nines that are all that a station has, farther from the others' readings than those span."""
    highest, codes = np.fmax.reduce(table), set()
    for value in np.unique(highest[highest == np.fmin.reduce(table)]).tolist():
        if _looks_typed(value) or _NINES.fullmatch(f"{value:.7g}"):
            others = table[~np.isnan(table) & (table != value)]
            varied = len(np.unique(others)) > _FEWEST_OTHERS
            if varied and max(value - others.max(), others.min() - value) > np.ptp(others):
                codes.add(value)
    return codes


def _only_negative(table: np.ndarray) -> list[float]:
    """Finds a lone negative code. It must stand apart, as a frost of −0.1 does not."""
    negative = np.unique(table[table < 0])
    if len(negative) != 1:
        return []
    lowest = np.unique(table[table >= 0])[:_FEWEST_OTHERS]
    apart = len(lowest) == _FEWEST_OTHERS and -negative[0] > 2 * np.ptp(lowest)
    whole = negative[0] == round(negative[0]) or _looks_typed(negative[0])
    return [negative[0]] if apart and whole else []

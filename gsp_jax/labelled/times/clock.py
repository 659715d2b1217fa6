"""Lays times on an even grid, so that a skipped time counts as a gap. Months count as even."""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from gsp_jax.filling.model.model import Steps
from gsp_jax.labelled.advice import UNORDERED, Unsettled

_DAY, _WEEK = 86_400, 604_800
_ROUND_STEPS = np.outer([1, 60, 3600], [1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 24, 30]).ravel()
_EXACT, _JITTER = 1e-3, 0.25  # Of a step: what is only rounding, and what may be snapped.
_DRIFT = 0.01  # Of each step in a long gap, on top of the jitter.
_SHORT = 0.2  # The quantile of the gaps between times that is taken for a single step.
_MOST_STRAYS = 0.1  # The share of times that may lie off the grid.
_LONGEST_GAP = 200  # In steps. Nothing carries across more, so a longer gap may be shortened.
# Rows for each time: up to the first, gaps are never shortened; beyond the second, they must be.
_SPARSE, _HOPELESS = 3, 20
_FEW_ROWS = 20_000  # A grid of so many is quick to fill, however empty.
_ALL_CYCLES = 10_080  # Steps. It is a multiple of 7, 12, 24, 48, 60, 96, 144, 168 and 288.
_MOST_IN_ONE_GAP = 100_000  # Rows. So many, and hopelessly more than were given, are a stray time.
_FARTHEST_ROW = 2**40  # Counts of steps are capped here, so that their sums stay integers.


class Clock(NamedTuple):
    rows: np.ndarray  # Of each given time.
    times: pd.Index  # Of each row: one that was given, or else the grid's.
    steps: Steps | None  # None if the times are uneven, or no times.
    caveats: tuple[str, ...] = ()  # How the times were not taken at their word.
    skipped: int = 0
    shortened_by: int = 0  # Long gaps have lost multiples of so many rows.

    @property
    def notes(self) -> list[str]:
        absent = f"Times absent altogether, and treated as gaps: {self.skipped:,}."
        return [*self.caveats, absent] if self.skipped else list(self.caveats)

    def summary(self) -> str:
        step = "uneven" if self.steps is None else f"in steps of {step_text(self.steps)}"
        span = f"The times run from {self.times[0]} to {self.times[-1]}, {step}."
        return span if len(self.times) > 1 else f"The time is {self.times[0]}."


def step_text(steps: Steps) -> str:
    if steps.unit == "":
        return f"{steps.size:g}"
    units = [("month", 1)] if steps.unit == "M" else [("day", _DAY), ("hour", 3600), ("minute", 60)]
    name, size = next((pair for pair in units if steps.size % pair[1] == 0), ("second", 1))
    return f"1 {name}" if steps.size == size else f"{steps.size / size:g} {name}s"


def unordered_clock(labels: pd.Index, merge: bool) -> Clock:
    """A row for each label, or if `merge`, for each distinct one."""
    rows, distinct = labels.factorize() if merge else (np.arange(len(labels)), labels)
    return Clock(rows, distinct, None)


def lay_out_times(
    times: pd.Index,
    series: np.ndarray | None = None,
    like: Steps | None = None,
    whole: bool = False,
    most_rows: float = np.inf,
) -> Clock:
    """Finds the grid, or with `like` uses a model's.

    Args:
        times: In any order.
        series: The station of each time, if stations have stamps of their own.
        like: The grid to use.
        whole: Whether even a very long gap must keep all its rows.
        most_rows: How far skipped times may stretch the grid.
    """
    codes, distinct = _as_times(times).factorize(sort=True)
    unit = _unit(distinct) if like is None else like.unit
    numbers, notes = _numbers(distinct, unit), []
    if like and unit == "s" and like.size < _DAY and getattr(distinct, "tz", None) is not None:
        raise ValueError(
            f"the model's times had no time zone, and {distinct[0]} has one: convert the times to "
            "the zone that the model's were in, and drop it"
        )
    if like is not None:
        rows, step = _on_grid(distinct, numbers, like), like.size
    elif found := _find_grid(numbers, codes, series):
        rows, step = found
    else:
        note = "The times are not evenly spaced: they are taken in order, one step apart."
        return Clock(codes, distinct, None, (note,) if len(distinct) > 1 else ())

    skipped = int((np.diff(rows) - 1).clip(0).sum())
    if unit != "M" and np.any(abs(np.diff(numbers) / step - np.diff(rows)) > _EXACT):
        notes += ["The times jitter about a regular step, and are snapped to it."]
    turn = 0
    if like is None and not whole:
        if _shortened(rows, 1)[-1] > max(_HOPELESS * len(rows), _LONGEST_GAP):
            note = (
                "The times are too far apart for one grid: they are taken in order, one step apart."
            )
            return Clock(codes, distinct, None, (note,))
        affordable = min(max(_HOPELESS * len(rows), _FEW_ROWS), most_rows / _SPARSE)
        if rows[-1] > max(affordable, _SPARSE * len(rows)):
            turn = _rows_in_a_turn(step, unit)
            rows = _shortened(rows, turn)
            notes += [f"Very long gaps are shortened by multiples of {turn:,} steps."]
    _refuse_stretched(distinct, rows, most_rows)
    steps = Steps(float(numbers[0]), float(step), unit)
    return Clock(rows[codes], _every_row(distinct, rows, steps), steps, tuple(notes), skipped, turn)


def _refuse_stretched(times: pd.Index, rows: np.ndarray, most_rows: float) -> None:
    """Refuses a grid that is too long before it is made: one mistyped year can ask for millions."""
    if len(rows) < 2 or rows[-1] < len(rows):
        return
    widest = int(np.diff(rows).argmax())
    gap = rows[widest + 1] - rows[widest]
    if rows[-1] >= most_rows or gap > max(_HOPELESS * len(rows), _MOST_IN_ONE_GAP):
        raise ValueError(
            f"the {len(rows):,} times stretch over {rows[-1] + 1:,} steps, which is past the "
            f"limits: {gap:,} lie between {times[widest]} and {times[widest + 1]}. Correct or "
            "remove a stray time, or split the table there"
        )


def _as_times(times: pd.Index) -> pd.Index:
    if times.hasnans or (times.dtype.kind == "f" and np.isinf(times).any()):
        raise ValueError("a time is missing: drop that row, or give it its time")
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    if times.dtype.kind in "iufMm" or hasattr(times[0], "calendar"):  # cftime's have a calendar.
        return times
    if isinstance(times[0], datetime.date):
        return pd.to_datetime(times, utc=getattr(times[0], "tzinfo", None) is not None)
    try:
        return pd.to_datetime(times, format="ISO8601")
    except (ValueError, TypeError):
        raise Unsettled(f"cannot take {times[0]!r} and the like for times", UNORDERED) from None


def _unit(times: pd.Index) -> str:
    """Chooses the unit in which the times are counted, as `Steps.unit` defines it."""
    if times.dtype.kind in "iuf":
        return ""
    if times.dtype.kind == "m":
        return "s"
    gaps = np.diff(_numbers(times, "s"))
    if len(gaps) and gaps.min() >= 28 * _DAY and np.diff(_numbers(times, "M")).min() > 0:
        in_weeks = np.ptp(gaps) == 0 and gaps[0] % _WEEK == 0 and len(gaps) > 1
        return "s" if in_weeks else "M"
    by_day = len(gaps) and np.median(gaps) >= _DAY  # A day stays one when the clocks change.
    return "UTC" if getattr(times, "tz", None) is not None and not by_day else "s"


def _numbers(times: pd.Index, unit: str) -> np.ndarray:
    dated = times.dtype.kind not in "iuf"
    if dated != (unit != "") or (unit == "UTC" and getattr(times, "tz", None) is None):
        kind = {"": "plain numbers", "UTC": "dates with a time zone"}.get(unit, "dates")
        raise ValueError(f"the model's times were {kind}, and {times[0]} is not")
    if not dated:
        return times.to_numpy(float)
    if unit == "M":
        return np.array([12.0 * time.year + time.month for time in times])
    if times.dtype.kind == "m":
        return times.total_seconds().to_numpy()
    if times.dtype.kind == "M":
        naive = times.tz_convert(None) if unit == "UTC" else times.tz_localize(None)
        return (naive.as_unit("us") - pd.Timestamp(0).as_unit("us")).total_seconds().to_numpy()
    epoch = times[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    return np.array([(time - epoch).total_seconds() for time in times])


def _on_grid(times: pd.Index, numbers: np.ndarray, like: Steps) -> np.ndarray:
    position = (numbers - like.first) / like.size
    if (off := abs(position - position.round()) > _JITTER).mean() > _MOST_STRAYS:
        raise ValueError(f"{times[off.argmax()]} is not on the model's steps of {step_text(like)}")
    return (position.round() - position.round()[0]).clip(0, _FARTHEST_ROW).astype(int)


def _find_grid(
    numbers: np.ndarray, codes: np.ndarray, series: np.ndarray | None
) -> tuple[np.ndarray, float] | None:
    """The rows of ascending distinct times, and the step. Stations' stamps may share a row."""
    gaps = np.diff(numbers)
    if series is not None:
        order = np.lexsort((codes, series))
        same = (np.diff(series[order]) == 0) & (np.diff(codes[order]) > 0)
        if same.any() and _is_even(gaps, step := _usual(np.diff(numbers[codes[order]])[same])):
            rows = np.r_[0, (gaps / step).round().clip(0, _FARTHEST_ROW).cumsum()].astype(int)
            if np.diff(rows[codes[order]])[same].all():
                return rows, step
    if len(gaps) and _is_even(gaps, step := _usual(gaps)):
        return np.r_[0, (gaps / step).round().clip(1, _FARTHEST_ROW).cumsum()].astype(int), step
    return None


def _usual(gaps: np.ndarray) -> float:
    """Estimates the step: the commonest short gap, or if those jitter, a round step nearby."""
    short = np.quantile(gaps, _SHORT, method="lower")
    single = gaps[(gaps > short / (1 + 2 * _JITTER)) & (gaps < short * (1 + 2 * _JITTER))]
    if np.mean(single == np.median(single)) > 0.5:
        return float(np.median(single))
    nearest = _ROUND_STEPS[abs(np.log(_ROUND_STEPS / single.mean())).argmin()]
    return float(nearest if abs(nearest - single.mean()) < single.std() else single.mean())


def _is_even(gaps: np.ndarray, step: float) -> bool:
    steps = gaps / step
    return bool(np.mean(abs(steps - steps.round()) > _JITTER + _DRIFT * steps) <= _MOST_STRAYS)


def _rows_in_a_turn(step: float, unit: str) -> int:
    """A year of months, a week, or what the usual cycles divide: losing those keeps the phase."""
    if unit == "":
        return _ALL_CYCLES
    whole = 12 if unit == "M" else _WEEK
    return int(whole // step) if whole % step == 0 else 1


def _shortened(rows: np.ndarray, turn: int) -> np.ndarray:
    gaps = np.diff(rows)
    return np.r_[0, np.cumsum(gaps - (gaps - _LONGEST_GAP).clip(0) // turn * turn)]


def _every_row(times: pd.Index, rows: np.ndarray, steps: Steps) -> pd.Index:
    """A skipped row's time is counted on from the last one that was given."""
    given, first = np.unique(rows, return_index=True)
    last = np.searchsorted(given, np.arange(rows[-1] + 1), "right") - 1
    base, offsets = times[first[last]], steps.size * (np.arange(len(last)) - given[last])
    if not offsets.any():
        return base
    if steps.unit == "":
        return (base + offsets).astype(base.dtype if steps.size % 1 == 0 else float)
    if steps.unit == "M":
        ends = times.dtype.kind == "M" and times.is_month_end.all()
        pairs = zip(base, offsets, strict=True)
        return pd.Index([_months_on(time, int(n), ends) if n else time for time, n in pairs])
    if times.dtype.kind == "O":
        pairs = zip(base, offsets, strict=True)
        return pd.Index([time + datetime.timedelta(seconds=n) for time, n in pairs])
    later = pd.to_timedelta(offsets, unit="s").as_unit("us")
    if steps.unit == "s" and getattr(base, "tz", None) is not None:
        summer = np.array([bool(time.dst()) for time in base])
        return (base.tz_localize(None) + later).tz_localize(base.tz, summer, "shift_forward")
    return base + later


def _months_on(time: pd.Timestamp, count: int, to_end: bool) -> pd.Timestamp:
    year, month = divmod(12 * time.year + time.month - 1 + count, 12)
    moved = time.replace(year=year, month=month + 1, day=min(time.day, 28))
    return moved + pd.offsets.MonthEnd(0) if to_end else moved

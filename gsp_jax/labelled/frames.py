"""Readings in a DataFrame: wide, with a column for each station, or long, with a row a reading."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from gsp_jax.labelled import names as usual
from gsp_jax.labelled.clock import Clock
from gsp_jax.labelled.names import find_heading, key, listed, repeated
from gsp_jax.labelled.network import known_names
from gsp_jax.labelled.readings import SAMPLED_ROWS, Layout, Readings, check_size


def from_frame(frame: pd.DataFrame, layout: Layout) -> Readings[pd.DataFrame]:
    """The layout is told by where the stations' names turn up."""
    if frame.empty:
        raise ValueError("the table is empty")
    known = known_names(layout)
    if isinstance(frame.index, pd.MultiIndex):
        return _from_levels(frame, layout, known)
    if layout.station is None and layout.value is None:
        headed = any(key(heading) in known for heading in frame.columns)
        if not headed and sum(key(label) in known for label in frame.index) > len(frame) / 2:
            return _wide(frame.T, layout, known).restored_by(pd.DataFrame.transpose)
        if headed or _station_column(frame, known) is None:
            return _wide(frame, layout, known)
    return _long(frame, layout, known)


def _from_levels(frame: pd.DataFrame, layout: Layout, known: set[str]) -> Readings[pd.DataFrame]:
    """A long table whose stations and times are levels of its index."""
    names = frame.index.names
    levels = [f"level_{i}" if name is None else name for i, name in enumerate(names)]
    readings = _long(frame.rename_axis(levels).reset_index(), layout, known)
    return readings.restored_by(lambda flat: flat.set_index(levels).rename_axis(names))


def _wide(frame: pd.DataFrame, layout: Layout, known: set[str]) -> Readings[pd.DataFrame]:
    """Columns of text or dates that name no station are carried along."""
    time = _time_column(frame, layout, [c for c in frame.columns if key(c) not in known])
    columns = [
        i
        for i, (name, dtype) in enumerate(frame.dtypes.items())
        if name != time and (dtype.kind in "biuf" or key(name) in known)
    ]
    names = [str(name) for name in frame.columns[columns]]
    if (twice := repeated(names)) is not None:
        raise ValueError(f"duplicate column {names[twice]!r}")
    numbers = _numbers(frame.iloc[:, columns])
    stamps = frame.index if time is None else pd.Index(frame[time])
    clock = layout.clock(stamps)
    check_size(len(clock.times), len(names))
    values = np.full((len(clock.times), len(names)), np.nan, numbers.dtype)
    values[clock.rows] = numbers
    added = _skipped(clock) if layout.add_times else np.zeros(0, int)

    def restore(table: np.ndarray) -> pd.DataFrame:
        times = _like(clock.times[added], stamps)
        result = _extended(frame, times, time, pd.DataFrame(index=range(len(added))))
        return _with_columns(result, columns, table[np.r_[clock.rows, added]], frame.attrs)

    def where(row: int, column: int) -> str:
        return f"{layout.where(int(np.argmax(clock.rows == row)))}, column {names[column]!r}"

    return Readings(values, names, clock, restore, where, clock.notes)


def _long(frame: pd.DataFrame, layout: Layout, known: set[str]) -> Readings[pd.DataFrame]:
    """Readings that have no row get one at the end, with what is constant for their station."""
    if layout.station:
        station = _named(frame, layout.station, "station")
    elif (station := _station_column(frame, known)) is None:
        raise ValueError(f"say which column is the station with station=: {listed(frame.columns)}")
    time = _time_column(frame, layout, [c for c in frame.columns if c != station])
    value = _value_column(frame, layout, [c for c in frame.columns if c not in (station, time)])
    names, owners = _stations(frame[station], layout)

    stamps = frame.index if time is None else pd.Index(frame[time])
    clock = layout.clock(stamps, owners)
    check_size(len(clock.times), len(names))
    numbers, lines = _numbers(frame[[value]])[:, 0], np.full((len(clock.times), len(names)), -1)
    lines[clock.rows, owners] = np.arange(len(frame))
    if (lost := lines[clock.rows, owners] != np.arange(len(frame))).any():
        raise ValueError(f"{layout.where(int(lost.argmax()))}: duplicate label for this station")
    lacking = lines < 0
    lacking[_skipped(clock)] = layout.add_times
    new_rows, new_owners = np.nonzero(lacking)

    def restore(table: np.ndarray) -> pd.DataFrame:
        by_station = frame.drop(columns=[c for c in (time, value) if c is not None]).groupby(owners)
        constant = by_station.first().where(by_station.nunique() <= 1)
        constant[station] = by_station[station].first()
        times = _like(clock.times[new_rows], stamps)
        result = _extended(frame, times, time, constant.iloc[new_owners])
        filled = table[np.r_[clock.rows, new_rows], np.r_[owners, new_owners]]
        return _with_columns(result, [frame.columns.get_loc(value)], filled[:, None], frame.attrs)

    def where(row: int, column: int) -> str:
        return f"{layout.where(int(lines[row, column]))}, station {names[column]!r}"

    values = np.where(lines < 0, np.nan, numbers[lines])
    return Readings(values, names, clock, restore, where, clock.notes, str(value))


def _stations(column: pd.Series, layout: Layout) -> tuple[list[str], np.ndarray]:
    """The distinct names, however each is spelt, and which of them each row has."""
    codes, spellings = column.factorize()
    if (blank := (codes < 0) | (column == "").to_numpy(bool, na_value=True)).any():
        raise ValueError(f"{layout.where(int(blank.argmax()))}: the station has no name")
    _, first, merged = np.unique(list(map(key, spellings)), return_index=True, return_inverse=True)
    return [str(name) for name in spellings[first]], merged[codes]


def _named(frame: pd.DataFrame, name: str, role: str) -> Hashable:
    if name not in frame.columns:
        raise ValueError(
            f"{role}={name!r} is not a column of the table: {listed(frame.columns, 40)}"
        )
    return name


def _station_column(frame: pd.DataFrame, known: set[str]) -> Hashable | None:
    if (position := find_heading(frame.columns, usual.STATION)) is not None:
        return frame.columns[position]
    sample = frame.head(SAMPLED_ROWS)
    return next((name for name, cells in sample.items() if set(map(key, cells)) <= known), None)


def _time_column(frame: pd.DataFrame, layout: Layout, free: list[Hashable]) -> Hashable | None:
    """None if the times are the index."""
    if layout.time is not None:
        return _named(frame, layout.time, "time")
    is_called_time = find_heading([frame.index.name], usual.TIME) is not None
    if is_called_time or frame.index.dtype.kind not in "iu":
        return None
    if (position := find_heading(free, usual.TIME)) is not None:
        return free[position]
    dated = [c for c in free if frame[c].dtype.kind == "M"]
    if len(dated) > 1:
        raise ValueError(f"say which column is the time with time=: {listed(dated)}")
    return dated[0] if dated else None


def _value_column(frame: pd.DataFrame, layout: Layout, free: list[Hashable]) -> Hashable:
    if layout.value is not None:
        return _named(frame, layout.value, "value")
    numeric = [c for c in free if frame[c].dtype.kind in "biuf"]
    if (position := 0 if len(numeric) == 1 else find_heading(numeric, usual.VALUE)) is None:
        raise ValueError(f"say which column holds the readings with value=: {listed(free, 40)}")
    return numeric[position]


def _numbers(columns: pd.DataFrame) -> np.ndarray:
    if not columns.shape[1]:
        raise ValueError("the table has no column of numbers")
    single = all(dtype.kind == "f" and dtype.itemsize == 4 for dtype in columns.dtypes)
    dtype = np.float32 if single else np.float64
    try:
        return columns.apply(pd.to_numeric).to_numpy(dtype, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"the readings must be numbers, with NaN or NA for gaps: {error}"
        ) from None


def _skipped(clock: Clock) -> np.ndarray:
    return np.setdiff1d(np.arange(len(clock.times)), clock.rows)


def _like(times: pd.Index, given: pd.Index) -> pd.Index:
    """The grid's times as the kind that was given, where they were converted."""
    if isinstance(given, pd.PeriodIndex) and not isinstance(times, pd.PeriodIndex):
        return times.to_period(given.freq)
    if times.dtype.kind == "M" and given.dtype.kind == "O":
        clock = pd.to_datetime(given.unique(), format="ISO8601", utc=times.tz is not None)
        spelt = dict(zip(clock, given.unique(), strict=True))
        as_text = isinstance(given[0], str)
        return pd.Index([spelt.get(time, str(time) if as_text else time) for time in times])
    return times


def _extended(
    frame: pd.DataFrame, times: pd.Index, time: Hashable | None, others: pd.DataFrame
) -> pd.DataFrame:
    """The frame with rows for these times at its end."""
    if not len(times):
        return frame
    if time is None:
        rows = others.set_axis(times.rename(frame.index.name))
        return pd.concat([frame, rows]).rename_axis(columns=frame.columns.name)
    first = frame.index.max() + 1 if frame.index.dtype.kind in "iu" else len(frame)
    rows = others.set_axis(pd.RangeIndex(first, first + len(times), name=frame.index.name))
    rows[time] = times
    return pd.concat([frame, rows])


def _with_columns(
    frame: pd.DataFrame, columns: list[int], numbers: np.ndarray, attrs: Mapping[Hashable, object]
) -> pd.DataFrame:
    """A copy with these columns replaced. Nullable ones stay nullable."""
    result = frame.copy()
    for position, column in zip(columns, numbers.T, strict=True):
        nullable = isinstance(frame.dtypes.iloc[position], pd.api.extensions.ExtensionDtype)
        result.isetitem(position, pd.array(column) if nullable else column)
    result.attrs = dict(attrs)
    return result

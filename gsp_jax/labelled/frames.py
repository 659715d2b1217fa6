"""Readings in a DataFrame: wide, with a column for each station, or long, with a row a reading."""

import datetime
from collections.abc import Container

import numpy as np
import pandas as pd

from gsp_jax.labelled.cells import Cells
from gsp_jax.labelled.columns import Columns, settle
from gsp_jax.labelled.lines import Lines, station_names
from gsp_jax.labelled.names import coordinate_headings, key, listed
from gsp_jax.labelled.network import known_names, places_in
from gsp_jax.labelled.readings import Layout, Readings
from gsp_jax.labelled.times.columns import index_is_time
from gsp_jax.labelled.times.labels import compact_dates, read_text_times
from gsp_jax.labelled.untimed import as_one_time

_EXACT_INTEGERS = 2**53  # Beyond this, a float cannot hold every whole number.


def from_frame(frame: pd.DataFrame, layout: Layout) -> Readings[pd.DataFrame]:
    """The layout is told by where the stations' names turn up."""
    if frame.empty:
        raise ValueError("the table is empty")
    known = known_names(layout)
    if isinstance(frame.columns, pd.MultiIndex):
        flat = frame.set_axis(_level_of_stations(frame.columns, known), axis=1)
        return from_frame(flat, layout).restored_by(lambda f: f.set_axis(frame.columns, axis=1))
    if isinstance(frame.index, pd.MultiIndex):
        return _from_levels(frame, layout, known)
    is_stated = layout.stated.station is not None or bool(layout.stated.values)
    if not any(key(heading) in known for heading in frame.columns):
        named = sum(key(label) in known for label in frame.index.unique())
        if not is_stated and named > len(frame) / 2 and not _is_long(frame, known):
            return _from_columns(frame.T, layout, known).restored_by(pd.DataFrame.transpose)
        if frame.index.dtype.kind == "O" and named > frame.index.nunique() / 2:
            return _from_levels(frame, layout, known)
    return _from_columns(frame, layout, known)


def _is_long(frame: pd.DataFrame, known: Container[str]) -> bool:
    """Whether a column of text names the stations. The rows' numbers might pass for names too."""
    return any(
        d.kind in "OU" and key(c) in known for d, c in zip(frame.dtypes, frame.iloc[0], strict=True)
    )


def _level_of_stations(columns: pd.MultiIndex, known: Container[str]) -> pd.Index:
    """The other levels may say what is measured, but not two things of one station."""
    levels = [columns.get_level_values(i) for i in range(columns.nlevels)]
    names = max(levels, key=lambda level: len({key(name) for name in level if key(name) in known}))
    if names[names != ""].has_duplicates:
        other = max((level for level in levels if level is not names), key=pd.Index.nunique)
        place = next(i for i, level in enumerate(levels) if level is other)
        raise ValueError(
            f"the columns hold several quantities, {listed(other.unique())}; pass one, as in "
            f"table.xs({other.tolist()[0]!r}, axis=1, level={place})"
        )
    return pd.Index([name if name != "" else c[0] for name, c in zip(names, columns, strict=True)])


def _from_levels(frame: pd.DataFrame, layout: Layout, known: set[str]) -> Readings[pd.DataFrame]:
    """A table whose stations or times are levels of its index."""
    names = frame.index.names
    levels = [f"level_{i}" if name is None else name for i, name in enumerate(names)]
    readings = _from_columns(frame.rename_axis(levels).reset_index(), layout, known)
    return readings.restored_by(lambda flat: flat.set_index(levels).rename_axis(names))


def _from_columns(frame: pd.DataFrame, layout: Layout, known: set[str]) -> Readings[pd.DataFrame]:
    cells, survey = Cells(frame), None
    if layout.stated.for_map and not index_is_time(cells, []):
        own = None if layout.stations is not None else coordinate_headings(cells.header)
        survey = as_one_time(cells, layout.stated, known, list(own.columns) if own else [])
        if survey is not None:
            frame, layout = frame.assign(**survey.columns), layout._replace(stated=survey.stated)
            cells = Cells(frame)
    columns = settle(cells, layout.stated, known, indexed=True)
    # The index is read and extended as a last column would be.
    timed = cells if columns.time.columns else Cells(pd.DataFrame({"index": frame.index}))
    times = _times(timed, columns, layout)
    lines = Lines(
        cells, columns, times, _numbers(frame.iloc[:, columns.values + columns.covariates]), layout
    )

    def restore(table: np.ndarray, otherwise: float | None = None) -> pd.DataFrame:
        result = _extended(lines, timed, times) if len(lines.added) else frame.copy()
        for position, numbers in zip(
            columns.values, lines.by_line(table, otherwise).T, strict=True
        ):
            result.isetitem(position, _as_type(numbers, cells.dtypes[position]))
        result.attrs = dict(frame.attrs)
        return result

    readings = lines.readings(restore)
    readings.caveats = [*readings.caveats, *(survey.caveats if survey else ())]
    readings.restore_deviation = lambda table: restore(table, 0)
    has_graph = layout.stations is not None or layout.edges is not None or layout.labels
    if columns.station and not has_graph and coordinate_headings(cells.header):
        own = frame.set_axis(station_names(cells, columns.station))
        readings.places = places_in(own, readings, "the table")
    return readings


def _times(timed: Cells, columns: Columns, layout: Layout) -> pd.Index:
    """Each row's. What pandas already takes for a time keeps its zone and its resolution."""
    time = columns.time.or_first_column()
    if len(time.columns) > 1:
        return time.read(timed, layout.ordered, layout.time_format, layout.where)
    given = _without_arrow(pd.Index(timed.frame.iloc[:, time.columns[0]]))
    if not layout.ordered or given.hasnans:
        return given
    if layout.time_format is None and given.dtype.kind in "iuf":
        return given if layout.counts_steps else compact_dates(given)
    if isinstance(given[0], str) or given.dtype.kind in "iu":
        return read_text_times(given, layout.time_format, layout.where)
    return given


def _without_arrow(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.CategoricalIndex):
        return _without_arrow(pd.Index(np.asarray(index)))
    if isinstance(index.dtype, pd.ArrowDtype):
        return _without_arrow(pd.Index(index.array.__arrow_array__().to_pandas()))
    return pd.Index(index.to_numpy()) if index.dtype.kind in "iuf" and not index.hasnans else index


def _numbers(columns: pd.DataFrame) -> np.ndarray:
    single = all(dtype.kind == "f" and dtype.itemsize == 4 for dtype in columns.dtypes)
    try:
        numeric = columns
        if any(dtype.kind not in "biuf" for dtype in columns.dtypes):
            numeric = columns.apply(
                lambda c: c if c.dtype.kind in "biuf" else pd.to_numeric(c.astype(object))
            )
        numbers = numeric.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"the readings must be numbers, with NaN or NA for gaps: {error}"
        ) from None
    is_whole = [dtype.kind in "iu" for dtype in numeric.dtypes]
    if (abs(numbers[:, is_whole]) > _EXACT_INTEGERS).any():
        raise ValueError("the readings hold integers beyond 2**53, which a float would change")
    return numbers


def _as_type(
    numbers: np.ndarray, like: np.dtype
) -> "np.ndarray | pd.api.extensions.ExtensionArray":
    """Casts to the column's own type of float. Whole numbers become floats of the same family."""
    if not isinstance(like, pd.api.extensions.ExtensionDtype):
        return numbers.astype(like) if like.kind == "f" and like.itemsize >= 4 else numbers
    family = "float64[pyarrow]" if isinstance(like, pd.ArrowDtype) else "Float64"
    return pd.Series(numbers).astype(like if like.kind == "f" else family).array


def _extended(lines: Lines, timed: Cells, times: pd.Index) -> pd.DataFrame:
    """The frame with the added rows at its end. Each column keeps its type, or a nullable one."""
    frame, time = lines.cells.frame, lines.columns.time
    donors = lines.line_at.max(1)[lines.added]  # A row of the same time, if there is one.
    skipped = lines.clock.times[lines.added[donors < 0]]
    order = np.r_[
        : len(frame), np.where(donors < 0, len(frame) + (donors < 0).cumsum() - 1, donors)
    ]
    stamps = {
        column: pd.concat([timed.frame.iloc[:, column], new]).iloc[order].array
        for column, new in _new_times(timed, lines.columns, times, skipped).items()
    }

    def with_added(column: int) -> pd.api.extensions.ExtensionArray | np.ndarray:
        if column in time.columns:
            return stamps[column]
        series, copied = frame.iloc[:, column], np.r_[: len(frame), lines.donors[:, column]]
        if series.dtype.kind in "biu" and (copied < 0).any():
            series = series.convert_dtypes() if isinstance(series.dtype, np.dtype) else series
        return series.array.take(copied, allow_fill=True)

    if not time.columns:
        index = pd.Index(stamps[0], name=frame.index.name)
    else:
        first = frame.index.max() + 1 if frame.index.dtype.kind in "iu" else len(frame)
        index = frame.index.append(pd.RangeIndex(first, first + len(donors), name=frame.index.name))
    parts = [with_added(column) for column in range(frame.shape[1])]
    result = pd.DataFrame({c: pd.Series(part, dtype=part.dtype) for c, part in enumerate(parts)})
    return result.set_axis(index).set_axis(frame.columns, axis=1)


def _new_times(
    timed: Cells, columns: Columns, times: pd.Index, skipped: pd.Index
) -> dict[int, pd.Series]:
    """What each column of time holds for the skipped times, in its own type."""
    time, new = columns.time.or_first_column(), {}
    for place, column in enumerate(time.columns):
        given = timed.frame.iloc[:, column]
        example, dtype = given.iloc[0], given.dtype
        if not len(skipped):
            new[column] = given[:0]
            continue
        is_spelt = isinstance(example, str) or (dtype.kind in "iuf" and times.dtype.kind == "M")
        values = pd.Series(skipped)
        if is_spelt or len(time.columns) > 1:
            values = pd.Series(time.spell(timed, times, skipped)[:, place], dtype=object)
        if dtype.kind in "iuf":
            values = pd.to_numeric(values)
        elif isinstance(dtype, pd.PeriodDtype):
            values = values.dt.to_period(dtype.freq)
        elif type(example) is datetime.date:
            values = pd.to_datetime(values).dt.date
        elif isinstance(example, datetime.time):
            values = values.map(datetime.time.fromisoformat)
        fits = not isinstance(dtype, pd.CategoricalDtype) and not (
            dtype.kind in "iu" and (values % 1).any()
        )
        new[column] = values.astype(dtype) if fits else values
    return new

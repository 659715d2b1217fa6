"""Settles which columns hold the time, the station and the readings: for files and frames alike."""

from collections.abc import Container, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from gsp_jax.labelled import names as usual
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.cells import Cells, Kind, count_repeats
from gsp_jax.labelled.names import coordinate_headings, find_heading, key, listed, word
from gsp_jax.labelled.times.columns import TimeColumns, find_time_columns

_ROW_NUMBERS = ("", "index", "unnamed0")  # The headings that pandas gives them.


class Stated(NamedTuple):
    """The columns that the user has named."""

    time: Sequence[Hashable] = ()
    station: Hashable | None = None
    value: Hashable | None = None
    ignored: Sequence[Hashable] = ()


class Columns(NamedTuple):
    """What a table is, by the positions of its columns."""

    time: TimeColumns  # With no column, the times are the index.
    station: list[int]  # None in a wide table. In a long one: its name, or else its coordinates.
    values: list[int]
    carried: list[int]
    ignored: list[int]  # Those of the carried that the user has vouched for.

    def summary(self, header: Sequence[Hashable]) -> str:
        roles = {
            "Time": self.time.columns,
            "Station": self.station,
            "Readings": self.values,
            "Copied": self.carried,
        }
        return " ".join(
            f"{role}: {listed([header[c] for c in columns])}."
            for role, columns in roles.items()
            if columns
        )


def settle(cells: Cells, stated: Stated, known: Container[str], indexed: bool) -> Columns:
    """Where two readings fit, it refuses.

    Args:
        cells: The table.
        stated: What the user has said.
        known: The key of every name that the graph or the model might use.
        indexed: Whether the table has an index, which may hold the times.
    """
    ignored = [cells.position(name) for name in stated.ignored]
    station = station_columns(cells, stated, known)
    if station is None:
        raise Unsettled(
            f"{cells.source}: cannot tell which column holds the stations",
            *_each(cells, "station", _of_kind(cells, Kind.WORD, Kind.CODE)),
        )
    taken = {*station, *ignored}
    if not station:
        readings = {c for c, heading in enumerate(cells.header) if key(heading) in known}
    elif stated.value is not None:
        readings = {cells.position(stated.value)}
    else:
        readings = {find_heading(cells.header, usual.VALUE)} - {None}  # type: ignore[assignment]
    free = [c for c in range(len(cells.header)) if c not in taken and c not in readings]
    time = find_time_columns(cells, stated.time, free, station, indexed)

    taken |= set(time.columns)
    rest = [c for c in range(len(cells.header)) if c not in taken]
    if not station:
        values = _station_headed(cells, rest, readings)
    elif stated.value is not None:
        values = list(readings)
    else:
        values = [_value_column(cells, rest, station)]
    if len({*station, *time.columns, *values}) < len(station) + len(time.columns) + len(values):
        raise ValueError(f"{cells.source}: the time, the station and the value need a column each")
    return Columns(time, station, values, sorted({*rest, *ignored} - set(values)), ignored)


def station_columns(
    cells: Cells, stated: Stated, known: Container[str], by_content: bool = True
) -> list[int] | None:
    """Told by where the stations' names turn up. [] for a wide table, and None if they do not.

    Unless `by_content`, a column needs a usual heading.
    """
    if stated.station is not None:
        return [cells.position(stated.station)]
    headed = sum(key(heading) in known for heading in cells.header)
    if stated.value is None and 2 * headed >= len(cells.header):
        return []
    spoken_for = {cells.position(n) for n in (*stated.time, *stated.ignored) if n in cells.header}
    others = [c for c, h in enumerate(cells.header) if key(h) not in known and c not in spoken_for]
    naming = [c for c in others if _holds_names(cells, c, known)]
    if (column := _headed(cells, naming, usual.STATION)) is not None:
        return [column]
    if headed and stated.value is None:
        return []
    by_heading = _headed(cells, others, usual.STATION)
    worded = [c for c in naming if cells.kind(c) != Kind.NUMBER]
    if by_content and (worded or (naming and by_heading is None)):
        return [_finest(cells, worded or naming)]
    if by_heading is not None:
        return [by_heading]
    if not known and (coordinates := coordinate_headings(cells.header)):
        return list(coordinates.columns[::-1])
    return [] if stated.value is None else None


def _headed(cells: Cells, columns: list[int], words: str) -> int | None:
    position = find_heading([cells.header[c] for c in columns], words)
    return None if position is None else columns[position]


def _holds_names(cells: Cells, column: int, known: Container[str]) -> bool:
    sample = cells.sample(column)
    return 2 * sum(key(cell) in known for cell in sample) > len(sample)


def _finest(cells: Cells, columns: list[int]) -> int:
    """Of a station's number, its name and its region, either of the first two."""
    finest = max(columns, key=lambda c: cells.codes(c).max())
    if not all(cells.is_constant(c, cells.codes(finest)) for c in columns):
        raise Unsettled(
            f"{cells.source}: several columns hold names of stations",
            *_each(cells, "station", columns),
        )
    return finest


def _station_headed(cells: Cells, rest: list[int], named: Container[int]) -> list[int]:
    """A wide table's readings. Numbers under a strange name count, so that the name is reported."""
    is_text = all(dtype.kind in "OU" for dtype in cells.dtypes)

    def holds_numbers(c: int) -> bool:
        return cells.kind(c) == Kind.NUMBER if is_text else cells.dtypes[c].kind in "iuf"

    columns = [c for c in rest if c in named or (holds_numbers(c) and not _numbers_rows(cells, c))]
    if not columns:
        raise ValueError(f"{cells.source} has no column of readings")
    return columns


def _value_column(cells: Cells, rest: list[int], station: list[int]) -> int:
    """The one with a usual heading, or the only one of numbers that change at a station."""
    numeric = [c for c in _of_kind(cells, Kind.NUMBER, Kind.CODE) if c in rest]
    if (column := _headed(cells, rest, usual.VALUE)) is not None:
        return column
    coordinates, stations = coordinate_headings(cells.header), cells.groups(station)
    numeric = [c for c in numeric if not _numbers_rows(cells, c)]
    numeric = [c for c in numeric if not coordinates or c not in coordinates.columns]
    changing = [
        c for c in numeric if not count_repeats(stations) or not cells.is_constant(c, stations)
    ]
    for candidates in (rest, changing):
        if len(candidates) == 1:
            return candidates[0]
    if not rest:
        raise ValueError(f"{cells.source} has no column of readings")
    raise Unsettled(
        f"{cells.source}: cannot tell which of {listed([cells.header[c] for c in rest], 40)} holds "
        "the readings",
        *_each(cells, "value", changing or rest),
    )


def _numbers_rows(cells: Cells, column: int) -> bool:
    is_unique = np.array_equal(cells.codes(column), np.arange(len(cells)))
    return is_unique and word(cells.header[column]) in _ROW_NUMBERS and column == 0


def _of_kind(cells: Cells, *kinds: Kind) -> list[int]:
    return [c for c in range(len(cells.header)) if cells.kind(c) in kinds]


def _each(cells: Cells, option: str, columns: list[int]) -> list[Option]:
    return [Option(option, [cells.header[c]]) for c in columns or range(len(cells.header))]

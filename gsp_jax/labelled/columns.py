"""Settles which columns hold the time, the station and the readings: for files and frames alike."""

from collections.abc import Collection, Container, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from gsp_jax.labelled import names as usual
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.cells import Cells, Kind, count_repeats
from gsp_jax.labelled.names import (
    coordinate_headings,
    find_heading,
    key,
    keys_of,
    listed,
    word,
)
from gsp_jax.labelled.times.columns import TimeColumns, find_time_columns

ONE_TIME, EACH_LINE = "(one time)", "(each line)"  # The columns that a survey is given.
_ROW_NUMBERS = ("", "index", "unnamed0")  # The headings that pandas gives them.


class Stated(NamedTuple):
    """The columns that the user has named."""

    time: Sequence[Hashable] = ()
    station: Hashable | None = None
    values: Sequence[Hashable] = ()
    ignored: Sequence[Hashable] = ()
    covariates: Sequence[Hashable] = ()  # Columns, or parameters. Other names are passed over.
    parameters: Sequence[Hashable] = ()  # Those to fill, of a long table's. With none, all.
    any_values: bool = False  # Whether all of several columns that could hold readings do.
    for_map: bool = False  # Then the table may have no times, and must hold one quantity.


class Columns(NamedTuple):
    """What a table is, by the positions of its columns."""

    time: TimeColumns  # With no column, the times are the index.
    station: list[int]  # In a long table, its name or else its coordinates.
    values: list[int]
    carried: list[int]
    ignored: list[int]  # Those of the carried that the user has vouched for.
    covariates: list[int]  # Those of the carried too.
    parameter: int | None  # It tells which variable a line holds.
    is_long: bool  # If not, each column of values is a station. A long table may have only one.

    def summary(self, header: Sequence[Hashable]) -> str:
        roles = {
            "Time": self.time.columns,
            "Station": self.station,
            "Readings": self.values,
            "Variable": [] if self.parameter is None else [self.parameter],
            "Covariates": self.covariates,
            "Copied": [c for c in self.carried if c not in (self.parameter, *self.covariates)],
        }
        return " ".join(
            f"{role}: {listed([header[c] for c in columns])}."
            for role, columns in roles.items()
            if columns and header[columns[0]] not in (ONE_TIME, EACH_LINE)
        )


def settle(cells: Cells, stated: Stated, known: Collection[str], indexed: bool) -> Columns:
    """Where two readings fit, it refuses.

    Args:
        cells: The table.
        stated: What the user has said.
        known: The key of every name that the graph or the model might use.
        indexed: Whether the table has an index, which may hold the times.
    """
    headings = keys_of(cells.header)
    others = headings - keys_of(
        stated.values if stated.for_map else ()
    )  # Radar's rain is a raster.
    covariates = [cells.position(name) for name in stated.covariates if key(name) in others]
    ignored = [*(cells.position(name) for name in stated.ignored), *covariates]
    stated = stated._replace(ignored=[cells.header[c] for c in ignored])
    unspoken = [c for c in range(len(cells.header)) if c not in ignored]
    parameter = cells.headed(unspoken, usual.PARAMETER)
    if parameter is not None and stated.values and not headings & keys_of(stated.values):
        stated = stated._replace(values=(), parameters=stated.values)
    station = station_columns(cells, stated, known)
    if station is None:
        raise Unsettled(
            f"{cells.source}: cannot tell which column holds the stations",
            *_each(cells, "station", _of_kind(cells, Kind.WORD, Kind.CODE)),
        )
    by_value = {find_heading(cells.header, usual.VALUE)} - {None}
    is_long = bool(station or stated.values or (parameter is not None and by_value))
    taken = {*station, *ignored}
    if not is_long:
        readings = {c for c, heading in enumerate(cells.header) if key(heading) in known}
    else:
        readings = set(map(cells.position, stated.values)) or by_value  # type: ignore[assignment]
    placed = coordinate_headings(cells.header) if station else None
    timeless = {*taken, *readings, *(placed.columns if placed else ())}
    free = [c for c in range(len(cells.header)) if c not in timeless]
    if not is_long or parameter is None or not _names_variables(cells, parameter, station, stated):
        parameter = None
    series = station + ([] if parameter is None else [parameter])
    time = find_time_columns(
        cells, stated.time, [c for c in free if c != parameter], series, indexed
    )

    taken |= set(time.columns)
    rest = [c for c in range(len(cells.header)) if c not in taken]
    if not is_long:
        values = _station_headed(cells, rest, readings)
    elif stated.values:
        values = list(map(cells.position, stated.values))
    else:
        values = _value_columns(
            cells, [c for c in rest if c != parameter], station, stated.any_values
        )
    used = [*station, *time.columns, *values, *covariates]
    if len(set(used)) < len(used):
        raise ValueError(f"{cells.source}: the time, the station and each value need a column each")
    if parameter is not None and len(values) > 1:
        raise ValueError(
            f"{cells.source}: {cells.header[parameter]!r} names the variables, so one column must "
            "hold their readings"
        )
    carried = sorted({*rest, *ignored} - set(values))
    return Columns(time, station, values, carried, ignored, covariates, parameter, is_long)


def _names_variables(cells: Cells, column: int, station: list[int], stated: Stated) -> bool:
    """Whether a column of parameters has several at one station, or some that the user asks for."""
    if stated.parameters:
        return True
    return not cells.is_constant(column, cells.groups(station))


def station_columns(
    cells: Cells, stated: Stated, known: Collection[str], by_content: bool = True
) -> list[int] | None:
    """Told by where the stations' names turn up. [] for a wide table, and None if they do not.

    Unless `by_content`, a column needs a usual heading.
    """
    if stated.station is not None:
        return [cells.position(stated.station)]
    headed = sum(key(heading) in known for heading in cells.header)
    if not stated.values and 2 * headed >= len(cells.header):
        return []
    spoken_for = {cells.position(n) for n in (*stated.time, *stated.ignored) if n in cells.header}
    others = [c for c, h in enumerate(cells.header) if key(h) not in known and c not in spoken_for]
    naming = [c for c in others if _holds_names(cells, c, known)]
    if (column := cells.headed(naming, usual.STATION)) is not None:
        return [column]
    if headed and not stated.values:
        return []
    by_heading = cells.headed(others, usual.STATION)
    worded = [c for c in naming if cells.kind(c) != Kind.NUMBER]
    if by_content and (worded or (naming and by_heading is None)):
        return [_finest(cells, worded or naming)]
    if by_heading is not None:
        return [by_heading]
    if not known and (coordinates := coordinate_headings(cells.header)):
        return list(coordinates.columns[::-1])
    return [] if not stated.values or len(known) <= 1 else None


def _holds_names(cells: Cells, column: int, known: Collection[str]) -> bool:
    sample = cells.sample(column)
    return 2 * sum(key(cell) in known for cell in sample) > len(sample)


def _finest(cells: Cells, columns: list[int]) -> int:
    """Chooses the column that tells most stations apart: a number or a name, and no region."""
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


def _value_columns(cells: Cells, rest: list[int], station: list[int], any_: bool) -> list[int]:
    """The one with a usual heading, or the only one of numbers that change at a station."""
    numeric = [c for c in _of_kind(cells, Kind.NUMBER, Kind.CODE) if c in rest]
    if (column := cells.headed(rest, usual.VALUE)) is not None:
        return [column]
    coordinates, stations = coordinate_headings(cells.header), cells.groups(station)
    numeric = [c for c in numeric if not _numbers_rows(cells, c)]
    numeric = [c for c in numeric if not coordinates or c not in coordinates.columns]
    changing = [
        c for c in numeric if not count_repeats(stations) or not cells.is_constant(c, stations)
    ]
    for candidates in (rest, changing):
        if len(candidates) == 1:
            return candidates
    if any_ and changing:
        return changing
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

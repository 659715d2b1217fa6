"""Wide and long tables in files."""

import itertools
import math
import re
from collections.abc import Collection, Container, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from gsp_jax.app.files import stations
from gsp_jax.app.files.formats import Format, format_for, format_of
from gsp_jax.app.files.numbers import parse_numbers, without_declared
from gsp_jax.app.files.outline import Hints
from gsp_jax.app.files.reading import read_sheets
from gsp_jax.app.files.request import Request
from gsp_jax.app.files.sheet import Page, Sheet
from gsp_jax.app.files.source import Result
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.columns import ONE_TIME, Stated, settle, station_columns
from gsp_jax.labelled.lines import Lines, station_names
from gsp_jax.labelled.names import coordinate_headings, is_listed, key, keys_of, listed
from gsp_jax.labelled.readings import Layout, Readings
from gsp_jax.labelled.times.labels import in_zone
from gsp_jax.labelled.untimed import as_one_time

FILLED = "filled"  # What --flag-column writes beside an estimate.
_DIGITS = 3  # Of its deviation, to which an estimate is rounded.


class TableSource:
    """A `Source`.

    `known` holds the key of every name that the graph or the model might use, and `is_placed` says
    whether another file has the stations' coordinates.
    """

    def __init__(self, request: Request, known: Collection[str], is_placed: bool = False) -> None:
        self.request = request
        hints = Hints(
            request.encoding, request.sheet, request.header_line, known, timed=not request.unordered
        )
        stated = Stated(
            request.time_column,
            request.station_column,
            request.value_column,
            request.ignore_column,
            request.covariate,
            request.variable,
            request.any_values,
            request.for_map,
        )
        sheet = _selected(read_sheets(request.readings, hints), request.where)
        cells = sheet.cells()
        is_headed = any(key(heading) in known for heading in sheet.header)
        own = []
        if request.for_map and not is_placed and stations.has_coordinates(sheet, request):
            own = list(stations.coordinate_columns(cells, request).values())
        if format_of(sheet.paths[0]) is not Format.EXCEL:
            sheet.notes += request.unused("sheet", "the readings are no workbook")
        if survey := as_one_time(cells, stated, known, own):
            for heading, column in survey.columns.items():
                sheet = sheet.with_column(heading, column)
            stated = survey.stated
            sheet.notes += [
                "The table is taken to have no times.",
                *survey.caveats,
                *request.unused("time_format timezone", "there are no times"),
            ]
        elif not is_headed and not station_columns(
            cells, stated, known, by_content=len(sheet.paths) == 1
        ):
            sheet = _named_by_files(sheet, known)
        if request.flag_column is not None and not is_listed(request.flag_column, sheet.header):
            sheet = sheet.with_column(request.flag_column, np.full(len(cells), "", object))
        self.sheet, self.notes = sheet, sheet.notes
        self.cells = cells if len(sheet.header) == len(cells.header) else sheet.cells()
        self.flag = (
            None if request.flag_column is None else self.cells.position(request.flag_column)
        )
        if self.flag is not None:
            stated = stated._replace(ignored=[*stated.ignored, sheet.header[self.flag]])
        self.stated, self.columns = stated, settle(self.cells, stated, known, indexed=False)
        if self.flag is not None and len(self.columns.values) > 1 and self.columns.is_long:
            raise ValueError(
                "--flag-column speaks of one column of readings, and there are several"
            )
        self.notes.append(self.columns.summary(sheet.header))

    def names(self) -> set[str]:
        if self.columns.station:
            return keys_of(pd.unique(station_names(self.cells, self.columns.station)))
        return (
            set()
            if self.columns.is_long
            else {key(self.sheet.header[c]) for c in self.columns.values}
        )

    def own_stations(self) -> pd.DataFrame | None:
        """Finds coordinates in columns of a long table, or in rows under a wide header."""
        sheet, columns = self.sheet, self.columns
        if columns.station:
            names = station_names(self.cells, columns.station)
        elif columns.is_long:
            return None
        else:
            heads = np.array([sheet.header, *sheet.unit_rows], object).T
            names, origins = heads[columns.values, 0], sheet.origins[[0] * len(columns.values)]
            sheet = Sheet(
                list(heads[0]), heads[columns.values], sheet.paths, origins, sheet.dialect
            )
        if not stations.has_coordinates(sheet, self.request):
            return None
        return stations.placed(sheet, pd.Index(names, dtype=object), self.names(), self.request)

    def lay_out(self, layout: Layout) -> Readings[np.ndarray]:
        sheet, columns, request = self.sheet, self.columns, self.request
        layout = layout._replace(
            where=sheet.where,
            stated=self.stated,
            selected=[sheet.header[self.cells.position(name)] for name, _ in request.where],
        )
        form = request.time_format if sheet.header[columns.time.columns[0]] != ONE_TIME else None
        times = columns.time.read(self.cells, layout.ordered, form, sheet.where)
        if request.timezone and isinstance(times, pd.DatetimeIndex) and times.tz is None:
            times = in_zone(
                times, request.timezone, self.cells.groups(columns.station), sheet.where
            )
        numeric = columns.values + columns.covariates
        numbers, mark = parse_numbers(sheet, numeric, request.missing, request.decimal)
        numbers = without_declared(
            numbers, request.missing, self.notes, sheet.originals[:, numeric]
        )
        sheet.numbers = dict(zip(columns.values, numbers.T, strict=False))
        sheet.dialect = sheet.dialect._replace(decimal_mark=mark)
        self.times, self.lines = times, Lines(self.cells, columns, times, numbers, layout)
        readings = self.lines.readings(self.lines.by_line)
        units = {row[c].strip("[]() ") for row in sheet.unit_rows[:1] for c in columns.values}
        if len(units) == 1 and re.search(r"[\w%]", unit := units.pop()):
            readings.attributes["units"] = unit
        return readings

    def outputs(self, out: Path, extras: list[str]) -> list[Path]:
        format_for(out)
        return [out, *(out.with_name(f"{out.stem}_{extra}{out.suffix}") for extra in extras)]

    def rehearse(self, path: Path, result: Result) -> None:
        self.write([path], result)

    def write(self, paths: list[Path], result: Result) -> None:
        """The file's own lines in their own order, and then the lines that it lacked."""
        by_line, readings = self.lines.by_line, self.columns.values
        wanted, std = by_line(result.wanted, False), by_line(result.extras["std"], 0)
        blank = self._page(wanted & ~np.isnan(std))
        tables = {"values": result.values, **result.extras}
        for path, (name, table) in zip(paths, tables.items(), strict=False):
            page = Page(self.sheet, blank.donors.copy(), blank.new.copy())
            is_new = wanted | (name == "std")
            numbers = np.zeros(wanted.shape, object)
            pairs = zip(by_line(table)[wanted].tolist(), std[wanted].tolist(), strict=True)
            numbers[wanted] = list(itertools.starmap(_rounded, pairs))
            page.new[:, readings] = numbers
            page.donors[:, readings] = np.where(is_new, -1, page.donors[:, readings])
            self._write_checked(path, page, is_new)

    def _page(self, estimated: np.ndarray) -> Page:
        """Makes the page to write, with every cell but the readings."""
        lines, time = self.lines, self.columns.time
        own = np.broadcast_to(np.arange(len(self.cells))[:, None], self.sheet.originals.shape)
        donors = np.concatenate([own, lines.donors], dtype=np.int32)
        new = np.full(donors.shape, None, object)
        if (skipped := np.flatnonzero(lines.donors[:, time.columns[0]] < 0)).size:
            spelt = time.spell(self.cells, self.times, lines.clock.times[lines.added[skipped]])
            new[len(self.cells) + skipped[:, None], time.columns] = spelt
        if self.flag is not None:
            self._check_flag_column(self.flag, estimated[: len(self.cells), 0])
            donors[estimated[:, 0], self.flag], new[estimated[:, 0], self.flag] = -1, FILLED
        return Page(self.sheet, donors, new)

    def _check_flag_column(self, column: int, estimated: np.ndarray) -> None:
        if not self.columns.is_long:
            raise ValueError(
                "--flag-column is for long tables: in a wide one, an estimate is where the "
                "deviation is not 0"
            )
        marks = self.cells.text(column)
        if (taken := estimated & (marks != "") & (marks != FILLED)).any():
            row, heading = int(taken.argmax()), self.sheet.header[column]
            raise Unsettled(
                f"{self.sheet.where(row)}: the flag would overwrite {marks[row]!r} in {heading!r}",
                Option("flag", [f"{heading}_{FILLED}"]),
            )

    def _write_checked(self, path: Path, page: Page, is_new: np.ndarray) -> None:
        handler, given = format_for(path).module, is_new[: len(self.cells)]
        handler.write(path, page)
        changed = handler.differences(path, page)
        changed[:, self.columns.values] &= ~given
        if self.flag is not None:
            changed[:, self.flag] &= self.cells.codes(self.flag) >= 0
        if changed.any():
            row, column = np.argwhere(changed)[0]
            raise ValueError(
                f"{self.sheet.where(row)}, column {self.sheet.header[column]!r}: "
                f"{self.sheet.originals[row, column][:60]!r} would not be the same in the output, "
                "so nothing is written"
            )


def _selected(sheet: Sheet, conditions: Sequence[tuple[str, str]]) -> Sheet:
    """The lines that have, in each column of `--where`, one of its values."""
    if not conditions:
        return sheet
    cells = sheet.cells()
    matches: dict[int, np.ndarray] = {}
    for name, value in conditions:
        column = cells.position(name)
        fits = np.array([key(cell) == key(value) for cell in (*cells.distinct(column), "")])
        if not (found := fits[cells.codes(column)]).any():
            raise ValueError(
                f"--where: no line has {value!r} in {name!r}, only "
                f"{listed(cells.distinct(column), 20)}"
            )
        matches[column] = matches.get(column, False) | found
    if not (kept := np.all(list(matches.values()), 0)).any():
        raise ValueError("--where: no line meets all the conditions")
    sheet.notes.append(f"Lines that --where leaves out, also of the output: {np.sum(~kept):,}.")
    return sheet.only(kept)


def _named_by_files(sheet: Sheet, known: Container[str]) -> Sheet:
    """Adds a column of stations, if the name of each file, or of its folder, holds one."""
    found = [
        _names_in(p.stem, known) or _names_in(p.resolve().parent.name, known) for p in sheet.paths
    ]
    if len(found) > 1:  # What all the names share, such as a year, tells no station from another.
        shared = set.intersection(*found)
        found = [names - shared or names for names in found]
    if all(len(names) == 1 for names in found):
        column = np.array([names.pop() for names in found], object)[sheet.origins[:, 0]]
        return sheet.with_column("station", column)
    if any(found) and len(found) > 1 and not coordinate_headings(sheet.header):
        path, names = next(
            pair for pair in zip(sheet.paths, found, strict=True) if len(pair[1]) != 1
        )
        held = f"the stations {listed(sorted(names))}" if names else "no station's name"
        raise ValueError(f"{path} has no column of stations, and its own name holds {held}")
    return sheet


def _names_in(text: str, known: Container[str]) -> set[str]:
    """The longest known names among its runs of letters and of digits."""
    runs = [match.span() for match in re.finditer(r"\d+|[^\W\d_]+", text)]
    spans = {(a, b) for a, _ in runs for _, b in runs if a < b} | {(0, len(text))}
    spellings = {
        (a, b): name
        for a, b in spans
        for name in (text[a:b].replace("_", " "), text[a:b])
        if key(name) in known
    }
    return {
        name
        for (a, b), name in spellings.items()
        if not any(c <= a and b <= d and (c, d) != (a, b) for c, d in spellings)
    }


def _rounded(value: float, std: float) -> float | None:
    """Rounds an estimate as its deviation allows. A value that stays missing gives None."""
    if math.isnan(value):
        return None
    return (round(value, _DIGITS - 1 - math.floor(math.log10(std))) if std > 0 else value) + 0.0

"""Wide and long tables in files, as a DataFrame with a row for each line."""

import argparse
import math
import re
from collections.abc import Container, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from gsp_jax.app.files import workbooks
from gsp_jax.app.files.numbers import is_wordy, parse_numbers, without_declared
from gsp_jax.app.files.sheet import Hints, Sheet, read_sheets
from gsp_jax.app.files.spelling import Speller
from gsp_jax.app.files.time_columns import TimeColumns, find_time_columns
from gsp_jax.app.files.times import in_zone, parse_times
from gsp_jax.labelled import names as usual
from gsp_jax.labelled.names import key
from gsp_jax.labelled.readings import SAMPLED_ROWS, Layout


class TableSource:
    """A `Source`. `known` holds the key of every name that the graph or the model might use."""

    def __init__(self, options: argparse.Namespace, known: Container[str]) -> None:
        hints = Hints(
            options.encoding, options.sheet, options.header_line, known, timed=not options.unordered
        )
        self.sheet = sheet = read_sheets(options.readings, hints)
        self.notes, self.station = sheet.notes, _station_column(sheet, options, known)
        ignored = [sheet.require(name, "", "ignore") for name in options.ignore_column]
        value = sheet.find(options.value_column, usual.VALUE) if self.station is not None else None
        self.time = find_time_columns(sheet, options, known, self.station, value)
        taken = {self.station, *self.time.columns, *ignored}
        others = [column for column in range(len(sheet.header)) if column not in taken]
        self.columns = self._reading_columns(others, options, known)

        numbers, self.mark = parse_numbers(sheet, self.columns, options.missing, options.decimal)
        self.numbers = without_declared(
            numbers, options.missing, self.notes, sheet.cells[:, self.columns]
        )
        self.times = _times(sheet, self.time, self.station, options)

    @property
    def table(self) -> pd.DataFrame:
        frame = pd.DataFrame(self.numbers, self.times, [self.sheet.header[c] for c in self.columns])
        for column in self._carried():
            frame[self.sheet.header[column]] = self.sheet.cells[:, column]
        return frame

    def layout(self, general: Layout) -> Layout:
        general = general._replace(where=self.sheet.where)
        if self.station is None:
            return general
        return general._replace(
            station=self.sheet.header[self.station], value=self.sheet.header[self.columns[0]]
        )

    def names(self) -> set[str]:
        if self.station is None:
            return {key(self.sheet.header[column]) for column in self.columns}
        return set(map(key, pd.unique(self.sheet.cells[:, self.station])))

    def outputs(self, out: Path, extras: list[str]) -> list[Path]:
        return [out, *(out.with_name(f"{out.stem}_{extra}{out.suffix}") for extra in extras)]

    def rehearse(self, out: Path, blank: pd.DataFrame) -> None:
        if out.suffix.lower() in (".nc", ".xls"):
            raise ValueError(f"a table is written as text, .xlsx or .parquet, not as {out.suffix}")
        workbooks.check_writable(out, *self._lines(blank).shape)

    def write(
        self, paths: list[Path], values: pd.DataFrame, extras: Mapping[str, pd.DataFrame]
    ) -> None:
        """The file's own lines in their own order, and then the lines that it lacked."""
        cells, headings = self._lines(values), [self.sheet.header[c] for c in self.columns]
        std, as_text = extras["std"][headings].to_numpy(float), cells[:, self.columns]
        read = np.full(std.shape, np.nan)
        read[: len(self.numbers)] = self.numbers
        estimated = (values[headings].to_numpy(float) != read) | (std != 0)
        typed = paths[0].suffix.lower() in workbooks.EXCEL + workbooks.PARQUET
        for path, frame in zip(paths, (values, *extras.values()), strict=True):
            numbers = frame[headings].to_numpy(float)
            block = read.astype(str).astype(object) if typed else as_text.copy()
            if frame is extras["std"]:
                block[:] = "0"
            pairs = zip(numbers[estimated].tolist(), std[estimated].tolist(), strict=True)
            block[estimated] = [_text(x, s, "." if typed else self.mark) for x, s in pairs]
            cells[:, self.columns] = block
            self.sheet.write(path, cells, self.columns)

    def _lines(self, result: pd.DataFrame) -> np.ndarray:
        new = result.iloc[len(self.numbers) :]
        added = np.full((len(new), len(self.sheet.header)), "", object)
        if len(new):
            codes, times = new.index.factorize()
            if self.times.dtype.kind == "O":  # Labels that are no times.
                lines = dict(zip(self.times, self.sheet.cells[:, self.time.columns], strict=True))
                spelt = [lines[label] for label in times]
            else:
                spell = Speller(self.sheet.cells[:, self.time.columns], self.times)
                spelt = [spell(time) for time in times]
            added[:, self.time.columns] = np.array(spelt, object)[codes]
        for column in self._carried():
            added[:, column] = new[self.sheet.header[column]].fillna("")
        return np.concatenate([self.sheet.cells, added])

    def _carried(self) -> list[int]:
        """A long table's columns that are neither times nor readings."""
        if self.station is None:
            return []
        taken = {*self.time.columns, *self.columns}
        return [column for column in range(len(self.sheet.header)) if column not in taken]

    def _reading_columns(
        self, others: list[int], options: argparse.Namespace, known: Container[str]
    ) -> list[int]:
        sheet = self.sheet
        remarks = [
            c for c in others if key(sheet.header[c]) not in known and is_wordy(sheet.cells[:, c])
        ]
        columns = [c for c in others if c not in remarks]
        if self.station is not None and (len(columns) != 1 or options.value_column):
            return [sheet.require(options.value_column, usual.VALUE, "value")]
        if not columns:
            raise ValueError(f"{sheet.paths[0]} has no column of readings")
        if remarks and self.station is None:
            self.notes.append(
                "Columns of text, copied as they are: "
                f"{usual.listed([sheet.header[c] for c in remarks])}."
            )
        return columns


def _station_column(sheet: Sheet, options: argparse.Namespace, known: Container[str]) -> int | None:
    """The column of stations if the table is long, told by where the stations' names turn up."""
    if options.station_column:
        return sheet.find(options.station_column, "")
    headed = sum(key(heading) in known for heading in sheet.header)
    if not options.value_column and 2 * headed >= len(sheet.header):
        return None
    if (column := sheet.find(None, usual.STATION)) is not None:
        return column
    if not headed and (column := _unheaded_station_column(sheet, known)) is not None:
        return column
    if options.value_column or (not headed and len(sheet.paths) > 1):
        return sheet.require(None, usual.STATION, "station")
    return None


def _unheaded_station_column(sheet: Sheet, known: Container[str]) -> int | None:
    """The one column that holds nothing but names; or a new one, from the files' names."""
    columns = sheet.cells[:SAMPLED_ROWS].T
    named = [c for c, cells in enumerate(columns) if all(key(cell) in known for cell in cells)]
    if (len(named) != 1 or len(sheet.paths) > 1) and (stations := _named_by_files(sheet, known)):
        return sheet.add_column("station", np.array(stations, object)[sheet.origins[:, 0]])
    return named[0] if len(named) == 1 else None


def _named_by_files(sheet: Sheet, known: Container[str]) -> list[str]:
    """Each file's station: its name, or the one word of it that is a station's. Else none."""
    stations = []
    for path in sheet.paths:
        words = [path.stem] if key(path.stem) in known else re.split(r"[_. -]", path.stem)
        if len(found := [word for word in words if key(word) in known]) != 1:
            return []
        stations += found
    return stations


def _times(
    sheet: Sheet, time: TimeColumns, station: int | None, options: argparse.Namespace
) -> pd.Index:
    """Each line's."""
    text = time.labels(sheet.cells)
    if options.unordered:
        return pd.Index(text, dtype=object)
    codes, labels = pd.factorize(text)
    stated = options.time_format if "date" in time.roles and len(time.roles) <= 2 else None
    if stated and len(time.roles) == 2 and "%H" not in stated and "%I" not in stated:
        stated += " %H:%M:%S" if labels[0].count(":") == 2 else " %H:%M"
    times = parse_times(labels, stated, lambda i: sheet.where(int((codes == i).argmax())))[codes]
    if options.timezone and isinstance(times, pd.DatetimeIndex) and times.tz is None:
        series = np.zeros(len(times)) if station is None else sheet.cells[:, station]
        times = in_zone(times, options.timezone, series, sheet.where)
    return times.rename(None)


def _text(value: float, std: float, mark: str) -> str:
    """A value with three digits of its deviation, and no more. One that stays missing is empty."""
    if math.isnan(value):
        return ""
    rounded = round(value, 2 - math.floor(math.log10(std))) if std > 0 else value
    return repr(rounded + 0.0).replace(".", mark)

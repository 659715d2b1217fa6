"""A wide or a long table's lines on a grid of times and stations, and the lines that it lacks."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from gsp_jax.filling.history.table import within_record
from gsp_jax.labelled import names as usual
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.cells import Cells, Kind, combined, count_repeats
from gsp_jax.labelled.columns import Columns
from gsp_jax.labelled.names import is_listed, key, listed, positions, repeated, word, words
from gsp_jax.labelled.network import lone_name
from gsp_jax.labelled.readings import Labelled, Layout, Readings
from gsp_jax.labelled.times.labels import zones_that_repeat

_FEWEST_TO_IDENTIFY = 3  # Stations, each with a value of its own, for a column to be about them.


class Lines:
    """A table laid out.

    Attributes:
        owners: Each line's series: its station, and the parameter that it holds.
        all_series: (T, N, series), whether they are to be filled or not.
        chosen: Those that are.
        values: (T, N·V), of those.
        added: The row of the grid for each line that is added at the table's end.
        donors: (added lines, columns): the line whose cell each one copies, or −1.
    """

    def __init__(
        self, cells: Cells, columns: Columns, times: pd.Index, numbers: np.ndarray, layout: Layout
    ) -> None:
        """`times` has each line's. `numbers` has its readings, and then its covariates."""
        self.cells, self.columns, self.layout = cells, columns, layout
        (self.names, self.stations), self.is_long = self._stations(), columns.is_long
        parameters, kinds = self._parameters()
        self.owners = self.stations * len(parameters) + kinds
        width = len(self.names) * max(len(parameters), len(columns.values) * self.is_long)
        self.clock = layout.clock(times, width, self.owners if self.is_long else None)
        self._refuse_repeats(times)
        self.notes = self._one_quantity(kinds if layout.stated.for_map else self.owners)

        # A wide table is a long one with a single station, which has many values.
        shape = len(self.clock.times), self.stations.max() + 1, len(parameters)
        self.line_at = np.full(shape, -1).reshape(shape[0], -1)
        self.line_at[self.clock.rows, self.owners] = np.arange(len(cells))
        on_grid = np.where(self.line_at[..., None] < 0, np.nan, numbers[self.line_at])
        on_grid, beside = np.split(on_grid, [len(columns.values)], -1)
        self.all_series = on_grid.reshape(len(on_grid), len(self.names), -1)
        self.chosen, self.variables, self.covariates = self._roles(parameters)
        self.values = self.all_series[..., self.chosen].reshape(len(on_grid), -1)
        for column, table in zip(columns.covariates, np.moveaxis(beside, -1, 0), strict=True):
            self.covariates[str(cells.header[column])] = np.fmax.reduce(table.reshape(shape), -1)

        has_line = self.line_at >= 0
        self.exists = has_line.any(0)
        is_filled = np.tile(np.isin(np.arange(len(parameters)), self.chosen), shape[1])
        is_wanted = has_line.any(1, keepdims=True) | layout.add_times
        lacking = ~has_line & is_wanted & self.exists & is_filled
        if layout.inside:
            lacking &= within_record(~np.isnan(on_grid)).any(-1)
        self.added, self.added_owners = np.nonzero(lacking)
        self.donors = self._donors()

    def readings(self, restore: Callable[[np.ndarray], Labelled]) -> Readings[Labelled]:
        notes = [*self.clock.notes, *self._left_blank()]
        readings = Readings(self.values, self.names, self.clock, restore, self._where, notes)
        readings.quantity = self.variables[0] if self.is_long else "reading"
        readings.caveats, readings.headed = self.notes, not self.is_long
        readings.variables, readings.covariates = self.variables, self.covariates
        unit = self.cells.headed(self.columns.carried, usual.UNIT)
        if unit is not None and len(units := self.cells.distinct(unit)) == 1:
            readings.attributes["units"] = units[0]
        if self.columns.parameter is not None:
            readings.absent = ~self.exists.reshape(len(self.names), -1)[:, self.chosen].ravel()
        return readings

    def by_line(self, table: np.ndarray, otherwise: float | None = None) -> np.ndarray:
        """A table like `values` as (lines and added lines, columns of readings).

        The lines of a parameter that is not filled keep their readings, or get `otherwise`.
        """
        whole = self.all_series if otherwise is None else np.full(self.all_series.shape, otherwise)
        whole = whole.astype(table.dtype)
        whole[..., self.chosen] = table.reshape(*whole.shape[:2], -1)
        rows, owners = np.r_[self.clock.rows, self.added], np.r_[self.owners, self.added_owners]
        return whole.reshape(*self.line_at.shape, -1)[rows, owners]

    def _where(self, row: int, column: int) -> str:
        station, variable = divmod(column, len(self.chosen))
        owner, noun = (station, "station") if self.is_long else (0, "column")
        if self.columns.parameter is not None:
            owner = station * self.all_series.shape[-1] + self.chosen[variable]
        line = self.layout.where(int(self.line_at[row, owner]))
        named = f", {self.variables[variable]!r}" if len(self.chosen) > 1 else ""
        return f"{line}, {noun} {self.names[station]!r}{named}"

    def _parameters(self) -> tuple[list[str], np.ndarray]:
        """The distinct ones, and which of them each line has."""
        if (column := self.columns.parameter) is None:
            return [""], np.zeros(len(self.cells), int)
        if (blank := self.cells.codes(column) < 0).any():
            raise ValueError(f"{self.layout.where(int(blank.argmax()))}: the variable has no name")
        return _merged(self.cells.text(column))

    def _roles(self, parameters: list[str]) -> tuple[list[int], list[str], dict[str, np.ndarray]]:
        """Which series are filled, their names, and the parameters that are covariates."""
        columns, stated = self.columns, self.layout.stated
        if columns.parameter is None:
            names = [str(self.cells.header[c]) for c in columns.values] if self.is_long else []
            return list(range(self.all_series.shape[-1])), names, {}
        index = positions(parameters)
        asked = [
            name
            for name in (*stated.parameters, *stated.values)
            if not is_listed(name, self.cells.header)
        ]
        if strangers := [name for name in asked if key(name) not in index]:
            heading = self.cells.header[columns.parameter]
            raise ValueError(f"{heading!r} holds no {listed(strangers)}, only {listed(parameters)}")
        beside = [index[key(name)] for name in stated.covariates if key(name) in index]
        chosen = [index[key(name)] for name in asked] or [
            i for i in index.values() if i not in beside
        ]
        if not chosen or len({*chosen, *beside}) < len(chosen) + len(beside):
            raise ValueError("some variable must be filled, and none twice or as its own covariate")
        covariates = {parameters[i]: self.all_series[..., i] for i in beside}
        return chosen, [parameters[i] for i in chosen], covariates

    def _stations(self) -> tuple[list[str], np.ndarray]:
        """The distinct ones, and which of them each line has."""
        cells, station = self.cells, self.columns.station
        if self.columns.is_long and not station:
            return [lone_name(self.layout)], np.zeros(len(cells), int)
        if not station:
            names = [str(cells.header[c]) for c in self.columns.values]
            if (twice := repeated(names)) is not None:
                raise ValueError(f"duplicate column {names[twice]!r}")
            return names, np.zeros(len(cells), int)
        if (blank := np.any([cells.codes(c) < 0 for c in station], 0)).any():
            raise ValueError(f"{self.layout.where(int(blank.argmax()))}: the station has no name")
        return _merged(station_names(cells, station))

    def _one_quantity(self, alike: np.ndarray) -> list[str]:
        """Refuses a quantity or unit that changes within these groups; notes one that differs."""
        cells, notes = self.cells, []
        for column in sorted(set(self.columns.carried) - set(self.columns.ignored)):
            if word(heading := cells.header[column]) not in usual.QUANTITY.split():
                continue
            spellings = {key(cell): cell for cell in reversed(cells.distinct(column))}
            if len(spellings) < 2:
                continue
            cause = f"the column {heading!r} holds {listed(sorted(spellings.values()))}"
            if not cells.is_constant(column, alike):
                ways = [Option("where", [heading, cell]) for cell in sorted(spellings.values())]
                same = Option("ignore", [heading], "if they are one quantity in one unit")
                raise Unsettled(f"{cells.source}: {cause}, which do not mix", *ways[:4], same)
            if self.columns.parameter is not None and cells.is_constant(
                column, cells.codes(self.columns.parameter)
            ):
                continue
            notes.append(f"The stations do not all measure alike: {cause}.")
        return notes

    def _refuse_repeats(self, times: pd.Index) -> None:
        """Names what tells two lines of one time and station apart, if anything does."""
        cells, entries = self.cells, combined(self.clock.rows, self.owners)
        if not (again := pd.Index(entries).duplicated()).any():
            return
        line = int(again.argmax())
        cause = f"{self.layout.where(line)}: duplicate time {times[line]}"
        if self.is_long:
            cause += f" for station {self.names[self.stations[line]]!r}"
        if zones := zones_that_repeat(times[again]):
            ways = [Option("timezone", [zone]) for zone in zones]
            raise Unsettled(f"{cause}, when some clocks went back and the zone matters", *ways)

        def repeats_left(column: int) -> int:
            return count_repeats(combined(entries, cells.codes(column)))

        # A column that sorts lines into kinds has few values, as an entry has few lines.
        others = self.columns.carried + ([] if self.is_long else self.columns.values[:20])
        most = min(again.sum() / 2, 2 * np.bincount(entries).max())
        sorting = [c for c in others if 0 < cells.codes(c).max() < most]
        sorting.sort(key=lambda c: (repeats_left(c), cells.codes(c).max()))
        if not sorting or repeats_left(column := sorting[0]) > again.sum() / 2:
            raise ValueError(cause)
        heading, values = cells.header[column], cells.distinct(column)
        ways = [Option("where", [heading, value]) for value in values[:3]]
        if self.columns.time.is_refined_by(cells, column):
            finer = [cells.header[c] for c in (*self.columns.time.columns, column)]
            ways.append(Option("time", finer, "if it is part of the time"))
        if not self.columns.station:
            ways.insert(0, Option("station", [heading], "if these are the stations"))
        raise Unsettled(f"{cause}, and the column {heading!r} tells such lines apart", *ways)

    def _donors(self) -> np.ndarray:
        donors = np.full((len(self.added), len(self.cells.header)), -1)
        if not len(donors):
            return donors
        donors[:, self.columns.time.columns] = self.line_at.max(1)[self.added, None]
        for column in filter(self._describes, (*self.columns.station, *self.columns.carried)):
            lines = np.flatnonzero(self.cells.codes(column) >= 0)[::-1]
            first_line = np.full(self.line_at.shape[1], -1)
            first_line[self.owners[lines]] = lines
            donors[:, column] = first_line[self.added_owners]
        return donors

    def _describes(self, column: int) -> bool:
        """Whether a column is about the station or the quantity, and so true of an estimate too."""
        cells, heading = self.cells, self.cells.header[column]
        if column in self.columns.station:
            return True
        if not cells.is_constant(column, self.owners) or _is_among(heading, usual.QUALITY):
            return False
        identifies = cells.codes(column).max() >= max(self.owners.max(), _FEWEST_TO_IDENTIFY - 1)
        is_selected = heading in self.layout.selected
        return identifies or is_selected or _is_among(heading, usual.DESCRIPTION)

    def _left_blank(self) -> list[str]:
        if not len(self.added):
            return []
        empty = self.donors.max(0) < 0
        blank = [c for c in self.columns.carried if empty[c] and self.cells.kind(c) != Kind.BLANK]
        rest = f", with nothing in {listed([self.cells.header[c] for c in blank])}" if blank else ""
        return [f"Lines to add at the end{rest}: {len(self.added):,}."]


def _merged(names: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The distinct names, however each is spelt, and which of them each one is."""
    codes, spellings = pd.factorize(names)
    _, first, merged = np.unique(list(map(key, spellings)), return_index=True, return_inverse=True)
    return list(spellings[first]), merged[codes]


def station_names(cells: Cells, station: list[int]) -> np.ndarray:
    """Returns each line's station. One that has only coordinates is called LATITUDE/LONGITUDE."""
    first, *second = map(cells.text, station)
    return first + "/" + second[0] if second else first


def _is_among(heading: object, pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.fullmatch, (word(heading), *words(heading))))

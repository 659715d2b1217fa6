"""A file's table as a sheet of text, and a page to write that is made of its cells."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gsp_jax.labelled.cells import Cells


class Dialect(NamedTuple):
    separator: str = ","
    encoding: str = "utf-8"
    decimal_mark: str = "."
    aligned: bool = False  # Whether cells were told apart by their places in the line.
    blanks: tuple[int, ...] = ()  # For each empty column, how many others come before it.
    crs: str = ""  # Of a GIS file's coordinates.

    def with_blanks(self, rows: "np.ndarray | list[list[str]]") -> np.ndarray:
        """Rows of cells with the empty columns put back."""
        return np.insert(np.asarray(rows, object), np.array(self.blanks, int), "", axis=1)


class Rows(NamedTuple):
    """All that a file holds but its empty lines."""

    cells: list[list[str]]
    lines: list[int]  # Each row's number in its file.
    dialect: Dialect = Dialect()
    notes: Sequence[str] = ()


@dataclasses.dataclass
class Sheet:
    header: list[str]
    originals: np.ndarray  # (rows, columns) of text as it stands. A workbook's knows its type.
    paths: list[Path]
    origins: np.ndarray  # (rows, 2): which path, and which line of it.
    dialect: Dialect = Dialect()
    unit_rows: list[list[str]] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    numbers: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)  # Of the readings.

    def where(self, row: int) -> str:
        return f"{self.paths[self.origins[row, 0]]}, line {self.origins[row, 1]}"

    def cells(self) -> Cells:
        """Returns the cells without the spaces around them."""
        stripped = np.frompyfunc(str.strip, 1, 1)(self.originals)
        return Cells(pd.DataFrame(stripped, columns=self.header, dtype=object), str(self.paths[0]))

    def only(self, rows: np.ndarray | slice) -> "Sheet":
        return dataclasses.replace(self, originals=self.originals[rows], origins=self.origins[rows])

    def with_column(self, heading: str, cells: np.ndarray) -> "Sheet":
        return dataclasses.replace(
            self,
            header=[*self.header, heading],
            originals=np.c_[self.originals, cells],
            unit_rows=[[*row, ""] for row in self.unit_rows],
        )


class Page(NamedTuple):
    """A table to write under a sheet's header. A cell is a copy of one in its column, or is new."""

    sheet: Sheet
    donors: np.ndarray  # (rows, columns): the sheet's row that each cell copies, or −1.
    new: np.ndarray  # What the others hold: text, None, or in a column of readings a number.

    def filled_from(self, stored: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Every cell, given the sheet's cells and the new ones in the form that a format takes."""
        rows, columns = np.nonzero(self.donors >= 0)
        new[rows, columns] = stored[self.donors[rows, columns], columns]
        return new

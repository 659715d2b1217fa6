"""Workbooks, by openpyxl. A cell that is copied keeps its value, its type and its number format."""

import contextlib
import datetime
import errno
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self
from xml.etree.ElementTree import ParseError

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import Cell
from openpyxl.utils.exceptions import IllegalCharacterError
from openpyxl.worksheet._read_only import ReadOnlyWorksheet
from openpyxl.worksheet._write_only import WriteOnlyWorksheet

from gsp_jax.app.files.limits import check_bytes, check_cells
from gsp_jax.app.files.outline import Hints
from gsp_jax.app.files.sheet import Page, Rows, Sheet
from gsp_jax.labelled.advice import Option, Unsettled

_MOST_ROWS, _MOST_COLUMNS = 1_048_576, 16_384
_LEAST_BYTES_A_CELL = 10  # Of XML. A declared size that the sheet is too small for is mostly empty.
_DAMAGE = (zipfile.BadZipFile, ParseError, KeyError, IndexError, TypeError, EOFError)


class Typed(str):
    """A cell's text, with what the cell holds."""

    __slots__ = ("value", "data_type", "number_format")
    value: object
    data_type: str
    number_format: str

    @classmethod
    def of(cls, value: object, data_type: str, number_format: str = "General") -> Self:
        cell = cls(value)
        cell.value, cell.data_type, cell.number_format = value, data_type, number_format
        return cell


def read(path: Path, hints: Hints) -> Rows:
    with zipfile.ZipFile(path) as archive:
        size = sum(part.file_size for part in archive.infolist() if part.filename.endswith(".xml"))
    check_bytes(path, size)
    notes = []
    with _opened(path, hints.tab) as sheet:
        rows, columns = sheet.max_row or 0, sheet.max_column or 0
        if rows * columns * _LEAST_BYTES_A_CELL < size:
            check_cells(path, rows * columns, rows * (columns - 1))
        cells, has_formulas = _cells(sheet, path), _has_formulas(sheet)
        if others := [name for name in sheet.parent.sheetnames if name != sheet.title]:
            notes.append(f"{path}: the sheet {sheet.title!r} is read, and not {others}.")
            if all(len(row) < 2 for row in cells.values()):
                ways = [Option("sheet", [name]) for name in others]
                raise Unsettled(f"{path}: the sheet {sheet.title!r} holds no table", *ways)
    if has_formulas:
        notes.append(f"{path}: formulas are read as their stored results, or without one as text.")
        with _opened(path, hints.tab, results=False) as sheet:
            for line, row in _cells(sheet, path).items():
                results = (cells.get(line, []) + [""] * len(row))[: len(row)]
                pairs = zip(results, row, strict=True)
                cells[line] = [
                    a if isinstance(a, Typed) else Typed.of(str(b), "s") for a, b in pairs
                ]
    if not cells:
        raise ValueError(f"{path} is empty")
    # Unlike a line of text, a row cannot end early. One far cell must not widen them all, though.
    width = int(np.quantile([len(row) for row in cells.values()], 0.9, method="higher"))
    width = max(width, *(len(cells[line]) for line in sorted(cells)[: len(cells) // 2 + 1]))
    check_cells(path, width * len(cells))
    lines = sorted(cells)
    return Rows([cells[n] + [""] * (width - len(cells[n])) for n in lines], lines, notes=notes)


def write(path: Path, page: Page) -> None:
    sheet, (rows, columns) = page.sheet, page.new.shape
    if rows + len(sheet.unit_rows) >= _MOST_ROWS or columns > _MOST_COLUMNS:
        raise ValueError(
            f"a workbook cannot hold {rows:,} rows of {columns:,} cells: write CSV or Parquet"
        )
    new = page.new.copy()
    for row, column in np.argwhere(pd.notna(new)):
        new[row, column] = _like(new[row, column], sheet, column)
    book = openpyxl.Workbook(write_only=True)
    tab = book.create_sheet("Sheet1")
    try:
        for cells in (sheet.header, *sheet.unit_rows, *page.filled_from(_stored(sheet), new)):
            tab.append([_written(tab, cell) if cell else None for cell in cells])
        book.save(path)
    except IllegalCharacterError:
        raise ValueError(
            "a workbook cannot hold control characters: write CSV or Parquet"
        ) from None
    except Exception as error:  # With lxml, a failed write is its own error, such as IO_ENOSPC.
        if code := getattr(errno, str(error).removeprefix("IO_"), None):
            raise OSError(code, os.strerror(code)) from error
        raise
    finally:
        with contextlib.suppress(Exception):  # Left open, it would fail again when it is collected.
            tab.close()


def differences(path: Path, page: Page) -> np.ndarray:
    stored, first = _stored(page.sheet), 2 + len(page.sheet.unit_rows)
    with _opened(path, None, results=False) as sheet:
        rows = _cells(sheet, path)
    differ = np.ones(stored.shape, bool)
    for number, cells in enumerate(stored):
        found = rows.get(first + number, []) + [""] * len(cells)
        differ[number] = [_content(a) != _content(b) for a, b in zip(cells, found, strict=False)]
    return differ


@contextlib.contextmanager
def _opened(path: Path, tab: str | None, results: bool = True) -> Iterator[ReadOnlyWorksheet]:
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)
            if tab is not None and tab not in book.sheetnames:
                ways = [Option("sheet", [sheet.title]) for sheet in book.worksheets]
                raise Unsettled(f"{path} has no sheet {tab!r}", *ways)
            yield book.worksheets[0] if tab is None else book[tab]
        except _DAMAGE as error:
            raise ValueError(f"{path} is a damaged workbook: {error}") from None


def _cells(sheet: ReadOnlyWorksheet, path: Path) -> dict[int, list[str]]:
    """The rows that hold something, by their numbers, each up to its last cell that does."""
    sheet.reset_dimensions()  # Else every row is padded to the size that the file declares.
    rows, count = {}, 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        count += len(row)
        check_cells(path, count)
        if number > _MOST_ROWS:
            raise ValueError(f"{path} is a damaged workbook: it has a row past the last")
        cells = list(map(_as_text, row))
        while cells and not cells[-1]:
            cells.pop()
        if any(map(str.strip, cells)):
            rows[number] = cells
    return rows


def _as_text(cell: Cell) -> str:
    if cell.value is None:
        is_empty_result = cell.data_type == "str"  # Of a formula.
        return Typed.of("", "s") if is_empty_result else ""
    return Typed.of(getattr(cell.value, "text", cell.value), cell.data_type, cell.number_format)


def _has_formulas(sheet: ReadOnlyWorksheet) -> bool:
    with sheet._get_source() as xml:
        return any(
            re.search(rb"<(\w+:)?f[ >/]", part) for part in iter(lambda: xml.read(2**24), b"")
        )


def _stored(sheet: Sheet) -> np.ndarray:
    """The sheet's cells for a workbook. Readings that come from another format become numbers."""
    stored = sheet.originals.copy()
    for column, numbers in sheet.numbers.items():
        for row in np.flatnonzero(~np.isnan(numbers)):
            if not isinstance(stored[row, column], Typed):
                stored[row, column] = Typed.of(float(numbers[row]), "n")
    return stored


def _like(new: str | float, sheet: Sheet, column: int) -> str:
    """A new cell, of the type that its column begins with."""
    if not isinstance(new, str):
        return Typed.of(new, "n")
    if not len(sheet.originals) or not isinstance(first := sheet.originals[0, column], Typed):
        return new
    parsers: dict[type, Callable[[str], object]] = {
        str: str,
        datetime.datetime: datetime.datetime.fromisoformat,
        datetime.time: datetime.time.fromisoformat,
    }
    try:
        return Typed.of(
            parsers.get(type(first.value), float)(new), first.data_type, first.number_format
        )
    except ValueError:
        return new


def _written(tab: WriteOnlyWorksheet, text: str) -> Cell:
    """Makes a cell. Its type is set last, or text could become a formula, or a digit be lost."""
    typed = text if isinstance(text, Typed) else Typed.of(text, "s")
    cell = WriteOnlyCell(tab, str(typed) if typed.data_type == "n" else typed.value)
    cell.data_type, cell.number_format = typed.data_type, typed.number_format
    return cell


def _content(cell: str) -> tuple[str, object]:
    if isinstance(cell, Typed) and cell.data_type != "s":
        return cell.data_type, cell.value
    return "s", cell.replace("\r\n", "\n").replace("\r", "\n")  # XML knows one end of a line.

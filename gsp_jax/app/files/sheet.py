"""A file's table as a sheet of strings, without the titles, legends and totals around it."""

import dataclasses
import re
from collections import Counter
from collections.abc import Container, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gsp_jax.app.files import workbooks
from gsp_jax.app.files.text import NUMBER, Dialect, Rows, read_text, write_text
from gsp_jax.labelled import names as usual
from gsp_jax.labelled.names import find_heading, key, listed, repeated, word
from gsp_jax.labelled.readings import SAMPLED_ROWS

_MOST_UNIT_ROWS, _MOST_CLOSING_ROWS = 3, 6
_WELL_FILLED = 0.75  # A header has about as many cells filled as this quantile of the rows.
_HEADINGS = set(
    f"{usual.TIME} {usual.STATION} {usual.VALUE} {usual.LATITUDE} {usual.LONGITUDE}".split()
)
_DATED = re.compile(r"\d[-/.]\d+[-/.]\d|\d:\d\d|\d{4}[-/]\w|^\d{6}|[A-Za-z]{3}[- ]\d\d")
_SUMMARIES = re.compile(
    r"(?i)(total|sum|summe|gesamt|somme|mean|average|mittel|moyenne|min|max)\b.*"
)


class Hints(NamedTuple):
    """What helps to find a file's table."""

    encoding: str | None = None
    tab: str | None = None  # Of a workbook.
    header_line: int | None = None
    known: Container[str] = ()  # The keys of the stations' names.
    headed: bool = True  # If not, the first row is taken for the header, but also kept as a row.
    timed: bool = False  # Whether each row has a time, so that one without is a closing row.


@dataclasses.dataclass
class Sheet:
    header: list[str]
    cells: np.ndarray  # (rows, columns) of stripped strings.
    paths: list[Path]
    origins: np.ndarray  # (rows, 2): which path, and which line of it.
    dialect: Dialect = dataclasses.field(default_factory=Dialect)
    unit_rows: list[list[str]] = dataclasses.field(default_factory=list)
    excel_originals: dict[str, object] = dataclasses.field(default_factory=dict)
    parquet_types: pd.DataFrame | None = None
    notes: list[str] = dataclasses.field(default_factory=list)

    def where(self, row: int) -> str:
        return f"{self.paths[self.origins[row, 0]]}, line {self.origins[row, 1]}"

    def find(self, given: str | None, usual: str) -> int | None:
        """The column with the given heading, or else with the first of the usual ones."""
        if given is None:
            return find_heading(self.header, usual)
        keys = [key(heading.lstrip("# ")) for heading in self.header]
        if key(given.lstrip("# ")) not in keys:
            raise ValueError(
                f"{self.paths[0]} has no column {given!r}, only {listed(self.header, 40)}"
            )
        return keys.index(key(given.lstrip("# ")))

    def require(self, given: str | None, usual: str, role: str) -> int:
        if (column := self.find(given, usual)) is None:
            raise ValueError(
                f"{self.paths[0]}: say which column is the {role} with --{role}-column: "
                f"{listed(self.header, 40)}"
            )
        return column

    def add_column(self, heading: str, cells: np.ndarray) -> int:
        """Returns its position."""
        self.header, self.cells = [*self.header, heading], np.c_[self.cells, cells]
        self.unit_rows, self.parquet_types = [[*row, ""] for row in self.unit_rows], None
        return len(self.header) - 1

    def write(self, path: Path, cells: np.ndarray, numeric: Container[int]) -> None:
        """Writes rows under this header, in the format that the path's ending asks for."""
        if path.suffix.lower() in workbooks.EXCEL:
            workbooks.write_excel(
                path, [self.header, *self.unit_rows], cells, numeric, self.excel_originals
            )
        elif path.suffix.lower() in workbooks.PARQUET:
            workbooks.write_parquet(path, self.header, cells, numeric, self.parquet_types)
        else:
            write_text(path, [self.header, *self.unit_rows, *cells], self.dialect)


def read_sheets(paths: Sequence[Path], hints: Hints) -> Sheet:
    """Several files with the same columns, in any order, as one sheet."""
    first, *others = sheets = [read_sheet(path, hints) for path in paths]
    keys = [key(heading) for heading in first.header]
    for number, sheet in enumerate(others, 1):
        own = {key(heading): column for column, heading in enumerate(sheet.header)}
        if odd := sorted(set(keys) ^ set(own)):
            raise ValueError(f"{paths[number]} and {paths[0]} differ in the columns {listed(odd)}")
        if sheet.header != first.header:
            if (twice := repeated(sheet.header)) is not None:
                raise ValueError(f"{paths[number]}: duplicate column {sheet.header[twice]!r}")
            sheet.cells = sheet.cells[:, [own[k] for k in keys]]
        sheet.origins[:, 0] = number
        first.excel_originals |= sheet.excel_originals
        if sheet.dialect.encoding != first.dialect.encoding:
            first.dialect = first.dialect._replace(encoding="utf-8-sig")
    return dataclasses.replace(
        first,
        cells=np.concatenate([sheet.cells for sheet in sheets]),
        origins=np.concatenate([sheet.origins for sheet in sheets]),
        paths=list(paths),
        notes=[note for sheet in sheets for note in sheet.notes],
    )


def read_sheet(path: Path, hints: Hints) -> Sheet:
    if workbooks.is_parquet(path):
        rows, types = workbooks.read_parquet(path)
        return dataclasses.replace(_table(path, rows, 0, 1), parquet_types=types)
    if workbooks.is_excel(path):
        (rows, originals), dialect = workbooks.read_excel(path, hints.tab), Dialect()
    else:
        (rows, dialect), originals = read_text(path, hints.encoding), {}
    top = _header_row(rows, hints, path)
    start = top + 1 if hints.headed else top
    while hints.timed and start <= top + _MOST_UNIT_ROWS and _is_units(rows.cells, start):
        start += 1
    closing = _closing_rows(rows.cells[start:], hints.timed)
    kept = Rows(rows.cells[: -closing or None], rows.lines[: -closing or None])
    sheet = dataclasses.replace(
        _table(path, kept, top, start), dialect=dialect, excel_originals=originals
    )
    if any(any(row[1:]) for row in rows.cells[len(kept.cells) :]):
        sheet.notes.append(
            f"{path}: left out as totals or remarks, from line {rows.lines[-closing]} on."
        )
    return sheet


def _width(row: list[str]) -> int:
    return max(i for i, cell in enumerate(row) if cell) + 1


def _header_row(rows: Rows, hints: Hints, path: Path) -> int:
    """Of the rows as wide as the table, the first that holds the most familiar headings."""
    if hints.header_line is not None:
        if hints.header_line not in rows.lines:
            raise ValueError(f"--header-line: {path} has nothing on line {hints.header_line}")
        return rows.lines.index(hints.header_line)
    if not hints.headed:
        return next((i for i, row in enumerate(rows.cells) if _width(row) > 1), 0)
    sample = rows.cells[:SAMPLED_ROWS]
    width = Counter(map(len, sample[len(sample) // 2 :])).most_common(1)[0][0]
    filled = [sum(map(bool, row)) + (not row[0]) for row in sample]
    in_table = [count for count, row in zip(filled, sample, strict=True) if len(row) == width]
    enough = max(2, np.quantile(in_table, _WELL_FILLED, method="higher") - 1)

    def rank(i: int) -> tuple[int, bool, bool]:
        row = sample[i]
        stations = sum(key(cell) in hints.known and not NUMBER.fullmatch(cell) for cell in row)
        familiar = (stations if stations > 1 else 0) + sum(word(cell) in _HEADINGS for cell in row)
        return (familiar, len(row) == width, True) if filled[i] >= enough else (0, False, False)

    return max(range(max(len(sample) - 1, 1)), key=rank)


def _is_units(rows: list[list[str]], index: int) -> bool:
    """A row with no number and no time, above rows that have them."""

    def is_wordy(row: list[str]) -> bool:
        return not any(NUMBER.fullmatch(cell) or _DATED.search(cell) for cell in row)

    return index + 1 < len(rows) and is_wordy(rows[index])


def _closing_rows(rows: list[list[str]], timed: bool) -> int:
    """How many rows at the end are a source, a signature, or totals with no time."""
    body = rows[: max(len(rows) - _MOST_CLOSING_ROWS, 1)][-SAMPLED_ROWS:]
    width = min(map(len, body), default=0)
    dated = [c for c in range(width) if timed and all(_DATED.search(row[c]) for row in body)][:1]

    def is_closing(row: list[str]) -> bool:
        if dated and len(row) > dated[0] and _DATED.search(row[dated[0]]):
            return dated == [0] and bool(_SUMMARIES.fullmatch(row[0]))
        if not any(row[1:]):
            return not row[0][:1].isdigit()
        untimed = any(c >= len(row) or not re.search(r"\d", row[c]) for c in dated)
        return untimed or (timed and bool(_SUMMARIES.fullmatch(row[0])))

    count = 0
    while count < len(rows) - 1 and is_closing(rows[-1 - count]):
        count += 1
    return count


def _table(path: Path, rows: Rows, top: int, start: int) -> Sheet:
    header, width = rows.cells[top], _width(rows.cells[top])
    if len(rows.cells) <= start:
        raise ValueError(f"{path} has a header and no rows")
    for row, line in zip(rows.cells[start:], rows.lines[start:], strict=True):
        if len(row) < width or any(row[width:]):
            raise ValueError(
                f"{path}, line {line}: {len(row)} cells, but the header on line {rows.lines[top]} "
                f"has {width}; if that is not the header, pass --header-line"
            )
        del row[width:]
    cells = np.array(rows.cells[start:], object)
    used = [column for column in range(width) if header[column] or cells[:, column].any()]
    header = [header[column] for column in used]
    if "" in header[1:]:
        raise ValueError(
            f"{path}: column {used[header.index('', 1)] + 1} has values and no heading"
        )
    if start > top and (twice := pd.Index(header).duplicated()).any():  # MM and mm may differ.
        raise ValueError(f"{path}: duplicate column {header[twice.argmax()]!r}")
    units = [[(row + [""] * width)[c] for c in used] for row in rows.cells[top + 1 : start]]
    origins = np.stack([np.zeros(len(cells), int), rows.lines[start:]], 1)
    return Sheet(header, cells[:, used], [path], origins, unit_rows=units)

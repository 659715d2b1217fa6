"""Where a table lies among a file's rows: below titles and legends, and above totals.

The rows of data are told first, by their likeness to the bulk of the file. The header is then
sought only above them, and only rows unlike them are ever skipped.
"""

import re
from collections import Counter
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gsp_jax.app.files.sheet import Rows
from gsp_jax.labelled import names as usual
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.cells import Kind, kind_of, spread
from gsp_jax.labelled.names import key, word

_TELLING_COLUMNS = 40  # The first so many show what a row is.
_NEARLY_ALL = 0.9  # The share of the rows that fill a column, for a row without it to be unusual.
_WELL_FILLED = 0.75  # A header has about as many cells filled as this quantile of the rows.
_HEADINGS = {
    *f"{usual.TIME} {usual.STATION} {usual.VALUE} {usual.LATITUDE} {usual.LONGITUDE}".split()
}
_DEFINITE = {Kind.NUMBER, Kind.DATE, Kind.CLOCK}


class Hints(NamedTuple):
    """What helps to find a file's table."""

    encoding: str | None = None
    tab: str | None = None  # Of a workbook.
    header_line: int | None = None
    known: Container[str] = ()  # The keys of the stations' names.
    headed: bool = True  # If not, the first row is taken for the header, but also kept as a row.
    timed: bool = False  # Whether each row of data has a time.


class Outline(NamedTuple):
    """Positions among the rows. Those between the header and the start hold units and the like."""

    header: int
    start: int
    end: int


class _Bulk:
    """What the rows of data are like, as the file's second half shows."""

    def __init__(self, rows: list[list[str]], timed: bool) -> None:
        several = [row for row in spread(rows[len(rows) // 2 :]) if _filled(row) > 1] or rows[-1:]
        sample = [row for row in several if re.search(r"\d", "".join(row))] or several
        self.width = Counter(map(len, sample)).most_common(1)[0][0]
        self.enough = max(
            2, np.quantile(list(map(_filled, sample)), _WELL_FILLED, method="higher") - 1
        )
        self.kinds: dict[int, Kind] = {}  # Of the columns that hold no words.
        self.anchors: list[int] = []  # Those of them that are nearly always filled.
        for column in range(min(self.width, _TELLING_COLUMNS)):
            kinds = [k for row in sample if (k := _kind(row, column)) != Kind.BLANK]
            kind = Counter(kinds).most_common(1)[0][0] if kinds else Kind.WORD
            if kind != Kind.WORD:
                self.kinds[column] = kind
                if kind == Kind.DATE or len(kinds) >= _NEARLY_ALL * len(sample):
                    self.anchors.append(column)
        dated = [c for c in self.anchors if self.kinds[c] == Kind.DATE]
        self.time = next(iter(dated or self.anchors), None) if timed else None
        self.is_dated = timed and bool(dated)
        # A label that comes again, or with other digits, is a label of data.
        shapes = Counter(_shape(row[0]) for row in sample if row[0].strip())
        self.shapes = {shape for shape, count in shapes.items() if count > 1}
        self.most_words = max(len(row[0].split()) for row in sample)

    def is_typical(self, row: list[str]) -> bool:
        found = {column: _kind(row, column) for column in self.kinds}
        clash = any(k in _DEFINITE and k != self.kinds[c] in _DEFINITE for c, k in found.items())
        anchored = all(found[c] not in (Kind.BLANK, Kind.WORD) for c in self.anchors)
        return (
            len(row) == self.width
            and _filled(row) > 1
            and anchored
            and not clash
            and self.is_data(row)
        )

    def is_data(self, row: list[str]) -> bool:
        if not self.is_dated and _shape(row[0]) in self.shapes:
            return True
        if self.time is not None:
            kind = _kind(row, self.time)
            return kind in _DEFINITE or (kind == Kind.CODE and self.has_numbers(row))
        if _filled(row) == 1:
            return len(row) > 1 and len(row[0].split()) <= self.most_words
        return not self.kinds or any(
            _kind(row, c) not in (Kind.BLANK, Kind.WORD) for c in self.kinds
        )

    def has_numbers(self, row: list[str]) -> bool:
        return any(_kind(row, column) == Kind.NUMBER for column in self.kinds)

    def has_headings(self, row: list[str]) -> bool:
        """Whether it has words where the data have none."""
        return any(_kind(row, column) == Kind.WORD for column in self.kinds)


def find_outline(rows: Rows, hints: Hints, path: Path) -> Outline:
    cells = rows.cells
    if hints.header_line is None:
        bulk = _Bulk(cells, hints.timed)
        header = _header(rows, bulk, hints, path)
    elif hints.header_line in rows.lines:
        header = rows.lines.index(hints.header_line)
        bulk = _Bulk(cells[header:], hints.timed)
    else:
        raise ValueError(f"--header-line: {path} has nothing on line {hints.header_line}")

    def is_heading(row: list[str]) -> bool:
        if all(re.fullmatch(r"[-=_ ]*", cell) for cell in row):
            return True
        return (
            hints.timed
            and not bulk.is_data(row)
            and (bulk.has_headings(row) or not bulk.has_numbers(row))
        )

    def is_closing(row: list[str]) -> bool:
        if hints.timed and not bulk.is_dated and word(row[0]) in usual.TOTALS.split():
            return True
        return not bulk.is_data(row) and (bulk.time is not None or _filled(row) == 1)

    start, end = header + hints.headed, len(cells)
    while hints.headed and start < end - 1 and is_heading(cells[start]):
        start += 1
    while end > start + 1 and is_closing(cells[end - 1]):
        end -= 1
    return Outline(header, start, end)


def _header(rows: Rows, bulk: _Bulk, hints: Hints, path: Path) -> int:
    """Finds the header: the well filled row above the data with the most familiar headings."""
    cells = rows.cells
    if not hints.headed:
        return next((i for i, row in enumerate(cells) if _filled(row) > 1), 0)
    first = next((i for i, row in enumerate(cells) if bulk.is_typical(row)), len(cells) - 1)
    wide = [i for i in range(first) if _filled(cells[i]) + (not cells[i][0].strip()) >= bulk.enough]
    if (
        all(key(cell) in hints.known for cell in cells[first][1:])
        and not bulk.is_dated
        and not wide
    ):
        return first
    unlike = [i for i in wide if not bulk.is_data(cells[i])]
    if not (candidates := [i for i in unlike if bulk.has_headings(cells[i])] or unlike or wide):
        if bulk.is_dated and bulk.is_typical(cells[first]):
            raise ValueError(f"{path}, line {rows.lines[first]} holds data: add headings above it")
        return first if len(cells) > 2 else 0
    # Rows like data above the last candidate belong to another table, as does all above them.
    last = candidates[-1]
    floor = max(
        (i for i in wide if i < last and i not in candidates and bulk.is_data(cells[i])), default=-1
    )
    candidates = [i for i in candidates if i > floor]
    names = {
        i: {key(c): n for n, c in enumerate(cells[i]) if key(c) in hints.known} for i in candidates
    }

    def rank(i: int) -> tuple[int, bool, int, bool, bool]:
        familiar = len(names[i]) * (len(names[i]) > 1) + sum(word(c) in _HEADINGS for c in cells[i])
        adjoins = rows.lines[last] - rows.lines[i] == last - i
        is_comment = cells[i][0].startswith("# ")
        return (
            familiar * (familiar > 1),
            adjoins,
            familiar,
            len(cells[i]) == bulk.width,
            not is_comment,
        )

    best = max(candidates, key=rank)
    for rival in candidates:
        shared = names[rival].keys() & names[best].keys()
        if (
            len(cells[rival]) == bulk.width
            and sum(names[rival][k] != names[best][k] for k in shared) > 1
        ):
            ways = [Option("header_line", [rows.lines[i]]) for i in sorted((best, rival))]
            raise Unsettled(f"{path}: two lines name the stations, in different orders", *ways)
    return best


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _kind(row: list[str], column: int) -> Kind:
    return kind_of(row[column]) if column < len(row) else Kind.BLANK


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", cell.strip())

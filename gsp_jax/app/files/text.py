"""Text: its encoding, and how its lines are cut into cells."""

import codecs
import csv
import io
import itertools
import re
import sys
from pathlib import Path

import charset_normalizer
import numpy as np
import pandas as pd

from gsp_jax.app.files.limits import check_bytes, check_cells
from gsp_jax.app.files.outline import Hints, find_outline
from gsp_jax.app.files.sheet import Dialect, Page, Rows, Sheet
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.cells import SAMPLED_ROWS, Kind, kind_of, spread

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLED_CHARACTERS, _SAMPLED_BYTES = 2_000_000, 4096  # For the separator, and for the encoding.
_NEARLY_ALL, _MOST, _HALF = 0.9, 0.75, 0.5  # Shares of the lines.
_TWO_NUMBERS = re.compile(r"(?:^|\s)[-+]?\d.*\s[-+]?\d")
_DATE_AND_CLOCK = re.compile(r"(?m)(?<![^ \n])(\d[\d./-]{6,}\d) (\d\d?:[\d:.]+)")
_DECIMAL_COMMA = re.compile(r"(?<!\S)[-+−]?[\d.]+,\d+(?!\S)")
# A spreadsheet would run these. A dash, or a signed number with its unit, is no formula.
_FORMULA = re.compile(r"[=@\t\r]|[+-](?![-+ ]*$|[\d.,]+(e[+-]?\d+)?[^-+*/^&=(|!]*$)", re.IGNORECASE)


def read(path: Path, hints: Hints) -> Rows:
    check_bytes(path, path.stat().st_size)
    text, encoding = _decode(path, hints.encoding)
    bulk = _bulk(text, path)
    if (separator := _separator(bulk, path)) != " ":
        check_cells(path, text.count(separator))
        return _rows(text, Dialect(separator, encoding), path)
    check_cells(path, text.count("\n") * len(bulk[0].split()))
    rows = _rows(_with_times_quoted(text.expandtabs(1), path), Dialect(" ", encoding), path)
    header, start, end = find_outline(rows, hints, path)
    is_even = len({len(row) for row in (rows.cells[header], *rows.cells[start:end])}) == 1
    if (is_even and header == 0) or (aligned := _aligned(text, rows)) is None:
        return rows
    return rows if is_even and find_outline(aligned, hints, path).header >= header else aligned


def write(path: Path, page: Page) -> None:
    sheet, dialect = page.sheet, page.sheet.dialect

    def spelt(cell: str | float | None) -> str:
        if isinstance(cell, int | float):
            return repr(cell).replace(".", dialect.decimal_mark)
        return _written(cell or "", dialect)

    heads = [[spelt(cell) for cell in row] for row in (sheet.header, *sheet.unit_rows)]
    body = page.filled_from(_stored(sheet), np.frompyfunc(spelt, 1, 1)(page.new))
    with path.open("w", encoding=dialect.encoding, newline="") as file:
        # The writer quotes a carriage return only if it ends lines with one.
        end = "\r\n" if any("\r" in cell for cell in pd.unique(body.ravel())) else "\n"
        writer = csv.writer(file, delimiter=dialect.separator, lineterminator=end)
        writer.writerows(dialect.with_blanks(heads))
        writer.writerows(dialect.with_blanks(body))


def differences(path: Path, page: Page) -> np.ndarray:
    dialect = page.sheet.dialect
    stored = dialect.with_blanks(_stored(page.sheet))
    with path.open(encoding=dialect.encoding, newline="") as file:
        rows = itertools.islice(
            csv.reader(file, delimiter=dialect.separator), 1 + len(page.sheet.unit_rows), None
        )
        differ = np.ones(stored.shape, bool)
        for number, (given, found) in enumerate(zip(stored.tolist(), rows, strict=False)):
            if len(found) == len(given):
                differ[number] = given != found and [
                    a != b for a, b in zip(given, found, strict=True)
                ]
    return np.delete(differ, np.arange(len(dialect.blanks)) + np.array(dialect.blanks, int), 1)


def _stored(sheet: Sheet) -> np.ndarray:
    codes, distinct = pd.factorize(sheet.originals.ravel())
    written = np.array([_written(cell, sheet.dialect) for cell in distinct], object)
    return written[codes].reshape(sheet.originals.shape)


def _written(cell: str, dialect: Dialect) -> str:
    """A cell as it is, but a formula is kept as text, and between spaces nothing needs a word."""
    if not cell and dialect.separator == " ":
        return "NA"
    return f"'{cell}" if _FORMULA.match(cell.lstrip(" ")) else cell


def _with_times_quoted(text: str, path: Path) -> str:
    """Between spaces, a date and its clock stay one cell, unless the heading has one for each."""

    def raggedness(version: str) -> int:
        start = "\n".join(version.split("\n", SAMPLED_ROWS)[:SAMPLED_ROWS])
        return len(set(map(len, _rows(start, Dialect(" "), path).cells[:-1])))

    return min(text, _DATE_AND_CLOCK.sub(r'"\1 \2"', text), key=raggedness)


def _unmarked_utf16(start: bytes) -> list[str]:
    """The byte order that gives the most lines, if either fits."""
    orders = ["utf_16_le", "utf_16_be"]
    fits = charset_normalizer.from_bytes(start, threshold=1, cp_isolation=orders)
    names = [fit.encoding for fit in fits]
    return sorted(names, key=lambda name: start.decode(name, "ignore").count("\n"))[-1:]


def _decode(path: Path, stated: str | None) -> tuple[str, str]:
    raw = path.read_bytes()
    candidates = [name for mark, name in _MARKS.items() if raw.startswith(mark)][:1]
    if not candidates and b"\0" in (start := raw[:_SAMPLED_BYTES]):
        candidates = _unmarked_utf16(start)
    for encoding in candidates or ["utf-8", stated or "cp1252"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        except LookupError:
            raise ValueError(f"--encoding {encoding} is not a known encoding") from None
        if "\0" not in text:
            return text.replace("\ufeff", "").rstrip("\x1a"), encoding
    guesses = [fit.encoding for fit in charset_normalizer.from_bytes(raw[:_SAMPLED_CHARACTERS])]
    ways = [Option("encoding", [name]) for name in guesses[:3] if b"\0" not in raw]
    raise Unsettled(f"{path} is not text in UTF-8 or {stated or 'cp1252'}", *ways)


def _bulk(text: str, path: Path) -> list[str]:
    """Some lines of data, without what they quote. Titles and legends have no say."""
    lines = [
        line for line in text[:_SAMPLED_CHARACTERS].splitlines() if line.strip() and line[0] != "#"
    ]
    if not lines:
        raise ValueError(f"{path} is empty")
    later = spread(lines[len(lines) // 2 :])
    return [
        re.sub(r'"[^"]*"', "_", line) for line in [s for s in later if re.search(r"\d", s)] or later
    ]


def _separator(bulk: list[str], path: Path) -> str:
    """Finds the separator. The comma is tried last, since it is also a decimal mark."""
    spaced = np.mean([len(line.split()) > 1 for line in bulk]) > _NEARLY_ALL
    if spaced:
        bulk = [_DECIMAL_COMMA.sub("0", line) for line in bulk]
    shares = {s: np.mean([s in line for line in bulk]) for s in "\t;|,"}
    if spaced and max(shares.values()) < _HALF:
        return " "
    if max(shares.values()) == 0:
        raise ValueError(
            f"{path} has one column: separate cells by commas, semicolons, tabs or spaces"
        )
    return next(s for s, share in shares.items() if share >= _MOST * max(shares.values()))


def _rows(text: str, dialect: Dialect, path: Path) -> Rows:
    """The rows that hold something, and their line numbers."""
    is_padded = dialect.separator == " " or f'{dialect.separator} "' in text
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=dialect.separator, skipinitialspace=is_padded
    )
    rows, lines = [], []
    try:
        for row in reader:
            if dialect.separator == " " and row and not row[-1]:
                row.pop()
            if any(map(str.strip, row)):
                rows.append(list(map(sys.intern, row)))
                lines.append(reader.line_num)
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {reader.line_num}: {error}; is a quote left open?"
        ) from None
    if not rows:
        raise ValueError(f"{path} is empty")
    _split_commented_header(rows)
    return Rows(rows, lines, dialect)


def _split_commented_header(rows: list[list[str]]) -> None:
    """A comment just above the data is their header if it has a word for each column.

    `numpy.savetxt` writes it so, whatever separates the numbers.
    """
    first = next((i for i, row in enumerate(rows) if not row[0].startswith("#")), 0)
    if not 0 < first < len(rows) - 1 or len(rows[first - 1]) == len(rows[first]):
        return
    headings = re.findall(
        r"(?:[^,;\s(\[]|\s*[(\[].*?[)\]])+", " ".join(rows[first - 1]).lstrip("#")
    )
    kinds, below = (list(map(kind_of, row)) for row in rows[first : first + 2])
    if len(headings) == len(kinds) and kinds == below and Kind.NUMBER in kinds:
        rows[first - 1] = headings


def _aligned(text: str, split: Rows) -> Rows | None:
    """Cuts lines that spaces split unevenly at the columns where all the data have blanks."""
    lines = re.split(r"\r\n?|\n", text.expandtabs())
    pairs = [(lines[n - 1], words) for n, words in zip(split.lines, split.cells, strict=True)]
    numeric = [line for line, _ in pairs if _TWO_NUMBERS.search(line)]
    # The first few may be titles.
    shapes = {re.sub(r"\S", "x", line) for line in numeric[len(numeric) // 10 :]}
    used = np.zeros(max(map(len, shapes), default=0), bool)
    for shape in shapes:
        used[: len(shape)] |= np.array(list(shape)) == "x"
    gutters = [
        match.span() for match in re.finditer("(?<=x) +(?=x)", "".join(np.where(used, "x", " ")))
    ]
    if len(gutters) < 2:
        return None

    def cut(line: str, words: list[str]) -> list[str]:
        """At a blank in each gutter. A word that spans one stays on its left."""
        padded, cuts = line.ljust(len(used)) + " ", [0]
        for start, _ in gutters:
            cuts.append(max(cuts[-1], padded.index(" ", start)))
        cells = [padded[a:b].strip() for a, b in itertools.pairwise([*cuts, len(padded)])]
        return words if len(words) == 1 else cells

    return Rows(
        list(itertools.starmap(cut, pairs)), split.lines, split.dialect._replace(aligned=True)
    )

"""Delimited text as rows of strings: its encoding and its separator."""

import codecs
import csv
import io
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import charset_normalizer
import numpy as np

from gsp_jax.labelled.names import FORMULA
from gsp_jax.labelled.readings import MOST_CELLS, SAMPLED_ROWS

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLED_CHARACTERS, _SAMPLED_BYTES = 2_000_000, 4096  # For the separator, and for the encoding.
_NEARLY_ALL, _MOST, _HALF = 0.9, 0.75, 0.5  # Shares of the lines.
_DATE_AND_CLOCK = re.compile(r"(?m)(?<![^ \n])(\d[\d./-]{6,}\d) (\d\d?:[\d:.]+)")
NUMBER = re.compile(r"[+-]?[\d.,]+([eE][+-]?\d+)?")


class Dialect(NamedTuple):
    separator: str = ","
    encoding: str = "utf-8"


class Rows(NamedTuple):
    cells: list[list[str]]
    lines: list[int]  # Each row's number in its file.


def read_text(path: Path, encoding: str | None) -> tuple[Rows, Dialect]:
    text, encoding = _decode(path, encoding)
    separator = _separator(text[:_SAMPLED_CHARACTERS], path)
    if separator == " ":
        text = _with_times_quoted(text.expandtabs(1), path)
    if text.count(separator) > 2 * MOST_CELLS and separator != " ":
        raise ValueError(f"{path} has over {2 * MOST_CELLS:,} cells, which is the limit: split it")
    return _rows(text, separator, path), Dialect(separator, encoding)


def write_text(path: Path, rows: Iterable[Sequence[str]], dialect: Dialect) -> None:
    """A formula is kept as text."""

    def guarded(cell: str) -> str:
        if not cell and dialect.separator == " ":
            return "NA"
        return f"'{cell}" if FORMULA.match(cell) and not NUMBER.fullmatch(cell) else cell

    with path.open("w", encoding=dialect.encoding, newline="") as file:
        writer = csv.writer(file, delimiter=dialect.separator, lineterminator="\n")
        writer.writerows(map(guarded, row) for row in rows)


def _with_times_quoted(text: str, path: Path) -> str:
    """Between spaces, a date and its clock stay one cell, unless the heading has one for each."""

    def raggedness(version: str) -> int:
        start = "\n".join(version.split("\n", SAMPLED_ROWS)[:SAMPLED_ROWS])
        return len(set(map(len, _rows(start, " ", path).cells[:-1])))

    return min(text, _DATE_AND_CLOCK.sub(r'"\1 \2"', text), key=raggedness)


def _unmarked_utf16(start: bytes) -> list[str]:
    """The byte order that gives the most lines, if either fits."""
    orders = ["utf_16_le", "utf_16_be"]
    fits = charset_normalizer.from_bytes(start, threshold=1, cp_isolation=orders)
    names = [fit.encoding for fit in fits]
    return sorted(names, key=lambda name: start.decode(name, "ignore").count("\n"))[-1:]


def _decode(path: Path, stated: str | None) -> tuple[str, str]:
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(
            f"{path} is an archive or an old .xls workbook: unpack it, or save it as .xlsx"
        )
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
    raise ValueError(f"{path} is not text in a known encoding: name its own with --encoding")


def _separator(sample: str, path: Path) -> str:
    """The comma comes last: it also turns up as a decimal mark."""
    lines = [line for line in sample.splitlines()[:SAMPLED_ROWS] if line.strip() and line[0] != "#"]
    if not lines:
        raise ValueError(f"{path} is empty")
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]
    shares = {s: np.mean([s in line for line in unquoted]) for s in "\t;|,"}
    widths = [len(line.split()) for line in unquoted]
    spaced = np.mean(np.array(widths) > 1) > _NEARLY_ALL
    # Commas that the heading lacks, between cells that line up with it, are decimal marks.
    decimal = spaced and "," not in unquoted[0] and np.median(widths) == widths[0] > 2
    rivals = "\t;|" if decimal else "\t;|,"
    if spaced and max(shares[s] for s in rivals) < _HALF:
        return " "
    if max(shares.values()) == 0:
        raise ValueError(
            f"{path} has one column: separate cells by commas, semicolons, tabs or spaces"
        )
    return next(s for s, share in shares.items() if share >= _MOST * max(shares.values()))


def _rows(text: str, separator: str, path: Path) -> Rows:
    """The rows that hold something other than a comment, and their line numbers."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    rows, lines = [], []
    try:
        for raw in reader:
            row = [sys.intern(cell.strip()) for cell in raw]
            if separator == " " and row and not row[-1]:
                row.pop()
            if any(row) and not (row[0].startswith("#") and not any(row[1:])):
                rows.append(row)
                lines.append(reader.line_num)
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {reader.line_num}: {error}; is a quote left open?"
        ) from None
    if not rows:
        raise ValueError(f"{path} is empty")
    return Rows(rows, lines)

"""From files of any format to one sheet, with an account of every line that is not in it."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gsp_jax.app.files.formats import Format, format_of
from gsp_jax.app.files.outline import Hints, Outline, find_outline
from gsp_jax.app.files.sheet import Rows, Sheet
from gsp_jax.labelled.names import key, listed, positions, repeated

_MOST_TO_DESCRIBE = 5  # Files.


def read_sheets(paths: Sequence[Path], hints: Hints) -> Sheet:
    """Several files with the same columns, in any order, as one sheet."""
    first, *others = sheets = [read_sheet(path, hints) for path in paths]
    keys = [key(heading) for heading in first.header]
    for number, sheet in enumerate(others, 1):
        own = positions(sheet.header)
        if odd := sorted(set(keys) ^ set(own)):
            raise ValueError(f"{paths[number]} and {paths[0]} differ in the columns {listed(odd)}")
        if sheet.header != first.header:
            if (twice := repeated(sheet.header)) is not None:
                raise ValueError(f"{paths[number]}: duplicate column {sheet.header[twice]!r}")
            sheet.originals = sheet.originals[:, [own[k] for k in keys]]
        sheet.origins[:, 0] = number
        if sheet.dialect.encoding != first.dialect.encoding:
            first.dialect = first.dialect._replace(encoding="utf-8-sig")
    # A file's first note is its outline. Of many files, only those that skip lines need theirs.
    is_plain = [
        n >= _MOST_TO_DESCRIBE and len(s.notes) == 1 and s.notes[0].endswith("no line skipped.")
        for n, s in enumerate(sheets)
    ]
    notes = [
        note
        for sheet, plain in zip(sheets, is_plain, strict=True)
        if not plain
        for note in sheet.notes
    ]
    if any(is_plain):
        notes.append(f"Other files with no line skipped: {sum(is_plain):,}.")
    return dataclasses.replace(
        first,
        originals=np.concatenate([sheet.originals for sheet in sheets]),
        origins=np.concatenate([sheet.origins for sheet in sheets]),
        paths=list(paths),
        notes=notes,
    )


def read_sheet(path: Path, hints: Hints) -> Sheet:
    form = format_of(path)
    rows = form.module.read(path, hints)
    if form in (Format.PARQUET, Format.GIS):
        return _table(path, rows, Outline(0, 1, len(rows.cells)), [])
    is_comment = [row[0].startswith("#") and not any(map(str.strip, row[1:])) for row in rows.cells]
    kept = [i for i, comment in enumerate(is_comment) if not comment]
    if not kept:
        raise ValueError(f"{path} is empty")
    rows = rows._replace(cells=[rows.cells[i] for i in kept], lines=[rows.lines[i] for i in kept])
    outline = find_outline(rows, hints, path)
    return _table(path, rows, outline, [_account(path, rows, outline, sum(is_comment))])


def _account(path: Path, rows: Rows, outline: Outline, comments: int) -> str:
    header, start, end = outline
    text = f"{path}: headings on line {rows.lines[header]}"
    if start > header + 1:
        text += f", {start - header - 1} more copied below them"
    skipped = [f"{header:,} above the headings"] if header else []
    if comments:
        skipped.append(f"{comments:,} of comment")
    if end < len(rows.cells):
        begins = next(cell.strip() for cell in rows.cells[end] if cell.strip())[:40]
        closing = len(rows.cells) - end
        skipped.append(
            f"{closing:,} of totals or remarks, from line {rows.lines[end]} ({begins!r})"
        )
    return (
        f"{text}; lines skipped: {', '.join(skipped)}." if skipped else f"{text}; no line skipped."
    )


def _table(path: Path, rows: Rows, outline: Outline, notes: list[str]) -> Sheet:
    top, start, end = outline
    if end <= start:
        raise ValueError(f"{path} has a header and no rows")
    header = [cell.strip() for cell in rows.cells[top]]
    width = (
        len(header) if rows.dialect.aligned else max(i for i, cell in enumerate(header) if cell) + 1
    )
    body, lines, short = rows.cells[start:end], rows.lines[start:end], []
    for row, line in zip(body, lines, strict=True):
        if len(row) == width:
            continue
        # Between spaces, there is no telling which cell a short line lacks.
        if any(map(str.strip, row[width:])) or (len(row) < width and rows.dialect.separator == " "):
            raise ValueError(
                f"{path}, line {line}: {len(row)} cells, but the header on line {rows.lines[top]} "
                f"has {width}; if that is not the header, give its number with --header-line"
            )
        if len(row) < width:
            short.append(line)
        row[:] = (row + [""] * width)[:width]
    if short:
        notes.append(
            f"{path}: lines that end early, whose last cells are taken as empty: {len(short):,}, "
            f"from line {short[0]}."
        )
    heads = [(row + [""] * width)[:width] for row in (header, *rows.cells[top + 1 : start])]
    table, blanks = _without_unheaded(np.array([*heads, *body], object), rows.dialect.aligned, path)
    dialect = rows.dialect._replace(blanks=blanks)
    header = table[0].tolist()
    if start > top and len(set(header)) < len(header):  # MM and mm may differ.
        twice = next(name for column, name in enumerate(header) if name in header[:column])
        raise ValueError(f"{path}: duplicate column {twice!r}")
    origins = np.stack([np.zeros(len(body), int), lines], 1)
    units = table[1 : len(heads)].tolist()
    return Sheet(
        header, table[len(heads) :], [path], origins, dialect, units, [*notes, *rows.notes]
    )


def _without_unheaded(
    table: np.ndarray, aligned: bool, path: Path
) -> tuple[np.ndarray, tuple[int, ...]]:
    """Drops empty columns, and says where they stood among the others.

    In aligned text, one without a heading is the rest of the one before.
    """
    used: list[int] = []
    blanks = []
    for column, heading in enumerate(table[0]):
        if heading or (any(map(str.strip, table[:, column])) and not used):
            used.append(column)
        elif aligned and used:
            table[:, used[-1]] = [f"{a} {b}".strip() for a, b in table[:, [used[-1], column]]]
        elif any(map(str.strip, table[:, column])):
            raise ValueError(f"{path}: column {column + 1} has values and no heading")
        elif not aligned:
            blanks.append(len(used))
    return table if len(used) == table.shape[1] else table[:, used], tuple(blanks)

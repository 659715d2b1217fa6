"""Numbers as people write them: decimal marks, words for nothing, and degrees."""

import contextlib
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gsp_jax.app.files.sheet import Sheet
from gsp_jax.filling.screening.fill_codes import find_fill_codes, is_among
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.cells import NOTHING, NUMBERS, SAMPLED_ROWS, plain

_EITHER_MARK = Option("decimal", ["."]), Option("decimal", [","])
_PART = r"([0-9]+(?:\.[0-9]*)?)"
_DEGREES = re.compile(
    rf"([nsew]?) ?([+-]?){_PART}"  # Degrees,
    rf"(?:[°d: ] ?(?:{_PART}(?:['′’: ]? ?"  # minutes,
    rf"(?:(?<=['′’: ]){_PART}[\"″”'′]*)?))?)? ?([nsew]?)"  # seconds.
)


class Numbers(NamedTuple):
    values: np.ndarray
    decimal_mark: str


def parse_numbers(
    sheet: Sheet, columns: Sequence[int], missing: Sequence[str] = (), decimal: str | None = None
) -> Numbers:
    """The columns as floats, with NaN for what is missing."""
    codes, unique = pd.factorize(sheet.originals[:, columns].ravel())
    text = pd.Series(list(map(plain, unique)), dtype=object)
    text = text[~text.isin(NOTHING | set(map(plain, missing)))]

    def where(index: int) -> str:
        row, column = divmod(int((codes == index).argmax()), len(columns))
        heading, cell = sheet.header[columns[column]], unique[index].strip()
        return f"{sheet.where(row)}, column {heading!r}: {cell!r}"

    fits = {mark: text.str.fullmatch(pattern).astype(bool) for mark, pattern in NUMBERS.items()}
    if len(words := text.index[~(fits["."] | fits[","])]):
        nothing = Option("missing", [unique[words[0]].strip()], "if it means no reading")
        raise Unsettled(f"{where(words[0])} is not a number", nothing)
    mark = decimal or _decimal_mark(text, fits, sheet.dialect.separator, where)
    if len(others := text.index[~fits[mark]]):
        raise ValueError(
            f"{where(others[0])} does not use the decimal mark {mark!r}, as the rest do"
        )
    values = np.full(len(unique), np.nan)
    ungrouped = text.str.replace(f"[^0-9e+{mark}-]", "", regex=True)
    values[text.index] = ungrouped.str.replace(",", ".").astype(float)
    return Numbers(values[codes].reshape(-1, len(columns)), mark)


def _decimal_mark(
    text: pd.Series, fits: dict[str, pd.Series], separator: str, where: Callable[[int], str]
) -> str:
    if not (fits["."].all() and fits[","].all()):
        return max(".,", key=lambda mark: fits[mark].sum())
    # Every mark is followed by three digits, so it might group thousands.
    commas, points = (
        text.index[text.str.contains(mark, regex=False).astype(bool)] for mark in ",."
    )
    hundreds = text.str.fullmatch(r"[+-]?[0-9]{3}").any()
    if len(commas) and (separator == "," or hundreds or len(points)):
        raise Unsettled(f"{where(commas[0])} could be thousands or decimals", *_EITHER_MARK)
    if len(points) and separator == ";" and hundreds:
        raise Unsettled(f"{where(points[0])} could be thousands or decimals", *_EITHER_MARK)
    return "," if len(commas) else "."


def without_declared(
    values: np.ndarray,
    missing: Sequence[str],
    notes: list[str],
    text: np.ndarray | None = None,
    stored: np.ndarray | None = None,
) -> np.ndarray:
    """Blanks what --missing names, in the values or as they were `stored`; notes what it misses."""
    words = set() if text is None or not missing else set(map(plain, pd.unique(text.ravel())))
    for declared in missing:
        number = pd.to_numeric(declared.replace(",", "."), errors="coerce")
        found = is_among(values, [number]) | (stored is not None and is_among(stored, [number]))
        values = np.where(found, np.nan, values)
        if not found.any() and plain(declared) not in words:
            notes.append(f"--missing {declared} matches nothing.")
    return values


def refuse_codes(
    values: np.ndarray, genuine: Sequence[float], where: str | Callable[..., str]
) -> None:
    """A fill value would pass for a reading, so the user must say what it is.

    `where` names the values, or gives the name of one from its position.
    """
    for code in [*values[np.isinf(values)][:1], *find_fill_codes(values)]:
        if np.isinf(code) or not is_among(np.array(code), genuine):
            text = str(values.dtype.type(code)).removesuffix(".0")
            ways = [Option("missing", [text], "if it is one")]
            if np.isfinite(code):
                ways.append(Option("genuine", [text], "if it was measured"))
            named = where if isinstance(where, str) else where(*np.argwhere(values == code)[0])
            raise Unsettled(f"{named}: {text} looks like a fill value", *ways)


def parse_beside(
    sheet: Sheet, columns: Sequence[int], missing: Sequence[str], decimal: str | None
) -> np.ndarray:
    """Coordinates or covariates, which may be in another file than the readings and their mark.

    That mark, or a decimal comma elsewhere in the file, settles a number such as 152.340 if all
    the numbers agree with it.
    """
    sample = sheet.originals[:SAMPLED_ROWS].ravel()
    has_commas = any(re.fullmatch(r"-?\d+,\d+", cell) for cell in sample)
    mark, values = decimal or "," * has_commas, None
    if mark and mark != sheet.dialect.separator:
        with contextlib.suppress(ValueError):
            values = parse_numbers(sheet, columns, missing, mark).values
    values = parse_numbers(sheet, columns, missing).values if values is None else values
    return without_declared(values, missing, [])


def parse_degrees(text: str, role: str) -> float:
    """A latitude or longitude, such as -3.25, 3,25 W or 48°51'18N. NaN if it is not one."""
    text = plain(text.replace("º", "°").replace("˚", "°")).replace(",", ".")
    if re.fullmatch(r"[+-]?[0-9]*\.?[0-9]+(e[+-]?[0-9]+)?", text):
        return float(text)
    if not (match := _DEGREES.fullmatch(text)):
        return np.nan
    before, sign, *parts, after = match.groups()
    degrees, minutes, seconds = (float(part or 0) for part in parts)
    side, sides = before + after, ("n", "s") if role == "latitude" else ("e", "w")
    if side not in ("", *sides) or (side and sign) or max(minutes, seconds) > 60:
        return np.nan
    size = degrees + minutes / 60 + seconds / 3600
    return -size if sign == "-" or side == sides[1] else size

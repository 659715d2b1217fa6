"""Numbers as people write them: decimal marks, words for nothing, and degrees."""

import re
import shlex
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gsp_jax.app.files.sheet import Sheet
from gsp_jax.app.files.text import NUMBER
from gsp_jax.labelled.names import key
from gsp_jax.learning.fill_codes import is_among

_NOTHING = {"", *"na n/a n.a. #n/a #na <na> nan -nan null none nil missing".split(), *"-–—?.", "--"}
_PATTERNS = {
    mark: rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '’][0-9]{{3}})+)"  # Perhaps grouped,
    rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:e[+-]?[0-9]+)?"  # a fraction, an exponent.
    for mark, group in (".,", ",.")
}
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
    codes, unique = pd.factorize(sheet.cells[:, columns].ravel())
    text = pd.Series([key(cell).replace("−", "-") for cell in unique], dtype=object)
    text = text[~text.isin(_NOTHING | set(map(key, missing)))]

    def where(index: int) -> str:
        row, column = divmod(int((codes == index).argmax()), len(columns))
        return f"{sheet.where(row)}, column {sheet.header[columns[column]]!r}: {unique[index]!r}"

    fits = {mark: text.str.fullmatch(pattern).astype(bool) for mark, pattern in _PATTERNS.items()}
    if len(words := text.index[~(fits["."] | fits[","])]):
        raise ValueError(
            f"{where(words[0])} is not a number; if it means no reading, "
            f"pass --missing {shlex.quote(unique[words[0]])}"
        )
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
        raise ValueError(f"{where(commas[0])} could be thousands or decimals: pass --decimal")
    if len(points) and separator == ";" and hundreds:
        raise ValueError(f"{where(points[0])} could be thousands or decimals: pass --decimal")
    return "," if len(commas) else "."


def is_wordy(cells: np.ndarray) -> bool:
    """Whether a column holds more words than numbers, or nothing at all."""
    text = [cell for cell in map(key, pd.unique(cells)) if cell not in _NOTHING]
    return 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in text) < len(text) or not cells.any()


def without_declared(
    values: np.ndarray,
    missing: Sequence[str],
    notes: list[str],
    text: np.ndarray | None = None,
    stored: np.ndarray | None = None,
) -> np.ndarray:
    """Blanks what --missing names, in the values or as they were `stored`; notes what it misses."""
    words = set() if text is None or not missing else set(map(key, pd.unique(text.ravel())))
    for declared in missing:
        number = pd.to_numeric(declared.replace(",", "."), errors="coerce")
        found = is_among(values, [number]) | (stored is not None and is_among(stored, [number]))
        values = np.where(found, np.nan, values)
        if not found.any() and key(declared) not in words:
            notes.append(f"--missing {declared} matches nothing.")
    return values


def parse_degrees(text: str, role: str) -> float:
    """A latitude or longitude, such as -3.25, 3,25 W or 48°51'18N. NaN if it is not one."""
    plain = key(text.replace("º", "°").replace("˚", "°")).replace(",", ".").replace("−", "-")
    if re.fullmatch(r"[+-]?[0-9]*\.?[0-9]+(e[+-]?[0-9]+)?", plain):
        return float(plain)
    if not (match := _DEGREES.fullmatch(plain)):
        return np.nan
    before, sign, *parts, after = match.groups()
    degrees, minutes, seconds = (float(part or 0) for part in parts)
    side, sides = before + after, ("n", "s") if role == "latitude" else ("e", "w")
    if side not in ("", *sides) or (side and sign) or max(minutes, seconds) > 60:
        return np.nan
    size = degrees + minutes / 60 + seconds / 3600
    return -size if sign == "-" or side == sides[1] else size

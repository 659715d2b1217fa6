"""What a table's cells hold, told alike for a file's text and for a DataFrame's types."""

import enum
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from gsp_jax.labelled.names import find_heading, folded, key, listed
from gsp_jax.labelled.times.dates import looks_like_a_date

SAMPLED_ROWS = 200  # What a column holds is told from so many of its cells.

NOTHING = {
    *("", "-", "--", "–", "—", "?", "."),
    *"na n/a n.a. #na <na> nan -nan null none nil missing".split(),
    *"#n/a #div/0! #value! #ref! #num! #name? #null!".split(),  # A spreadsheet's errors.
}
NUMBERS = {  # By the decimal mark.
    mark: rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '’][0-9]{{3}})+)"  # Perhaps grouped,
    rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:e[+-]?[0-9]+)?"  # a fraction, an exponent.
    for mark, group in (".,", ",.")
}
_NUMBER = re.compile("|".join(NUMBERS.values()))
_CLOCK = re.compile(r"\d\d?:\d\d[^/.]*|\d\d?:\d\d:\d\d[.,]\d+")
_CODE = re.compile(r"[<>~≤≥]? ?[+-]?[.,]?\d")

Item = TypeVar("Item")


class Kind(enum.Enum):
    BLANK = enum.auto()
    NUMBER = enum.auto()
    DATE = enum.auto()  # Perhaps with its time of day.
    CLOCK = enum.auto()
    CODE = enum.auto()  # It begins like a number, as 48°51'N and <0.5 do.
    WORD = enum.auto()


def plain(cell: str) -> str:
    """A cell as `NOTHING` and `NUMBERS` spell it."""
    return folded(cell).replace("−", "-")


def kind_of(cell: str) -> Kind:
    if (text := plain(cell)) in NOTHING:
        return Kind.BLANK
    if _NUMBER.fullmatch(text):
        return Kind.NUMBER
    if _CLOCK.fullmatch(text):
        return Kind.CLOCK
    if looks_like_a_date(text):
        return Kind.DATE
    return Kind.CODE if _CODE.match(text) else Kind.WORD


def spread(items: Sequence[Item]) -> Sequence[Item]:
    """About `SAMPLED_ROWS` of them, from all over."""
    return items[:: len(items) // SAMPLED_ROWS + 1]


class Cells:
    """A DataFrame's columns, by position. Each is numbered and spelt out only on demand."""

    def __init__(self, frame: pd.DataFrame, source: str = "the table") -> None:
        self.frame, self.source = frame, source
        self.header: list[Hashable] = frame.columns.tolist()
        self.dtypes = frame.dtypes.tolist()
        self._numbered: dict[int, tuple[np.ndarray, pd.Index]] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def position(self, name: Hashable) -> int:
        """Finds the column that a user names. Its case and a comment's mark do not matter."""
        if name in self.header:
            return self.header.index(name)
        keys = [key(str(heading).lstrip("# ")) for heading in (*self.header, name)]
        if (position := keys.index(keys[-1])) == len(self.header):
            raise ValueError(
                f"{self.source} has no column {name!r}, only {listed(self.header, 40)}"
            )
        return position

    def headed(self, columns: Sequence[int], usual: str) -> int | None:
        """The one of these columns that has the first of the usual headings."""
        position = find_heading([self.header[c] for c in columns], usual)
        return None if position is None else columns[position]

    def codes(self, column: int) -> np.ndarray:
        """Equal cells get equal numbers, and a blank gets −1."""
        return self._factorized(column)[0]

    def distinct(self, column: int) -> list[str]:
        """The text of each code."""
        return _as_text(self._factorized(column)[1])

    def text(self, column: int) -> np.ndarray:
        return np.array([*self.distinct(column), ""], object)[self.codes(column)]

    def sample(self, column: int) -> list[str]:
        """Some of the distinct cells."""
        return _as_text(spread(self._factorized(column)[1]))

    def kind(self, column: int) -> Kind:
        """Returns the commonest kind among a sample of the column's distinct cells."""
        kinds = Counter(kind for kind in map(kind_of, self.sample(column)) if kind != Kind.BLANK)
        return kinds.most_common(1)[0][0] if kinds else Kind.BLANK

    def groups(self, columns: Sequence[int]) -> np.ndarray:
        """Rows that agree in these columns get equal numbers, counted from 0."""
        return combined(np.zeros(len(self), int), *map(self.codes, columns))

    def is_constant(self, column: int, groups: np.ndarray) -> bool:
        """Whether the column has one value, blanks aside, within each group."""
        given = self.codes(column) >= 0
        pairs = combined(groups[given], self.codes(column)[given])
        return len(pd.unique(pairs)) == len(pd.unique(groups[given]))

    def _factorized(self, column: int) -> tuple[np.ndarray, pd.Index]:
        if column not in self._numbered:
            series = self.frame.iloc[:, column]
            try:
                codes, distinct = series.factorize()
            except (TypeError, NotImplementedError):  # Lists and the like have no hash.
                codes, distinct = series.astype(object).map(str).factorize()
            if distinct.dtype.kind in "OU":
                given = distinct.to_numpy(object) != ""
                codes = np.r_[np.where(given, given.cumsum() - 1, -1), -1][codes]
                distinct = distinct[given]
            self._numbered[column] = codes, distinct
        return self._numbered[column]


def combined(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """One number for each distinct tuple of codes, which are −1 or more."""
    for codes in others:
        first = pd.factorize(first * (codes.max(initial=0) + 2) + codes + 1)[0]
    return first


def count_repeats(codes: np.ndarray) -> int:
    return len(codes) - len(pd.unique(codes))


def _as_text(values: Sequence[object]) -> list[str]:
    return [str(v).removesuffix(".0") if isinstance(v, float) else str(v) for v in values]

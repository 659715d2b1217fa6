"""The date in a time's label. Every way to read the labels is tried, and one must be left."""

import calendar
import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

YEARS = (1800, 2200)  # Digits outside these are a plain number.

# How each month's name begins in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = {
    1: ("JAN", "ENE", "GEN"),
    2: ("FEB", "FEV"),
    3: ("MAR", "MRZ", "MRT", "MAA"),
    4: ("APR", "AVR", "ABR"),
    5: ("MAY", "MAI", "MAG", "MEI"),
    6: ("JUN", "JUIN", "GIU"),
    7: ("JUL", "JUIL", "LUG"),
    8: ("AUG", "AOU", "AGO"),
    9: ("SEP", "SET"),
    10: ("OCT", "OKT", "OTT", "OUT"),
    11: ("NOV",),
    12: ("DEC", "DEZ", "DIC"),
}
_IDLE_WORDS = re.compile(r"(MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*|ST|ND|RD|TH|OF|DE|AT")
_BEGINS_IN_DIGITS = re.compile(
    r"([a-z]{2,3}[.,]? )?\d+[-/.]\d+[-/.]\d"  # 2021-01-31, perhaps after a weekday;
    r"|\d{4}[-/]\d|\d\d?[-/]\d{4}"  # 2021-01 and 01/2021;
    r"|\d{8}[t _:-]\d|\d.*\d[t ]\d\d?:\d"  # digits and then a clock;
    r"|\d\d?:\d\d.* \d+[-/.]\d"  # a clock and then digits.
)
_LAST_SHORT_YEAR = 49  # A record whose two-digit years end after this ended in the 1900s.
_STAND_IN_YEARS = (2001, 2002, 2003, 2004)  # For dates without one. The leap year comes last.

# By the shape of a label's parts: 4 digits, 3, n for fewer, and M for a month's name. In an order,
# y is a year of two digits, j a day of the year, V a week, u its day and q a quarter.
_ORDERS = {
    "4nn": ["Ymd"],  # 2021-01-31
    "nn4": ["dmY", "mdY"],  # 31/01/2021
    "nnn": ["dmy", "mdy", "ymd"],  # 31/01/21
    "4n": ["Ym"],  # 2021-01
    "n4": ["mY"],  # 01/2021
    "nM4": ["dmY"],  # 31 Jan 2021
    "Mn4": ["mdY"],  # Jan 31, 2021
    "4Mn": ["Ymd"],  # 2021 Jan 31
    "nMn": ["dmy", "ymd"],  # 31-Jan-21
    "Mnn": ["mdy"],  # Jan 31 21
    "M4": ["mY"],  # Jan 2021
    "4M": ["Ym"],  # 2021 Jan
    "Mn": ["my", "md"],  # Jan 21
    "nM": ["ym", "dm"],  # 21 Jan
    "43": ["Yj"],  # 2021-031
    "4": ["Y"],  # 2021
    "4Wn": ["Y-V"],  # 2021-W04
    "4Wnn": ["Y-Vu"],  # 2021-W04-7
    "4Qn": ["Y-q"],  # 2021 Q1
    "Qn4": ["-qY"],  # Q1 2021
}


class Parse(NamedTuple):
    order: str
    dates: list[datetime.date | None]

    @property
    def failures(self) -> int:
        return self.dates.count(None)


def parses_of(labels: Sequence[str]) -> list[Parse]:
    """Each way to read distinct dates, given in the file's order. A date that fails is None."""
    parts = [_parts(label) for label in labels]
    shapes = [shape for shape, _ in parts]
    shape = max(set(shapes), key=shapes.count)
    orders = _ORDERS.get(shape, ["?"])
    if shape[:2] == "nn" and re.match(r"\d+\.\d+\.", labels[0]):
        orders = orders[:1]  # Dates with points always begin with the day.
    parses = []
    for order in orders:
        fields = [_named(own, numbers, order if own == shape else None) for own, numbers in parts]
        parses.append(Parse(order, dates_of(fields)))
    return parses


def looks_like_a_date(label: str) -> bool:
    """Whether a label in lower case, which is no plain number, begins as a date does."""
    if _BEGINS_IN_DIGITS.match(label):
        return True
    # Beside a date in digits, a word such as "generated" is no month, however it begins.
    if not re.search(r"\d", label) or re.search(r"\d[-/.]\d+[-/.]\d", label):
        return False
    return _parts(label)[0].startswith(tuple(shape for shape in _ORDERS if set(shape) & set("MWQ")))


def full_year(year: int) -> int:
    return year if year >= 100 else year + (2000 if year <= _LAST_SHORT_YEAR else 1900)


def _named(shape: str, numbers: list[int], order: str | None) -> dict[str, int]:
    """A label unlike the others is read only if it is a whole date that has one order."""
    if order is None and shape in ("4nn", "nM4", "Mn4", "4Mn"):
        order = _ORDERS[shape][0]
    return dict(zip(order or "", numbers, strict=False))


def dates_of(fields: list[dict[str, int]]) -> list[datetime.date | None]:
    """Dates from named numbers, in the file's order. Years may be short, or absent altogether."""
    if short := sorted({f["y"] for f in fields if "y" in f}):
        last = short[int(np.diff(short, append=short[0] + 100).argmax())]  # Before the widest gap.
        end = full_year(last)
        return [_date(f, f.get("Y") or end - (last - f.get("y", 0)) % 100) for f in fields]
    if any("Y" in f for f in fields):
        return [_date(f, f.get("Y", 0)) for f in fields]
    return _without_years(fields)


def _without_years(fields: list[dict[str, int]]) -> list[datetime.date | None]:
    """A year begins wherever the months turn back by over half of one."""
    steps = np.diff([f.get("m", 0) for f in fields])
    years = np.r_[0, np.cumsum(-np.sign(steps) * (abs(steps) > 6))].tolist()
    tries = (
        [_date(f, first + year) for f, year in zip(fields, years, strict=True)]
        for first in _STAND_IN_YEARS
    )
    return min(tries, key=lambda dates: dates.count(None))


def _parts(label: str) -> tuple[str, list[int]]:
    """The label's shape, as in `_ORDERS`, and a number for each of its parts."""
    shape = ""
    numbers: list[int] = []
    plain = unicodedata.normalize("NFKD", label.upper()).encode("ascii", "ignore").decode()
    for part in re.findall(r"[0-9]+|[A-Z]+", plain):
        if part.isdigit():
            shape += "n" if len(part) < 3 else str(len(part))
            numbers.append(int(part))
        elif part in ("W", "Q"):
            shape += part
            numbers.append(0)
        elif months := [month for month, starts in _MONTHS.items() if part.startswith(starts)]:
            shape += "M"
            numbers.append(months[0])
        elif not _IDLE_WORDS.fullmatch(part):
            shape += "?"
    return shape, numbers


def _date(f: dict[str, int], year: int) -> datetime.date | None:
    rules: dict[str, Callable[[], datetime.date]] = {
        "V": lambda: datetime.date.fromisocalendar(year, f["V"], f.get("u", 1)),
        "j": lambda: datetime.date(year, 1, 1) + datetime.timedelta(f["j"] - 1),
        "q": lambda: datetime.date(year, 3 * f["q"] - 2, 1),
        "m": lambda: datetime.date(year, f["m"], f.get("d", 1)),
        "Y": lambda: datetime.date(year, 1, 1),
    }
    if not 0 < f.get("j", 1) <= 365 + calendar.isleap(year):
        return None
    try:
        return next((rule() for field, rule in rules.items() if field in f), None)
    except (ValueError, OverflowError):
        return None

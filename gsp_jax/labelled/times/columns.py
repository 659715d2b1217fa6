"""Which columns make up a table's time. Their contents tell, whatever the headings' language."""

import itertools
import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gsp_jax.labelled import names as usual
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.cells import Cells, Kind, count_repeats
from gsp_jax.labelled.names import find_heading, key, keys_of, word
from gsp_jax.labelled.times.dates import YEARS, full_year
from gsp_jax.labelled.times.labels import Where, parse_times
from gsp_jax.labelled.times.spelling import Speller

_HEADINGS = {
    "year": "year yr yyyy yy jahr annee an ano anno jaar",
    "month": "month mm mo mon monat mois mes mese maand",
    "day": "day dd dy tag jour dia giorno dag",
    "day of year": "doy dayofyear jday julianday yday",
    "week": "week wk woche kw semaine semana",
    "hour": "hour hr hh stunde heure hora ora uur",
    "minute": "minute min mm mi minuto minuut",
}
_HEADINGS["decimal hour"] = _HEADINGS["hour"]
_FINER = {  # The roles that may follow each.
    "year": ["month", "week", "day of year"],
    "month": ["day"],
    **dict.fromkeys(("day", "day of year", "date"), ["hour", "clock", "hhmm", "decimal hour"]),
    "hour": ["minute"],
    "minute": ["second"],
}
_RANGES = {
    "year": YEARS,
    "month": (1, 12),
    "day": (1, 31),
    "day of year": (1, 366),
    "week": (1, 53),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 59),
    "hhmm": (0, 2400),
    "decimal hour": (0, 24),
}
_PATTERNS = {"clock": r"\d\d?:\d\d.*", "decimal hour": r"\d\d?([.,]\d+)?"}
_MIDNIGHT = r"[ T]00:00:00$"  # A date that was stored as a time ends so.
_NOON = 12
_DAY = pd.Timedelta(days=1)


class TimeColumns(NamedTuple):
    """Each column's role: a whole "date", perhaps with its time; a "clock"; or one number."""

    roles: dict[str, int]

    @property
    def columns(self) -> list[int]:
        return list(self.roles.values())

    def or_first_column(self) -> "TimeColumns":
        """Points at the first column if there is no other, for an index that was made a column."""
        return self if self.roles else TimeColumns({"date": 0})

    def read(self, cells: Cells, ordered: bool, form: str | None, where: Where) -> pd.Index:
        """Each line's time, by the format if one is stated; or if they are unordered, its label."""
        lines = cells.groups(self.columns)
        first = np.unique(lines, return_index=True)[1]
        parts = {r: pd.Series(cells.text(c)[first], dtype=object) for r, c in self.roles.items()}
        labels = next(iter(parts.values()))
        if len(parts) > 1:
            date, clock = _date_text(parts), _clock_text(parts)
            labels = date if clock is None else date + " " + clock
        if not ordered:
            return pd.Index(labels.to_numpy()[lines], dtype=object)
        stated = form if "date" in parts or len(parts) == 1 else None
        times = parse_times(labels.to_numpy(), stated, lambda i: where(int(first[i])))
        return times[lines].rename(None)

    def spell(self, cells: Cells, times: pd.Index, new: pd.Index) -> np.ndarray:
        """(new times, columns): each as the table would write it. `times` has each line's."""
        text = np.stack([cells.text(column) for column in self.columns], 1)
        codes, distinct = new.factorize()
        if "decimal hour" not in self.roles:
            return np.array(list(map(Speller(text, times), distinct)), object)[codes]
        hours = _decimals(pd.Series(text[:, -1], dtype=object))
        days = (distinct - pd.Timedelta(seconds=int(hours.max() == 24))).normalize()
        speller = Speller(text[:, :-1], (times - pd.to_timedelta(hours.to_numpy(), "h")).round("D"))
        mark = "," if any("," in cell for cell in text[:, -1]) else "."
        clocks = [f"{hour:g}".replace(".", mark) for hour in 24 * ((distinct - days) / _DAY)]
        return np.array([[*speller(d), c] for d, c in zip(days, clocks, strict=True)], object)[
            codes
        ]

    def is_refined_by(self, cells: Cells, column: int) -> bool:
        return bool(self.roles) and _refinement(cells, self.roles, [column], True, True) is not None


def _date_text(parts: dict[str, pd.Series]) -> pd.Series:
    if "date" in parts:
        return parts["date"].str.replace(_MIDNIGHT, "", regex=True)
    year = parts["year"].map({y: str(full_year(int(y))) for y in parts["year"].unique()})
    if "day of year" in parts:
        return year + "-" + parts["day of year"].str.zfill(3)
    if "week" in parts:
        return year + "-W" + parts["week"]
    return year + "-" + parts.get("month", "1") + "-" + parts.get("day", "1")


def _clock_text(parts: dict[str, pd.Series]) -> pd.Series | None:
    if "decimal hour" in parts:
        minutes = (60 * _decimals(parts["decimal hour"])).round().astype(int)
        return minutes.map(lambda count: f"{count // 60}:{count % 60:02}").astype(object)
    if "hhmm" in parts:
        return parts["hhmm"].str.zfill(4).str.replace(r"(..)(..)", r"\1:\2", regex=True)
    if "hour" in parts:
        minute, second = (
            parts[role].str.zfill(2) if role in parts else "00" for role in ("minute", "second")
        )
        return parts["hour"] + ":" + minute + ":" + second
    return parts.get("clock")


def _decimals(text: pd.Series) -> pd.Series:
    return text.str.replace(",", ".").astype(float)


def find_time_columns(
    cells: Cells, names: Sequence[Hashable], free: list[int], station: list[int], indexed: bool
) -> TimeColumns:
    """A year or a date, and then the columns beside it for as long as they refine it.

    Args:
        cells: The table.
        names: The columns that the user has stated, if any.
        free: The columns that have no other role.
        station: A long table's columns of stations.
        indexed: Whether the table has an index, which may hold the times.
    """
    stated = _stated(cells, names)
    if len(stated) > 1:
        free = stated

    def repeats(columns: Sequence[int]) -> bool:
        return count_repeats(cells.groups([*columns, *station])) > 0

    if stated and _fits(cells, stated[0], "year"):
        roles = {"year": stated[0]}
    elif len(stated) == 1:
        roles = {"date": stated[0]}
    elif not stated and indexed and index_is_time(cells, free):
        return TimeColumns({})
    elif not (roles := first_roles(cells, free, station)):
        return _last_resort(cells, free, station, indexed and not stated)

    while rest := [c for c in free if c not in roles.values()]:
        found = _refinement(cells, roles, rest, len(stated) > 1, repeats(list(roles.values())))
        if found is None:
            break
        roles[found[0]] = found[1]
    if unused := [cells.header[c] for c in stated if c not in roles.values()]:
        raise ValueError(
            f"the time's column {unused[0]!r} does not go on from the others as a month, day, hour "
            "or minute"
        )
    named = cells.headed(free, usual.TIME)
    if not stated and named is not None and repeats(list(roles.values())) and not repeats([named]):
        return TimeColumns({"date": named})
    return TimeColumns(roles)


def _stated(cells: Cells, names: Sequence[Hashable]) -> list[int]:
    """A name that is no heading may be several, joined by commas."""
    headings = keys_of(cells.header)
    split = ([name] if key(name) in headings else str(name).split(",") for name in names)
    return [cells.position(part) for parts in split for part in parts]


def index_is_time(cells: Cells, free: list[int]) -> bool:
    """An index of whole numbers may only count the rows."""
    index = cells.frame.index
    if index.dtype.kind not in "iu" or find_heading([index.name], usual.TIME) is not None:
        return True
    is_dated = any(cells.dtypes[c].kind == "M" for c in free)
    is_meant = index.name is not None or index.has_duplicates
    return is_meant and not is_dated and cells.headed(free, usual.TIME) is None


def _last_resort(cells: Cells, free: list[int], station: list[int], indexed: bool) -> TimeColumns:
    """Takes the first column or the index, when nothing looks like a time or is called one."""
    if indexed and not (station and count_repeats(cells.groups(station))):
        return TimeColumns({})
    if free and not indexed:
        return TimeColumns({"date": free[0]})
    ways = [Option("time", [cells.header[c]]) for c in free if count_repeats(cells.codes(c))]
    if not station:
        first = cells.header[0]
        cause = f"{cells.source} starts with the station {first!r}: add a column of times"
        raise Unsettled(cause, Option("time", [first], "if that is one"))
    raise Unsettled(f"{cells.source} has no column that looks like times", *ways)


def first_roles(cells: Cells, free: list[int], station: list[int]) -> dict[str, int]:
    if dates := [c for c in free if _holds_dates(cells, c)]:
        named = cells.headed(dates, usual.TIME)
        return {"date": _only_date(cells, dates, station) if named is None else named}
    if not (years := [c for c in free if _fits(cells, c, "year")]):
        named = cells.headed(free, usual.TIME)
        return {} if named is None else {"date": named}
    year = next((c for c in years if _headed(cells, c, "year")), years[0])
    before = [c for c in free if c in (year - 2, year - 1) and _fits(cells, c, "day")]
    if len(before) < 2 or any(_headed(cells, c, "month") for c in free):
        return {"year": year}
    orders = [order for order in (before, before[::-1]) if _fits(cells, order[0], "month")]
    if len(orders) != 1:
        ways = [Option("time", [cells.header[c] for c in (year, *order)]) for order in orders]
        raise Unsettled(f"{cells.source}: cannot tell the month's column from the day's", *ways)
    return {"year": year, "month": orders[0][0], "day": orders[0][1]}


def _holds_dates(cells: Cells, column: int) -> bool:
    """Whether it holds dates, or whole numbers as long as a compact date or a Unix time."""
    if np.mean(cells.codes(column) < 0) > 0.5:
        return False
    if cells.kind(column) != Kind.NUMBER:
        return cells.kind(column) == Kind.DATE
    return all(re.fullmatch(r"\d{8,14}(\.\d+)?", cell) for cell in cells.sample(column))


def _only_date(cells: Cells, dates: list[int], station: list[int]) -> int:
    """Chooses among columns of dates.

    An interval counts from its start, and a date that is constant for each station, such as that of
    its opening, is no time.
    """
    dates = [c for c in dates if cells.kind(c) == Kind.DATE] or dates
    dates = [c for c in dates if not cells.is_constant(c, cells.groups(station))] or dates
    apart = [c for c in dates if not count_repeats(cells.groups([c, *station]))] or dates[:1]
    if any((cells.codes(c) != cells.codes(apart[0])).any() for c in apart):
        ways = [Option("time", [cells.header[c]]) for c in apart]
        raise Unsettled(f"{cells.source} has several columns of times", *ways)
    return apart[0]


def _refinement(
    cells: Cells, roles: dict[str, int], rest: list[int], stated: bool, needed: bool
) -> tuple[str, int] | None:
    """The next finer column. Its place alone speaks for it only if it is `needed`, or constant."""
    last, previous = list(roles.items())[-1]
    if last not in _FINER or (last == "date" and _is_whole(cells, previous, stated or needed)):
        return None
    for role, column in itertools.product(_FINER[last], rest):
        if (role == "clock" or _headed(cells, column, role)) and _fits(cells, column, role):
            return role, column
    if (beside := rest[0] if stated else max(roles.values()) + 1) not in rest:
        return None
    # Any small reading could pass for a decimal hour, so that needs its heading or the user's word.
    unheaded = [r for r in _FINER[last] if r != "week" and (stated or r != "decimal hour")]
    fitting = [role for role in unheaded if _fits(cells, beside, role)]
    idle = last != "date" and not cells.codes(beside).any()
    if fitting and not (stated or idle) and _may_number_stations(cells, beside, fitting[0]):
        return None
    return (fitting[0], beside) if fitting and (stated or needed or idle) else None


def _may_number_stations(cells: Cells, column: int, role: str) -> bool:
    """Hours go round the clock. Numbers such as 1, 2, 3 or 101, 102 are more likely names."""
    if role not in ("hour", "hhmm"):
        return False
    numbers = np.unique(np.array(cells.distinct(column), int))
    hours, minutes = np.divmod(numbers, 100) if role == "hhmm" else (numbers, 0 * numbers)
    is_count = numbers[0] <= 1 and np.ptp(numbers) == len(numbers) - 1 < _RANGES["hour"][1] - 1
    is_odd = (minutes % 5).any() and len(numbers) < 60  # Unless they are all the minutes.
    return bool(is_count or is_odd or hours.max() < _NOON)


def _is_whole(cells: Cells, date: int, wants_more: bool) -> bool:
    """Whether a column of dates leaves no room for a time of day beside it."""
    timed = [cell for cell in cells.sample(date) if ":" in cell]
    return bool(timed) and not (wants_more and all(re.search(_MIDNIGHT, cell) for cell in timed))


def _headed(cells: Cells, column: int, role: str) -> bool:
    return word(cells.header[column]) in _HEADINGS.get(role, "").split()


def _fits(cells: Cells, column: int, role: str) -> bool:
    pattern = re.compile(_PATTERNS.get(role, r"\d{1,4}"))
    if (cells.codes(column) < 0).any() or not all(map(pattern.fullmatch, cells.sample(column))):
        return False
    if not all(map(pattern.fullmatch, text := cells.distinct(column))):
        return False
    if role == "year" and _headed(cells, column, role) and max(map(len, text)) == 2:
        return True
    return role == "clock" or bool(_decimals(pd.Series(text)).between(*_RANGES[role]).all())

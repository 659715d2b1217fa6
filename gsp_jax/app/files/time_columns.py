"""Which columns make up a table's time. Their contents tell, whatever the headings' language."""

import argparse
import itertools
import re
from collections.abc import Container
from typing import NamedTuple

import numpy as np
import pandas as pd

from gsp_jax.app.files.dates import YEARS, full_year
from gsp_jax.app.files.sheet import Sheet
from gsp_jax.labelled import names as usual
from gsp_jax.labelled.names import key, word

_HEADINGS = {
    "year": "year yr yyyy yy jahr annee an ano anno jaar",
    "month": "month mm mo mon monat mois mes mese maand",
    "day": "day dd dy tag jour dia giorno dag",
    "day of year": "doy dayofyear jday julianday yday",
    "week": "week wk woche kw semaine semana",
    "hour": "hour hr hh stunde heure hora ora uur",
    "minute": "minute min mm mi minuto minuut",
}
_FINER = {  # The roles that may follow each.
    "year": ["month", "week", "day of year"],
    "month": ["day"],
    **dict.fromkeys(("day", "day of year", "date"), ["hour", "clock", "hhmm"]),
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
}
_DATE = re.compile(r"\d[-/.T ]\w+[-/. ]\d|^\d{8}|^\d{4}-")


class TimeColumns(NamedTuple):
    """Each column's role: a whole "date", perhaps with its time; a "clock"; or one number."""

    roles: dict[str, int]

    @property
    def columns(self) -> list[int]:
        return list(self.roles.values())

    def labels(self, cells: np.ndarray) -> np.ndarray:
        """One label for each line."""
        if len(self.roles) == 1:
            return cells[:, self.columns[0]]
        parts = {role: pd.Series(cells[:, c], dtype=object) for role, c in self.roles.items()}
        date, clock = _date_text(parts), _clock_text(parts)
        return (date if clock is None else date + " " + clock).to_numpy()


def _date_text(parts: dict[str, pd.Series]) -> pd.Series:
    if "date" in parts:
        return parts["date"]
    year = parts["year"].map({y: str(full_year(int(y))) for y in parts["year"].unique()})
    if "day of year" in parts:
        return year + "-" + parts["day of year"].str.zfill(3)
    if "week" in parts:
        return year + "-W" + parts["week"]
    return year + "-" + parts.get("month", "1") + "-" + parts.get("day", "1")


def _clock_text(parts: dict[str, pd.Series]) -> pd.Series | None:
    if "hhmm" in parts:
        return parts["hhmm"].str.zfill(4).str.replace(r"(..)(..)", r"\1:\2", regex=True)
    if "hour" in parts:
        minute, second = (
            parts[role].str.zfill(2) if role in parts else "00" for role in ("minute", "second")
        )
        return parts["hour"] + ":" + minute + ":" + second
    return parts.get("clock")


def find_time_columns(
    sheet: Sheet,
    options: argparse.Namespace,
    known: Container[str],
    station: int | None,
    value: int | None,
) -> TimeColumns:
    """A year or a date, and then the columns beside it for as long as they refine it."""
    stated = [sheet.require(name, "", "time") for name in _stated(sheet, options.time_column)]

    def may_be_time(column: int) -> bool:
        names_a_station = station is None and key(sheet.header[column]) in known
        return column in stated or not (column in (station, value) or names_a_station)

    free = stated if len(stated) > 1 else list(filter(may_be_time, range(len(sheet.header))))
    if not free:
        raise ValueError(
            f"{sheet.paths[0]} starts with the station {sheet.header[0]!r}: add a time column, or "
            "name it with --time-column"
        )
    roles = _first_roles(sheet, free, stated)

    def repeats() -> bool:
        columns = [*roles.values(), *([] if station is None else [station])]
        return bool(pd.DataFrame(sheet.cells[:, columns]).duplicated().any())

    while rest := [c for c in free if c not in roles.values()]:
        found = _refinement(sheet, roles, rest, len(stated) > 1, repeats())
        if found is None:
            break
        roles[found[0]] = found[1]
    if unused := [sheet.header[c] for c in stated if c not in roles.values()]:
        raise ValueError(
            f"--time-column: {unused[0]!r} does not go on from the others as a month, day, hour or "
            "minute"
        )
    return TimeColumns(roles)


def _stated(sheet: Sheet, names: list[str]) -> list[str]:
    headings = set(map(key, sheet.header))
    return [
        part for name in names for part in ([name] if key(name) in headings else name.split(","))
    ]


def _first_roles(sheet: Sheet, free: list[int], stated: list[int]) -> dict[str, int]:
    dates = [c for c in free if _DATE.search(sheet.cells[0, c])]
    years = [c for c in free if _fits(sheet, c, "year")]
    if len(stated) == 1:
        return {"year" if stated[0] in years else "date": stated[0]}
    if years and not dates:
        year = next((c for c in years if _headed(sheet, c, "year")), years[0])
        before = [c for c in free if c in (year - 2, year - 1) and _fits(sheet, c, "day")]
        if len(before) < 2 or any(_headed(sheet, c, "month") for c in free):
            return {"year": year}
        orders = [order for order in (before, before[::-1]) if _fits(sheet, order[0], "month")]
        if len(orders) != 1:
            raise ValueError(
                f"{sheet.paths[0]}: name the year, month and day in that order with --time-column"
            )
        return {"year": year, "month": orders[0][0], "day": orders[0][1]}
    candidates = dates or free
    named = usual.find_heading([sheet.header[c] for c in candidates], usual.TIME)
    return {"date": candidates[named or 0]}


def _refinement(
    sheet: Sheet, roles: dict[str, int], rest: list[int], stated: bool, needed: bool
) -> tuple[str, int] | None:
    """The next finer column. Its place alone speaks for it only if it is `needed`, or constant."""
    last, previous = list(roles.items())[-1]
    if last not in _FINER or (last == "date" and ":" in sheet.cells[0, previous]):
        return None
    for role, column in itertools.product(_FINER[last], rest):
        if (role == "clock" or _headed(sheet, column, role)) and _fits(sheet, column, role):
            return role, column
    if (beside := rest[0] if stated else max(roles.values()) + 1) not in rest:
        return None
    fitting = [role for role in _FINER[last] if role != "week" and _fits(sheet, beside, role)]
    idle = last != "date" and (sheet.cells[:, beside] == sheet.cells[0, beside]).all()
    return (fitting[0], beside) if fitting and (stated or needed or idle) else None


def _headed(sheet: Sheet, column: int, role: str) -> bool:
    return word(sheet.header[column]) in _HEADINGS.get(role, "").split()


def _fits(sheet: Sheet, column: int, role: str) -> bool:
    pattern = r"\d\d?:\d\d.*" if role == "clock" else r"\d{1,4}"
    if not re.fullmatch(pattern, sheet.cells[0, column]):
        return False
    cells = pd.Series(pd.unique(sheet.cells[:, column]), dtype=object)
    if not cells.str.fullmatch(pattern).all():
        return False
    if role == "year" and _headed(sheet, column, role) and cells.str.len().max() == 2:
        return True
    return role == "clock" or bool(cells.astype(int).between(*_RANGES[role]).all())

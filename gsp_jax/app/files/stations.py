"""The files of a graph, stations or edges, as the DataFrames that `fill_labelled` takes."""

from collections.abc import Container, Sequence

import numpy as np
import pandas as pd

from gsp_jax.app.files.numbers import parse_beside, parse_degrees, parse_numbers
from gsp_jax.app.files.request import Request
from gsp_jax.app.files.sheet import Sheet
from gsp_jax.labelled import names as usual
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.cells import Cells, combined
from gsp_jax.labelled.names import (
    coordinate_headings,
    find_heading,
    is_listed,
    key,
    listed,
)
from gsp_jax.labelled.network import named
from gsp_jax.labelled.places import whole_angle

_LIMITS = {"latitude": 90, "longitude": 360}
_DEGREES = {"latitude": usual.LATITUDE, "longitude": usual.LONGITUDE}
_METRES = {"x": usual.X, "y": usual.Y}


def possible_names(sheet: Sheet, request: Request) -> pd.DataFrame:
    """The columns that might hold the stations' names."""
    cells = sheet.cells()
    if request.name_column:
        columns = [cells.position(request.name_column)]
    else:
        taken = coordinate_columns(cells, request).values()
        columns = [column for column in range(len(sheet.header)) if column not in taken]
    frame = cells.frame.iloc[:, columns]
    frame.attrs["unindexed"] = True
    return frame


def stations_frame(sheet: Sheet, wanted: set[str], request: Request) -> pd.DataFrame:
    return placed(sheet, _names(sheet, wanted, request), wanted, request)


def _names(sheet: Sheet, wanted: set[str], request: Request) -> pd.Index:
    """Returns each row's name, from the column that holds most of the `wanted` keys."""
    return named(possible_names(sheet, request), wanted, str(sheet.paths[0])).index


def has_coordinates(sheet: Sheet, request: Request) -> bool:
    is_stated = any(getattr(request, f"{role}_column") for role in _DEGREES | _METRES)
    return is_stated or coordinate_headings(sheet.header) is not None


def placed(sheet: Sheet, names: pd.Index, wanted: set[str], request: Request) -> pd.DataFrame:
    """The coordinates on each row that names a wanted station. Only those need to be sound."""
    cells = sheet.cells()
    roles = coordinate_columns(cells, request)
    lines = combined(names.factorize()[0], cells.groups(list(roles.values())))
    first = np.sort(np.unique(lines, return_index=True)[1])
    frame = pd.DataFrame(np.nan, pd.Index(names[first], dtype=object), list(roles))
    frame.attrs = {"source": cells.source, "crs": sheet.dialect.crs}
    used = np.array([key(name) in wanted for name in frame.index])
    rows = first[used]
    if "x" in roles:
        frame[used] = parse_beside(sheet.only(rows), list(roles.values()), (), request.decimal)
        return frame
    for role, column in roles.items():
        given = cells.text(column)[rows]
        degrees = np.array([parse_degrees(cell, role) for cell in given])
        if (bad := ~(abs(degrees) <= _LIMITS[role]) & (given != "")).any():
            row, (y, x) = rows[bad.argmax()], (sheet.header[c] for c in roles.values())
            is_number = np.isfinite(degrees[bad][0])
            ways = [Option("projected", [x, y], "if these are metres")] if is_number else []
            raise Unsettled(
                f"{sheet.where(row)}: station {names[row]!r} has the {role} {given[bad][0]!r}, "
                f"which is not in degrees between -{_LIMITS[role]} and {_LIMITS[role]}",
                *ways,
            )
        frame.loc[used, role] = whole_angle(cells.frame.iloc[rows], column, role, degrees)
    return frame


def columns_of(
    sheet: Sheet, headings: Sequence[str], wanted: set[str], request: Request
) -> pd.DataFrame:
    """The numbers under those of the headings that it has, for the wanted stations."""
    names = _names(sheet, wanted, request)
    rows, cells = np.flatnonzero(names.map(key).isin(wanted)), sheet.cells()
    found = [heading for heading in headings if is_listed(heading, sheet.header)]
    own, marks = sheet.only(rows), (request.missing, request.decimal)
    numbers = {h: parse_beside(own, [cells.position(h)], *marks)[:, 0] for h in found}
    return pd.DataFrame(numbers, names[rows].astype(object))


def costs_of(sheet: Sheet, wanted: Sequence[str], heading: str, request: Request) -> np.ndarray:
    """Reads `--cost-column`. Only the costs of the wanted stations need to be valid."""
    keys, column = [key(name) for name in wanted], sheet.cells().position(heading)
    names = _names(sheet, set(keys), request)
    rows = np.flatnonzero(names.map(key).isin(keys))
    values = parse_numbers(sheet.only(rows), [column]).values[:, 0]
    costs: dict[str, float] = {}
    for row, cost in zip(rows.tolist(), values, strict=True):
        if not 0 <= cost < np.inf or costs.setdefault(key(names[row]), cost) != cost:
            raise ValueError(
                f"{sheet.where(row)}: station {names[row]!r} needs one cost, of 0 or more: "
                "mend it, or name it in --exclude"
            )
    if absent := [name for name in wanted if key(name) not in costs]:
        raise ValueError(f"{sheet.paths[0]} has no cost for station {absent[0]!r}")
    return np.array([costs[name] for name in keys])


def edges_frame(sheet: Sheet, wanted: Container[str]) -> pd.DataFrame:
    """Reads edges from a sheet that was read as not headed.

    Its first row is a header if it names no station.
    """
    if any(key(cell) in wanted for cell in sheet.header[:2]):
        sheet.header = ["source", "target", "weight", *sheet.header[3:]][: len(sheet.header)]
    else:
        sheet = sheet.only(slice(1, None))
    frame = sheet.cells().frame
    if (weight := find_heading(sheet.header, usual.WEIGHT)) is not None:
        frame.isetitem(weight, parse_numbers(sheet, [weight]).values[:, 0])
    frame.attrs["source"] = str(sheet.paths[0])
    return frame


def coordinate_columns(cells: Cells, request: Request) -> dict[str, int]:
    """Finds the columns of coordinates: the stated ones, or else degrees, or else x and y."""

    def found(roles: dict[str, str]) -> dict[str, int | None]:
        stated = {role: getattr(request, f"{role}_column") for role in roles}
        return {
            role: cells.position(stated[role])
            if stated[role]
            else find_heading(cells.header, words)
            for role, words in roles.items()
        }

    degrees, metres = found(_DEGREES), found(_METRES)
    has_only_metres = None in degrees.values() and None not in metres.values()
    columns = metres if request.x_column or request.y_column or has_only_metres else degrees
    if absent := [role for role, column in columns.items() if column is None]:
        flags = " and ".join(f"--{role}-column" for role in absent)
        raise ValueError(
            f"{cells.source}: say where the coordinates are with {flags}; the columns are "
            f"{listed(cells.header, 40)}"
        )
    return {role: column for role, column in columns.items() if column is not None}

"""The files of a graph, stations or edges, as the DataFrames that `fill_labelled` takes."""

import argparse
from collections.abc import Container

import pandas as pd

from gsp_jax.app.files.numbers import parse_degrees, parse_numbers
from gsp_jax.app.files.sheet import Sheet
from gsp_jax.labelled import names as usual
from gsp_jax.labelled.names import key

_NAME = "station stationid id code name stationname sensor site numero nom"
_LIMITS = {"latitude": 90, "longitude": 360}


def candidate_names(sheet: Sheet, options: argparse.Namespace) -> set[str]:
    """The key of every cell that might be a station's name."""
    return {
        key(cell) for column in _name_columns(sheet, options) for cell in sheet.cells[:, column]
    }


def stations_frame(sheet: Sheet, wanted: set[str], options: argparse.Namespace) -> pd.DataFrame:
    """Indexed by the column that holds most of the `wanted` keys. Only those need coordinates."""
    matches = {
        c: len(wanted & set(map(key, sheet.cells[:, c]))) for c in _name_columns(sheet, options)
    }
    best = [column for column, count in matches.items() if count == max(matches.values())]
    headed = sheet.find(None, _NAME)
    differ = any((sheet.cells[:, c] != sheet.cells[:, best[0]]).any() for c in best)
    if headed not in best and matches[best[0]] and differ:
        raise ValueError(
            f"{sheet.paths[0]}: several columns hold the stations' names; choose one with "
            "--name-column"
        )
    names = sheet.cells[:, headed if headed in best else best[0]]
    frame = pd.DataFrame(index=names)
    frame.attrs["source"] = str(sheet.paths[0])
    for role, column in _coordinate_columns(sheet, options).items():
        if role not in _LIMITS:
            frame[role] = parse_numbers(sheet, [column]).values[:, 0]
            continue
        frame[role] = degrees = [parse_degrees(cell, role) for cell in sheet.cells[:, column]]
        for row, name in enumerate(names):
            if key(name) in wanted and not abs(degrees[row]) <= _LIMITS[role]:
                raise ValueError(
                    f"{sheet.where(row)}: station {name!r} has the {role} "
                    f"{sheet.cells[row, column]!r}, which is not in degrees between "
                    f"-{_LIMITS[role]} and {_LIMITS[role]}; for metres, use --x-column and "
                    "--y-column"
                )
    return frame


def edges_frame(sheet: Sheet, wanted: Container[str]) -> pd.DataFrame:
    """From a sheet that was read as not headed. A first row with no station is a header."""
    if any(key(cell) in wanted for cell in sheet.header[:2]):
        sheet.header = ["source", "target", "weight", *sheet.header[3:]][: len(sheet.header)]
    else:
        sheet.cells, sheet.origins = sheet.cells[1:], sheet.origins[1:]
    frame = pd.DataFrame(sheet.cells, columns=sheet.header)
    if (weight := sheet.find(None, usual.WEIGHT)) is not None:
        frame.isetitem(weight, parse_numbers(sheet, [weight]).values[:, 0])
    frame.attrs["source"] = str(sheet.paths[0])
    return frame


def _coordinate_columns(sheet: Sheet, options: argparse.Namespace) -> dict[str, int]:
    """Degrees, unless the file has only x and y."""
    degrees = {"latitude": usual.LATITUDE, "longitude": usual.LONGITUDE}
    metres = {"x": usual.X, "y": usual.Y}
    stated = {role: getattr(options, f"{role}_column") for role in degrees | metres}

    def has(roles: dict[str, str]) -> bool:
        return all(sheet.find(stated[role], words) is not None for role, words in roles.items())

    projected = stated["x"] or stated["y"] or (has(metres) and not has(degrees))
    roles = metres if projected else degrees
    return {role: sheet.require(stated[role], words, role) for role, words in roles.items()}


def _name_columns(sheet: Sheet, options: argparse.Namespace) -> list[int]:
    if options.name_column:
        return [sheet.require(options.name_column, "", "name")]
    taken = _coordinate_columns(sheet, options).values()
    if len(sheet.header) == len(taken):
        raise ValueError(f"{sheet.paths[0]} has no column of names: stations are matched by name")
    return [column for column in range(len(sheet.header)) if column not in taken]

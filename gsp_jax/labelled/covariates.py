"""Covariates that lie outside the table of readings, lined up with it by name and time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gsp_jax.labelled.names import is_listed, key, keys_of, listed, positions
from gsp_jax.labelled.network import named
from gsp_jax.labelled.readings import Readings


def from_table(readings: Readings, other: Readings, name: str) -> dict[str, np.ndarray]:
    """Each of the other's variables; or if its columns are no stations, each of those."""
    rows = _rows(readings, other, name)
    index = positions(other.names)
    columns = np.array([index.get(key(station), -1) for station in readings.names])
    table = np.where(rows[:, None, None] < 0, np.nan, other.stacked(other.values)[rows])
    if (columns >= 0).any():
        table, parts = np.where(columns[:, None] < 0, np.nan, table[:, columns]), other.variables
    elif other.headed or len(other.names) == 1:
        table = table.reshape(len(table), 1, -1)
        parts = other.names if other.headed else other.variables
    else:
        raise ValueError(f"{name} has none of the readings' stations, but {listed(other.names)}")
    names = [name] if table.shape[-1] == 1 else [f"{name}: {part}" for part in parts]
    return dict(zip(names, np.moveaxis(table, -1, 0), strict=True))


def _rows(readings: Readings, other: Readings, name: str) -> np.ndarray:
    """The other's row at each of the readings' times, or −1."""
    ours, theirs = readings.clock.times, other.clock.times
    if ours.equals(theirs):
        return np.arange(len(ours))
    if (getattr(ours, "tz", None) is None) != (getattr(theirs, "tz", None) is None):
        raise ValueError(f"of the readings and {name}, only one has a time zone")
    if theirs.has_duplicates or not ((rows := theirs.get_indexer(ours)) >= 0).any():
        raise ValueError(
            f"{name} cannot be lined up in time: it begins at {theirs[0]}, and the readings at "
            f"{ours[0]}"
        )
    if lacking := np.sum(rows[readings.given] < 0):
        readings.caveats = [
            *readings.caveats,
            f"Times of the readings that {name} lacks: {lacking:,}.",
        ]
    return rows


def from_stations(readings: Readings, stations: pd.DataFrame, column: str) -> np.ndarray:
    """A column that never changes, such as the elevation, (1, N)."""
    table = named(stations, keys_of(readings.names), "stations")
    values = pd.Series(pd.to_numeric(table[column]).to_numpy(float), list(map(key, table.index)))
    return values[~values.index.duplicated()].reindex(map(key, readings.names)).to_numpy()[None]


def require(
    readings: Readings,
    names: Sequence[object],
    stations: pd.DataFrame | None,
    may_lack: Sequence[str] = (),
) -> None:
    """Looks among the stations' columns for those that the table did not have."""
    for name in names:
        if is_listed(name, readings.covariates):
            continue
        if stations is not None and name in stations.columns:
            readings.covariates[str(name)] = from_stations(readings, stations, str(name))
        elif name not in may_lack:
            raise ValueError(f"the covariate {name!r} is no column or variable of the table")


def stacked(readings: Readings, order: Sequence[str]) -> np.ndarray | None:
    """(T, N, C). The table must have exactly those that are listed."""
    found = {key(name): table for name, table in readings.covariates.items()}
    if sorted(found) != sorted(map(key, order)):
        wanted = f"the covariates {listed(order)}" if order else "no covariates"
        given = listed(list(readings.covariates)) or "none"
        raise ValueError(f"the model was fitted with {wanted}, and is given {given}")
    shape = len(readings.values), len(readings.names)
    return (
        np.dstack([np.broadcast_to(found[key(name)], shape) for name in order]) if order else None
    )

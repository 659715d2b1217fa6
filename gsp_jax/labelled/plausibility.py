"""Checks of a map's inputs against each other, which no reader of one file can make.

Each returns remarks, which the command prints and Python gives as a warning.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from gsp_jax.labelled.places import Places
from gsp_jax.mapping.model import MapModel

_ISOLATED = 10  # Usual distances between stations. One so far from all others is not of their grid.
_FAR_AWAY = 3  # Widths of the network. There, a map is only its mean.
_FAR_OUTSIDE = 0.5  # Of a covariate's range at the stations.
_CLOSE_FIT = 0.1  # Of a difference: what a change of unit leaves of it, if that is its cause.
_FEWEST_STATIONS = 3  # To tell a slope in any direction.


def unplaced(stations: Places) -> np.ndarray:
    """Marks the stations at exactly (0, 0) and far from the others, whose position is missing."""
    at_origin = np.all(stations.xy == 0, axis=1)
    if not at_origin.any():
        return at_origin
    others = np.unique(stations.turned_towards(0).xy[~at_origin], axis=0)
    if len(others) < _FEWEST_STATIONS:
        return np.zeros_like(at_origin)
    tree = KDTree(others)
    return at_origin & (tree.query([0, 0])[0] > _ISOLATED * np.median(tree.query(others, [2])[0]))


def far_from(stations: Places, box: np.ndarray) -> list[str]:
    """Remarks if all the stations lie far from a box of places. Both are in one system."""
    xy = stations.turned_towards(box[:, 0].mean()).xy
    if not len(xy := xy[np.isfinite(xy).all(1)]):
        return ["The stations lie outside the area of the places' CRS."]
    low, high = xy.min(0), xy.max(0)
    if not 0 < _FAR_AWAY * np.max(high - low) < np.max([box[0] - high, low - box[1]]):
        return []
    theirs, ours = ("({:g}, {:g}) to ({:g}, {:g})".format(*a) for a in (box.flat, [*low, *high]))
    return [
        f"The stations lie far from the places, at {ours} against {theirs}: check the CRS, the "
        "unit and the order of their coordinates."
    ]


def thinly_read(stations: Places, table: np.ndarray) -> list[str]:
    """Remarks on the rows of a (T, N) table that have too few readings for a map."""
    if table.shape[1] < _FEWEST_STATIONS:
        return []
    if not np.ptp(stations.xy, axis=0).any():
        return [f"All {table.shape[1]:,} stations are at one place, so the map is flat."]
    thin = np.sum(np.sum(~np.isnan(table), 1) < _FEWEST_STATIONS)
    return [f"Maps from under {_FEWEST_STATIONS} readings: {thin:,}."] if thin else []


def disagreement(name: str, column: np.ndarray, raster: np.ndarray) -> list[str]:
    """Remarks if a covariate at the stations is not what its raster has there.

    The difference counts if it exceeds the covariate's spread. It is refused if a straight line
    accounts for it, since the two are then in other units.
    """
    column, raster = np.broadcast_arrays(column, raster)
    both = np.isfinite(column + raster)
    column, raster = column[both], raster[both]
    if len(column) < _FEWEST_STATIONS or not np.ptp(column):
        return []
    if (difference := np.sqrt(np.mean((column - raster) ** 2))) <= min(
        column.std(), raster.std() or np.inf
    ):
        return []
    cause = (
        f"{name!r} differs between the stations, where it is {column.min():g} to {column.max():g}, "
        f"and the raster, which has {raster.min():g} to {raster.max():g} at their places"
    )
    line = np.polynomial.Polynomial.fit(column, raster, 1)
    if np.std(raster - line(column)) < min(_CLOSE_FIT * difference, raster.std() / 2):
        raise ValueError(f"{cause}: give both in one unit, or leave it out of the stations")
    return [f"The covariate {cause}, so the map may be worse than its error bars say."]


def beyond_the_stations(model: MapModel, at_places: Sequence[Any]) -> list[str]:
    """Remarks on covariates that are extrapolated far. They come in the model's order."""
    scalings, names, notes = model.standards[1:], model.labels.covariates, []
    lows, highs = (np.hstack([getattr(a, end) for a in scalings]) for end in ("low", "high"))
    for name, values, low, high in zip(names, at_places, lows, highs, strict=True):
        if getattr(values, "chunks", None):
            continue  # Looking would load it.
        values = np.asarray(values)
        beyond = np.nan_to_num(np.fmax(low - values, values - high))
        if high > low and (far := beyond > _FAR_OUTSIDE * (high - low)).any():
            worst = np.unravel_index(beyond.argmax(), beyond.shape)
            position = ", ".join(map(str, worst))
            notes.append(
                f"Places whose {name!r} is far outside the stations' {low:g} to {high:g}: "
                f"{far.sum():,}, such as {values[worst]:g} at position {position}."
            )
    return notes

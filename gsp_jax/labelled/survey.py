"""The one path from labelled readings and places to a map, for Python and for the command."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.spatial.distance

from gsp_jax.filling.fitting.transform import Bounds, assumed_floor, declared_range
from gsp_jax.filling.model.filling import Filled
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.names import coordinate_headings, listed
from gsp_jax.labelled.readings import Places, Readings
from gsp_jax.mapping.fitting import LeftOut, fit_map
from gsp_jax.mapping.model import Map

if TYPE_CHECKING:
    from gsp_jax.labelled.grids import Grid

_FAR_OUTSIDE = 0.5  # Of a covariate's range at the stations.


class Survey(NamedTuple):
    """A map, and what it was made from."""

    filled: Filled
    stations: Places  # In the places' coordinates.
    table: np.ndarray  # (T, N): the readings that were used.
    fitted: Map
    left_out: LeftOut
    notes: list[str]

    def by_inverse_distance(self) -> np.ndarray:
        """Each reading from the other stations, weighted by 1/distance²."""
        squares = scipy.spatial.distance.cdist(*2 * [self.fitted.stations.points], "sqeuclidean")
        weights = (1 - np.eye(len(squares))) / squares.clip(np.finfo(np.float32).eps)
        total = ~np.isnan(self.table) @ weights
        return np.nan_to_num(self.table) @ weights / np.where(total > 0, total, np.nan)


def survey(
    readings: Readings,
    trusted: np.ndarray,
    places: Any,
    covariates: Sequence[str],
    bounds: Bounds,
    crs: object = None,
) -> Survey:
    """`places` is a DataFrame, a grid or a resolution; `crs` is that of the stations' x and y."""
    if readings.variable_count > 1:
        ways = [Option("value", [name]) for name in readings.variables]
        raise Unsettled("a map is of one variable, and the readings hold several", *ways)
    if readings.places is None:
        raise ValueError("a map needs the stations' coordinates")
    rows, notes = np.flatnonzero(readings.given), list[str]()
    times, table, stations = (
        readings.clock.times[rows],
        trusted[rows].astype(float),
        readings.places,
    )
    at_stations = {name: a[rows] if len(a) > 1 else a for name, a in readings.covariates.items()}

    grid = None if isinstance(places, pd.DataFrame) else _as_grid(places, stations)
    if grid is None:
        xy, at_places = _points(places, stations, covariates)
    else:
        stations = grid.in_own_system(stations, crs)
        at_places = {name: grid.raster(name, times) for name in covariates}
        for name, raster in at_places.items():
            if name not in at_stations:
                at_stations[name] = np.atleast_2d(grid.at_stations(raster, stations))
    if lacking := [name for name in covariates if name not in at_stations]:
        raise ValueError(f"the stations have no column {listed(lacking)}, which is a covariate")
    varying = [name for name in covariates if "time" in getattr(at_places[name], "dims", ())]
    fixed = [name for name in covariates if name not in varying]

    for name in covariates:
        own = at_stations[name]
        if name in fixed and np.any(np.fmax.reduce(own) > np.fmin.reduce(own)):
            raise ValueError(f"{name!r} changes in time at the stations, and not at the places")
        own = at_stations[name] = np.fmax.reduce(own)[None] if name in fixed else own
        if (unknown := np.isnan(own) & ~np.isnan(table)).any():
            names = [readings.names[i] for i in np.flatnonzero(unknown.any(0)).tolist()]
            notes.append(
                f"Readings left out for want of {name!r}: {unknown.sum():,}, at {listed(names)}."
            )
            table[unknown] = np.nan
    if np.isnan(table).all():
        raise ValueError("no reading is left to make a map from: do the places cover the stations?")
    read, used = ~np.isnan(table).all(1), ~np.isnan(table).all(0)
    table, stations = table[read][:, used], Places(stations.xy[used], stations.geographic)
    if not read.all():
        notes.append(f"Times with no reading, whose maps are empty: {np.sum(~read):,}.")

    def stacked(names: list[str], length: int) -> np.ndarray:
        parts = [
            np.broadcast_to(at_stations[name], (len(read), len(used)))[read][:, used]
            for name in names
        ]
        parts = [np.where(np.isnan(part), np.nanmean(part), part)[:length] for part in parts]
        return np.dstack(parts) if parts else np.zeros((length, used.sum(), 0))

    low, high = declared_range(bounds, None)
    low = (
        assumed_floor(table, np.nanmean(table) > np.nanmedian(table)) if bounds[0] is None else low
    )
    fitted, left_out = fit_map(
        *stations, table, stacked(fixed, 1)[0], stacked(varying, len(table)), (low, high)
    )
    notes += _beyond_the_stations(fitted, fixed + varying, at_places)

    dtype = readings.values.dtype
    if grid is None:
        columns = np.reshape([at_places[name] for name in fixed], (len(fixed), len(xy))).T
        tables = fitted.at(xy, columns, np.zeros((len(table), len(xy), 0)), dtype)
        parts = [
            pd.DataFrame(a, np.flatnonzero(read), places.index)
            .reindex(range(len(read)))
            .set_axis(times)
            for a in tables
        ]
    else:
        rasters = [at_places[name] for name in fixed] + [at_places[name][read] for name in varying]
        parts = [
            a.assign_coords(time=np.flatnonzero(read))
            .reindex(time=range(len(read)))
            .assign_coords(time=times.rename("time"))
            for a in grid.mapped(fitted, rasters, dtype)
        ]
    return Survey(Filled(*parts), stations, table, fitted, left_out, notes)


def _as_grid(places: Any, stations: Places) -> "Grid":
    if not (isinstance(places, numbers.Real) or hasattr(places, "coords")):
        kind = type(places).__name__
        raise TypeError(f"places must be a DataFrame, an xarray grid or a resolution, not a {kind}")
    from gsp_jax.labelled.grids import Grid  # A DataFrame needs no xarray.

    return (
        Grid.around(stations, float(places))
        if isinstance(places, numbers.Real)
        else Grid.of(places)
    )


def _points(
    places: pd.DataFrame, stations: Places, covariates: Sequence[str]
) -> tuple[np.ndarray, dict[str, Any]]:
    """Their coordinates, and their covariates."""
    if (
        found := coordinate_headings(places.columns)
    ) is None or found.geographic != stations.geographic:
        wanted = "latitude and longitude" if stations.geographic else "x and y"
        raise ValueError(
            f"places needs columns {wanted}, as the stations have, not {listed(places.columns)}"
        )
    if lacking := [name for name in covariates if name not in places.columns]:
        raise ValueError(f"the places have no column {listed(lacking)}, which is a covariate")
    xy = places.iloc[:, list(found.columns)].to_numpy(float, na_value=np.nan)
    return xy, {name: places[name].to_numpy(float, na_value=np.nan) for name in covariates}


def _beyond_the_stations(fitted: Map, names: list[str], at_places: dict[str, Any]) -> list[str]:
    scalings, notes = (fitted.fixed_scaling, fitted.varying_scaling), []
    lows, highs = (np.hstack([getattr(a, end) for a in scalings]) for end in ("low", "high"))
    for name, low, high in zip(names, lows, highs, strict=True):
        if getattr(values := at_places[name], "chunks", None):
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

"""The one path from labelled readings and places to a map, for Python and for the command."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy.spatial.distance import cdist

from gsp_jax.filling.fitting.transform import assumed_floor
from gsp_jax.filling.history.quantities import Bounds, declared_range
from gsp_jax.filling.model.posterior import Filled
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.names import coordinate_headings, listed
from gsp_jax.labelled.readings import Places, Readings
from gsp_jax.mapping.fitting import LeftOut, fit_map
from gsp_jax.mapping.model import Map

if TYPE_CHECKING:
    from gsp_jax.labelled.grids import Grid

_FAR_OUTSIDE = 0.5  # Of a covariate's range at the stations.
_PAIRS_AT_ONCE = 2**22


class Extras(NamedTuple):
    """What is wanted beside the values and their deviations."""

    quantiles: Sequence[float] = ()
    draws: int = 0
    key: Array | None = None


class Survey(NamedTuple):
    """A map, and what it was made from."""

    filled: Filled
    extras: list[Any]  # Like its values: each quantile, and then each draw.
    stations: Places  # In the places' coordinates.
    table: np.ndarray  # (T, N): the readings that were used.
    fitted: Map
    left_out: LeftOut
    notes: list[str]

    def by_inverse_distance(self) -> np.ndarray:
        """The readings that were left out, from the other stations, weighted by 1/distance²."""
        points, seen = self.fitted.frame.points(self.stations.xy), ~np.isnan(self.table)
        estimates = np.full_like(self.table, np.nan)
        tried = np.flatnonzero(~np.isnan(self.left_out.mean).all(0))
        for some in np.array_split(tried, 1 + len(tried) * len(points) // _PAIRS_AT_ONCE):
            weights = 1 / cdist(points, points[some], "sqeuclidean").clip(np.finfo(np.float32).eps)
            weights[some, np.arange(len(some))] = 0
            total = seen @ weights
            estimates[:, some] = (
                np.nan_to_num(self.table) @ weights / np.where(total, total, np.nan)
            )
        return estimates


def survey(
    readings: Readings,
    trusted: np.ndarray,
    places: Any,
    covariates: Sequence[str],
    bounds: Bounds,
    crs: object,
    extras: Extras,
) -> Survey:
    """`places` is a DataFrame, a grid or a resolution; `crs` is that of the stations' x and y."""
    if readings.variable_count > 1:
        ways = [Option("value", [name]) for name in readings.variables]
        raise Unsettled("a map is of one variable, and the readings hold several", *ways)
    if readings.places is None:
        raise ValueError("a map needs the stations' coordinates")
    rows, stations = np.flatnonzero(readings.given), readings.places
    times, table = readings.clock.times[rows], trusted[rows].astype(float)
    at_stations = {name: a[rows] if len(a) > 1 else a for name, a in readings.covariates.items()}

    grid = None if isinstance(places, pd.DataFrame) else _as_grid(places, stations)
    if grid is None:
        xy, at_places = _points(places, stations, covariates)
        if crs and str(places.attrs.get("crs", crs)).upper() != str(crs).upper():
            raise ValueError(
                f"the stations are in {crs}, and the places in {places.attrs['crs']}: convert one"
            )
    else:
        stations = grid.in_own_system(stations, crs)
        at_places = {name: grid.raster(name, times) for name in covariates}
        for name in set(covariates) - set(at_stations):
            at_stations[name] = np.atleast_2d(grid.at_stations(at_places[name], stations))
    varying = [name for name in covariates if "time" in getattr(at_places[name], "dims", ())]
    fixed = [name for name in covariates if name not in varying]
    columns = _stacked(at_stations, fixed, varying, table.shape)
    table, notes = _with_covariates(table, columns, fixed + varying, readings.names)

    read, used = ~np.isnan(table).all(1), ~np.isnan(table).all(0)
    if not read.all():
        notes.append(f"Times with no reading, whose maps are empty: {np.sum(~read):,}.")
    table, columns = table[read][:, used], columns[read][:, used]
    stations = stations._replace(xy=stations.xy[used])
    columns = np.where(np.isnan(columns), np.nanmean(columns, (0, 1)), columns)  # In gaps alone.
    of_fixed, of_varying = np.dsplit(columns, [len(fixed)])
    fitted, left_out = fit_map(*stations, table, of_fixed[0], of_varying, _range(table, bounds))
    fitted = fitted._replace(quantiles=tuple(extras.quantiles))
    if extras.draws and extras.key is not None:
        fitted = fitted.with_draws(extras.key, extras.draws)
    notes += _beyond_the_stations(fitted, fixed + varying, at_places)

    dtype, mapped_rows, all_rows = readings.values.dtype, np.flatnonzero(read), range(len(read))
    if grid is None:
        there = np.reshape([at_places[name] for name in fixed], (len(fixed), len(xy))).T
        tables = fitted.at(xy, there, np.zeros((len(table), len(xy), 0)), dtype)
        frames = (pd.DataFrame(a, mapped_rows, places.index).reindex(all_rows) for a in tables)
        parts = [frame.set_axis(times) for frame in frames]
    else:
        rasters = [at_places[name] for name in fixed] + [at_places[name][read] for name in varying]
        arrays = (a.assign_coords(time=mapped_rows) for a in grid.mapped(fitted, rasters, dtype))
        parts = [a.reindex(time=all_rows).assign_coords(time=times.rename("time")) for a in arrays]
    return Survey(Filled(*parts[:2]), parts[2:], stations, table, fitted, left_out, notes)


def _stacked(
    at_stations: dict[str, np.ndarray], fixed: list[str], varying: list[str], shape: tuple[int, ...]
) -> np.ndarray:
    """The covariates, (T, N, fixed and then varying)."""
    if lacking := [name for name in fixed + varying if name not in at_stations]:
        raise ValueError(f"the stations have no column {listed(lacking)}, which is a covariate")
    for name in fixed:
        if np.any(np.fmax.reduce(at_stations[name]) > np.fmin.reduce(at_stations[name])):
            raise ValueError(f"{name!r} changes in time at the stations, and not at the places")
    tables = [np.fmax.reduce(at_stations[name]) for name in fixed]
    tables += [at_stations[name] for name in varying]
    return np.dstack([np.zeros((*shape, 0)), *(np.broadcast_to(a, shape) for a in tables)])


def _with_covariates(
    table: np.ndarray, columns: np.ndarray, covariates: list[str], stations: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """The readings that have them all, and notes on the others."""
    unknown, notes = np.isnan(columns) & ~np.isnan(table)[..., None], []
    for name, lost in zip(covariates, np.moveaxis(unknown, -1, 0), strict=True):
        if names := [stations[i] for i in np.flatnonzero(lost.any(0)).tolist()]:
            notes.append(
                f"Readings left out for want of {name!r}: {lost.sum():,}, at {listed(names)}."
            )
    if np.isnan(table := np.where(unknown.any(-1), np.nan, table)).all():
        raise ValueError("no reading is left to make a map from: do the places cover the stations?")
    return table, notes


def _range(table: np.ndarray, bounds: Bounds) -> tuple[float, float]:
    low, high = declared_range(bounds, None)
    is_skewed = np.nanmean(table) > np.nanmedian(table)
    return assumed_floor(table, is_skewed) if bounds[0] is None else low, high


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
    found = coordinate_headings(places.columns)
    if found is None or found.geographic != stations.geographic:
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

"""The one path from labelled readings and places to a map, for Python and for the command."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from gsp_jax.labelled.names import coordinate_headings, listed
from gsp_jax.labelled.readings import Places, Readings
from gsp_jax.labelled.records import Recipe, covariates_of, stations_of, taken
from gsp_jax.mapping.joint import zone_layers
from gsp_jax.mapping.map import Map, Questions
from gsp_jax.mapping.model import Located, MapModel

if TYPE_CHECKING:
    from gsp_jax.labelled.grids import Grid

_FAR_OUTSIDE = 0.5  # Of a covariate's range at the stations.
_WEIGHED_STATIONS = 200  # The nearest, by inverse distance.


class Survey(NamedTuple):
    """A map that is ready to be read at its places."""

    fitted: Map
    stations: Places  # Those that were used, in the places' coordinates.
    places: "pd.DataFrame | Grid"
    covariates: list[Any]  # At the places, in the model's order: arrays, or for a grid rasters.
    times: pd.Index
    is_read: np.ndarray  # For each of those.
    dtype: np.dtype
    notes: list[str]

    def layers(self) -> list[Any]:
        """The map's, as DataFrames of times × places or as DataArrays."""
        if isinstance(self.places, pd.DataFrame):
            return self._frames(self.fitted.at(self.cells()[0], self.dtype), self.places.index)
        rows, every = np.flatnonzero(self.is_read), range(len(self.times))
        arrays = self.places.mapped(self.fitted, self.covariates, self.dtype)
        arrays = [a.assign_coords(time=rows).reindex(time=every) for a in arrays]
        return [a.assign_coords(time=self.times.rename("time")) for a in arrays]

    def zone_layers(self, zones: Any) -> list[pd.DataFrame]:
        """The same for the mean over each zone. A cell of a grid in degrees counts by its area."""
        (cells, xy), (members, labels) = self.cells(), pd.factorize(self._zone_of_each(zones), True)
        if not len(labels):
            raise ValueError("zones gives no place a zone")
        is_even = isinstance(self.places, pd.DataFrame) or not self.places.is_in_even_degrees
        areas = np.ones(len(xy)) if is_even else np.cos(np.radians(xy[:, 1]))
        groups = pd.Series(members).groupby(members).indices
        inside = (groups[number] for number in range(len(labels)))
        layers = np.dstack(
            [zone_layers(self.fitted, cells.some(own), areas[own]) for own in inside]
        )
        return self._frames(layers.astype(self.dtype), pd.Index(labels, name="zone"))

    def cells(self) -> tuple[Located, np.ndarray]:
        """All the places in one list; and their coordinates as they were given."""
        if isinstance(self.places, pd.DataFrame):
            xy = given = _coordinates(self.places, self.stations)
            columns = self.covariates
        else:
            (xy, given), columns = (
                self.places.cells(),
                list(map(self.places.flattened, self.covariates)),
            )
        count, shape = len(self.fitted.model.standards.fixed.centre), (self.is_read.sum(), len(xy))
        varying = [np.zeros((*shape, 0)), *(np.broadcast_to(a, shape) for a in columns[count:])]
        return Located(
            xy, np.reshape(columns[:count], (count, len(xy))).T, np.dstack(varying)
        ), given

    def by_inverse_distance(self, is_tried: np.ndarray) -> np.ndarray:
        """Those readings from the other stations nearby, weighted by 1/distance²."""
        points, table = self.fitted.parts[0].samples.sites.points[:, :3], self.fitted.table
        tried, estimates = np.flatnonzero(is_tried.any(0)), np.full_like(table, np.nan)
        distances, nearest = KDTree(points).query(
            points[tried], range(1, min(len(points), _WEIGHED_STATIONS) + 1)
        )
        weights = (nearest != tried[:, None]) / (distances**2).clip(np.finfo(np.float32).eps)
        for estimate, row in zip(estimates, table, strict=True):
            total = np.sum(weights * ~np.isnan(row[nearest]), 1)
            estimate[tried] = np.nansum(weights * row[nearest], 1) / np.where(total, total, np.nan)
        return estimates

    def _frames(self, layers: np.ndarray, columns: pd.Index) -> list[pd.DataFrame]:
        rows, every = np.flatnonzero(self.is_read), range(len(self.times))
        return [pd.DataFrame(a, rows, columns).reindex(every).set_axis(self.times) for a in layers]

    def _zone_of_each(self, zones: Any) -> np.ndarray:
        if not isinstance(self.places, pd.DataFrame):
            return self.places.labels_of(zones)
        if isinstance(zones, str) and zones not in self.places:
            raise ValueError(f"the places have no column {zones!r} of zones")
        if isinstance(zones, pd.Series) and not zones.index.equals(self.places.index):
            zones = zones.reindex(self.places.index)
        labels = np.asarray(self.places[zones] if isinstance(zones, str) else zones)
        if labels.shape != (len(self.places),):
            raise ValueError(
                f"zones must have a label for each place, not the shape {labels.shape}"
            )
        return labels


def survey(
    readings: Readings, trusted: np.ndarray, places: Any, recipe: Recipe, questions: Questions
) -> Survey:
    """`places` is a DataFrame, a grid or a resolution. The recipe must be settled."""
    stations, at_stations = stations_of(readings), covariates_of(readings)
    times, names, crs = readings.clock.times[readings.given], recipe.covariates, recipe.crs
    if isinstance(places, pd.DataFrame):
        at_places = _columns(places, stations, names, crs)
    else:
        places = _as_grid(places, stations).seen_from(stations, crs)
        stations, at_places = (
            places.in_own_system(stations),
            {n: places.raster(n, times) for n in names},
        )
        for name in set(names) - set(at_stations):
            at_stations[name] = np.atleast_2d(places.at_stations(at_places[name], stations))
    varying = [name for name in names if "time" in getattr(at_places[name], "dims", ())]
    if recipe.model is not None:
        varying = _varying_in(recipe.model, varying, len(times))

    record, model, is_read, notes = taken(readings, trusted, recipe, at_stations, varying)
    if not is_read.all():
        notes.append(f"Times with no reading, whose maps are empty: {np.sum(~is_read):,}.")
    notes += _beyond_the_stations(model, at_places)
    covariates = [at_places[name] for name in model.labels.covariates]
    for place in (model.labels.covariates.index(name) for name in varying):
        if "time" in getattr(raster := covariates[place], "dims", ()):
            covariates[place] = raster[is_read]
        elif hasattr(raster, "dims"):
            covariates[place] = raster.expand_dims("time")
    used = stations._replace(xy=record.stations.xy)
    used = used if isinstance(places, pd.DataFrame) else places.in_own_system(used)
    fitted = Map.of(model, record, questions)
    return Survey(fitted, used, places, covariates, times, is_read, readings.values.dtype, notes)


def _varying_in(model: MapModel, at_places: list[str], times: int) -> list[str]:
    """The covariates that changed in time when it was fitted. One time needs no axis for that."""
    varying = list(model.labels.covariates[len(model.standards.fixed.centre) :])
    if fixed := [name for name in at_places if name not in varying]:
        raise ValueError(
            f"{listed(fixed)} changes in time at the places, and did not for the model"
        )
    if times > 1 and (still := [name for name in varying if name not in at_places]):
        raise ValueError(
            f"{listed(still)} changed in time for the model, and does not at the places"
        )
    return varying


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


def _coordinates(places: pd.DataFrame, stations: Places) -> np.ndarray:
    found = coordinate_headings(places.columns)
    if found is None or found.geographic != stations.geographic:
        wanted = "latitude and longitude" if stations.geographic else "x and y"
        raise ValueError(
            f"places needs columns {wanted}, as the stations have, not {listed(places.columns)}"
        )
    return places.iloc[:, list(found.columns)].to_numpy(float, na_value=np.nan)


def _columns(
    places: pd.DataFrame, stations: Places, covariates: Sequence[str], crs: object
) -> dict[str, Any]:
    """The covariates of a table of places, which is checked before any fit."""
    _coordinates(places, stations)
    if crs and str(places.attrs.get("crs", crs)).upper() != str(crs).upper():
        raise ValueError(
            f"the stations are in {crs}, and the places in {places.attrs['crs']}: convert one"
        )
    if lacking := [name for name in covariates if name not in places.columns]:
        raise ValueError(f"the places have no column {listed(lacking)}, which is a covariate")
    return {name: places[name].to_numpy(float, na_value=np.nan) for name in covariates}


def _beyond_the_stations(model: MapModel, at_places: dict[str, Any]) -> list[str]:
    scalings, names, notes = model.standards[1:], model.labels.covariates, []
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

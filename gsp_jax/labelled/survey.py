"""The one path from labelled readings and places to a map, for Python and for the command."""

import functools
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from gsp_jax.labelled import plausibility
from gsp_jax.labelled.names import listed
from gsp_jax.labelled.places import Places, places_of
from gsp_jax.labelled.points import Points
from gsp_jax.labelled.readings import Readings
from gsp_jax.labelled.records import MapSettings, Observed, observed, usable_record
from gsp_jax.labelled.regions import Polygons, Region
from gsp_jax.mapping.joint import zone_layers
from gsp_jax.mapping.map import Map, Questions
from gsp_jax.mapping.model import Located, MapModel

if TYPE_CHECKING:
    from gsp_jax.labelled.grids import Grid

_WEIGHED_STATIONS = 200  # The nearest, by inverse distance.


class MapInputs(NamedTuple):
    """Readings and places that have been checked against each other. Nothing is fitted yet."""

    seen: Observed
    places: "Points | Grid"
    at_places: dict[str, Any]  # The covariates: arrays, or rasters whose time comes first.
    region: Region
    zones: dict[Any, np.ndarray]  # The positions of each one's places.
    far: list[str]  # Said if the stations are nowhere near the places.
    notes: list[str]


class Survey(NamedTuple):
    """A map that is ready to be read at its places."""

    fitted: Map
    inputs: MapInputs
    stations: Places  # Those that were used, in the places' coordinates.
    locate: Callable[[np.ndarray], np.ndarray]  # From those to the model's; NaN if it stays empty.
    covariates: list[Any]  # At the places, in the model's order.
    is_read: np.ndarray  # For each of the readings' times.
    notes: list[str]

    def layers(self) -> list[Any]:
        """Computes the map's layers, as DataFrames of times × places or as DataArrays."""
        seen, places = self.inputs.seen, self.inputs.places
        if isinstance(places, Points):
            return self._frames(self.fitted.at(self.cells(), seen.dtype), places.table.index)
        from gsp_jax.labelled.arrays import as_deviation

        rows, every = np.flatnonzero(self.is_read), range(len(seen.times))
        values, std, *extras = (
            a.assign_coords(time=rows)
            .reindex(time=every)
            .assign_coords(time=seen.times.rename("time"))
            .rename(seen.name)
            .assign_attrs(seen.attributes)
            for a in places.mapped(self.fitted, self.locate, self.covariates, seen.dtype)
        )
        asked = self.fitted.questions
        for chance in extras[len(asked.quantiles) :][: len(asked.above)]:
            chance.attrs = {"units": "1"}
        return [values, as_deviation(std), *extras]

    def zone_layers(self) -> list[pd.DataFrame]:
        """Computes the layers of each zone's mean. A cell in degrees counts by its area."""
        cells, places, zones = self.cells(), self.inputs.places, self.inputs.zones
        areas = np.ones(len(cells.xy))
        if not isinstance(places, Points) and places.system.geographic and places.is_regular:
            areas = np.cos(np.radians(places.cells().xy[:, 1]))
        layers = [zone_layers(self.fitted, cells.some(own), areas[own]) for own in zones.values()]
        means = np.dstack(layers).astype(self.inputs.seen.dtype)
        return self._frames(means, pd.Index(list(zones), name="zone"))

    def cells(self) -> Located:
        """All the places in one list."""
        places = self.inputs.places
        is_wanted = np.reshape(places.flattened(places.wanted()), (-1, 1))  # type: ignore[arg-type]
        xy = self.locate(np.where(is_wanted, places.cells().xy, np.nan))
        columns = list(map(places.flattened, self.covariates))
        count, shape = len(self.fitted.model.standards.fixed.centre), (self.is_read.sum(), len(xy))
        varying = [np.zeros((*shape, 0)), *(np.broadcast_to(a, shape) for a in columns[count:])]
        return Located(xy, np.reshape(columns[:count], (count, len(xy))).T, np.dstack(varying))

    def by_inverse_distance(self, is_tried: np.ndarray) -> np.ndarray:
        """Estimates the marked readings from the other stations nearby, weighted by 1/distance²."""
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
        rows, times = np.flatnonzero(self.is_read), self.inputs.seen.times
        every = range(len(times))
        return [pd.DataFrame(a, rows, columns).reindex(every).set_axis(times) for a in layers]


def checked_inputs(
    readings: Readings, trusted: np.ndarray, given: Any, settings: MapSettings, region: Region
) -> MapInputs:
    """Reads the covariates at the stations and at the places, and checks each against the other.

    `given` is a DataFrame of places, a grid or a resolution. The settings must be settled.
    """
    seen = observed(readings, trusted, settings)
    read = seen.stations._replace(xy=seen.stations.xy[~np.isnan(seen.table).all(0)])
    places = _places(given, read, settings.crs, region)
    far = plausibility.far_from(read.seen_as(places.system), places.box())

    at_places: dict[str, Any] = {}
    notes = []
    for name in settings.covariates:
        if (grid := settings.rasters.get(name)) is not None:
            raster = grid.covariate(name, seen.times)
            at_places[name] = grid.resampled(raster, places.cells(), places.sizes)
            continue
        at_places[name] = places.covariate(name, seen.times)
        if not isinstance(places, Points):
            notes += seen.read_from(places, at_places[name], name)
    if region.max_distance is not None and not region.max_distance > 0:
        raise ValueError(f"the largest distance must be positive, not {region.max_distance:g}")
    if region.mask is not None and not any(map(len, region.mask.members(places.cells()))):
        raise ValueError("no place lies inside the mask: check its CRS")
    zones = {} if region.zones is None else _members(places, region.zones, notes)
    return MapInputs(seen, places, at_places, region, zones, far, [*seen.notes, *notes])


def survey(inputs: MapInputs, settings: MapSettings, questions: Questions) -> Survey:
    """Conditions a model on the readings, after fitting one unless the settings have it."""
    seen, places, at_places = inputs.seen, inputs.places, inputs.at_places
    varying = [name for name, a in at_places.items() if "time" in getattr(a, "dims", ())]
    if settings.model is not None:
        varying = _varying_in(settings.model, varying, len(seen.times))

    record, model, is_read, notes = usable_record(seen, settings, varying)
    if not is_read.all():
        notes.append(f"Times with no reading, whose maps are empty: {np.sum(~is_read):,}.")
    covariates = [at_places[name] for name in model.labels.covariates]
    notes += plausibility.beyond_the_stations(model, covariates)
    for place in (model.labels.covariates.index(name) for name in varying):
        if "time" in getattr(raster := covariates[place], "dims", ()):
            covariates[place] = raster[is_read]
        elif hasattr(raster, "dims"):
            covariates[place] = raster.expand_dims("time")
    used = seen.stations._replace(xy=record.stations.xy)
    locate = functools.partial(inputs.region._replace(zones=None).locate, used, places.system)
    fitted, notes = Map.of(model, record, questions), [*inputs.notes, *notes]
    return Survey(fitted, inputs, used.seen_as(places.system), locate, covariates, is_read, notes)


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


def _places(given: Any, stations: Places, crs: str, region: Region) -> "Points | Grid":
    """Makes points or a grid. An x and y that state no CRS are in `crs`, or in the stations'."""
    if not (crs or stations.geographic):
        crs = stations.crs
    if isinstance(given, pd.DataFrame):
        return Points(given, places_of(given, "places")).in_crs(crs)
    if not (isinstance(given, numbers.Real) or hasattr(given, "coords")):
        kind = type(given).__name__
        raise TypeError(f"places must be a DataFrame, an xarray grid or a resolution, not a {kind}")
    from gsp_jax.labelled.grids import Grid  # A DataFrame needs no xarray.

    if not isinstance(given, numbers.Real):
        return Grid.of(given).in_crs(crs)
    covered = stations.seen_as(Places(stations.xy, False).in_crs(crs)) if crs else stations
    parts = [covered] if region.mask is None else region.mask.outlines(covered)
    parts += region.zones.outlines(covered) if isinstance(region.zones, Polygons) else []
    covered = covered._replace(xy=np.vstack([part.xy for part in parts]))
    return Grid.around(covered, float(given), region.extent)


def _members(places: "Points | Grid", zones: Any, notes: list[str]) -> dict[Any, np.ndarray]:
    """The positions of each zone's places. Polygons of one name are one zone."""
    if not isinstance(zones, Polygons):
        labels = pd.Series(places.labels_of(zones))
        members = labels.groupby(labels).indices
    else:
        found = pd.Series(zones.members(places.cells()), zones.shapes.index)
        members = {name: np.unique(np.hstack(list(own))) for name, own in found.groupby(level=0)}
        if empty := [name for name, own in members.items() if not len(own)]:
            notes.append(f"Zones that hold no place, and are left out: {listed(empty)}.")
            members = {name: own for name, own in members.items() if len(own)}
        if not isinstance(places, Points):
            box, shape = places.box(), np.array(list(places.sizes.values()))
            slack = np.ptp(box, axis=0) / np.maximum(shape[::-1] - 1, 1)  # A cell.
            middle, reach = box.mean(0), np.ptp(box, axis=0) / 2 + slack
            outlines = (own.turned_towards(middle[0]) for own in zones.outlines(places.system))
            beyond = [(abs(own.xy - middle) > reach).any() for own in outlines]
            if cut := [name for name in found.index[beyond].unique() if name in members]:
                notes.append(f"Zones that go beyond the grid, and count within it: {listed(cut)}.")
    if not members:
        raise ValueError("zones gives no place a zone")
    return members

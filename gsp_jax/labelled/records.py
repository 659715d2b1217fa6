"""Labelled readings as the record that a map is made from, and the model of that record."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from gsp_jax.filling.fitting.transform import assumed_floor
from gsp_jax.filling.history.quantities import Bounds, declared_range
from gsp_jax.labelled import plausibility
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.names import is_listed, key, listed
from gsp_jax.labelled.places import Places
from gsp_jax.labelled.readings import Readings
from gsp_jax.mapping.fitting import fit_model
from gsp_jax.mapping.model import Located, MapLabels, MapModel, Record

if TYPE_CHECKING:
    import xarray as xr

    from gsp_jax.labelled.grids import Grid


class MapSettings(NamedTuple):
    """What the user has said of a map's readings. Most fields are `interpolate`'s arguments."""

    covariates: Sequence[str] = ()
    bounds: Bounds = (None, None)
    crs: str = ""  # Of any x and y that state none.
    noise: Any = None
    model: MapModel | None = None
    rasters: Mapping[str, "Grid"] = {}  # The covariates that have a grid of their own.

    def settled(self) -> "MapSettings":
        """Takes the covariates from a fitted model, and refuses settings that contradict it."""
        if (model := self.model) is None:
            return self
        if not isinstance(model, MapModel):
            raise TypeError(
                f"a map's model must come from fit_map, not be a {type(model).__name__}"
            )
        covariates = model.labels.covariates
        if self.covariates and set(self.covariates) != set(covariates):
            wanted = f"the covariates {listed(covariates)}" if covariates else "no covariates"
            raise ValueError(
                f"the model was fitted with {wanted}, and is given {listed(self.covariates)}"
            )
        if tuple(self.bounds) != (None, None):
            raise ValueError("a fitted model has its own bounds: give them when fitting")
        return self._replace(covariates=covariates)

    @property
    def columns(self) -> list[str]:
        """The names of the columns that must be read beside the readings."""
        return [*self.covariates, *([self.noise] if isinstance(self.noise, str) else [])]

    def known_stations(self) -> pd.DataFrame | None:
        """Returns the fitted model's stations, with their fixed covariates."""
        if self.model is None:
            return None
        (xy, fixed, _), labels = self.model.record.stations, self.model.labels
        columns = [*_system(self.model).axes, *labels.covariates[: fixed.shape[1]]]
        sites = np.vstack([np.c_[xy, fixed], labels.unread_sites])
        stations = pd.DataFrame(sites, labels.stations + labels.unread, columns)
        stations.attrs = {"source": "the model", "crs": labels.crs}
        return stations


def _system(model: MapModel) -> Places:
    return Places(model.record.stations.xy, model.standards.frame.geographic, model.labels.crs)


class Observed(NamedTuple):
    """One variable at its stations, and at the times that were given."""

    table: np.ndarray  # (T, N), in float64.
    names: Sequence[str]
    times: pd.Index
    stations: Places
    covariates: dict[str, np.ndarray]  # Each is (T, N) or (1, N).
    name: str | None
    attributes: dict[str, object]
    dtype: np.dtype
    notes: list[str]

    def read_from(self, grid: "Grid", raster: "xr.DataArray", name: str) -> list[str]:
        """Takes a covariate from its raster; or if the stations have their own, compares them."""
        if name in self.covariates and (raster.chunks or len(grid.dimensions) < 2):
            return []
        there = np.atleast_2d(grid.at_stations(raster, self.stations))
        return plausibility.disagreement(name, self.covariates.setdefault(name, there), there)


class UsableRecord(NamedTuple):
    """The readings that can be used."""

    record: Record
    model: MapModel
    is_read: np.ndarray  # For each time that was given: whether it is in the record.
    notes: list[str]


def observed(readings: Readings, trusted: np.ndarray, settings: MapSettings) -> Observed:
    """Takes one variable's readings, in a fitted model's CRS, and reads the rasters at them."""
    if readings.variable_count > 1:
        ways = [Option("value", [name]) for name in readings.variables]
        raise Unsettled("a map is of one variable, and the readings hold several", *ways)
    if readings.places is None:
        raise ValueError("a map needs the stations' coordinates")
    stations, table = readings.places.in_crs(settings.crs), trusted[readings.given].astype(float)
    notes = []
    if (is_unplaced := plausibility.unplaced(stations) & ~np.isnan(table).all(0)).any():
        table[:, is_unplaced] = np.nan
        notes.append(
            "Stations at (0, 0), far from all others, which are left out as having no position: "
            f"{listed(list(compress(readings.names, is_unplaced)))}."
        )
    if settings.model is not None:
        stations = stations.seen_as(_system(settings.model).in_crs(stations.crs))
    elif stations.unit != 1:  # A model keeps its CRS, and no unit.
        stations = stations.seen_as(stations._replace(unit=1))
    covariates = {
        name: a[readings.given] if len(a) > 1 else a
        for name, a in readings.covariates.items()
        if not is_listed(name, readings.variables)  # The readings never explain themselves.
    }
    times, name = readings.clock.times[readings.given], next(iter(readings.variables), None)
    seen = Observed(
        table,
        readings.names,
        times,
        stations,
        covariates,
        name,
        readings.attributes,
        readings.values.dtype,
        notes,
    )
    for covariate, grid in settings.rasters.items():
        notes += seen.read_from(grid, grid.covariate(covariate, times), covariate)
    return seen


def changes_in_time(table: np.ndarray) -> bool:
    return bool(np.any(np.fmax.reduce(table) > np.fmin.reduce(table)))


def usable_record(seen: Observed, settings: MapSettings, varying: list[str]) -> UsableRecord:
    """Leaves out the readings that cannot be used, and fits a model unless the settings have one.

    `varying` names the covariates that change in time.
    """
    (xy, geographic, crs, _), table, at_stations = seen.stations, seen.table, seen.covariates
    if seen.name in set(settings.covariates) - set(at_stations):
        raise ValueError(f"the covariate {seen.name!r} is the readings' own name: rename one")
    fixed = [name for name in settings.covariates if name not in varying]
    columns = _stacked(at_stations, fixed, varying, table.shape)
    table, notes = _with_covariates(table, columns, fixed + varying, seen.names)
    is_read, used = ~np.isnan(table).all(1), ~np.isnan(table).all(0)
    unread_sites = np.c_[xy, columns[0, :, : len(fixed)]][~used]
    table, columns = table[is_read][:, used], columns[is_read][:, used]
    columns = np.where(np.isnan(columns), np.nanmean(columns, (0, 1)), columns)  # In gaps alone.

    stations = Located(xy[used], columns[0, :, : len(fixed)], columns[..., len(fixed) :])
    record = Record(stations, table, _noise(settings.noise, seen.names, used, at_stations))
    notes += plausibility.thinly_read(seen.stations._replace(xy=xy[used]), table)
    if (model := settings.model) is None:
        times = tuple(map(str, seen.times[is_read]))
        read, unread = (tuple(map(str, compress(seen.names, own))) for own in (used, ~used))
        labels = MapLabels(read, times, (*fixed, *varying), crs, unread, unread_sites)
        model = fit_model(record, geographic, _range(table, settings.bounds), labels)
    elif np.nanmin(table) < model.bounds[0] or np.nanmax(table) > model.bounds[1]:
        raise ValueError(
            f"the readings run from {np.nanmin(table):g} to {np.nanmax(table):g}, and the model's "
            "bounds are {:g} to {:g}: fit it anew, with wider bounds".format(*model.bounds)
        )
    return UsableRecord(record, model, is_read, notes)


def _stacked(
    at_stations: dict[str, np.ndarray], fixed: list[str], varying: list[str], shape: tuple[int, ...]
) -> np.ndarray:
    """The covariates, (T, N, fixed and then varying)."""
    if lacking := [name for name in fixed + varying if name not in at_stations]:
        raise ValueError(f"the stations have no column {listed(lacking)}, which is a covariate")
    for name in fixed:
        if changes_in_time(at_stations[name]):
            raise ValueError(f"{name!r} changes in time at the stations, and not at the places")
    tables = [np.fmax.reduce(at_stations[name]) for name in fixed]
    tables += [at_stations[name] for name in varying]
    return np.dstack([np.zeros((*shape, 0)), *(np.broadcast_to(a, shape) for a in tables)])


def _with_covariates(
    table: np.ndarray, columns: np.ndarray, covariates: list[str], stations: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """Blanks the readings that lack a covariate, and returns notes that name their stations."""
    unknown, notes = np.isnan(columns) & ~np.isnan(table)[..., None], []
    for name, lost in zip(covariates, np.moveaxis(unknown, -1, 0), strict=True):
        if names := [stations[i] for i in np.flatnonzero(lost.any(0)).tolist()]:
            notes.append(
                f"Readings left out for want of {name!r}: {lost.sum():,}, at {listed(names)}."
            )
    if np.isnan(table := np.where(unknown.any(-1), np.nan, table)).all():
        raise ValueError("no reading is left to make a map from: do the places cover the stations?")
    return table, notes


def _noise(
    given: Any, names: Sequence[str], used: np.ndarray, columns: dict[str, np.ndarray]
) -> np.ndarray:
    """Returns the standard deviation of each used station's own error."""
    if isinstance(given, str):
        if given not in columns or changes_in_time(columns[given]):
            raise ValueError(
                f"the noise {given!r} must be a column with one number for each station"
            )
        noise = np.fmax.reduce(columns[given]) * np.ones(len(names))
    elif isinstance(given, pd.Series | dict):
        by_key = {key(name): value for name, value in given.items()}
        noise = np.array([by_key.get(key(name), np.nan) for name in names], float)
    elif np.ndim(given):
        raise ValueError("noise must be a number, a Series by station, or a column of stations")
    else:
        noise = np.full(len(names), given or 0, float)
    if (is_bad := used & ~((noise >= 0) & (noise < np.inf))).any():
        raise ValueError(
            f"station {names[is_bad.argmax()]!r} has the noise {noise[is_bad][0]:g}: it must be a "
            "standard deviation, or 0 where that is not known"
        )
    return noise[used]


def _range(table: np.ndarray, bounds: Bounds) -> tuple[float, float]:
    low, high = declared_range(bounds, None)
    is_skewed = np.nanmean(table) > np.nanmedian(table)
    return float(assumed_floor(table, is_skewed) if bounds[0] is None else low), float(high)

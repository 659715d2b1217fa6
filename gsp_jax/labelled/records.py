"""Labelled readings as the record that a map is made from, and the model of that record."""

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gsp_jax.filling.fitting.transform import assumed_floor
from gsp_jax.filling.history.quantities import Bounds, declared_range
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.names import key, listed
from gsp_jax.labelled.readings import Places, Readings
from gsp_jax.mapping.fitting import fit_model
from gsp_jax.mapping.model import Located, MapLabels, MapModel, Record


class Recipe(NamedTuple):
    """What is said of the readings. Most fields are `interpolate`'s arguments."""

    covariates: Sequence[str] = ()
    bounds: Bounds = (None, None)
    crs: object = None  # Of the stations' x and y.
    noise: Any = None
    model: MapModel | None = None

    def settled(self) -> "Recipe":
        """A model knows its covariates, its bounds and its CRS."""
        if (model := self.model) is None:
            return self
        if not isinstance(model, MapModel):
            raise TypeError(
                f"a map's model must come from fit_map, not be a {type(model).__name__}"
            )
        covariates, crs = model.labels.covariates, model.labels.crs
        if self.covariates and set(self.covariates) != set(covariates):
            wanted = f"the covariates {listed(covariates)}" if covariates else "no covariates"
            raise ValueError(
                f"the model was fitted with {wanted}, and is given {listed(self.covariates)}"
            )
        if tuple(self.bounds) != (None, None):
            raise ValueError("a fitted model has its own bounds: give them when fitting")
        if self.crs and crs and str(self.crs).upper() != crs.upper():
            raise ValueError(f"the model's stations were in {crs}, and these are in {self.crs}")
        return self._replace(covariates=covariates, crs=self.crs or crs or None)

    @property
    def columns(self) -> list[str]:
        """To be read beside the readings."""
        return [*self.covariates, *[self.noise] * isinstance(self.noise, str)]

    def known_stations(self) -> pd.DataFrame | None:
        """The model's, with their fixed covariates."""
        if self.model is None:
            return None
        (xy, fixed, _), labels = self.model.record.stations, self.model.labels
        axes = ["longitude", "latitude"] if self.model.standards.frame.geographic else ["x", "y"]
        columns = [*axes, *labels.covariates[: fixed.shape[1]]]
        sites = np.vstack([np.c_[xy, fixed], labels.unread_sites])
        stations = pd.DataFrame(sites, labels.stations + labels.unread, columns)
        stations.attrs["source"] = "the model"
        return stations


class Taken(NamedTuple):
    """The readings that can be used."""

    record: Record
    model: MapModel
    is_read: np.ndarray  # For each time that was given: whether it is in the record.
    notes: list[str]


def stations_of(readings: Readings) -> Places:
    if readings.variable_count > 1:
        ways = [Option("value", [name]) for name in readings.variables]
        raise Unsettled("a map is of one variable, and the readings hold several", *ways)
    if readings.places is None:
        raise ValueError("a map needs the stations' coordinates")
    return readings.places


def covariates_of(readings: Readings) -> dict[str, np.ndarray]:
    """At the stations and the times that were given: each is (T, N) or (1, N)."""
    return {name: a[readings.given] if len(a) > 1 else a for name, a in readings.covariates.items()}


def changes_in_time(table: np.ndarray) -> bool:
    return bool(np.any(np.fmax.reduce(table) > np.fmin.reduce(table)))


def taken(
    readings: Readings,
    trusted: np.ndarray,
    recipe: Recipe,
    at_stations: dict[str, np.ndarray],
    varying: list[str],
) -> Taken:
    """It fits a model, unless the recipe has one. `varying` names the covariates that change."""
    (xy, geographic), table = stations_of(readings), trusted[readings.given].astype(float)
    fixed = [name for name in recipe.covariates if name not in varying]
    columns = _stacked(at_stations, fixed, varying, table.shape)
    table, notes = _with_covariates(table, columns, fixed + varying, readings.names)
    is_read, used = ~np.isnan(table).all(1), ~np.isnan(table).all(0)
    unread_sites = np.c_[xy, columns[0, :, : len(fixed)]][~used]
    table, columns = table[is_read][:, used], columns[is_read][:, used]
    columns = np.where(np.isnan(columns), np.nanmean(columns, (0, 1)), columns)  # In gaps alone.

    stations = Located(xy[used], columns[0, :, : len(fixed)], columns[..., len(fixed) :])
    record = Record(stations, table, _noise(recipe.noise, readings.names, used, at_stations))
    if (model := recipe.model) is None:
        times = tuple(map(str, readings.clock.times[readings.given][is_read]))
        read, unread = (tuple(map(str, compress(readings.names, own))) for own in (used, ~used))
        crs = str(recipe.crs or "")
        labels = MapLabels(read, times, (*fixed, *varying), crs, unread, unread_sites)
        model = fit_model(record, geographic, _range(table, recipe.bounds), labels)
    elif model.standards.frame.geographic != geographic:
        raise ValueError("of the model's stations and these, one is in degrees and one in x and y")
    elif np.nanmin(table) < model.bounds[0] or np.nanmax(table) > model.bounds[1]:
        raise ValueError(
            f"the readings run from {np.nanmin(table):g} to {np.nanmax(table):g}, and the model's "
            "bounds are {:g} to {:g}: fit it anew, with wider bounds".format(*model.bounds)
        )
    return Taken(record, model, is_read, notes)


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


def _noise(
    given: Any, names: Sequence[str], used: np.ndarray, columns: dict[str, np.ndarray]
) -> np.ndarray:
    """Of the stations that are used."""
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

"""The one path from labelled readings to their fill, for Python and for the command."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import numpy as np
import pandas as pd

from gsp_jax.filling.fitting.fit import learn
from gsp_jax.filling.fitting.transform import Bounds, declared_range, looks_circular, require_within
from gsp_jax.filling.model import remarks as model_remarks
from gsp_jax.filling.model.brackets import brackets
from gsp_jax.filling.model.filling import Posterior, condition
from gsp_jax.filling.model.model import Labels, Model
from gsp_jax.filling.screening.faults import Faults, find_faults, kind_at
from gsp_jax.graphs.laplacian import laplacian
from gsp_jax.labelled.advice import Option, Unsettled, Wording
from gsp_jax.labelled.alignment import first_row, model_columns
from gsp_jax.labelled.arrow import ArrowTable, from_pandas, is_arrow, to_pandas
from gsp_jax.labelled.frames import from_frame
from gsp_jax.labelled.network import connect
from gsp_jax.labelled.readings import Layout, Readings, within_record
from gsp_jax.numerics import checks, progress
from gsp_jax.numerics.arrays import Table

if TYPE_CHECKING:
    import xarray as xr


class Treatment(NamedTuple):
    """What is known of the quantity, and what to fill: `fill_labelled`'s arguments."""

    ordered: bool = True
    bounds: Bounds = (None, None)
    circular: float | None = None
    max_gap: int | None = None
    replace_suspect: bool = False
    genuine: Sequence[float] = ()  # Values that are never suspect.
    inside: bool = False

    def under(self, model: Model | None) -> "Treatment":
        """A fitted model has settled the bounds and the period."""
        if self.inside and not self.ordered:
            raise ValueError("unordered rows have no first and last reading to stay inside of")
        if model is None:
            return self
        if not isinstance(model, Model):
            raise TypeError(f"model must come from fit_labelled, not be a {type(model).__name__}")
        if tuple(self.bounds) != (None, None) or self.circular is not None:
            raise ValueError(
                "a fitted model has its own bounds and circular: give them when fitting"
            )
        if model.ordered and not self.ordered:
            raise ValueError(
                "the model was fitted to rows in time, and would take these for consecutive times "
                "too: fit one to unordered rows"
            )
        circular = None if model.circle is None else float(model.circle.period)
        return self._replace(circular=circular)


def lay_out(table: "pd.DataFrame | ArrowTable | xr.DataArray", layout: Layout) -> Readings:
    """A DataFrame or a DataArray as readings on a graph."""
    layout = layout._replace(
        stations=_as_frame(layout.stations, "stations"), edges=_as_frame(layout.edges, "edges")
    )
    if isinstance(table, pd.DataFrame):
        readings: Readings = from_frame(table, layout)
    elif is_arrow(table):
        readings = from_frame(to_pandas(table), layout).restored_by(lambda f: from_pandas(f, table))
    elif hasattr(table, "dims") and hasattr(table, "dtype"):
        from gsp_jax.labelled.arrays import from_array  # A DataFrame needs no xarray.

        readings = from_array(cast("xr.DataArray", table), layout)
    else:
        raise TypeError(f"table must be a DataFrame or a DataArray, not a {_type_name(table)}")
    return on_graph(readings, layout)


def on_graph(readings: Readings, layout: Layout) -> Readings:
    if np.isnan(readings.values).all() and layout.labels is None:
        raise ValueError("the table holds no readings: every value is missing")
    connect(readings, layout)
    return readings


def _as_frame(given: object, name: str) -> pd.DataFrame | None:
    if given is None or isinstance(given, pd.DataFrame):
        return given
    if not is_arrow(given):
        raise TypeError(f"{name} must be a DataFrame, not a {_type_name(given)}")
    return to_pandas(given)


def _type_name(thing: object) -> str:
    return f"{type(thing).__module__.partition('.')[0]}.{type(thing).__name__}"


def screen(readings: Readings, treatment: Treatment, model: Model | None = None) -> Faults:
    """Refuses readings that are out of bounds, and finds those that are suspect."""
    values, circular = readings.values, treatment.circular
    if len(infinite := np.argwhere(np.isinf(values))):
        raise ValueError(f"{readings.where(*infinite[0])}: the value is infinite")
    require_within(values, "the table", *declared_range(treatment.bounds, circular), readings.where)
    if model is None and readings.adjacency is None:
        raise Unsettled("the table needs a graph", Option("graph"))
    L = None if readings.adjacency is None else -readings.adjacency  # Its diagonal is not read.
    return find_faults(L, values, treatment.ordered, circular, treatment.genuine)


def remarks(
    readings: Readings, treatment: Treatment, faults: Faults, wording: Wording, most: int = 20
) -> list[str]:
    """What a user should know of the readings before trusting their fill."""
    notes = list(readings.doubts)
    if len(entries := np.argwhere(faults.any_kind)):
        fate = "replaced" if treatment.replace_suspect else "left as they are"
        follows = np.pad(faults.stuck[1:] & faults.stuck[:-1], ((1, 0), (0, 0)))
        firsts = [(row, column) for row, column in entries if not follows[row, column]]
        notes.append(f"Suspect readings, not learned from and {fate}: {len(entries):,}.")
        notes += [
            f"  {readings.where(row, column)}: {readings.values[row, column]:g} is "
            f"{kind_at(faults, row, column)}"
            for row, column in firsts[:most]
        ]
        if len(firsts) > most:
            notes.append("  and more")
    if treatment.circular is None and looks_circular(readings.values):
        circular = wording(Option("circular", [360]))
        notes.append(f"These look like directions: pass {circular} if they are.")
    return notes


def fit(readings: Readings, treatment: Treatment, faults: Faults) -> Model:
    trusted = np.where(faults.any_kind, np.nan, readings.values)
    L = laplacian(readings.adjacency)
    model = learn(L, trusted, treatment.ordered, treatment.bounds, treatment.circular)
    clock, places = readings.clock, readings.places
    keeps_phase = not any(clock.shortened_by % period for period in model.periods)
    # A grid's cells are named for their places.
    xy = () if places is None or readings.image else tuple(map(tuple, places.xy.tolist()))
    labels = Labels(tuple(readings.names), clock.steps if keeps_phase else None, xy)
    return dataclasses.replace(model, labels=labels)


def wanted(readings: Readings, treatment: Treatment, faults: Faults) -> np.ndarray:
    """The entries that may change. All others are measured, and come back as they are."""
    return np.isnan(readings.values) | (faults.any_kind & treatment.replace_suspect)


class Job:
    """A model and the readings that it fills, lined up by name and time."""

    def __init__(
        self, readings: Readings, treatment: Treatment, faults: Faults, model: Model | None
    ) -> None:
        """With no model, it fits one."""
        self.readings, self.start, self.columns = readings, 0, np.arange(len(readings.names))
        if model is not None:
            self.start, xy = first_row(model, readings.clock.steps), readings.places
            self.columns = model_columns(model, readings.names, None if xy is None else xy.xy)
        self.model = model = fit(readings, treatment, faults) if model is None else model
        self.trusted = np.full((len(readings.values), model.size), np.nan, readings.values.dtype)
        self.trusted[:, self.columns] = np.where(faults.any_kind, np.nan, readings.values)
        self.wanted = wanted(readings, treatment, faults)
        self.outside = treatment.inside & ~within_record(readings.values)
        self.too_long = np.zeros_like(self.wanted)
        if treatment.max_gap is not None:
            longest = checks.integer(treatment.max_gap, "max_gap", 0)
            self.too_long = _gap_lengths(self.wanted) > longest

    def remarks(self) -> list[str]:
        """What casts doubt on the error bars."""

        def where(row: int, column: int) -> str:
            return self.readings.where(row, int(np.argmax(self.columns == column)))

        of_readings = model_remarks.of_readings(self.model, self.trusted, where)
        return [*model_remarks.of_model(self.model), *of_readings]

    @functools.cached_property
    def posterior(self) -> Posterior:
        progress.report("filling", progress.FITTED)
        return condition(self.model, self.trusted, self.start)

    def filled(self) -> tuple[np.ndarray, np.ndarray]:
        """The values and their deviations."""
        values, std = self.posterior.filled()
        return self._estimates(values), self._placed(std, 0)

    def quantiles(self, q: Sequence[float]) -> np.ndarray:
        return self._estimates(self.posterior.quantiles(np.array(q)))

    def draws(self, seed: int, count: int) -> np.ndarray:
        return self._estimates(self.posterior.draws(jax.random.key(seed), count))

    def _estimates(self, tables: Table) -> np.ndarray:
        low, high, _ = self.readings.valid
        return self._placed(np.asarray(tables).clip(low, high), self.readings.values)

    def _placed(self, tables: Table, elsewhere: np.ndarray | int) -> np.ndarray:
        left = self.too_long | self.outside
        estimates = np.where(left, np.nan, np.asarray(tables)[..., self.columns])
        return np.where(self.wanted, estimates, elsewhere)


def _gap_lengths(gaps: np.ndarray) -> np.ndarray:
    """The rows in the gap that each entry lies in, and 0 outside one."""
    nearest, row = brackets(np.where(gaps, np.nan, np.float32(0))), np.arange(len(gaps))[:, None]
    back, forth = np.minimum(nearest.since, row + 1), np.minimum(nearest.until, row[::-1] + 1)
    return np.where(gaps, back + forth - 1, 0)

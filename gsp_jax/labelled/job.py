"""The one path from labelled readings to their fill, for Python and for the command."""

import dataclasses
import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
import pandas as pd

from gsp_jax.filling.fitting.learning import learn
from gsp_jax.filling.fitting.transform import (
    Bounds,
    Quantity,
    declared_range,
    looks_circular,
    quantities_of,
    require_within,
)
from gsp_jax.filling.model import remarks as model_remarks
from gsp_jax.filling.model.brackets import brackets
from gsp_jax.filling.model.model import Labels, Model
from gsp_jax.filling.model.posterior import Posterior, condition
from gsp_jax.filling.screening.faults import Faults, faults_by_variable, kind_at
from gsp_jax.filling.screening.fill_codes import covariate_codes
from gsp_jax.labelled import covariates
from gsp_jax.labelled.advice import Option, Unsettled, Wording
from gsp_jax.labelled.alignment import first_row, model_columns
from gsp_jax.labelled.arrow import from_pandas, is_arrow, to_pandas
from gsp_jax.labelled.columns import Stated
from gsp_jax.labelled.frames import from_frame
from gsp_jax.labelled.names import key, listed
from gsp_jax.labelled.network import connect, graph_to_fit
from gsp_jax.labelled.readings import Layout, Readings, within_record
from gsp_jax.numerics import checks, progress
from gsp_jax.numerics.arrays import Table

Said = TypeVar("Said")
ByVariable: TypeAlias = Said | Sequence[Said] | Mapping[str, Said]
"""Said of all variables at once, of each in turn, or of some by name."""


class Treatment(NamedTuple):
    """What is known of the quantities, and what to fill: `fill_labelled`'s arguments."""

    ordered: bool = True
    bounds: ByVariable[Bounds] = (None, None)
    circular: ByVariable[float | None] = None
    max_gap: int | None = None
    replace_suspect: bool = False
    genuine: Sequence[float] = ()  # Values that are never suspect.
    inside: bool = False

    def under(self, model: Model | None) -> "Treatment":
        """A fitted model has settled the bounds and the periods."""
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
        turns = [None if circle is None else float(circle.period) for circle in model.circles]
        names = model.labels.variables if model.labels else ()
        return self._replace(circular=dict(zip(names, turns, strict=True)) if names else turns)

    def quantities(self, readings: Readings) -> list[Quantity]:
        def in_order(said: Any, otherwise: object, name: str) -> Any:
            if not isinstance(said, Mapping):
                return said
            by_key = {key(variable): value for variable, value in said.items()}
            if strangers := [v for v in said if key(v) not in map(key, readings.variables)]:
                raise ValueError(
                    f"{name} names {listed(strangers)}, and the variables are "
                    f"{listed(readings.variables)}"
                )
            return [by_key.get(key(variable), otherwise) for variable in readings.variables]

        bounds, circular = (
            in_order(self.bounds, (None, None), "bounds"),
            in_order(self.circular, None, "circular"),
        )
        return quantities_of(bounds, circular, readings.variable_count)


def lay_out(
    table: object,
    layout: Layout,
    others: Mapping[str, object] | None = None,
    may_lack: Sequence[str] = (),
) -> Readings:
    """A DataFrame, a DataArray or a Dataset as readings on a graph. `others` hold covariates."""
    layout = layout._replace(
        stations=_as_frame(layout.stations, "stations"), edges=_as_frame(layout.edges, "edges")
    )
    readings = on_graph(_read(table, layout, "table"), layout)
    for name, other in (others or {}).items():
        other = other.to_frame() if isinstance(other, pd.Series) else other
        beside = _read(other, for_covariates(readings, layout), f"the covariate {name!r}")
        readings.covariates |= covariates.from_table(readings, beside, name)
    covariates.require(readings, layout.stated.covariates, layout.stations, may_lack)
    return readings


def for_covariates(readings: Readings, layout: Layout) -> Layout:
    """How to take another table, which has some of the same stations and times."""
    labels, stated = Labels(tuple(readings.names), None), Stated(any_values=True)
    return Layout(
        ordered=layout.ordered, time_format=layout.time_format, labels=labels, stated=stated
    )


def _read(table: Any, layout: Layout, name: str) -> Readings:
    if isinstance(table, pd.DataFrame):
        return from_frame(table, layout)
    if is_arrow(table):
        return from_frame(to_pandas(table), layout).restored_by(lambda f: from_pandas(f, table))
    if hasattr(table, "data_vars"):
        from gsp_jax.labelled.datasets import from_dataset  # A DataFrame needs no xarray.

        return from_dataset(table, layout)
    if hasattr(table, "dims") and hasattr(table, "dtype"):
        from gsp_jax.labelled.datasets import joined

        beside = [table[c] for c in table.coords if key(c) in map(key, layout.stated.covariates)]
        return joined([table], beside, layout).restored_by(operator.itemgetter(0))  # type: ignore[arg-type]
    raise TypeError(f"{name} must be a DataFrame or a DataArray, not a {_type_name(table)}")


def on_graph(readings: Readings, layout: Layout) -> Readings:
    if (
        layout.labels is None
        and (empty := np.isnan(readings.stacked(readings.values)).all((0, 1))).any()
    ):
        of = f" of {readings.variables[empty.argmax()]!r}" if len(empty) > 1 else ""
        raise ValueError(f"the table holds no readings{of}: every value is missing")
    connect(readings, layout)
    return readings


def as_frame_if_arrow(table: Any) -> Any:
    return to_pandas(table) if is_arrow(table) and not isinstance(table, pd.DataFrame) else table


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
    if len(infinite := np.argwhere(np.isinf(readings.values))):
        raise ValueError(f"{readings.where(*infinite[0])}: the value is infinite")
    if model is not None:
        _variables(readings, model)
    table, quantities = readings.stacked(readings.values), treatment.quantities(readings)
    for v, quantity in enumerate(quantities):
        where = functools.partial(readings.where_of, v)
        require_within(table[..., v], "the table", *declared_range(*quantity), where)
    unread = [readings.names[i] for i in np.flatnonzero(np.isnan(table).all((0, 2))).tolist()]
    if model is None and readings.adjacency is None and unread:
        raise Unsettled(f"stations with no reading need a graph: {listed(unread)}", Option("graph"))
    L = None if readings.adjacency is None else -readings.adjacency  # Its diagonal is not read.
    turns = [quantity.circular for quantity in quantities]
    faults = faults_by_variable(L, table, treatment.ordered, turns, treatment.genuine)
    return Faults(*(mask.reshape(len(mask), -1) for mask in faults))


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
    for v, quantity in enumerate(treatment.quantities(readings)):
        if quantity.circular is None and looks_circular(readings.stacked(readings.values)[..., v]):
            these, turn = "These", Option("circular", [360])
            if readings.variable_count > 1:
                these, turn = (
                    f"The readings of {readings.variables[v]!r}",
                    Option("circular_of", [readings.variables[v], 360]),
                )
            notes.append(f"{these} look like directions: pass {wording(turn)} if they are.")
    if (given := covariates.stacked(readings, list(readings.covariates))) is not None:
        notes += covariate_codes(given, [f"The covariate {name!r}" for name in readings.covariates])
    return notes


def fit(readings: Readings, treatment: Treatment, faults: Faults) -> Model:
    trusted = readings.stacked(np.where(faults.any_kind, np.nan, readings.values))
    L = graph_to_fit(readings)
    given = covariates.stacked(readings, list(readings.covariates))
    model = learn(L, trusted, treatment.ordered, treatment.quantities(readings), given)
    clock, places = readings.clock, readings.places
    keeps_phase = not any(clock.shortened_by % period for period in model.periods)
    labels = Labels(
        stations=tuple(readings.names),
        steps=clock.steps if keeps_phase else None,
        # A grid's cells are named for their places.
        places=() if places is None or readings.image else tuple(map(tuple, places.xy.tolist())),
        variables=tuple(readings.variables) if readings.variable_count > 1 else (),
        covariates=tuple(readings.covariates),
    )
    return dataclasses.replace(model, labels=labels)


def _variables(readings: Readings, model: Model) -> list[int]:
    """Each one's place in the model."""
    names, count = model.labels.variables if model.labels else (), len(model.circles)
    if not names and readings.variable_count == count:
        return list(range(count))
    if not names or sorted(map(key, names)) != sorted(map(key, readings.variables)):
        raise ValueError(
            f"the model's variables are {listed(names) or count}, and the table's "
            f"{listed(readings.variables) or 1}"
        )
    return [list(map(key, names)).index(key(variable)) for variable in readings.variables]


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
        self.variables, self.quantities = (
            _variables(readings, model),
            treatment.quantities(readings),
        )
        trusted = readings.stacked(np.where(faults.any_kind, np.nan, readings.values))
        self.trusted = self._for_model(trusted[..., np.argsort(self.variables)])
        has_names = model.labels is not None and (
            model.labels.covariates or not model.covariate_count
        )
        order = model.labels.covariates if model.labels and has_names else list(readings.covariates)
        given = covariates.stacked(readings, order)
        self.covariates = None if given is None else self._for_model(given)
        self.wanted = wanted(readings, treatment, faults)
        self.outside = treatment.inside & ~within_record(readings.values)
        self.too_long = np.zeros_like(self.wanted)
        if treatment.max_gap is not None:
            longest = checks.integer(treatment.max_gap, "max_gap", 0)
            self.too_long = _gap_lengths(self.wanted) > longest

    def remarks(self) -> list[str]:
        """What casts doubt on the error bars."""

        names = dict(zip(self.columns.tolist(), self.readings.names, strict=True))

        def where(row: int, column: int) -> str:
            return f"{self.readings.clock.times[row]}, station {names[column]!r}"

        of_readings = model_remarks.of_readings(self.model, self.trusted, where)
        return [*model_remarks.of_model(self.model), *of_readings]

    @functools.cached_property
    def posterior(self) -> Posterior:
        progress.report("filling", progress.FITTED)
        return condition(self.model, self.trusted, self.start, self.covariates)

    def filled(self) -> tuple[np.ndarray, np.ndarray]:
        """The values and their deviations."""
        values, std = self.posterior.filled()
        return self._estimates(values), self._placed(self._for_table(std), 0)

    def quantiles(self, q: Sequence[float]) -> np.ndarray:
        return self._estimates(self.posterior.quantiles(np.array(q)))

    def draws(self, seed: int, count: int) -> np.ndarray:
        return self._estimates(self.posterior.draws(jax.random.key(seed), count))

    def _for_model(self, table: np.ndarray) -> np.ndarray:
        """With a column for each of the model's stations."""
        whole = np.full((len(table), self.model.size, table.shape[-1]), np.nan, table.dtype)
        whole[:, self.columns] = table
        return whole

    def _for_table(self, tables: Table) -> np.ndarray:
        """The reverse, (..., T, N, V)."""
        return np.asarray(tables)[..., self.columns, :][..., self.variables]

    def _estimates(self, tables: Table) -> np.ndarray:
        low, high = np.array([valid[:2] for valid in self.readings.valid], tables.dtype).T
        return self._placed(self._for_table(tables).clip(low, high), self.readings.values)

    def _placed(self, tables: np.ndarray, elsewhere: np.ndarray | int) -> np.ndarray:
        estimates = tables.reshape(*tables.shape[:-2], -1)
        estimates = np.where(self.too_long | self.outside, np.nan, estimates)
        return np.where(self.wanted, estimates, elsewhere)


def _gap_lengths(gaps: np.ndarray) -> np.ndarray:
    """The rows in the gap that each entry lies in, and 0 outside one."""
    nearest, row = brackets(np.where(gaps, np.nan, np.float32(0))), np.arange(len(gaps))[:, None]
    back, forth = np.minimum(nearest.since, row + 1), np.minimum(nearest.until, row[::-1] + 1)
    return np.where(gaps, back + forth - 1, 0)

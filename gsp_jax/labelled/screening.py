"""What is known of labelled readings, which of them are suspect, and what a user should hear."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from gsp_jax.filling.history.quantities import (
    Bounds,
    Quantity,
    declared_range,
    looks_circular,
    quantities_of,
    require_within,
)
from gsp_jax.filling.model.model import Model
from gsp_jax.filling.screening.faults import Faults, faults_by_variable, kind_at
from gsp_jax.filling.screening.fill_codes import covariate_codes
from gsp_jax.labelled import covariates
from gsp_jax.labelled.advice import Option, Unsettled, Wording
from gsp_jax.labelled.names import is_listed, key, listed, positions
from gsp_jax.labelled.readings import Readings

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
        """Takes the bounds and the periods from a fitted model, and refuses what contradicts it."""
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
            if strangers := [v for v in said if not is_listed(v, readings.variables)]:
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


def screen(readings: Readings, treatment: Treatment, model: Model | None = None) -> Faults:
    """Refuses readings that are out of bounds, and finds those that are suspect."""
    if len(infinite := np.argwhere(np.isinf(readings.values))):
        raise ValueError(f"{readings.where(*infinite[0])}: the value is infinite")
    if model is not None:
        model_variables(readings, model)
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
    notes = list(readings.caveats)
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


def model_variables(readings: Readings, model: Model) -> list[int]:
    """Returns the position in the model of each of the readings' variables."""
    names, count = model.labels.variables if model.labels else (), len(model.circles)
    if not names and readings.variable_count == count:
        return list(range(count))
    if not names or sorted(map(key, names)) != sorted(map(key, readings.variables)):
        raise ValueError(
            f"the model's variables are {listed(names) or count}, and the table's "
            f"{listed(readings.variables) or 1}"
        )
    return [positions(names)[key(variable)] for variable in readings.variables]


def wanted(readings: Readings, treatment: Treatment, faults: Faults) -> np.ndarray:
    """The entries that may change. All others are measured, and come back as they are."""
    return np.isnan(readings.values) | (faults.any_kind & treatment.replace_suspect)

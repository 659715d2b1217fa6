"""The one path from screened readings to their fill, for Python and for the command."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np

from gsp_jax.filling.fitting.learning import learn
from gsp_jax.filling.history.table import within_record
from gsp_jax.filling.model import remarks as model_remarks
from gsp_jax.filling.model.model import Labels, Model
from gsp_jax.filling.model.nearest_readings import nearest_readings
from gsp_jax.filling.model.posterior import Posterior, posterior_of
from gsp_jax.filling.screening.faults import Faults
from gsp_jax.labelled import covariates
from gsp_jax.labelled.alignment import first_row, model_columns
from gsp_jax.labelled.network import graph_to_fit
from gsp_jax.labelled.readings import Readings
from gsp_jax.labelled.screening import Treatment, model_variables, wanted
from gsp_jax.numerics import checks, progress
from gsp_jax.numerics.arrays import Table


def fit(readings: Readings, treatment: Treatment, faults: Faults) -> Model:
    trusted = readings.stacked(faults.removed_from(readings.values))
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


class Imputation:
    """A model and the readings that it fills, lined up by name and time."""

    def __init__(
        self, readings: Readings, treatment: Treatment, faults: Faults, model: Model | None
    ) -> None:
        """Lines the readings up with the model, and fits one if none is given."""
        self.readings, self.start, self.columns = readings, 0, np.arange(len(readings.names))
        if model is not None:
            self.start, xy = first_row(model, readings.clock.steps), readings.places
            self.columns = model_columns(model, readings.names, None if xy is None else xy.xy)
        self.model = model = fit(readings, treatment, faults) if model is None else model
        self.variables = model_variables(readings, model)
        self.quantities = treatment.quantities(readings)
        trusted = readings.stacked(faults.removed_from(readings.values))
        self.trusted = self._for_model(trusted[..., np.argsort(self.variables)])
        has_names = model.labels is not None and (
            model.labels.covariates or not model.covariate_count
        )
        order = model.labels.covariates if model.labels and has_names else list(readings.covariates)
        given = covariates.stacked(readings, order)
        self.covariates = None if given is None else self._for_model(given)
        self.wanted = wanted(readings, treatment, faults)
        self.outside = treatment.inside & ~within_record(~np.isnan(readings.values))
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
        return posterior_of(self.model, self.trusted, self.start, self.covariates)

    def filled(self) -> tuple[np.ndarray, np.ndarray]:
        """The values and their deviations."""
        values, std = self.posterior.filled()
        return self._estimates(values), self._placed(self._for_table(std), 0)

    def quantiles(self, q: Sequence[float]) -> np.ndarray:
        return self._estimates(self.posterior.quantiles(np.array(q)))

    def draws(self, seed: int, count: int) -> np.ndarray:
        return self._estimates(self.posterior.draws(jax.random.key(seed), count))

    def _for_model(self, table: np.ndarray) -> np.ndarray:
        """Spreads a table over the model's stations, with NaN for those that it lacks."""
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
    nearest, row = (
        nearest_readings(np.where(gaps, np.nan, np.float32(0))),
        np.arange(len(gaps))[:, None],
    )
    back, forth = np.minimum(nearest.since, row + 1), np.minimum(nearest.until, row[::-1] + 1)
    return np.where(gaps, back + forth - 1, 0)

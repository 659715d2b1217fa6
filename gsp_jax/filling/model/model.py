"""What `fit_model` learns."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from gsp_jax.filling.model.calibration import Calibration
from gsp_jax.filling.model.circle import Circle
from gsp_jax.filling.model.features import Neighbours
from gsp_jax.filling.model.parameter_variance import ParameterVariance
from gsp_jax.filling.model.regression import Regressor
from gsp_jax.filling.model.units import Levels, Units
from gsp_jax.filling.model.unobserved import Unobserved
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.tracing import pytree, static
from gsp_jax.priors.tables.autoregression import Autoregression
from gsp_jax.priors.tables.base import TablePrior
from gsp_jax.priors.tables.field import Field
from gsp_jax.priors.tables.spectrum import JointSpectrum

T = TypeVar("T")


@serialisable
class Score(NamedTuple):
    """How a trial fit did on readings that it had no use of, not even to calibrate its bars."""

    readings: np.ndarray  # How many. With none, the rest is 0.
    rmse: np.ndarray
    coverage: np.ndarray  # Of ±1.96·std.
    top_coverage: np.ndarray  # The same, among the highest tenth of the estimates.
    baseline_rmse: np.ndarray  # Of linear interpolation in time; unordered, of the stations' means.
    covariate_gain: np.ndarray  # The share of the RMSE that covariates save.


@serialisable
class Steps(NamedTuple):
    """An even grid of times."""

    first: float
    size: float
    unit: str  # "" for plain numbers, "M" for months, or seconds from 1970: "UTC", or local "s".


@serialisable
class Labels(NamedTuple):
    """What a labelled history said of itself, so that new readings can be lined up with it."""

    stations: tuple[str, ...]
    steps: Steps | None
    places: tuple[tuple[float, ...], ...] = ()  # Of the stations, if they are known.
    variables: tuple[str, ...] = ()  # If there are several.
    covariates: tuple[str, ...] = ()


StoredPrior: TypeAlias = JointSpectrum | Autoregression | Field
"""Each gives a `TablePrior` `over` any number of rows."""


@pytree
class Member:
    """One way to see the table. The estimate is a mix of several, which err differently."""

    prior: StoredPrior
    levels: Levels
    is_linear: bool = static(default=False)  # Whether it forgoes the units' root.


@pytree
class Core:
    """The model of the columns that change: some stations of one series after another."""

    stations: Int[Table, " N"]
    members: tuple[Member, ...]  # The standard scale is the first one's.
    error_prior: StoredPrior | None  # For variances and draws, if not the first member's.
    uncertainty: ParameterVariance | None
    usual_step: Float[Table, ""]  # The volatility's unit.
    neighbours: Neighbours | None
    calibrations: tuple[Calibration, ...]  # One for each series,
    ends: tuple[int, ...] = static()  # whose columns end here.
    periods: tuple[int, ...] = static()  # Of the cycles.
    usual_energy: Float[Table, ""] | None = None  # The surprise's unit, if it is measured.
    gaussian_draws: int = static(default=0)  # In format 1, so many gave the variance.
    tempered: bool = static(default=False)  # As in `Marginals.tempered`. Before format 3, none was.
    takes_offset: bool = static(default=False)  # Whether its group's guess adds to its levels.

    @property
    def ordered(self) -> bool:
        return bool(self.members[0].prior.lags)

    @property
    def series(self) -> list[range]:
        return list(itertools.starmap(range, itertools.pairwise((0, *self.ends))))

    def errors_over(self, length: int) -> TablePrior:
        """The levels' errors are not in it: `uncertainty` has them exactly, and draws would not.

        Draws stop within a few percent of their variance, so a saved model's bars depend on the
        preconditioner. It must therefore stay the one that has no block for the margin.
        """
        prior = self.members[0].prior if self.error_prior is None else self.error_prior
        if not isinstance(prior, JointSpectrum):
            return prior
        return dataclasses.replace(prior.with_known_levels().over(length), in_margin=None)


@pytree
class Submodel:
    """The model of some series side by side. A column in no part of it is standard normal."""

    units: Units
    core: Core | None  # None if no station ever changes.
    unobserved: Unobserved | None
    constant: Bool[np.ndarray, " N"]  # The stations that never change,
    constant_value: Float[np.ndarray, " N"]  # and their readings, to the last digit.
    familiar: Float[np.ndarray, "2 N"] | None = None  # Beyond these, unlike the history.

    @property
    def size(self) -> int:
        return len(self.constant)


@pytree
class Model:
    """A table's model, as `fit_model` returns it. It is a pytree, whose fields are not public.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(300, 1)) + rng.normal(0, 0.1, (300, 4))
        >>> readings = truth.copy()
        >>> readings[::3, 2] = np.nan
        >>> isinstance(gsp.fit_model(None, readings), gsp.Model)
        True
    """

    submodels: tuple[Submodel, ...]
    circles: tuple[Circle | None, ...]  # For each variable.
    scores: tuple[Score, ...]
    size: int = static()
    # Each submodel's series. They are numbered as `as_series` lists them, and the guesses follow.
    groups: tuple[tuple[int, ...], ...] = static()
    regressor: Regressor | None = None
    covariate_count: int = static(default=0)
    labels: Labels | None = static(default=None)

    @property
    def ordered(self) -> bool:
        return any(part.core.ordered for part in self.submodels if part.core)

    @property
    def periods(self) -> list[int]:
        periods = {p for part in self.submodels if part.core for p in part.core.periods}
        return sorted((periods | {self.regressor.period if self.regressor else 1}) - {1})

    def __repr__(self) -> str:
        counts = {
            "variables": len(self.circles) - 1 and len(self.circles),
            "covariates": self.covariate_count,
        }
        more = "".join(f", {count} {noun}" for noun, count in counts.items() if count)
        return f"<Model: {self.size} stations{more}>"


def submodel_of(model: Model, variable: int) -> tuple[Submodel, slice]:
    """The one that holds a variable that is no angle, and its columns there."""
    number = sum(1 if circle is None else 2 for circle in model.circles[:variable])
    place = next(i for i, group in enumerate(model.groups) if number in group)
    first = model.groups[place].index(number) * model.size
    return model.submodels[place], slice(first, first + model.size)


def as_series(table: Float[Table, "T N V"], circles: Sequence[Circle | None]) -> list[Table]:
    """Each variable's table, or for an angle its cosine and its sine."""
    tables = [table[..., variable] for variable in range(len(circles))]
    pairs = zip(tables, circles, strict=True)
    return [one for a, circle in pairs for one in ([a] if circle is None else circle.components(a))]


def by_variable(of_series: Sequence[T], circles: Sequence[Circle | None]) -> list[list[T]]:
    items = iter(of_series)
    return [list(itertools.islice(items, 1 if circle is None else 2)) for circle in circles]

"""What `fit_model` learns."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from gsp_jax.filling.model.calibration import Calibration
from gsp_jax.filling.model.circle import Circle
from gsp_jax.filling.model.features import Neighbours
from gsp_jax.filling.model.outside import Outside
from gsp_jax.filling.model.prior import TablePrior
from gsp_jax.filling.model.units import Levels, Units
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.tracing import pytree, static


@serialisable
class Score(NamedTuple):
    """How a trial fit did on readings that it had no use of, not even to calibrate its bars."""

    readings: np.ndarray  # How many. With none, the rest is 0.
    rmse: np.ndarray
    coverage: np.ndarray  # Of ±1.96·std.
    top_coverage: np.ndarray  # The same, among the highest tenth of the estimates.
    baseline_rmse: np.ndarray  # Of linear interpolation in time; unordered, of the stations' means.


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


@pytree
class Core:
    """The model of the stations that have a prior."""

    stations: Int[Table, " N"]
    levels: Levels
    usual_step: Float[Table, ""]  # The volatility's unit.
    priors: tuple[TablePrior, ...]  # One or two, for the mean.
    error_prior: TablePrior  # The trial fit's, whose variances the calibration knows.
    neighbours: Neighbours | None
    calibration: Calibration
    periods: tuple[int, ...] = static()  # Of the cycles.
    draws: int = static()  # For the variance.

    @property
    def ordered(self) -> bool:
        return bool(self.error_prior.lags)


@pytree
class Component:
    """The model of one real quantity."""

    units: Units
    core: Core | None  # None if no station ever changes.
    outside: Outside | None
    constant: Bool[np.ndarray, " N"]  # The stations that never change,
    constant_value: Float[np.ndarray, " N"]  # and their readings, to the last digit.

    @property
    def size(self) -> int:
        return len(self.constant)


@pytree
class Model:
    """What `fit_model` returns: a pytree of arrays. Its fields are not public."""

    components: tuple[Component, ...]  # One, or an angle's cosine and sine.
    circle: Circle | None
    score: Score
    size: int = static()
    labels: Labels | None = static(default=None)

    def __repr__(self) -> str:
        return f"<Model: {self.size} stations>"

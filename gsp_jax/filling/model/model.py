"""What `fit_model` learns."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from gsp_jax.filling.model.autoregression import Autoregression
from gsp_jax.filling.model.calibration import Calibration
from gsp_jax.filling.model.circle import Circle
from gsp_jax.filling.model.doubt import Doubt
from gsp_jax.filling.model.features import Neighbours
from gsp_jax.filling.model.field import Field
from gsp_jax.filling.model.outside import Outside
from gsp_jax.filling.model.prior import TablePrior
from gsp_jax.filling.model.spectrum import JointSpectrum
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
    places: tuple[tuple[float, ...], ...] = ()  # Of the stations, if they are known.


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
    """The model of the stations that change."""

    stations: Int[Table, " N"]
    members: tuple[Member, ...]  # The standard scale is the first one's.
    error_prior: StoredPrior | None  # For variances and draws, if not the first member's.
    doubt: Doubt | None
    usual_step: Float[Table, ""]  # The volatility's unit.
    neighbours: Neighbours | None
    calibration: Calibration
    periods: tuple[int, ...] = static()  # Of the cycles.
    usual_energy: Float[Table, ""] | None = None  # The surprise's unit, if it is measured.
    gaussian_draws: int = static(default=0)  # In format 1, so many gave the variance.

    @property
    def ordered(self) -> bool:
        return bool(self.members[0].prior.lags)

    def errors_over(self, length: int) -> TablePrior:
        """The levels' errors are not in it: `doubt` has them exactly, and draws would not."""
        prior = self.members[0].prior if self.error_prior is None else self.error_prior
        known = prior.with_known_levels() if isinstance(prior, JointSpectrum) else prior
        return known.over(length)


@pytree
class Component:
    """The model of one real quantity. A station in no part of it is standard normal, and still."""

    units: Units
    core: Core | None  # None if no station ever changes.
    outside: Outside | None
    constant: Bool[np.ndarray, " N"]  # The stations that never change,
    constant_value: Float[np.ndarray, " N"]  # and their readings, to the last digit.
    familiar: Float[np.ndarray, "2 N"] | None = (
        None  # Readings beyond these are unlike the history.
    )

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

    @property
    def ordered(self) -> bool:
        return any(part.core.ordered for part in self.components if part.core)

    @property
    def periods(self) -> list[int]:
        return sorted({p for part in self.components if part.core for p in part.core.periods})

    def __repr__(self) -> str:
        return f"<Model: {self.size} stations>"

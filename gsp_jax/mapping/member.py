"""What a map asks of each prior that it mixes. All of it is on that prior's latent scale."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float

from gsp_jax.numerics.arrays import Table
from gsp_jax.priors.places import Sites


class Samples(NamedTuple):
    sites: Sites
    readings: Float[np.ndarray, "T N"]  # With NaN in the gaps.
    varying: Float[np.ndarray, "T N D"]  # The covariates that change in time, standardised.

    def some(self, rows: np.ndarray, stations: np.ndarray) -> "Samples":
        sites = Sites(self.sites.points[stations], self.sites.fixed[stations])
        entries = np.ix_(rows, stations)
        return Samples(sites, self.readings[entries], self.varying[entries])


class Moments(NamedTuple):
    mean: Float[Table, "T P"]
    variance: Float[Table, "T P"]


class ErrorField(Protocol):
    @property
    def nugget(self) -> Float[np.ndarray, " T"]:
        """The variance that is each place's own."""

    def at(self, places: Sites, varying: Float[np.ndarray, "T P D"]) -> Float[Table, "T P"]:
        """One draw of the mean's error, without the nugget."""


class Member(Protocol):
    def at(self, places: Sites, varying: Float[np.ndarray, "T P D"]) -> Moments:
        """Of a new reading."""

    def error_field(self, key: Array) -> ErrorField: ...


class Trial(Protocol):
    @property
    def left_out(self) -> Moments:
        """Of readings that were predicted from other stations, and NaN at the rest."""

    def member(self) -> Member:
        """From all the readings."""

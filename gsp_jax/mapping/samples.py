"""A map's readings, its places, and one prior for them."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from gsp_jax.priors.places import Matern


class Sites(NamedTuple):
    """Stations or places, with their standardised covariates."""

    points: Float[np.ndarray, "P 3+C"]  # A frame's, and then the covariates that never change.
    varying: Float[np.ndarray, "T P D"]

    def some(self, rows: np.ndarray | slice, chosen: np.ndarray | slice) -> "Sites":
        return Sites(self.points[chosen], self.varying[:, chosen][rows])

    def drift(self, row: int) -> Float[np.ndarray, "P 1+C+D"]:
        """The columns whose coefficients each time has for its own."""
        ones = np.ones((len(self.points), 1))
        return np.concatenate([ones, self.points[:, 3:], self.varying[row]], 1)


class Samples(NamedTuple):
    sites: Sites
    readings: Float[np.ndarray, "T N"]  # With NaN in the gaps.
    noise: Float[np.ndarray, " N"]  # The variance of each station's error, as far as it is known.

    def some(self, rows: np.ndarray | slice, stations: np.ndarray) -> Self:
        readings = self.readings[:, stations][rows]
        return type(self)(self.sites.some(rows, stations), readings, self.noise[stations])

    def by_gaps(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The rows that have the same gaps, and the stations that they read."""
        rows: dict[bytes, list[int]] = {}
        for row, seen in enumerate(~np.isnan(self.readings)):
            rows.setdefault(seen.tobytes(), []).append(row)
        return ((np.array(own), np.flatnonzero(np.frombuffer(k, bool))) for k, own in rows.items())


class FieldPrior(NamedTuple):
    """A reading is √variance times the sum of a drift, a Matérn field and a nugget."""

    covariance: Matern
    nugget: float
    slopes: Float[np.ndarray, " C+D"]  # The variances of the covariates' coefficients.
    variance: float

    @property
    def drift_precisions(self) -> Float[np.ndarray, " 1+C+D"]:
        """The mean is unknown."""
        return np.append(0, 1 / self.slopes)

    def noise(self, known: np.ndarray) -> np.ndarray:
        return self.nugget + known / self.variance

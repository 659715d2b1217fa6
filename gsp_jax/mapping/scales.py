"""The scales on which a map's covariates are standard, and its readings Gaussian."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array

from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.compiling import compiled

_TINY = 1e-12


class Scaling(NamedTuple):
    """Of covariates, by their values at the stations."""

    centre: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, covariates: np.ndarray) -> "Scaling":
        axes = tuple(range(covariates.ndim - 1))
        spread = np.where(np.ptp(covariates, axis=axes) > 0, covariates.std(axes), np.inf)
        return cls(covariates.mean(axes), spread, covariates.min(axes), covariates.max(axes))

    def __call__(self, covariates: np.ndarray) -> np.ndarray:
        return (covariates - self.centre) / self.spread


class Scale(NamedTuple):
    """The one on which a prior is Gaussian."""

    origin: float
    unit: float
    rooted: bool

    def to_latent(self, readings: np.ndarray) -> np.ndarray:
        centred = (readings - self.origin) / self.unit
        return np.sqrt(centred.clip(0)) if self.rooted else centred

    def from_latent(self, latent: np.ndarray) -> np.ndarray:
        return self.origin + self.unit * (latent.clip(0) ** 2 if self.rooted else latent)

    def moments(self, mean: Table, variance: Table) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of a reading, in the user's units and in float64."""
        moments = _of_square(mean, variance) if self.rooted else (mean, variance)
        mean, variance = (np.asarray(a, np.float64) for a in moments)
        return self.origin + self.unit * mean, self.unit**2 * variance


@compiled()
def _of_square(mean: Table, variance: Table) -> tuple[Array, Array]:
    """Of a Gaussian's positive part. The variance is a bound, which is exact far from 0."""
    std = jnp.sqrt(variance + _TINY)
    above, edge = norm.cdf(mean / std), std * norm.pdf(mean / std)
    square = (mean**2 + variance) * above + mean * edge
    return square.clip(0), (4 * mean.clip(0) ** 2 + 2.5 * variance) * variance * above


def scales_for(table: np.ndarray, low: float) -> list[Scale]:
    """A root is tried on readings that are skewed to the right."""
    middle, mean, least = np.nanmedian(table), np.nanmean(table), np.nanmin(table)
    plain = Scale(mean, np.nanstd(table) or abs(mean) or 1.0, False)
    floor = low if np.isfinite(low) else least - plain.unit
    return [plain, Scale(floor, mean - floor, True)] if mean > middle else [plain]

"""A fitted map, which gives values and deviations at any places, a chunk at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int

from gsp_jax.mapping.covariance import Frame, Parameters, Sites
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.tracing import compiled

_CHUNK = 2048  # Places. It is always the same, so that a place's result is too, to the last digit.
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
        return np.sqrt(centred) if self.rooted else centred

    def moments(self, mean: Table, variance: Table) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of a reading, in the user's units and in float64."""
        moments = _of_square(mean, variance) if self.rooted else (mean, variance)
        mean, variance = (np.asarray(a, np.float64) for a in moments)
        return self.origin + self.unit * mean, self.unit**2 * variance


@compiled
def _of_square(mean: Table, variance: Table) -> tuple[Array, Array]:
    """Of a Gaussian's positive part. The variance is a bound, which is exact far from 0."""
    std = jnp.sqrt(variance + _TINY)
    above, edge = norm.cdf(mean / std), std * norm.pdf(mean / std)
    square = (mean**2 + variance) * above + mean * edge
    return square.clip(0), (4 * mean.clip(0) ** 2 + 2.5 * variance) * variance * above


class Times(NamedTuple):
    """What each time adds: columns of unknown coefficient, for its gaps and then its covariates."""

    readings: Float[Table, "T N"]  # On the latent scale, with 0 in the gaps.
    missing: Int[Table, "T M"]
    shifts: Float[Table, "T M+D"]  # The coefficients' estimates,
    roots: Float[Table, "T M+D M+D"]  # and a root of their covariance.
    power: Float[Table, " T"]  # The factor on the prior.


class Member(NamedTuple):
    parameters: Parameters
    is_smooth: Table
    scale: Scale
    H: Float[Table, "N N"]
    of_mean: Float[Table, " N"]  # The stations' weights in the estimate of the mean.
    mean_variance: Float[Table, ""]
    times: Times


class Map(NamedTuple):
    frame: Frame
    fixed_scaling: Scaling
    varying_scaling: Scaling
    stations: Sites
    varying: Float[np.ndarray, "T N D"]
    members: tuple[Member, ...]
    weights: np.ndarray
    bounds: tuple[float, float]

    def at(
        self, xy: np.ndarray, fixed: np.ndarray, varying: np.ndarray, dtype: np.dtype
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values and deviations, (T, P). They are NaN where a coordinate or a covariate is."""
        values, std = np.full((2, len(self.varying), len(xy)), np.nan, dtype)
        known = np.flatnonzero(np.isfinite(xy).all(1) & np.isfinite(fixed).all(1))
        members, stations, at_stations = jax.device_put((self.members, self.stations, self.varying))
        for first in range(0, len(known), _CHUNK):
            chunk = known[first : first + _CHUNK]
            padded = np.resize(chunk, _CHUNK)
            places = Sites(self.frame.points(xy[padded]), self.fixed_scaling(fixed[padded]))
            there = self.varying_scaling(varying[:, padded])
            latent = [_latent(member, stations, at_stations, places, there) for member in members]
            parts = [
                own.scale.moments(*pair) for own, pair in zip(self.members, latent, strict=True)
            ]
            means, variances = np.stack(parts, 1)[..., : len(chunk)]
            mean = np.tensordot(self.weights, means, 1)
            values[:, chunk] = mean.clip(*self.bounds)
            std[:, chunk] = np.sqrt(np.tensordot(self.weights, variances + (means - mean) ** 2, 1))
        return values, std


@jax.jit
def _latent(
    member: Member, stations: Sites, at_stations: Table, places: Sites, at_places: Table
) -> tuple[Table, Table]:
    """The mean and the variance, (T, P). The places' rows of ΓxS are the W of Theorem 2."""
    with jax.default_matmul_precision("highest"):
        W = member.parameters.covariance(places, stations, member.is_smooth)
        gain = W @ member.H + member.of_mean
        explained = jnp.sum(W * (gain + member.of_mean), 1) - member.mean_variance
        variance = jnp.maximum(
            member.parameters.variance(places) - explained, jnp.exp(member.parameters.nugget)
        )
        by_station = gain.T

        def correction(time: tuple[Times, Array, Array]) -> tuple[Array, Array]:
            own, here, there = time
            unexplained = jnp.vstack([-by_station[own.missing], there.T - here.T @ by_station])
            return own.shifts @ unexplained, jnp.sum((own.roots.T @ unexplained) ** 2, 0)

        shift, doubt = jax.lax.map(correction, (member.times, at_stations, at_places))
        mean = member.times.readings @ by_station + shift
        return mean, member.times.power[:, None] * (variance + doubt)

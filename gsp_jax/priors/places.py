"""A Matérn prior on places, whose covariates act both as slopes and as distances."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.spatial.distance import cdist

from gsp_jax.graphs.neighbors import on_sphere
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.compiling import RUN_ONCE, compiled
from gsp_jax.numerics.linalg import sqrt_or_zero
from gsp_jax.numerics.tracing import pytree
from gsp_jax.priors.points import PointCovariance

_LONG_REACH, _SMALL_NUGGET = 3, 0.01  # A third of the one, or 8 times the other, costs under 1%.


class Frame(NamedTuple):
    """Coordinates in which the stations lie about 0, in a plane, with a spread of 1."""

    geographic: bool
    centre: np.ndarray
    axes: np.ndarray

    @classmethod
    def around(cls, xy: np.ndarray, geographic: bool) -> "Frame":
        points = _embedded(xy, geographic)
        centred = points - points.mean(0)
        axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
        return cls(geographic, points.mean(0), axes / (centred.std() * len(axes) ** 0.5 or 1))

    def points(self, xy: Float[np.ndarray, "P 2"]) -> Float[np.ndarray, "P 3"]:
        return (_embedded(xy, self.geographic) - self.centre) @ self.axes


def _embedded(xy: np.ndarray, geographic: bool) -> np.ndarray:
    """On the sphere a distance is a chord, so the date line and the poles are no barrier."""
    return on_sphere(xy[:, ::-1]) if geographic else np.c_[xy, np.zeros(len(xy))]


class Sites(NamedTuple):
    points: Float[np.ndarray, "P 3"]
    fixed: Float[Table, "P C"]  # Covariates that never change, standardised.


class Parameters(NamedTuple):
    """All but the stretch are logs. The Matérn part has a variance of 1."""

    reach: Float[Table, ""]
    nugget: Float[Table, ""]
    stretch: Float[Table, " 2"]  # Along the axes, and along the diagonals.
    distances: Float[Table, " C"]  # What a unit of each fixed covariate counts for, in reaches.
    slopes: Float[Table, " C"]  # The variances of their coefficients,
    varying_slopes: Float[Table, " D"]  # and of those of the covariates that change in time.

    def metric(self) -> Float[Array, "3 3"]:
        """It turns points into coordinates in which the prior is isotropic, with a reach of 1."""
        along, across = self.stretch
        stretch = jnp.array([[jnp.exp(along), across, 0], [0, jnp.exp(-along), 0], [0, 0, 1]])
        return stretch * jnp.exp(-self.reach)

    def scaled(self, sites: Sites) -> Array:
        return jnp.hstack([sites.points @ self.metric(), sites.fixed * jnp.exp(self.distances)])


@pytree
class MaternOnPlaces(PointCovariance):
    """With ν = 3/2 if it is smooth, and else 1/2."""

    parameters: Parameters
    is_smooth: Bool[Table, ""]

    @compiled(optimised_above=RUN_ONCE)
    def cross(self, a: Sites, b: Sites) -> Float[Array, "P Q"]:
        """The nugget is not in it."""
        p = self.parameters
        pairs = zip(p.scaled(a).T, p.scaled(b).T, strict=True)
        squares = jnp.asarray(sum((u[:, None] - v) ** 2 for u, v in pairs))
        distance = sqrt_or_zero(squares) * jnp.where(self.is_smooth, 3**0.5, 1)
        matern = (1 + self.is_smooth * distance) * jnp.exp(-distance)
        return matern + (a.fixed * jnp.exp(p.slopes)) @ b.fixed.T

    def variances(self, sites: Sites) -> Float[Array, " P"]:
        """Of a reading, and so with the nugget."""
        p = self.parameters
        return 1 + jnp.exp(p.nugget) + sites.fixed**2 @ jnp.exp(p.slopes)


def coordinate_laplacian(xy: np.ndarray, geographic: bool) -> Float[np.ndarray, "N N"]:
    """The precision of a rough prior with an unknown mean: a Laplacian that knows the distances.

    It is only a start, as any graph is. A PSD on it learns the smoothness and the nugget.
    """
    points = Frame.around(xy, geographic).points(xy)
    covariance = np.exp(-cdist(points, points) / _LONG_REACH) + _SMALL_NUGGET * np.eye(len(xy))
    precision = np.linalg.inv(covariance)
    of_mean = precision.sum(0)
    return precision - np.outer(of_mean, of_mean) / of_mean.sum()

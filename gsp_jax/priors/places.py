"""A Matérn covariance on coordinates, with one range or more and a geometric anisotropy.

References:
    Rasmussen and Williams (2006), "Gaussian Processes for Machine Learning".
        http://www.gaussianprocess.org/gpml/
"""

import dataclasses
import functools
import math
import operator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist, squareform

from gsp_jax.graphs.neighbors import on_sphere
from gsp_jax.priors.points import PointCovariance

_LONG_REACH, _SMALL_NUGGET = 3, 0.01  # A third of the one, or 8 times the other, costs under 1%.
_NEIGHBOURS, _AT_ONCE = 12, 10_000  # Of each station in a sparse precision; and stations.
_REGIONAL = 0.8  # The length of the mean of the stations' unit vectors: a cap of about 50°.


class Frame(NamedTuple):
    """Coordinates in which the stations lie about 0 with a spread of 1: east, north and up.

    On the sphere a distance is a chord, so the date line and the poles are no barrier. For stations
    all over the globe, north is the Earth's axis.
    """

    geographic: bool
    centre: Float[np.ndarray, " 3"]
    axes: Float[np.ndarray, "3 3"]
    spread: float  # In the unit of x and y, or in Earth radii.

    @classmethod
    def around(cls, xy: np.ndarray, geographic: bool) -> Self:
        points = embedded(xy, geographic)
        centre, axes = points.mean(0), np.eye(3)
        if geographic:
            longitude = np.arctan2(centre[1], centre[0])
            east = np.array([-np.sin(longitude), np.cos(longitude), 0])
            up = centre if np.linalg.norm(centre) > _REGIONAL else np.cross(east, axes[2])
            up = up / np.linalg.norm(up)
            axes = np.c_[east, np.cross(up, east), up]
        return cls(geographic, centre, axes, float(np.sqrt(points.var(0).sum())) or 1.0)

    def points(self, xy: Float[np.ndarray, "P 2"]) -> Float[np.ndarray, "P 3"]:
        return (embedded(xy, self.geographic) - self.centre) @ self.axes / self.spread

    def on_surface(self, points: Float[np.ndarray, "P 3"]) -> Float[np.ndarray, "P 3"]:
        """Points within the sphere, moved out to it."""
        if not self.geographic:
            return points
        middle = -self.centre @ self.axes / self.spread
        radii = np.linalg.norm(points - middle, axis=1, keepdims=True)
        return middle + (points - middle) / (radii * self.spread + np.finfo(float).tiny)


def embedded(xy: np.ndarray, geographic: bool) -> np.ndarray:
    return on_sphere(xy[:, ::-1]) if geographic else np.c_[xy, np.zeros(len(xy))]


@dataclasses.dataclass(frozen=True)
class Matern(PointCovariance):
    """Σ sill·M_ν(√(2ν)·d/range), where d² = Δ*·metric·Δ.

    Its points, (P, 3 + C), are a frame's, and then the standardised covariates that never change.
    """

    smoothness: Float[np.ndarray, " parts"]  # Each ν is 1/2 or 3/2.
    ranges: Float[np.ndarray, " parts"]
    sills: Float[np.ndarray, " parts"]  # They add up to 1.
    stretch: Float[np.ndarray, " 2"]  # Along the axes, and along the diagonals.
    distances: Float[np.ndarray, " C"]  # What a unit of each covariate counts for, as a coordinate.

    @functools.cached_property
    def axes(self) -> Float[np.ndarray, "3+C 3+C"]:
        """A root of the metric, which is [[c + a, b], [b, c − a]] for a stretch a, b.

        That is in the plane, with a determinant of 1. Up counts as east does, as on a globe.
        """
        along, across = self.stretch
        east = np.sqrt(np.sqrt(1 + along**2 + across**2) + along)
        axes = np.diag([east, 1 / east, east, *self.distances])
        axes[1, 0] = across / east
        return axes

    def scaled(self, points: np.ndarray) -> np.ndarray:
        """Maps points to the coordinates in which the covariance is isotropic."""
        return points @ self.axes

    def cross(self, a: np.ndarray, b: np.ndarray, dtype: type = float) -> Float[np.ndarray, "A B"]:
        if a is not b:
            return self.at(cdist(self.scaled(a), self.scaled(b)).astype(dtype, copy=False))
        matrix = squareform(self.at(pdist(self.scaled(a))))
        np.fill_diagonal(matrix, 1)
        return matrix

    def at(self, distances: np.ndarray) -> np.ndarray:
        parts = zip(self.smoothness, self.ranges, self.sills, strict=True)
        return functools.reduce(operator.iadd, (matern(distances, *part) for part in parts))


def matern(distances: np.ndarray, nu: float, reach: float, sill: float) -> np.ndarray:
    """sill·e⁻ᵘ times 1, or 1 + u. It works in place, as most of a map's time is spent here."""
    minus_u = distances * -float(math.sqrt(2 * nu) / reach)
    values = np.exp(minus_u)

    if nu > 1:
        values *= np.subtract(1, minus_u, out=minus_u)
    values *= float(sill)
    return values


def matern_slope(distances: np.ndarray, nu: float, reach: float, values: np.ndarray) -> np.ndarray:
    """The derivative of those values in the log of the range."""
    u = distances * (np.sqrt(2 * nu) / reach)
    return values * (u if nu < 1 else u**2 / (1 + u))


def _rough_precision(distances: Float[np.ndarray, "*sets n n"]) -> Float[np.ndarray, "*sets n n"]:
    """Inverts a long exponential covariance with an unknown mean. The rows add up to 0."""
    noise = _SMALL_NUGGET * np.eye(distances.shape[-1])
    precision = np.linalg.inv(matern(distances, 0.5, _LONG_REACH, 1) + noise)
    of_mean = precision.sum(-1, keepdims=True)
    return precision - of_mean * of_mean.mT / of_mean.sum(-2, keepdims=True)


def coordinate_laplacian(xy: np.ndarray, geographic: bool) -> Float[np.ndarray, "N N"]:
    """The precision of a map's rough prior: a Laplacian that knows the distances.

    It is only a start, as any graph is. A PSD on it learns the smoothness and the nugget.
    """
    points = Frame.around(xy, geographic).points(xy)
    return _rough_precision(cdist(points, points))


def coordinate_graph(xy: np.ndarray, geographic: bool) -> csr_array:
    """The sparse adjacency of that Laplacian, for any number of stations.

    A row of a precision holds the weights that krige its station from the others, of which only
    the nearest few count. The negative ones are small, and are dropped.
    """
    points, size = Frame.around(xy, geographic).points(xy), len(xy)
    nearest = KDTree(points).query(points, min(size, _NEIGHBOURS + 1))[1]
    # Among coincident stations, one need not come first in its own list.
    nearest = np.take_along_axis(nearest, np.argsort(nearest != np.c_[:size], 1, stable=True), 1)
    nearest[:, 0], weights = np.arange(size), []
    for some in np.array_split(points[nearest], 1 + size // _AT_ONCE):
        distances = np.linalg.norm(some[:, None] - some[:, :, None], axis=-1)
        weights.append((-_rough_precision(distances)[:, 0, 1:]).clip(0))
    ends = np.broadcast_arrays(nearest[:, :1], nearest[:, 1:])
    A = csr_array((np.ravel(np.vstack(weights)), tuple(map(np.ravel, ends))), (size, size))
    A = A + A.T
    return A / A.data.mean()

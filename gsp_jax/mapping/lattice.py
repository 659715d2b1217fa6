"""A lattice of cells of equal area around the stations, and interpolation among its vertices."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from gsp_jax.graphs.lattices import lattice
from gsp_jax.priors.places import Frame, Parameters

_MARGIN = 0.05  # Of the stations' extent, on each side.
_FLAT = 0.1  # The rise of the sphere, in radii, up to which a region is taken for a plane.


class Lattice(NamedTuple):
    """Its coordinates are in reaches.

    In a plane the prior is isotropic in them. Round the sphere they are Lambert's cylindrical ones,
    the first of which closes on itself. The third is the height off the surface, with no vertices.
    """

    centre: Float[np.ndarray, " 3"]
    turn: Float[np.ndarray, "3 3"]
    radius: float | None
    low: Float[np.ndarray, " 3"]
    high: Float[np.ndarray, " 3"]
    shape: tuple[int, int]

    @classmethod
    def around(cls, frame: Frame, points: np.ndarray, prior: Parameters, cells: int) -> "Lattice":
        metric, size = np.asarray(prior.metric()), float(np.linalg.norm(frame.axes[0]))
        centre, radius = np.zeros(3), None
        if frame.geographic and np.ptp(points[:, 2]) > _FLAT * size:
            centre, radius = -frame.centre @ frame.axes, size * metric[2, 2]
            metric = metric[2, 2] * np.eye(3)
        moved = (points - centre) @ metric
        turn = metric @ np.linalg.eigh(moved.T @ moved)[1][:, ::-1]
        inside = cls(centre, turn, radius, centre, centre, (0, 0))._coordinates(points)
        margin = _MARGIN * (np.ptp(inside, axis=0).max() or 1)
        low, high = inside.min(0) - margin, inside.max(0) + margin
        if radius is not None:
            low[:2] = -np.pi * radius, max(low[1], -radius)
            high[:2] = np.pi * radius, min(high[1], radius)
        sides = (high - low)[:2]
        across, along = np.ceil(sides * np.sqrt(cells / sides.prod())).astype(int).tolist()
        return cls(centre, turn, radius, low, high, (across, along))

    @property
    def steps(self) -> Float[np.ndarray, " 2"]:
        return (self.high - self.low)[:2] / self.shape

    def adjacency(self) -> scipy.sparse.csr_array:
        """Its Laplacian is minus that of the surface, with a vertex in the middle of each cell."""
        vertex = np.arange(np.prod(self.shape)).reshape(self.shape)
        heights = self.low[1] + self.steps[1] * np.arange(1, 2 * self.shape[1]) / 2
        squeeze = 1 - (heights / (self.radius or np.inf)) ** 2  # At cells, and between them.
        around, up = 1 / squeeze[::2, None], squeeze[1::2, None]
        wraps, squares = self.radius is not None, self.steps**2
        return lattice(vertex.T, wraps, around / squares[0], up / squares[1])

    def weights(self, points: np.ndarray) -> scipy.sparse.csr_array:
        """Bilinear, (P, vertices). A point beyond the edge has those of the nearest on it."""
        position = (self._coordinates(points) - self.low)[:, :2] / self.steps - 0.5
        first = np.floor(position).astype(int)
        corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
        weights = np.prod(1 - abs(first + corners - position), -1)
        modes = "clip" if self.radius is None else "wrap", "clip"
        vertices = np.ravel_multi_index((first + corners).T, self.shape, modes)  # type: ignore[arg-type]
        entries = weights.T.ravel(), (np.arange(len(points)).repeat(4), vertices.ravel())
        return scipy.sparse.csr_array(entries, (len(points), np.prod(self.shape)))

    def distance_beyond(self, points: np.ndarray) -> np.ndarray:
        coordinates = self._coordinates(points)
        return np.linalg.norm(coordinates - coordinates.clip(self.low, self.high), axis=1)

    def _coordinates(self, points: np.ndarray) -> Float[np.ndarray, "P 3"]:
        turned = (points - self.centre) @ self.turn
        if self.radius is None:
            return turned
        x, y, z = turned.T
        return np.stack([self.radius * np.arctan2(y, x), z, 0 * z], 1)

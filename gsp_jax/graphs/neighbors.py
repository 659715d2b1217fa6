"""Nearest-neighbour graphs from coordinates. These run on the host and cannot be traced."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Float
from scipy.spatial import KDTree

from gsp_jax.numerics import checks
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import own_settings

_WEAKEST_EDGE = 1e-6  # An outlier stays joined, though its weight would underflow.

Adjacency: TypeAlias = Float[Array, "N N"] | scipy.sparse.csr_array


@own_settings
def knn_graph(
    points: ArrayLike, neighbors: int = 5, *, weighted: bool = True, sparse: bool = False
) -> Adjacency:
    """Returns the k-nearest-neighbour graph of some points.

    An edge needs only one of its ends to choose it. This runs on the host, and cannot be traced.

    Args:
        points: Coordinates, (N, dimensions). Points may coincide.
        neighbors: How many neighbours each point chooses.
        weighted: Whether edges weigh exp(−d²/σᵢσⱼ), with σ the distance to a point's farthest
            chosen neighbour, or 1.
        sparse: Whether to return a SciPy sparse array instead of a dense one.

    Returns:
        The symmetric adjacency matrix, (N, N).

    Raises:
        ValueError: If `points` is not a matrix of finite numbers, or a dense result would not fit
            in memory.

    Examples:
        >>> print(gsp.knn_graph([[0.0], [1.0], [5.0]], 1, weighted=False))
        [[0. 1. 0.]
         [1. 0. 1.]
         [0. 1. 0.]]
    """
    coordinates = _coordinates(points, "points")
    size = len(coordinates)
    count = min(checks.integer(neighbors, "neighbors"), size - 1)
    if count == 0:
        return as_requested(scipy.sparse.csr_array((1, 1)), sparse)
    lengths, nearest = KDTree(coordinates).query(coordinates, count + 1, workers=-1)
    # Among coincident points, a point need not come first in its own list, or be in it at all.
    other = nearest != np.arange(size)[:, None]
    other[other.all(1), -1] = False
    lengths, nearest = (a[other].reshape(size, count) for a in (lengths, nearest))

    weights = np.ones_like(lengths)
    if weighted and lengths.any():
        reach = np.where(lengths[:, -1] > 0, lengths[:, -1], np.median(lengths[lengths > 0]))
        weights = np.exp(-(lengths / reach[:, None]) * (lengths / reach[nearest]))
        weights = weights.clip(_WEAKEST_EDGE)
    rows = np.arange(size, dtype=np.int32).repeat(count)
    columns = nearest.ravel().astype(np.int32)
    A = scipy.sparse.csr_array((weights.ravel(), (rows, columns)), (size, size))
    return as_requested(A.maximum(A.T), sparse)


@own_settings
def geographic_graph(
    latlon: ArrayLike, neighbors: int = 5, *, weighted: bool = True, sparse: bool = False
) -> Adjacency:
    """Returns the k-nearest-neighbour graph of places on the Earth.

    It is `knn_graph` of their unit vectors. A distance is thus a chord, and the date line and the
    poles are no barrier.

    Args:
        latlon: Latitude and longitude in degrees, (N, 2).
        neighbors: How many neighbours each point chooses.
        weighted: Whether edges have `knn_graph`'s Gaussian weights, or the weight 1.
        sparse: Whether to return a SciPy sparse array instead of a dense one.

    Returns:
        The symmetric adjacency matrix, (N, N).

    Raises:
        ValueError: If `latlon` has another shape, or a latitude lies beyond 90°.

    Examples:
        >>> places = [[0, 179], [0, -179], [0, 170]]
        >>> print(gsp.geographic_graph(places, 1, weighted=False)[1])
        [1. 0. 0.]
    """
    return knn_graph(on_sphere(latlon), neighbors, weighted=weighted, sparse=sparse)


def on_sphere(latlon: ArrayLike) -> np.ndarray:
    """Unit vectors for latitudes and longitudes in degrees."""
    degrees = _coordinates(latlon, "latlon")
    if degrees.shape[1] != 2:
        raise ValueError(f"latlon must have shape (N, 2), not {degrees.shape}")
    if (outside := degrees[abs(degrees[:, 0]) > 90, 0]).size:
        raise ValueError(f"latlon holds the latitude {outside[0]:g}: are the columns swapped?")
    lat, lon = np.radians(degrees[:, 0]), np.radians(degrees[:, 1] % 360)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def as_requested(adjacency: scipy.sparse.sparray, sparse: bool) -> Adjacency:
    """A SciPy adjacency as CSR, or as a dense JAX array if that fits."""
    if sparse:
        return scipy.sparse.csr_array(adjacency)
    size = adjacency.shape[0]
    require_memory(3 * size**2, float, f"a dense graph of {size:,} vertices", "pass sparse=True")
    return jnp.asarray(adjacency.toarray())


def _coordinates(points: ArrayLike, name: str) -> np.ndarray:
    checked = checks.finite(checks.numbers(points, name, real=True), name)
    if checked.ndim != 2 or checked.size == 0:
        raise ValueError(f"{name} must have one row for each vertex, not shape {checked.shape}")
    return np.asarray(points, np.float64)

"""Adjacency matrices of the standard test graphs. The random ones can be vmapped over keys."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from gsp_jax.graphs.lattices import lattice
from gsp_jax.graphs.neighbors import Adjacency, as_requested
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import own_settings


@own_settings
def sensor_graph(key: PRNGKeyArray, size: int, neighbors: int = 6) -> Float[Array, "N N"]:
    """Returns a random sensor graph: points in the unit square, joined to their nearest.

    An edge of length d has the weight exp(−d²/σ²), where σ is the mean length of all chosen edges.
    It can be vmapped over keys.

    Args:
        key: The points are `jax.random.uniform(key, (size, 2))`.
        size: The number of vertices.
        neighbors: How many neighbours each point chooses. An edge needs one of its ends to choose.

    Returns:
        The dense, symmetric adjacency matrix, (size, size).

    Raises:
        ValueError: If `size` is below 2, or the matrix would not fit in memory.

    Examples:
        >>> A = gsp.sensor_graph(jax.random.key(0), 30, neighbors=4)
        >>> print(A.shape, (A == A.T).all(), (A > 0).sum(1).min() >= 4)
        (30, 30) True True
    """
    size = _dense_size(size, least=2)
    return _sensor_graph(key, size, min(checks.integer(neighbors, "neighbors"), size - 1))


@compiled("size", "neighbors")
def _sensor_graph(key: PRNGKeyArray, size: int, neighbors: int) -> Array:
    lengths, chosen = _nearest(key, size, neighbors)
    A = jnp.where(chosen, jnp.exp(-((lengths / lengths.mean(where=chosen)) ** 2)), 0)
    return jnp.maximum(A, A.T)


@compiled("size", "neighbors")
def gspbox_sensor_graph(key: PRNGKeyArray, size: int, neighbors: int = 6) -> Array:
    """`sensor_graph` with GSPBox's weights, which the paper's table fits.

    The mean distance counts each point's 0 to itself, and an edge that one end chose weighs half.
    """
    lengths, chosen = _nearest(key, size, neighbors)
    width = lengths.mean(where=chosen) * neighbors / (neighbors + 1)
    A = jnp.where(chosen, jnp.exp(-((lengths / width) ** 2)), 0)
    return (A + A.T) / 2


def sensor_points(key: PRNGKeyArray, size: int) -> Float[Array, "N 2"]:
    return jax.random.uniform(key, (size, 2))


def _nearest(key: PRNGKeyArray, size: int, neighbors: int) -> tuple[Array, Array]:
    """The distances between random points, and in each row, which are to that point's nearest."""
    points, rows = sensor_points(key, size), jnp.arange(size)[:, None]
    squared = ((points[:, None] - points) ** 2).sum(-1)
    nearest = jax.lax.top_k(jnp.where(rows == rows.T, -jnp.inf, -squared), neighbors)[1]
    return jnp.sqrt(squared), jnp.zeros((size, size), bool).at[rows, nearest].set(True)


@own_settings
def erdos_renyi_graph(key: PRNGKeyArray, size: int, probability: ArrayLike) -> Float[Array, "N N"]:
    """Returns an Erdős–Rényi graph, in which each pair is joined independently, with weight 1.

    Args:
        key: A random key.
        size: The number of vertices.
        probability: The chance of each edge.

    Returns:
        The dense, symmetric adjacency matrix, (size, size).

    Raises:
        ValueError: If `probability` is outside [0, 1], or the matrix would not fit in memory.

    Examples:
        >>> A = gsp.erdos_renyi_graph(jax.random.key(0), 100, 0.3)
        >>> print(f"{A.sum() / (100 * 99):.1f}")
        0.3
    """
    size, p = _dense_size(size), checks.host(probability)
    A = _random_edges(key, size, p)
    return checks.screen(A, (p >= 0) & (p <= 1), "probability must be between 0 and 1")


@compiled("size")
def _random_edges(key: PRNGKeyArray, size: int, probability: Array) -> Array:
    upper = jnp.triu(jax.random.uniform(key, (size, size)) < probability, 1)
    return (upper | upper.T).astype(float)


def grid_graph(rows: int, columns: int, *, sparse: bool = False) -> Adjacency:
    """Returns a four-connected grid with unit weights. Cell (i, j) is vertex i·columns + j.

    Args:
        rows: Its height.
        columns: Its width.
        sparse: Whether to return a SciPy sparse array instead of a dense one.

    Returns:
        The adjacency matrix, (N, N), with N = rows·columns.

    Raises:
        ValueError: If a side is below 1, or a dense matrix would not fit in memory.

    Examples:
        >>> print(gsp.grid_graph(2, 3).sum(1))  # The degrees.
        [2. 3. 2. 2. 3. 2.]
    """
    shape = checks.integer(rows, "rows"), checks.integer(columns, "columns")
    return as_requested(lattice(np.arange(rows * columns, dtype=np.int32).reshape(shape)), sparse)


def ring_graph(size: int, *, sparse: bool = False) -> Adjacency:
    """Returns a cycle with unit weights, in which vertex i is joined to i ± 1 mod `size`.

    Args:
        size: The number of vertices, at least 3.
        sparse: Whether to return a SciPy sparse array instead of a dense one.

    Returns:
        The adjacency matrix, (size, size).

    Raises:
        ValueError: If `size` is below 3, or a dense matrix would not fit in memory.

    Examples:
        >>> print(gsp.ring_graph(5)[0])
        [0. 1. 0. 0. 1.]
    """
    row = np.arange(checks.integer(size, "size", least=3), dtype=np.int32)[None]
    return as_requested(lattice(row, wraps=True), sparse)


def _dense_size(size: int, least: int = 1) -> int:
    size = checks.integer(size, "size", least)
    alternative = "build a sparse one, for example with gsp.knn_graph(points, sparse=True)"
    require_memory(4 * size**2, float, f"a dense graph of {size:,} vertices", alternative)
    return size

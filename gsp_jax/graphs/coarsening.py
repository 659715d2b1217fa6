"""The hierarchy of aggregation multigrid: ever coarser graphs of groups of neighbouring vertices.

It is built on the host, once for a graph. `multilevel` makes a preconditioner of it.

References:
    Vaněk, Mandel and Brezina (1996), "Algebraic multigrid by smoothed aggregation for second and
        fourth order elliptic problems". https://doi.org/10.1007/BF02238511
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from gsp_jax.graphs.sparse import Coarser, Entries, SparseLaplacian, in_given_order, off_diagonal
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.checks import host
from gsp_jax.numerics.tracing import is_traced

SMALLEST_COARSENED = 500  # Vertices. Fewer are solved for sooner than the levels would compile.
_COARSEST = 32


class _Graph(NamedTuple):
    """The edges and the vertices' masses at one level, in NumPy unless the weights are traced."""

    rows: Array
    columns: Array
    weights: Array
    mass: Array  # Of each vertex: the energy in it of the smoothest signal.


def coarsened(L: SparseLaplacian, smoothest: Array | None = None) -> tuple[Coarser, ...]:
    """L's ever coarser graphs. Their shapes depend on its pattern alone, which must be concrete.

    Args:
        L: With its arrays on the host, as far as they are concrete.
        smoothest: The signal that L sends to 0, in its internal order, unless that is a constant.
    """
    rows, columns, values = off_diagonal(L)
    shape = host(np.ones(L.shape[0], L.dtype)) if smoothest is None else smoothest
    rows, columns = host(rows), host(columns)
    edges = np.flatnonzero(rows != columns)
    rows, columns = rows[edges], columns[edges]
    graph = _Graph(rows, columns, -values[edges] * shape[rows] * shape[columns], shape**2)
    levels = []
    while len(graph.mass) > _COARSEST and len(graph.rows):
        groups = _groups(graph)
        shape, groups = shape * (groups >= 0), groups.clip(0)
        graph = _between(groups, graph._replace(mass=graph.mass * (shape != 0)))
        degrees = _sums(graph.weights, graph.rows, len(graph.mass))
        coarse = in_given_order(degrees, Entries(graph.rows, graph.columns, -graph.weights))
        levels.append(Coarser(groups, shape, graph.mass, coarse))
        shape = host(np.ones(len(graph.mass), L.dtype))
    return jax.lax.stop_gradient(tuple(levels)) if is_traced(levels) else tuple(levels)


def _groups(graph: _Graph) -> Array:
    """Each vertex's group of neighbours, by PyAMG. A vertex with no edge has −1."""
    from pyamg.aggregation import standard_aggregation  # Only a large graph pays for the import.

    size = len(graph.mass)
    ends = (graph.rows.astype(np.int32), graph.columns.astype(np.int32))
    pattern = scipy.sparse.csr_array((np.ones(len(graph.rows), np.float32), ends), (size, size))
    members = standard_aggregation(pattern)[0].tocoo()
    groups = np.full(size, -1, np.int32)
    groups[members.row] = members.col
    return host(groups)


def _between(groups: Array, graph: _Graph) -> _Graph:
    """The graph of the groups, with the summed weights of the edges from one to another."""
    count, starts, ends = int(groups.max()) + 1, groups[graph.rows], groups[graph.columns]
    crossing = np.flatnonzero(starts != ends)
    pairs, merged = np.unique(
        starts[crossing].astype(np.int64) * count + ends[crossing], return_inverse=True
    )
    weights = _sums(graph.weights[crossing], merged, len(pairs))
    rows, columns = (host(index.astype(np.int32)) for index in np.divmod(pairs, count))
    return _Graph(rows, columns, weights, _sums(graph.mass, groups, count))


def _sums(values: Array, index: Table, count: int) -> Array:
    if is_traced(values):
        return jax.ops.segment_sum(jnp.asarray(values), index, count)
    return host(np.bincount(index, values, count).astype(values.dtype))

"""Laplacians, from a graph in any of the usual forms."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jax_sparse
from jaxtyping import Array, ArrayLike, Float

from gsp_jax.graphs.coarsening import SMALLEST_COARSENED, coarsened
from gsp_jax.graphs.sparse import Entries, SparseLaplacian, from_entries, on_device
from gsp_jax.numerics import checks
from gsp_jax.numerics.arrays import namespace
from gsp_jax.numerics.linalg import rsqrt_or_zero
from gsp_jax.numerics.tracing import compiled_for, is_traced, own_settings

_UNDIRECTED = "the graph is directed; make it undirected, for example with (A + A.T) / 2"

Sparse: TypeAlias = scipy.sparse.sparray | scipy.sparse.spmatrix | jax_sparse.JAXSparse


@runtime_checkable
class NetworkXGraph(Protocol):
    """As much of one as is read, so that NetworkX need not be installed."""

    @property
    def nodes(self) -> Iterable[Hashable]: ...

    def edges(self, data: str, default: float) -> Iterable[tuple[Hashable, Hashable, float]]: ...

    def is_directed(self) -> bool: ...


@runtime_checkable
class PyGSPGraph(Protocol):
    @property
    def W(self) -> Sparse: ...


@own_settings
def laplacian(
    adjacency: ArrayLike | Sparse | NetworkXGraph | PyGSPGraph, normalized: bool = False
) -> Float[Array, "N N"] | SparseLaplacian:
    """The Laplacian D − A, or D^(−1/2)·(D − A)·D^(−1/2). An isolated vertex has a row of zeros.

    Args:
        adjacency: Symmetric weights, none negative: a dense array, a SciPy or JAX sparse matrix,
            or a NetworkX or PyGSP graph. NetworkX vertices keep the order of `graph.nodes`.
        normalized: Whether to scale by the degrees.

    Returns:
        A dense array for a dense one, else a `SparseLaplacian`, which is laid out on the host.
    """
    if isinstance(adjacency, NetworkXGraph):
        adjacency = _from_networkx(adjacency)
    elif isinstance(adjacency, PyGSPGraph) and scipy.sparse.issparse(adjacency.W):
        adjacency = adjacency.W
    if isinstance(adjacency, Sparse):
        return _sparse_laplacian(adjacency, normalized)
    A = checks.hermitian(checks.numbers(adjacency, "adjacency"), "adjacency", _UNDIRECTED)
    return _dense_laplacian(checks.nonnegative(A, "adjacency", "edge weights"), bool(normalized))


@compiled_for("normalized")
def _dense_laplacian(A: Array, normalized: bool) -> Array:
    A = (A + A.T) / 2
    degrees = A.sum(1)
    L = jnp.diag(degrees) - A
    scale = rsqrt_or_zero(degrees)
    return L * jnp.outer(scale, scale) if normalized else L


def _sparse_laplacian(adjacency: Sparse, normalized: bool) -> SparseLaplacian:
    size = adjacency.shape[0]
    if adjacency.shape != (size, size) or size == 0:
        raise ValueError(f"adjacency must be a non-empty square matrix, not {adjacency.shape}")
    rows, columns, values = sparse_entries(adjacency, "adjacency")
    values = checks.nonnegative(values, "adjacency", "edge weights")
    symmetric = _is_symmetric(size, rows, columns, values)
    values = checks.screen(values, symmetric, f"adjacency is not symmetric: {_UNDIRECTED}")
    if is_traced((values, rows)):
        degrees = jax.ops.segment_sum(values, rows, size)
    else:
        degrees = checks.host(np.bincount(rows, values, size).astype(values.dtype))
    smoothest = None
    if normalized:
        xp = namespace(degrees)
        scale = xp.where(degrees == 0, 0, xp.where(degrees == 0, 1, degrees) ** -0.5)
        values, degrees, smoothest = (
            values * scale[rows] * scale[columns],
            degrees * scale**2,
            degrees * scale,
        )
    L = from_entries(degrees, Entries(rows, columns, -values))
    if size > SMALLEST_COARSENED and not is_traced((rows, columns)):
        L = dataclasses.replace(
            L, coarser=coarsened(L, None if smoothest is None else smoothest[L.order])
        )
    return on_device(L)


def sparse_entries(matrix: Sparse, name: str) -> Entries:
    """On the host where they are concrete."""
    if not isinstance(matrix, jax_sparse.JAXSparse):
        coo = matrix.tocoo()
        return Entries(coo.row, coo.col, coo.data)
    if not isinstance(matrix, jax_sparse.BCOO | jax_sparse.BCSR) or matrix.data.ndim != 1:
        raise TypeError(f"a JAX sparse {name} must be BCOO or BCSR without batch or dense axes")
    with jax.ensure_compile_time_eval():
        bcoo = matrix.to_bcoo() if isinstance(matrix, jax_sparse.BCSR) else matrix
    index = checks.host(bcoo.indices).astype(np.int32)
    # JAX pads with indices beyond the shape.
    stored = (index[:, 0] < matrix.shape[0]) & (index[:, 1] < matrix.shape[1])
    return Entries(index[:, 0] * stored, index[:, 1] * stored, checks.host(bcoo.data) * stored)


def _is_symmetric(size: int, rows: Array, columns: Array, values: Array) -> ArrayLike:
    """Exact where the values are concrete; else by comparing Av with Aᵀv for one vector."""
    if is_traced((values, rows)):
        probe = 2 + jnp.cos(jnp.arange(size, dtype=values.dtype))
        forward = jax.ops.segment_sum(values * probe[columns], rows, size)
        backward = jax.ops.segment_sum(values * probe[rows], columns, size)
        return abs(forward - backward) <= checks.ASYMMETRY * forward.max()
    A = scipy.sparse.csr_array((values, (rows, columns)), (size, size))
    return abs((A - A.T).data).max(initial=0) <= checks.ASYMMETRY * A.data.max(initial=0)


def _from_networkx(graph: NetworkXGraph) -> scipy.sparse.coo_array:
    index = {node: i for i, node in enumerate(graph.nodes)}
    edges = [(index[u], index[v], w) for u, v, w in graph.edges(data="weight", default=1.0)]
    if not graph.is_directed():
        edges += [(v, u, w) for u, v, w in edges if u != v]
    rows, columns, values = np.array(edges, float).reshape(-1, 3).T
    ends, size = (rows.astype(int), columns.astype(int)), len(index)
    return scipy.sparse.coo_array((values, ends), (size, size))

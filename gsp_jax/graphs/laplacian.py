"""Combinatorial, normalised and magnetic Laplacians, from a graph in any of the usual forms.

References:
    Fanuel, Alaíz and Suykens (2017), "Magnetic eigenmaps for community detection in directed
        networks". https://arxiv.org/abs/1606.07359
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ParamSpec, Protocol, TypeAlias, TypeVar, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jax_sparse
from jaxtyping import Array, ArrayLike, Inexact
from scipy.sparse.linalg import eigsh

from gsp_jax.graphs.coarsening import SMALLEST_COARSENED, coarsened
from gsp_jax.graphs.sparse import Entries, SparseLaplacian, from_entries, on_device, with_fields
from gsp_jax.numerics import checks
from gsp_jax.numerics.arrays import namespace
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.linalg import hermitian_part, one_if_zero, rounding, rsqrt_or_zero
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.meshes import concretely
from gsp_jax.numerics.pattern import Pattern
from gsp_jax.numerics.tracing import is_traced, own_settings

P = ParamSpec("P")
T = TypeVar("T")

NEGATIVE = 0.01
"""As a share of λmax: an eigenvalue this far below 0 is no rounding."""

_UNDIRECTED = (
    "the graph is directed; make it undirected, for example with (A + A.T) / 2, or give magnetic"
)

Sparse: TypeAlias = scipy.sparse.sparray | scipy.sparse.spmatrix | jax_sparse.JAXSparse


@runtime_checkable
class NetworkXGraph(Protocol):
    """The part of a NetworkX graph that is read, so that NetworkX need not be installed."""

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
    adjacency: ArrayLike | Sparse | NetworkXGraph | PyGSPGraph,
    normalized: bool = False,
    *,
    magnetic: ArrayLike | None = None,
) -> Inexact[Array, "N N"] | SparseLaplacian:
    """Returns the Laplacian D − A, or the normalised one D^(−1/2)·(D − A)·D^(−1/2).

    A is the adjacency matrix, and D holds its row sums. An isolated vertex has a row of zeros.

    Args:
        adjacency: Symmetric weights, none negative: a dense array, a SciPy or JAX sparse matrix,
            or a NetworkX or PyGSP graph. NetworkX vertices keep the order of `graph.nodes`.
            A SciPy matrix that is a Laplacian already, such as PyGSP's `G.L`, is laid out as it is.
        normalized: Whether to scale by the degrees. A PyGSP graph whose `lap_type` says so is
            scaled in any case; for its other Laplacian, pass `G.W`.
        magnetic: For a directed graph, the charge q, commonly 0.25 or less. An edge then weighs
            (A + Aᵀ)/2 and turns the phase by 2πq·(A − Aᵀ)/(A + Aᵀ). L is Hermitian, and dense.

    Returns:
        L, (N, N): a dense array if `adjacency` is one, and else a `SparseLaplacian`, which is laid
        out on the host.

    Raises:
        ValueError: If a weight is negative or not finite, or the graph is directed and `magnetic`
            is not given.

    Examples:
        >>> print(gsp.laplacian(gsp.grid_graph(1, 3)))
        [[ 1. -1.  0.]
         [-1.  2. -1.]
         [ 0. -1.  1.]]
    """
    if isinstance(adjacency, NetworkXGraph):
        adjacency = _from_networkx(adjacency)
    elif isinstance(adjacency, PyGSPGraph) and scipy.sparse.issparse(adjacency.W):
        normalized = normalized or getattr(adjacency, "lap_type", None) == "normalized"
        adjacency = adjacency.W
    if magnetic is not None:
        return _magnetic(adjacency, magnetic, bool(normalized))
    if scipy.sparse.issparse(adjacency) and _is_laplacian(adjacency):
        if normalized:
            raise ValueError("adjacency is a Laplacian already: to normalise it, pass its weights")
        return _laid_out(adjacency)
    if isinstance(adjacency, Sparse):
        return _sparse_laplacian(adjacency, normalized)
    A = checks.hermitian(checks.numbers(adjacency, "adjacency"), "adjacency", _UNDIRECTED)
    return _dense_laplacian(checks.nonnegative(A, "adjacency", "edge weights"), bool(normalized))


@compiled("normalized")
def _dense_laplacian(A: Array, normalized: bool) -> Array:
    A = hermitian_part(A)
    degrees = (abs(A) if jnp.iscomplexobj(A) else A).sum(1)
    L = jnp.diag(degrees) - A
    scale = rsqrt_or_zero(degrees)
    return L * jnp.outer(scale, scale) if normalized else L


def _magnetic(adjacency: object, charge: ArrayLike, normalized: bool) -> Array:
    if isinstance(charge, bool) or np.ndim(charge):
        raise TypeError("magnetic must be one number, the charge: 0.25 is common")
    if isinstance(adjacency, Sparse):
        size = adjacency.shape[0]
        require_memory(6 * size**2, float, "a magnetic Laplacian", "make the graph undirected")
        adjacency = adjacency.todense()
    A = checks.nonnegative(adjacency, "adjacency", "edge weights")
    if A.ndim != 2 or A.shape != A.T.shape or not A.size:
        raise ValueError(f"adjacency must be a non-empty square matrix, not of shape {A.shape}")
    charge = checks.finite(checks.numbers(charge, "magnetic", real=True), "magnetic")
    turns = charge.astype(A.dtype) * (A - A.T) / one_if_zero(A + A.T)
    return _dense_laplacian((A + A.T) / 2 * jnp.exp(2j * jnp.pi * turns), normalized)


def _is_laplacian(matrix: scipy.sparse.sparray) -> bool:
    """Whether it has negative entries, and positive ones on the diagonal alone."""
    rows, columns, values = sparse_entries(matrix, "adjacency")
    is_square = matrix.shape[0] == matrix.shape[1]
    if not is_square or np.iscomplexobj(values) or not (values < 0).any():
        return False
    return bool((values[rows != columns] <= 0).all() and (matrix.diagonal() > 0).any())


def _laid_out(matrix: scipy.sparse.sparray) -> SparseLaplacian:
    """A SciPy Laplacian, combinatorial or normalised."""
    matrix = scipy.sparse.csr_array(matrix)
    rows, columns, values = sparse_entries(matrix, "L")
    values, size = checks.finite(checks.numbers(values, "L"), "L"), matrix.shape[0]
    if not _is_symmetric(size, rows, columns, values):
        raise ValueError("L is not symmetric: build it with gsp.laplacian(adjacency)")
    diagonal = matrix.diagonal().astype(values.dtype)
    if (matrix.sum(1) < -checks.ASYMMETRY * diagonal).any():  # Else Gershgorin's discs settle it.
        top = 2.0 * diagonal.max()
        flipped = top * scipy.sparse.eye_array(size) - matrix
        (peak,), _ = eigsh(flipped, 1, which="LA", v0=np.ones(size), tol=NEGATIVE / 10)
        if top - peak < -NEGATIVE * top:
            raise ValueError("L has negative eigenvalues, so it is neither a Laplacian nor weights")
    edges = rows != columns
    L = from_entries(diagonal, Entries(rows[edges], columns[edges], values[edges]))
    is_balanced = (
        abs(matrix.sum(1)) <= rounding(matrix if matrix.dtype.kind == "f" else L) * diagonal
    )
    return _finished(with_fields(L, is_combinatorial=bool(is_balanced.all())))


def _finished(L: SparseLaplacian, smoothest: Array | None = None) -> SparseLaplacian:
    """Moves L to the device, with its coarser graphs if it is large and its pattern is known."""
    if L.shape[0] > SMALLEST_COARSENED and not is_traced((L.list_rows, L.list_columns)):
        shape = None if smoothest is None else smoothest[L.order]
        indices = L.slot_columns, L.list_rows, L.list_columns, L.position
        pattern = Pattern.of(*map(np.asarray, indices))
        L = dataclasses.replace(L, coarser=coarsened(L, shape), pattern=pattern)
    return on_device(L)


def as_graph(L: T) -> T | SparseLaplacian:
    """`L`, laid out if it is SciPy's."""
    if not scipy.sparse.issparse(L):
        return L
    if not _is_laplacian(L) and L.count_nonzero():  # type: ignore[attr-defined]
        raise TypeError("L is no Laplacian: for an adjacency matrix, pass gsp.laplacian(adjacency)")
    with concretely():
        return cast(SparseLaplacian, laplacian(L))


def takes_graph(function: Callable[P, T]) -> Callable[P, T]:
    """`own_settings` for a public function whose argument L may also be a SciPy Laplacian."""
    place = list(inspect.signature(function).parameters).index("L")

    @own_settings
    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> T:
        if "L" in kwargs:
            kwargs["L"] = as_graph(kwargs["L"])
        elif place < len(args):
            args = (*args[:place], as_graph(args[place]), *args[place + 1 :])
        return function(*args, **kwargs)

    return wrapper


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
    return _finished(with_fields(L, is_combinatorial=not normalized), smoothest)


def sparse_entries(matrix: Sparse, name: str) -> Entries:
    """Lists a sparse matrix's entries, on the host where they are concrete."""
    if not isinstance(matrix, jax_sparse.JAXSparse):
        coo = matrix.tocoo()
        return Entries(coo.row, coo.col, coo.data)
    if not isinstance(matrix, jax_sparse.BCOO | jax_sparse.BCSR) or matrix.data.ndim != 1:
        raise TypeError(f"a JAX sparse {name} must be BCOO or BCSR without batch or dense axes")
    with jax.ensure_compile_time_eval():
        bcoo = matrix.to_bcoo() if isinstance(matrix, jax_sparse.BCSR) else matrix
    index = checks.host(bcoo.indices).astype(np.int32)
    # JAX pads with indices beyond the shape.
    materialised = (index[:, 0] < matrix.shape[0]) & (index[:, 1] < matrix.shape[1])
    return Entries(
        index[:, 0] * materialised,
        index[:, 1] * materialised,
        checks.host(bcoo.data) * materialised,
    )


def _is_symmetric(size: int, rows: Array, columns: Array, values: Array) -> ArrayLike:
    """Exact where the values are concrete; else by comparing Av with Aᵀv for one vector."""
    if is_traced((values, rows)):
        probe = 2 + jnp.cos(jnp.arange(size, dtype=values.dtype))
        forward = jax.ops.segment_sum(values * probe[columns], rows, size)
        backward = jax.ops.segment_sum(values * probe[rows], columns, size)
        return abs(forward - backward) <= checks.ASYMMETRY * forward.max()
    A = scipy.sparse.csr_array((values, (rows, columns)), (size, size))
    return abs((A - A.T).data).max(initial=0) <= checks.ASYMMETRY * abs(A.data).max(initial=0)


def _from_networkx(graph: NetworkXGraph) -> scipy.sparse.coo_array:
    index = {node: i for i, node in enumerate(graph.nodes)}
    edges = [(index[u], index[v], w) for u, v, w in graph.edges(data="weight", default=1.0)]
    if not graph.is_directed():
        edges += [(v, u, w) for u, v, w in edges if u != v]
    rows, columns, values = np.array(edges, float).reshape(-1, 3).T
    ends, size = (rows.astype(int), columns.astype(int)), len(index)
    return scipy.sparse.coo_array((values, ends), (size, size))

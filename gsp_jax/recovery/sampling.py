"""Descriptions of how a signal is sampled, their checks, and the samples that they take.

References:
    Hara, Tanaka and Eldar, "Graph signal sampling under stochastic priors".
        https://arxiv.org/abs/2206.00382
"""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias, TypeGuard

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Inexact

from gsp_jax.graphs.basis import Basis, FourierBasis, require_ascending
from gsp_jax.graphs.fourier import Graph, basis_if, dense_basis, required, vertex_count
from gsp_jax.graphs.laplacian import Sparse, sparse_entries, takes_graph
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.linalg import adjoint, probe
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import as_pytree, is_traced, number_type, own_settings, pytree, static
from gsp_jax.recovery.joining import joined
from gsp_jax.recovery.operators import Columns, Folding, Sampler, Selection
from gsp_jax.signals.expansion import TOLERANCE
from gsp_jax.signals.filtering import filter_signals, spectrum_on
from gsp_jax.signals.kernels import Kernel
from gsp_jax.signals.spectrum import Spectrum

_UNITARY = 1e-3  # How far U*Uv may lie from v, whose entries are of size 1.

Indices: TypeAlias = ArrayLike | Sequence[int]


@pytree
class VertexSampling:
    """Sampling in the vertex domain: a filter G, and then the values at some vertices.

    As a sampling it stands for S* = I_M·G, (10), where I_M holds the sampled rows of the identity.
    As a reconstruction it stands for W = G·I_M*. It is a pytree.

    Attributes:
        vertices: The K sampled vertices. One may appear more than once.
        kernel: The filter G, as a function of λ or its (N,) values. None is no filter.
        mask: (K,) booleans, False where a sample is absent, so that the number of samples can vary
            under `jit` or `vmap`. An absent sample's vertex, value and noise may be anything, NaN
            included. Its column of S, or of W, is zero. None is all present.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> print(gsp.sample(L, gsp.VertexSampling([2, 0]), [10.0, 20.0, 30.0]))
        [30. 10.]
    """

    vertices: Indices
    kernel: Kernel | None = None
    mask: ArrayLike | Sequence[bool] | None = None

    def __post_init__(self) -> None:
        _tidy(self, "vertices", "kernel", "mask")


@pytree
class SpectralSampling:
    """Sampling in the frequency domain: a filter, and then a folding of the spectrum.

    As a sampling it stands for S* = U_r·D·kernel(Λ)·U*, (12), and as a reconstruction for (14). D
    adds frequency i into bin i mod K, so K need not divide N. It is a pytree.

    Attributes:
        size: The number of samples, K.
        kernel: A function of λ or its (N,) values. None is 1.
        reduced_basis: The unitary (K, K) matrix U_r. None is the identity.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> x = gsp.inverse_fourier_transform(L, [1.0, 2.0, 4.0])
        >>> print(gsp.sample(L, gsp.SpectralSampling(2), x))
        [5. 2.]
    """

    size: int = static()
    kernel: Kernel | None = None
    reduced_basis: ArrayLike | None = None

    def __post_init__(self) -> None:
        _tidy(self, "kernel", "reduced_basis")


Sampling: TypeAlias = VertexSampling | SpectralSampling | ArrayLike | Sparse | Sequence["Sampling"]


def is_list(S: object) -> TypeGuard[Sequence[Sampling]]:
    """Whether it is a list of samplings. A list of rows of numbers is one matrix."""
    kinds = VertexSampling | SpectralSampling | Sparse
    return isinstance(S, list | tuple) and any(isinstance(p, kinds) or np.ndim(p) > 1 for p in S)


def is_local(S: Sampling | None) -> bool:
    """Whether a sparse graph can serve it."""
    return all(map(is_local, S)) if is_list(S) else isinstance(S, VertexSampling | Sparse | None)


def _tidy(description: VertexSampling | SpectralSampling, *fields: str) -> None:
    """Makes each field one pytree child. Checks wait for the graph: JAX builds these too."""
    for field in fields:
        value = getattr(description, field)
        if isinstance(value, list | tuple | range) and not callable(value):
            value = checks.as_array(value)
        object.__setattr__(description, field, as_pytree(value))


@takes_graph
def sample(
    L: Graph, S: Sampling, x: ArrayLike, *, tolerance: float = TOLERANCE
) -> Inexact[Array, "*batch K"]:
    """Returns the samples S*x of each signal. No noise is added.

    Args:
        L: The (N, N) Laplacian, dense or sparse, or its basis.
        S: A sampling, an (N, K) matrix, which may be sparse, or a list of those.
        x: Signals, (..., N).
        tolerance: The relative error allowed in the filter if L is sparse.

    Returns:
        Samples, (..., K), with 0 for one that is absent.

    Raises:
        ValueError: If a vertex is out of range, x is not finite or has another length, or spectral
            samples are asked of a sparse L.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> S = [gsp.VertexSampling([0]), np.ones((3, 1))]  # A vertex, and the total.
        >>> print(gsp.sample(L, S, [10.0, 20.0, 30.0]))
        [10. 60.]
    """
    size = vertex_count(L)
    x = checks.signals(x, "x", size)
    if is_list(S):
        return jnp.concatenate([sample(L, part, x, tolerance=tolerance) for part in S], -1)
    if isinstance(L, SparseLaplacian) and isinstance(S, VertexSampling) and S.kernel is not None:
        x = filter_signals(L, S.kernel, x, tolerance=tolerance)
        S = dataclasses.replace(S, kernel=None)
    basis = dense_basis(L, "spectral sampling") if needs_basis(S) else None
    return resolve(S, basis, size, "S").analyse(basis, x)


@takes_graph
def sampling_matrix(L: Graph, S: Sampling) -> Inexact[Array, "N K"]:
    """Returns the matrix S of y = S*x that a sampling stands for.

    Args:
        L: The (N, N) Laplacian, dense or sparse, or its basis.
        S: A sampling, an (N, K) matrix, which may be sparse, or a list of those.

    Returns:
        A dense (N, K) matrix, with a column of zeros for a sample that is absent.

    Raises:
        ValueError: If a vertex is out of range, or the matrix would not fit in memory.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> print(gsp.sampling_matrix(L, gsp.VertexSampling([2, 0])).T)
        [[0. 0. 1.]
         [1. 0. 0.]]
    """
    if is_list(S):
        return jnp.hstack([sampling_matrix(L, part) for part in S])
    if isinstance(L, SparseLaplacian) and isinstance(S, VertexSampling) and S.kernel is not None:
        impulses = as_matrix(L, dataclasses.replace(S, kernel=None), "S").astype(L.dtype)
        return adjoint(filter_signals(L, S.kernel, impulses.T))
    matrix = as_matrix(L, S, "S")
    graph = L if isinstance(L, Basis | SparseLaplacian) else checks.numbers(L, "L")
    return matrix.astype(jnp.result_type(matrix, jnp.finfo(number_type(graph)).dtype))


def as_matrix(L: Graph, S: Sampling, name: str) -> Inexact[Array, "N K"]:
    """The matrix that a sampling stands for, or a reconstruction if `name` is "W"."""
    size, basis = vertex_count(L), basis_if(needs_basis(S), L)
    resolved = resolve(S, basis, size, name)
    step = f"{name} as a {size:,}×{resolved.count:,} matrix"
    require_memory(4 * size * resolved.count, float, step, "use gsp.wiener_filter on a sparse L")
    return _as_matrix(basis, resolved)


_as_matrix = compiled()(lambda basis, S: adjoint(S.rows(basis)))


def needs_basis(S: Sampling | None) -> bool:
    """Whether a sampling reads the graph at all."""
    if is_list(S):
        return any(map(needs_basis, S))
    return (
        S.kernel is not None if isinstance(S, VertexSampling) else isinstance(S, SpectralSampling)
    )


def checked_vertices(S: VertexSampling, size: int, name: str) -> Selection:
    """Checks the vertices and their mask. The kernel is left out of the result."""
    mask = None if S.mask is None else checks.booleans(S.mask, f"{name}.mask")
    vertices = checks.indices(S.vertices, f"{name}.vertices", size, mask)
    if len(vertices) == 0:
        raise ValueError(f"{name}.vertices is empty: sample at least one vertex")
    return Selection(size, len(vertices), None, vertices, mask)


def checked_sums(S: Sparse, size: int, name: str) -> Selection:
    """Checks a SciPy or JAX sparse matrix, each of whose columns is one weighted sum."""
    if len(S.shape) != 2 or S.shape[0] != size or not S.shape[1]:
        raise ValueError(f"{name} must have shape ({size}, K), not {S.shape}")
    if scipy.sparse.issparse(S):
        S = scipy.sparse.csc_array(S, copy=True)
        S.sum_duplicates()
    vertices, samples, weights = sparse_entries(S, name)
    weights = checks.finite(checks.numbers(weights, name), name)
    return Selection(
        size, S.shape[1], None, vertices.astype(np.int32), None, samples.astype(np.int32), weights
    )


def _checked_folding(S: SpectralSampling, size: int, name: str) -> Folding:
    """Checks the size and the reduced basis. The kernel is left out of the result."""
    count = checks.integer(S.size, f"{name}.size", 1, size)
    if S.reduced_basis is None:
        return Folding(size, count, None)
    reduced = checks.matrix(S.reduced_basis, f"{name}.reduced_basis", count, count)
    U, v = checks.host(reduced), probe(count)
    back = own_settings(lambda: (U @ v) @ U.conj())()
    message = f"{name}.reduced_basis must be unitary"
    return Folding(size, count, None, checks.screen(reduced, abs(back - v) < _UNITARY, message))


def _in_order(kernel: Spectrum | None, basis: object) -> Spectrum | None:
    """Refuses a basis whose frequencies are out of order, as only one built by hand can be.

    Under a trace, the kernel becomes NaN instead.
    """
    if not isinstance(basis, FourierBasis) or basis.laplacian is not None:
        return kernel
    ones = checks.host(np.ones(basis._size, np.float32))
    sound = require_ascending(
        ones if kernel is None else kernel.values,
        basis.eigenvalues,
        "spectral sampling",
        or_circular=True,
    )
    return Spectrum(sound) if is_traced(sound) else kernel


def resolve(S: Sampling, graph: Basis | SparseLaplacian | None, size: int, name: str) -> Sampler:
    """Checks a sampling, and evaluates its kernel on the graph.

    A reconstruction (`name` is "W") comes back as the sampler whose S is that W, which has the
    conjugate kernel.
    """
    if is_list(S):
        return joined([resolve(p, graph, size, name) for p in S], graph)
    if isinstance(S, Sparse):
        return checked_sums(S, size, name)
    if not isinstance(S, VertexSampling | SpectralSampling):
        matrix = checks.matrix(S, name, size)
        return Columns(size, matrix.shape[1], None, matrix)
    checked = (
        checked_vertices(S, size, name)
        if isinstance(S, VertexSampling)
        else _checked_folding(S, size, name)
    )
    kernel = None if S.kernel is None else spectrum_on(required(graph), S.kernel, f"{name}.kernel")
    if isinstance(checked, Folding):
        kernel = _in_order(kernel, graph)
    if kernel and name == "W" and jnp.iscomplexobj(kernel.values):
        kernel = kernel.map(jnp.conj)
    return checked.after(kernel)

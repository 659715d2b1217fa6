"""The graph Fourier basis and transform."""

from typing import TypeAlias, TypeVar

import jax.numpy as jnp
import scipy.sparse
from jax.experimental.sparse import JAXSparse
from jaxtyping import Array, ArrayLike, Inexact

from gsp_jax.graphs.basis import Basis, FastBasis, FourierBasis
from gsp_jax.graphs.eigen import decompose
from gsp_jax.graphs.laplacian import NEGATIVE, takes_graph
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.linalg import adjoint
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import is_traced, own_settings

NOT_A_LAPLACIAN = "L has negative eigenvalues: if it is an adjacency matrix, pass gsp.laplacian(L)"

G = TypeVar("G", bound=Basis | SparseLaplacian)


Graph: TypeAlias = ArrayLike | Basis | SparseLaplacian


def vertex_count(L: Graph) -> int:
    """N, after checking that `L` has the form of a Laplacian or a basis."""
    if scipy.sparse.issparse(L) or isinstance(L, JAXSparse):
        raise TypeError("a sparse L must be SciPy's, or come from gsp.laplacian(adjacency)")
    if isinstance(L, SparseLaplacian):
        return L.shape[0]
    if isinstance(L, FastBasis):
        return L._size
    shape = checks.numbers(L.eigenvectors if isinstance(L, FourierBasis) else L, "L").shape
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(f"L must be a non-empty square matrix, not of shape {shape}")
    if isinstance(L, FourierBasis) and jnp.shape(L.eigenvalues) != shape[:1]:
        raise ValueError(f"L has {shape[0]} eigenvectors, so it needs as many eigenvalues")
    return shape[0]


def checked_laplacian(L: Graph) -> Array:
    """A dense `L` as an array, if it is finite and symmetric."""
    return checks.hermitian(checks.numbers(L, "L"), "L", "build it with gsp.laplacian(adjacency)")


@takes_graph
def fourier_basis(L: Graph) -> Basis:
    """Returns the graph Fourier basis, which is the eigendecomposition L = U·diag(λ)·U*.

    It takes O(N³) operations, and may then stand wherever L does. The first of each eigenvector's
    largest entries is made positive. Within a repeated eigenvalue the choice is LAPACK's, so
    spectral samples must be recovered with the basis that took them.

    Args:
        L: The (N, N) Laplacian, dense or sparse. A basis is returned as it is.

    Returns:
        The basis, with its `eigenvalues` ascending, (N,), and its `eigenvectors` as columns, (N,
        N).

    Raises:
        ValueError: If L is not symmetric, has negative eigenvalues, or is too large for the memory.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> print(gsp.fourier_basis(L).eigenvalues)
        [0. 1. 3.]
    """
    size = vertex_count(L)
    if isinstance(L, Basis):
        return L
    require_memory(
        6 * size**2,
        getattr(L, "dtype", float),
        f"the Fourier basis of {size:,} vertices",
        "keep L sparse, and use VertexSampling with functions of λ",
    )
    L = L.todense() if isinstance(L, SparseLaplacian) else checked_laplacian(L)
    parts = decompose(L)
    spectrum = checks.host(parts[0])
    eigenvalues, eigenvectors = (
        checks.screen(a, spectrum[0] >= -NEGATIVE * spectrum[-1], NOT_A_LAPLACIAN) for a in parts
    )
    return FourierBasis(eigenvalues, eigenvectors, jnp.asarray(L))


def dense_basis(L: Graph, need: str) -> Basis:
    """The basis for a step that needs one. A sparse graph is never decomposed unasked."""
    if isinstance(L, SparseLaplacian):
        raise ValueError(f"{need} needs eigenvectors, and L is sparse: pass gsp.fourier_basis(L)")
    return fourier_basis(L)


def basis_if(needed: bool, L: Graph) -> Basis | None:
    """The basis if it is needed. If not, a concrete L is only checked."""
    if needed:
        return dense_basis(
            L, "spectral sampling, or a kernel or PSD beside a matrix or as an array,"
        )
    if not isinstance(L, Basis | SparseLaplacian) and not is_traced(L):
        checked_laplacian(L)
    return None


def required(basis: G | None) -> G:
    """The basis of a problem that reads the graph, and so was given one."""
    assert basis is not None
    return basis


def dense_laplacian(L: Graph) -> Inexact[Array, "N N"]:
    """L as a matrix, whatever form it came in."""
    vertex_count(L)
    if isinstance(L, SparseLaplacian):
        return L.todense()
    if not isinstance(L, Basis):
        return jnp.asarray(checked_laplacian(L))
    if isinstance(L, FourierBasis) and L.laplacian is not None:
        return L.laplacian
    U = L.eigenvectors
    return own_settings(lambda: jnp.matmul(U * L.eigenvalues, adjoint(U)))()


@takes_graph
def fourier_transform(L: Graph, x: ArrayLike) -> Inexact[Array, "*batch N"]:
    """Returns the graph Fourier transform U*x of each signal.

    Args:
        L: The dense (N, N) Laplacian, or its basis.
        x: Signals, (..., N).

    Returns:
        Their coefficients, (..., N), by ascending frequency.

    Raises:
        ValueError: If L is sparse, or x is not finite or has another length.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> spectrum = gsp.fourier_transform(L, np.ones(3))
        >>> np.allclose(spectrum, [3**0.5, 0, 0], atol=1e-5)
        True
    """
    basis = dense_basis(L, "the Fourier transform")
    return _forward(basis, checks.signals(x, "x", basis._size))


@takes_graph
def inverse_fourier_transform(L: Graph, spectrum: ArrayLike) -> Inexact[Array, "*batch N"]:
    """Returns the signals U·spectrum, which undoes `fourier_transform`.

    Args:
        L: The dense (N, N) Laplacian, or its basis.
        spectrum: Coefficients, (..., N).

    Returns:
        Signals, (..., N).

    Raises:
        ValueError: If L is sparse, or `spectrum` is not finite or has another length.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> print(gsp.inverse_fourier_transform(L, [3**0.5, 0, 0]))
        [1. 1. 1.]
    """
    basis = dense_basis(L, "the Fourier transform")
    return _backward(basis, checks.signals(spectrum, "spectrum", basis._size))


_forward = compiled()(lambda basis, x: basis._forward(x))
_backward = compiled()(lambda basis, spectrum: basis._backward(spectrum))

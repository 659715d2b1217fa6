"""Filtering by a kernel, on any form of graph."""

from typing import Any, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact

from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.fourier import Graph, fourier_basis, vertex_count
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.signals.chebyshev import Series, apply_series
from gsp_jax.signals.expansion import TOLERANCE, expand, filter_error, tabulate
from gsp_jax.signals.kernels import Kernel
from gsp_jax.signals.spectrum import Spectrum, apply_spectrum, spectrum_of

Filter: TypeAlias = Series | Spectrum


@takes_graph
def filter_signals(
    L: Graph, kernel: Kernel, x: ArrayLike, *, tolerance: float = TOLERANCE
) -> Inexact[Array, "*batch N"]:
    """Returns the filtered signals kernel(L)·x = U·kernel(Λ)·U*·x.

    On a sparse graph the kernel is applied as a Chebyshev series, with no eigenvectors.

    Args:
        L: The (N, N) Laplacian, dense or sparse, or its basis.
        kernel: A function of λ, or its (N,) values.
        x: Signals, (..., N).
        tolerance: The relative error allowed if L is sparse.

    Returns:
        Signals, (..., N).

    Raises:
        ValueError: If x or the kernel is not finite; or on a sparse graph, if the kernel is an
            array or is too sharp for the series.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> x = np.array([0.0, 1.0, 4.0])
        >>> np.allclose(gsp.filter_signals(L, lambda lam: lam, x), L @ x, 1e-4)
        True
    """
    x = checks.signals(x, "x", vertex_count(L))
    tolerance = checks.fraction(tolerance, "tolerance")
    if isinstance(L, SparseLaplacian):
        return filter_by_values(L, tabulate(kernel, L, "kernel"), x, tolerance, "kernel")
    basis = fourier_basis(L)
    return _dense_filter(basis, spectrum_of(kernel, basis, "kernel"), x)


def spectrum_on(
    graph: Basis | SparseLaplacian, kernel: Kernel, name: str, **checked: bool
) -> Spectrum:
    """A kernel at a basis's eigenvalues, or at a sparse graph's Chebyshev nodes."""
    if isinstance(graph, SparseLaplacian):
        return Spectrum(jnp.asarray(tabulate(kernel, graph, name, **checked)))
    return spectrum_of(kernel, graph, name, **checked)


def prepared(graph: Basis | SparseLaplacian, f: Spectrum, error: Array, name: str) -> Filter:
    """A kernel as the graph applies it: on a basis exactly, and else by a series within `error`."""
    return expand(f.values, error, name) if isinstance(graph, SparseLaplacian) else f


def apply_filter(graph: Any, f: Filter | None, x: Inexact[Array, "N B"]) -> Inexact[Array, "N B"]:
    """f(L) times each column, in the graph's own order of the vertices. None is the identity."""
    if isinstance(f, Series):
        return apply_series(graph, f, x)
    return x if f is None else apply_spectrum(graph, f, x.T).T


def filter_by_values(
    L: SparseLaplacian, values: Array, x: Array, tolerance: float, name: str
) -> Array:
    """Filters by a tabulated kernel."""
    return _sparse_filter(L, expand(values, filter_error(values, tolerance), name), x)


def as_columns(x: Array) -> Array:
    """(..., N) signals as the columns of one matrix."""
    return x.reshape(-1, x.shape[-1]).T


_dense_filter = compiled()(apply_spectrum)


@compiled()
def _sparse_filter(L: SparseLaplacian, series: Series, x: Array) -> Array:
    return apply_series(L, series, as_columns(x)[L.order])[L.position].T.reshape(x.shape)

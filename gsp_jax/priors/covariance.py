"""The forms a signal's covariance comes in, and random signals that have it."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, PRNGKeyArray

from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.fourier import Graph, dense_basis, required, vertex_count
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.linalg import matrix_sqrt, semidefinite_root, sqrt_or_zero
from gsp_jax.signals.expansion import TOLERANCE, tabulate
from gsp_jax.signals.filtering import filter_by_values
from gsp_jax.signals.kernels import Kernel
from gsp_jax.signals.spectrum import (
    Spectrum,
    apply_spectrum,
    diagonal_of,
    sandwich,
    spectrum_of,
)

Covariance: TypeAlias = Spectrum | Array


def is_psd(cov_x: Kernel) -> bool:
    """Whether `cov_x` is given by frequency, and so needs the graph."""
    return callable(cov_x) or checks.numbers(cov_x, "cov_x").ndim != 2


def covariance_of(cov_x: Kernel, basis: Basis | None, size: int) -> Covariance:
    """`cov_x`, checked. A matrix needs no basis."""
    if is_psd(cov_x):
        return spectrum_of(cov_x, required(basis), "cov_x", psd=True)
    return checks.covariance(cov_x, "cov_x", size)


@takes_graph
def covariance_matrix(L: Graph, cov_x: Kernel) -> Inexact[Array, "N N"]:
    """The covariance U·cov_x(Λ)·U* of a stationary signal.

    Args:
        L: A dense Laplacian or its basis.
        cov_x: A PSD, as a function of λ or its (N,) values. A matrix is checked and returned.

    Returns:
        The (N, N) matrix.
    """
    basis = dense_basis(L, "a covariance matrix") if is_psd(cov_x) else None
    return _matrix(basis, covariance_of(cov_x, basis, vertex_count(L)))


@compiled()
def _matrix(basis: Basis | None, cov: Covariance) -> Array:
    if isinstance(cov, Spectrum):
        return sandwich(required(basis), cov, required(basis).eigenvectors)
    return cov


def variances(basis: Basis | None, cov: Covariance) -> Array:
    """The variance of x at each vertex."""
    return diagonal_of(required(basis), cov) if isinstance(cov, Spectrum) else cov.diagonal().real


def colour(basis: Basis | None, cov: Covariance, white: Inexact[Array, "*batch N"]) -> Array:
    """Γ^½ times each row."""
    if isinstance(cov, Spectrum):
        return apply_spectrum(required(basis), cov.map(sqrt_or_zero), white)
    return white @ matrix_sqrt(cov).T


@takes_graph
def draw_signals(
    key: PRNGKeyArray,
    L: Graph,
    cov_x: Kernel,
    shape: int | tuple[int, ...] = (),
    *,
    tolerance: float = TOLERANCE,
) -> Inexact[Array, "*shape N"]:
    """Draws zero-mean Gaussian signals: circular complex ones if the basis or matrix is complex.

    Args:
        key: A random key.
        L: A Laplacian or its basis.
        cov_x: A PSD, as a function of λ or its (N,) values, or an (N, N) covariance.
        shape: The leading axes of the result.
        tolerance: The relative error allowed if L is sparse.

    Returns:
        Signals, (*shape, N). For a PSD they are white noise filtered by its square root.
    """
    size, tolerance = vertex_count(L), checks.fraction(tolerance, "tolerance")
    axes = shape if isinstance(shape, tuple | list) else (shape,)
    shape = (*(checks.integer(axis, "shape") for axis in axes), size)
    if isinstance(L, SparseLaplacian) and callable(cov_x):
        root = sqrt_or_zero(jnp.asarray(tabulate(cov_x, L, "cov_x", psd=True)))
        white = _white(key, shape, L.dtype)
        return filter_by_values(L, root, white, tolerance, "the square root of cov_x")
    basis = dense_basis(L, "cov_x as an array of PSD values") if is_psd(cov_x) else None
    return _draw(key, basis, covariance_of(cov_x, basis, size), shape)


_white = compiled("shape", "dtype")(jax.random.normal)


@compiled("shape")
def _draw(key: PRNGKeyArray, basis: Basis | None, cov: Covariance, shape: tuple[int, ...]) -> Array:
    if isinstance(cov, Spectrum):
        return colour(basis, cov, jax.random.normal(key, shape, required(basis)._dtype))
    return jax.random.normal(key, shape, cov.dtype) @ semidefinite_root(cov)[0].conj()

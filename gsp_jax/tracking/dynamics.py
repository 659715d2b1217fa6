"""The model x' = transition(L)·x + w: its one step, and its stationary distribution.

The stationary covariance solves a discrete Lyapunov equation, by Smith's doubling method.

References:
    Smith (1968), "Matrix equation XA + BX = C". SIAM J. Appl. Math. 16, 198–201.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.fourier import Graph, basis_if, fourier_basis, required, vertex_count
from gsp_jax.graphs.laplacian import Sparse, takes_graph
from gsp_jax.numerics import checks, loops
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.linalg import adjoint, epsilon, hermitian_part
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import number_type
from gsp_jax.priors.covariance import (
    Covariance,
    CovarianceRoot,
    PosteriorCovariance,
    covariance_of,
    is_psd,
)
from gsp_jax.recovery.drift import checked_mean
from gsp_jax.recovery.posterior import Posterior
from gsp_jax.recovery.problem import widened
from gsp_jax.signals.kernels import Kernel
from gsp_jax.signals.spectrum import Spectrum, apply_spectrum, spectrum_of

Law: TypeAlias = tuple[ArrayLike, Kernel | PosteriorCovariance]
"""A mean and a covariance, as a `Posterior` is."""

_SQUARES_HELD = 12  # N×N matrices, at the most, while a step is made.
_DOUBLINGS = 24  # A signal that remembers over 2²⁴ steps is taken to have no stationary law.
_NOT_STATIONARY = (
    "transition has a gain of 1 or more, so the signal has no stationary law to begin in: scale it "
    "down, or pass start=(mean, covariance)"
)


class Dynamics(NamedTuple):
    basis: Basis | None
    transition: Spectrum | Inexact[Array, "N N"]
    step: Covariance
    mean: Inexact[Array, " N"] | None  # The signal's now,
    covariance: Covariance | None  # or None for the stationary law.


@takes_graph
def advance(L: Graph, transition: Kernel, cov_step: Kernel, state: Law) -> Posterior:
    """Predicts the signal one step later, when x' = transition(L)·x + w.

    With A = transition(L), the mean m becomes Am and the covariance Γ becomes AΓA* + Γw, which is
    kept as a square root. This is the prediction step of a Kalman filter, and `posterior` is its
    update.

    Args:
        L: The (N, N) Laplacian, dense or sparse, or its basis.
        transition: A, as a function of λ, its (N,) values, a number or any (N, N) matrix.
        cov_step: Γw, as a PSD, a number or an (N, N) covariance.
        state: A `Posterior`, or any pair of a mean and a `cov_x`.

    Returns:
        The `mean`, (N,), and the `covariance`, as `posterior` gives them.

    Raises:
        ValueError: If twelve N×N matrices would not fit in memory.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> mean, covariance = gsp.advance(L, 0.5, 1.0, (np.full(3, 8.0), np.eye(3)))
        >>> print(mean, np.diag(covariance))
        [4. 4. 4.] [1.25 1.25 1.25]
    """
    return _advance(checked_dynamics(L, transition, cov_step, state))


@compiled()
def _advance(dynamics: Dynamics) -> Posterior:
    basis, A, step, mean, covariance = dynamics
    assert mean is not None and covariance is not None

    def moved(x: Array) -> Array:
        return apply_spectrum(required(basis), A, x) if isinstance(A, Spectrum) else x @ A.T

    rows = moved(covariance.root().rows), step.root().rows
    return Posterior(moved(mean), CovarianceRoot.of_sum(*rows))


def checked_dynamics(
    L: Graph, transition: Kernel, cov_step: Kernel, state: Law | None, needs_basis: bool = False
) -> Dynamics:
    """A sparse L is decomposed if anything needs that, since the covariance is N×N anyway."""
    size = vertex_count(L)
    advice = "on a larger graph, take time and space as one gsp.product_basis"
    require_memory(_SQUARES_HELD * size**2, float, f"tracking {size:,} vertices", advice)
    if state is not None and not (isinstance(state, tuple | list) and len(state) == 2):
        raise TypeError("the state must be a Posterior, or a pair of a mean and a covariance")
    given = [_as_kernel(part, size) for part in (transition, cov_step, *(state or ())[1:])]
    is_needed = needs_basis or any(map(is_psd, given))
    basis = basis_if(is_needed, fourier_basis(L) if is_needed else L)
    basis = basis and basis._without_laplacians()
    A: Spectrum | Array
    if is_psd(given[0]):
        A = spectrum_of(given[0], required(basis), "transition")
    else:
        A = checks.matrix(given[0], "transition", size, size)
    step, mean, covariance = covariance_of(given[1], basis, size, name="cov_step"), None, None
    if state is not None:
        covariance = covariance_of(given[2], basis, size, name="the state's covariance")
        mean = checked_mean(state[0], size, jnp.finfo(number_type(covariance)).dtype)
    return widened(Dynamics(basis, A, step, mean, covariance))


def _as_kernel(given: Kernel, size: int) -> Kernel:
    """A number holds at every frequency, and a sparse matrix is made dense."""
    if isinstance(given, Sparse):
        return given.todense()
    if callable(given) or isinstance(given, PosteriorCovariance) or np.ndim(given):
        return given
    return lambda lam: given


def stationary_covariance(A: Array, cov_step: Array) -> Array:
    """The Γ = AΓA* + Γw. Where A is a vector it is diagonal, and the arrays may be batched."""
    if A.ndim < cov_step.ndim:
        A = checks.screen(A, abs(checks.host(A)) < 1, _NOT_STATIONARY)
        return cov_step / (1 - A[..., None] * A[..., None, :].conj())
    covariance, has_faded = _by_doubling(A, cov_step)
    return checks.screen(covariance, has_faded, _NOT_STATIONARY)


@compiled()
def _by_doubling(A: Array, cov_step: Array) -> tuple[Array, Array]:
    """Smith's method (1968): each pass doubles the number of terms of Σ AᵏΓw·Aᵏ*."""

    def doubled(_: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
        A, total = at
        return A @ A, total + A @ total @ adjoint(A)

    A, total = loops.fori_loop(_DOUBLINGS, doubled, (A, cov_step))
    return hermitian_part(total), abs(A).max() ** 2 < epsilon(A)

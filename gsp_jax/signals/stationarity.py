"""Graph wide-sense stationarity (GWSS): its two operators, three definitions and a measure.

References:
    Hara, Tanaka and Eldar, "Graph signal sampling under stochastic priors".
        https://arxiv.org/abs/2206.00382
    Perraudin and Vandergheynst (2017), "Stationary signal processing on graphs".
"""

from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from gsp_jax.graphs.basis import Basis, require_ascending
from gsp_jax.graphs.eigen import in_basis, repeated
from gsp_jax.graphs.fourier import Graph, dense_basis, dense_laplacian
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.graphs.sparse import SparseLaplacian, entries
from gsp_jax.numerics import checks
from gsp_jax.numerics.devices import refused_on_tpu
from gsp_jax.numerics.linalg import epsilon, one_if_zero, sqrt_or_zero
from gsp_jax.numerics.tracing import own_settings
from gsp_jax.signals.filtering import filter_signals
from gsp_jax.signals.kernels import Kernel


@takes_graph
def modulation_operator(L: Graph) -> Complex[Array, "N N"]:
    """Returns the modulation operator U·exp(jΩ)·U*, where Ω = diag(2πi/N), (17).

    The paper calls a signal stationary if this operator leaves its covariance unchanged.

    Args:
        L: The dense (N, N) Laplacian, or its basis.

    Returns:
        A unitary (N, N) matrix. At repeated eigenvalues it depends on the basis.

    Raises:
        ValueError: If L is sparse. Pass `fourier_basis(L)` to decompose it.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> M, cov = gsp.modulation_operator(L), gsp.covariance_matrix(L, [3.0, 2, 1])
        >>> np.allclose(M @ cov @ M.conj().T, cov, atol=1e-5)
        True
    """
    basis = dense_basis(L, "the modulation operator")
    turns = jnp.linspace(0, 1, len(basis.eigenvalues), False, dtype=basis.eigenvalues.dtype)
    turns = require_ascending(turns, basis.eigenvalues, "the modulation operator", or_circular=True)
    return _operator(basis, jnp.exp(2j * jnp.pi * turns))


@takes_graph
def translation_bound(L: Graph) -> Float[Array, ""]:
    """Returns ρ = max √(2d·(d + d̄)), which no eigenvalue of the Laplacian exceeds.

    The maximum is over the vertices. d is a vertex's degree, and d̄ the weighted mean degree of its
    neighbours.

    Args:
        L: The (N, N) Laplacian, dense or sparse, or its basis.

    Returns:
        The bound, a scalar.

    Raises:
        ValueError: If L is not symmetric and finite.

    Examples:
        >>> L = gsp.laplacian(gsp.ring_graph(8))
        >>> print(gsp.translation_bound(L))
        4.0
    """
    if isinstance(L, SparseLaplacian):
        degrees = L.diagonal[L.position]
        rows, columns, values = entries(L)
        product = jnp.zeros_like(degrees).at[rows].add(abs(values) * degrees[columns])
    else:
        matrix = dense_laplacian(L)
        degrees = matrix.diagonal().real
        product = abs(matrix) @ degrees
    return sqrt_or_zero(2 * product.max())  # (|L|d)ₘ = dₘ·(dₘ + d̄ₘ).


@takes_graph
def translation_operator(L: Graph) -> Complex[Array, "N N"]:
    """Returns Girault's isometric translation exp(jπ√(L/ρ)), with ρ from `translation_bound`.

    Args:
        L: The dense (N, N) Laplacian, or its basis.

    Returns:
        A unitary (N, N) matrix.

    Raises:
        ValueError: If L is sparse. Pass `fourier_basis(L)` to decompose it.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> T = gsp.translation_operator(L)
        >>> np.allclose(T @ T.conj().T, np.eye(3), atol=1e-5)
        True
    """
    basis = dense_basis(L, "the translation operator")
    rho = one_if_zero(translation_bound(basis))
    return _operator(
        basis, lambda lam: jnp.exp(1j * jnp.pi * refused_on_tpu(sqrt_or_zero(lam / rho)))
    )


@takes_graph
def is_stationary(
    L: Graph,
    cov_x: ArrayLike,
    definition: Literal["translation", "modulation", "polynomial"] = "modulation",
    *,
    tolerance: float | None = None,
) -> Bool[Array, ""]:
    """Tests whether a zero-mean signal with this covariance is graph wide-sense stationary.

    It is so if Γx = U·diag(psd)·U*. The three definitions differ only at repeated eigenvalues, and
    each implies the one before.

    Args:
        L: The dense (N, N) Laplacian, or its basis.
        cov_x: An (N, N) covariance.
        definition: By "translation", cov_x commutes with L. By "modulation", the paper's, this very
            basis diagonalises it. As a "polynomial" in L, it also gives equal eigenvalues equal
            power.
        tolerance: The departure allowed, relative in Frobenius norm. By default √eps.

    Returns:
        A boolean scalar.

    Raises:
        ValueError: If L is sparse, `cov_x` is no covariance, or the definition is unknown.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> print(gsp.is_stationary(L, np.linalg.inv(np.eye(3) + L)))
        True
        >>> print(gsp.is_stationary(L, np.diag([1.0, 2.0, 3.0])))
        False
    """
    basis, spectral = _in_frequency(L, cov_x)
    same = repeated(basis.eigenvalues)
    if definition == "translation":
        nearest = spectral * same
    elif definition == "modulation":
        nearest = jnp.diag(spectral.diagonal())
    elif definition == "polynomial":
        nearest = jnp.diag((same * spectral.diagonal()).sum(1) / same.sum(1))
    else:
        raise ValueError(
            f"definition must be translation, modulation or polynomial: {definition!r}"
        )
    tolerance = epsilon(spectral) ** 0.5 if tolerance is None else tolerance
    departure = jnp.linalg.norm(spectral - nearest)
    return departure <= checks.fraction(tolerance, "tolerance") * jnp.linalg.norm(spectral)


@takes_graph
def stationarity_ratio(L: Graph, cov_x: ArrayLike) -> Float[Array, ""]:
    """Returns ‖diag(U*ΓU)‖/‖U*ΓU‖, in the Frobenius norm, which is 1 if Γ is stationary.

    Args:
        L: The dense (N, N) Laplacian, or its basis.
        cov_x: An (N, N) covariance, such as `np.cov(x.T)`. One from fewer than about N signals
            scores low from sampling error alone.

    Returns:
        A number between 0 and 1.

    Raises:
        ValueError: If L is sparse, or `cov_x` is no covariance.

    Examples:
        >>> edge = gsp.laplacian(gsp.grid_graph(1, 2))
        >>> print(f"{gsp.stationarity_ratio(edge, np.diag([1.0, 0.0])):.3f}")
        0.707
    """
    _, spectral = _in_frequency(L, cov_x)
    total = jnp.linalg.norm(spectral)
    return jnp.where(total == 0, 1, jnp.linalg.norm(spectral.diagonal()) / total)


def _operator(basis: Basis, kernel: Kernel) -> Array:
    identity = jnp.eye(len(basis.eigenvalues), dtype=basis.eigenvalues.dtype)
    return filter_signals(basis, kernel, identity).T


@own_settings
def _in_frequency(L: Graph, cov_x: ArrayLike) -> tuple[Basis, Array]:
    """U*ΓU, scaled so that its squares neither overflow nor vanish."""
    basis = dense_basis(L, "a test of stationarity")
    cov = jnp.asarray(checks.covariance(cov_x, "cov_x", len(basis.eigenvalues)))
    return basis, in_basis(basis.eigenvectors, cov / one_if_zero(abs(cov).max()))

"""Generalised sampling under a deterministic prior: a subspace, or a bound on roughness.

References:
    Tanaka and Eldar (2020), "Generalized sampling on graphs with subspace and smoothness priors".
        IEEE Trans. Signal Process. 68, 2272–2286.
"""

from typing import Literal

import jax.numpy as jnp
from jaxtyping import ArrayLike

from gsp_jax.graphs.fourier import Graph, basis_if, dense_basis
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.decompositions import pseudo_inverse
from gsp_jax.numerics.linalg import adjoint, power
from gsp_jax.recovery.fixed import BorrowedRecovery, FixedRecovery
from gsp_jax.recovery.problem import Problem, pose
from gsp_jax.recovery.result import Recovery
from gsp_jax.recovery.routes.gram import factorise
from gsp_jax.recovery.sampling import Sampling, as_matrix, needs_basis, resolve
from gsp_jax.recovery.wiener import wiener_filter
from gsp_jax.signals.kernels import Kernel
from gsp_jax.signals.spectrum import evaluate

Criterion = Literal["minimax", "least_squares"]


@takes_graph
def subspace_recovery(
    L: Graph,
    generator: ArrayLike,
    S: Sampling,
    W: Sampling | None = None,
    *,
    criterion: Criterion = "minimax",
) -> Recovery:
    """Designs the recovery of a signal x = Ad that lies in a known subspace, from exact samples.

    With W free, W = A and H = (S*A)⁺. With W given, the minimax H is W⁺A·(S*A)⁺, (37), and the
    least-squares H is (S*W)⁺.

    Args:
        L: The (N, N) Laplacian, dense or sparse, or its basis.
        generator: A, (N, D).
        S: A sampling, or an (N, K) matrix.
        W: A reconstruction in the same forms, or None to choose the best.
        criterion: "minimax" or "least_squares". They agree if W is free.

    Returns:
        The recovery, for `reconstruct` and `error_variance_under`.

    Raises:
        ValueError: If the criterion is unknown, or an argument has the wrong shape or a bad value.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> lines = np.array([[1.0, 0], [1, 1], [1, 2]])
        >>> recovery = gsp.subspace_recovery(L, lines, gsp.VertexSampling([0, 1]))
        >>> print(gsp.reconstruct(recovery, [1.0, 3.0]))
        [1. 3. 5.]
    """
    minimax, sampling = _is_minimax(criterion), as_matrix(L, S, "S")
    A = jnp.asarray(checks.matrix(generator, "generator", len(sampling)))
    present = resolve(S, basis_if(needs_basis(S), L), len(sampling), "S").present
    if W is None:
        return FixedRecovery(A, pseudo_inverse(adjoint(sampling) @ A), present)
    W = as_matrix(L, W, "W")

    if minimax:
        H = pseudo_inverse(W) @ A @ pseudo_inverse(adjoint(sampling) @ A)
    else:
        H = pseudo_inverse(adjoint(sampling) @ W)
    return FixedRecovery(W, H, present)


@takes_graph
def smoothness_recovery(
    L: Graph,
    roughness: Kernel,
    S: Sampling,
    W: Sampling | None = None,
    *,
    criterion: Criterion = "minimax",
) -> Recovery:
    """Designs the recovery of a signal whose roughness ‖Vx‖ is bounded, from exact samples.

    With W free, or by the minimax criterion (42), this is the Wiener filter for Γx = (V*V)⁻¹. By
    least squares it gives the smoothest signal in the range of W that best fits the samples.

    Args:
        L: The dense (N, N) Laplacian, or its basis.
        roughness: V, a high-pass kernel that is nowhere zero.
        S: A sampling, or an (N, K) matrix.
        W: A reconstruction in the same forms, or None to choose the best.
        criterion: "minimax" or "least_squares". They agree if W is free.

    Returns:
        The recovery, for `reconstruct` and `error_variance_under`.

    Raises:
        ValueError: If L is sparse, `roughness` is 0 somewhere, or the criterion is unknown.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> V = lambda lam: (lam + 1e-3) ** 0.5  # ‖Vx‖² is nearly xᵀLx.
        >>> recovery = gsp.smoothness_recovery(L, V, gsp.VertexSampling([0, 2]))
        >>> print(gsp.reconstruct(recovery, [10.0, 20.0]).round(1))
        [10. 15. 20.]
    """
    minimax, basis = _is_minimax(criterion), dense_basis(L, "the smoothness prior")
    V = evaluate(roughness, basis.eigenvalues, "roughness")
    V = checks.screen(V, checks.host(V) != 0, "roughness must be nowhere zero: add an offset")

    def psd(exponent: int) -> Kernel:
        """|V|² to a power."""
        if callable(roughness):
            return lambda lam: power(jnp.asarray(roughness(lam))) ** exponent
        return power(V) ** exponent

    if minimax or W is None:
        return BorrowedRecovery(wiener_filter(basis, psd(-1), 0.0, S, W))
    return _smoothest_fit(pose(basis, psd(1), 0.0, S, W))


@compiled()
def _smoothest_fit(p: Problem) -> Recovery:
    """Finds the smoothest signal in the range of W that fits the samples best.

    With T whitening W*V*VW and c = Tz, the roughness is ‖z‖: the least z is smoothest.
    """
    assert p.W is not None
    silence = jnp.zeros(p.W.count, p.noise.dtype)
    T, W = factorise(p.prior, p.W, silence).T, adjoint(p.W.rows(p.prior.graph))
    seen = p.S.analyse(p.prior.graph, W.T).T
    return FixedRecovery(W, T @ pseudo_inverse(seen @ T), p.S.present)


def _is_minimax(criterion: str) -> bool:
    if criterion not in ("minimax", "least_squares"):
        raise ValueError(f"criterion must be 'minimax' or 'least_squares', not {criterion!r}")
    return criterion == "minimax"

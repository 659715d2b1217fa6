"""The error of any linear recovery under a true covariance."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gsp_jax.graphs.fourier import Graph, basis_if
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.priors.covariance import is_psd
from gsp_jax.recovery.conditioning import choose_route, quickest_route
from gsp_jax.recovery.fixed import FixedRecovery
from gsp_jax.recovery.problem import pose
from gsp_jax.recovery.result import ExactWiener, Recovery
from gsp_jax.recovery.sampling import Sampling
from gsp_jax.signals.kernels import Kernel


@takes_graph
def error_variance_under(
    L: Graph, cov_x: Kernel, cov_noise: ArrayLike, S: Sampling, recovery: Recovery | ArrayLike
) -> Float[Array, " N"]:
    """Returns the exact error of any linear recovery R, whatever prior it was designed for.

    This is the diagonal of (RS* − I)·Γx·(RS* − I)* + R·Γη·R*, and its mean is the expected MSE. The
    signal has the mean that the recovery assumes, if it assumes one.

    Args:
        L: The dense (N, N) Laplacian, or its basis.
        cov_x: The true PSD, or the true (N, N) covariance.
        cov_noise: The true noise's variance, or its (K,) variances, or its (K, K) covariance.
        S: The true sampling, or an (N, K) matrix.
        recovery: The result of any linear method, or R itself as an (N, K) matrix.

    Returns:
        E|x̃ − x|² at each vertex, (N,).

    Raises:
        ValueError: If the recovery has another shape than S, or a covariance is bad.

    Examples:
        >>> cov = np.array([[1.0, 0.5], [0.5, 1.0]])
        >>> L, S = gsp.laplacian(gsp.grid_graph(1, 2)), gsp.VertexSampling([0])
        >>> print(gsp.error_variance_under(L, cov, 1.0, S, np.ones((2, 1))))
        [1. 2.]
    """
    truth = exact_wiener(L, cov_x, cov_noise, S)
    if not isinstance(recovery, Recovery):
        R = checks.matrix(recovery, "recovery", truth._size, truth._count)
        recovery = FixedRecovery(R, jnp.eye(truth._count, dtype=R.dtype))
    check_shape(recovery, truth)
    return _error(truth, recovery)


def exact_wiener(L: Graph, cov_x: Kernel, cov_noise: ArrayLike, S: Sampling) -> ExactWiener:
    """The filter by the closed forms where they apply, and else by factorisation."""
    problem = pose(basis_if(is_psd(cov_x), L) or L, cov_x, cov_noise, S)
    return choose_route(problem, "spectral" if quickest_route(problem) == "spectral" else "dense")(
        problem
    )


def check_shape(recovery: Recovery, truth: Recovery) -> None:
    shape, wanted = ((r._size, r._count) for r in (recovery, truth))
    if shape != wanted:
        raise ValueError(f"recovery must have shape {wanted}, as S has, not {shape}")


@compiled()
def _error(truth: ExactWiener, recovery: Recovery) -> Array:
    optimum = truth._optimum()
    # The components go through the recovery itself, which may be far more accurate than R is.
    return optimum.error(recovery._apply(optimum.components))

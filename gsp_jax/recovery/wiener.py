"""The graph Wiener filter: the structure of the problem picks the route."""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from gsp_jax.graphs.basis import FastBasis
from gsp_jax.graphs.fourier import Graph
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics import checks
from gsp_jax.recovery.mean import with_mean
from gsp_jax.recovery.problem import Problem, number_type, pose
from gsp_jax.recovery.product_route import product_wiener, suits_product
from gsp_jax.recovery.result import LARGEST_EXACT, ExactWiener, Recovery, Wiener
from gsp_jax.recovery.routes.dense import dense_wiener
from gsp_jax.recovery.routes.information import information_wiener, suits_information
from gsp_jax.recovery.routes.iterative import on_fast_basis, on_sparse_graph
from gsp_jax.recovery.routes.samples import sample_wiener
from gsp_jax.recovery.routes.spectral import is_foldable, spectral_wiener
from gsp_jax.recovery.sampling import Sampling, VertexSampling, Vertices, sample_count
from gsp_jax.recovery.selection import Selection, is_sparse
from gsp_jax.signals.expansion import TOLERANCE
from gsp_jax.signals.kernels import Kernel, MaternKernel, precision_of
from gsp_jax.signals.spectrum import Spectrum


@takes_graph
def wiener_filter(
    L: Graph,
    cov_x: Kernel,
    cov_noise: ArrayLike,
    S: Sampling,
    W: Sampling | None = None,
    *,
    tolerance: float = TOLERANCE,
    max_steps: int = 2000,
    mean: ArrayLike | None = None,
    drift: ArrayLike | None = None,
) -> Recovery:
    """The linear recovery of x from y = S*x + η with the least mean squared error.

    With W given, H = (W*W)⁺·W*ΓxS·(S*ΓxS + Γη)⁺: Theorem 1. With W free, W = ΓxS and
    H = (S*ΓxS + Γη)⁺: Theorem 2. The noise has zero mean.

    Args:
        L: A Laplacian or its basis.
        cov_x: The signal's PSD, as a function of λ or its (N,) values, or any (N, N) covariance.
        cov_noise: One variance, (K,) variances or a (K, K) covariance; 0 is allowed. Under
            spectral sampling, (K,) values are the noise PSD in the reduced basis.
        S: A sampling, or an (N, K) matrix, which may be sparse: SciPy's or JAX's.
        W: A reconstruction in the same forms, or None to choose the best.
        tolerance: The relative error allowed on the iterative routes, which serve a sparse L and a
            large fast basis. The others are exact.
        max_steps: The most conjugate-gradient steps in one solve on those routes.
        mean: The signal's mean, a number or (N,). None is 0.
        drift: (N, P). The signal also holds an unknown mix of these columns, which is estimated
            with the rest, and whose doubt is in the error and the draws. A column of ones is an
            unknown mean.

    Returns:
        The filter, for `reconstruct`, `error_variance` and `expected_mse`.
    """
    tolerance = checks.fraction(tolerance, "tolerance")
    max_steps = checks.integer(max_steps, "max_steps")
    wiener = _without_mean(L, cov_x, cov_noise, S, W, tolerance, max_steps)
    if mean is None and drift is None:
        return wiener
    return with_mean(wiener, L, S, mean, drift, tolerance)


def _without_mean(
    L: Graph,
    cov_x: Kernel,
    cov_noise: ArrayLike,
    S: Sampling,
    W: Sampling | None,
    tolerance: float,
    max_steps: int,
) -> Wiener:
    is_local = all(isinstance(s, VertexSampling | None) or is_sparse(s) for s in (S, W))
    if isinstance(L, SparseLaplacian) and callable(cov_x) and is_local and S is not None:
        posed = on_sparse_graph(L, cov_x, cov_noise, S, W)
        q = precision_of(cov_x, posed.psd.values.dtype)
        if q is not None and suits_information(posed, q):
            return information_wiener(posed, q, tolerance, max_steps)
        return sample_wiener(posed, tolerance, max_steps, isinstance(cov_x, MaternKernel))
    problem = pose(L, cov_x, cov_noise, S, W)
    if is_large_product(problem):
        route = product_wiener if suits_product(problem) else sample_wiener
        return route(on_fast_basis(problem), tolerance, max_steps)
    return exact_wiener(problem)


def is_large_product(p: Problem) -> bool:
    """Whether a fast basis's transforms serve better than its rows."""
    sides = [side for side in (p.S, p.W) if side is not None]
    if not isinstance(p.basis, FastBasis) or not all(
        isinstance(s, Vertices | Selection) for s in sides
    ):
        return False
    weights = [side.weights for side in sides if isinstance(side, Selection)]
    is_real = not jnp.issubdtype(number_type((p.basis, p.noise, weights)), jnp.complexfloating)
    return is_real and isinstance(p.cov, Spectrum) and p.size * sample_count(p.S) > LARGEST_EXACT


def exact_wiener(problem: Problem) -> ExactWiener:
    """The filter by the closed forms where they apply, and else by factorisation."""
    if is_foldable(problem):
        return spectral_wiener(problem)
    return dense_wiener(
        problem, "use a sparse L or a fast basis, with samples of vertices and a PSD"
    )

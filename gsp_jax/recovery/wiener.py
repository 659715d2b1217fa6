"""The graph Wiener filter: Theorems 1 and 2 of the paper.

References:
    Hara, Tanaka and Eldar, "Graph signal sampling under stochastic priors".
        https://arxiv.org/abs/2206.00382
"""

from jaxtyping import ArrayLike

from gsp_jax.graphs.fourier import Graph, fourier_basis, vertex_count
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics import checks
from gsp_jax.priors.covariance import is_psd
from gsp_jax.recovery.conditioning import MAX_STEPS, RouteName, condition
from gsp_jax.recovery.posterior import Conditional
from gsp_jax.recovery.problem import pose, posed_for
from gsp_jax.recovery.result import Recovery
from gsp_jax.recovery.sampling import Sampling, needs_basis
from gsp_jax.signals.expansion import TOLERANCE
from gsp_jax.signals.kernels import Kernel


@takes_graph
def wiener_filter(
    L: Graph,
    cov_x: Kernel,
    cov_noise: ArrayLike,
    S: Sampling,
    W: Sampling | None = None,
    *,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    mean: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    route: RouteName | None = None,
) -> Recovery:
    """Designs the linear recovery x̃ = WHy of x from y = S*x + η with the least mean squared error.

    The signal x has the covariance Γx, and the noise η has zero mean and the covariance Γη. The
    paper's Theorems 1 and 2 give

        H = (W*W)⁺·W*ΓxS·(S*ΓxS + Γη)⁺      if W is given, and
        H = (S*ΓxS + Γη)⁺,  W = ΓxS         if it is free.

    For a Gaussian signal the second is the posterior mean, as in Gaussian process regression or
    simple kriging.

    Args:
        L: The (N, N) Laplacian, dense or sparse, or its basis.
        cov_x: The signal's PSD, as a function of λ or its (N,) values, any (N, N) covariance, or
            that of a `posterior`. A PSD may be infinite at λ = 0, as 1/λ is, if the samples
            determine those modes.
        cov_noise: One variance, (K,) variances or a (K, K) covariance; 0 is allowed. Under spectral
            sampling, (K,) values are the noise PSD in the reduced basis.
        S: A sampling, or an (N, K) matrix, which may be sparse: SciPy's or JAX's. The samples of a
            list of those follow each other in y.
        W: A reconstruction in the same forms, with any number of columns, or None for the best.
        tolerance: The relative error allowed on the iterative routes, which serve a sparse L and a
            large fast basis. The others are exact.
        max_steps: The most conjugate-gradient steps in one solve on those routes.
        mean: The signal's mean, a number or (N,). None is 0.
        drift: (N, P). The signal also holds an unknown mix of these columns, as in universal
            kriging. It is estimated with the rest, and its uncertainty is in the error and the
            draws. A column of ones is an unknown mean.
        route: How to solve: "dense", "spectral", "information", "sparse", "product" or "cholesky".
            None takes the quickest that can serve one `reconstruct`. The first two decompose a
            sparse L. The last factorises at once, so that many questions share one factor.

    Returns:
        The filter, for `reconstruct`, `error_variance` and `expected_mse`. Its repr names its
        route.

    Raises:
        TypeError: If an argument is of the wrong kind.
        ValueError: If a shape or a concrete value is bad, the samples do not determine the drift,
            or the route cannot serve. It says why.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> psd, S = gsp.HeatKernel(1.0), gsp.VertexSampling([0])
        >>> wiener = gsp.wiener_filter(L, psd, 0.1, S)
        >>> cov = gsp.covariance_matrix(L, psd)
        >>> np.allclose(wiener.W @ wiener.H, cov[:, :1] / (cov[0, 0] + 0.1))
        True
    """
    tolerance = checks.fraction(tolerance, "tolerance")
    max_steps = checks.integer(max_steps, "max_steps")
    if isinstance(cov_x, Conditional) and drift is None and cov_x.can_serve(S, W, route):
        first = cov_x.checked(size := vertex_count(L)).problem.prior
        new = posed_for(first, size, cov_noise, S, W)
        return cov_x.updated(new, mean, route, tolerance=tolerance, max_steps=max_steps)
    reads_graph = is_psd(cov_x) or needs_basis(S) or needs_basis(W)
    if route in ("dense", "spectral") and isinstance(L, SparseLaplacian) and reads_graph:
        L = fourier_basis(L)
    p = pose(L, cov_x, cov_noise, S, W, intrinsic=True)
    return condition(
        p.prior,
        p.S,
        p.noise,
        p.W,
        mean=mean,
        drift=drift,
        route=route,
        tolerance=tolerance,
        max_steps=max_steps,
    )

"""Fits a parametric PSD and the noise to samples, by maximum marginal likelihood.

References:
    Rasmussen and Williams (2006), "Gaussian Processes for Machine Learning".
        http://www.gaussianprocess.org/gpml/
    Patterson and Thompson (1971), "Recovery of inter-block information when block sizes are
        unequal". https://doi.org/10.1093/biomet/58.3.545
"""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.fourier import Graph, fourier_basis
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.learning.objectives import ByFactor, ByMoments, Objective, Observed, OnBasis, psd_on
from gsp_jax.learning.parameters import PSD, Parameters, parameters_of
from gsp_jax.learning.scoring import maximise_by_scoring
from gsp_jax.learning.search import minimise
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled, is_outermost
from gsp_jax.numerics.decompositions import pseudo_inverse
from gsp_jax.numerics.devices import on_default_device, on_host_in_float64
from gsp_jax.numerics.fixed import Fixed
from gsp_jax.numerics.linalg import epsilon, power, probe
from gsp_jax.numerics.tracing import is_traced, with_real_type
from gsp_jax.priors.covariance import Stationary, sparse_prior
from gsp_jax.recovery.conditioning import cheap_plan, is_dense, quickest_route
from gsp_jax.recovery.drift import checked_columns, checked_mean
from gsp_jax.recovery.operators import Folding, Sampler, is_pointwise
from gsp_jax.recovery.problem import Problem, pose
from gsp_jax.recovery.routes.gram import gram
from gsp_jax.recovery.sampling import Sampling, sample
from gsp_jax.signals.chebyshev import MAX_ORDER
from gsp_jax.signals.expansion import TOLERANCE, finest
from gsp_jax.signals.kernels import HeatKernel, MaternKernel
from gsp_jax.signals.psd import mean_variance

_LEVEL = 0.01  # With this slope of −2·log p a sample, a variance is within 1% of its best.
_STILL_GAINING = 0.01  # A search whose last step adds this much to 2·log p was cut short.
_SHORT_SERIES = 256  # Of Chebyshev moments. It is tried first, and suits most kernels.


@takes_graph
def fit_psd(
    L: Graph,
    cov_x: PSD,
    cov_noise: ArrayLike,
    S: Sampling,
    y: ArrayLike,
    *,
    max_steps: int = 200,
    mean: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
) -> tuple[PSD, Array]:
    """Fits a kernel and a noise variance to samples y = S*x + η, by maximum marginal likelihood.

    It maximises the sum of `log_likelihood` over the rows of y. Every number in the kernel is
    fitted, and so is the noise, but for those that are `gsp.fixed`. A number keeps its sign, unless
    it starts at 0. If the search ends short of an optimum, it warns. The optimum is a local one,
    and few samples can have several: try other starts, and compare them by `log_likelihood`.

    The likelihood is exact on a dense graph; and on a sparse one if the PSD's inverse is a
    polynomial with a Cholesky factor, or if there are at most 256 samples. Otherwise, and on a
    large fast basis, its slope is estimated from random probes. Outside a trace, a fit on a sparse
    graph works in float64.

    Args:
        L: The (N, N) Laplacian, dense or sparse, or its basis.
        cov_x: The starting PSD: a callable pytree such as `HeatKernel()`, an Equinox module, or a
            `JointKernel` of one. A Matérn kernel has a factor only if its ν is whole and fixed.
        cov_noise: The starting noise variance, above 0.
        S: A sampling, or an (N, K) matrix, which may be sparse.
        y: Samples of independent signals, (..., K). NaN marks a missing one.
        max_steps: The most iterations.
        mean: The signals' known mean, a number or (N,).
        drift: (N, P). Each signal has its own unknown mix of these columns, and the restricted
            likelihood is maximised.
        key: For the probes. With None they are always the same.

    Returns:
        The fitted kernel, of the same type, and the noise variance.

    Raises:
        TypeError: If `cov_x` is no callable pytree, or no number is free.
        ValueError: If `cov_noise` is not above 0, y holds no sample, or the likelihood is not
            finite at the start.

    Examples:
        >>> L = gsp.laplacian(gsp.ring_graph(8))
        >>> x = gsp.draw_signals(jax.random.key(0), L, gsp.HeatKernel(2.0), 5000)
        >>> y = x + np.random.default_rng(0).normal(0, 0.1, x.shape)
        >>> S = gsp.VertexSampling(range(8))
        >>> psd, noise = gsp.fit_psd(L, gsp.HeatKernel(), 0.1, S, y)
        >>> print(f"{psd.tau:.1f}, {noise:.2f}")
        2.0, 0.01
    """
    if not callable(cov_x) or jax.tree_util.all_leaves([cov_x]):
        raise TypeError("cov_x must be a callable pytree, such as gsp.HeatKernel(), to be fitted")
    max_steps = checks.integer(max_steps, "max_steps")
    key = jax.random.key(0) if key is None else key
    arguments = cov_x, cov_noise, S, y, mean, drift, key, max_steps
    if isinstance(L, SparseLaplacian) and is_outermost() and not is_traced((L, arguments)):
        with on_host_in_float64():  # A sum of many thousand logarithms needs the digits.
            here, arguments = on_default_device((L, arguments))
            kernel, noise, settled = _fit(with_real_type(here, np.float64), *arguments)
            fitted = with_real_type((kernel, noise), L.dtype)
        kernel, noise = on_default_device(fitted)
    else:
        graph = L if isinstance(L, SparseLaplacian) else fourier_basis(L)
        kernel, noise, settled = _fit(graph, *arguments)
    if not is_traced(settled) and not settled:
        advice = "raise max_steps, start nearer, or use float64"
        warnings.warn(f"fit_psd stopped short of an optimum: {advice}", stacklevel=3)
    return kernel, noise


def _fit(
    graph: Basis | SparseLaplacian,
    cov_x: PSD,
    cov_noise: ArrayLike,
    S: Sampling,
    y: ArrayLike,
    mean: ArrayLike | None,
    drift: ArrayLike | None,
    key: PRNGKeyArray,
    max_steps: int,
) -> tuple[PSD, Array, ArrayLike]:
    """The kernel, the noise, and whether the search has settled."""
    problem = pose(graph, cov_x, cov_noise, S, None, intrinsic=isinstance(graph, SparseLaplacian))
    positive = problem.noise.ndim == 0 and checks.host(problem.noise) > 0
    noise = checks.screen(problem.noise, positive, "cov_noise must be one variance above 0")
    graph, real = problem.prior.graph, problem.prior.psd.values.dtype
    data, is_free = _observed(problem, S, y, mean, drift), not isinstance(cov_noise, Fixed)
    if isinstance(cov_x, HeatKernel | MaternKernel) and not isinstance(cov_x.scale, Fixed):
        # The search starts at the data's own power.
        factor = data.energy / (_mean_variance(problem, cov_x) + noise)
        cov_x = dataclasses.replace(cov_x, scale=cov_x.scale * factor)
        noise = noise * factor if is_free else noise
    start = parameters_of(
        (cov_x, noise if is_free else cov_noise), real, lambda k: psd_on(graph, k)
    )

    if isinstance(graph, SparseLaplacian):
        theta, settled = _search_on_sparse_graph(key, start, problem, data, max_steps)
    elif quickest_route(problem) == "product" and np.isrealobj(data.y):
        theta, settled = maximise_by_scoring(key, start, graph, data, max_steps)
    else:
        theta, settled = _descend(start, OnBasis(graph), data, max_steps)
    kernel, noise = start.at(theta)
    message = (
        "the likelihood is not finite at the start, or a solve failed: give a larger cov_noise, "
        "and each signal enough samples to determine any drift"
    )
    return kernel, checks.screen(noise, abs(checks.host(theta)) < np.inf, message), settled


def _observed(
    p: Problem, S: Sampling, given: ArrayLike, mean: ArrayLike | None, drift: ArrayLike | None
) -> Observed:
    """The samples as a matrix, with NaN for those that are missing or absent."""
    y, real = checks.numbers(given, "y"), p.prior.psd.values.dtype
    size, count = p.S.size, p.S.count
    if p.S.present is not None and y.shape[-1:] == (count,):
        y = jnp.where(p.S.present, y, jnp.nan)
    checks.signals(y if is_traced(y) else np.where(np.isnan(y), 0, y), "y", count)
    y = checks.screen(y, (abs(checks.host(y)) > 0).any(), "y holds no sample other than 0")
    has_gaps = is_traced(y) or bool(np.isnan(y).any())
    y, columns, X = y.reshape(-1, count).astype(jnp.result_type(y, real)), None, None
    sampled = functools.partial(sample, p.prior.graph, S, tolerance=TOLERANCE**2)
    if mean is not None:
        y = y - sampled(checked_mean(mean, size, real))
    if drift is not None:
        columns = checked_columns(drift, size, count, real)[0].T
        X = sampled(columns.T).T
        y = _detrended(y, X)
    return Observed(p.S, y, columns, X, has_gaps)


@compiled()
def _detrended(y: Array, X: Array) -> Array:
    """Less each row's least-squares drift, which the restricted likelihood does not notice."""

    def of_row(row: Array) -> Array:
        seen = ~jnp.isnan(row)
        return row - X @ (pseudo_inverse(X * seen[:, None]) @ jnp.where(seen, row, 0))

    return lax.map(of_row, y)


def _mean_variance(p: Problem, kernel: PSD) -> Array:
    """Returns the mean variance of a sample's signal. On a sparse graph, it is a vertex's."""
    if isinstance(p.prior.graph, SparseLaplacian):
        return mean_variance(p.prior.graph, kernel)
    return _mean_variance_on_basis(p, quickest_route(p))


@compiled("route")
def _mean_variance_on_basis(p: Problem[Stationary, Sampler], route: str) -> Array:
    (basis, psd), S = (p.prior.graph, p.prior.psd.values), p.S
    if route == "dense":
        return gram(p.prior, S).diagonal().real.mean()
    if isinstance(S, Folding) or is_pointwise(S):
        return (psd * power(S.gains)).sum() / (S.count if isinstance(S, Folding) else S.size)
    spectrum = basis._forward(S.synthesise(basis, jnp.sign(probe(S.count))))
    return (psd * power(spectrum)).sum() / S.count


def _search_on_sparse_graph(
    key: PRNGKeyArray, start: Parameters, p: Problem, data: Observed, max_steps: int
) -> tuple[Array, ArrayLike]:
    L, S = p.prior.graph, p.S
    # The search sees the kernel with its free numbers traced, so its route must suit them all.
    prior = jax.eval_shape(lambda at: sparse_prior(at.at(at.origin)[0], L, intrinsic=True), start)
    if prior.form and prior.form.is_whole and (plan := cheap_plan(p)) is not None:
        return _descend(start, ByFactor(L, plan), data, max_steps)
    if not (is_dense("moments", S.count) and is_dense("entries", S.size * S.count)):
        if np.iscomplexobj(data.y):
            raise TypeError("y must be real to fit this PSD to so many samples on a sparse graph")
        return maximise_by_scoring(key, start, L, data, max_steps)

    for order in (_SHORT_SERIES, MAX_ORDER) if is_outermost() else (MAX_ORDER,):
        theta, settled = _descend(start, ByMoments.up_to(L, S, order), data, max_steps)
        kernel, noise = start.at(jnp.nan_to_num(theta))
        psd = psd_on(L, kernel) * power(S.gains)
        settled &= finest(psd, order).error <= TOLERANCE * (noise + psd.min())
        if not is_traced(settled) and settled:
            break
    return theta, settled


@compiled()
def _descend(
    start: Parameters, objective: Objective, data: Observed, max_steps: int
) -> tuple[Array, Array]:
    """The parameters, and whether they have settled."""
    count = (~jnp.isnan(data.y)).sum()

    def loss(theta: Array) -> Array:
        value = -2 * objective.log_likelihood(*start.at(theta), data) / count
        return jnp.where(jnp.isnan(value), jnp.inf, value).astype(theta.dtype)

    least_gain = epsilon(start.origin) + objective.least_gain / count
    end = minimise(loss, start.origin, max_steps, least_gain)
    is_gaining = jnp.maximum(end.gain, end.promise) > least_gain + _STILL_GAINING / count
    return end.point, (abs(end.gradient).max() < _LEVEL) & ~is_gaining

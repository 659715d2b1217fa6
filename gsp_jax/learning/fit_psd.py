"""Fits a parametric PSD and the noise to samples, by marginal likelihood."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.fourier import Graph, dense_basis, required
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.learning.parameters import PSD, Parameters, parameters_of
from gsp_jax.learning.scoring import maximise_by_scoring
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.lbfgs import minimise
from gsp_jax.numerics.linalg import epsilon, power, probe
from gsp_jax.numerics.tracing import is_traced
from gsp_jax.numerics.whitening import whitener
from gsp_jax.recovery.operators import fold, gains, synthesise, to_bins
from gsp_jax.recovery.problem import Problem, pose
from gsp_jax.recovery.routes.gram import SampledSignal, gram
from gsp_jax.recovery.sampling import (
    Folding,
    Resolved,
    Sampling,
    Vertices,
    as_selection,
    mask_of,
    sample_count,
)
from gsp_jax.recovery.selection import Selection
from gsp_jax.recovery.wiener import is_large_product
from gsp_jax.signals.kernels import HeatKernel, MaternKernel
from gsp_jax.signals.spectrum import Spectrum, values_on

_JITTER = 30  # Roundings of the largest variance, added to the noise so that Cholesky succeeds.
_LEVEL = 0.01  # With this slope of −2·log p a sample, a variance is within 1% of its best.


@takes_graph
def fit_psd(
    L: Graph, cov_x: PSD, cov_noise: ArrayLike, S: Sampling, y: ArrayLike, *, max_steps: int = 200
) -> tuple[PSD, Array]:
    """The kernel and noise variance under which Gaussian samples y = S*x + η are likeliest.

    Every number in the kernel is fitted. It keeps its sign, unless it starts at 0. If the search
    ends short of an optimum, it warns. The optimum is a local one, and few samples can have
    several: try other starts, and compare them by `log_likelihood`. On a large fast basis nothing
    is factorised: the likelihood's slope is estimated, by solves of the product route.

    Args:
        L: A dense Laplacian or its basis.
        cov_x: The starting PSD: a callable pytree such as `HeatKernel()`, an Equinox module, or a
            `JointKernel` of one.
        cov_noise: The starting noise variance, above 0.
        S: A sampling, or an (N, K) matrix, which may be sparse.
        y: Independent samples of zero mean, (..., K). NaN marks a missing one.
        max_steps: The most iterations.

    Returns:
        The fitted kernel, of the same type, and the noise variance.
    """
    if not callable(cov_x) or jax.tree_util.all_leaves([cov_x]):
        raise TypeError("cov_x must be a callable pytree, such as gsp.HeatKernel(), to be fitted")
    problem = pose(dense_basis(L, "fit_psd"), cov_x, cov_noise, S, None)
    positive = problem.noise.ndim == 0 and checks.host(problem.noise) > 0
    noise = checks.screen(problem.noise, positive, "cov_noise must be one variance above 0")
    rows, max_steps = _checked_rows(y, problem.S), checks.integer(max_steps, "max_steps")
    has_gaps = is_traced(rows) or bool(np.isnan(rows).any())
    basis = required(problem.basis)
    if isinstance(cov_x, HeatKernel | MaternKernel):  # Start at the data's own power.
        factor = jnp.nanmean(power(rows)) / (_mean_variance(problem) + noise)
        cov_x, noise = dataclasses.replace(cov_x, scale=cov_x.scale * factor), noise * factor
    start = parameters_of(
        cov_x, jnp.asarray(noise, basis.eigenvalues.dtype), lambda k: _psd(k, basis)
    )
    if (
        isinstance(problem.S, Vertices | Selection)
        and is_large_product(problem)
        and np.isrealobj(rows)
    ):
        theta, settled = _by_scoring(start, basis, problem.S, rows, max_steps)
    else:
        theta, settled = _by_descent(start, basis, problem.S, rows, has_gaps, max_steps)
    kernel, noise = start.at(theta)
    message = (
        "the likelihood is not finite at the start, or a solve failed: give a larger cov_noise"
    )
    noise = checks.screen(noise, checks.host(noise) >= 0, message)
    if not is_traced(settled) and not settled:
        advice = "raise max_steps, start nearer, or use float64"
        warnings.warn(f"fit_psd stopped short of an optimum: {advice}", stacklevel=3)
    return kernel, noise


def _checked_rows(given: ArrayLike, S: Resolved) -> Array:
    """The samples as a matrix, with NaN for those that are missing or absent."""
    y, count = checks.numbers(given, "y"), sample_count(S)
    if (mask := mask_of(S)) is not None and y.shape[-1:] == (count,):
        y = jnp.where(mask, y, jnp.nan)
    checks.signals(y if is_traced(y) else np.where(np.isnan(y), 0, y), "y", count)
    y = checks.screen(y, (abs(checks.host(y)) > 0).any(), "y holds no sample other than 0")
    return y.reshape(-1, count)


def _psd(kernel: PSD, basis: Basis) -> Array:
    values = values_on(kernel, basis)
    return (
        jnp.asarray(values(basis.eigenvalues) if callable(values) else values)
        + 0 * basis.eigenvalues
    )


@compiled()
def _mean_variance(p: Problem) -> Array:
    """Of a sample's signal."""
    assert isinstance(p.cov, Spectrum)
    if isinstance(p.S, Folding):
        return (p.cov.values * power(jnp.asarray(gains(p.S)))).sum() / p.S.size
    if not is_large_product(p):
        return gram(SampledSignal(p.basis, p.cov, p.S, p.size)).diagonal().real.mean()
    if isinstance(p.S, Vertices):
        return (p.cov.values * power(jnp.asarray(gains(p.S)))).mean()
    spectrum = required(p.basis)._forward(
        synthesise(p.basis, p.S, p.size, np.sign(probe(sample_count(p.S))))
    )
    return (p.cov.values * power(spectrum)).sum() / sample_count(p.S)


@compiled()
def _by_scoring(
    start: Parameters, basis: Basis, S: Vertices | Selection, y: Array, max_steps: int
) -> tuple[Array, Array]:
    seen, gain = ~jnp.isnan(y), power(jnp.asarray(gains(S))) if isinstance(S, Vertices) else 1
    energy = jnp.nanmean(y**2)

    def model(theta: Array) -> tuple[Array, Array]:
        kernel, noise = start.at(theta)
        return _psd(kernel, basis) * gain / energy, noise / energy

    unit = jnp.where(seen, y, 0) / jnp.sqrt(energy)
    return maximise_by_scoring(
        model, start.origin, basis, as_selection(S, basis._size), unit, seen, max_steps
    )


@compiled("has_gaps")
def _by_descent(
    start: Parameters, basis: Basis, S: Resolved, y: Array, has_gaps: bool, max_steps: int
) -> tuple[Array, Array]:
    seen, energy = ~jnp.isnan(y), jnp.nanmean(power(y))
    unit = jnp.where(seen, y, 0) / jnp.sqrt(energy)

    def log_likelihood(psd: Array, noise: Array) -> Array:
        if isinstance(S, Folding) and (S.reduced_basis is None or not has_gaps):
            variances = fold(psd * power(jnp.asarray(gains(S))), S.size) + noise
            surprise = power(to_bins(S, unit)) / variances + jnp.log(variances)
            return -jnp.where(seen, surprise, 0).sum() / 2
        G = gram(SampledSignal(basis, Spectrum(psd), S, basis._size))
        noise = jnp.full(len(G), noise + _JITTER * epsilon(G) * G.diagonal().real.max())
        if has_gaps:
            return log_likelihood_with_gaps(G, noise, unit, seen)
        return whitener(G, noise).log_density(unit).sum()

    def loss(theta: Array) -> Array:
        kernel, noise = start.at(theta)
        value = -2 * log_likelihood(_psd(kernel, basis) / energy, noise / energy) / seen.sum()
        return jnp.where(jnp.isnan(value), jnp.inf, value).astype(theta.dtype)

    end = minimise(loss, start.origin, max_steps)
    return end.theta, abs(end.gradient).max() < _LEVEL


@compiled()
def log_likelihood_with_gaps(G: Array, noise: Array, rows: Array, seen: Array) -> Array:
    """`log_likelihood`, summed over rows with a mask each. G + noise must be definite."""

    @jax.checkpoint
    def of_row(pair: tuple[Array, Array]) -> Array:
        row, mask = pair
        return whitener(G, noise, mask=mask).log_density(jnp.where(mask, row, 0))

    return lax.map(of_row, (rows, seen)).sum()

"""Fits a parametric PSD and the noise to samples, by marginal likelihood."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.fourier import Graph, dense_basis
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.learning.likelihood import evidence_of_row
from gsp_jax.learning.parameters import PSD, Parameters, parameters_of
from gsp_jax.learning.scoring import maximise_by_scoring
from gsp_jax.learning.search import minimise
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.fixed import Fixed
from gsp_jax.numerics.linalg import power, probe, rounding
from gsp_jax.numerics.meshes import unchecked
from gsp_jax.numerics.tracing import is_traced
from gsp_jax.numerics.whitening import independent_evidence
from gsp_jax.priors.covariance import Stationary
from gsp_jax.recovery.conditioning import quickest_route
from gsp_jax.recovery.operators import Folding, Sampler, fold, is_pointwise
from gsp_jax.recovery.problem import Problem, pose
from gsp_jax.recovery.routes.gram import gram
from gsp_jax.recovery.sampling import Sampling
from gsp_jax.signals.kernels import HeatKernel, MaternKernel
from gsp_jax.signals.spectrum import Spectrum, values_on

_LEVEL = 0.01  # With this slope of −2·log p a sample, a variance is within 1% of its best.


@takes_graph
def fit_psd(
    L: Graph, cov_x: PSD, cov_noise: ArrayLike, S: Sampling, y: ArrayLike, *, max_steps: int = 200
) -> tuple[PSD, Array]:
    """The kernel and noise variance under which Gaussian samples y = S*x + η are likeliest.

    Every number in the kernel is fitted, and so is the noise, but for those that are `gsp.fixed`.
    A number keeps its sign, unless it starts at 0. If the search ends short of an optimum, it
    warns. The optimum is a local one, and few samples can have several: try other starts, and
    compare them by `log_likelihood`. On a large fast basis nothing is factorised: the likelihood's
    slope is estimated, by solves of the product route.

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
    basis, route = problem.prior.graph, quickest_route(problem)
    is_free = not isinstance(cov_noise, Fixed)
    if isinstance(cov_x, HeatKernel | MaternKernel) and not isinstance(cov_x.scale, Fixed):
        # The search starts at the data's own power.
        factor = jnp.nanmean(power(rows)) / (_mean_variance(problem, route) + noise)
        cov_x = dataclasses.replace(cov_x, scale=cov_x.scale * factor)
        noise = noise * factor if is_free else noise
    start = parameters_of(
        (cov_x, noise if is_free else cov_noise), basis.eigenvalues.dtype, lambda k: _psd(k, basis)
    )
    if route == "product" and np.isrealobj(rows):
        theta, settled = _by_scoring(start, basis, problem.S, rows, max_steps)
    else:
        descend = functools.partial(_by_descent, has_gaps=has_gaps, max_steps=max_steps)
        theta, settled = unchecked(descend, start, basis, problem.S, rows)
    kernel, noise = start.at(theta)
    message = (
        "the likelihood is not finite at the start, or a solve failed: give a larger cov_noise"
    )
    noise = checks.screen(noise, abs(checks.host(theta)) < np.inf, message)
    if not is_traced(settled) and not settled:
        advice = "raise max_steps, start nearer, or use float64"
        warnings.warn(f"fit_psd stopped short of an optimum: {advice}", stacklevel=3)
    return kernel, noise


def _checked_rows(given: ArrayLike, S: Sampler) -> Array:
    """The samples as a matrix, with NaN for those that are missing or absent."""
    y, count = checks.numbers(given, "y"), S.count
    if S.present is not None and y.shape[-1:] == (count,):
        y = jnp.where(S.present, y, jnp.nan)
    checks.signals(y if is_traced(y) else np.where(np.isnan(y), 0, y), "y", count)
    y = checks.screen(y, (abs(checks.host(y)) > 0).any(), "y holds no sample other than 0")
    return y.reshape(-1, count)


def _psd(kernel: PSD, basis: Basis) -> Array:
    return 0 * jnp.asarray(basis.eigenvalues) + values_on(kernel, basis)


@compiled("route")
def _mean_variance(p: Problem[Stationary, Sampler], route: str) -> Array:
    """Of a sample's signal."""
    (basis, psd), S = (p.prior.graph, p.prior.psd.values), p.S
    if route == "dense":
        return gram(p.prior, S).diagonal().real.mean()
    if isinstance(S, Folding) or is_pointwise(S):
        return (psd * power(S.gains)).sum() / (S.count if isinstance(S, Folding) else S.size)
    spectrum = basis._forward(S.synthesise(basis, jnp.sign(probe(S.count))))
    return (psd * power(spectrum)).sum() / S.count


def _scaled(start: Parameters, theta: Array, basis: Basis, energy: Array) -> tuple[Array, Array]:
    """The PSD and the noise, for samples that have been scaled to a mean power of 1."""
    kernel, noise = start.at(theta)
    return _psd(kernel, basis) / energy, noise / energy


@compiled()
def _by_scoring(
    start: Parameters, basis: Basis, S: Any, y: Array, max_steps: int
) -> tuple[Array, Array]:
    energy = jnp.nanmean(y**2)

    def model(theta: Array) -> tuple[Array, Array]:
        psd, noise = _scaled(start, theta, basis, energy)
        return psd * power(S.gains), noise

    return maximise_by_scoring(model, start.origin, basis, S, y / jnp.sqrt(energy), max_steps)


@compiled("has_gaps")
def _by_descent(
    start: Parameters, basis: Basis, S: Sampler, y: Array, has_gaps: bool, max_steps: int
) -> tuple[Array, Array]:
    seen, energy = ~jnp.isnan(y), jnp.nanmean(power(y))
    y = y / jnp.sqrt(energy)

    def log_likelihoods(psd: Array, noise: Array) -> Array:
        if isinstance(S, Folding) and (S.reduced_basis is None or not has_gaps):
            whitening = seen * lax.rsqrt(fold(psd * power(S.gains), S.count) + noise)
            return independent_evidence(S.to_bins(jnp.where(seen, y, 0)), whitening).log_density
        G = gram(Stationary(basis, Spectrum(psd)), S)
        noise += 2 * rounding(G) * G.diagonal().real.max()  # So that Cholesky's method succeeds.
        of_row = jax.checkpoint(lambda row: evidence_of_row(G, noise, row).log_density)
        return lax.map(of_row, y) if has_gaps else evidence_of_row(G, noise, y, False).log_density

    def loss(theta: Array) -> Array:
        value = -2 * log_likelihoods(*_scaled(start, theta, basis, energy)).sum() / seen.sum()
        return jnp.where(jnp.isnan(value), jnp.inf, value).astype(theta.dtype)

    theta, gradient = minimise(loss, start.origin, max_steps)
    return theta, abs(gradient).max() < _LEVEL

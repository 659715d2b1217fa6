"""Fits a parametric PSD and the noise to samples, by marginal likelihood."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from gsp_jax.graphs.fourier import FourierBasis, Graph, dense_basis, required
from gsp_jax.numerics import checks
from gsp_jax.numerics.lbfgs import minimise
from gsp_jax.numerics.linalg import epsilon, power
from gsp_jax.numerics.tracing import compiled, compiled_for, is_traced, own_settings
from gsp_jax.numerics.whitening import whitener
from gsp_jax.recovery.gram import SampledSignal, gram
from gsp_jax.recovery.problem import pose
from gsp_jax.recovery.sampling import Resolved, Sampling, mask_of, sample_count
from gsp_jax.signals.kernels import HeatKernel, MaternKernel
from gsp_jax.signals.spectrum import Spectrum

_JITTER = 30  # Roundings of the largest variance, added to the noise so that Cholesky succeeds.

PSD = TypeVar("PSD", bound=Callable[[Array], ArrayLike])


@own_settings
def fit_psd(
    L: Graph, cov_x: PSD, cov_noise: ArrayLike, S: Sampling, y: ArrayLike, *, max_steps: int = 200
) -> tuple[PSD, Array]:
    """The kernel and noise variance under which Gaussian samples y = S*x + η are likeliest.

    Every leaf of the kernel is fitted, by L-BFGS. A leaf keeps its sign, unless it starts at 0.

    Args:
        L: A dense Laplacian or its basis.
        cov_x: The starting PSD: a callable pytree such as `HeatKernel()`, or one of your own.
        cov_noise: The starting noise variance, above 0.
        S: A sampling, or an (N, K) matrix.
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
    kernel, noise = _maximise(basis, cov_x, noise, problem.S, rows, has_gaps, max_steps)
    message = "the likelihood is not finite at the start: give a larger cov_noise"
    return kernel, checks.screen(noise, checks.host(noise) >= 0, message)


def _checked_rows(given: ArrayLike, S: Resolved) -> Array:
    """The samples as a matrix, with NaN for those that are missing or absent."""
    y, count = checks.numbers(given, "y"), sample_count(S)
    if (mask := mask_of(S)) is not None and y.shape[-1:] == (count,):
        y = jnp.where(mask, y, jnp.nan)
    checks.signals(y if is_traced(y) else np.where(np.isnan(y), 0, y), "y", count)
    y = checks.screen(y, (abs(checks.host(y)) > 0).any(), "y holds no sample other than 0")
    return y.reshape(-1, count)


@compiled_for("has_gaps")
def _maximise(
    basis: FourierBasis,
    kernel: PSD,
    noise: Array,
    S: Resolved,
    y: Array,
    has_gaps: bool,
    max_steps: int,
) -> tuple[PSD, Array]:
    lam = basis.eigenvalues
    seen = ~jnp.isnan(y)
    y = jnp.where(seen, y, 0)

    def signal(kernel: PSD) -> Array:
        return gram(SampledSignal(basis, Spectrum(jnp.asarray(kernel(lam))), S, len(lam)))

    energy = power(y).sum() / seen.sum()
    if isinstance(kernel, HeatKernel | MaternKernel):  # Start at the data's own power.
        factor = energy / (signal(kernel).diagonal().real.mean() + noise)
        kernel, noise = dataclasses.replace(kernel, scale=kernel.scale * factor), noise * factor
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, lam.dtype), (kernel, noise))

    def parameters(theta: tuple[PSD, Array]) -> tuple[PSD, Array]:
        return jax.tree.map(_moved, start, theta)

    def loss(theta: tuple[PSD, Array]) -> Array:
        kernel, noise = parameters(theta)
        G = signal(kernel) / energy
        noise = jnp.full(len(G), noise / energy + _JITTER * epsilon(G) * G.diagonal().real.max())
        unit = y / jnp.sqrt(energy)
        if has_gaps:
            total = -2 * log_likelihood_with_gaps(G, noise, unit, seen)
        else:
            total = -2 * whitener(G, noise).log_density(unit).sum()
        value = total / seen.sum()
        return jnp.where(jnp.isnan(value), jnp.inf, value).astype(lam.dtype)

    return parameters(minimise(loss, jax.tree.map(jnp.zeros_like, start), max_steps))


def _moved(start: Array, theta: Array) -> Array:
    """A parameter moves by a factor, so that it keeps its sign; one that starts at 0, by a sum."""
    return jnp.where(start == 0, theta, start * jnp.exp(jnp.where(start == 0, 0, theta)))


@compiled
def log_likelihood_with_gaps(G: Array, noise: Array, rows: Array, seen: Array) -> Array:
    """`log_likelihood`, summed over rows with a mask each. G + noise must be definite."""

    @jax.checkpoint
    def of_row(pair: tuple[Array, Array]) -> Array:
        row, mask = pair
        return whitener(G, noise, mask=mask).log_density(jnp.where(mask, row, 0))

    return lax.map(of_row, (rows, seen)).sum()

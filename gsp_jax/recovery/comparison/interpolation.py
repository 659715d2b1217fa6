"""The interpolation methods that the paper compares with. docs/paper.md says how each was read.

All but the first take plain samples at vertices, and the combinatorial Laplacian, from which they
work out the operator that they are defined on.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.fourier import Graph, dense_basis, dense_laplacian, fourier_basis
from gsp_jax.graphs.laplacian import laplacian, takes_graph
from gsp_jax.numerics import checks, loops
from gsp_jax.numerics.basis_pursuit import basis_pursuit
from gsp_jax.numerics.batching import looped_on_cpu
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.decompositions import eigvalsh, pseudo_inverse
from gsp_jax.numerics.linalg import epsilon, one_if_zero, sqrt_or_zero
from gsp_jax.numerics.tracing import own_settings
from gsp_jax.recovery.fixed import FixedRecovery
from gsp_jax.recovery.result import Recovery
from gsp_jax.recovery.sampling import (
    Indices,
    SpectralSampling,
    VertexSampling,
    as_matrix,
    checked_vertices,
    resolve,
)
from gsp_jax.signals.kernels import BandlimitedKernel

_BALANCED = 1e-4  # How near 0 a row of D − A adds up, as a share of the largest degree.
_ZERO_ROUNDINGS = 100  # An eigenvalue of 𝓛 within this many of 0 is a component's constant.
_OUT_OF_THE_WAY = 5  # Above any eigenvalue of 𝓛². A row gets it in place of being deleted.


@takes_graph
def bandlimited_recovery(L: Graph, S: VertexSampling | SpectralSampling) -> Recovery:
    """Designs the paper's method BL, which assumes that the signal is bandlimited.

    W applies the ideal low-pass kernel of bandwidth K, and there is no correction.

    Args:
        L: The dense (N, N) Laplacian, or its basis.
        S: The sampling, in whose domain the reconstruction is made.

    Returns:
        The recovery, with H = I.

    Raises:
        TypeError: If S is a matrix.
        ValueError: If L is sparse. Pass `fourier_basis(L)` to decompose it.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> S, x = gsp.SpectralSampling(2), np.array([1.0, 2.0, 3.0])
        >>> recovery = gsp.bandlimited_recovery(L, S)
        >>> print(gsp.reconstruct(recovery, gsp.sample(L, S, x)))
        [1. 2. 3.]
    """
    if not isinstance(S, VertexSampling | SpectralSampling):
        raise TypeError("S must be a VertexSampling or a SpectralSampling")
    basis = dense_basis(L, "bandlimited recovery")
    unfiltered = resolve(dataclasses.replace(S, kernel=None), basis, len(basis.eigenvalues), "S")
    count, mask = unfiltered.count, unfiltered.present
    lowpass = BandlimitedKernel(count if mask is None else mask.sum())
    W = as_matrix(basis, dataclasses.replace(S, kernel=lowpass), "W")
    return FixedRecovery(W, jnp.eye(count, dtype=W.dtype), mask)


@takes_graph
def markov_variation_interpolation(
    L: Graph, vertices: Indices, y: ArrayLike, slack: ArrayLike = 0.0, *, max_steps: int = 50_000
) -> Float[Array, "*batch N"]:
    """Interpolates samples by the paper's method MKVV, which promotes sparsity.

    With the random walk D⁻¹A = ΨΛΨ⁻¹, the result is x = Ψc for the least ‖c‖₁ such that |ΨΛc − y| ≤
    slack at the samples. It is not linear, so it returns signals, and it has no reverse-mode
    derivative.

    Args:
        L: The combinatorial Laplacian D − A, (N, N), or its basis.
        vertices: The sampled vertices, (K,).
        y: Samples, (..., K).
        slack: How far each sample may be missed.
        max_steps: The most iterations.

    Returns:
        Signals, (..., N).

    Raises:
        ValueError: If L is not D − A, or no signal is found within `max_steps`.

    Examples:
        >>> L = gsp.laplacian(gsp.ring_graph(8))
        >>> x = gsp.markov_variation_interpolation(L, [0, 3, 5], [2.0, 2.0, 2.0])
        >>> np.allclose(x, 2, atol=0.05)
        True
    """
    A, vertices = _sampled_graph(L, vertices)
    y = checks.signals(checks.numbers(y, "y", real=True), "y", len(vertices))
    slack = checks.nonnegative(slack, "slack", "it").astype(A.dtype)
    eigenvalues, modes = _random_walk(A)
    B = checks.take(modes, vertices) * eigenvalues
    y = y @ (B @ pseudo_inverse(B)).T  # Samples that contradict each other get their best fit.
    c = _basis_pursuit(B, y.reshape(-1, len(B)), slack, checks.integer(max_steps, "max_steps"))
    message = "no signal was found that matches y: raise slack or max_steps"
    c = checks.screen(c, abs(checks.host(c)) < np.inf, message)
    return (c @ modes.T).reshape(*y.shape[:-1], len(A))


@takes_graph
def random_walk_recovery(L: Graph, vertices: Indices, bandwidth: int | None = None) -> Recovery:
    """Designs the paper's method MKVD: least squares on the smoothest modes of the random walk.

    W holds the leading eigenvectors of D⁻¹A, and H is the pseudo-inverse of its sampled rows.

    Args:
        L: The combinatorial Laplacian D − A, (N, N), or its basis.
        vertices: The sampled vertices, (K,).
        bandwidth: How many eigenvectors. By default K, as in the paper; fewer is far more stable.

    Returns:
        The recovery, for `reconstruct` and `error_variance_under`.

    Raises:
        ValueError: If L is not D − A, or a vertex is out of range.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> recovery = gsp.random_walk_recovery(L, [0, 2], bandwidth=1)
        >>> print(gsp.reconstruct(recovery, [1.0, 3.0]))
        [2. 2. 2.]
    """
    A, vertices = _sampled_graph(L, vertices)
    if bandwidth is not None:
        bandwidth = checks.integer(bandwidth, "bandwidth", 1, len(A))
    return _fit(_random_walk(A)[1][:, : bandwidth or len(vertices)], vertices)


@takes_graph
def cutoff_recovery(L: Graph, vertices: Indices) -> Recovery:
    """Designs the paper's method NLPD: least squares below the sampling set's cut-off.

    W holds the eigenvectors of the normalised Laplacian 𝓛 below the frequency ω up to which these
    vertices determine any signal. ω² is the least eigenvalue of 𝓛², restricted to the other
    vertices of the components that were sampled. H is the pseudo-inverse of W's sampled rows.

    Args:
        L: The combinatorial Laplacian D − A, (N, N), or its basis.
        vertices: The sampled vertices, (K,).

    Returns:
        The recovery, for `reconstruct` and `error_variance_under`.

    Raises:
        ValueError: If L is not D − A, or a vertex is out of range.

    Examples:
        >>> L = gsp.laplacian(gsp.ring_graph(8))
        >>> recovery = gsp.cutoff_recovery(L, [0, 2, 4, 6])
        >>> wave = np.cos(np.pi * np.arange(8) / 4)
        >>> np.allclose(gsp.reconstruct(recovery, wave[::2]), wave, atol=1e-4)
        True
    """
    A, vertices = _sampled_graph(L, vertices)
    basis, omega = _cut_off(A, vertices)
    below = basis.eigenvalues < omega - epsilon(A) ** 0.5
    return _fit((basis.eigenvectors * below)[:, : len(vertices)], vertices)


@takes_graph
def seeded_diffusion_recovery(L: Graph, vertices: Indices, order: int = 8) -> Recovery:
    """Designs the paper's method GSOD: seeds at the sampled vertices, spread by diffusion.

    W holds the sampled columns of ((I + A/‖A‖)/2)^order, and H finds the seeds that give the
    samples back.

    Args:
        L: The combinatorial Laplacian D − A, (N, N), or its basis.
        vertices: The sampled vertices, (K,).
        order: How many hops a seed spreads.

    Returns:
        The recovery, for `reconstruct` and `error_variance_under`.

    Raises:
        ValueError: If L is not D − A, or a vertex is out of range.

    Examples:
        >>> L = gsp.laplacian(gsp.ring_graph(8))
        >>> recovery = gsp.seeded_diffusion_recovery(L, [0], order=1)
        >>> print(gsp.reconstruct(recovery, [2.0])[:3])
        [2. 1. 0.]
    """
    A, vertices = _sampled_graph(L, vertices)
    step = (jnp.eye(len(A), dtype=A.dtype) + A / one_if_zero(eigvalsh(A)[-1])) / 2
    spread = jnp.linalg.matrix_power(step, checks.integer(order, "order"))
    return _fit(checks.take(spread, vertices, 1), vertices)


@takes_graph
def iterative_lowpass_recovery(
    L: Graph, vertices: Indices, order: int = 30, steps: int = 50, *, slope: float | None = None
) -> Recovery:
    """Designs the paper's method NLPI, which resets the samples and low-pass filters, in turn.

    A step is x ← p(𝓛)·(x with y in the sampled places), where p is a polynomial low-pass filter at
    `cutoff_recovery`'s cut-off ω. It stops early if the updates grow. They are measured on W, and
    not on one signal, so that the result is linear. The studies take order 10, 100 steps and slope
    8, which follow the code of one of the method's authors.

    Args:
        L: The combinatorial Laplacian D − A, (N, N), or its basis.
        vertices: The sampled vertices, (K,).
        order: The degree of the polynomial.
        steps: The most times that it is applied.
        slope: The polynomial interpolates 1/(1 + exp(slope·(λ − ω))) at Chebyshev points. With None
            it is Jackson's for the ideal filter, which stays between 0 and 1.

    Returns:
        The recovery, with H = I.

    Raises:
        ValueError: If L is not D − A, or a vertex is out of range.

    Examples:
        >>> L = gsp.laplacian(gsp.ring_graph(8))
        >>> recovery = gsp.iterative_lowpass_recovery(L, [0, 2, 4, 6])
        >>> print(gsp.reconstruct(recovery, [3.0, 3, 3, 3])[:2].round(1))
        [3. 3.]
    """
    A, vertices = _sampled_graph(L, vertices)
    order, steps = checks.integer(order, "order"), checks.integer(steps, "steps")
    basis, omega = _cut_off(A, vertices)
    if slope is None:
        response = _jackson_lowpass(basis.eigenvalues, omega, order)
    else:
        steepness = checks.nonnegative(slope, "slope", "it").astype(A.dtype)
        response = _logistic_lowpass(basis.eigenvalues, omega, order, steepness)
    lowpass = (basis.eigenvectors * response) @ basis.eigenvectors.T
    seeds = as_matrix(A, VertexSampling(vertices), "W").astype(A.dtype)
    hits = seeds.sum(1, keepdims=True)
    W = _alternate(lowpass, seeds / jnp.maximum(hits, 1), hits == 0, steps)
    return FixedRecovery(W, jnp.eye(len(vertices), dtype=A.dtype))


@compiled("steps")
def _alternate(lowpass: Array, seeds: Array, unsampled: Array, steps: int) -> Array:
    """W ← lowpass·(seeds + unsampled·W), from 0. Each update is the one before, filtered again."""

    @looped_on_cpu  # Each member's matrix then stays in the cache.
    def run(onward: Array, first: Array) -> Array:
        def iterate(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            W, update = state
            following = onward @ update
            grows = jnp.vdot(following, following) > jnp.vdot(update, update)
            return W + update, jnp.where(grows, 0, following)

        return loops.fori_loop(steps, iterate, (jnp.zeros_like(first), first))[0]

    return run(lowpass * unsampled.T, lowpass @ seeds)


_basis_pursuit = compiled("max_steps")(basis_pursuit)


def _sampled_graph(L: Graph, vertices: Indices) -> tuple[Array, Array]:
    """The adjacency matrix and the checked vertices."""
    matrix = dense_laplacian(L).real
    balanced = abs(checks.host(matrix).sum(1)) <= _BALANCED * abs(checks.host(matrix)).max()
    matrix = checks.screen(matrix, balanced, "L must be the combinatorial Laplacian, D − A")
    samples = checked_vertices(VertexSampling(vertices), len(matrix), "S")
    return jnp.maximum(-matrix, 0), samples.vertices


def _random_walk(A: Array) -> tuple[Array, Array]:
    """The eigenvalues of D⁻¹A from the largest down, and its eigenvectors at unit length."""
    basis, degrees = fourier_basis(laplacian(A, normalized=True)), A.sum(1, keepdims=True)
    modes = basis.eigenvectors / jnp.sqrt(one_if_zero(degrees))
    return 1 - basis.eigenvalues, modes / jnp.linalg.norm(modes, axis=0)


@own_settings
def _cut_off(A: Array, vertices: Array) -> tuple[Basis, Array]:
    normalized = dense_laplacian(laplacian(A, normalized=True))
    basis = fourier_basis(normalized)
    # A component without a sample would bring the cut-off down to 0 for all, so it is left out.
    constants = basis.eigenvectors * (basis.eigenvalues < _ZERO_ROUNDINGS * epsilon(A))
    reached = abs(constants @ checks.take(constants, vertices).T).max(1) > epsilon(A) ** 0.5
    others = (reached & (jnp.arange(len(A))[:, None] != vertices).all(1)).astype(A.dtype)
    restricted = normalized @ normalized * jnp.outer(others, others)
    restricted += jnp.diag(_OUT_OF_THE_WAY * (1 - others))
    return basis, sqrt_or_zero(eigvalsh(restricted)[0])


def _jackson_lowpass(lam: Array, omega: Array, order: int) -> Array:
    k, step = jnp.arange(1, order + 1, dtype=lam.dtype), np.pi / (order + 2)
    angle, edge = (jnp.arccos((1 - a).clip(-1, 1)) for a in (lam, omega))
    damping = (order + 2 - k) * jnp.cos(k * step) + jnp.sin(k * step) / jnp.tan(step)
    series = 2 * jnp.sin(k * edge) / k * damping / (order + 2)
    return (edge + jnp.cos(jnp.outer(angle, k)) @ series) / jnp.pi


def _logistic_lowpass(lam: Array, omega: Array, order: int, slope: Array) -> Array:
    k = jnp.arange(order + 1, dtype=lam.dtype)
    angles = np.pi * (k + 0.5) / (order + 1)
    values = jax.nn.sigmoid(slope * (omega - 1 - jnp.cos(angles)))
    series = jnp.cos(jnp.outer(k, angles)) @ values * jnp.where(k == 0, 1, 2)
    return jnp.cos(jnp.outer(jnp.arccos((lam - 1).clip(-1, 1)), k)) @ series / (order + 1)


def _fit(modes: Array, vertices: Array) -> Recovery:
    """Least squares on the columns of `modes`."""
    return FixedRecovery(modes, pseudo_inverse(checks.take(modes, vertices)))

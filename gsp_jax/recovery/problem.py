"""The arguments of `wiener_filter`, checked and evaluated on their graph."""

import dataclasses
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from gsp_jax.graphs.fourier import Graph, basis_if, vertex_count
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.decompositions import matrix_sqrt
from gsp_jax.numerics.linalg import adjoint, sqrt_or_zero
from gsp_jax.numerics.tracing import is_inexact, is_traced, number_type, pytree
from gsp_jax.priors.covariance import (
    Covariance,
    CovarianceMatrix,
    SparseStationary,
    covariance_of,
    is_psd,
    sparse_prior,
)
from gsp_jax.recovery.operators import Folding, Sampler, Selection
from gsp_jax.recovery.sampling import Sampling, is_local, needs_basis, resolve
from gsp_jax.signals.kernels import Kernel

Prior = TypeVar("Prior", bound=Covariance | SparseStationary, covariant=True)
Tree = TypeVar("Tree")
Samples = TypeVar("Samples", bound=Sampler, covariant=True)


@pytree
class Problem(Generic[Prior, Samples]):
    """y = S*x + η, and the W in whose range x is to be recovered, if there is one."""

    prior: Prior
    S: Samples
    noise: Array  # A scalar, (K,) or (K, K).
    W: Samples | None = None

    @property
    def sample_noise(self) -> Array:
        """Γη among the samples themselves: (K,) if it is diagonal there, else (K, K)."""
        S, noise = self.S, self.noise
        if noise.ndim == 1 and isinstance(S, Folding) and S.reduced_basis is not None:
            return (S.reduced_basis * noise) @ adjoint(S.reduced_basis)
        if noise.ndim:
            return noise
        return (jnp if is_traced(noise) else np).full(S.count, noise, noise.dtype)


def pose(
    L: Graph,
    cov_x: Kernel,
    cov_noise: ArrayLike,
    S: Sampling,
    W: Sampling | None = None,
    intrinsic: bool = False,
) -> Problem:
    """Checks the arguments, and decomposes a dense L if any of them needs that.

    With `intrinsic`, a PSD may be infinite at λ = 0.
    """
    size = vertex_count(L)
    prior: Covariance | SparseStationary
    if isinstance(L, SparseLaplacian) and callable(cov_x) and is_local(S) and is_local(W):
        prior = sparse_prior(cov_x, L, intrinsic)
    else:
        basis = basis_if(is_psd(cov_x) or needs_basis(S) or needs_basis(W), L)
        prior = covariance_of(cov_x, basis and basis._without_laplacians(), size, intrinsic)
    p = posed_for(prior, size, cov_noise, S, W)
    if isinstance(prior, CovarianceMatrix) and isinstance(cov_x, jax.core.Tracer):
        # A failed check spoils the noise, which is small, in place of a copy of all of cov_x.
        noise = p.noise + 0 * jax.lax.stop_gradient(prior.matrix)[0, 0].real
        prior = CovarianceMatrix(checks.numbers(cov_x, "cov_x"), prior.graph)
        p = Problem(prior, p.S, noise, p.W)
    return p if isinstance(prior, SparseStationary) else widened(p)


def posed_for(
    prior: Covariance | SparseStationary,
    size: int,
    cov_noise: ArrayLike,
    S: Sampling,
    W: Sampling | None,
) -> Problem:
    """The same, for a prior that has been checked."""
    samples = resolve(S, prior.graph, size, "S")
    frame = None if W is None else resolve(W, prior.graph, size, "W")

    noise = checked_noise(
        cov_noise, samples.count, number_type((prior, samples, frame)), samples.present
    )
    p = Problem(prior, samples, noise, frame)
    return _in_internal_order(p) if isinstance(prior, SparseStationary) else p


def checked_noise(
    cov_noise: ArrayLike, count: int, dtype: np.dtype, mask: Array | None = None
) -> Array:
    """`cov_noise` as a scalar, (K,) or (K, K) array, which is 0 for absent samples.

    A Python number takes the given precision.
    """
    if isinstance(cov_noise, int | float):
        cov_noise = np.asarray(cov_noise, jnp.finfo(dtype).dtype)
    noise = checks.numbers(cov_noise, "cov_noise")
    if noise.shape not in ((), (count,), (count, count)):
        raise ValueError(
            f"cov_noise must be a scalar or have shape ({count},) or ({count}, {count}), "
            f"not {noise.shape}"
        )
    if mask is not None and noise.ndim:
        noise = checks.masked(noise, mask if noise.ndim == 1 else mask[:, None] & mask)
    if noise.ndim == 2:
        return checks.covariance(noise, "cov_noise", count)
    return checks.nonnegative(noise, "cov_noise", "a variance")


def draw_noise(key: PRNGKeyArray, noise: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Gaussian noise of a (K,) or (K, K) covariance, (*shape, K)."""
    white = jax.random.normal(key, (*shape, len(noise)), dtype)
    return white * sqrt_or_zero(noise) if noise.ndim == 1 else white @ matrix_sqrt(noise).T


def _in_internal_order(p: Problem) -> Problem:
    """Restates the problem in the order to which a sparse graph's vertices were renumbered."""
    for name, numbers in {"S": p.S.weights, "W": p.W and p.W.weights, "cov_noise": p.noise}.items():
        if jnp.iscomplexobj(numbers):
            raise TypeError(f"{name} must be real when L is sparse: pass gsp.fourier_basis(L)")
    S, W = (side and _renumbered(side, p.prior.graph) for side in (p.S, p.W))
    return Problem(p.prior, S, p.noise, W)


def _renumbered(S: Selection, L: SparseLaplacian) -> Selection:
    """Renumbers the sampled vertices, on the host if it can.

    That compiles nothing, and a factorisation's plan needs the sums there.
    """
    if L.pattern and not is_traced((S.vertices, S.samples is None and L.position)):
        return dataclasses.replace(S, vertices=L.pattern.indices[-1][np.asarray(S.vertices)])
    return dataclasses.replace(S, vertices=_positions(S.vertices, L.position))


@compiled()
def _positions(vertices: Array, position: Array) -> Array:
    """A vertex out of range stays so."""
    return position.at[vertices].get(
        mode="fill", fill_value=len(position), wrap_negative_indices=False
    )


def widened(problem: Tree) -> Tree:
    """The problem in one precision, the widest in it, so that thresholds match the rounding."""
    real = jnp.finfo(number_type(problem)).dtype

    def widen(x: Array) -> Array:
        kind = jnp.complex64 if jnp.iscomplexobj(x) else jnp.float32
        return jnp.asarray(x, jnp.promote_types(kind, real) if is_inexact(x) else None)

    return jax.tree.map(widen, problem)

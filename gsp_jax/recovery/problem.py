"""A dense recovery problem, checked and evaluated on its basis."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, PRNGKeyArray

from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.fourier import Graph, checked_laplacian, dense_basis, vertex_count
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.linalg import adjoint, matrix_sqrt, sqrt_or_zero
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import is_traced, pytree, static
from gsp_jax.priors.covariance import Covariance, covariance_of, is_psd
from gsp_jax.recovery.operators import sampled_rows
from gsp_jax.recovery.sampling import (
    Folding,
    Resolved,
    Sampling,
    VertexSampling,
    mask_of,
    needs_basis,
    resolve,
    sample_count,
)
from gsp_jax.signals.filtering import filter_signals
from gsp_jax.signals.kernels import Kernel


@pytree
class Problem:
    """What `wiener_filter` was given. `basis` is None if nothing in it reads the graph."""

    basis: Basis | None
    cov: Covariance
    noise: Array
    S: Resolved
    W: Resolved | None
    size: int = static()


def pose(L: Graph, cov_x: Kernel, cov_noise: ArrayLike, S: Sampling, W: Sampling | None) -> Problem:
    """Checks the arguments, and decomposes L if any of them needs that."""
    size = vertex_count(L)
    basis = _basis_if(is_psd(cov_x) or needs_basis(S) or needs_basis(W), L)
    cov, sampling = covariance_of(cov_x, basis, size), resolve(S, basis, size, "S")
    frame = None
    if W is not None:
        frame = resolve(W, basis, size, "W")
        require_matching(frame, sampling)
    dtype = number_type((basis, cov, sampling, frame))
    noise = checked_noise(cov_noise, sample_count(sampling), dtype, mask_of(sampling))
    if not is_psd(cov_x) and isinstance(cov_x, jax.core.Tracer):
        # A failed check spoils the noise, which is small, in place of a copy of all of cov_x.
        spoilt = 0 * jax.lax.stop_gradient(jnp.asarray(cov))[0, 0].real
        cov, noise = checks.numbers(cov_x, "cov_x"), noise + spoilt
    basis = basis and basis._without_laplacians()
    return _widened(Problem(basis, cov, noise, sampling, frame, size))


@takes_graph
def sampling_matrix(L: Graph, S: Sampling) -> Inexact[Array, "N K"]:
    """The matrix S of y = S*x that a description stands for. That of a W is formed likewise.

    Args:
        L: A Laplacian or its basis.
        S: A sampling, or an (N, K) matrix, which may be sparse.

    Returns:
        A dense (N, K) matrix, with a column of zeros for a sample that is absent.
    """
    if isinstance(L, SparseLaplacian) and isinstance(S, VertexSampling) and S.kernel is not None:
        impulses = as_matrix(L, dataclasses.replace(S, kernel=None), "S").astype(L.dtype)
        return adjoint(filter_signals(L, S.kernel, impulses.T))
    matrix = as_matrix(L, S, "S")
    graph = L if isinstance(L, Basis | SparseLaplacian) else checks.numbers(L, "L")
    return matrix.astype(jnp.result_type(matrix, jnp.finfo(number_type(graph)).dtype))


def as_matrix(L: Graph, S: Sampling, name: str) -> Inexact[Array, "N K"]:
    """The matrix that a sampling stands for, or a reconstruction if `name` is "W"."""
    size, basis = vertex_count(L), _basis_if(needs_basis(S), L)
    resolved = resolve(S, basis, size, name)
    count = sample_count(resolved)
    step = f"{name} as a {size:,}×{count:,} matrix"
    require_memory(4 * size * count, float, step, "use gsp.wiener_filter on a sparse L")
    return _as_matrix(basis, resolved, size)


@compiled("size")
def _as_matrix(basis: Basis | None, S: Resolved, size: int) -> Array:
    return adjoint(sampled_rows(basis, S, size))


def _basis_if(needed: bool, L: Graph) -> Basis | None:
    if needed:
        return dense_basis(
            L, "spectral sampling, or a kernel or PSD beside a matrix or as an array,"
        )
    if not isinstance(L, Basis | SparseLaplacian) and not is_traced(L):
        checked_laplacian(L)
    return None


def require_matching(W: Resolved, S: Resolved) -> None:
    if sample_count(W) != sample_count(S):
        raise ValueError(f"W must have {sample_count(S)} columns, as S has, not {sample_count(W)}")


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


def sample_noise(problem: Problem) -> Array:
    """Γη among the samples themselves: (K,) if it is diagonal there, else (K, K)."""
    S, noise = problem.S, problem.noise
    if noise.ndim == 1 and isinstance(S, Folding) and S.reduced_basis is not None:
        return (S.reduced_basis * noise) @ adjoint(S.reduced_basis)
    if noise.ndim:
        return noise
    return (jnp if is_traced(noise) else np).full(sample_count(S), noise, noise.dtype)


def draw_noise(key: PRNGKeyArray, noise: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Gaussian noise of a (K,) or (K, K) covariance, (*shape, K)."""
    white = jax.random.normal(key, (*shape, len(noise)), dtype)
    return white * sqrt_or_zero(noise) if noise.ndim == 1 else white @ matrix_sqrt(noise).T


def _widened(problem: Problem) -> Problem:
    """The problem in one precision, the widest in it, so that thresholds match the rounding."""
    real = jnp.finfo(number_type(problem)).dtype

    def widen(x: Array) -> Array:
        kind = jnp.complex64 if jnp.iscomplexobj(x) else jnp.float32
        return jnp.asarray(x, jnp.promote_types(kind, real) if _floats(x) else None)

    return jax.tree.map(widen, problem)


def number_type(tree: object) -> np.dtype:
    """The type that holds every real or complex number in `tree`."""
    return jnp.result_type(*_floats(tree))


def _floats(tree: object) -> list[Array]:
    return [x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.inexact)]

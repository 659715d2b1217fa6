"""Chooses where to measure."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact

from gsp_jax.design.low_rank import Factor, FactoredError, low_rank
from gsp_jax.graphs.basis import FastBasis
from gsp_jax.graphs.fourier import Graph, fourier_basis, vertex_count
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics import checks
from gsp_jax.numerics.linalg import one_if_zero, power, rounding, rsqrt_or_zero
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import compiled_for, is_traced, nan_unless, own_settings
from gsp_jax.recovery.problem import checked_noise
from gsp_jax.recovery.sampling import Indices
from gsp_jax.signals.covariance import covariance_matrix, is_psd
from gsp_jax.signals.kernels import Kernel, PatternedKernel

_LARGEST_EXACT = 4096  # The eigenvectors of a larger graph take minutes.


@own_settings
def select_vertices(
    L: Graph,
    cov_x: Kernel,
    cov_noise: ArrayLike,
    count: int,
    *,
    installed: Indices = (),
    forbidden: Indices = (),
    return_mse: bool = False,
) -> Array | tuple[Array, Array]:
    """Picks, one at a time, the vertex that lowers the Wiener filter's expected error most.

    Each pick is a rank-one update of the error covariance. On a sparse graph or a fast basis of
    over 4,096 vertices no N×N matrix is formed: a PSD's leading modes stand for it, and the rest
    is noise.

    Args:
        L: A Laplacian or its basis.
        cov_x: A PSD or a covariance, as in `wiener_filter`.
        cov_noise: A sensor's noise variance: one for all, or one for each of the N vertices.
        count: How many vertices to add.
        installed: Vertices that are measured already. They are not picked again.
        forbidden: Vertices that are never picked.
        return_mse: Whether to return the errors too.

    Returns:
        The new vertices in order, (count,), and if asked, the expected MSE after each. Under a
        trace, a pick that cannot be made is −1, with an error of NaN.
    """
    size, count = vertex_count(L), checks.integer(count, "count", 0)
    kept = checks.indices(installed, "installed", size)
    barred = checks.indices(forbidden, "forbidden", size)
    free = size if is_traced((kept, barred)) else size - len(np.union1d(kept, barred))
    if count > free:
        raise ValueError(
            f"count is {count}, but only {free} vertices are neither installed nor forbidden"
        )
    prior: Factor | Array
    if isinstance(L, SparseLaplacian | FastBasis) and callable(cov_x) and size > _LARGEST_EXACT:
        prior = low_rank(L, cov_x, count + len(kept))
        noise = _sensor_noise(cov_noise, size, prior.F.dtype)
    else:
        prior = _covariance(L, cov_x)
        noise = _sensor_noise(cov_noise, size, prior.dtype)
    vertices, errors = _greedy(prior, noise, kept, barred, count)
    return (vertices, errors) if return_mse else vertices


def _sensor_noise(cov_noise: ArrayLike, size: int, dtype: np.dtype) -> Array:
    noise = checked_noise(cov_noise, size, dtype)
    if noise.ndim == 2:
        raise ValueError("cov_noise must be a scalar or one variance for each vertex")
    return noise


def _covariance(L: Graph, cov_x: Kernel) -> Array:
    size = vertex_count(L)
    step = f"choosing among {size:,} vertices"
    require_memory(3 * size**2, float, step, "give a sparse L and a PSD that is a function")
    cov = covariance_matrix(fourier_basis(L) if is_psd(cov_x) else L, cov_x)
    if isinstance(cov_x, PatternedKernel):
        patterns = checks.matrix(cov_x.patterns, "the patterns of cov_x", size)
        return cov_x.share * cov + patterns @ patterns.T
    return cov


class _DenseError(NamedTuple):
    """What the samples so far leave unknown, in units of the largest prior variance."""

    covariance: Inexact[Array, "N N"]
    variances: Float[Array, " N"]  # Its diagonal.
    noise: Array
    floor: Float[Array, " N"]  # A variance below this is only rounding.
    unit: Float[Array, ""]

    @classmethod
    def of_prior(cls, cov: Array, noise: Array) -> Self:
        cov = cov.astype(jnp.result_type(cov, noise))
        unit = one_if_zero(cov.diagonal().real.max())
        variances = cov.diagonal().real / unit
        return cls(cov / unit, variances, noise / unit, rounding(cov) * variances, unit)

    def gains(self) -> Array:
        """How much a sample at each vertex would lower the total error."""
        return power(self.covariance).sum(1) * self._whitening() ** 2

    def measured(self, vertex: Array) -> Self:
        gain = self.covariance[:, vertex] * self._whitening()[vertex]
        covariance = self.covariance - jnp.outer(gain, gain.conj())
        return self._replace(covariance=covariance, variances=self.variances - power(gain))

    def mse(self) -> Array:
        return self.unit * self.variances.clip(0).mean()

    def _whitening(self) -> Array:
        """One over the deviation of a new sample, or 0 if the others already determine it."""
        return rsqrt_or_zero(self.variances + self.noise, self.floor)


_State = tuple[_DenseError | FactoredError, Array]  # With which vertices are still free.


@compiled_for("count")
def _greedy(
    prior: Factor | Array, noise: Array, installed: Array, forbidden: Array, count: int
) -> tuple[Array, Array]:
    """The picks, and the expected MSE after each."""
    error: _DenseError | FactoredError
    if isinstance(prior, Factor):
        error, size = FactoredError.of_prior(prior, noise), len(prior.F)
    else:
        error, size = _DenseError.of_prior(prior, noise), len(prior)
    taken = jnp.concatenate([installed, forbidden])
    in_range = ((taken >= 0) & (taken < size)).all()

    def pick(state: _State, _: None) -> tuple[_State, tuple[Array, Array]]:
        error, free = state
        gains = error.gains()
        vertex = jnp.where(free, gains, -1).argmax()
        made = in_range & free[vertex] & jnp.isfinite(gains[vertex])
        error, free = error.measured(vertex), free.at[vertex].set(False)
        return (error, free), (jnp.where(made, vertex, -1), nan_unless(made, error.mse()))

    error, _ = lax.scan(lambda error, vertex: (error.measured(vertex), None), error, installed)
    start: _State = error, jnp.ones(size, bool).at[taken].set(False)
    return lax.scan(pick, start, length=count)[1]

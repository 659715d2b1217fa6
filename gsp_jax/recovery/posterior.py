"""The posterior as a value, which serves as the prior for the next samples.

Its covariance is never formed as Γ − ΓS·C⁻¹·S*Γ, a difference that rounding makes indefinite. On a
small graph it is a square root. On a large one it is the first prior together with all samples so
far, which for a Markov prior is the sparse precision Q + SΓη⁻¹S*.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, PRNGKeyArray

from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.decompositions import matrix_sqrt
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.linalg import hermitian_part, sqrt_or_zero
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import is_traced, number_type, own_settings, pytree
from gsp_jax.priors.covariance import CovarianceRoot, PosteriorCovariance, SparseStationary
from gsp_jax.recovery.conditioning import RouteName, choose_route, has_dense_posterior, unwrapped
from gsp_jax.recovery.drift import Drift, WienerWithMean, checked_mean
from gsp_jax.recovery.joining import joined, joined_noise
from gsp_jax.recovery.operators import Selection, is_pointwise
from gsp_jax.recovery.problem import Problem, widened
from gsp_jax.recovery.queries import checked_samples, finite_or_raise
from gsp_jax.recovery.result import Recovery
from gsp_jax.recovery.sampling import Sampling, is_local
from gsp_jax.recovery.updated import Updated

_STAY_SPARSE = (
    "on a large graph, go on with samples of vertices or sparse sums, and with no new drift; "
    "gsp.error_covariance gives a part of the matrix"
)


@serialisable
class Posterior(NamedTuple):
    """What is known of a signal. It is a pytree."""

    mean: Inexact[Array, "*batch N"]
    covariance: PosteriorCovariance


@own_settings
def posterior(wiener: Recovery, y: ArrayLike) -> Posterior:
    """Returns the distribution of the signal given the samples, as a prior for more samples.

    With C = S*ΓxS + Γη, its mean is m + ΓxS·C⁺·(y − S*m) and its covariance Γx − ΓxS·C⁺·S*Γx. The
    uncertainty of a drift is in that covariance. Neither depends on W.

    Args:
        wiener: From `wiener_filter`.
        y: Samples, (..., K).

    Returns:
        The `mean`, (..., N), and the `covariance`. Pass them as `mean` and `cov_x` to the next
        `wiener_filter`, or both to `advance`. The covariance is a `cov_x` for `select_vertices` and
        `draw_signals` too, and `covariance_matrix` forms its entries.

    Raises:
        TypeError: If the recovery assumes no covariance.
        ValueError: If y is not finite or has another length, or if a solve fails.

    Examples:
        >>> cov = np.array([[1.0, 0.5], [0.5, 1.0]])
        >>> L, S = gsp.laplacian(gsp.grid_graph(1, 2)), gsp.VertexSampling([0])
        >>> wiener = gsp.wiener_filter(L, cov, 1.0, S)
        >>> mean, covariance = gsp.posterior(wiener, [4.0])
        >>> again = gsp.wiener_filter(L, covariance, 1.0, S, mean=mean)
        >>> print(gsp.reconstruct(again, [5.0]))  # (4 + 5)/3 at vertex 0.
        [3.  1.5]
    """
    y = checked_samples(wiener, y)
    mean = finite_or_raise(_mean(wiener, y), wiener)
    whole, p = wiener.whole if isinstance(wiener, Updated) else wiener, unwrapped(wiener).problem
    if has_dense_posterior(p):
        step = f"the posterior covariance of {wiener._size:,} vertices"
        require_memory(6 * wiener._size**2, mean.dtype, step, "give a sparse L and a kernel")
        return Posterior(mean, _root(whole, p))
    return Posterior(mean, Conditional(_padded(p), getattr(whole, "drift", None)))


@compiled()
def _mean(wiener: Recovery, y: Array) -> Array:
    return wiener._posterior_mean(y)


@compiled()
def _root(wiener: Any, p: Problem) -> CovarianceRoot:
    """Joseph's form, (I − RS*)Γ(I − RS*)* + RΓηR*, for the filter R.

    It is semidefinite whatever R is, and an error in R changes it only to second order.
    """
    signals, noise = p.prior.root().rows, p.sample_noise
    noises = jnp.diag(sqrt_or_zero(noise)) if noise.ndim == 1 else matrix_sqrt(noise).T
    samples = jnp.vstack([p.S.analyse(p.prior.graph, signals), noises])
    recovered = wiener._conditioned(checks.masked(samples, p.S.present)).signal
    return CovarianceRoot.of_sum(signals - recovered[: len(signals)], recovered[len(signals) :])


def _padded(p: Problem) -> Problem:
    """Keeps the vertices that are present, and pads them with absent ones to a power of two.

    A long run of batches then compiles a few programs, and not one for each.
    """
    S, noise = p.S, p.sample_noise
    if is_pointwise(S) and noise.ndim == 1 and not is_traced(S.mask):
        present = np.arange(S.count) if S.mask is None else np.flatnonzero(S.mask)
        count = 2 ** (len(present) - 1).bit_length()
        kept, mask = np.resize(present, count), checks.host(np.arange(count) < len(present))
        S = Selection(S.size, count, S.kernel, checks.host(S.vertices)[kept], mask)
        noise = checks.masked(checks.host(noise)[kept], mask)
    return Problem(p.prior, S, noise)


@pytree
class Conditional(PosteriorCovariance):
    """The covariance that is left of a prior on a large graph, given some samples."""

    problem: Problem
    drift: Drift | None

    @property
    def size(self) -> int:
        return self.problem.S.size

    def times(self, x: Array) -> Array:
        return _error_times(self._filter(self.problem), x)

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        y = jnp.zeros((*shape[:-1], self.problem.S.count), number_type(self))
        return self._filter(self.problem)._draw(key, y, 1)[0]

    @own_settings
    def todense(self) -> Array:
        step = f"the posterior covariance of {self.size:,} vertices as a matrix"
        require_memory(8 * self.size**2, float, step, _STAY_SPARSE)
        return hermitian_part(self.times(jnp.eye(self.size, dtype=number_type(self))).T)

    def can_serve(self, S: Sampling, W: Sampling | None, route: RouteName | None) -> bool:
        """Whether the next filter can do without this covariance's entries."""
        if W is not None and self.drift is not None:
            return False
        is_sparse = isinstance(self.problem.prior, SparseStationary)
        return not is_sparse or (is_local(S) and is_local(W) and route != "dense")

    def updated(
        self, new: Problem, mean: ArrayLike | None, route: RouteName | None, **accuracy: Any
    ) -> Updated:
        """The filter for more samples, which have been posed for the first prior."""
        old, earlier = self.problem, self.problem.S.count
        S, noise = (
            joined([old.S, new.S], old.prior.graph),
            joined_noise(old.noise, new.sample_noise),
        )
        p = Problem(old.prior, S, noise, new.W)
        p = p if isinstance(p.prior, SparseStationary) else widened(p)
        whole = self._filter(p, route, **accuracy)
        if mean is not None:
            known = checked_mean(mean, self.size, jnp.finfo(number_type(self)).dtype)
            seen = checks.masked(whole.wiener._sampled(known), np.arange(S.count) >= earlier)
            whole = dataclasses.replace(whole, mean=known, mean_samples=seen)
        return Updated(whole, earlier)

    def _filter(
        self, p: Problem, route: RouteName | None = None, **accuracy: Any
    ) -> WienerWithMean:
        wiener = choose_route(p, route, **accuracy)(p)
        drift = self.drift and self.drift._replace(samples=wiener._sampled(self.drift.columns))
        return WienerWithMean(wiener, None, None, drift, given=0).around(wiener)


_error_times = compiled()(lambda recovery, x: recovery._error_times(x))

"""Theorems 1 and 2 in the information form, for a prior that is given by its precision Q.

The posterior has the precision J = Q + SΓη⁻¹S*, and its mean solves Jx = SΓη⁻¹y. A right-hand side
with the covariance J gives a draw of that mean's error instead.

References:
    Papandreou and Yuille (2010), "Gaussian sampling by local perturbations". NeurIPS 23.
    Sidén, Lindgren, Bolin and Villani (2018), "Efficient covariance approximations for large sparse
        precision matrices". https://arxiv.org/abs/1705.08656
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from gsp_jax.graphs.sparse import SparseLaplacian, reached_from
from gsp_jax.numerics import checks
from gsp_jax.numerics.arrays import namespace
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.linalg import cutoff, one_if_zero, power
from gsp_jax.numerics.tracing import pytree
from gsp_jax.priors.covariance import SparseStationary, Stationary
from gsp_jax.priors.precision import SparsePrecision, sparse_precision, spectral_precision
from gsp_jax.recovery.drift import UNDETERMINED
from gsp_jax.recovery.operators import Selection, is_pointwise
from gsp_jax.recovery.problem import Problem, draw_noise
from gsp_jax.recovery.routes.iterative import SIMULATED, IterativeWiener, LocalProblem, frame_of
from gsp_jax.recovery.routes.saddle import SaddlePointSystem


@pytree
class InformationWiener(IterativeWiener):
    saddle: SaddlePointSystem

    _free_share = 0.3  # Samples are outside its inner loop.

    @property
    def _route(self) -> str:  # type: ignore[override]
        return "information" if isinstance(self.problem.prior, SparseStationary) else "product"

    def _posterior(self, y: Array, forcing: Array | None = None) -> tuple[Array, Array]:
        x, c = self.saddle.solve(forcing, y, self.tolerance, self.max_steps)
        return self.saddle.Q.to_signal(x), c

    def _with_absent(self, padded: LocalProblem) -> Self:
        saddle = SaddlePointSystem.of(self.saddle.Q, padded.S, padded.noise)
        return dataclasses.replace(self, problem=padded, saddle=saddle)

    def _error_times(self, x: Array) -> Array:
        """J⁻¹x, in which nothing cancels."""
        if self.frame is not None:
            return super()._error_times(x)
        Q, columns = self.saddle.Q, self._as_columns(x)
        no_samples = jnp.zeros_like(columns, shape=(self._count, columns.shape[1]))
        solved, _ = self._strict._posterior(no_samples, Q.from_signal(columns))
        return self._as_signals(solved / Q.unit, x.shape[:-1])

    @property
    def _root_tolerance(self) -> float:
        return self.tolerance

    def _draw_columns(self, key: PRNGKeyArray, y: Array) -> Array:
        """Perturb and solve: Papandreou and Yuille's form of Matheron's rule."""
        p, (signal_key, noise_key) = self.problem, jax.random.split(key)
        like = jnp.zeros_like(y, shape=(self._size, y.shape[1]))
        forcing = self.saddle.Q.perturbation(signal_key, like, self._root_tolerance)
        noise = draw_noise(noise_key, p.sample_noise, (y.shape[1],), y.dtype).T
        # Either sign is right. With these, a key's draws are the same on each route that a kernel
        # may take: one that is no polynomial shares them with the solve among the samples.
        return self._posterior(y + jnp.where(self._is_polynomial, noise, -noise), forcing)[0]

    @property
    def _is_polynomial(self) -> Bool[ArrayLike, ""]:
        prior, Q = self.problem.prior, self.saddle.Q
        if isinstance(prior, SparseStationary) and prior.form and isinstance(Q, SparsePrecision):
            return (prior.form.degree % 1 == 0) & jnp.logical_not(Q.is_white)
        return True

    def _squared_errors(self, key: PRNGKeyArray, count: int) -> Array:
        if self.frame is not None:
            return super()._squared_errors(key, count)
        prior, Q, S, noise = self.problem.prior, self.saddle.Q, self.saddle.S, self.saddle.noise
        rough = self._with_tolerance(max(self.tolerance, SIMULATED))
        error = rough._draw_columns(key, jnp.zeros((self._count, count), Q.unit.dtype))
        if not (isinstance(Q, SparsePrecision) and Q.L.is_simple is not None and is_pointwise(S)):
            return power(error)
        assert isinstance(prior, SparseStationary) and prior.form
        diagonal, is_known = Q.diagonal(), S.spread(jnp.int32(noise == 0)) > 0
        alone = ~is_known / one_if_zero(diagonal + S.spread((noise != 0) / one_if_zero(noise)))
        expected = alone * (diagonal * error - Q.times(error))
        is_exact = Q.L.is_simple & self._is_polynomial & (prior.form.degree <= 2)
        return variance_from(error, expected, alone / Q.unit, is_exact)


def variance_from(error: Array, expected: Array, alone: Array, is_exact: ArrayLike) -> Array:
    """An unbiased estimate of the posterior variance from one draw of the error, Rao–Blackwellised.

    Where an entry's variance given all the others, `alone`, is exact, only the rest is sampled:
    what the other entries of the draw lead one to expect of this one.
    """
    return namespace(error).where(is_exact, alone + power(expected), power(error))


def information_wiener(
    p: Problem[SparseStationary, Selection], tolerance: float, max_steps: int, is_white: ArrayLike
) -> InformationWiener:
    """Sets up the information route on a sparse graph. No solve is made until samples come."""
    L, psd, form = p.prior.graph, p.prior.psd.values, p.prior.form
    assert form is not None
    if p.prior.may_be_intrinsic:
        is_flat = checks.host(psd)[0] == jnp.inf
        is_determined = _reaches_every_part(L, p.S, is_flat) & (p.W is None or ~is_flat)
        form = dataclasses.replace(form, q=checks.screen(form.q, is_determined, UNDETERMINED))
    Q = sparse_precision(L, psd, form, is_white, checks.host(p.noise).min(), tolerance)
    frame = frame_of(p, tolerance, max_steps)
    return InformationWiener(p, frame, tolerance, max_steps, SaddlePointSystem.of(Q, p.S, p.noise))


def product_wiener(
    p: Problem[Stationary, Selection], tolerance: float, max_steps: int
) -> InformationWiener:
    """Sets up the information route on a fast basis, where a step is one transform each way."""
    saddle = SaddlePointSystem.of(spectral_precision(p.prior.graph, p.prior.psd), p.S, p.noise)
    return InformationWiener(p, frame_of(p, tolerance, max_steps), tolerance, max_steps, saddle)


@compiled()
def _reaches_every_part(L: SparseLaplacian, S: Selection, is_needed: Array) -> Bool[Array, ""]:
    """Whether each connected part has a sample of its own that sees its level."""
    ones = jnp.ones((S.size, 1), L.dtype)
    sees_level = abs(S.select(ones)) > cutoff(L) * S.powered(1).select(ones)
    anchors = (
        S.vertices if S.samples is None else jax.ops.segment_max(S.vertices, S.samples, S.count)
    )
    seeds = jnp.zeros(S.size, bool).at[anchors].max(sees_level[:, 0], mode="drop")
    return reached_from(L, seeds | ~is_needed).all()

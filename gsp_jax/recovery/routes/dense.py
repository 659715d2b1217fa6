"""Theorems 1 and 2 by factorisation, for any covariance and any sampling.

Theorem 2 is x̃ = ΓS·(S*ΓS + Γη)⁺·y. Theorem 1 is the same, projected onto the range of W.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.linalg import adjoint
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import is_traced, pytree
from gsp_jax.numerics.whitening import Whitener
from gsp_jax.priors.covariance import colour, variances
from gsp_jax.recovery.operators import analyse, is_many, sampled_rows, synthesise
from gsp_jax.recovery.problem import Problem, draw_noise, number_type, sample_noise
from gsp_jax.recovery.result import Conditioned, ExactWiener, Optimum
from gsp_jax.recovery.routes.gram import SampledSignal, factorise
from gsp_jax.recovery.routes.vertex_sets import solve
from gsp_jax.recovery.sampling import mask_of, sample_count


@pytree
class DenseWiener(ExactWiener):
    """The problem and its two K×K factorisations. Nothing of size N×K is kept."""

    problem: Problem
    samples: Whitener  # Of S*ΓS + Γη,
    frame: Whitener | None  # and of W*W, if W is given.

    _kind = "Wiener filter, dense route"

    @property
    def H(self) -> Array:
        return _correction(self)

    @property
    def W(self) -> Array:
        return _reconstruction(self)

    @property
    def _count(self) -> int:
        return self.samples.T.shape[-1]

    @property
    def _size(self) -> int:
        return self.problem.size

    @property
    def _mask(self) -> Array | None:
        return mask_of(self.problem.S)

    def _best(self, c: Array) -> Array:
        """ΓSc."""
        p = self.problem
        return synthesise(p.basis, p.S, p.size, c, p.cov)

    def _weights(self, y: Array) -> Array:
        """(S*ΓS + Γη)⁺y."""
        return solve(_signal(self.problem), sample_noise(self.problem), self.samples, y)

    def _coefficients(self, c: Array, frame: Whitener) -> Array:
        """W⁺ΓSc. For many signals, the K×K matrix W*ΓS is formed first."""
        p = self.problem
        assert p.W is not None
        if is_many(c, self._count):
            cross = sampled_rows(p.basis, p.S, p.size, p.cov).conj()
            return frame.solve(c @ analyse(p.basis, p.W, cross))
        return frame.solve(analyse(p.basis, p.W, self._best(c)))

    def _achieved(self, c: Array) -> Array:
        """ΓSc, projected onto the range of W."""
        p = self.problem
        if self.frame is None or p.W is None:
            return self._best(c)
        return synthesise(p.basis, p.W, p.size, self._coefficients(c, self.frame))

    def _apply(self, y: Array) -> Array:
        return self._achieved(self._weights(y))

    def _conditioned(self, y: Array) -> Conditioned:
        c, (T, root, _, rank) = self._weights(y), self.samples
        is_singular = rank < (self._count if self._mask is None else self._mask.sum())
        return Conditioned(self._best(c), c, is_singular * (y - y @ T.conj() @ root.T))

    def _projected(self, x: Array) -> Array:
        p = self.problem
        if self.frame is None or p.W is None:
            return x
        return synthesise(p.basis, p.W, p.size, self.frame.solve(analyse(p.basis, p.W, x)))

    def _optimum(self) -> Optimum:
        prior = variances(self.problem.basis, self.problem.cov)
        return Optimum(prior, self.samples.root.T, self._best(self.samples.T.T))

    def _variance(self, key: PRNGKeyArray | None, draws: int) -> Array:
        return self._optimum().error(self._achieved(self.samples.T.T))

    def _draw(self, key: PRNGKeyArray, y: Array, count: int) -> Array:
        p, (signal_key, noise_key) = self.problem, jax.random.split(key)
        shape, dtype = (count, *y.shape[:-1]), number_type((p.basis, p.cov, p.noise, p.S, y))
        x = colour(p.basis, p.cov, jax.random.normal(signal_key, (*shape, p.size), dtype))
        own = analyse(p.basis, p.S, x) + draw_noise(noise_key, sample_noise(p), shape, dtype)
        return x + self._best(self._weights(y - own))

    def _log_likelihood(self, y: Array) -> Array:
        return self.samples.log_density(y)


def dense_wiener(p: Problem, alternative: str) -> DenseWiener:
    """Designs the filter. The basis and the covariance are shared with the caller, not copied.

    `alternative` is the advice to give if it does not fit in memory.
    """
    count = sample_count(p.S)
    step = f"the dense filter for {count:,} samples"
    require_memory(4 * count * (p.size + count), p.noise.dtype, step, alternative)
    noise = sample_noise(p)
    samples = _factorise(_signal(p), noise)
    if p.W is None:
        return DenseWiener(p, samples, None)
    silence = jax.device_put(np.zeros(len(noise), noise.real.dtype))
    return DenseWiener(p, samples, _factorise(SampledSignal(p.basis, None, p.W, p.size), silence))


def _signal(p: Problem) -> SampledSignal:
    return SampledSignal(p.basis, p.cov, p.S, p.size)


_traced_once = compiled()(factorise)


def _factorise(signal: SampledSignal, noise: Array) -> Whitener:
    """Concrete values go step by step, so that a well-posed problem never compiles the SVD."""
    return (_traced_once if is_traced((signal, noise)) else factorise)(signal, noise)


@compiled()
def _correction(wiener: DenseWiener) -> Array:
    T = wiener.samples.T
    if wiener.frame is None:
        return T @ adjoint(T)
    return wiener._coefficients(T.T, wiener.frame).T @ adjoint(T)


@compiled()
def _reconstruction(wiener: DenseWiener) -> Array:
    p = wiener.problem
    cov, S = (p.cov, p.S) if p.W is None else (None, p.W)
    W = adjoint(sampled_rows(p.basis, S, p.size, cov))
    return W.astype(jnp.result_type(W, p.noise.real))

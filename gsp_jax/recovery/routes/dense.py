"""Theorems 1 and 2 by factorisation, for any covariance and any sampling.

Theorem 2 is x̃ = ΓS·(S*ΓS + Γη)⁺·y. Theorem 1 is the same, projected onto the range of W.

References:
    Hara, Tanaka and Eldar, "Graph signal sampling under stochastic priors".
        https://arxiv.org/abs/2206.00382
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.linalg import adjoint
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import is_traced, number_type, pytree
from gsp_jax.numerics.whitening import Evidence, Whitener
from gsp_jax.priors.covariance import Covariance, Stationary, White
from gsp_jax.recovery.operators import Sampler, is_many
from gsp_jax.recovery.problem import Problem, draw_noise
from gsp_jax.recovery.result import Conditioned, ExactWiener, Optimum
from gsp_jax.recovery.routes.gram import cross, factorise
from gsp_jax.recovery.routes.vertex_sets import solve


@pytree
class DenseWiener(ExactWiener):
    """The problem and its two K×K factorisations. Nothing of size N×K is kept."""

    problem: Problem[Covariance, Sampler]
    samples: Whitener  # Of S*ΓS + Γη,
    frame: Whitener | None  # and of W*W, if W is given.

    _route = "dense"

    @property
    @compiled()
    def H(self) -> Array:
        T = self.samples.T
        return (T if self.frame is None else self._coefficients(T.T).T) @ adjoint(T)

    @property
    @compiled()
    def W(self) -> Array:
        p = self.problem
        W = adjoint(cross(p.prior, p.S) if p.W is None else p.W.rows(p.prior.graph))
        return W.astype(jnp.result_type(W, p.noise.real))

    def _best(self, c: Array) -> Array:
        """ΓSc."""
        prior, S = self.problem.prior, self.problem.S
        if isinstance(prior, Stationary):
            return S.after(prior.psd).synthesise(prior.graph, c)
        if is_many(c, S.count):
            return c @ cross(prior, S).conj()
        return prior.times(S.synthesise(prior.graph, c))

    def _weights(self, y: Array) -> Array:
        """(S*ΓS + Γη)⁺y."""
        p = self.problem
        return solve(p.prior, p.S, p.sample_noise, self.samples, y)

    def _coefficients(self, c: Array) -> Array:
        """W⁺ΓSc. For many signals, the K×K matrix W*ΓS is formed first."""
        p = self.problem
        assert p.W and self.frame
        if is_many(c, p.S.count):
            return self.frame.solve(c @ p.W.analyse(p.prior.graph, cross(p.prior, p.S).conj()))
        return self.frame.solve(p.W.analyse(p.prior.graph, self._best(c)))

    def _achieved(self, c: Array) -> Array:
        """ΓSc, projected onto the range of W."""
        p = self.problem
        return p.W.synthesise(p.prior.graph, self._coefficients(c)) if p.W else self._best(c)

    def _apply(self, y: Array) -> Array:
        return self._achieved(self._weights(y))

    def _conditioned(self, y: Array) -> Conditioned:
        c, (T, root, _, rank) = self._weights(y), self.samples
        is_singular = rank < (self._count if self._mask is None else self._mask.sum())
        return Conditioned(self._best(c), c, is_singular * (y - y @ T.conj() @ root.T))

    def _projected(self, x: Array) -> Array:
        W, basis = self.problem.W, self.problem.prior.graph
        return W.synthesise(basis, self.frame.solve(W.analyse(basis, x))) if W and self.frame else x

    def _optimum(self) -> Optimum:
        gains = self._best(self.samples.T.T)
        return Optimum(self.problem.prior.variances(), self.samples.root.T, gains)

    def _variance(self, key: PRNGKeyArray | None, draws: int) -> Array:
        return self._optimum().error(self._achieved(self.samples.T.T))

    def _draw(self, key: PRNGKeyArray, y: Array, count: int) -> Array:
        p, (signal_key, noise_key) = self.problem, jax.random.split(key)
        shape, dtype = (count, *y.shape[:-1]), number_type((p.prior, p.noise, p.S, y))
        x = p.prior.colour(jax.random.normal(signal_key, (*shape, p.S.size), dtype))
        own = self._sampled(x) + draw_noise(noise_key, p.sample_noise, shape, dtype)
        return x + self._best(self._weights(y - own))

    def _evidence(self, y: Array) -> Evidence:
        return self.samples.evidence(y)


def dense_wiener(
    p: Problem,
    alternative: str = "use a sparse L or a fast basis, with samples of vertices and a PSD",
) -> DenseWiener:
    """Designs the filter. The basis and the covariance are shared with the caller, not copied.

    `alternative` is the advice to give if it does not fit in memory.
    """
    count, noise = p.S.count, p.sample_noise
    step = f"the dense filter for {count:,} samples"
    require_memory(4 * count * (p.S.size + count), noise.dtype, step, alternative)
    silence = jax.device_put(np.zeros((p.W or p.S).count, noise.real.dtype))
    frame = p.W and _factorise(White(p.prior.graph), p.W, silence)
    return DenseWiener(p, _factorise(p.prior, p.S, noise), frame)


_traced_once = compiled()(factorise)


def _factorise(prior: Covariance | White, S: Sampler, noise: Array) -> Whitener:
    """Concrete values go step by step, so that a well-posed problem never compiles the SVD."""
    return (_traced_once if is_traced((prior, S, noise)) else factorise)(prior, S, noise)

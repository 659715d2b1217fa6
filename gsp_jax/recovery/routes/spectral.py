"""The folded closed forms, (31) and (33): spectral sampling of a stationary signal.

Each bin mixes only its own frequencies, so both K×K matrices of Theorem 1 are diagonal.

References:
    Hara, Tanaka and Eldar, "Graph signal sampling under stochastic priors".
        https://arxiv.org/abs/2206.00382
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from gsp_jax.graphs.basis import Basis, FastBasis
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.linalg import apply_matrix, cutoff, power, rsqrt_or_zero, sqrt_or_zero
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import number_type, own_settings, pytree, static
from gsp_jax.numerics.whitening import Evidence, independent_evidence
from gsp_jax.priors.covariance import Stationary
from gsp_jax.recovery.operators import Folding, fold, folded_columns, unfold
from gsp_jax.recovery.problem import Problem, draw_noise
from gsp_jax.recovery.result import Conditioned, ExactWiener, Optimum, averaged


@serialisable
class Responses(NamedTuple):
    whitening: Float[Array, " K"]  # One over the deviation of each bin, or 0 if it is dropped.
    best: Inexact[Array, " N"]  # Theorem 2's gain on the whitened bin.
    kernel: Inexact[Array, " N"]  # W(λ).
    correction: Inexact[Array, " K"]  # H(λ), after whitening.

    @property
    def deviation(self) -> Float[Array, " K"]:
        return rsqrt_or_zero(self.whitening) ** 2

    @property
    def achieved(self) -> Inexact[Array, " N"]:
        """The gain on the whitened bin that W allows."""
        return self.kernel * unfold(self.correction, len(self.kernel))

    def whitened(self, bins: Array) -> Array:
        """Each frequency's own bin, with unit variance."""
        return unfold(bins * self.whitening, len(self.kernel))


@pytree
class SpectralWiener(ExactWiener):
    """The filter by frequency."""

    problem: Problem[Stationary, Folding]
    gains: Responses
    simulates: bool = static()  # The error, if it is given a key.

    _route = "spectral"

    @property
    @own_settings
    def H(self) -> Array:
        p, gains = self.problem, self.gains
        bins = p.S.to_bins(jnp.eye(self._count, dtype=gains.whitening.dtype))
        return (p.W or p.S).from_bins(bins * gains.whitening * gains.correction).T

    @property
    @own_settings
    def W(self) -> Array:
        frame = self.problem.W or self.problem.S
        return frame.from_bins(self._columns(self.gains.kernel).conj()).conj()

    @property
    def _basis(self) -> Basis:
        return self.problem.prior.graph

    def _columns(self, kernel: Array) -> Array:
        step = f"the {self._count:,} columns of W"
        advice = "for the error, pass key=jax.random.key(...)"
        require_memory(4 * self._size * self._count, self._basis._dtype, step, advice)
        return folded_columns(self._basis, self._count, kernel)

    def _signals(self, spectrum: Array) -> Array:
        if isinstance(self._basis, FastBasis):
            return self._basis._backward(spectrum)
        return apply_matrix(self._basis.eigenvectors, spectrum)

    def _apply(self, y: Array) -> Array:
        return self._signals(self.gains.achieved * self.gains.whitened(self.problem.S.to_bins(y)))

    def _conditioned(self, y: Array) -> Conditioned:
        S, gains = self.problem.S, self.gains
        bins = S.to_bins(y)
        weights, outside = bins * gains.whitening**2, bins * (gains.whitening == 0)
        signal = self._signals(gains.best * gains.whitened(bins))
        return Conditioned(signal, S.from_bins(weights), S.from_bins(outside))

    def _projected(self, x: Array) -> Array:
        if self.problem.W is None:
            return x
        c = _coefficients(self.gains.kernel, self._basis._forward(x), self._count)
        return self._signals(self.gains.kernel * unfold(c, self._size))

    def _optimum(self) -> Optimum:
        p, gains = self.problem, self.gains
        components = p.S.from_bins(jnp.diag(gains.deviation))
        prior = self._basis._variances(p.prior.psd.values)
        return Optimum(prior, components, self._columns(gains.best).T)

    def _variance(self, key: PRNGKeyArray | None, draws: int) -> Array:
        if key is None or not self.simulates:
            return self._optimum().error(self._columns(self.gains.achieved).T)

        def squared_errors(key: PRNGKeyArray, count: int) -> Array:
            spectrum, bins = self._simulate(key, (count,), self._basis._dtype)
            return power(
                self._signals(spectrum - self.gains.achieved * self.gains.whitened(bins))
            ).T

        return averaged(squared_errors, key, draws, self._size)

    def _mse(self, key: PRNGKeyArray | None, draws: int) -> Array:
        """The error by frequency has the same mean, and each frequency hears only one bin."""
        psd, gains = self.problem.prior.psd.values, self.gains
        return (
            Optimum(psd, gains.deviation[None], gains.best[None]).error(gains.achieved[None]).mean()
        )

    def _simulate(
        self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: np.dtype
    ) -> tuple[Array, Array]:
        """Spectra from the prior, and their noisy bins."""
        p, (signal_key, noise_key) = self.problem, jax.random.split(key)
        white = jax.random.normal(signal_key, (*shape, self._size), dtype)
        spectrum = sqrt_or_zero(p.prior.psd.values) * white
        noise = draw_noise(noise_key, jnp.broadcast_to(p.noise, self._count), shape, dtype)
        return spectrum, fold(p.S.gains * spectrum, self._count) + noise

    def _draw(self, key: PRNGKeyArray, y: Array, count: int) -> Array:
        S, shape = self.problem.S, (count, *y.shape[:-1])
        spectrum, own = self._simulate(key, shape, number_type((self._basis, S, y)))
        return self._signals(spectrum + self.gains.best * self.gains.whitened(S.to_bins(y) - own))

    def _evidence(self, y: Array) -> Evidence:
        S = self.problem.S
        bins = S.to_bins(y).astype(number_type((self._basis, S, y)))
        return independent_evidence(bins, self.gains.whitening)


def spectral_wiener(p: Problem[Stationary, Folding], simulates: bool) -> SpectralWiener:
    """Designs the filter, in O(N). The basis is shared with the caller, not copied."""
    return SpectralWiener(p, responses(p.prior.psd.values, p.noise, p.S, p.W), simulates)


@compiled()
def responses(psd: Array, noise: Array, S: Folding, W: Folding | None) -> Responses:
    signal, cross = fold(psd * power(S.gains), S.count), psd * S.gains.conj()
    whitening = rsqrt_or_zero(signal + noise, cutoff(psd) ** 2 * signal.max())
    best = cross * unfold(whitening, S.size)
    if W is None:
        return Responses(whitening, best, cross, whitening)
    w = jnp.conj(W.gains * jnp.ones_like(psd))
    return Responses(whitening, best, w, _coefficients(w, best, S.count))


def _coefficients(w: Array, spectrum: Array, count: int) -> Array:
    """W⁺, in each bin."""
    energy = fold(power(w), count)
    scale = rsqrt_or_zero(energy, cutoff(energy) ** 2 * energy.max())
    return fold(w.conj() * spectrum, count) * scale * scale

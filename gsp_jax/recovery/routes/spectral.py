"""The folded closed forms, (31) and (33): spectral sampling of a stationary signal.

Each bin mixes only its own frequencies, so both K×K matrices of Theorem 1 are diagonal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from gsp_jax.graphs.basis import Basis, FastBasis
from gsp_jax.graphs.fourier import required
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.linalg import apply_matrix, cutoff, power, rsqrt_or_zero, sqrt_or_zero
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import own_settings, pytree
from gsp_jax.numerics.whitening import gaussian_log_density
from gsp_jax.recovery.operators import fold, folded_columns, from_bins, gains, to_bins, unfold
from gsp_jax.recovery.problem import Problem, draw_noise, number_type
from gsp_jax.recovery.result import LARGEST_EXACT, Conditioned, ExactWiener, Optimum, averaged
from gsp_jax.recovery.sampling import Folding
from gsp_jax.signals.spectrum import Spectrum


@pytree
class SpectralWiener(ExactWiener):
    """The filter by frequency."""

    basis: Basis
    S: Folding  # For their sizes and reduced bases.
    frame: Folding | None
    psd: Float[Array, " N"]
    noise: Float[Array, " K"]  # In each bin.
    best: Inexact[Array, " N"]  # Theorem 2's gain on the whitened bin.
    kernel: Inexact[Array, " N"]  # W(λ).
    whitening: Float[Array, " K"]  # One over the deviation of each bin.
    correction: Inexact[Array, " K"]  # H(λ), after whitening.

    _kind = "Wiener filter, spectral route"

    @property
    @own_settings
    def H(self) -> Array:
        bins = to_bins(self.S, jnp.eye(self._count, dtype=self.psd.dtype))
        return from_bins(self.frame or self.S, bins * self.whitening * self.correction).T

    @property
    @own_settings
    def W(self) -> Array:
        return from_bins(self.frame or self.S, self._columns(self.kernel).conj()).conj()

    @property
    def _count(self) -> int:
        return self.S.size

    @property
    def _size(self) -> int:
        return self.basis._size

    @property
    def _deviation(self) -> Array:
        """Of each bin, or 0 for one that is dropped."""
        return rsqrt_or_zero(self.whitening) ** 2

    @property
    def _achieved(self) -> Array:
        return self.kernel * unfold(self.correction, self._size)

    def _columns(self, kernel: Array) -> Array:
        step, advice = (
            f"the {self._count:,} columns of W",
            "for the error, pass key=jax.random.key(...)",
        )
        require_memory(4 * self._size * self._count, self.basis._dtype, step, advice)
        return folded_columns(self.basis, self._count, kernel)

    def _signals(self, spectrum: Array) -> Array:
        if isinstance(self.basis, FastBasis):
            return self.basis._backward(spectrum)
        return apply_matrix(self.basis.eigenvectors, spectrum)

    def _apply(self, y: Array) -> Array:
        whitened = unfold(to_bins(self.S, y) * self.whitening, self._size)
        return self._signals(self._achieved * whitened)

    def _conditioned(self, y: Array) -> Conditioned:
        bins = to_bins(self.S, y)
        signal = self._signals(self.best * unfold(bins * self.whitening, self._size))
        weights, outside = bins * self.whitening**2, bins * (self.whitening == 0)
        return Conditioned(signal, from_bins(self.S, weights), from_bins(self.S, outside))

    def _projected(self, x: Array) -> Array:
        if self.frame is None:
            return x
        c = _coefficients(self.kernel, self.basis._forward(x), self._count)
        return self._signals(self.kernel * unfold(c, self._size))

    def _optimum(self) -> Optimum:
        components = from_bins(self.S, jnp.diag(self._deviation))
        return Optimum(self.basis._variances(self.psd), components, self._columns(self.best).T)

    def _variance(self, key: PRNGKeyArray | None, draws: int) -> Array:
        is_large = isinstance(self.basis, FastBasis) and self._size * self._count > LARGEST_EXACT
        if key is None or not is_large:
            return self._optimum().error(self._columns(self._achieved).T)

        def squared_errors(key: PRNGKeyArray, count: int) -> Array:
            spectrum, bins = self._simulate(key, (count,), self.basis._dtype)
            missed = spectrum - self._achieved * unfold(bins * self.whitening, self._size)
            return power(self._signals(missed)).T

        return averaged(squared_errors, key, draws, self._size)

    def _mse(self, key: PRNGKeyArray | None, draws: int) -> Array:
        """The error by frequency has the same mean, and each frequency hears only one bin."""
        by_frequency = Optimum(self.psd, self._deviation[None], self.best[None])
        return by_frequency.error(self._achieved[None]).mean()

    def _simulate(
        self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: np.dtype
    ) -> tuple[Array, Array]:
        """Spectra from the prior, and their noisy bins."""
        signal_key, noise_key = jax.random.split(key)
        spectrum = sqrt_or_zero(self.psd) * jax.random.normal(
            signal_key, (*shape, self._size), dtype
        )
        noise = draw_noise(noise_key, self.noise, shape, dtype)
        return spectrum, fold(gains(self.S) * spectrum, self._count) + noise

    def _draw(self, key: PRNGKeyArray, y: Array, count: int) -> Array:
        spectrum, own = self._simulate(
            key, (count, *y.shape[:-1]), number_type((self.basis, self.S, y))
        )
        whitened = unfold((to_bins(self.S, y) - own) * self.whitening, self._size)
        return self._signals(spectrum + self.best * whitened)

    def _log_likelihood(self, y: Array) -> Array:
        bins = to_bins(self.S, y).astype(number_type((self.basis, self.S, y)))
        dropped = self.whitening == 0
        log_det = -2 * jnp.log(jnp.where(dropped, 1, self.whitening)).sum()
        rank = (~dropped).sum(dtype=log_det.dtype)
        return gaussian_log_density(bins, bins * self.whitening, bins * ~dropped, log_det, rank)


def is_foldable(problem: Problem) -> bool:
    """Whether the closed forms apply."""
    return (
        isinstance(problem.S, Folding)
        and isinstance(problem.W, Folding | None)
        and isinstance(problem.cov, Spectrum)
        and problem.noise.ndim < 2
    )


def spectral_wiener(problem: Problem) -> SpectralWiener:
    """Designs the filter, in O(N). The basis is shared with the caller, not copied."""
    S, W, cov = problem.S, problem.W, problem.cov
    assert isinstance(S, Folding) and isinstance(W, Folding | None) and isinstance(cov, Spectrum)
    responses = _responses(cov.values, problem.noise, S, W)
    return SpectralWiener(required(problem.basis), S, W, cov.values, *responses)


class _Responses(NamedTuple):
    """As in `SpectralWiener`."""

    noise: Array
    best: Array
    kernel: Array
    whitening: Array
    correction: Array


@compiled()
def _responses(psd: Array, noise: Array, S: Folding, W: Folding | None) -> _Responses:
    s, count = jnp.asarray(gains(S)), S.size
    signal, noise = fold(psd * power(s), count), jnp.broadcast_to(noise, count)
    whitening = rsqrt_or_zero(signal + noise, cutoff(psd) ** 2 * signal.max())
    best = psd * s.conj() * unfold(whitening, len(psd))
    if W is None:
        return _Responses(noise, best, psd * s.conj(), whitening, whitening)
    w = jnp.conj(gains(W) * jnp.ones_like(psd))
    return _Responses(noise, best, w, whitening, _coefficients(w, best, count))


def _coefficients(w: Array, spectrum: Array, count: int) -> Array:
    """W⁺, in each bin."""
    energy = fold(power(w), count)
    scale = rsqrt_or_zero(energy, cutoff(energy) ** 2 * energy.max())
    return fold(w.conj() * spectrum, count) * scale * scale

"""Theorems 1 and 2 on a fast basis, by the information form among the frequencies.

There the prior's precision is diagonal, whatever the PSD. Evenly scattered samples add nearly a
constant to it, and that sum preconditions. A step is one transform each way, factor by factor.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from gsp_jax.graphs.basis import Basis
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.information import Information
from gsp_jax.numerics.linalg import epsilon, one_if_zero, power
from gsp_jax.numerics.tracing import is_traced, pytree
from gsp_jax.recovery.problem import Problem, draw_noise
from gsp_jax.recovery.routes.iterative import SIMULATED, IterativeWiener, Posed, frame_of
from gsp_jax.recovery.routes.saddle import LEAST_COVER, Saddle
from gsp_jax.recovery.sampling import Vertices
from gsp_jax.recovery.selection import Selection
from gsp_jax.signals.engines import ByTransforms
from gsp_jax.signals.spectrum import Spectrum, weighted

_FLOOR = 0.01  # Of the noise, as a share of a sample's variance given all other vertices.
_EVEN_NOISE = 100  # The ratio of variances up to which one constant stands for all the samples.


@pytree
class SpectralSaddle(Saddle):
    """x is the signal's spectrum."""

    basis: Basis
    q: Spectrum
    S: Selection
    noise: Float[Array, "K 1"]

    def precision(self, x: Array) -> Array:
        return weighted(self.basis, self.q, x.T).T

    def select(self, x: Array) -> Array:
        return self.S.select(self.basis._backward(x.T).T)

    def spread(self, c: Array) -> Array:
        return self.basis._forward(self.S.spread(c).T).T

    def information(self) -> tuple[Information, Array]:
        q, (S, lengths) = self.q.values[:, None], self.S.with_lengths(self.noise.dtype)
        weight = 1 / jnp.maximum(self.noise, _FLOOR * lengths[:, None] ** 2 / q.mean())
        alone = 1 / (q + S.powered(2).spread(weight).mean())
        return Information(
            lambda x: q * x + self.spread(weight * self.select(x)), lambda r: alone * r, alone
        ), weight


@compiled()
def spectral_saddle(
    basis: Basis, psd: Spectrum, noise: Array, S: Selection
) -> tuple[SpectralSaddle, Array]:
    """And the unit of its precision. A frequency without power gets a rounding's worth."""
    unit = lax.stop_gradient(1 / one_if_zero(psd.values.mean()))
    least = lax.stop_gradient(epsilon(psd.values) ** 2 * one_if_zero(psd.values.max() * unit))
    q = psd.map(lambda f: 1 / jnp.maximum(f * unit, least))
    return SpectralSaddle(
        basis, q, S, S.present(jnp.broadcast_to(noise, (S.count,))[:, None]) * unit
    ), unit


@pytree
class ProductWiener(IterativeWiener):
    saddle: SpectralSaddle
    unit: Float[Array, ""]

    _kind = "Wiener filter, product route"

    def _posterior(self, y: Array, forcing: Array | None = None) -> tuple[Array, Array]:
        spectra, c = self.saddle.solve(forcing, y, self.tolerance, self.max_steps)
        return self.saddle.basis._backward(spectra.T).T, c * self.unit

    def _draw_columns(self, key: PRNGKeyArray, y: Array) -> Array:
        signal_key, noise_key = jax.random.split(key)
        white = jax.random.normal(signal_key, (self._size, y.shape[1]), y.dtype)
        noise = draw_noise(noise_key, self.posed.noise, (y.shape[1],), y.dtype).T
        return self._posterior(
            y + noise, white * jnp.sqrt(self.saddle.q.values / self.unit)[:, None]
        )[0]

    def _squared_errors(self, key: PRNGKeyArray, count: int) -> Array:
        if self.frame is not None:
            return super()._squared_errors(key, count)
        rough = self._with_tolerance(max(self.tolerance, SIMULATED))
        return power(rough._draw_columns(key, jnp.zeros((self._count, count), self.unit.dtype)))


def suits_product(p: Problem) -> bool:
    """Whether the samples are many plain vertices with about equal noise."""
    if not isinstance(p.S, Vertices) or p.S.kernel is not None or p.noise.ndim == 2:
        return False
    if len(p.S.vertices) < LEAST_COVER * p.size:
        return False
    if is_traced((p.noise, p.S.mask)):
        return p.noise.ndim == 0
    noise = np.asarray(p.noise)
    noise = noise if p.S.mask is None or not noise.ndim else noise[np.asarray(p.S.mask)]
    return bool(noise.size and 0 < noise.max() <= _EVEN_NOISE * noise.min())


def product_wiener(posed: Posed, tolerance: float, max_steps: int) -> ProductWiener:
    assert isinstance(posed.engine, ByTransforms)
    saddle, unit = spectral_saddle(posed.engine.basis, posed.psd, posed.noise, posed.S.selection)
    return ProductWiener(
        posed, frame_of(posed, tolerance, max_steps), tolerance, max_steps, saddle, unit
    )

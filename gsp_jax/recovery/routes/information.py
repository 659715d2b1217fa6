"""Theorems 1 and 2 for a prior whose precision Q is a polynomial in a sparse L."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from gsp_jax.graphs.sparse import polynomial_diagonal
from gsp_jax.numerics.information import variance_from
from gsp_jax.numerics.linalg import one_if_zero, power
from gsp_jax.numerics.tracing import nan_unless, pytree
from gsp_jax.recovery.problem import draw_noise
from gsp_jax.recovery.routes.iterative import SIMULATED, IterativeWiener, Posed, frame_of
from gsp_jax.recovery.routes.saddle import LEAST_COVER
from gsp_jax.recovery.routes.sparse_saddle import SparseSaddle, sparse_saddle
from gsp_jax.signals.chebyshev import MAX_ORDER, apply_series
from gsp_jax.signals.engines import BySeries
from gsp_jax.signals.expansion import truncate

_EXACT_TERMS = 3  # Of Q, up to which its diagonal is exact, and the bumps fit it well.


@pytree
class InformationWiener(IterativeWiener):
    saddle: SparseSaddle
    unit: Float[Array, ""]  # Of its precision.

    _kind = "Wiener filter, information route"

    def _posterior(self, y: Array, forcing: Array | None = None) -> tuple[Array, Array]:
        x, c = self.saddle.solve(forcing, y, self.tolerance, self.max_steps)
        return x, c * self.unit

    def _draw_columns(self, key: PRNGKeyArray, y: Array) -> Array:
        signal_key, noise_key = jax.random.split(key)
        white = jax.random.normal(signal_key, (self._size, y.shape[1]), y.dtype)
        root = lax.rsqrt(self.posed.psd.values) / self.unit
        series = truncate(root, self.tolerance * root.min())
        # The longest series resolves waves of two thousand edges, which few graphs can hold.
        series = dataclasses.replace(series, order=jnp.minimum(series.order, MAX_ORDER))
        noise = draw_noise(noise_key, self.posed.noise, (y.shape[1],), y.dtype).T
        return self._posterior(y + noise, apply_series(self.saddle.L, series, white))[0]

    def _squared_errors(self, key: PRNGKeyArray, count: int) -> Array:
        if self.frame is not None:
            return super()._squared_errors(key, count)
        rough = self._with_tolerance(max(self.tolerance, SIMULATED))
        error = rough._draw_columns(key, jnp.zeros((self._count, count), self.unit.dtype))
        L, q, S, noise = self.saddle.L, self.saddle.q, self.saddle.S, self.saddle.noise
        if len(q) > _EXACT_TERMS or L.is_simple is None or not S.is_pointwise:
            return power(error)
        prior, is_known = polynomial_diagonal(L, q)[:, None], S.spread(jnp.int32(noise == 0)) > 0
        alone = ~is_known / (prior + S.spread((noise != 0) / one_if_zero(noise)))
        expected = alone * (prior * error - self.saddle.precision(error))
        return variance_from(error, expected, alone / self.unit, L.is_simple)


def suits_information(posed: Posed, q: Array) -> bool:
    """Whether SΓη⁻¹S* is sparse, and this route the quicker."""
    selection, kernel = posed.S
    is_covered = len(selection.vertices) >= LEAST_COVER * selection.size
    return kernel is None and posed.noise.ndim == 1 and (len(q) <= _EXACT_TERMS or is_covered)


def information_wiener(
    posed: Posed, q: Array, tolerance: float, max_steps: int
) -> InformationWiener:
    """The work on the graph waits for the samples."""
    assert isinstance(posed.engine, BySeries)
    q = nan_unless(jnp.isfinite(posed.psd.values).all(), q)  # A traced PSD may have been refused.
    saddle, unit = sparse_saddle(posed.engine.L, q, posed.noise, posed.S.selection)
    frame = frame_of(posed, tolerance, max_steps)
    return InformationWiener(posed, frame, tolerance, max_steps, saddle, unit)

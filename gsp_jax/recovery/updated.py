"""The filter for more samples of a signal on a large graph, whose prior is a posterior."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.decompositions import pseudo_inverse
from gsp_jax.numerics.tracing import number_type, pytree, static
from gsp_jax.numerics.whitening import Evidence
from gsp_jax.recovery.drift import WienerWithMean
from gsp_jax.recovery.result import Extent, Recovery


@pytree
class Updated(Recovery):
    """The first prior's filter for the earlier samples and the new ones together.

    What the earlier ones said is in the mean, so here they are all 0.
    """

    whole: WienerWithMean
    earlier: int = static()  # How many.

    @property
    def _kind(self) -> str:  # type: ignore[override]
        return f"{self.whole._kind}, after earlier samples"

    @property
    def _failure(self) -> str:  # type: ignore[override]
        return self.whole._failure

    @property
    def _extent(self) -> Extent:
        size, count, present = self.whole._extent
        new = None if present is None else checks.host(present)[self.earlier :]
        return Extent(size, count - self.earlier, new)

    @property
    @compiled()
    def H(self) -> Array:
        if self.whole.wiener.problem.W is not None:
            return self.whole.H[:, self.earlier :]
        return self.whole._conditioned(self._impulses).weights[:, self.earlier :].T

    @property
    @compiled()
    def W(self) -> Array:
        if self.whole.wiener.problem.W is not None:
            return self.whole.W
        return self.whole._conditioned(self._impulses).signal.T @ pseudo_inverse(self.H)

    @property
    def _impulses(self) -> Array:
        identity = jnp.eye(self._count, dtype=number_type(self))
        return self._all(checks.masked(identity, self._mask))

    def _all(self, y: Array) -> Array:
        return jnp.pad(y, [(0, 0)] * (y.ndim - 1) + [(self.earlier, 0)])

    def _apply(self, y: Array) -> Array:
        return self.whole._apply(self._all(y))

    def _estimate(self, y: Array) -> Array:
        return self.whole._estimate(self._all(y))

    def _posterior_mean(self, y: Array) -> Array:
        return self.whole._posterior_mean(self._all(y))

    def _variance(self, key: PRNGKeyArray | None, draws: int) -> Array:
        return self.whole._variance(key, draws)

    def _error_times(self, x: Array) -> Array:
        return self.whole._error_times(x)

    def _draw(self, key: PRNGKeyArray, y: Array, count: int) -> Array:
        return self.whole._draw(key, self._all(y), count)

    def _left_out(self, y: Array) -> tuple[Array, Array]:
        weights, precisions = self.whole._left_out(self._all(y))
        return weights[..., self.earlier :], precisions[self.earlier :]

    def _evidence(self, y: Array) -> Evidence:
        """p(new | earlier) = p(earlier, new)/p(earlier), with the earlier samples at 0."""
        from gsp_jax.recovery.conditioning import with_fewer  # That module needs this one.

        is_earlier = np.arange(self.whole._count) < self.earlier
        before = with_fewer(self.whole, is_earlier)._evidence(0 * self._all(y))
        both = self.whole._evidence(self._all(y))
        return both._replace(log_det=both.log_det - before.log_det, rank=both.rank - before.rank)

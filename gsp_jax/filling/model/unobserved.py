"""In models of format 1, the stations that were never read or never change follow the others."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gsp_jax.filling.model.law import Marginals
from gsp_jax.numerics import loops
from gsp_jax.numerics.arrays import Kind, Table, namespace
from gsp_jax.numerics.tracing import pytree

_TINY = 1e-6


@pytree
class Unobserved:
    """Stations that were never read, kriged from the others.

    On the latent scale, each is its level, a mix of the others' anomalies, and an error.
    """

    stations: Int[Table, " out"]
    level: Float[Table, " out"]
    level_variance: Float[Table, " out"]  # Of the error that lasts,
    anomaly_variance: Float[Table, " out"]  # and of the one that changes,
    memory: Float[Table, ""]  # which has this correlation from row to row.
    variance_per_dispersion: Float[Table, ""]  # As the others show, each left out in turn.
    dispersed_share: Float[Table, ""]  # Of the variance, that follows it. The rest is always there.
    weights: Float[Table, "N out"]
    inside_level: Float[Table, " N"]

    def marginals(self, inside: Marginals) -> Marginals:
        own = (self.level_variance + self.anomaly_variance) * self._variance_factor(inside.location)
        variance = own + inside.scale**2 @ self.weights**2
        return Marginals(self.follow(inside.location), variance**0.5, inside.tail)

    def follow(self, inside: Float[Table, "T N"]) -> Float[Table, "T out"]:
        return self.level + (inside - self.inside_level) @ self.weights

    def draw(self, key: Array, inside: Float[Table, "T N"]) -> Float[Table, "T out"]:
        white = jax.random.normal(key, (len(inside) + 2, len(self.level)), self.level.dtype)

        def step(last: Array, fresh: Array) -> tuple[Array, Array]:
            return last * self.memory + jnp.sqrt(1 - self.memory**2) * fresh, last

        anomaly = loops.scan(step, white[1], white[2:])[1]
        error = jnp.sqrt(self.level_variance) * white[0] + jnp.sqrt(self.anomaly_variance) * anomaly
        return self.follow(inside) + jnp.sqrt(self._variance_factor(inside)) * error

    def _variance_factor(self, inside: Float[Table, "T N"]) -> Float[Table, "T out"]:
        """A factor on the variance: it is large where the neighbours disagree, as by a shower."""
        local = self.variance_per_dispersion * dispersion(inside, self.weights)
        ratio = local / (self.level_variance + self.anomaly_variance + _TINY**2)
        return 1 + self.dispersed_share * (ratio - 1)


def dispersion(inside: Kind, weights: Kind) -> Kind:
    """The weighted variance of the readings that go into each estimate."""
    sizes = namespace(weights).abs(weights)
    shares, centred = sizes / sizes.sum(0).clip(_TINY), inside - inside.mean(1, keepdims=True)
    return (centred**2 @ shares - (centred @ shares) ** 2).clip(0)

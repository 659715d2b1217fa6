"""The scales of a reading, from the user's down to the one on which the prior is stated.

reading ─ origin, unit → centred ─ root → latent ─ level, spread → standard
"""

from typing import Generic

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from gsp_jax.numerics.arrays import Kind, Table, namespace
from gsp_jax.numerics.tracing import pytree, static

_ON_A_BOUND = 1e-6  # Relative: a few roundings in float32.


@pytree
class Units:
    """What all stations share.

    A NumPy table is centred in its own precision, so that float32 loses nothing to a large offset.
    """

    origin: np.ndarray
    unit: np.ndarray
    low: np.ndarray  # The bounds, as readings. They may be infinite.
    high: np.ndarray
    root: int = static(default=1)  # 2 for a square root, which evens out a skewed quantity.

    def centre(self, readings: Kind) -> Kind:
        origin, unit = (a.astype(readings.dtype) for a in (self.origin, self.unit))
        return (readings - origin) / unit

    def restore(self, centred: Kind) -> Kind:
        origin, unit, low, high = (
            a.astype(centred.dtype) for a in (self.origin, self.unit, self.low, self.high)
        )
        xp, readings = namespace(centred), (origin + unit * centred).clip(low, high)
        for bound in (low, high):  # Rounding must not lift a value off its bound.
            is_on_it = xp.isclose(centred, self.centre(bound), _ON_A_BOUND, 0)
            readings = xp.where(is_on_it, bound, readings)
        return readings

    def to_latent(self, centred: Kind) -> Kind:
        if self.root == 1:
            return centred
        xp = namespace(centred)
        size = xp.where(centred == 0, 1, abs(centred))  # The root has no slope at 0.
        return xp.sign(centred) * size ** (1 / self.root)

    def from_latent(self, latent: Table) -> Table:
        """All that lies beyond a bound comes to rest on it."""
        centred = latent * jnp.abs(latent) ** (self.root - 1)
        low, high = (self.centre(a).astype(latent.dtype) for a in (self.low, self.high))
        return centred.clip(low, high)


@pytree
class Levels(Generic[Kind]):
    """Each station's mean at each phase of a cycle, and its spread. No cycle is a period of 1."""

    profile: Float[Kind, "period N"]
    spread: Float[Kind, " N"]

    def at(self, start: ArrayLike, length: int) -> Float[Table, "T N"]:
        return self.profile[(start + jnp.arange(length)) % len(self.profile)]

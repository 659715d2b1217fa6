"""The scales of a reading, from the user's down to the one on which the prior is stated.

reading ─ origin, unit → centred ─ root → latent ─ level, spread → standard
"""

from typing import Generic

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from gsp_jax.numerics.arrays import Kind, Table, namespace
from gsp_jax.numerics.tracing import pytree

_ON_A_BOUND = 1e-6  # Relative: a few roundings in float32.


@pytree
class Units:
    """Each station's own.

    A NumPy table is centred in its own precision, so that float32 loses nothing to a large offset.
    """

    origin: Float[np.ndarray, " N"]
    unit: Float[np.ndarray, " N"]
    low: Float[np.ndarray, " N"]  # The bounds, as readings. They may be infinite.
    high: Float[np.ndarray, " N"]
    rooted: Bool[np.ndarray, " N"]  # Whether a square root evens out a skewed quantity.

    def of(self, stations: Table | slice) -> "Units":
        return jax.tree.map(lambda a: a[stations], self)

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
        xp = namespace(centred, self.rooted)
        size = xp.where(self.rooted & (centred != 0), abs(centred), 1)  # No slope at 0.
        return xp.where(self.rooted, xp.sign(centred) * size**0.5, centred)

    def from_latent(self, latent: Kind) -> Kind:
        """All that lies beyond a bound comes to rest on it."""
        centred = latent * namespace(latent).where(self.rooted, abs(latent), 1)
        low, high = (self.centre(a).astype(latent.dtype) for a in (self.low, self.high))
        return centred.clip(low, high)


@pytree
class Levels(Generic[Kind]):
    """Each station's mean at each phase of a cycle, and its spread. No cycle is a period of 1."""

    profile: Float[Kind, "period N"]
    spread: Float[Kind, " N"]

    def at(self, start: ArrayLike, length: int) -> Float[Table, "T N"]:
        xp = namespace(self.profile, start)
        return xp.asarray(self.profile)[(start + xp.arange(length)) % len(self.profile)]

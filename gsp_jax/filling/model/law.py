"""The law of an estimate's error on the latent scale: Johnson's SU, a stretched Gaussian.

It is sinh(tail·u) for a standard normal u, scaled to unit variance. As `tail` falls to 0 it becomes
the Gaussian. Being a function of u, it gives quantiles at once and keeps draws joint.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import ArrayLike, Float

from gsp_jax.filling.model.units import Units
from gsp_jax.numerics import loops
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.linalg import sqrt_or_zero

# The trapezoid rule over u. Unlike Gauss's, it stays good across the kink at a bound.
_NODES = np.linspace(-6, 6, 41)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


class Marginals(NamedTuple):
    """Each entry's law."""

    location: Float[Table, "*entries"]
    scale: Float[Table, "*entries"]
    tail: Float[Table, ""]

    def at(self, u: ArrayLike) -> Table:
        """The quantile that a standard normal has at u."""
        return self.location + self.scale * (jnp.sinh(self.tail * u) / self._stretch())

    def log_likelihood(self, x: Table, side: Table | None) -> Table:
        """Up to a constant. Where `side` is −1 or 1, the truth is x or beyond it on that side."""
        stretched = self._stretch() * (x - self.location) / self.scale
        u = jnp.arcsinh(stretched) / self.tail
        slope = self._stretch() / (self.tail * self.scale * jnp.hypot(1, stretched))
        density = jnp.log(slope) - u**2 / 2
        if side is None:
            return density
        beyond = erfc(side * u / np.sqrt(2).item()) / 2
        return jnp.where(side == 0, density, jnp.log(beyond + jnp.finfo(x.dtype).eps))

    def moments(self, units: Units) -> tuple[Table, Table]:
        """The mean and the standard deviation, as centred readings."""
        median = units.from_latent(self.location)

        def add(sums: tuple[Table, Table], node: Table) -> tuple[tuple[Table, Table], None]:
            u, weight = node
            offset = units.from_latent(self.at(u)) - median
            return (sums[0] + weight * offset, sums[1] + weight * offset**2), None

        rule = np.stack([_NODES, _WEIGHTS], 1).astype(median.dtype)
        (first, second), _ = loops.scan(add, (0 * median, 0 * median), rule)
        return median + first, sqrt_or_zero(second - first**2)

    def _stretch(self) -> Table:
        """The standard deviation of sinh(tail·u)."""
        return jnp.sqrt(jnp.expm1(2 * self.tail**2) / 2)

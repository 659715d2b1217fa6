"""The law of an estimate's error on the latent scale: Johnson's SU, a stretched Gaussian.

It is sinh(tail·u) for a standard normal u, scaled to unit variance. As `tail` falls to 0 it becomes
the Gaussian. Being a function of u, it gives quantiles at once and keeps draws joint.
"""

from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import ArrayLike, Float

from gsp_jax.filling.model.units import Units
from gsp_jax.numerics import loops
from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.linalg import sqrt_or_zero

# The trapezoid rule over u. Unlike Gauss's, it stays good across the kink at a bound.
_NODES = np.linspace(-6, 6, 41)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


class Marginals(NamedTuple):
    """Each entry's law."""

    location: Float[Table, "*entries"]
    scale: Float[Table, "*entries"]
    tail: Float[Table, "*#entries"]

    def at(self, u: ArrayLike) -> Table:
        """The quantile that a standard normal has at u."""
        return self.location + self.scale * stretched(u, self.tail)

    def log_likelihood(self, x: Table, side: Table | None) -> Table:
        """Up to a constant. Where `side` is −1 or 1, the truth is x or beyond it on that side."""
        xp = namespace(self.location)
        far = _stretch(self.tail) * (x - self.location) / self.scale
        u = xp.arcsinh(far) / self.tail
        slope = _stretch(self.tail) / (self.tail * self.scale * xp.hypot(1, far))
        density = xp.log(slope) - u**2 / 2
        if side is None:
            return density
        erfc = scipy.special.erfc if xp is np else jax.scipy.special.erfc
        beyond = erfc(side * u / 2**0.5) / 2
        return xp.where(side == 0, density, xp.log(beyond + np.finfo(x.dtype).eps))

    def scores(self, x: Table, side: Table | None) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of `log_likelihood` in the location and in the log of the scale, in NumPy."""
        width = self.scale / _stretch(self.tail)
        far = (x - self.location) / width
        u, root = np.arcsinh(far) / self.tail, np.hypot(1, far)
        pull, of_density = u / (self.tail * root) + far / root**2, np.ones_like(far)
        if side is not None:  # On a bound, the inverse Mills ratio takes the place of u.
            beyond = scipy.special.erfc(side * u / 2**0.5) / 2 + np.finfo(x.dtype).eps
            mills = side * np.exp(-(u**2) / 2) / (2 * np.pi) ** 0.5 / beyond
            pull, of_density = np.where(side, mills / (self.tail * root), pull), np.equal(side, 0)
        return pull / width, pull * far - of_density

    def tempered(self, units: Units, spread: Table) -> tuple[Table, Table]:
        """`moments`, but with a mean that counts a root's deviation only up to `spread`.

        The mean of a square is m² + σ². In a storm unlike any that was held out, σ is extrapolated
        and may be several times the station's own spread, and σ² would then swamp the estimate.
        The deviation that is returned is the whole law's, about that mean.
        """
        xp, (mean, std) = namespace(self.scale), self.moments(units)
        scale = xp.where(units.rooted, xp.minimum(self.scale, spread), self.scale)
        lower = self._replace(scale=scale).moments(units)[0]
        return lower, sqrt_or_zero(std**2 + (mean - lower) ** 2)

    def moments(self, units: Units) -> tuple[Table, Table]:
        """The mean and the standard deviation, as centred readings."""
        median = units.from_latent(self.location)

        def add(sums: tuple[Table, Table], node: Table) -> tuple[Table, Table]:
            u, weight = node
            offset = units.from_latent(self.at(u)) - median
            return sums[0] + weight * offset, sums[1] + weight * offset**2

        rule = np.stack([_NODES, _WEIGHTS], 1).astype(median.dtype)
        first, second = loops.fold(add, (0 * median, 0 * median), rule)
        return median + first, sqrt_or_zero(second - first**2)


def stretched(u: ArrayLike, tail: Table) -> Table:
    """The law of unit variance, at standard normal deviates u."""
    return namespace(tail, u).sinh(tail * u) / _stretch(tail)


def _stretch(tail: Table) -> Table:
    """The standard deviation of sinh(tail·u)."""
    return (namespace(tail).expm1(2 * tail**2) / 2) ** 0.5

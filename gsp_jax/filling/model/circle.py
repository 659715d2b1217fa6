"""Angles, which are filled as points in the plane: a cosine and a sine, each with its own model."""

import numpy as np

from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.tracing import pytree

_Moments = tuple[Table, Table]  # Of one coordinate: its mean and its standard deviation.

_MOST_SCATTER = float(1 - np.exp(-(np.pi**2) / 3))  # It gives the deviation of a uniform angle.
_TINY = 1e-12


@pytree
class Circle:
    """An estimate's error is a wrapped normal, as far from the truth as the point in the plane."""

    period: np.ndarray
    centre: np.ndarray  # The mean direction in radians, about which the coordinates are taken.
    lowest: np.ndarray  # Results lie in [lowest, lowest + period), as the readings did.

    def components(self, angles: Table) -> list[Table]:
        xp = namespace(angles)
        turn = angles * self._radian(angles) - self.centre.astype(angles.dtype)
        known = xp.where(xp.isnan(turn), 0, turn)  # A NaN would reach the gradient.
        return [xp.where(xp.isnan(turn), turn, f(known)) for f in (xp.cos, xp.sin)]

    def angle(self, cosine: Table, sine: Table) -> Table:
        turn = namespace(cosine, sine).arctan2(sine, cosine) + self.centre.astype(sine.dtype)
        return self._wrapped(turn / self._radian(sine))

    def moments(self, cosine: _Moments, sine: _Moments) -> _Moments:
        """The mean direction, and the standard deviation about it."""
        xp, scatter = namespace(sine[1]), cosine[1] ** 2 + sine[1] ** 2
        spread = xp.sqrt(-xp.log1p(-scatter.clip(_TINY, _MOST_SCATTER)))
        return self.angle(cosine[0], sine[0]), spread / self._radian(spread)

    def quantiles(self, cosine: _Moments, sine: _Moments, u: Table) -> Table:
        """Returns the angle's quantiles at standard normal deviates u."""
        (mean, std), half = self.moments(cosine, sine), self.period.astype(sine[0].dtype) / 2
        return self._wrapped(mean + (u.astype(std.dtype)[..., None, None] * std).clip(-half, half))

    def draws(self, cosine: _Moments, sine: _Moments, x: Table, y: Table) -> Table:
        """Turns draws of the cosine and the sine into angles, by their part along the circle."""
        (mean, std), (x_mean, x_std), (y_mean, y_std) = self.moments(cosine, sine), cosine, sine
        along = x_mean * (y - y_mean) - y_mean * (x - x_mean)
        usual = ((x_mean * y_std) ** 2 + (y_mean * x_std) ** 2 + _TINY) ** 0.5
        return self._wrapped(mean + std * along / usual)

    def _radian(self, like: Table) -> Table:
        return (2 * np.pi / self.period).astype(like.dtype)

    def _wrapped(self, angles: Table) -> Table:
        period, lowest = (a.astype(angles.dtype) for a in (self.period, self.lowest))
        return (angles - lowest) % period % period + lowest  # Rounding can leave one `%` at period.

"""A preconditioner for gaps in time, made of independent first-order autoregressions.

The precision of each is tridiagonal, so it is inverted exactly. Each station has one. So have a few
leading principal components, which are weakly constrained where few stations are read.
"""

import numpy as np
from jaxtyping import Bool, Float

from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.conjugate_gradients import Operator
from gsp_jax.numerics.tracing import pytree
from gsp_jax.numerics.tridiagonal import tridiagonal_inverse

_DECAYS = np.geomspace(1e-5, 30, 14)  # Ratios of `constant` to `linear`, from long memory to none.
_FREQUENCIES = 40  # At which a fit is compared, evenly in their log.
_MOST_PATTERNS = 8


def leading(patterns: Float[Table, "N N"]) -> Float[Table, "K N"]:
    """Returns the leading patterns, which are worth an autoregression of their own."""
    return patterns[: min(len(patterns) // 2, _MOST_PATTERNS)]


def with_patterns(patterns: Float[Table, "K N"], matrix: Float[Table, "N N"]) -> Table:
    """The matrix's rows, which are its response to each station, and then that to each pattern."""
    return namespace(patterns, matrix).vstack([matrix, patterns @ matrix])


@pytree
class Ar1Preconditioner:
    """The precision constant + linear·L of stations and then patterns, with L that of the rows."""

    patterns: Float[Table, "K N"]
    constant: Float[Table, " N+K"]
    linear: Float[Table, " N+K"]

    @classmethod
    def fitted(cls, patterns: Table, precision: Float[Table, "T N+K"]) -> "Ar1Preconditioner":
        """The one whose ratio to a precision, given at each cosine, varies least."""
        xp, rows = namespace(precision), len(precision)
        k = np.unique(np.geomspace(min(2, rows), rows, _FREQUENCIES).astype(int) - 1)
        decays = _DECAYS.astype(precision.dtype)
        shapes = decays[:, None] + (2 - 2 * np.cos(np.pi * k / rows)).astype(decays.dtype)
        misfit = xp.ptp(xp.log(precision[k] / shapes[:, :, None]), axis=1)
        decay = xp.asarray(decays)[misfit.argmin(0)]
        linear = precision.mean(0) / (decay + 2)
        return cls(patterns, decay * linear, linear)

    @classmethod
    def matching(cls, patterns: Table, steady: np.ndarray, mean: np.ndarray) -> "Ar1Preconditioner":
        """The one with these precisions at frequency 0 and on average."""
        constant = steady.clip(_DECAYS[0] * mean, mean)
        return cls(patterns, constant, (mean - constant) / 2)

    def inverse_on(self, gaps: Bool[Table, "T N"]) -> Operator:
        xp, size = namespace(gaps), gaps.shape[1]
        row = xp.arange(len(gaps))[:, None]
        sides = (row.clip(max=1) + row[::-1].clip(max=1)).astype(self.linear.dtype)
        own, shared = xp.split(self.constant + sides * self.linear, [size], 1)
        # A reading cuts its station's chain, and pins each pattern as far as it is part of it.
        at_stations = tridiagonal_inverse(own, -self.linear[:size] * (gaps[1:] & gaps[:-1]), gaps)
        pins = (~gaps * own) @ self.patterns.T**2
        in_patterns = tridiagonal_inverse(shared + pins, -self.linear[size:])
        return lambda r: xp.add(at_stations(r), in_patterns(r @ self.patterns.T) @ self.patterns)

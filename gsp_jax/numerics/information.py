"""Theorem 2 in its information form, which the filter and `fill` share.

With a prior of precision Q, the posterior has the precision J = Q + SΓη⁻¹S*, and its mean solves
Jx = SΓη⁻¹y. A right-hand side with the covariance J gives a draw of that mean's error instead.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Inexact

from gsp_jax.numerics import loops
from gsp_jax.numerics.arrays import namespace
from gsp_jax.numerics.conjugate_gradients import (
    Operator,
    Solved,
    conjugate_gradients,
    to_small_error,
)
from gsp_jax.numerics.linalg import power
from gsp_jax.numerics.tracing import nan_unless


class Information(NamedTuple):
    """J, on the entries that are not known exactly."""

    times: Operator
    rough_inverse: Operator
    alone: Array  # Each entry's variance given all the others: 1/Jᵢᵢ, or 0 if it is known.

    def solve(self, b: Array, tolerance: float, max_steps: int) -> Array:
        """J⁻¹b for an array that is one system, to a relative residual. NaN if it falls short.

        It is solved with a unit diagonal, so that the tolerance means the same at every entry.
        """
        xp, unknown = namespace(b), self.alone > 0
        scale = unknown * xp.where(unknown, self.alone, 1) ** 0.5
        unscale = unknown / xp.where(unknown, scale, 1)

        def on_column(f: Operator) -> Operator:
            return lambda column: f(column.reshape(b.shape)).reshape(-1, 1)

        def inverse(matvec: Operator, rhs: Array) -> Array:
            precondition = on_column(lambda r: unscale * self.rough_inverse(unscale * r))
            column = (unknown * rhs).reshape(-1, 1)
            x, converged, _ = conjugate_gradients(
                on_column(matvec), precondition, column, tolerance, max_steps
            )
            x = x.reshape(b.shape)
            return xp.where(converged, x, np.nan) if xp is np else nan_unless(converged, x)

        def scaled(x: Array) -> Array:
            return scale * self.times(scale * x)

        if xp is np:
            return scale * inverse(scaled, scale * b)
        return scale * loops.linear_solve(scaled, scale * b, inverse, symmetric=True)

    def correction(
        self,
        b: Inexact[Array, "N B"],
        x: Array,
        slowness: Array,
        tolerance: float,
        max_steps: Array | int,
    ) -> tuple[Solved, Array]:
        """J⁻¹b for each column, to an error that is small beside x. See `to_small_error`."""
        return to_small_error(self.times, self.rough_inverse, b, x, slowness, tolerance, max_steps)


def variance_from(error: Array, expected: Array, alone: Array, is_exact: Array) -> Array:
    """An unbiased estimate of the posterior variance, from one draw of the error.

    Where the variance `alone` is exact, only the rest is sampled: what the other entries of the
    draw lead one to expect of this one.
    """
    return namespace(error).where(is_exact, alone + power(expected), power(error))

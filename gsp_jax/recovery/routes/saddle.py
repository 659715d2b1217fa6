"""The information form for any noise, 0 included.

The signal x and the samples' weights c solve

    Qx = Sc + f,    S*x + Γη·c = y,

with f = 0 for the mean, and f of covariance Q for a draw. Eliminating c gives the information form,
which needs Γη⁻¹. So the noise is raised to a floor there, and that solve refines the true system's
solution until it stands still. That is the method of multipliers, and it measures the rounding too.
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from gsp_jax.numerics import loops
from gsp_jax.numerics.conjugate_gradients import norms
from gsp_jax.numerics.information import Information
from gsp_jax.numerics.linalg import epsilon, one_if_zero
from gsp_jax.numerics.tracing import nan_unless
from gsp_jax.recovery.problem import number_type
from gsp_jax.recovery.selection import Selection

LEAST_COVER = 0.05
"""With samples at a smaller share of the vertices, a solve among the samples takes few steps."""

_MOST_PASSES = 100
_ROUNDINGS = 100  # A change of no more than so many shows no ratio to the last.


class Refinement(NamedTuple):
    x: Inexact[Array, "N B"]
    c: Inexact[Array, "K B"]
    change: Float[Array, " B"]  # The size of the last change in x,
    error: Float[Array, " B"]  # and about the relative error that is left. NaN if a solve failed.
    slowness: Float[Array, " B"]
    passes: Array
    steps: Array


class Saddle(abc.ABC):
    """The system, in units in which no energy overflows. x may be in any orthonormal basis."""

    S: Selection
    noise: Float[Array, "K 1"]

    @abc.abstractmethod
    def precision(self, x: Array) -> Array:
        """Qx."""

    @abc.abstractmethod
    def information(self) -> tuple[Information, Float[Array, "K 1"]]:
        """With the noise raised to its floor; and one over that noise."""

    def select(self, x: Array) -> Array:
        return self.S.select(x)

    def spread(self, c: Array) -> Array:
        return self.S.spread(c)

    def times(self, unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        """With the second equation negated, it is symmetric."""
        x, c = unknowns
        return self.precision(x) - self.spread(c), -self.select(x) - self.noise * c

    def solve(
        self, f: Array | None, y: Array, tolerance: float, max_steps: int
    ) -> tuple[Array, Array]:
        """x and c, or NaN. Their derivatives are one more solve, not a walk back through this."""
        fixed, dtype = lax.stop_gradient(self), number_type((self, y))

        size = self.S.size

        # As one array, since JAX cannot transpose a solve of which one part is not used.
        def times(unknowns: Array) -> Array:
            return jnp.vstack(self.times((unknowns[:size], unknowns[size:])))

        def inverse(_: object, b: Array) -> Array:
            end = fixed.refined((b[:size], b[size:]), tolerance, max_steps)
            return nan_unless(end.error <= tolerance, jnp.vstack([end.x, end.c]))

        b = jnp.pad(-y, ((size, 0), (0, 0))) if f is None else jnp.vstack([f, -y])
        unknowns = loops.linear_solve(times, b.astype(dtype), inverse, symmetric=True)
        return unknowns[:size], unknowns[size:]

    def refined(self, b: tuple[Array, Array], tolerance: float, max_steps: int) -> Refinement:
        information, weight = self.information()

        def unfinished(at: Refinement) -> Array:
            return (at.error > tolerance).any() & (at.passes < _MOST_PASSES)

        def refine(at: Refinement) -> Refinement:
            force, misfit = (
                want - got for want, got in zip(b, self.times((at.x, at.c)), strict=True)
            )
            misfit = self.S.present(misfit)
            (move, converged, steps), slowness = information.correction(
                force - self.spread(weight * misfit),
                at.x,
                at.slowness,
                tolerance,
                max_steps - at.steps,
            )
            x, c = at.x + move, at.c - weight * (misfit + self.select(move))
            change, error = _progress(move, x, at.change)
            error = jnp.where(at.error <= tolerance, at.error, nan_unless(converged, error))
            return Refinement(x, c, change, error, slowness, at.passes + 1, at.steps + steps)

        ones, zero = jnp.ones_like(b[0][0].real), jnp.array(0)
        x, c = map(jnp.zeros_like, b)
        start = Refinement(x, c, jnp.inf * ones, jnp.inf * ones, ones, zero, zero)
        return loops.while_loop(unfinished, refine, start)


def _progress(move: Array, x: Array, last_change: Array) -> tuple[Array, Array]:
    """The move's size, and the relative error: at a ratio r, r/(1 − r) moves are to come."""
    unit = one_if_zero(abs(x).max(0))
    change, size = unit * norms(move / unit), unit * norms(x / unit)
    ratio = jnp.minimum(change / one_if_zero(last_change), 1 - 1 / _MOST_PASSES)
    is_rounding = change <= _ROUNDINGS * epsilon(change) * size
    to_come = jnp.where(is_rounding, 1, jnp.maximum(1, ratio / (1 - ratio)))
    return change, to_come * change / one_if_zero(size)

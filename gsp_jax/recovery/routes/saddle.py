"""The information form for any noise, 0 included.

The signal x and the samples' weights c solve the saddle-point system

    Qx = Sc + f,    S*x + Γη·c = y,

with f = 0 for the mean, and f of covariance Q for a draw. Eliminating c gives the information form,
which needs Γη⁻¹. So the noise is raised to a floor there, and that solve refines the true system's
solution until it stands still. That is the method of multipliers, and it measures the rounding too.

References:
    Hestenes (1969), "Multiplier and gradient methods". J. Optim. Theory Appl. 4, 303–320.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from gsp_jax.numerics import checks, loops
from gsp_jax.numerics.conjugate_gradients import norms, to_small_error
from gsp_jax.numerics.linalg import epsilon, one_if_zero, power
from gsp_jax.numerics.tracing import nan_unless, number_type, pytree
from gsp_jax.priors.precision import Precision, SparsePrecision
from gsp_jax.recovery.operators import Selection, is_pointwise

_MOST_PASSES = 100
_ROUNDINGS = 100  # A change of no more than so many shows no ratio to the last.


class Refinement(NamedTuple):
    x: Inexact[Array, "N B"]
    c: Inexact[Array, "K B"]
    change: Float[Array, " B"]  # The size of the last change in x,
    error: Float[Array, " B"]  # and about the relative error that is left. NaN if a solve failed.
    inverse_trace: Float[Array, " B"]
    passes: Array
    steps: Array

    @classmethod
    def start(cls, f: Array, y: Array) -> "Refinement":
        ones, zero = jnp.ones_like(f[0].real), jnp.array(0)
        far = jnp.inf * ones
        return cls(jnp.zeros_like(f), jnp.zeros_like(y), far, far, ones, zero, zero)


@pytree
class SaddlePointSystem:
    """The system, in the precision's own unknowns and unit."""

    Q: Precision
    S: Selection
    noise: Float[Array, "K 1"]

    @classmethod
    def of(cls, Q: Precision, S: Selection, noise: Float[Array, " #K"]) -> "SaddlePointSystem":
        if not is_pointwise(S):
            S, _ = S.with_lengths(Q.unit.dtype)
        each = checks.masked(checks.host(noise) * np.ones(S.count, noise.dtype), S.mask)
        return cls(Q, S, each[:, None] * checks.host(Q.unit))

    def select(self, x: Array) -> Array:
        return self.S.select(self.Q.to_signal(x))

    def spread(self, c: Array) -> Array:
        return self.Q.from_signal(self.S.spread(c))

    def times(self, x: Array, c: Array) -> tuple[Array, Array]:
        """Applies the system. Its second equation is negated, which makes it symmetric."""
        return self.Q.times(x) - self.spread(c), -self.select(x) - self.noise * c

    def solve(
        self, f: Array | None, y: Array, tolerance: float, max_steps: int
    ) -> tuple[Array, Array]:
        """x and c, or NaN. Their derivatives are one more solve, not a walk back through this."""
        fixed, size = lax.stop_gradient(self), self.S.size

        # As one array, since JAX cannot transpose a solve of which one part is not used.
        def times(unknowns: Array) -> Array:
            return jnp.vstack(self.times(unknowns[:size], unknowns[size:]))

        def inverse(_: object, b: Array) -> Array:
            end = fixed.refined(b[:size], b[size:], tolerance, max_steps)
            return nan_unless(end.error <= tolerance, jnp.vstack([end.x, end.c]))

        b = jnp.pad(-y, ((size, 0), (0, 0))) if f is None else jnp.vstack([f, -y])
        unknowns = loops.linear_solve(
            times, b.astype(number_type((self, y))), inverse, symmetric=True
        )
        return unknowns[:size], unknowns[size:] * self.Q.unit

    def refined(self, f: Array, minus_y: Array, tolerance: float, max_steps: int) -> Refinement:
        """The method of multipliers, with the floors that suit the preconditioner.

        Exact samples that contradict each other are met by least squares with those floors for
        weights. The pseudo-inverse weighs them all alike, so sums get a second try with one floor.
        """
        floor = self.S.powered(2).select(self.Q.least_noise(is_pointwise(self.S)))
        start = Refinement.start(f, minus_y)

        def attempt(floor: Array) -> Refinement:
            return self._passes(f, minus_y, floor, start, tolerance, max_steps)

        if is_pointwise(self.S):
            return attempt(floor)
        lowest = floor.min(where=floor > 0, initial=jnp.inf)
        floors = jnp.stack([floor, jnp.broadcast_to(lowest, floor.shape)])
        return loops.while_loop(
            lambda at: (at[0] < len(floors)) & (at[1].error > tolerance).any(),
            lambda at: (at[0] + 1, attempt(floors[at[0]])),
            (start.passes, start),
        )[1]

    def _passes(
        self,
        f: Array,
        minus_y: Array,
        floor: Array,
        start: Refinement,
        tolerance: float,
        max_steps: int,
    ) -> Refinement:
        Q, S, raised = self.Q, self.S, one_if_zero(jnp.maximum(self.noise, floor))
        trust, sizes = S.powered(2).spread(1 / raised), S.powered(1)
        ones = jnp.ones_like(trust)
        preconditioner = Q.preconditioner(trust, sizes.spread(abs(S.select(ones)) / raised))

        def information_times(x: Array) -> Array:
            signal = Q.to_signal(x)
            seen = trust * signal if is_pointwise(S) else S.spread(S.select(signal) / raised)
            return Q.times(x) + Q.from_signal(seen)

        # A misfit that the true noise would not leave asks for about this move of the signal.
        true_weight = 1 / (self.noise / raised.min() + epsilon(raised) ** 2)
        total_weight = one_if_zero(sizes.spread(true_weight * sizes.select(ones)))

        def as_move(misfit: Array) -> Array:
            return S.spread(true_weight * misfit) / total_weight

        def unfinished(at: Refinement) -> Array:
            return (at.error > tolerance).any() & (at.passes < _MOST_PASSES)

        def refine(at: Refinement) -> Refinement:
            force, misfit = self.times(at.x, at.c)
            force, misfit = f - force, S.masked(minus_y - misfit)
            b, steps_left = force - self.spread(misfit / raised), max_steps - at.steps
            (move, converged, steps), inverse_trace = to_small_error(
                information_times, *preconditioner, b, at.x, at.inverse_trace, tolerance, steps_left
            )
            misfit += self.select(move)
            x, c = at.x + move, at.c - misfit / raised
            # Side by side, since each reduction is compiled apart.
            moves = as_move(jnp.hstack([misfit * (1 - self.noise / raised), minus_y]))
            change, size, unmet, whole = length_of(jnp.hstack([move, x, moves])).reshape(4, -1)
            of_moves = _error_left(change, size, at.change)
            of_samples = unmet / one_if_zero(size + whole)
            of_level = self._level_error(f, x, c, raised) / one_if_zero(size)
            error = jnp.maximum(of_moves, jnp.maximum(of_samples, of_level))
            error = nan_unless(converged, error)
            error = jnp.where(at.error <= tolerance, at.error, error)
            return Refinement(x, c, change, error, inverse_trace, at.passes + 1, at.steps + steps)

        return loops.while_loop(unfinished, refine, start)

    def _level_error(self, f: Array, x: Array, c: Array, raised: Array) -> Array | float:
        """How far x must move along the constant vector to satisfy 1*(Qx − Sc − f) = 0.

        The rounding of a heavy edge's force can hide an error in the signal's level from the
        residual. This Galerkin equation shows it, since no edge has a part in it. White unknowns
        hide nothing, and satisfy it as they converge.
        """
        if not isinstance(self.Q, SparsePrecision):
            return 0.0
        ones = jnp.ones_like(x[:, :1].real)
        force, samples = self.Q.times(ones).conj(), self.select(ones).conj()
        stiffness = one_if_zero(force.real.sum() + (power(samples) / raised).sum())
        imbalance = (f - force * x).sum(0) + (samples * c).sum(0)
        return abs(imbalance) / stiffness * len(x) ** 0.5


def length_of(x: Array) -> Array:
    """Returns each column's length, without overflow or underflow in any unit."""
    unit = one_if_zero(abs(x).max(0))
    return unit * norms(x / unit)


def _error_left(change: Array, size: Array, last_change: Array) -> Array:
    """Relative to the solution's size. At a ratio r of the changes, r/(1 − r) moves are to come."""
    ratio = jnp.minimum(change / one_if_zero(last_change), 1 - 1 / _MOST_PASSES)
    is_rounding = change <= _ROUNDINGS * epsilon(change) * size
    to_come = jnp.where(is_rounding, 1, jnp.maximum(1, ratio / (1 - ratio)))
    return to_come * change / one_if_zero(size)

"""Minimises a smooth function of a vector, inside a compiled program."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from gsp_jax.numerics import loops
from gsp_jax.numerics.linalg import epsilon
from gsp_jax.numerics.tracing import nan_unless

_DECREASE, _CURVATURE = 1e-4, 0.9  # Wolfe's conditions, with Nocedal and Wright's values.
_TRIALS = 12  # In one line search.
_FIRST_REACH = 2.0  # No unknown is moved further by the first trial, lest it land on a plateau.
_PATIENCE = 2  # Steps in a row that gain nothing: the second is along the gradient.
_ROUNDINGS = 4  # Nothing is no more than this many units of the last place.


class Point(NamedTuple):
    theta: Float[Array, " P"]
    value: Float[Array, ""]
    gradient: Float[Array, " P"]


class _Search(NamedTuple):
    steps: Array
    idle_steps: Array
    point: Point
    direction: Array
    memory: optax.OptState


class _Bracket(NamedTuple):
    trials: Array
    best: Point
    length: Array  # The next to try,
    short: Array  # which lies between these.
    long: Array


def minimise(loss: Callable[[Array], Array], start: Float[Array, " P"], max_steps: int) -> Point:
    """L-BFGS, until its steps gain nothing. The result is NaN if the first loss is not finite."""
    quasi_newton = optax.scale_by_lbfgs()
    blank = quasi_newton.init(start)

    def unfinished(at: _Search) -> Array:
        return (at.steps <= max_steps) & (at.idle_steps < _PATIENCE)

    def step(at: _Search) -> _Search:
        point = _line_search(loss, at.point, at.direction)
        gained = point.value < at.point.value - _ROUNDINGS * epsilon(start)
        memory = optax.tree.where(gained, at.memory, blank)
        ascent, memory = quasi_newton.update(point.gradient, memory, point.theta)
        direction = -jnp.where(jnp.vdot(ascent, point.gradient) > 0, ascent, point.gradient)
        return _Search(
            at.steps + 1, jnp.where(gained, 0, at.idle_steps + 1), point, direction, memory
        )

    # The first step has no direction and only evaluates the loss, which so is compiled once.
    zeros = jnp.zeros_like(start)
    unknown = Point(start, jnp.array(jnp.inf, start.dtype), zeros)
    first = _Search(jnp.array(0), jnp.array(0), unknown, zeros, blank)
    end = loops.while_loop(unfinished, step, first).point
    return end._replace(theta=nan_unless(jnp.isfinite(end.value), end.theta))


def _line_search(loss: Callable[[Array], Array], origin: Point, direction: Array) -> Point:
    """A lower point at which the slope has eased, so that L-BFGS learns a positive curvature."""
    slope = origin.gradient @ direction

    def trial(at: _Bracket) -> _Bracket:
        theta = origin.theta + at.length * direction
        point = Point(theta, *jax.value_and_grad(loss)(theta))
        is_lower = point.value < jnp.minimum(
            origin.value + _DECREASE * at.length * slope, at.best.value
        )
        is_lower &= jnp.isfinite(point.gradient).all()
        has_eased = point.gradient @ direction >= _CURVATURE * slope
        is_futile = -slope * at.length < epsilon(slope)
        short, long = (
            jnp.where(is_lower, at.length, at.short),
            jnp.where(is_lower, at.long, at.length),
        )
        return _Bracket(
            trials=jnp.where(is_lower & has_eased | is_futile, _TRIALS, at.trials + 1),
            best=optax.tree.where(is_lower, point, at.best),
            length=jnp.where(long == jnp.inf, 4 * short, short + (long - short) / 3),
            short=short,
            long=long,
        )

    length = jnp.minimum(1, _FIRST_REACH / abs(direction).max())
    start = _Bracket(jnp.array(0), origin, length, 0 * length, length + jnp.inf)
    return loops.while_loop(lambda at: at.trials < _TRIALS, trial, start).best

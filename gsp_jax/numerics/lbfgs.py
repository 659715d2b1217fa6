"""Minimises a smooth function of a pytree, inside a compiled program."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, PyTree

from gsp_jax.numerics.linalg import epsilon

T = TypeVar("T")

_HALVINGS = 25  # Of a step, in the line search.
_PATIENCE = 4  # Steps in a row that gain nothing,
_ROUNDINGS = 4  # or no more than this many units of the last place.


class _Search(NamedTuple):
    steps: Array
    idle_steps: Array
    theta: PyTree
    optimiser: optax.OptState
    best: PyTree
    lowest: Array


def minimise(loss: Callable[[T], Array], start: T, max_steps: int) -> T:
    """L-BFGS, until its steps gain nothing. The result is NaN if the loss was never finite."""
    line = optax.scale_by_backtracking_linesearch(_HALVINGS, decrease_factor=0.5, increase_factor=2)
    optimiser = optax.lbfgs(linesearch=line)

    def unfinished(at: _Search) -> Array:
        return (at.steps <= max_steps) & (at.idle_steps < _PATIENCE)

    def step(at: _Search) -> _Search:
        value, gradient = jax.value_and_grad(loss)(at.theta)
        updates, state = optimiser.update(
            gradient, at.optimiser, at.theta, value=value, grad=gradient, value_fn=loss
        )
        gained = value < at.lowest - _ROUNDINGS * epsilon(value)
        return _Search(
            steps=at.steps + 1,
            idle_steps=jnp.where(gained, 0, at.idle_steps + 1),
            theta=optax.apply_updates(at.theta, updates),
            optimiser=state,
            best=optax.tree.where(value < at.lowest, at.theta, at.best),
            lowest=jnp.fmin(value, at.lowest),
        )

    never = jax.tree.map(lambda leaf: leaf * jnp.nan, start)
    infinity = jnp.array(jnp.inf, jax.tree.leaves(start)[0].dtype)
    first = _Search(jnp.array(0), jnp.array(0), start, optimiser.init(start), never, infinity)
    return lax.while_loop(unfinished, step, first).best

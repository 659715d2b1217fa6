"""JAX's loops, for a start that is the same on every device while the steps are not.

Under `jax.shard_map` a value's type says along which axes of the mesh it varies, and a loop's state
must keep its type. So the start is first marked to vary as the result of a step does.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.compiling import RUN_ONCE, compiled
from gsp_jax.numerics.meshes import varying_as

State = TypeVar("State")
Out = TypeVar("Out")


def while_loop(
    unfinished: Callable[[State], Array], step: Callable[[State], State], start: State
) -> State:
    start = varying_as(start, lambda: (unfinished(start), step(start)))
    return lax.while_loop(unfinished, lambda state: _like(start, step(state)), start)


def in_python(
    unfinished: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """`while_loop`, for NumPy's arrays."""
    while unfinished(state):
        state = step(state)
    return state


def fori_loop(count: int | Table, step: Callable[[Any, State], State], start: State) -> State:
    start = varying_as(start, lambda: (count, step(0 * count, start)))
    return lax.fori_loop(0, count, lambda i, state: _like(start, step(i, state)), start)


def scan(
    step: Callable[[State, Any], tuple[State, Out]],
    start: State,
    items: PyTree = None,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[State, Out]:
    start = varying_as(start, lambda: step(start, jax.tree.map(_an_item, items))[0])

    def body(state: State, item: PyTree) -> tuple[State, Out]:
        state, out = step(state, item)
        return _like(start, state), out

    return lax.scan(body, start, items, length, reverse)


def fold(step: Callable[[State, Any], State], start: State, items: np.ndarray) -> State:
    """A `scan` with no outputs, which is Python's loop if the start is NumPy's."""
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(start)):
        return functools.reduce(step, items, start)
    return scan(lambda state, item: (step(state, item), None), start, items)[0]


def stacked_map(function: Callable[[Table], Out], items: np.ndarray, traced: bool) -> Out:
    """`lax.map`. Outside a trace the loop is Python's, so what it calls is not compiled again."""
    return lax.map(function, items) if traced else _stacked([function(item) for item in items])


@compiled(optimised_above=RUN_ONCE, or_numpy=True)
def _stacked(trees: list[Out]) -> Out:
    return jax.tree.map(lambda *leaves: namespace(*leaves).stack(leaves), *trees)


def linear_solve(
    times: Callable[[Array], Array],
    b: Array,
    solve: Callable[..., Array],
    transposed: Callable[..., Array] | None = None,
    symmetric: bool = False,
) -> Array:
    """`lax.custom_linear_solve`, whose right-hand side must have the solution's type."""
    b = varying_as(b, lambda: (times(b), solve(times, b)))
    return lax.custom_linear_solve(times, b, solve, transposed, symmetric)


def _like(start: State, state: State) -> State:
    return varying_as(state, lambda: start)


def _an_item(items: Array) -> Array:
    """Returns something with the type of one item, even if there are none."""
    return jax.numpy.sum(items, 0, items.dtype) if not len(items) else items[0]

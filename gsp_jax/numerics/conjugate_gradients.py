"""Preconditioned conjugate gradients on many right-hand sides at once.

The columns share each product, which is most of the speed on a sparse graph, and each keeps its
own step lengths and its own stopping test. `conjugate_gradients` also runs in NumPy.

References:
    Hestenes and Stiefel (1952), "Methods of conjugate gradients for solving linear systems".
        https://doi.org/10.6028/jres.049.044
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from gsp_jax.numerics import loops
from gsp_jax.numerics.arrays import namespace

# The trace counts every slow mode, and the error feels few. It was 14 times too high or more in
# trials on grids and neighbour graphs, with gaps of every width.
_OVERSTATED = 3

Operator = Callable[[Array], Array]


class Solved(NamedTuple):
    x: Inexact[Array, "K B"]  # The last iterate.
    converged: Bool[Array, " B"]
    steps: Array


class Iterate(NamedTuple):
    """The state of conjugate gradients, for a right-hand side whose largest entry is 1."""

    steps: Array
    x: Array
    residual: Array
    direction: Array
    energy: Array  # The last residual's, under the preconditioner.


def inner(a: Inexact[Array, "K B"], b: Inexact[Array, "K B"]) -> Array:
    """Column by column. For one column a CPU's dot product is much quicker than its sum."""
    return namespace(a, b).vdot(a, b).real[None] if a.shape[1] == 1 else (a.conj() * b).real.sum(0)


def norms(x: Inexact[Array, "K B"]) -> Array:
    """The length of each column."""
    return namespace(x).sqrt(inner(x, x))


def conjugate_gradients(
    matvec: Operator,
    precondition: Operator,
    b: Inexact[Array, "K B"],
    tolerance: Array | float,
    max_steps: int,
    is_hopeless: Callable[[Iterate, Array], Array] | None = None,
) -> Solved:
    """Solves Ax = b for a positive definite A, until ‖b − Ax‖ ≤ tolerance·‖b‖ in every column.

    `is_hopeless` sees each iterate and its relative residuals, and may give columns up.
    """
    b, size = _normalised(b)
    whole = norms(b)

    def unfinished(state: tuple[Iterate, Array]) -> Array:
        at, norm = state
        active = norm > tolerance * whole
        if is_hopeless is not None:
            active &= ~is_hopeless(at, norm / whole)
        return (at.steps < max_steps) & active.any()

    def step(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        at, norm = state
        at, _ = _step(matvec, at, precondition(at.residual), norm > tolerance * whole)
        return at, norms(at.residual)

    loop = loops.in_python if isinstance(b, np.ndarray) else loops.while_loop
    end, norm = loop(unfinished, step, (_start(b), whole))
    return Solved(end.x * size, norm <= tolerance * whole, end.steps)


class _ErrorEstimate(NamedTuple):
    error: Float[Array, " B"]  # Relative, of the iterate before the last step.
    weight: Float[Array, " B"]  # The direction's energy under the preconditioner's inverse.
    inverse_trace: Float[Array, " B"]


def to_small_error(
    matvec: Operator,
    precondition: Operator,
    compliance: Float[Array, "K 1"] | float,
    b: Inexact[Array, "K B"],
    beside: Inexact[Array, "K B"],
    inverse_trace: Float[Array, " B"],
    tolerance: float,
    max_steps: Array | int,
) -> tuple[Solved, Float[Array, " B"]]:
    """Solves Ax = b until the error, and not the residual, is about tolerance·‖beside + x‖.

    With B the preconditioned A, the error is at most the preconditioned residual times ‖B⁻¹‖. The
    trace of B⁻¹ within the directions so far stands for that norm: it is `inverse_trace`, and is
    returned for the next solve with this A.

    A slow mode that the preconditioner hides is not among those directions. So each residual, times
    its `compliance`, counts as an error too.
    """
    b, size = _normalised(b)
    beside = beside / jnp.where(size == 0, 1, size)

    def unfinished(state: tuple[Iterate, _ErrorEstimate]) -> Array:
        return (state[0].steps < max_steps) & (state[1].error > tolerance).any()

    def step(state: tuple[Iterate, _ErrorEstimate]) -> tuple[Iterate, _ErrorEstimate]:
        last, watch = state
        descent, active = precondition(last.residual), watch.error > tolerance
        at, curvature = _step(matvec, last, descent, active)
        weight = at.energy + (at.energy / last.energy) ** 2 * watch.weight
        inverse_trace = watch.inverse_trace + jnp.where(at.energy == 0, 0, weight / curvature)
        whole = norms(beside + at.x)
        seen = norms(descent) * inverse_trace / _OVERSTATED / whole
        error = lax.cond(  # It takes one more pass over memory, so it waits until it can matter.
            (seen <= tolerance).any(),
            lambda: jnp.maximum(seen, norms(compliance * at.residual) / whole),
            lambda: seen,
        )
        error = jnp.where(at.energy == 0, 0, error)
        pairs = zip((error, weight, inverse_trace), watch, strict=True)
        return at, _ErrorEstimate(*(jnp.where(active, new, old) for new, old in pairs))

    start = _ErrorEstimate(
        jnp.where(size == 0, 0, size + jnp.inf), jnp.zeros_like(size), inverse_trace
    )
    end, watch = loops.while_loop(unfinished, step, (_start(b), start))
    return Solved(end.x * size, watch.error <= tolerance, end.steps), watch.inverse_trace


def _normalised(b: Array) -> tuple[Array, Array]:
    """Scales each column's largest entry to 1, so that no energy overflows."""
    size = abs(b).max(0)
    return b / namespace(b).where(size == 0, 1, size), size


def _start(b: Array) -> Iterate:
    xp = namespace(b)
    zeros = xp.zeros_like(b)
    return Iterate(xp.array(0), zeros, b, zeros, xp.ones_like(b[0].real))


def _step(matvec: Operator, at: Iterate, descent: Array, active: Array) -> tuple[Iterate, Array]:
    """The next iterate, and A's curvature along its direction."""
    xp, energy = namespace(descent), inner(at.residual, descent)
    active = active & (energy != 0)
    direction = descent + xp.where(active, energy / at.energy, 0) * at.direction
    image = matvec(direction)
    curvature = inner(direction, image)
    length = xp.where(active, energy / curvature, 0)
    x, residual = at.x + length * direction, at.residual - length * image
    return Iterate(at.steps + 1, x, residual, direction, energy), curvature

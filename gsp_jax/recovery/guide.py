"""Preconditions the solve among the samples with the whole filter of a nearby precision prior.

For a Matérn PSD of any ν, some steps then do the work of hundreds. For a heat kernel, whose tail no
polynomial follows, it gains nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics import loops
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.conjugate_gradients import Operator, Solved, inner, norms
from gsp_jax.numerics.linalg import one_if_zero
from gsp_jax.recovery.routes.sparse_saddle import SparseSaddle, sparse_saddle
from gsp_jax.recovery.selection import Selection
from gsp_jax.signals.expansion import nodes

SMALLEST_GUIDED = 20_000  # Vertices. Fewer are solved for sooner than the guide would compile.
_TOLERANCE, _MOST_STEPS = 1e-3, 500  # Of each of the guide's own solves, which need not be exact.
_MOST_GUIDED_STEPS = 100


@compiled()
def guide_for(L: SparseLaplacian, psd: Array, noise: Array, S: Selection) -> SparseSaddle:
    """The prior psd(0)/(1 + bλ)², which meets a falling PSD again where the noise drowns it."""
    L, psd, noise, S = lax.stop_gradient((L, psd, noise, S))
    weights = S.powered(2).spread(1 / noise[:, None].clip(psd[-1]))
    meeting = jnp.sum(psd * weights.mean() > 1).clip(len(psd) // 100, len(psd) - 1)
    b = (jnp.sqrt(psd[0] / psd[meeting]) - 1) / nodes(L)[meeting]
    return sparse_saddle(L, jnp.stack([1, 2 * b, b**2]) / psd[0], noise, S)[0]


class _State(NamedTuple):
    c: Array
    residual: Array
    direction: Array
    image: Array  # Of the direction.
    first: Array  # The size of the signal that the guide made of y,
    error: Array  # and of that which it made of the last residual, relative to it.
    steps: Array


def guided_solve(
    multiply: Operator,
    guide: SparseSaddle,
    y: Inexact[Array, "K B"],
    tolerance: float,
    max_steps: int,
) -> Solved:
    """Flexible conjugate gradients, until the signal that the residual stands for is small."""

    def unfinished(at: _State) -> Array:
        return (at.error > tolerance).any() & (at.steps < min(max_steps, _MOST_GUIDED_STEPS))

    def step(at: _State) -> _State:
        nothing = jnp.zeros_like(y, shape=(guide.S.size, y.shape[1]))
        guess = guide.refined((nothing, -at.residual), _TOLERANCE, _MOST_STEPS)
        overlap = inner(guess.c, at.image) / one_if_zero(inner(at.direction, at.image))
        image = multiply(direction := guess.c - overlap * at.direction)
        length = inner(at.residual, direction) / one_if_zero(inner(direction, image))
        first = jnp.where(at.steps == 0, norms(guess.x), at.first)
        c, residual = at.c + length * direction, at.residual - length * image
        return _State(
            c, residual, direction, image, first, norms(guess.x) / one_if_zero(first), at.steps + 1
        )

    zeros, ones = jnp.zeros_like(y), jnp.ones_like(y[0].real)
    end = loops.while_loop(
        unfinished, step, _State(zeros, y, zeros, zeros, ones, ones, jnp.array(0))
    )
    return Solved(end.c, end.error <= tolerance, end.steps)

"""Basis pursuit by the alternating direction method of multipliers (ADMM).

It finds the least ‖c‖₁ such that |Bc − y| ≤ slack in every row.

References:
    Boyd et al. (2011), "Distributed optimization and statistical learning via the alternating
        direction method of multipliers". https://doi.org/10.1561/2200000016
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gsp_jax.numerics import loops
from gsp_jax.numerics.decompositions import inverse
from gsp_jax.numerics.linalg import cutoff, one_if_zero, power, rsqrt_or_zero
from gsp_jax.numerics.tracing import nan_unless

_TOLERANCE = 1e-3
_STEPS_PER_TEST = 25
_RELAXATION = 1.7  # Over-relaxation, in the range that Boyd and others recommend.
_CONSTRAINT_WEIGHT = 4  # The iteration then meets the constraint sooner than it settles the norm.
_THRESHOLD = 0.5  # Of the shrinkage, for data of unit size.


class _Iterate(NamedTuple):
    c: Float[Array, "batch N"]
    z: Float[Array, "batch K"]
    moved: Float[Array, "batch 1"]  # In the last step.


def basis_pursuit(
    B: Float[Array, "K N"], y: Float[Array, "batch K"], slack: Array, max_steps: int
) -> Float[Array, "batch N"]:
    """Solves each row of `y`. One that has not converged in `max_steps` comes back as NaN.

    The iteration alternates between the set {(c, z): z = Bc} and the separable problem of
    shrinking c and clipping z. Rows of B and the data are scaled to unit size first.
    """
    energies = power(B).sum(1)
    row_scale = rsqrt_or_zero(energies, cutoff(B) ** 2 * energies.max())
    size = one_if_zero(jnp.sqrt(power(y * row_scale).mean(1, keepdims=True)))
    row_scale *= _CONSTRAINT_WEIGHT
    B = row_scale[:, None] * B
    low, high = (y - slack) * (row_scale / size), (y + slack) * (row_scale / size)
    projection = inverse(jnp.eye(len(B), dtype=B.dtype) + B @ B.T)

    def shrunk(c: Array) -> Array:
        return c - c.clip(-_THRESHOLD, _THRESHOLD)

    def step(_: int, last: _Iterate) -> _Iterate:
        c, z, _moved = last
        near_c, near_z = shrunk(c), z.clip(low, high)
        multiplier = ((2 * near_c - c) @ B.T - (2 * near_z - z)) @ projection
        move_c, move_z = near_c - c - multiplier @ B, near_z - z + multiplier
        moved = jnp.sqrt((power(move_c).sum(1) + power(move_z).sum(1)) / len(B))
        return _Iterate(c + _RELAXATION * move_c, z + _RELAXATION * move_z, moved[:, None])

    def unfinished(state: tuple[Array, _Iterate]) -> Array:
        steps, last = state
        return (steps < max_steps) & (last.moved > _TOLERANCE).any()

    def advance(state: tuple[Array, _Iterate]) -> tuple[Array, _Iterate]:
        """A finished row stands still, so that its answer does not depend on the others."""
        steps, old = state
        new, going = loops.fori_loop(_STEPS_PER_TEST, step, old), old.moved > _TOLERANCE
        return steps + _STEPS_PER_TEST, jax.tree.map(partial(jnp.where, going), new, old)

    start = _Iterate(jnp.zeros_like(low @ B), jnp.zeros_like(low), jnp.ones_like(low[:, :1]))
    _, end = loops.while_loop(unfinished, advance, (jnp.array(0), start))
    return nan_unless(end.moved <= _TOLERANCE, shrunk(end.c) * size)

"""Many positive definite tridiagonal systems, factorised once and solved often."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from gsp_jax.numerics import loops
from gsp_jax.numerics.arrays import Table


def tridiagonal_inverse(
    diagonal: Float[Table, "T M"], beside: Float[Table, " M"]
) -> Callable[[Float[Table, "T M"]], Float[Array, "T M"]]:
    """Thomas's algorithm down each column, whose off-diagonal entries all equal `beside`."""
    zeros = jnp.zeros_like(beside)

    def sweep(rows: Table, factors: Array, reverse: bool) -> Array:
        def step(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            entry, factor = row
            value = entry - factor * last
            return value, value

        return loops.scan(step, zeros, (jnp.asarray(rows), factors), reverse=reverse)[1]

    def eliminate(last: Array, entry: Table) -> tuple[Array, Array]:
        reciprocal = 1 / (entry - beside**2 * last)
        return reciprocal, reciprocal

    reciprocals = loops.scan(eliminate, zeros, diagonal)[1]  # Of the pivots.
    factors = reciprocals * beside
    return lambda b: sweep(sweep(b * reciprocals, factors, False), factors, True)

"""Many positive definite tridiagonal systems, factorised once and solved often.

JAX arrays are solved by the Thomas algorithm under `scan`, and NumPy arrays by LAPACK's `pttrf` and
`pttrs`.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from gsp_jax.numerics import loops
from gsp_jax.numerics.arrays import Table, namespace

_Inverse = Callable[[Float[Table, "T M"]], Float[Table, "T M"]]


def tridiagonal_inverse(
    diagonal: Float[Table, "T M"], beside: Float[Table, "#T-1 M"], needed: Table | None = None
) -> _Inverse:
    """Solves down each column by Thomas's algorithm. `beside` joins each row to the next.

    Entries outside the mask `needed` must be joined to none, and have 0 on the right-hand side.
    NumPy then skips them.
    """
    xp = namespace(diagonal, beside)
    beside = xp.broadcast_to(beside, diagonal[1:].shape)
    to_next = xp.pad(beside, ((0, 1), (0, 0)))
    if xp is np:
        needed = np.ones(diagonal.shape, bool) if needed is None else needed
        return _by_lapack(np.asarray(diagonal), to_next, np.asarray(needed))
    return _by_thomas(jnp.asarray(diagonal), jnp.pad(beside, ((1, 0), (0, 0))), to_next)


def _by_lapack(diagonal: np.ndarray, to_next: np.ndarray, needed: np.ndarray) -> _Inverse:
    """The columns end to end are one system."""
    columns, rows = np.nonzero(needed.T)
    if len(entries := rows * needed.shape[1] + columns) < 2:
        return lambda b: b / diagonal
    factorise, solve = scipy.linalg.get_lapack_funcs(("pttrf", "pttrs"), (diagonal,))
    pivots, factors, _ = factorise(diagonal.take(entries), to_next.take(entries[:-1]))

    def inverse(b: Table) -> np.ndarray:
        x = np.zeros(b.size, b.dtype)
        x[entries] = solve(pivots, factors, b.take(entries), overwrite_b=True)[0]
        return x.reshape(b.shape)

    return inverse


def _by_thomas(diagonal: Array, to_last: Array, to_next: Array) -> _Inverse:
    zeros = jnp.zeros_like(diagonal[0])

    def sweep(rows: Table, factors: Array, reverse: bool) -> Array:
        def step(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            entry, factor = row
            value = entry - factor * last
            return value, value

        return loops.scan(step, zeros, (jnp.asarray(rows), factors), reverse=reverse)[1]

    def eliminate(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        entry, beside = row
        reciprocal = 1 / (entry - beside**2 * last)
        return reciprocal, reciprocal

    reciprocals = loops.scan(eliminate, zeros, (diagonal, to_last))[1]  # Of the pivots.
    down, up = reciprocals * to_last, reciprocals * to_next
    return lambda b: sweep(sweep(b * reciprocals, down, False), up, True)

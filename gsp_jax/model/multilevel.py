"""An additive multilevel preconditioner (Bramble, Pasciak and Xu) for q(L) plus a diagonal.

Each level is a set of smooth bumps, about three times as wide as the last's. The preconditioner
takes a Jacobi step in every one, so a wide cloud is crossed in as few steps as a narrow one. The
bumps depend on the graph alone, so the gaps may be traced.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, Int

from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.tracing import pytree, stored


class Polynomial(NamedTuple):
    """constant + linear·L + quadratic·L²."""

    constant: Table
    linear: Table
    quadratic: Table

    def of(self, moments: Float[Table, "3 N"]) -> Float[Table, "N 1"]:
        """pᵀq(L)p, given pᵀp, pᵀLp and pᵀL²p."""
        return (
            self.constant * moments[0] + self.linear * moments[1] + self.quadratic * moments[2]
        )[:, None]


@pytree
class Level:
    """The sparse matrix P whose columns are this level's bumps, in terms of the last level's."""

    columns: Int[Table, "fine slots"]
    values: Float[Table, "fine slots"]
    moments: Float[Table, "3 coarse"]  # Of each bump p: pᵀp, pᵀLp and pᵀL²p.

    def prolong(self, coarse: Float[Table, "coarse T"]) -> Float[Table, "fine T"]:
        taken = (
            jnp.asarray(coarse)
            .at[self.columns]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
        )
        terms = [self.values[:, slot, None] * taken[:, slot] for slot in range(taken.shape[1])]
        return sum(terms[1:], terms[0])

    def restrict(self, fine: Float[Table, "fine T"], power: int = 1) -> Float[Table, "coarse T"]:
        total = jnp.zeros((self.moments.shape[1], fine.shape[1]), fine.dtype)
        terms = self.values[..., None] ** power * fine[:, None]
        return total.at[self.columns].add(
            terms, mode="promise_in_bounds", wrap_negative_indices=False
        )


def coarse_correction(
    levels: Sequence[Level], q: Polynomial, in_time: Float[Table, " T"], pinned: Float[Table, "N T"]
) -> Callable[[Table], Table]:
    """Σ P·D⁻¹·Pᵀ over the levels, with D the diagonal of Pᵀ(in_time·q(L) + diag(pinned))P."""
    diagonals = []
    for level in levels:
        diagonals.append(q.of(level.moments) * in_time + level.restrict(pinned, power=2))
        pinned = level.restrict(pinned)

    def from_level(index: int, residual: Table) -> Table:
        if index == len(levels):
            return jnp.zeros_like(residual)
        coarse = levels[index].restrict(residual)
        step = coarse / diagonals[index] + from_level(index + 1, coarse)
        return levels[index].prolong(stored(step))

    return lambda residual: from_level(0, residual)

"""An additive multilevel preconditioner (Bramble, Pasciak and Xu) for q(L) plus a diagonal.

Each level is a set of smooth bumps, about three times as wide as the last's. The preconditioner
takes a step in every one, so a wide cloud is crossed in as few steps as a narrow one. The
bumps depend on the graph alone, so the gaps may be traced.
"""

from collections.abc import Sequence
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

    def of(self, moments: Float[Table, "3 N"]) -> Float[Table, " N"]:
        """pᵀq(L)p, given pᵀp, pᵀLp and pᵀL²p."""
        return self.constant * moments[0] + self.linear * moments[1] + self.quadratic * moments[2]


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


def restrict_to_all(levels: Sequence[Level], table: Float[Table, "N T"]) -> list[Table]:
    """Pᵀ·table for the bumps P of each level."""
    tables = [table]
    for level in levels:
        tables.append(level.restrict(tables[-1]))
    return tables[1:]


def diagonals_of_all(levels: Sequence[Level], diagonal: Float[Table, "N T"]) -> list[Table]:
    """About the diagonal of Pᵀ·diag(diagonal)·P, for each level."""
    finer = [diagonal, *restrict_to_all(levels, diagonal)]
    return [level.restrict(table, power=2) for level, table in zip(levels, finer, strict=False)]


def prolong_from_all(levels: Sequence[Level], heights: Sequence[Table]) -> Table | float:
    """Σ P·heights over the levels."""
    total: Table | float = 0.0
    for level, own in zip(reversed(levels), reversed(heights), strict=True):
        total = level.prolong(stored(own + total))
    return total

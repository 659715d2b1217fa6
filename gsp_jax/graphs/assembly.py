"""The entries of q(L) + S·diag(t)·Sᵀ for a polynomial q, and the plan of their factorisation.

The plan depends on the patterns of L and S alone. It is made once, on the host, and any weights,
coefficients and t may then be traced. Vertices are in L's internal order.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gsp_jax.graphs.coarsening import SMALLEST_COARSENED
from gsp_jax.graphs.sparse import SparseLaplacian, off_diagonal
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.cholesky.dissection import Tree, dissect
from gsp_jax.numerics.cholesky.symbolic import Symbolic, analyse
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.gathering import IN_RANGE, within
from gsp_jax.numerics.memory import aligned, require_memory
from gsp_jax.numerics.pattern import Pattern
from gsp_jax.numerics.searching import pattern_of

_TOO_MUCH_FILL = "the graph is too large, or has hubs, or has no small separators"
_PLANS_KEPT = 4  # One takes about 1 kB a vertex.
_INDICES_A_TERM = 8  # Held at once, while a product is planned.


@serialisable
class Terms(NamedTuple):
    """A product of sparse matrices: each term is two of their entries, and adds to one more."""

    left: Int[Table, " terms"]
    right: Int[Table, " terms"]
    target: Int[Table, " terms"]

    def added_to(self, entries: Array, left: Array, right: Array) -> Array:
        terms = within(left, self.left) * within(right, self.right)
        return entries.at[self.target].add(terms, **IN_RANGE)


@serialisable
class Plan(NamedTuple):
    symbolic: Symbolic
    rows: Int[Table, " E"]  # Of the matrix's entries,
    diagonal: Int[Table, " N"]  # of which these are on its diagonal.
    powers: tuple[Terms, ...]  # L times each power of it. None are needed if the plan is dense.
    sums: Terms | None  # Of SSᵀ, unless that is diagonal or the plan is dense.
    of_prior: "Plan | None" = None  # A narrower one, where q is a product of lower polynomials.

    @property
    def is_dense(self) -> bool:
        return not self.powers and len(self.rows) == len(self.diagonal) ** 2

    def polynomial(self, L: SparseLaplacian, q: Float[Array, " terms"]) -> Float[Array, " E"]:
        """The entries of q(L), by Horner's rule."""
        (rows, columns, weights), size = off_diagonal(L), L.shape[0]
        weights, zeros = weights.astype(q.dtype), jnp.zeros(len(self.rows), q.dtype)
        # Rounded degrees would leave the constant signal an energy, as a larger q₀ does.
        degrees = (
            jnp.zeros(size, q.dtype).at[rows].add(-weights) if L.is_combinatorial else L.diagonal
        )
        entries = zeros.at[self.diagonal].add(q[-1])
        for step, coefficient in enumerate(q[-2::-1]):
            if self.is_dense:
                matrix = jnp.diag(degrees).at[rows, columns].add(weights)
                entries = (matrix @ entries.reshape(L.shape)).ravel()
            else:
                entries = self.powers[step].added_to(zeros, jnp.append(degrees, weights), entries)
            entries = entries.at[self.diagonal].add(coefficient)
        return entries


def plan_for(L: SparseLaplacian, degree: int, sums: Pattern | None, advice: str) -> Plan:
    """Plans the factorisation of any polynomial in L up to a degree, plus the samples' term.

    `sums` holds the vertices and the samples of S's entries.

    A small graph is one dense front, whatever its pattern.

    Raises:
        ValueError: If the factor would not fit in memory. The message ends with `advice`.
    """
    if L.pattern is None:
        assert L.shape[0] <= SMALLEST_COARSENED
        return _dense_plan(L.shape[0])
    try:
        plan = _sparse_plan(L.pattern, degree, sums)
        step = f"the Cholesky factor of {L.shape[0]:,} vertices"
        require_memory(plan.symbolic.numbers_held, L.dtype, step, _TOO_MUCH_FILL)
    except ValueError as refusal:
        raise ValueError(f"{refusal}; {advice}") from None
    return plan


@functools.lru_cache(_PLANS_KEPT)
def _dense_plan(size: int) -> Plan:
    rows, columns = np.indices((size, size), np.int32).reshape(2, -1)
    root = np.zeros(size, int)
    symbolic = analyse(Tree(root, root), pattern_of(rows, columns, size))
    return Plan(symbolic, rows, np.flatnonzero(rows == columns), (), None)


@functools.lru_cache(_PLANS_KEPT)
def _sparse_plan(graph: Pattern, degree: int, sums: Pattern | None) -> Plan:
    slots, listed_rows, listed_columns, _ = graph.indices
    size, own = len(slots), np.arange(len(slots), dtype=np.int32)
    rows = np.concatenate([own, own.repeat(slots.shape[1]), listed_rows])
    columns = np.concatenate([own, slots.ravel(), listed_columns])

    # Each product's pairs of entries, and the rows and the columns that they add to.
    pattern, products = pattern_of(own, own, size), []
    for _ in range(degree):
        inner, outer = pattern.tocoo().coords
        left, right = _equal_pairs(columns, inner)
        products.append((left, right, inner, outer))
        pattern = pattern_of(rows[left], outer[right], size)
    neighbours = pattern_of(rows, columns, size)
    if sums is not None:
        vertices, samples = sums.indices
        first, second = _equal_pairs(samples, samples)
        joined = pattern_of(vertices[first], vertices[second], size)
        pattern, neighbours = pattern + joined, neighbours + joined

    all_rows, all_columns = pattern.tocoo().coords
    keys = all_rows.astype(np.int64) * size + all_columns

    def entry(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.searchsorted(keys, rows.astype(np.int64) * size + columns).astype(np.int32)

    powers = tuple(
        Terms(left, entry(inner, outer)[right], entry(rows[left], outer[right]))
        for left, right, inner, outer in products
    )
    of_sums = sums and Terms(first, second, entry(vertices[first], vertices[second]))
    symbolic = analyse(dissect(neighbours, pattern), pattern)
    return jax.tree.map(aligned, Plan(symbolic, all_rows, entry(own, own), powers, of_sums or None))


def _equal_pairs(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every i and j with a[i] = b[j]."""
    order, counts = np.argsort(b, kind="stable"), np.bincount(b, minlength=a.max(initial=0) + 1)
    each = counts[a]
    step = "planning the Cholesky factor"
    require_memory(_INDICES_A_TERM * int(each.sum()), np.int32, step, _TOO_MUCH_FILL)
    starts = (counts.cumsum() - counts)[a] - (each.cumsum() - each)
    left = np.arange(len(a), dtype=np.int32).repeat(each)
    return left, order[starts[left] + np.arange(len(left))].astype(np.int32)

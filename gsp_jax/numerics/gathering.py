"""Rows and blocks of a matrix that costs too much to form for one set of indices, but not for many.

`part(shared, index)` computes the part at the given indices. A `vmap` that varies only the indices
forms the whole matrix once instead, and gathers each member's part from it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int, PyTree

from gsp_jax.numerics import checks
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.batching import Batch, with_batching
from gsp_jax.numerics.exporting import is_at_least
from gsp_jax.numerics.linalg import adjoint
from gsp_jax.numerics.tracing import nan_unless

_INT32 = 2**31  # The whole matrix is indexed as one vector.

IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""For `.at[...]`, with indices that need no check."""

Part = Callable[[PyTree, Array], Array]


def rows_at(
    part: Part, shared: PyTree, index: Int[Array, " K"], size: int
) -> Inexact[Array, "K N"]:
    """`part(shared, index)`, which must be those rows of a matrix with `size` rows."""
    return _gathered(part, checks.take, shared, index, size)


def block_at(
    part: Part, shared: PyTree, index: Int[Array, " K"], size: int
) -> Inexact[Array, "K K"]:
    """`part(shared, index)`, which must be that block of a Hermitian `size`×`size` matrix."""
    return _gathered(part, take_block, shared, index, size)


def take_block(whole: Inexact[Array, "N N"], index: Int[Array, " K"]) -> Inexact[Array, "K K"]:
    """The rows and columns of a Hermitian matrix at `index`, with NaN for one out of range."""
    inside = index.clip(0, len(whole) - 1)
    return nan_unless(inside == index, block_within(whole, inside))


def block_within(whole: Inexact[Array, "N N"], index: Int[Array, " K"]) -> Inexact[Array, "K K"]:
    """`take_block` for indices known to be in range. It reads along rows, and writes for LAPACK."""
    return adjoint(within(whole.ravel(), index[:, None] * len(whole) + index))


def is_worth_gathering(batch: Batch, count: int, size: int) -> bool:
    """Whether the members share their first argument, and ask for more rows than there are."""
    return not batch.varies(0) and is_at_least(batch.size * count, size + 1) and size**2 < _INT32


def _gathered(part: Part, take: Part, shared: PyTree, index: Array, size: int) -> Array:
    def from_whole(shared: PyTree, index: Array) -> Array:
        return take(part(shared, jnp.arange(size)), index)

    def either(direct: Part, gathered: Part) -> Part:
        def for_batch(batch: Batch) -> Part:
            if not batch.varies(1):  # An outer `vmap` may yet vary the indices.
                return either(batch.vectorised(direct), batch.vectorised(gathered))
            worth = is_worth_gathering(batch, len(index), size)
            return batch.vectorised(gathered if worth else direct)

        return with_batching(direct, for_batch)

    return either(part, from_whole)(shared, index)


def within(x: Table, index: Table, axis: int = 0) -> Array:
    """x at indices along its first or its last axis, which are known to be in range."""
    return jnp.asarray(x).at[(..., index) if axis else index].get(**IN_RANGE)


along_last = functools.partial(within, axis=-1)

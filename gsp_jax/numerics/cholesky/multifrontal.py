"""The numeric factorisation A = CCᵀ, its solves, its log-determinant and its selected inverse.

It is the multifrontal method of Duff and Reid (1983). A front gathers the matrix's entries in its
pivots' columns and its children's updates, and eliminates the pivots:

    front = [F₁₁ F₂₁ᵀ; F₂₁ F₂₂],    W = chol(F₁₁)⁻¹,    X = F₂₁Wᵀ,    update = F₂₂ − XXᵀ.

It keeps [W; −X], its columns of C with the diagonal block inverted. So the solves and the selected
inverse are nothing but matrix products.

References:
    Duff and Reid (1983), "The multifrontal solution of indefinite sparse symmetric linear
        equations". https://doi.org/10.1145/356044.356047
    Takahashi, Fagan and Chin (1973), "Formation of a sparse bus impedance matrix and its
        application to short circuit study".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from gsp_jax.numerics import loops
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.batching import by_platform, looped_on_cpu
from gsp_jax.numerics.cholesky.schedule import PIVOTS
from gsp_jax.numerics.cholesky.symbolic import Fronts, Symbolic, Tiles
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.derivatives import first_order_only, with_transpose
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.gathering import IN_RANGE, within
from gsp_jax.numerics.tracing import own_settings

_State = tuple[Array, Array]  # The workspace, and the result so far.

_NOT_NEGATIVE: dict[str, Any] = {"allow_negative_indices": False}
_BATCHED_ENTRIES = 2**19  # An accelerator takes fronts together until they hold so many.


@serialisable
class Factor(NamedTuple):
    """The Cholesky factor of a sparse matrix. It is NaN unless that is positive definite."""

    symbolic: Symbolic
    entries: Float[Array, " E"]  # The matrix's. Derivatives flow through these,
    tiles: Float[Array, "tiles PIVOTS PIVOTS"]  # and not through these.

    @classmethod
    def of(cls, symbolic: Symbolic, entries: Array) -> "Factor":
        return cls(symbolic, entries, _eliminate(symbolic, lax.stop_gradient(entries)))

    def solve(self, b: Inexact[Array, "N B"]) -> Inexact[Array, "N B"]:
        """A⁻¹b. It has no derivative in A: put it inside a `linear_solve`."""
        return _solve(self.symbolic.tiles, self.tiles, b)


@jax.custom_jvp
def log_det(factor: Factor) -> Float[Array, ""]:
    is_first = factor.symbolic.tiles.is_first[:, None]
    diagonals = lax.slice_in_dim(factor.tiles.reshape(-1, PIVOTS**2), 0, None, PIVOTS + 1, 1)
    return -2 * jnp.log(jnp.where(is_first, diagonals, 1)).sum()


@log_det.defjvp
@own_settings
def _log_det_jvp(primals: tuple[Factor], tangents: tuple[Factor]) -> tuple[Array, Array]:
    """tr(A⁻¹·dA), which reads A⁻¹ only where A has entries."""
    inverse = selected_inverse(*primals)
    # What waits for the value then waits for the inverse too, and can have the factor's memory.
    return log_det(*primals) + 0 * inverse[0], inverse @ tangents[0].entries


@jax.custom_jvp
def selected_inverse(factor: Factor) -> Float[Array, " E"]:
    """The entries of A⁻¹ at the places of A's own."""
    return _invert(factor.symbolic, factor.tiles)


@selected_inverse.defjvp
@own_settings
def _selected_inverse_jvp(primals: tuple[Factor], tangents: tuple[Factor]) -> tuple[Array, Array]:
    """−A⁻¹·dA·A⁻¹ is its own transpose, so the reverse mode needs no record of the elimination."""
    symbolic, entries = primals[0].symbolic, first_order_only(primals[0].entries)

    def inverse(entries: Array) -> Array:
        return _invert(symbolic, _eliminate(symbolic, entries))

    def moved(change: Array) -> Array:
        return jax.jvp(inverse, (entries,), ((change + change[symbolic.mirrors]) / 2,))[1]

    return selected_inverse(*primals), with_transpose(moved, moved, tangents[0].entries)


@compiled()
@looped_on_cpu
def _eliminate(symbolic: Symbolic, entries: Array) -> Array:
    entries = jnp.append(entries, jnp.arange(2, dtype=entries.dtype))

    def eliminate(front: Fronts, updates: Array) -> tuple[Array, Array]:
        def with_child(side: Array, F: Array) -> Array:
            return F + _block(updates, *_at(front.of_children, side))

        F = jnp.zeros(2 * front.of_children.shape[-1:], entries.dtype)
        F = loops.fori_loop(front.children, with_child, F)
        own = F[:, :PIVOTS].ravel().at[front.places].add(within(entries, front.entries), **IN_RANGE)
        F11, F21 = jnp.split(own.reshape(-1, PIVOTS), [PIVOTS])
        W = _inverse_root(F11)
        X = F21 @ W.T
        return F[PIVOTS:, PIVOTS:] - X @ X.T, jnp.vstack([W, -X])

    def keep(factor: Array, front: Fronts, columns: Array) -> Array:
        return _put(factor, front.first_tile * PIVOTS, columns)

    factor = _zeros_after(entries, symbolic.tiles.rows.size, PIVOTS)
    return _sweep(symbolic, eliminate, keep, factor).reshape(-1, PIVOTS, PIVOTS)


def _inverse_root(A: Array) -> Array:
    """chol(A)⁻¹, which stands transposed in the factor of [A I; I cI] for any large enough c.

    A triangular solve would do it in fewer operations, but OpenBLAS runs that on all its threads.
    """
    identity = jnp.eye(len(A), dtype=A.dtype)
    bordered = jnp.block([[A, identity], [identity, jnp.finfo(A.dtype).max ** 0.75 * identity]])
    return lax.linalg.cholesky(bordered, symmetrize_input=False)[len(A) :, : len(A)].T


@compiled()
def _solve(places: Tiles, tiles: Array, b: Array) -> Array:
    """Forward through the tiles, and back through their transposes."""

    def substituted(x: Array, tiles_times: str, places: Tiles, reverse: bool) -> Array:
        def step(x: Array, one: tuple[Array, Tiles]) -> tuple[Array, None]:
            tile, (rows, columns, is_first) = one
            known, old = (
                x.at[at].get(mode="fill", fill_value=0, wrap_negative_indices=False)
                for at in (columns, rows)
            )
            new = jnp.einsum(tiles_times, tile, known) + jnp.where(is_first, 0, old)
            return x.at[rows].set(new, mode="drop", wrap_negative_indices=False), None

        return loops.scan(step, x, (tiles, places), reverse=reverse)[0]

    mirrored = places._replace(rows=places.columns, columns=places.rows)
    return substituted(substituted(b, "ij,jb->ib", places, False), "ji,jb->ib", mirrored, True)


@compiled()
def _invert(symbolic: Symbolic, tiles: Array) -> Array:
    """The recursion of Takahashi, Fagan and Chin (1973): Z = A⁻¹ on each front, from its parent."""
    factor = tiles.reshape(-1, PIVOTS)

    def invert(front: Fronts, inverses: Array) -> tuple[Array, Array]:
        Z22 = _block(inverses, *front.of_parent)
        own = lax.dynamic_slice_in_dim(
            factor, front.first_tile * PIVOTS, PIVOTS + len(Z22), **_NOT_NEGATIVE
        )
        W, Y = own[:PIVOTS], own[PIVOTS:] @ own[:PIVOTS]  # Y = −F₂₁F₁₁⁻¹.
        Z21 = Z22 @ Y
        columns = jnp.vstack([W.T @ W + Y.T @ Z21, Z21])
        return jnp.hstack([columns, jnp.vstack([Z21.T, Z22])]), within(
            columns.ravel(), front.places
        )

    def keep(inverse: Array, front: Fronts, own: Array) -> Array:
        return inverse.at[front.entries].set(own, **IN_RANGE)

    inverse = _zeros_after(tiles, len(symbolic.sources) + 2)
    return within(_sweep(symbolic, invert, keep, inverse, from_root=True), symbolic.sources)


def _zeros_after(needed: Array, *shape: int) -> Array:
    """XLA would allocate plain zeros when the program starts, and so hold all factors at once."""
    return jnp.broadcast_to(0 * needed[needed.ndim * (0,)], shape)


def _block(workspace: Array, starts: Int[Array, " rows"], columns: Int[Array, " columns"]) -> Array:
    return within(workspace, starts[:, None] + columns)


def _put(whole: Array, start: Table, part: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(whole, part, start, 0, **_NOT_NEGATIVE)


def _sweep(
    symbolic: Symbolic,
    compute: Callable[[Fronts, Array], tuple[Array, Array]],
    keep: Callable[[Array, Fronts, Array], Array],
    result: Array,
    from_root: bool = False,
) -> Array:
    """Visits every front, round by round. The loops' lengths are data, so each shape compiles once.

    Args:
        compute: From a front and the workspace: its square to leave there, and its part to keep.
        keep: It puts that part into the result.
    """
    count = len(symbolic.rounds) - 1

    def stored(state: _State, front: Fronts, square: Array, part: Array) -> _State:
        return _put(state[0], front.home, square.ravel()), keep(state[1], front, part)

    def one_by_one(fronts: Fronts, first: Array, end: Array, state: _State) -> _State:
        """On a CPU, each front then stays in the cache."""

        def visit(number: Array, state: _State) -> _State:
            front = _at(fronts, first + number)
            return stored(state, front, *compute(front, state[0]))

        return loops.fori_loop(end - first, visit, state)

    def in_batches(fronts: Fronts, first: Array, end: Array, state: _State) -> _State:
        """The last batch repeats its last front."""
        width = max(1, _BATCHED_ENTRIES // fronts.of_children.shape[-1] ** 2)

        def visit(number: Array, state: _State) -> _State:
            indices = jnp.minimum(
                first + number * width + jnp.arange(width, dtype=end.dtype), end - 1
            )
            batch = jax.tree.map(lambda a: within(a, indices), fronts)
            done = batch, *jax.vmap(compute, (0, None))(batch, state[0])
            return loops.scan(lambda state, one: (stored(state, *one), None), state, done)[0]

        return loops.fori_loop((end - first + width - 1) // width, visit, state)

    def a_round(number: Array, state: _State) -> _State:
        number = count - 1 - number if from_root else number
        spans = _at(symbolic.rounds, number), _at(symbolic.rounds, number + 1)
        for fronts, first, end in zip(symbolic.fronts, *spans, strict=True):
            state = by_platform(one_by_one, in_batches)(fronts, first, end, state)
        return state

    return loops.fori_loop(count, a_round, (_zeros_after(result, symbolic.workspace), result))[1]


def _at(stacked: Any, index: Array) -> Any:
    return jax.tree.map(
        lambda a: lax.dynamic_index_in_dim(a, index, 0, False, **_NOT_NEGATIVE), stacked
    )

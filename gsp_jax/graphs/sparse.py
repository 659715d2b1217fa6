"""A sparse Laplacian in a hybrid of the ELLPACK and coordinate formats, for fast products.

Vertices are renumbered breadth first, so that neighbours lie close in memory. Each gets the same
few slots for its edges, and a product is then one fused loop of gathers. The edges that do not fit,
which are those of hubs, go to a coordinate list, so memory stays O(edges) on any graph. The largest
eigenvalue is found by LOBPCG.

References:
    Knyazev (2001), "Toward the optimal preconditioned eigensolver: locally optimal block
        preconditioned conjugate gradient method".
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.experimental.sparse.linalg import lobpcg_standard
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from gsp_jax.numerics import checks, loops
from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.decompositions import eigh
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.gathering import within
from gsp_jax.numerics.linalg import sqrt_or_zero
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.pattern import Pattern
from gsp_jax.numerics.searching import by_component, pattern_of
from gsp_jax.numerics.tracing import is_traced, materialised, own_settings, pytree, static

_MOST_SLOTS = 32  # Each is a term of the compiled product.
_LIST_COST = 10  # An edge in the list takes about as long as ten slots.
_POWER_STEPS = 12  # Any number gives a true bound, and more a tighter one.
_MARGIN = 1e-4  # On the bound, for rounding.
_LARGEST_DENSE = 64  # LOBPCG needs more vertices than a few.
_LOBPCG_STEPS, _LOBPCG_TOLERANCE = 300, 1e-6


@pytree
class SparseLaplacian:
    """The Laplacian of a sparse graph, as `laplacian` returns it. It is a pytree.

    It has `.shape`, `.dtype`, `L @ x` and `.todense()`, all in the user's vertex order, and
    `.bound`, which no eigenvalue exceeds. Its other fields are not public.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3, sparse=True))
        >>> print(L @ np.array([0.0, 1.0, 4.0]))
        [-1. -2.  3.]
    """

    diagonal: Float[Array, " N"]
    slot_values: Float[Array, "N slots"]
    slot_columns: Int[Array, "N slots"]
    list_values: Float[Array, " rest"]
    list_rows: Int[Array, " rest"]
    list_columns: Int[Array, " rest"]
    order: Int[Array, " N"]  # The user's vertex at each internal position,
    position: Int[Array, " N"]  # and the reverse.
    bound: Float[Array, ""]
    coarser: tuple["Coarser", ...] = ()  # A large graph's, for the multilevel preconditioner.
    is_simple: Bool[Array, ""] | None = None  # If known: no entry is a loop, or comes twice.
    is_combinatorial: bool = static(default=False)  # Whether its rows are known to add up to 0.
    pattern: Pattern | None = static(default=None)  # A large graph's, for a sparse factorisation.

    @property
    def shape(self) -> tuple[int, int]:
        return (self.diagonal.shape[-1],) * 2

    @property
    def dtype(self) -> np.dtype:
        return self.diagonal.dtype

    def __repr__(self) -> str:
        if not np.ndim(self.diagonal):  # JAX fills pytrees with other things than arrays too.
            return "<SparseLaplacian>"
        return f"<SparseLaplacian: {self.shape[0]} vertices, {self.dtype}>"

    @own_settings
    def __matmul__(self, other: ArrayLike) -> Array:
        x = checks.numbers(other, "x")
        if x.ndim > 2 or x.shape[:1] != self.shape[:1]:
            raise ValueError(f"x must have {self.shape[0]} rows in L @ x, not shape {x.shape}")
        return _product(self, x.reshape(len(x), -1)).reshape(x.shape)

    def todense(self) -> Float[Array, "N N"]:
        """Returns L as an (N, N) array, or raises `ValueError` if that would not fit in memory."""
        size = self.shape[0]
        require_memory(size**2, self.dtype, f"a dense {size}×{size} Laplacian", "keep it sparse")
        return _dense(self)


@serialisable
class Coarser(NamedTuple):
    """The graph of a finer graph's groups of vertices."""

    groups: Int[Array, " fine"]
    shape: Float[Array, " fine"]  # The smoothest signal, or 0 at a vertex that is in no group.
    mass: Float[Array, " coarse"]  # Its energy in each group.
    L: SparseLaplacian


class Entries(NamedTuple):
    """A sparse matrix in coordinate form. Repeated entries add up."""

    rows: Int[Array, " E"]
    columns: Int[Array, " E"]
    values: Float[Array, " E"]


def off_diagonal(L: SparseLaplacian) -> Entries:
    """Lists the off-diagonal entries in the internal order: the slots, and then the list."""
    xp, (size, slots) = namespace(L.slot_columns, L.list_rows), L.slot_columns.shape
    rows = xp.concatenate([xp.arange(size, dtype=L.order.dtype).repeat(slots), L.list_rows])
    columns = xp.concatenate([L.slot_columns.ravel(), L.list_columns])
    return Entries(
        rows, columns, namespace(L.slot_values).concatenate([L.slot_values.ravel(), L.list_values])
    )


def entries(L: SparseLaplacian) -> Entries:
    """Lists all the entries, with the vertices in the user's order."""
    xp, (rows, columns, values) = namespace(*jax.tree.leaves(L)), off_diagonal(L)
    order = xp.asarray(L.order)
    rows, columns = (xp.concatenate([order, order[index]]) for index in (rows, columns))
    return Entries(rows, columns, xp.concatenate([L.diagonal, values]))


def host_matrix(L: SparseLaplacian) -> scipy.sparse.csr_array:
    """L for SciPy, in the user's order."""
    rows, columns, values = entries(jax.device_get(L))
    return scipy.sparse.csr_array((values, (rows, columns)), L.shape)


def weights(L: SparseLaplacian) -> dict[str, Array]:
    """The fields in which L is linear."""
    return {"diagonal": L.diagonal, "slot_values": L.slot_values, "list_values": L.list_values}


def with_fields(L: SparseLaplacian, **fields: Table | bool) -> SparseLaplacian:
    """L with some of its arrays replaced, which may be NumPy's."""
    return dataclasses.replace(L, **cast(dict[str, Any], fields))


@jax.jit  # So that its many gathers are traced and batched once, however often it is called.
def multiply_add(
    L: SparseLaplacian, x: Inexact[Array, "N B"], factor: ArrayLike = 1, plus: ArrayLike = 0
) -> Inexact[Array, "N B"]:
    """factor·Lx + plus, in the internal order and in one pass over memory.

    D − A is applied as Σ wᵢⱼ·(xᵢ − xⱼ): in a rounded degree, a heavy edge drowns the light ones.
    """
    own = x if L.is_combinatorial else 0
    y = jnp.zeros_like(x) if L.is_combinatorial else L.diagonal[:, None] * x
    for slot in range(L.slot_columns.shape[1]):
        y += L.slot_values[:, slot, None] * (within(x, L.slot_columns[:, slot]) - own)
    steps = within(x, L.list_columns) - (within(x, L.list_rows) if L.is_combinatorial else 0)
    rest = factor * L.list_values[:, None] * steps
    return (factor * y + plus).at[L.list_rows].add(rest, mode="promise_in_bounds")


def polynomial_times(
    L: SparseLaplacian, q: Sequence[Table] | Array, x: Inexact[Array, "N B"]
) -> Array:
    """Σ qₖ·Lᵏ·x, by Horner's rule, in the internal order."""
    if len(q) == 1:
        return x * q[0]
    total = multiply_add(L, materialised(x), q[-1], q[-2] * x)
    for k in reversed(range(len(q) - 2)):
        total = multiply_add(L, materialised(total), 1, q[k] * x)
    return total


def rough_diagonal(L: SparseLaplacian, f: Callable[[Array], Array]) -> Float[Array, " N"]:
    """About the diagonal of f(L), by a two-point Gauss rule that matches those of I, L and L².

    So it is exact for a quadratic f, if L is simple.
    """
    squares = (L.slot_values**2).sum(1).at[L.list_rows].add(L.list_values**2)
    tie = sqrt_or_zero(squares)
    return (f(L.diagonal + tie) + f(L.diagonal - tie)) / 2


def reached_from(L: SparseLaplacian, seeds: Bool[Array, " N"]) -> Bool[Array, " N"]:
    """The vertices that some path joins to a seed, in the internal order."""
    rows, columns, values = off_diagonal(L)

    def grow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = state[0].at[rows].max(state[0][columns] & (values != 0))
        return reached, (reached != state[0]).any()

    return loops.while_loop(lambda state: state[1], grow, (seeds, ~seeds.all()))[0]


def net_flow(L: SparseLaplacian, white: Float[Table, "E B"]) -> Float[Array, "N B"]:
    """Noise of covariance D − A: what each edge takes from one end, it gives to the other.

    `white` has a row for each entry of `off_diagonal`, where every edge is listed twice.
    """
    rows, columns, values = off_diagonal(L)
    flow = sqrt_or_zero(-values / 2)[:, None] * white
    zeros = jnp.zeros((L.shape[0], flow.shape[1]), flow.dtype)
    return zeros.at[rows].add(flow).at[columns].add(-flow)


@compiled()
def _product(L: SparseLaplacian, x: Array) -> Array:
    return multiply_add(L, x[L.order])[L.position]


@compiled()
def _dense(L: SparseLaplacian) -> Array:
    rows, columns, values = entries(L)
    return jnp.zeros(L.shape, L.dtype).at[rows, columns].add(values)


class _Layout(NamedTuple):
    order: np.ndarray
    position: np.ndarray
    slots: np.ndarray  # Which entry is in each, or −1 for none.
    listed: np.ndarray  # The other entries.


def from_entries(diagonal: Array, entries: Entries) -> SparseLaplacian:
    """Lays out diag(diagonal) plus the given entries, on the host as far as they are concrete.

    Traced positions all go to the list. `on_device` finishes it.
    """
    size = len(diagonal)
    if is_traced((entries.rows, entries.columns)):
        own = np.arange(size, dtype=np.int32)
        layout = _Layout(own, own, np.zeros((size, 0), np.int32), np.arange(len(entries.rows)))
        return _laid_out(diagonal, entries, layout)
    rows, columns = np.asarray(entries.rows), np.asarray(entries.columns)
    pattern = pattern_of(rows, columns, size)
    L = _laid_out(diagonal, entries, _layout(rows, _breadth_first(pattern)))
    return with_fields(L, is_simple=np.asarray(pattern.nnz == np.sum(rows != columns)))


def in_given_order(diagonal: Array, entries: Entries) -> SparseLaplacian:
    """`from_entries` for a combinatorial Laplacian whose neighbours lie close already."""
    layout = _layout(np.asarray(entries.rows), np.arange(len(diagonal), dtype=np.int32))
    return with_fields(_laid_out(diagonal, entries, layout), bound=2 * diagonal.max())


def on_device(L: SparseLaplacian) -> SparseLaplacian:
    """Moves L to the device, and computes the bound on its eigenvalues."""
    L = jax.device_put(L)  # `jnp.asarray` would compile a program for each field.
    return dataclasses.replace(
        L, bound=_spectral_bound(dataclasses.replace(L, coarser=(), pattern=None))
    )


def _laid_out(diagonal: Array, entries: Entries, layout: _Layout) -> SparseLaplacian:
    own, xp = np.arange(len(diagonal), dtype=np.int32), jnp if is_traced(entries[:2]) else np
    order, position, slots, listed = layout
    rows, columns = xp.asarray(position)[entries.rows], xp.asarray(position)[entries.columns]
    # An empty slot reads the zero that is appended here, and points at its own vertex.
    zero = np.zeros((), entries.values.dtype)
    values = namespace(entries.values).append(entries.values, zero)
    padded_columns = xp.append(columns, own[:1])
    return SparseLaplacian(
        diagonal=diagonal[order],
        slot_values=values[slots],
        slot_columns=xp.where(slots < 0, own[:, None], padded_columns[slots]),
        list_values=values[listed],
        list_rows=rows[listed],
        list_columns=columns[listed],
        order=xp.asarray(order),
        position=xp.asarray(position),
        bound=checks.host(zero),
    )


def _breadth_first(pattern: scipy.sparse.csr_array) -> np.ndarray:
    """Each connected part in turn, outwards from its first vertex of least degree.

    SciPy's reverse Cuthill–McKee breaks ties with an unstable sort, so its order depends on the
    processor, and so would every seeded choice that is made in that order.
    """
    return by_component(pattern, np.argsort(np.diff(pattern.indptr), kind="stable"))


def _layout(rows: np.ndarray, order: np.ndarray) -> _Layout:
    size, position = len(order), np.empty_like(order)
    position[order] = np.arange(size)

    rows = position[rows]
    degrees = np.bincount(rows, minlength=size)
    # One more slot costs `size`, and takes one edge off the list for each vertex that fills it.
    width = sum(_LIST_COST * (degrees > slot).sum() > size for slot in range(_MOST_SLOTS))
    by_row = np.argsort(rows, kind="stable").astype(np.int32)
    rows, firsts = rows[by_row], (degrees.cumsum() - degrees).astype(np.int32)
    rank = np.arange(len(rows), dtype=np.int32) - firsts[rows]
    fits = rank < width
    slots = np.full((size, width), -1, np.int32)
    slots[rows[fits], rank[fits]] = by_row[fits]
    return _Layout(order, position, slots, by_row[~fits])


@compiled()
def _spectral_bound(L: SparseLaplacian) -> Array:
    """λmax(L) ≤ ρ(|L|) ≤ max (|L|v)ᵢ/vᵢ for any positive v; power steps tighten the last."""
    L = lax.stop_gradient(with_fields(L, is_combinatorial=False, **jax.tree.map(abs, weights(L))))

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        image = multiply_add(L, state[0])
        return jnp.fmax(image / image.max(), 1e-12), (image / state[0]).max()

    _, bound = loops.fori_loop(_POWER_STEPS, step, (jnp.ones((L.shape[0], 1), L.dtype), L.bound))
    return jnp.where(bound == 0, 1, bound * (1 + _MARGIN))


@compiled()
def largest_eigenvalue(L: SparseLaplacian) -> Array:
    """λmax itself, as the Rayleigh quotient of a LOBPCG vector, which makes it differentiable."""
    fixed = lax.stop_gradient(L)
    if L.shape[0] <= _LARGEST_DENSE:
        top = eigh(fixed.todense())[1][L.order, -1:]
    else:
        start = jax.random.normal(jax.random.key(0), (L.shape[0], 1), L.dtype)
        scaled = functools.partial(multiply_add, fixed, factor=1 / fixed.bound)
        tolerance = _LOBPCG_TOLERANCE / L.shape[0]  # JAX multiplies it by N.
        _, top, _ = lobpcg_standard(scaled, start, m=_LOBPCG_STEPS, tol=tolerance)
    return (top * multiply_add(L, top)).sum() / (top**2).sum()

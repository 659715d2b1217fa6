"""Applies a Chebyshev series in a sparse Laplacian: Σ cₖ·Tₖ(X)·x, where X = I − 2L/bound.

The number of terms is a traced value, so one compiled program serves every kernel and accuracy.
Derivatives take O(N) memory: the backward pass runs the recurrence in reverse instead of storing
it. Signals are columns here, in the Laplacian's internal vertex order.

References:
    Hammond, Vandergheynst and Gribonval (2011), "Wavelets on graphs via spectral graph theory".
        https://doi.org/10.1016/j.acha.2010.04.005
    Clenshaw (1955), "A note on the summation of Chebyshev series".
        https://doi.org/10.1090/S0025-5718-1955-0071856-0
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact

from gsp_jax.graphs.sparse import SparseLaplacian, multiply_add, weights, with_fields
from gsp_jax.numerics import loops
from gsp_jax.numerics.derivatives import first_order_only, transposable, with_transpose
from gsp_jax.numerics.tracing import own_settings, pytree

MAX_ORDER = 2048

_Weights: TypeAlias = dict[str, Array]
_Linear: TypeAlias = tuple[_Weights, Array, Array]  # L's weights, the coefficients, and x.
_Arguments: TypeAlias = tuple[SparseLaplacian, Array, tuple[Array, Array], Array]


@pytree
class Series:
    """A polynomial that stands for a kernel on [0, bound]."""

    coefficients: Inexact[Array, " terms"]  # All of them: derivatives read a few beyond `order`.
    order: Array
    error: Array  # No value differs from the kernel's by more.
    least_slope_order: Array | None = None  # For a derivative that is far sharper than the kernel.


def apply_series(L: SparseLaplacian, series: Series, x: Inexact[Array, "N B"]) -> Array:
    """The series in L, times each column."""
    x = x.astype(jnp.result_type(x, series.coefficients, L.dtype))
    sharpest = series.order if series.least_slope_order is None else series.least_slope_order
    return _apply(L, series.coefficients.astype(x.dtype), (series.order, sharpest), x)


def moments(
    L: SparseLaplacian, x: Inexact[Array, "N B"], count: int, measure: Callable[[Array], Array]
) -> Array:
    """measure(Tₖ(X)x) for k < count. If it is linear, any series' own is their weighted sum."""

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        current, following = state
        return (following, _recur(L, following, -current)), measure(current)

    return loops.scan(step, (x, _recur(L, x, 0) / 2), length=count)[1]


def _recur(L: SparseLaplacian, x: Array, plus: ArrayLike) -> Array:
    """2Xx + plus."""
    return multiply_add(L, x, -4 / L.bound, 2 * x + plus)


@jax.jit
def _clenshaw(L: SparseLaplacian, c: Array, order: Array, x: Array) -> Array:
    pairs = (order + 1) // 2

    def two_terms(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Two at a time, so that each buffer is overwritten in place and none is copied.
        k, (odd, even) = 2 * (pairs - i), state
        even = _recur(L, odd, c[k] * x - even)
        return _recur(L, even, c[k - 1] * x - odd), even

    odd, even = loops.fori_loop(pairs, two_terms, (jnp.zeros_like(x), jnp.zeros_like(x)))
    return _recur(L, odd / 2, c[0] * x - even)


class _Descent(NamedTuple):
    """The backward pass at term k."""

    term: Array  # Tₖx,
    term_above: Array  # and Tₖ₊₁x.
    back: Array  # The cotangents of Tₖ₊₁x,
    back_above: Array  # and of Tₖ₊₂x.
    of_weights: _Weights  # Their cotangents so far.
    of_coefficients: Array


@jax.jit
def _pull_back(L: SparseLaplacian, c: Array, order: Array, x: Array, g: Array) -> _Linear:
    """The cotangents, for the cotangent g of the result."""

    def ascend(_: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        term, above = terms
        return above, _recur(L, above, -term)

    def descend(i: Array, at: _Descent) -> _Descent:
        k = order - i
        share = jnp.where(k == 0, 0.5, 1).astype(L.dtype)  # T₁ = XT₀, but Tₖ₊₁ = 2XTₖ − Tₖ₋₁.

        def product(w: _Weights) -> Array:
            return multiply_add(with_fields(L, **w), at.term, -4 * share / L.bound)

        (of_weights,) = jax.vjp(product, weights(L))[1](at.back)
        return _Descent(
            term=_recur(L, at.term, -at.term_above),
            term_above=at.term,
            back=_recur(L, share * at.back, c[k] * g - at.back_above),
            back_above=at.back,
            of_weights=jax.tree.map(jnp.add, at.of_weights, of_weights),
            of_coefficients=at.of_coefficients.at[k].set((g * at.term).sum()),
        )

    top = loops.fori_loop(order, ascend, (x, _recur(L, x, 0) / 2))
    zeros = jax.tree.map(jnp.zeros_like, (g, g, weights(L), c))
    bottom = loops.fori_loop(order + 1, descend, _Descent(*top, *zeros))
    return bottom.of_weights, bottom.of_coefficients, bottom.back


@jax.custom_jvp
def _apply(L: SparseLaplacian, c: Array, orders: tuple[Array, Array], x: Array) -> Array:
    series = functools.partial(_clenshaw, L, c, orders[0])
    return with_transpose(series, series, x)  # L is symmetric.


@_apply.defjvp
@own_settings
def _apply_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
    y = _apply(*primals)
    L, c, orders, x = first_order_only(primals)
    # A derivative is a sharper kernel, and takes half as many terms again.
    order = 2 * jnp.minimum(jnp.maximum(*orders) * 3 // 4 + 4, MAX_ORDER // 2)

    def forward(moved: _Linear) -> Array:
        def function(w: _Weights, c: Array, x: Array) -> Array:
            return _clenshaw(with_fields(L, **w), c, order, x)

        return jax.jvp(function, (weights(L), c, x), moved)[1]

    moved = (weights(tangents[0]), tangents[1], tangents[3])
    return y, transposable(forward, lambda g: _pull_back(L, c, order, x, g), moved, y)

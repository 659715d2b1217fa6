"""Differentiation rules that JAX has no ready form for."""

from collections.abc import Callable
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from gsp_jax.numerics import loops
from gsp_jax.numerics.tracing import nan_unless, own_settings

In = TypeVar("In")
Out = TypeVar("Out")


def with_transpose(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], x: Array
) -> Array:
    """`forward(x)`, a square linear map that JAX transposes by calling `backward`.

    `custom_linear_solve` is JAX's one public, batchable carrier of a transpose. It has no
    derivative in what the maps close over, so a `custom_jvp` must stand around this.
    """
    return loops.linear_solve(lambda v: v, x, lambda _, v: forward(v), lambda _, v: backward(v))


def hermitian_map(function: Callable[..., Array], operands: tuple[PyTree, ...], x: Array) -> Array:
    """`function(*operands, x)`, Hermitian in x, for `linear_transpose` whatever it is made of."""

    @jax.custom_jvp
    def apply(operands: tuple[PyTree, ...], x: Array) -> Array:
        return with_transpose(
            lambda v: function(*operands, v), lambda v: function(*operands, v.conj()).conj(), x
        )

    @apply.defjvp
    @own_settings
    def jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        return jax.jvp(lambda operands, x: function(*operands, x), primals, tangents)

    return apply(operands, x)


def transposable(
    forward: Callable[[In], Out], backward: Callable[[Out], In], x: In, like: Out
) -> Out:
    """`with_transpose` for a map between pytrees, whose result is shaped `like` that.

    This lets a loop of traced length stand in a JVP rule and so serve `jvp` and `grad` alike. The
    map is made square by padding each side with zeros shaped like the other.
    """
    zeros = jax.tree.map(jnp.zeros_like, (x, like))
    flat, unravel = ravel_pytree((x, zeros[1]))
    result = with_transpose(
        lambda v: ravel_pytree((zeros[0], forward(unravel(v)[0])))[0],
        lambda v: ravel_pytree((backward(unravel(v)[1]), zeros[1]))[0],
        flat,
    )
    # Sliced first: inside `shard_map`, JAX 0.8 cannot transpose a split with an unused part.
    tail, as_result = ravel_pytree(like)
    return as_result(result[len(flat) - len(tail) :].astype(tail.dtype))


@jax.custom_jvp
def first_order_only(tree: In) -> In:
    """Guards what a derivative rule holds still, whose own derivatives JAX would silently drop."""
    return tree


@first_order_only.defjvp
def _refuse(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise NotImplementedError(
        "second derivatives are not available through a posterior's covariance, or on a sparse "
        "graph: for the latter, use gsp.fourier_basis(L)"
    )


@jax.custom_jvp
def no_derivative(x: ArrayLike, where: ArrayLike = True) -> Array:
    """0, but with the derivative NaN in x: for a result whose dependence on x is not known."""
    return jnp.zeros_like(x)


no_derivative.defjvps(lambda dx, _, x, where: dx * nan_unless(~jnp.asarray(where), 0 * x), None)

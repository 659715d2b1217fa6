"""How this package meets JAX: pytrees, tracers and the settings that it is written for."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.meshes import within_mesh_of

P = ParamSpec("P")
T = TypeVar("T")


def static(**options: Any) -> Any:
    """Marks a field of a `pytree` as structure: changing it compiles anew."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Makes `cls` a frozen dataclass whose fields are the children of a pytree."""
    has_repr = cls.__repr__ is not object.__repr__
    frozen = dataclasses.dataclass(frozen=True, eq=False, repr=not has_repr)(cls)
    return serialisable(jax.tree_util.register_dataclass(frozen))


def own_settings(function: Callable[P, T]) -> Callable[P, T]:
    """Runs `function` with full-precision products and NumPy's promotion, whatever the caller's.

    GPUs and TPUs otherwise round float32 operands to 10 or 7 bits. A custom derivative rule is
    traced after its caller has returned, so it needs this decorator of its own.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            within_mesh_of((args, kwargs)),
        ):
            return function(*args, **kwargs)

    return wrapper


def is_traced(tree: object) -> bool:
    """Whether any number in `tree` is hidden by `jit`, `vmap` or differentiation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_inexact(x: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(x), jnp.inexact)


def number_type(tree: object) -> np.dtype:
    """The type that holds every real or complex number in `tree`."""
    return jnp.result_type(*filter(is_inexact, jax.tree.leaves(tree)))


def nan_unless(ok: ArrayLike, x: Array) -> Array:
    """`x` where `ok`, and NaN elsewhere. It is a factor, so that it reaches gradients as well.

    It is 0/0: XLA's CPU backend would fold a constant NaN through `exp` into a number.
    """
    one_or_zero = jnp.where(ok, 1.0, 0.0)
    return x * jax.lax.optimization_barrier(one_or_zero / one_or_zero)


def materialised(x: ArrayLike) -> Array:
    """Returns x, and makes XLA keep it in memory, where it would recompute it for each gather.

    The CPU backend fuses across an optimisation barrier, but not across a scatter. This one adds 0.
    """
    first = jax.lax.optimization_barrier(jnp.zeros(2, int))
    return jnp.asarray(x).at[first].add(0, mode="promise_in_bounds")


def as_pytree(function: object) -> object:
    """Wraps a plain function so that it can cross `jit`; anything else passes through."""
    if callable(function) and jax.tree_util.all_leaves([function]):
        return jax.tree_util.Partial(function)
    return function


def with_real_type(tree: T, dtype: DTypeLike) -> T:
    """The tree, with each of its real JAX arrays cast to this type."""

    def cast(x: Any) -> Any:
        is_real = isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jnp.floating)
        return x.astype(dtype) if is_real else x

    return jax.tree.map(cast, tree)


def stop_gradient_if_traced(tree: T) -> T:
    """`stop_gradient`, which leaves a concrete value as it is, on the host if it is there."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree

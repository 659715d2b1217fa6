"""How this package meets JAX: pytrees, compilation and the settings that it is written for."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from gsp_jax.numerics import effort
from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.meshes import on_any_mesh, within_mesh_of

P = ParamSpec("P")
T = TypeVar("T")

RUN_ONCE, RUN_OFTEN = 2**19, 2**13
"""The array sizes at which optimising pays, for one pass and for thousands of a solver's steps."""

_IN_NUMPY = 300_000  # At this size, a fit in NumPy takes as long as compiling and running.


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


def compiled(function: Callable[P, T], static_argnames: tuple[str, ...] = ()) -> Callable[P, T]:
    """`jax.jit` under `own_settings`. A small call outside any trace is not optimised."""
    optimised = jax.jit(on_any_mesh(function), static_argnames=static_argnames)

    @own_settings
    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if effort.is_outermost() and not is_traced((args, kwargs)):
            program = optimised.trace(*args, **kwargs).jaxpr
            if effort.is_little_work(getattr(program, "jaxpr", program)):
                return _unoptimised(function, static_argnames)(*args, **kwargs)
        return optimised(*args, **kwargs)

    return wrapper


@functools.cache
def _unoptimised(function: Callable[P, T], static_argnames: tuple[str, ...]) -> Callable[P, T]:
    """`compiled` with the least effort, for a call outside any trace."""
    options = effort.least()
    return own_settings(
        jax.jit(
            on_any_mesh(function),
            static_argnames=static_argnames,
            compiler_options=options,
        )
    )


def compiled_for(*static_argnames: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`compiled`, once for each value of the named arguments."""
    return lambda function: compiled(function, static_argnames)


def compiled_by_size(
    largest: int, *static_argnames: str
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`compiled_for`, with no optimising unless an argument has over `largest` numbers.

    It is for a program with a solver's loop in it, whose work `compiled` cannot count, or one that
    is called too often to be counted each time.
    """

    def decorator(function: Callable[P, T]) -> Callable[P, T]:
        optimised = own_settings(jax.jit(on_any_mesh(function), static_argnames=static_argnames))

        @functools.wraps(function)
        def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
            if effort.is_small(args, largest) and effort.is_outermost() and not is_traced(args):
                return _unoptimised(function, static_argnames)(*args, **kwargs)
            return optimised(*args, **kwargs)

        return wrapper

    return decorator


def stage(largest: int, *static_argnames: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`compiled_by_size`, for a function that is written for NumPy's arrays as well as JAX's.

    Given only NumPy's, and none large, it runs as it stands: compiling would take longer.
    """

    def decorator(function: Callable[P, T]) -> Callable[P, T]:
        program = compiled_by_size(largest, *static_argnames)(function)

        @functools.wraps(function)
        def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
            leaves = jax.tree.leaves((args, kwargs))
            if any(isinstance(leaf, jax.Array) or np.size(leaf) > _IN_NUMPY for leaf in leaves):
                return program(*args, **kwargs)
            with np.errstate(all="ignore"):  # As in JAX, NaN is a value like any other.
                return function(*args, **kwargs)

        return wrapper

    return decorator


def mapped(function: Callable[[Table], T], items: np.ndarray, traced: bool) -> T:
    """`lax.map`. Outside a trace the loop is Python's, so what it calls is not compiled again."""
    if traced:
        return jax.lax.map(function, items)
    return _stacked([function(item) for item in items])


@stage(RUN_ONCE)
def _stacked(trees: list[T]) -> T:
    return jax.tree.map(lambda *leaves: namespace(*leaves).stack(leaves), *trees)


def is_traced(tree: object) -> bool:
    """Whether any number in `tree` is hidden by `jit`, `vmap` or differentiation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def nan_unless(ok: ArrayLike, x: Array) -> Array:
    """`x` where `ok`, and NaN elsewhere. It is a factor, so that it reaches gradients as well.

    It is 0/0: XLA's CPU backend would fold a constant NaN through `exp` into a number.
    """
    one_or_zero = jnp.where(ok, 1.0, 0.0)
    return x * jax.lax.optimization_barrier(one_or_zero / one_or_zero)


def stored(x: ArrayLike) -> Array:
    """`x`, worked out once and kept in memory, where XLA would work it out anew for each gather.

    The CPU backend fuses across an optimisation barrier, but not across a scatter. This one adds 0.
    """
    first = jax.lax.optimization_barrier(jnp.zeros(2, int))
    return jnp.asarray(x).at[first].add(0, mode="promise_in_bounds")


def as_pytree(function: object) -> object:
    """Wraps a plain function so that it can cross `jit`; anything else passes through."""
    if callable(function) and jax.tree_util.all_leaves([function]):
        return jax.tree_util.Partial(function)
    return function

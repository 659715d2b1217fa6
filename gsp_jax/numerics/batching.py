"""Custom batching rules: ways to run a `vmap` that are faster, or safer, than JAX's own."""

import functools
from collections.abc import Callable
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from gsp_jax.numerics import loops
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.exporting import is_at_least
from gsp_jax.numerics.tracing import is_traced, own_settings

P = ParamSpec("P")
T = TypeVar("T")

LAPACK_DEADLOCKS = (0, 10) <= jax.__version_info__[:3] <= (0, 11, 0)
"""Whether batched LAPACK calls block XLA's CPU threads, so that as many at once as there are cores
never return. bench/deadlock.py shows it."""


class Batch(NamedTuple):
    """One level of `vmap`: its size, and for each array of the arguments whether it varies."""

    size: int
    mapped: tuple[PyTree[bool], ...]

    def varies(self, argument: int) -> bool:
        return any(jax.tree.leaves(self.mapped[argument]))

    def vectorised(self, function: Callable[..., T]) -> Callable[..., T]:
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, self.mapped)
        return jax.vmap(function, axes, axis_size=self.size)

    def looped(self, function: Callable[..., T], abreast: int = 1) -> Callable[..., T]:
        """`function` on one member after another. A CPU runs several loops side by side."""

        def run(*args: PyTree) -> T:
            leaves, tree = jax.tree.flatten(args)
            varying = [i for i, mapped in enumerate(jax.tree.leaves(self.mapped)) if mapped]

            def member(own: dict[int, Array]) -> T:
                merged = [own.get(i, shared) for i, shared in enumerate(leaves)]
                return function(*jax.tree.unflatten(tree, merged))

            if not is_at_least(self.size, 2 * abreast):
                return lax.map(member, {i: leaves[i] for i in varying})
            share = -(-self.size // abreast)
            results = [
                lax.map(member, {i: leaves[i][start : start + share] for i in varying})
                for start in range(0, self.size, share)
            ]
            return jax.tree.map(lambda *parts: jnp.concatenate(parts), *results)

        return run


def with_batching(
    function: Callable[..., T], for_batch: Callable[[Batch], Callable[..., T]]
) -> Callable[..., T]:
    """`function`, for which `vmap` runs `for_batch(batch)`. Its derivatives are its own."""

    @own_settings
    def rule(size: int, mapped: list[PyTree[bool]], *args: PyTree) -> tuple[T, PyTree[bool]]:
        result = for_batch(Batch(size, tuple(mapped)))(*args)
        return result, jax.tree.map(lambda _: True, result)

    def wrapper(*args: PyTree) -> T:
        if not is_traced(args):
            return function(*args)
        leaves, tree = jax.tree.flatten(args)
        batchable = jax.custom_batching.custom_vmap(own_settings(lambda *args: function(*args)))
        batchable.def_vmap(rule)
        flat = jax.custom_jvp(lambda *leaves: batchable(*jax.tree.unflatten(tree, leaves)))

        @own_settings
        def jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[T, T]:
            moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

            def partial(moved: dict[int, Array]) -> T:
                leaves = [moved.get(i, primal) for i, primal in enumerate(primals)]
                return function(*jax.tree.unflatten(tree, leaves))

            return jax.jvp(partial, ({i: primals[i] for i in moving},), (moving,))

        flat.defjvp(jvp, symbolic_zeros=True)
        return flat(*leaves)

    return wrapper


def by_platform(cpu: Callable[..., T], other: Callable[..., T]) -> Callable[..., T]:
    """One of two equal functions, chosen by the platform that the program is lowered for."""
    return lambda *args: lax.platform_dependent(*args, cpu=cpu, default=other)


def looped_on_cpu(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, for which `vmap` on a CPU is a loop, so that each member skips what it can."""

    def nested(cpu: Callable[..., T], other: Callable[..., T]) -> Callable[..., T]:
        return with_batching(
            cpu if cpu is other else by_platform(cpu, other),
            lambda batch: nested(batch.looped(cpu), batch.vectorised(other)),
        )

    return functools.wraps(function)(nested(function, function))


def deadlock_free(function: Callable[P, T]) -> Callable[P, T]:
    """A function that calls LAPACK, made safe to `vmap` on the versions of JAX where it is not."""
    return compiled()(looped_on_cpu(function) if LAPACK_DEADLOCKS else function)


def lazy_cond(needed: Array, compute: Callable[..., T], default: T, *operands: PyTree) -> T:
    """Returns `compute(*operands)` if `needed`, and else `default`, without running `compute`.

    Under `vmap`, `lax.cond` runs both branches. This is a `while_loop` of at most one pass instead,
    which runs only if some member of the batch needs it. Outside a trace, a branch that is not
    needed is not even compiled.
    """

    def computed(operands: tuple[PyTree, ...]) -> T:
        return jax.tree.map(lambda new, old: new.astype(old.dtype), compute(*operands), default)

    if not is_traced(needed):
        return computed(operands) if needed else default

    def body(state: tuple[Array, T]) -> tuple[Array, T]:
        # Tied to the loop's state, so that the compiler cannot hoist the work out of the loop.
        _, tied = lax.optimization_barrier((state[0], operands))
        return jnp.array(False), computed(tied)

    return loops.while_loop(lambda state: state[0], body, (needed, default))[1]

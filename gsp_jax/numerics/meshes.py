"""Makes this package's programs work under `shard_map` and on meshes with explicit axes.

On a mesh, the type of an array says how it is sharded and along which axes it varies. JAX's loops
and linear solves refuse arguments whose types differ in that, so the helpers here make them agree.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec, reshard
from jaxtyping import Array, PyTree

P = ParamSpec("P")
T = TypeVar("T")


def is_manual() -> bool:
    """Whether this runs inside `jax.shard_map`."""
    return AxisType.Manual in jax.sharding.get_abstract_mesh().axis_types


def concretely() -> contextlib.AbstractContextManager[object]:
    """Keeps concrete what a trace need not hide. JAX cannot where types mention a mesh."""
    is_typed = {*jax.sharding.get_abstract_mesh().axis_types} - {AxisType.Auto}
    return contextlib.nullcontext() if is_typed else jax.ensure_compile_time_eval()


def within_mesh_of(tree: PyTree) -> contextlib.AbstractContextManager[object]:
    """Enters the explicit mesh of the arguments, if the caller has not said `jax.set_mesh`."""
    if jax.sharding.get_abstract_mesh().empty:
        for x in _arrays(tree):
            if (mesh := jax.typeof(x).sharding.mesh).explicit_axes:
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()


def varying_as(tree: T, other: Callable[[], PyTree]) -> T:
    """`tree`, typed to vary along each axis along which any of it, or of `other()`, does.

    `other` is only traced, and only inside `shard_map`.
    """
    if not is_manual():
        return tree
    axes = _axes_of(tree)
    jax.eval_shape(lambda: axes.update(_axes_of(other())))
    return jax.tree.map(functools.partial(_varied, axes), tree)


def on_any_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, for `jit`, with no need to say how any array in it is spread over devices.

    Inside `shard_map` all its arguments vary as one: JAX's rules for a linear solve and for a
    batched `cond` fail on a mixture. A mesh's Explicit axes are taken for Auto ones, and the result
    is split along its batch as the arguments were.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        arrays = _arrays((args, kwargs))

        def call(prepared: Callable[[Array], Array]) -> T:
            ready = jax.tree.map(lambda x: prepared(x) if _arrays(x) else x, (args, kwargs))
            return function(*ready[0], **ready[1])

        mesh = jax.sharding.get_abstract_mesh()
        axes = _axes_of(arrays) if is_manual() else set()
        if not mesh.explicit_axes:
            return call(lambda x: _varied(axes, x)) if axes else function(*args, **kwargs)
        auto = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
        with jax.sharding.use_abstract_mesh(auto):
            result = call(lambda x: reshard(_varied(axes, x), NamedSharding(auto, PartitionSpec())))
            result = jax.tree.map(_with_batch_first, result)
        return jax.tree.map(
            lambda x: reshard(x, NamedSharding(mesh, _split_like(arrays, x))), result
        )

    return wrapper


def _arrays(tree: PyTree) -> list[jax.core.Tracer]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]


def _axes_of(tree: PyTree) -> set[str]:
    """Along which any of it varies."""
    kinds = map(jax.typeof, _arrays(tree))
    return set().union(
        *(k.manual_axis_type.varying if hasattr(k, "manual_axis_type") else k.vma for k in kinds)
    )


def _varied(axes: set[str], x: Array) -> Array:
    if not (missing := tuple(sorted(axes - _axes_of(x)))):
        return x
    if hasattr(lax, "pcast"):
        return lax.pcast(x, missing, to="varying")
    return lax.pvary(x, missing)  # type: ignore[attr-defined]  # Before JAX 0.8.2.


def _with_batch_first(x: Array) -> Array:
    """Returns x, with the hidden axis of any `vmap` moved to the front by a broadcast.

    A `scan` leaves that axis second, and a cast in JAX up to 0.10.0 then splits the wrong one.
    """
    return jax.numpy.expand_dims(x, 0)[0]


def _split_like(arguments: list[jax.core.Tracer], result: Array) -> PartitionSpec:
    """The first axis that is as long as an argument's split first axis is split likewise."""
    for x in arguments:
        spec, shape = jax.typeof(x).sharding.spec, jax.numpy.shape(result)
        if x.ndim and spec[0] is not None and x.shape[0] in shape:
            return PartitionSpec(*[None] * shape.index(x.shape[0]), spec[0])
    return PartitionSpec()

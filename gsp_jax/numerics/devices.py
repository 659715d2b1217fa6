"""Where work is placed, and what a TPU cannot do."""

import contextlib
from collections.abc import Iterator
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array

from gsp_jax.numerics.tracing import is_traced

T = TypeVar("T")


def default_platform() -> str:
    """Names the platform on which an uncommitted array is computed, such as "cpu" or "tpu"."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


@contextlib.contextmanager
def on_host_in_float64() -> Iterator[None]:
    """Turns float64 on, and makes the CPU the default device. Both settings are this thread's own.

    Where JAX has no CPU backend, as with JAX_PLATFORMS=tpu, the work stays on the default device.
    """
    try:
        placement = jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        placement = contextlib.nullcontext()
    with placement, jax.enable_x64():
        yield


def refused_on_tpu(x: Array) -> Array:
    """Returns x, which is complex or is about to meet an FFT, unless it is double on a TPU.

    XLA would stop on an internal error there, or abort the process. A traced program does not know
    its platform yet, so the refusal is an operation of its own, which raises when it is lowered.
    """
    if jnp.finfo(x.dtype).bits < 64:
        return x
    if is_traced(x):
        return jnp.where(_is_no_tpu.bind(), x, 0)
    return _refuse() if default_platform() == "tpu" else x


def _refuse(*_: object) -> NoReturn:
    raise TypeError(
        "a TPU has no FFT and no complex arithmetic in double precision, and this call needs one "
        "of them: pass float32 or complex64 and call it inside jax.enable_x64(False), or inside "
        'jax.default_device("cpu")'
    )


_is_no_tpu = Primitive("is_no_tpu")
_is_no_tpu.def_impl(lambda: True)  # Outside `jit`, a concrete value has been refused before.
_is_no_tpu.def_abstract_eval(lambda: jax.core.ShapedArray((), bool))
mlir.register_lowering(_is_no_tpu, mlir.lower_fun(lambda: True, multiple_results=False))
mlir.register_lowering(_is_no_tpu, _refuse, platform="tpu")


def where_supported(x: Array) -> Array:
    """Returns any argument, unless it is complex128 on a TPU."""
    return refused_on_tpu(x) if str(getattr(x, "dtype", None)) == "complex128" else x


def on_default_device(tree: T) -> T:
    """The tree, with each JAX array that lies on another platform copied here, uncommitted."""

    def moved(x: Array) -> Array:
        if not isinstance(x, jax.Array) or {a.platform for a in x.devices()} == {
            default_platform()
        }:
            return x
        if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(
                moved(jax.random.key_data(x)), impl=jax.random.key_impl(x)
            )
        return jnp.asarray(jax.device_get(x))

    return jax.tree.map(moved, tree)

"""The one way to compile: `jax.jit`, with no more effort than a call repays.

Optimising takes about half of XLA's time, and a small problem called outside `jit` spends a second
being compiled and a millisecond being solved. The effort rests on the arguments' shapes and kinds
alone, so equal calls give equal bits.
"""

import functools
import math
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend import core

from gsp_jax.numerics.devices import default_platform, where_supported
from gsp_jax.numerics.meshes import on_any_mesh
from gsp_jax.numerics.tracing import is_traced, own_settings

P = ParamSpec("P")
T = TypeVar("T")

RUN_ONCE, RUN_OFTEN = 2**19, 2**13
"""The array sizes at which optimising pays, for one pass and for thousands of a solver's steps."""

_LITTLE_WORK = 2**25  # Unoptimised code writes this many numbers in about 20 ms.
_tools = core if hasattr(core, "jaxprs_in_params") else jax.core  # Where older JAX keeps them.


def compiled(
    *static: str, optimised_above: int | None = None, or_numpy: bool = False
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` under `own_settings`. A small call on a CPU, outside any trace, is not optimised.

    Args:
        static: The arguments for each of whose values it is compiled anew.
        optimised_above: The size of array that makes a call large. Without it the program's work is
            counted, which takes time, and fails on a solver's loop.
        or_numpy: Whether the function is written for NumPy's arrays too. Given only those, it
            then runs as it stands, and compiles nothing.
    """

    def decorator(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def screened(*args: P.args, **kwargs: P.kwargs) -> T:
            args, kwargs = jax.tree.map(where_supported, (args, kwargs))
            return function(*args, **kwargs)

        jit = functools.partial(jax.jit, on_any_mesh(screened), static_argnames=static)
        optimised = jit()
        unoptimised = functools.cache(lambda: jit(compiler_options=least_effort()))

        def is_small(largest: int, *args: P.args, **kwargs: P.kwargs) -> bool:
            if optimised_above is not None:
                return largest <= optimised_above
            program = optimised.trace(*args, **kwargs).jaxpr
            return _is_little_work(getattr(program, "jaxpr", program))

        @own_settings
        def run(largest: int, *args: P.args, **kwargs: P.kwargs) -> T:
            if (
                is_outermost()
                and default_platform() == "cpu"
                and is_small(largest, *args, **kwargs)
            ):
                return unoptimised()(*args, **kwargs)
            return optimised(*args, **kwargs)

        @functools.wraps(function)
        def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
            leaves = jax.tree.leaves((args, kwargs))
            if is_traced(leaves):  # Their sizes may be symbols.
                return own_settings(optimised)(*args, **kwargs)
            largest = max((getattr(leaf, "size", 1) for leaf in leaves), default=0)
            on_host = not any(isinstance(leaf, jax.Array) for leaf in leaves)
            if or_numpy and on_host:
                with np.errstate(all="ignore"):  # As in JAX, NaN is a value like any other.
                    return function(*args, **kwargs)
            return run(largest, *args, **kwargs)

        return wrapper

    return decorator


@functools.cache
def least_effort() -> dict[str, int]:
    """Options for `jit` that skip LLVM's passes. Matrix products and LAPACK are as fast as ever."""
    unoptimised = {"xla_backend_optimization_level": 0}
    older_generator = unoptimised | {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=older_generator).lower().compile()
    except jax.errors.JaxRuntimeError:  # It is quicker still, but gone from JAX 0.12.
        return unoptimised
    return older_generator


def is_outermost() -> bool:
    """Whether no transformation is tracing this call. Only then may a `jit` have options."""
    current = _tools.get_opaque_trace_state()
    with jax.core.eval_context():
        return current == _tools.get_opaque_trace_state()


@functools.lru_cache(maxsize=256)
def _is_little_work(program: core.Jaxpr) -> bool:
    return _numbers_written(program) < _LITTLE_WORK


def _numbers_written(program: core.Jaxpr) -> float:
    """An upper estimate, which is infinite if a loop's length is not known."""
    total = 0.0
    for equation in program.eqns:
        if equation.primitive.name == "while":
            return math.inf
        inner = sum(map(_numbers_written, _tools.jaxprs_in_params(equation.params)))
        own = sum(getattr(variable.aval, "size", 0) for variable in equation.outvars)
        total += inner * max(equation.params.get("length", 1), 1) if inner else own
    return total

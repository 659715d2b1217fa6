"""Decides whether a call is worth optimising, which takes about half of XLA's time to compile it.

A small problem called outside `jit` spends a second being compiled and a millisecond being solved.
The choice rests on the program's shapes alone, so equal calls give equal bits.
"""

import functools
import math

import jax
from jax.extend import core

_LITTLE_WORK = 2**25  # Unoptimised code writes this many numbers in about 20 ms.
_tools = core if hasattr(core, "jaxprs_in_params") else jax.core  # Where older JAX keeps them.


@functools.cache
def least() -> dict[str, int]:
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
def is_little_work(program: core.Jaxpr) -> bool:
    return jax.default_backend() == "cpu" and _numbers_written(program) < _LITTLE_WORK


def is_small(arguments: object, largest: int) -> bool:
    sizes = [getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments)]
    return jax.default_backend() == "cpu" and max(sizes) <= largest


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

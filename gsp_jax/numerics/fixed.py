"""Numbers that JAX's transformations and our fits leave alone."""

from typing import TypeVar

import jax
import numpy as np

from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.tracing import is_traced

T = TypeVar("T")


class Fixed(float):
    """A float that is a pytree with no leaves: its value is part of the tree's structure."""

    def __repr__(self) -> str:
        return f"gsp.fixed({float(self)!r})"


jax.tree_util.register_pytree_node(Fixed, lambda x: ((), float(x)), lambda x, _: Fixed(x))
serialisable(Fixed)


def fixed(value: float) -> float:
    """Marks a kernel's number as one that is not traced, differentiated or fitted.

    The number stays a Python number inside `jit`, `vmap` and `grad`, so each value compiles anew.
    `MaternKernel(5.0, gsp.fixed(2))` thus keeps ν = 2 in `fit_psd`, and is known to have a
    polynomial precision wherever it is passed.

    Args:
        value: One real number, which may be infinite.

    Returns:
        A float with that value, which is a pytree with no leaves.

    Raises:
        TypeError: If `value` is traced, or is not one real number.

    Examples:
        >>> jax.tree.leaves(gsp.MaternKernel(5.0, gsp.fixed(2), 3.0))
        [5.0, 3.0]
    """
    if is_traced(value) or np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"gsp.fixed takes one real number that is not traced, not {value!r}")
    return Fixed(value)


def plain(number: T) -> T:
    """A fixed number as Python's own float, which JAX types weakly. Anything else as it is."""
    return float(number) if isinstance(number, Fixed) else number  # type: ignore[return-value]

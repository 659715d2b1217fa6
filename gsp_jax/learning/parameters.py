"""A kernel and a noise variance as one vector, in which a step is a factor on each number."""

from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTreeDef

from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.fixed import Fixed, plain
from gsp_jax.numerics.tracing import pytree, static

PSD = TypeVar("PSD", bound=Callable[..., ArrayLike])


@pytree
class Parameters(Generic[PSD]):
    """Leaves that are no numbers, such as an Equinox module's functions, stay as they are."""

    numbers: list[Array]
    arrays: dict[int, Array]  # The leaves that are not fitted, by their places: arrays,
    others: tuple[tuple[int, object], ...] = static()  # and all else.
    structure: PyTreeDef = static()

    @property
    def origin(self) -> Float[Array, " P"]:
        return jnp.zeros_like(ravel_pytree(self.numbers)[0])

    def at(self, theta: Float[Array, " P"]) -> tuple[PSD, Array]:
        queue, fixed = iter(_moved(self.numbers, theta)), self.arrays | dict(self.others)
        leaves = [fixed[i] if i in fixed else next(queue) for i in range(self.structure.num_leaves)]
        kernel, noise = self.structure.unflatten(leaves)
        return kernel, jnp.asarray(plain(noise), theta.dtype)


@compiled()
def _moved(numbers: list[Array], theta: Array) -> list[Array]:
    """A number moves by a factor, so that it keeps its sign; one that starts at 0, by a sum."""
    start, unravel = ravel_pytree(numbers)
    factor = jnp.exp(jnp.where((start == 0) | jnp.isinf(start), 0, theta))
    return unravel(jnp.where(start == 0, theta, start * factor))


def parameters_of(
    start: tuple[PSD, ArrayLike], dtype: np.dtype, evaluate: Callable[[PSD], object]
) -> Parameters[PSD]:
    """Whole numbers are fitted too, unless the kernel needs them whole, as a count or an index."""
    leaves, structure = jax.tree.flatten(start)

    def split(kinds: str) -> Parameters[PSD]:
        numbers, arrays, others = [], {}, []
        for place, leaf in enumerate(leaves):
            is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
            if (is_array or isinstance(leaf, int | float)) and jnp.result_type(leaf).kind in kinds:
                numbers.append(jnp.asarray(leaf, dtype))
            elif is_array:
                arrays[place] = leaf
            else:
                others.append((place, leaf))
        return Parameters(numbers, arrays, tuple(others), structure)

    everything = split("fiu")
    is_fixed = [
        isinstance(a, Fixed) for a in jax.tree.leaves(start, lambda a: isinstance(a, Fixed))
    ]
    if not everything.numbers or len(everything.numbers) + sum(is_fixed) < 2:  # One is the noise.
        raise TypeError(
            "cov_x must be a callable pytree of numbers, such as gsp.HeatKernel(), and some number "
            "must be free to be fitted"
        )
    try:
        jax.eval_shape(lambda p: evaluate(p.at(p.origin)[0]), everything)
    except (TypeError, IndexError):
        return split("f")
    return everything

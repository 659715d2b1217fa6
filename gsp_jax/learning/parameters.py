"""A kernel and a noise variance as one vector, in which a step is a factor on each number."""

from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTreeDef

from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.tracing import pytree, static

PSD = TypeVar("PSD", bound=Callable[..., ArrayLike])


@pytree
class Parameters(Generic[PSD]):
    """Leaves that are no numbers, such as an Equinox module's functions, stay as they are."""

    numbers: list[Array]
    noise: Array
    arrays: dict[int, Array]  # The leaves that are not fitted, by their places: arrays,
    others: tuple[tuple[int, object], ...] = static()  # and all else.
    structure: PyTreeDef = static()

    @property
    def origin(self) -> Float[Array, " P"]:
        return jnp.zeros_like(ravel_pytree((self.numbers, self.noise))[0])

    def at(self, theta: Float[Array, " P"]) -> tuple[PSD, Array]:
        numbers, noise = _moved((self.numbers, self.noise), theta)
        queue, fixed = iter(numbers), self.arrays | dict(self.others)
        leaves = [fixed[i] if i in fixed else next(queue) for i in range(self.structure.num_leaves)]
        return self.structure.unflatten(leaves), noise


@compiled()
def _moved(tree: tuple[list[Array], Array], theta: Array) -> tuple[list[Array], Array]:
    """A number moves by a factor, so that it keeps its sign; one that starts at 0, by a sum."""
    start, unravel = ravel_pytree(tree)
    return unravel(jnp.where(start == 0, theta, start * jnp.exp(jnp.where(start == 0, 0, theta))))


def parameters_of(kernel: PSD, noise: Array, evaluate: Callable[[PSD], object]) -> Parameters[PSD]:
    """Whole numbers are fitted too, unless the kernel needs them whole, as a count or an index."""
    leaves, structure = jax.tree.flatten(kernel)

    def split(kinds: str) -> Parameters[PSD]:
        numbers, arrays, others = [], {}, []
        for place, leaf in enumerate(leaves):
            is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
            if (is_array or isinstance(leaf, int | float)) and jnp.result_type(leaf).kind in kinds:
                numbers.append(jnp.asarray(leaf, noise.dtype))
            elif is_array:
                arrays[place] = leaf
            else:
                others.append((place, leaf))
        return Parameters(numbers, noise, arrays, tuple(others), structure)

    everything = split("fiu")
    if not everything.numbers:
        raise TypeError(
            "cov_x must be a callable pytree of numbers, such as gsp.HeatKernel(), to be fitted"
        )
    try:
        jax.eval_shape(lambda p: evaluate(p.at(p.origin)[0]), everything)
    except (TypeError, IndexError):
        return split("f")
    return everything

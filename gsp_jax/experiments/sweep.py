"""Maps a pure function over a parameter grid and random keys, on every device there is."""

import math
import operator
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray, PyTree
from tqdm import tqdm

from gsp_jax.experiments import checkpoints
from gsp_jax.numerics import checks

_SAME, _NEAR_ZERO = 1e-3, 1e-5  # Relative: how far another build's results may differ by rounding.


class _Inputs(NamedTuple):
    axes: list[PyTree]  # Each parameter's values.
    keys: np.ndarray  # Their raw data.


def sweep(
    function: Callable[..., PyTree],
    grid: Mapping[str, PyTree],
    keys: PRNGKeyArray,
    *,
    chunk_size: int = 64,
    folder: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> PyTree:
    """Evaluates `function(key, **parameters)` for every combination of parameters and key.

    Chunks of points are vmapped and sharded over all devices. After `jax.distributed.initialize`,
    every host makes the same call and gets the whole result. Chunk size and device count change
    nothing but rounding.

    Args:
        function: A pure, traceable function that returns a pytree of arrays.
        grid: Each parameter's values: an array, or a pytree of arrays, along the first axis.
        keys: Random keys, (runs,). Every combination meets the same ones.
        chunk_size: The most points on one device at a time, which bounds its memory.
        folder: Where finished chunks are kept, by the first host. A later call resumes from them,
            and refuses the folder of a different sweep.
        progress: Whether to show a progress bar.

    Returns:
        The function's pytree, of NumPy arrays with leading axes (*grid sizes, runs).
    """
    if not jax.dtypes.issubdtype(keys.dtype, jax.dtypes.prng_key):
        keys = jax.random.wrap_key_data(keys)
    if keys.ndim != 1 or keys.size == 0:
        raise ValueError("keys must be a vector of keys, such as jax.random.split(key, runs)")
    axes = [_axis(name, values) for name, values in grid.items()]
    shape = (*(len(jax.tree.leaves(axis)[0]) for axis in axes), len(keys))
    total, inputs = math.prod(shape), _Inputs(axes, np.asarray(jax.random.key_data(keys)))
    generator = jax.random.key_impl(keys)

    def point(index: Array, inputs: _Inputs) -> PyTree:
        *places, run = jax.numpy.unravel_index(index, shape)
        parameters = {
            name: jax.tree.map(operator.itemgetter(place), axis)
            for name, axis, place in zip(grid, inputs.axes, places, strict=True)
        }
        return function(jax.random.wrap_key_data(inputs.keys[run], impl=generator), **parameters)

    traced, form = jax.make_jaxpr(point, return_shape=True)(np.int32(0), inputs)
    results = [np.zeros((total, *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(form)]
    devices, done = jax.device_count(), np.zeros(total, bool)
    width = devices * min(checks.integer(chunk_size, "chunk_size"), -(-total // devices))
    evaluate, leader = _sharded(point, inputs, width), jax.process_index() == 0

    if folder is not None:
        own = checkpoints.identity(traced, [*grid, *jax.tree.leaves(inputs)], results)
        if _resume(Path(folder), own, results, done) and done.any():
            sample = np.flatnonzero(done)[np.linspace(0, done.sum() - 1, width).astype(int)]
            if not all(map(_agree, evaluate(sample), (leaf[sample] for leaf in results))):
                raise checkpoints.different(Path(folder), "function")
    with tqdm(total=total, initial=int(done.sum()), disable=not (progress and leader)) as bar:
        for start, stop in _chunks(done, width):
            for leaf, new in zip(results, evaluate(np.arange(start, stop)), strict=True):
                leaf[start:stop] = new
            if folder is not None and leader:
                checkpoints.save(Path(folder), start, stop, results)
            bar.update(stop - start)
    leaves = (leaf.reshape(*shape, *leaf.shape[1:]) for leaf in results)
    return jax.tree.unflatten(jax.tree.structure(form), leaves)


def _axis(name: str, values: PyTree) -> PyTree:
    """One parameter's values as a pytree of host arrays. A list of values is stacked."""
    if isinstance(values, list | tuple | range) and len(values) and not hasattr(values, "_fields"):
        values = jax.tree.map(lambda *leaves: np.stack(leaves), *values)
    values = jax.tree.map(np.asarray, values)
    leaves = jax.tree.leaves(values)
    lengths = {leaf.shape[:1] for leaf in leaves}
    if len(lengths) != 1 or lengths & {(), (0,)} or any(a.dtype.kind in "OUS" for a in leaves):
        raise ValueError(f"grid[{name!r}] must hold numbers, with one first axis that is not empty")
    return values


def _sharded(
    point: Callable[[Array, _Inputs], PyTree], inputs: _Inputs, width: int
) -> Callable[[np.ndarray], list[np.ndarray]]:
    """A function from at most `width` indices to the leaves of their results, on every host."""
    mesh, split, whole = Mesh(jax.devices(), "points"), PartitionSpec("points"), PartitionSpec()
    mapped = jax.shard_map(
        jax.vmap(point, (0, None)),
        mesh=mesh,
        in_specs=(split, whole),
        out_specs=split,
    )
    program = jax.jit(mapped, out_shardings=NamedSharding(mesh, whole))

    def place(array: np.ndarray, spec: PartitionSpec = whole) -> jax.Array:
        return jax.make_array_from_callback(
            array.shape, NamedSharding(mesh, spec), array.__getitem__
        )

    shared = jax.tree.map(place, inputs)

    def evaluate(indices: np.ndarray) -> list[np.ndarray]:
        padded = np.pad(indices, (0, width - len(indices)), "edge").astype(np.int32)
        leaves = jax.tree.leaves(program(place(padded, split), shared))
        return [np.asarray(leaf)[: len(indices)] for leaf in leaves]

    return evaluate


def _resume(
    folder: Path, own: checkpoints.Identity, results: list[np.ndarray], done: np.ndarray
) -> bool:
    """`checkpoints.restore` on the first host, with its outcome sent to the others."""
    unproven, failure = False, None
    if jax.process_index() == 0:
        try:
            unproven = checkpoints.restore(folder, own, results, done)
        except (OSError, ValueError) as error:
            failure = error
    if jax.process_count() > 1:
        flags = np.array([unproven, failure is not None])
        for array in (flags, done, *results):
            raw = array.reshape(-1).view(np.uint8)
            raw[:] = multihost_utils.broadcast_one_to_all(raw)
        unproven = bool(flags[0])
        if flags[1] and failure is None:
            failure = ValueError(f"the first host refused folder {folder}")
    if failure is not None:
        raise failure
    return unproven


def _agree(new: np.ndarray, old: np.ndarray) -> bool:
    size = np.abs(old[np.isfinite(old)] * 1.0).max(initial=0)
    return np.allclose(new, old, rtol=_SAME, atol=_NEAR_ZERO * size, equal_nan=True)


def _chunks(done: np.ndarray, width: int) -> Iterator[tuple[int, int]]:
    """Ranges of at most `width` points that cover what is not done."""
    edges = np.flatnonzero(np.diff(np.r_[True, done, True])).tolist()
    for first, last in zip(edges[::2], edges[1::2], strict=True):
        yield from ((start, min(start + width, last)) for start in range(first, last, width))

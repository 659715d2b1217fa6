"""Maps a pure function over a parameter grid and random keys, on every device there is."""

import functools
import itertools
import math
import operator
import os
from collections.abc import Callable, Collection, Mapping, Sequence, Set, Sized
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.extend.core import ClosedJaxpr
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray, PyTree
from tqdm import tqdm

from gsp_jax.experiments import checkpoints
from gsp_jax.experiments.checkpoints import Folder
from gsp_jax.numerics import checks

_SAME, _NEAR_ZERO = 1e-3, 1e-5  # Relative: how far another build's results may differ by rounding.


class _Inputs(NamedTuple):
    axes: list[PyTree]  # Each parameter's values.
    keys: Any  # Their raw data, on the host or traced.


_Program: TypeAlias = Callable[[_Inputs], PyTree]
"""The function, for one value of each axis and one key."""


def sweep(
    function: Callable[..., PyTree],
    grid: Mapping[str, PyTree],
    keys: PRNGKeyArray,
    *,
    chunk_size: int = 64,
    folder: str | os.PathLike[str] | None = None,
    progress: bool = False,
    static: Collection[str] = (),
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
        folder: Where finished chunks are kept, by the first host. A later call resumes from them.
            It may have more keys or more values, and then runs only the new points. The folder of
            a different sweep is refused.
        progress: Whether to show a progress bar.
        static: The names of axes whose values are passed as they are, and not traced: a number of
            samples, a name or a function. Each combination of those is compiled apart. The result
            must have the same shapes for all.

    Returns:
        The function's pytree, of NumPy arrays with leading axes (*grid sizes, runs).

    Raises:
        ValueError: If an axis is empty or holds no numbers and is not static, if static values give
            results of different shapes, or if the folder holds another sweep.

    Examples:
        >>> keys = jax.random.split(jax.random.key(0), 5)
        >>> grid = {"a": [1, 2], "b": [10, 20, 30]}
        >>> products = gsp.sweep(lambda key, a, b: a * b, grid, keys)
        >>> products.shape, products[..., 0].tolist()
        ((2, 3, 5), [[10, 20, 30], [20, 40, 60]])
    """
    if not jax.dtypes.issubdtype(keys.dtype, jax.dtypes.prng_key):
        keys = jax.random.wrap_key_data(keys)
    if keys.ndim != 1 or keys.size == 0:
        raise ValueError("keys must be a vector of keys, such as jax.random.split(key, runs)")
    fixed, chunk_size = _static_axes(grid, static), checks.integer(chunk_size, "chunk_size")
    axes = {name: _axis(name, values) for name, values in grid.items() if name not in fixed}
    inputs = _Inputs(list(axes.values()), np.asarray(jax.random.key_data(keys)))
    shape = [len(jax.tree.leaves(axis)[0]) for axis in (*inputs.axes, inputs.keys)]

    def at(settings: Sequence[object], values: _Inputs) -> PyTree:
        key = jax.random.wrap_key_data(values.keys, impl=jax.random.key_impl(keys))
        return function(key, **dict(zip([*fixed, *axes], [*settings, *values.axes], strict=True)))

    # The static axes come first here, so that each program has one range of the points.
    combinations = list(itertools.product(*fixed.values()))
    programs = [functools.partial(at, settings) for settings in combinations]
    traces, form = _traced(programs, combinations, inputs)
    each = math.prod(shape)
    done = np.zeros(len(programs) * each, bool)
    results = [np.zeros((len(done), *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(form)]
    kept, is_leader, is_unproven = None, jax.process_index() == 0, False
    if folder is not None:
        kept = Folder(Path(folder), _identity(fixed, list(axes), inputs, traces, results))
        is_unproven = _resume(kept, results, done)

    ranges, devices = np.arange(len(done)).reshape(-1, each), jax.device_count()
    most = int((~done[ranges]).sum(1).max()) or each
    width = devices * min(chunk_size, -(-most // devices))
    runs = [
        (_sharded(f, inputs, shape, width), own) for f, own in zip(programs, ranges, strict=True)
    ]
    for evaluate, own in runs:
        if kept and is_unproven and (old := own[done[own]]).size:
            sample = old[np.linspace(0, len(old) - 1, width).astype(int)]
            if not all(map(_agree, evaluate(sample % each), (leaf[sample] for leaf in results))):
                raise kept.different("function")
    with tqdm(
        total=len(done), initial=int(done.sum()), disable=not (progress and is_leader)
    ) as bar:
        for evaluate, own in runs:
            new = own[~done[own]]
            for points in (new[start : start + width] for start in range(0, len(new), width)):
                for leaf, values in zip(results, evaluate(points % each), strict=True):
                    leaf[points] = values
                if kept and is_leader:
                    kept.save(points, results)
                bar.update(len(points))

    sizes, places = [*map(len, fixed.values()), *shape], [list(grid).index(name) for name in fixed]
    leaves = (leaf.reshape(*sizes, *leaf.shape[1:]) for leaf in results)
    ordered = (np.moveaxis(leaf, range(len(fixed)), places) for leaf in leaves)
    return jax.tree.unflatten(jax.tree.structure(form), ordered)


def _static_axes(grid: Mapping[str, PyTree], static: Collection[str]) -> dict[str, list[object]]:
    names = {static} if isinstance(static, str) else set(static)
    if unknown := names - grid.keys():
        raise ValueError(f"static names {min(unknown)!r}, which is no axis of the grid")
    for name in names:
        values = grid[name]
        if isinstance(values, str | Set) or not isinstance(values, Sized) or not len(values):
            raise ValueError(f"grid[{name!r}] must be a list of values that is not empty")
    return {name: list(values) for name, values in grid.items() if name in names}


def _traced(
    programs: Sequence[_Program], combinations: list[tuple[object, ...]], inputs: _Inputs
) -> tuple[list[ClosedJaxpr], PyTree]:
    """Each program at one point, and the shapes of the result, which all must share."""
    first = jax.tree.map(operator.itemgetter(0), inputs)
    traces, forms = zip(
        *(jax.make_jaxpr(f, return_shape=True)(first) for f in programs), strict=True
    )
    types = [jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", form) for form in forms]
    for own, settings in zip(types, combinations, strict=True):
        if own != types[0]:
            raise ValueError(
                f"the function returns {types[0]} for the static values {combinations[0]}, but "
                f"{own} for {settings}: pad its results to one shape, or sweep those apart"
            )
    return list(traces), forms[0]


def _identity(
    fixed: dict[str, list[object]],
    names: list[str],
    inputs: _Inputs,
    traces: list[ClosedJaxpr],
    results: list[np.ndarray],
) -> checkpoints.Identity:
    axes = [jax.tree.leaves(axis) for axis in (*inputs.axes, inputs.keys)]
    static = [checkpoints.labels([checkpoints.text_of(v)] for v in axis) for axis in fixed.values()]

    def in_format_1(lengths: Sequence[int]) -> str:
        leaves = (
            leaf[:length] for axis, length in zip(axes, lengths, strict=False) for leaf in axis
        )
        return "" if fixed else checkpoints.digest([*names, *leaves])

    return checkpoints.Identity(
        [*fixed, *names],
        [*static, *(checkpoints.labels(zip(*axis, strict=True)) for axis in axes)],
        [[str(leaf.dtype), *leaf.shape[1:]] for leaf in results],
        dict(map(checkpoints.program_entry, itertools.product(*static), traces)),
        in_format_1,
    )


def _axis(name: str, values: PyTree) -> PyTree:
    """One parameter's values as a pytree of host arrays. A list of values is stacked."""
    if isinstance(values, list | tuple | range) and len(values) and not hasattr(values, "_fields"):
        values = jax.tree.map(lambda *leaves: np.stack(leaves), *values)
    values = jax.tree.map(np.asarray, values)
    leaves = jax.tree.leaves(values)
    lengths = {leaf.shape[:1] for leaf in leaves}
    if len(lengths) != 1 or lengths & {(), (0,)} or any(a.dtype.kind in "OUS" for a in leaves):
        raise ValueError(
            f"grid[{name!r}] must hold numbers, with one first axis that is not empty: for other "
            f"values, pass static=({name!r},)"
        )
    return values


def _sharded(
    at: _Program, inputs: _Inputs, shape: list[int], width: int
) -> Callable[[np.ndarray], list[np.ndarray]]:
    """A function from at most `width` indices to the leaves of their results, on every host."""

    def point(index: Array, inputs: _Inputs) -> PyTree:
        *places, run = jax.numpy.unravel_index(index, shape)
        values = [
            jax.tree.map(operator.itemgetter(place), axis)
            for axis, place in zip(inputs.axes, places, strict=True)
        ]
        return at(_Inputs(values, inputs.keys[run]))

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


def _resume(folder: Folder, results: list[np.ndarray], done: np.ndarray) -> bool:
    """`Folder.restore` on the first host, with its outcome sent to the others."""
    unproven, failure = False, None
    if jax.process_index() == 0:
        try:
            unproven = folder.restore(results, done)
        except (OSError, ValueError) as error:
            failure = error
    if jax.process_count() > 1:
        flags = np.array([unproven, failure is not None])
        for array in (flags, done, *results):
            raw = array.reshape(-1).view(np.uint8)
            raw[:] = multihost_utils.broadcast_one_to_all(raw)
        unproven = bool(flags[0])
        if flags[1] and failure is None:
            failure = ValueError(f"the first host refused folder {folder.path}")
    if failure is not None:
        raise failure
    return unproven


def _agree(new: np.ndarray, old: np.ndarray) -> bool:
    size = np.abs(old[np.isfinite(old)] * 1.0).max(initial=0)
    return np.allclose(new, old, rtol=_SAME, atol=_NEAR_ZERO * size, equal_nan=True)

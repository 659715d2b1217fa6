"""The folder in which a sweep keeps its finished chunks.

Format 2 is `sweep.json` and the chunks. The manifest lists each grid that the folder has been run
with, as a digest of every value on every axis. `chunk-START-STOP.npz` holds finished points of the
first grid, and `chunk-START-STOP-G.npz` those of grid G: their flat indices as `points`, and an
array `leaf0`, `leaf1`, … for each leaf of the result.

Format 1 has one grid, which is known only by one digest, and its chunks hold whole ranges.
"""

import collections
import functools
import hashlib
import itertools
import json
import math
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from gsp_jax.numerics.atomic import UNFINISHED, atomically

FORMAT = 2

_DIGITS = 16  # Of a value's digest.

Grid: TypeAlias = list[list[str]]
"""The labels of the values on each axis. The keys are the last."""


class Identity(NamedTuple):
    """What tells one sweep from another."""

    names: list[str]
    grid: Grid
    results: list[list[Any]]  # The type and the shape of each leaf, for one point.
    programs: dict[str, str]  # By the labels of the static values, and of the build.
    in_format_1: Callable[[Sequence[int]], str]  # The digest of so many first values of each axis.


def labels(values: Iterable[Iterable[object]]) -> list[str]:
    """A digest of each value's parts. A value that repeats is told apart by its turn."""
    turns: dict[str, Iterator[int]] = collections.defaultdict(itertools.count)
    return [f"{own}-{next(turns[own])}" for own in (digest(v)[:_DIGITS] for v in values)]


def text_of(value: object) -> str:
    """The same in every process."""
    return re.sub(r"0x[0-9a-f]+", "", repr(value))


def program_entry(static: Iterable[str], traced: ClosedJaxpr) -> tuple[str, str]:
    return " ".join([*static, _build()]), digest([text_of(traced), *_constants(traced)])


class Folder:
    """Nothing in it is written before the first new chunk is."""

    def __init__(self, path: Path, own: Identity) -> None:
        self.path, self.own, self.manifest = path, own, path / "sweep.json"
        self.grids: list[Grid] = []
        self.programs: dict[str, str] = {}
        self.is_listed = False

    def restore(self, results: list[np.ndarray], done: np.ndarray) -> bool:
        """Reads the chunks into `results`, and marks them `done`.

        Returns:
            Whether the function is still unproven, because other library versions traced it.
        """
        self.path.mkdir(parents=True, exist_ok=True)
        if self.manifest.exists():
            self._read_manifest()
        elif any(not path.name.startswith(UNFINISHED) for path in self.path.iterdir()):
            raise ValueError(f"folder {self.path} holds files and no sweep: choose an empty one")
        places = [_places(grid, self.own.grid) for grid in self.grids]
        for path in self.path.glob("chunk-*.npz"):
            try:
                start, stop, number = [*map(int, path.stem.split("-")[1:]), 0][:3]
                with path.open("rb") as file, np.load(file) as chunk:
                    points = places[number][chunk.get("points", np.arange(start, stop))]
                    is_wanted = points >= 0
                    for k, leaf in enumerate(results):
                        leaf[points[is_wanted]] = chunk[f"leaf{k}"].view(leaf.dtype)[is_wanted]
            except (OSError, EOFError, LookupError, ValueError, zipfile.BadZipFile):
                raise ValueError(
                    f"{path} is damaged: delete it, and it is computed again"
                ) from None
            done[points[is_wanted]] = True
        is_stored = map(np.any, done.reshape(len(self.own.programs), -1))
        return not set(itertools.compress(self.own.programs, is_stored)) <= self.programs.keys()

    def save(self, points: np.ndarray, results: list[np.ndarray]) -> None:
        own = self.own
        if not self.is_listed:
            if own.grid not in self.grids:
                self.grids.append(own.grid)
            manifest = {"format": FORMAT, "names": own.names, "results": own.results}
            manifest |= {"programs": self.programs | own.programs, "grids": self.grids}
            with atomically(self.manifest) as draft:
                draft.write_text(json.dumps(manifest, indent=1))
            self.is_listed = True
        number = self.grids.index(own.grid)
        name = f"chunk-{points[0]}-{points[-1] + 1}{f'-{number}' if number else ''}.npz"
        leaves: dict[str, Any] = {f"leaf{k}": leaf[points] for k, leaf in enumerate(results)}
        with atomically(self.path / name) as draft:
            np.savez(draft, allow_pickle=False, format=FORMAT, points=points, **leaves)

    def different(self, what: str) -> ValueError:
        return ValueError(f"folder {self.path} holds a sweep with different {what}: choose another")

    def _read_manifest(self) -> None:
        own, version = self.own, None
        try:
            saved = dict(json.loads(self.manifest.read_text()))
            if (version := saved["format"]) == 1:
                saved = _upgraded(saved, own)
            if version in (1, FORMAT):
                names, results = saved["names"], saved["results"]
                self.grids, self.programs = saved["grids"], saved["programs"]
        except (LookupError, TypeError, ValueError):
            what = f"is no whole file of format {version}" if version else "is damaged"
            raise ValueError(f"{self.manifest} {what}: choose another folder") from None
        if version not in (1, FORMAT):
            raise ValueError(f"{self.manifest} has format {version}: upgrade gsp_jax to read it")
        if names != own.names or not all(map(_is_nested, self.grids[0], own.grid)):
            raise self.different(
                "grid or keys (an axis may gain or lose values, but not change them)"
            )
        if results != own.results:
            raise self.different("results")
        if any(self.programs.get(label, text) != text for label, text in own.programs.items()):
            raise self.different("function")


def _upgraded(saved: dict[str, Any], own: Identity) -> dict[str, Any]:
    """Format 1's grid is looked for among the beginnings of this one's axes."""
    totals = {total for _, total, *_ in saved["results"]}
    results = [[dtype, *shape] for dtype, _, *shape in saved["results"]]
    lengths = itertools.product(*(range(1, len(axis) + 1) for axis in own.grid))
    for shape in (shape for shape in lengths if math.prod(shape) in totals):
        if own.in_format_1(shape) == saved["points"]:
            grid = [axis[:length] for axis, length in zip(own.grid, shape, strict=True)]
            return {"names": own.names, "results": results, "grids": [grid], "programs": {}}
    return {"names": None, "results": results, "grids": [], "programs": {}}


def _is_nested(a: list[str], b: list[str]) -> bool:
    """Whether the longer axis has the shorter one's values, in their order."""
    shorter, longer = sorted((a, b), key=len)
    rest = iter(longer)
    return all(label in rest for label in shorter)


def _places(old: Grid, new: Grid) -> np.ndarray:
    """The flat index in the new grid of each point of the old one, or −1."""
    numbers = np.arange(math.prod(map(len, new))).reshape([len(axis) for axis in new])
    places = [{label: place for place, label in enumerate(axis)} for axis in new]
    chosen = [[at.get(label, -1) for label in axis] for at, axis in zip(places, old, strict=True)]
    return np.pad(numbers, (0, 1), constant_values=-1)[np.ix_(*chosen)].ravel()


def digest(items: Iterable[object]) -> str:
    total = hashlib.sha256()
    for item in items:
        if isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
            item = jax.random.key_data(item)
        array = np.asarray(item)
        total.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return total.hexdigest()


def _constants(program: object) -> Iterator[object]:
    """The arrays that a jaxpr has captured, at any depth, which its text leaves out."""
    yield from getattr(program, "consts", ())
    jaxpr = getattr(program, "jaxpr", program)
    for equation in getattr(jaxpr, "eqns", ()):
        yield from (variable.val for variable in equation.invars if hasattr(variable, "val"))
        for parameter in jax.tree.leaves(equation.params):
            yield from _constants(parameter)


@functools.cache
def _build() -> str:
    """Identifies the code that turns a user's function into a program."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return digest(
        [jax.__version__, jax.default_backend(), *(path.read_bytes() for path in sources)]
    )

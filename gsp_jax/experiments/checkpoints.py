"""The folder in which a sweep keeps its finished chunks.

Format 1 is `sweep.json`, which identifies the sweep, and a file `chunk-START-STOP.npz` for each
finished range of points, with one array `leaf0`, `leaf1`, … for each leaf of the result.
"""

import functools
import hashlib
import json
import re
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from gsp_jax.numerics.atomic import UNFINISHED, atomically

FORMAT = 1

Identity: TypeAlias = dict[str, object]


def identity(traced: ClosedJaxpr, points: Iterable[object], results: list[np.ndarray]) -> Identity:
    """What tells one sweep from another: its points, its results' form and its program."""
    text = re.sub(r"0x[0-9a-f]+", "", str(traced))
    return {
        "format": FORMAT,
        "points": _digest(points),
        "results": [[str(leaf.dtype), *leaf.shape] for leaf in results],
        "program": _digest([text, *_constants(traced)]),
        "build": _build(),
    }


def restore(folder: Path, own: Identity, results: list[np.ndarray], done: np.ndarray) -> bool:
    """Starts the folder, or reads its chunks into `results` and marks them `done`.

    Returns:
        Whether the function is still unproven, because other library versions traced it.
    """
    manifest = folder / "sweep.json"
    folder.mkdir(parents=True, exist_ok=True)
    if not manifest.exists():
        if any(not path.name.startswith(UNFINISHED) for path in folder.iterdir()):
            raise ValueError(f"folder {folder} holds files and no sweep: choose an empty one")
        with atomically(manifest) as draft:
            draft.write_text(json.dumps(own, indent=1))
        return False
    try:
        saved = dict(json.loads(manifest.read_text()))
    except (TypeError, ValueError):
        raise ValueError(f"{manifest} is damaged: choose another folder") from None
    if saved.get("format") != FORMAT:
        raise ValueError(f"{manifest} has format {saved.get('format')}: upgrade gsp_jax to read it")
    same_build = saved.get("build") == own["build"]
    parts = {"points": "grid or keys", "results": "results"}
    if same_build:
        parts["program"] = "function"
    for part, meaning in parts.items():
        if saved.get(part) != own[part]:
            raise different(folder, meaning)
    for path in folder.glob("chunk-*.npz"):
        try:
            start, stop = map(int, path.stem.split("-")[1:])
            with path.open("rb") as file, np.load(file) as chunk:
                for number, leaf in enumerate(results):
                    leaf[start:stop] = chunk[f"leaf{number}"].view(leaf.dtype)
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            raise ValueError(f"{path} is damaged: delete it, and it is computed again") from None
        done[start:stop] = True
    return not same_build


def different(folder: Path, what: str) -> ValueError:
    return ValueError(f"folder {folder} holds a sweep with different {what}: choose another")


def save(folder: Path, start: int, stop: int, results: list[np.ndarray]) -> None:
    leaves = {f"leaf{number}": leaf[start:stop] for number, leaf in enumerate(results)}
    with atomically(folder / f"chunk-{start}-{stop}.npz") as draft:
        np.savez(draft, allow_pickle=False, format=FORMAT, **leaves)


def _digest(items: Iterable[object]) -> str:
    digest = hashlib.sha256()
    for item in items:
        if isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
            item = jax.random.key_data(item)
        array = np.asarray(item)
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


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
    return _digest(
        [jax.__version__, jax.default_backend(), *(path.read_bytes() for path in sources)]
    )

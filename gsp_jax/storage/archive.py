"""Saved models: a NumPy .npz of plain arrays, with the format's version and the model's layout.

The layout is JSON. A part is {"kind": …, "fields": {…}}, an array is {"array": its name
in the archive}, and a tuple is a list. `schema.py` lists the kinds and their fields.
"""

import functools
import inspect
import json
import math
import os
import zipfile
import zlib
from collections import ChainMap
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np
import numpy.lib.format as npy

from gsp_jax.filling.model.model import Model
from gsp_jax.mapping.model import MapModel
from gsp_jax.numerics.atomic import atomically
from gsp_jax.numerics.tracing import is_traced
from gsp_jax.storage import format1
from gsp_jax.storage.integrity import built
from gsp_jax.storage.schema import FORMAT, KINDS, NEW_SWITCHES, Part

Layout: TypeAlias = "dict[str, Layout] | list[Layout] | str | float | None"

_KIND_OF = {cls: kind for kind, (cls, _) in KINDS.items()}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError)
_NONSENSE = (ValueError, KeyError, TypeError, AttributeError, IndexError, OverflowError)
# A model is saved unpacked. One zipped anew may grow by this factor, and by so many bytes.
_COMPRESSION, _SMALL = 20, 10**8


def save_model(path: str | os.PathLike[str], model: Model | MapModel) -> None:
    """Writes a model, whole or not at all. The file holds arrays and text, and no pickle.

    Args:
        path: The file, named exactly so. One that exists is replaced.
        model: From `fit_model`, `fit_labelled` or `fit_map`.

    Raises:
        TypeError: If `model` is no model, or is traced.
        OSError: If the file cannot be written. One that existed is then unchanged.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(300, 1)) + rng.normal(0, 0.1, (300, 4))
        >>> readings = truth.copy()
        >>> readings[::3, 2] = np.nan
        >>> model = gsp.fit_model(None, readings, ordered=False)
        >>> gsp.save_model("model.npz", model)
        >>> gsp.load_model("model.npz")
        <Model: 4 stations>
    """
    if not isinstance(model, Model | MapModel) or is_traced(model):
        raise TypeError("save_model takes a path, and then a model that is not traced")
    arrays: dict[str, np.ndarray] = {}
    layout = json.dumps(_described(model, "model", arrays, {})).encode()
    cores = [part.core for part in getattr(model, "submodels", ())]
    is_new = not cores or any(core and (core.tempered or core.takes_offset) for core in cores)
    arrays.update(
        gsp_jax_format=np.array(FORMAT if is_new else 2), layout=np.frombuffer(layout, np.uint8)
    )
    with atomically(Path(path)) as draft, draft.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def load_model(path: str | os.PathLike[str]) -> Any:
    """Reads what `save_model` wrote, in this version of the library or an earlier one.

    Args:
        path: The file.

    Returns:
        The model, of a table or of a map.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, is no saved model, or has a later format.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(300, 1)) + rng.normal(0, 0.1, (300, 4))
        >>> readings = truth.copy()
        >>> readings[::3, 2] = np.nan
        >>> model = gsp.fit_model(None, readings, ordered=False)
        >>> gsp.save_model("model.npz", model)
        >>> loaded = gsp.load_model("model.npz")
        >>> fills = [gsp.fill_with(one, readings).values for one in (model, loaded)]
        >>> np.array_equal(*fills)
        True
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as members:
                _check_sizes(members, os.fstat(file.fileno()).st_size)
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                if (version := int(archive["gsp_jax_format"])) <= FORMAT:
                    return _model(version, dict(archive))
        except (*_DAMAGE, *_NONSENSE) as error:
            raise ValueError(f"{path} is damaged, or is not a saved model ({error})") from error
    raise ValueError(
        f"{path} has format {version}, and this gsp_jax reads up to {FORMAT}: upgrade it"
    )


def _model(version: int, arrays: dict[str, np.ndarray]) -> Model | MapModel:
    layout = json.loads(arrays["layout"].tobytes())
    if version > 1:
        return built(_stored(layout, arrays, Part), "Model | MapModel", "model", ChainMap())
    upgraded = functools.partial(format1.upgraded, size=layout["fields"]["size"])
    model = built(_stored(layout, arrays, upgraded), "Model", "model", ChainMap())
    return format1.with_coarser_graphs(model)


def _described(
    part: object, name: str, arrays: dict[str, np.ndarray], names: dict[int, str]
) -> Layout:
    """The layout of `part`. Its arrays go to `arrays`, each once however often it is used."""
    if isinstance(part, np.ndarray | np.generic | jax.Array):
        name = names.setdefault(id(part), name)
        arrays[name] = np.asarray(part)
        return {"array": name}
    if kind := _KIND_OF.get(type(part)):
        pairs = zip(KINDS[kind][1], inspect.signature(type(part)).parameters, strict=False)
        fields = {
            field: _described(getattr(part, attribute), f"{name}.{field}", arrays, names)
            for field, attribute in pairs
            if field not in NEW_SWITCHES.get(kind, ()) or getattr(part, attribute)
        }
        return {"kind": kind, "fields": fields}
    if isinstance(part, tuple):
        return [_described(item, f"{name}.{i}", arrays, names) for i, item in enumerate(part)]
    if part is None or isinstance(part, str | int | float):
        return part
    raise TypeError(f"{name} cannot be saved: it is a {type(part).__name__}")


def _stored(
    layout: Layout, arrays: Mapping[str, np.ndarray], part: Callable[[str, dict[str, object]], Part]
) -> object:
    """The layout with its arrays in their places. `part` makes each part of its kind and fields."""
    match layout:
        case {"array": str(name)}:
            return arrays[name]
        case {"kind": str(kind), "fields": dict(fields)}:
            return part(kind, {name: _stored(a, arrays, part) for name, a in fields.items()})
        case list(items):
            return tuple(_stored(item, arrays, part) for item in items)
    return layout


def _check_sizes(archive: zipfile.ZipFile, size: int) -> None:
    """NumPy sets aside the memory that an array's header declares, before it reads the array."""
    if (
        total := sum(member.file_size for member in archive.infolist())
    ) > _SMALL + _COMPRESSION * size:
        raise ValueError(
            f"it unpacks to {total / 1e6:,.0f} MB, which is past the limit for its size"
        )
    for member in archive.infolist():
        with archive.open(member) as stream:
            is_first = npy.read_magic(stream) == (1, 0)
            header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
            shape, _, dtype = header(stream)
        if math.prod(shape) * max(dtype.itemsize, 1) > member.file_size:
            raise ValueError(f"{member.filename} declares the shape {shape}, and holds less")

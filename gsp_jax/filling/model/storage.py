"""Saved models: a NumPy .npz of plain arrays, with the format's version and the model's layout.

The layout is JSON. A part is {"kind": …, "fields": {…}}, an array is {"array": its name
in the archive}, and a tuple is a list. So the kinds and their fields' names are part of the format.
"""

import inspect
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeAlias

import jax
import numpy as np
import numpy.lib.format as npy

from gsp_jax.filling.model import migration
from gsp_jax.filling.model.autoregression import Autoregression
from gsp_jax.filling.model.calibration import Adjustments, Calibration, Layer, Network
from gsp_jax.filling.model.chain import Chain
from gsp_jax.filling.model.circle import Circle
from gsp_jax.filling.model.doubt import Doubt
from gsp_jax.filling.model.features import Neighbours
from gsp_jax.filling.model.field import Field, Polynomial
from gsp_jax.filling.model.integrity import validate
from gsp_jax.filling.model.model import Core, Labels, Member, Model, Score, Steps, Submodel
from gsp_jax.filling.model.regression import Regressor, Scaling, Weights
from gsp_jax.filling.model.spectrum import JointSpectrum
from gsp_jax.filling.model.units import Levels, Units
from gsp_jax.filling.model.unobserved import Unobserved
from gsp_jax.graphs.sparse import Coarser, SparseLaplacian
from gsp_jax.numerics.atomic import atomically
from gsp_jax.numerics.tracing import is_traced

FORMAT = 2

Layout: TypeAlias = "dict[str, Layout] | list[Layout] | str | float | None"

_PARTS = (
    *(Model, Submodel, Core, Member, Unobserved, Score, Labels, Steps),
    *(Units, Levels, Circle, Doubt),
    *(JointSpectrum, Autoregression, Chain, Field, Polynomial, SparseLaplacian, Coarser),
    *(Regressor, Scaling, Weights),
    *(Calibration, Adjustments, Network, Layer, Neighbours),
)
_KINDS: dict[str, type] = {kind.__name__: kind for kind in _PARTS}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError)
_NONSENSE = (ValueError, KeyError, TypeError, AttributeError, IndexError, OverflowError)
# A model is saved unpacked. One zipped anew may grow by this factor, and by so many bytes.
_COMPRESSION, _SMALL = 20, 10**8


def save_model(path: str | os.PathLike[str], model: Model) -> None:
    """Writes a model, whole or not at all. The file holds arrays and text, and no pickle.

    Args:
        path: The file, named exactly so. One that exists is replaced.
        model: From `fit_model`.
    """
    if not isinstance(model, Model) or is_traced(model):
        raise TypeError("save_model takes a path, and then a model that is not traced")
    arrays: dict[str, np.ndarray] = {}
    layout = json.dumps(_described(model, "model", arrays, {})).encode()
    arrays.update(gsp_jax_format=np.array(FORMAT), layout=np.frombuffer(layout, np.uint8))
    with atomically(Path(path)) as draft, draft.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Reads what `save_model` wrote, in this version of the library or an earlier one.

    Args:
        path: The file.

    Returns:
        The model.
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as members:
                _check_sizes(members, os.fstat(file.fileno()).st_size)
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                if (version := int(archive["gsp_jax_format"])) <= FORMAT:
                    layout = json.loads(archive["layout"].tobytes())
                    if version == 1:
                        kinds = _KINDS | migration.builders(layout["fields"]["size"])
                        model = validate(_built(layout, dict(archive), kinds))
                        return migration.with_coarser_graphs(model)
                    return validate(_built(layout, dict(archive), _KINDS))
        except (*_DAMAGE, *_NONSENSE) as error:
            raise ValueError(f"{path} is damaged, or is not a saved model ({error})") from error
    raise ValueError(
        f"{path} has format {version}, and this gsp_jax reads up to {FORMAT}: upgrade it"
    )


def _described(
    part: object, name: str, arrays: dict[str, np.ndarray], names: dict[int, str]
) -> Layout:
    """The layout of `part`. Its arrays go to `arrays`, each once however often it is used."""
    if isinstance(part, np.ndarray | np.generic | jax.Array):
        name = names.setdefault(id(part), name)
        arrays[name] = np.asarray(part)
        return {"array": name}
    if type(part) in _KINDS.values():
        fields = inspect.signature(type(part)).parameters
        return {
            "kind": type(part).__name__,
            "fields": {
                f: _described(getattr(part, f), f"{name}.{f}", arrays, names) for f in fields
            },
        }
    if isinstance(part, tuple):
        return [_described(item, f"{name}.{i}", arrays, names) for i, item in enumerate(part)]
    if part is None or isinstance(part, str | int | float):
        return part
    raise TypeError(f"{name} cannot be saved: it is a {type(part).__name__}")


def _built(
    layout: Layout, arrays: dict[str, np.ndarray], kinds: Mapping[str, Callable[..., object]]
) -> object:
    match layout:
        case {"array": str(name)}:
            return arrays[name]
        case {"kind": str(kind), "fields": dict(fields)}:
            return kinds[kind](**{name: _built(a, arrays, kinds) for name, a in fields.items()})
        case list(items):
            return tuple(_built(item, arrays, kinds) for item in items)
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

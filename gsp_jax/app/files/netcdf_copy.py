"""Copies NetCDF files with all that they hold, joined along time if there are several."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # About NumPy's ABI.
    import netCDF4

_Attributes = dict[str, Any]  # Text, numbers or arrays, by the attribute.

PACKING = ("scale_factor", "add_offset", "_Unsigned")
_RANGES = ("valid_range", "valid_min", "valid_max")
_MISSING = ("_FillValue", "missing_value")


def copy_group(
    groups: Sequence[netCDF4.Dataset],
    out: netCDF4.Dataset,
    time: Hashable | None,
    replaced: set[str],
) -> None:
    first = groups[0]
    out.setncatts(first.__dict__)
    for name, dimension in first.dimensions.items():
        joined = groups if name == time else [first]
        size = sum(len(group.dimensions[name]) for group in joined)
        out.createDimension(name, None if dimension.isunlimited() else size)
    for name, compound in first.cmptypes.items():
        out.createCompoundType(compound.dtype, name)
    for name, ragged in first.vltypes.items():
        out.createVLType(ragged.dtype, name)
    for name, enum in first.enumtypes.items():
        out.createEnumType(enum.dtype, name, enum.enum_dict)
    for name, variable in first.variables.items():
        if f"{first.path}:{name}" not in replaced:
            along = [group[name] for group in groups] if time in variable.dimensions else [variable]
            _copy_variable(along, out, time)
    for name in first.groups:
        copy_group([group[name] for group in groups], out.createGroup(name), time, replaced)


def _copy_variable(
    parts: Sequence[netCDF4.Variable], out: netCDF4.Dataset, time: Hashable | None
) -> None:
    """Bit for bit, unless the files pack it differently or count time from different days."""
    first, attributes = parts[0], dict(parts[0].__dict__)
    arrays, kind = [part[...] for part in parts], first.datatype
    if any(str(_meaning(part)) != str(_meaning(first)) for part in parts):
        arrays, kind = [_in_units_of(part, first) for part in parts], np.dtype(float)
        attributes = unpacked(attributes, kind)
    if not isinstance(kind, np.dtype):
        kind = str if first.dtype is str else _user_type(out, kind.name)
    copy = create_like(out, first, first.name, kind, attributes)
    if first.size:
        copy[...] = joined_along(time, arrays, first.dimensions)


def joined_along(
    time: Hashable | None, arrays: list[np.ndarray], dimensions: tuple[Hashable, ...]
) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, dimensions.index(time))


def _user_type(group: netCDF4.Dataset, name: str) -> object:
    types = group.cmptypes | group.vltypes | group.enumtypes
    return types[name] if name in types or group.parent is None else _user_type(group.parent, name)


def _unit(variable: netCDF4.Variable) -> tuple[str, str]:
    """The unit and the calendar. A variable of bounds has its coordinate's."""
    others = variable.group().variables.values()
    owner = next((v for v in others if getattr(v, "bounds", None) == variable.name), variable)
    return str(getattr(owner, "units", "")), str(getattr(owner, "calendar", "standard"))


def _meaning(variable: netCDF4.Variable) -> list[object]:
    return [_unit(variable), *(getattr(variable, a, None) for a in (*PACKING, "_FillValue"))]


def _in_units_of(part: netCDF4.Variable, first: netCDF4.Variable) -> np.ndarray:
    part.set_auto_maskandscale(True)
    values = part[...]
    if _unit(part) != _unit(first):
        values = netCDF4.date2num(netCDF4.num2date(values, *_unit(part)), *_unit(first))
    return np.ma.filled(np.ma.asarray(values, float), np.nan)


def unpacked(attributes: _Attributes, dtype: np.dtype) -> _Attributes:
    """The attributes for the same variable as plain floats, with NaN for what is missing."""
    scale = np.ravel(attributes.get("scale_factor", 1))[0]
    offset = np.ravel(attributes.get("add_offset", 0))[0]
    result = {k: v for k, v in attributes.items() if k not in (*PACKING, *_MISSING)}
    for name in set(_RANGES) & result.keys():
        result[name] = (np.asarray(result[name]) * scale + offset).astype(dtype)
    if attributes.keys() & _MISSING:
        result["_FillValue"] = dtype.type(np.nan)
    return result


def create_like(
    out: netCDF4.Dataset,
    like: netCDF4.Variable,
    name: str,
    kind: "netCDF4.DatatypeType",
    attributes: _Attributes,
) -> netCDF4.Variable:
    filters: _Attributes = dict(like.filters() or {})
    chunks = like.chunking()
    compression = {k: filters[k] for k in ("zlib", "complevel", "shuffle") if filters.get("zlib")}
    variable = out.createVariable(
        name,
        kind,
        like.dimensions,
        fill_value=attributes.get("_FillValue"),
        chunksizes=chunks if isinstance(chunks, list) else None,
        **compression,
    )
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    variable.setncatts({k: v for k, v in attributes.items() if k != "_FillValue"})
    return variable

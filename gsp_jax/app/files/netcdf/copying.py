"""Copies all that NetCDF files hold, a block at a time, and compares the copy with them."""

import itertools
import math
import warnings
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gsp_jax.app.files.netcdf import netCDF4
from gsp_jax.app.files.netcdf.packing import PACKING, Attributes, attributes_of

BLOCK = 2**22  # Entries that are held at once.

Block = tuple[slice, ...]


class Stack(NamedTuple):
    """Files in the order of their times."""

    files: Sequence[netCDF4.Dataset]
    time: str | None = None  # The dimension along which they are joined.
    scenes: bool = False  # Whether each holds one time, and its readings lack that dimension.


class Carried(NamedTuple):
    """One variable of the output, and where it comes from."""

    parts: Sequence[netCDF4.Variable]  # One, or one from each file.
    dimensions: tuple[str, ...]
    time: str | None

    @property
    def is_converted(self) -> bool:
        """Whether the files pack it differently, or count time from different days."""
        return any(str(_meaning(part)) != str(_meaning(self.parts[0])) for part in self.parts)

    @property
    def attributes(self) -> Attributes:
        first = self.parts[0]
        return attributes_of(first, np.dtype(float)) if self.is_converted else first.__dict__

    def blocks(self) -> Iterator[tuple[Block, np.ndarray]]:
        """Each with its place in the output: bit for bit, unless it is converted."""
        offset, convert = 0, self.is_converted
        for part in self.parts:
            is_scene = part.ndim < len(self.dimensions)
            for block in blocks_of(part):
                values = _in_units_of(part, self.parts[0], block) if convert else raw(part, block)
                place = [slice(0, 1)] * is_scene + list(block)
                if len(self.parts) > 1:
                    axis = self.dimensions.index(str(self.time))
                    place[axis] = slice(offset + place[axis].start, offset + place[axis].stop)
                yield tuple(place), values[None] if is_scene else values
            if len(self.parts) > 1:
                offset += 1 if is_scene else part.shape[part.dimensions.index(self.time)]


def path_of(variable: netCDF4.Variable) -> str:
    return f"{variable.group().path}/{variable.name}".lstrip("/")


def groups_of(group: netCDF4.Dataset) -> Iterator[netCDF4.Dataset]:
    yield group
    for child in group.groups.values():
        yield from groups_of(child)


def variables_of(file: netCDF4.Dataset) -> dict[str, netCDF4.Variable]:
    return {path_of(v): v for group in groups_of(file) for v in group.variables.values()}


def plan(stack: Stack, replaced: Container[str], notes: list[str]) -> dict[str, Carried]:
    """Decides where each variable is copied from. One that differs between scenes gains a time."""
    first, *others = held = [variables_of(file) for file in stack.files]
    if extra := sorted({name for variables in others for name in variables} - first.keys()):
        notes.append(f"Variables that the first file lacks, which are not copied: {extra}.")
    carried, unlike, time = {}, [], str(stack.time)
    for name, variable in first.items():
        if name in replaced:
            continue
        parts = [variables[name] for variables in held if name in variables]
        dimensions, is_everywhere = variable.dimensions, len(parts) == len(held)
        if stack.time not in dimensions:
            is_shared = is_everywhere and all(_are_equal(variable, part) for part in parts[1:])
            if not stack.scenes or (is_shared and name != time):
                carried[name] = Carried([variable], dimensions, stack.time)
                unlike += [] if is_shared else [name]
                continue
            dimensions = (time, *dimensions)
        if not is_everywhere or len({_scene_shape(part, time) for part in parts}) > 1:
            raise ValueError(f"the files cannot be joined: not all have {name} in the same shape")
        carried[name] = Carried(parts, dimensions, stack.time)
    if unlike:
        notes.append(f"Variables without time that differ, and are the first file's: {unlike}.")
    return carried


def copy_structure(stack: Stack, out: netCDF4.Dataset) -> None:
    """Copies the groups, with their attributes, dimensions and types."""
    if stack.scenes and stack.time not in stack.files[0].dimensions:
        out.createDimension(str(stack.time), len(stack.files))
    for group in groups_of(stack.files[0]):
        copy = out if group.parent is None else out.createGroup(group.path)
        copy.setncatts(group.__dict__)
        for name, dimension in group.dimensions.items():
            joined = [group_like(group, f) for f in stack.files] if name == stack.time else [group]
            size = sum(len(each.dimensions[name]) for each in joined)
            copy.createDimension(name, None if dimension.isunlimited() else size)
        for name, compound in group.cmptypes.items():
            copy.createCompoundType(compound.dtype, name)
        for name, ragged in group.vltypes.items():
            copy.createVLType(ragged.dtype, name)
        for name, enum in group.enumtypes.items():
            copy.createEnumType(enum.dtype, name, enum.enum_dict)


def group_like(group: netCDF4.Dataset, file: netCDF4.Dataset) -> netCDF4.Dataset:
    return file if group.parent is None else file[group.path]


def copy_variable(carried: Carried, out: netCDF4.Dataset) -> None:
    """A block that holds only the fill value is skipped, so that an empty variable stays small."""
    first, attributes = carried.parts[0], carried.attributes
    group = group_like(first.group(), out)
    kind = np.dtype(np.float64) if carried.is_converted else _type_in(group, first)
    copy = create_like(group, first, first.name, kind, carried.dimensions, attributes)
    fill = None
    is_fixed = not any(dimension.isunlimited() for dimension in copy.get_dims())
    if first.size > BLOCK and is_fixed and isinstance(kind, np.dtype):
        fill = np.array(attributes.get("_FillValue", netCDF4.default_fillvals[kind.str[1:]]), kind)
    for place, values in carried.blocks():
        if fill is None or not _is_same(values, np.broadcast_to(fill, values.shape)):
            copy[place or ...] = values


def is_copied(carried: Carried, copy: netCDF4.Variable) -> bool:
    """Whether it has the same type, dimensions, attributes and values."""
    first, attributes = carried.parts[0], carried.attributes
    same_type = (
        carried.is_converted
        or str(copy.dtype) == str(first.dtype)
        or copy.dtype.str[1:] == first.dtype.str[1:]
    )
    same_attributes = copy.__dict__.keys() == attributes.keys() and all(
        _is_same(np.ravel(copy.getncattr(name)), np.ravel(value))
        for name, value in attributes.items()
    )
    alike = same_type and same_attributes and copy.dimensions == carried.dimensions
    return alike and all(_is_same(raw(copy, place), values) for place, values in carried.blocks())


def create_like(
    group: netCDF4.Dataset,
    like: netCDF4.Variable,
    name: str,
    kind: "netCDF4.DatatypeType",
    dimensions: tuple[str, ...],
    attributes: Attributes,
) -> netCDF4.Variable:
    filters: Attributes = dict(like.filters() or {})
    chunks = like.chunking()
    compression = {k: filters[k] for k in ("zlib", "complevel", "shuffle") if filters.get("zlib")}
    variable = group.createVariable(
        name,
        kind.newbyteorder("=") if isinstance(kind, np.dtype) else kind,
        dimensions,
        fill_value=attributes.get("_FillValue"),
        chunksizes=[1] * (len(dimensions) - like.ndim) + chunks
        if isinstance(chunks, list)
        else None,
        **compression,
    )
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    variable.setncatts({k: v for k, v in attributes.items() if k != "_FillValue"})
    return variable


def blocks_of(variable: netCDF4.Variable) -> Iterator[Block]:
    """Cuts a variable into blocks, of whole chunks if they fit, so that each is inflated once."""
    chunks = variable.chunking()
    shape = (
        list(chunks)
        if isinstance(chunks, list) and math.prod(chunks) <= 8 * BLOCK
        else [1] * variable.ndim
    )
    for axis in reversed(range(variable.ndim)):
        shape[axis] = max(
            1, min(variable.shape[axis], shape[axis] * max(1, BLOCK // math.prod(shape)))
        )
    sides = zip(variable.shape, shape, strict=True)
    return itertools.product(*([slice(i, min(i + s, n)) for i in range(0, n, s)] for n, s in sides))


def raw(variable: netCDF4.Variable, block: Block = ()) -> np.ndarray:
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    return np.asarray(variable[block or ...], object if variable.dtype is str else None)


def _is_same(a: np.ndarray, b: np.ndarray) -> bool:
    if a.shape != b.shape:
        return False
    if a.dtype.names:
        return all(_is_same(a[field], b[field]) for field in a.dtype.names)
    if a.dtype == object:
        return all(
            _is_same(np.asarray(x), np.asarray(y)) for x, y in zip(a.flat, b.flat, strict=True)
        )
    return bool((a == b).all() or ((a == b) | ((a != a) & (b != b))).all())


def _are_equal(first: netCDF4.Variable, other: netCDF4.Variable) -> bool:
    alike = other.shape == first.shape and str(_meaning(other)) == str(_meaning(first))
    return alike and all(_is_same(raw(first, b), raw(other, b)) for b in blocks_of(first))


def _scene_shape(variable: netCDF4.Variable, time: str | None) -> tuple[int, ...]:
    return tuple(n for n, d in zip(variable.shape, variable.dimensions, strict=True) if d != time)


def _type_in(group: netCDF4.Dataset, like: netCDF4.Variable) -> "netCDF4.DatatypeType":
    """A type that the user has defined belongs to its file, in this group or one above."""
    if isinstance(like.datatype, np.dtype) or like.dtype is str:
        return like.dtype
    types = group.cmptypes | group.vltypes | group.enumtypes
    name = str(like.datatype.name)
    return types[name] if name in types or group.parent is None else _type_in(group.parent, like)


def _unit(variable: netCDF4.Variable) -> tuple[str, str]:
    """The unit and the calendar. A variable of bounds has its coordinate's."""
    others = variable.group().variables.values()
    owner = next((v for v in others if getattr(v, "bounds", None) == variable.name), variable)
    return str(getattr(owner, "units", "")), str(getattr(owner, "calendar", "standard"))


def _meaning(variable: netCDF4.Variable) -> list[object]:
    packing = (getattr(variable, name, None) for name in (*PACKING, "_FillValue"))
    return [_unit(variable), variable.dtype, *packing]


def _in_units_of(part: netCDF4.Variable, first: netCDF4.Variable, block: Block) -> np.ndarray:
    part.set_auto_maskandscale(True)
    with warnings.catch_warnings(action="ignore"):
        values = part[block or ...]
    if _unit(part) != _unit(first):
        if " since " not in _unit(part)[0]:
            raise ValueError(
                f"the files cannot be joined: they give {part.name} in different units"
            )
        values = netCDF4.date2num(netCDF4.num2date(values, *_unit(part)), *_unit(first))
    return np.ma.filled(np.ma.asarray(values, float), np.nan)

"""Writes a copy of NetCDF files, in their format, with some variables filled; and checks it."""

import datetime
import warnings
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gsp_jax.app.files.netcdf import copying, netCDF4
from gsp_jax.app.files.netcdf.copying import Carried, Stack, create_like, group_like
from gsp_jax.app.files.netcdf.packing import Attributes, unpack
from gsp_jax.app.files.netcdf.variables import FORMAT_ATTRIBUTE
from gsp_jax.labelled.ranges import RANGES, valid_range

FORMAT = 1

_SHARED = ("units", "coordinates", "grid_mapping")  # Added variables take the filled one's.


class Filling(NamedTuple):
    """What goes into the output besides the copy. The arrays have the output's shape."""

    name: str  # The variable's path among the groups.
    dimensions: tuple[str, ...]
    attributes: Attributes
    values: np.ndarray
    extras: Mapping[str, np.ndarray]
    wanted: np.ndarray  # The entries that may differ from the input's.
    new_times: np.ndarray | None  # Seconds since 1970, for scenes that have no variable of time.


def carried_by(stack: Stack, fillings: Sequence[Filling], notes: list[str]) -> dict[str, Carried]:
    replaced = set()
    for filling in fillings:
        filled = stack.files[0][filling.name]
        folder = copying.path_of(filled).removesuffix(filled.name)
        replaced |= {folder + name for name in (filled.name, *_names(filled, filling).values())}
    return copying.plan(stack, replaced, notes)


def write(
    path: Path, stack: Stack, fillings: Sequence[Filling], carried: Mapping[str, Carried]
) -> None:
    first = stack.files[0]
    with netCDF4.Dataset(path, "w", format=first.data_model) as out:
        copying.copy_structure(stack, out)
        for variable in carried.values():
            copying.copy_variable(variable, out)
        if (new_times := fillings[0].new_times) is not None:
            time = out.createVariable(str(stack.time), float, (str(stack.time),))
            time.setncatts({"standard_name": "time", "units": "seconds since 1970-01-01 00:00:00"})
            time[:] = new_times
        for filling in fillings:
            _add_results(out, stack, filling)
        if "time_coverage_end" in stack.files[-1].ncattrs():
            out.time_coverage_end = stack.files[-1].time_coverage_end
        now, version = datetime.datetime.now(datetime.UTC), metadata.version("gsp-jax")
        names = ", ".join(filling.name for filling in fillings)
        line = f"{now:%Y-%m-%dT%H:%M:%SZ} gsp-jax {version}: filled {names}"
        out.history = f"{out.history}\n{line}" if "history" in out.ncattrs() else line


def first_change(
    path: Path, stack: Stack, fillings: Sequence[Filling], carried: Mapping[str, Carried]
) -> str | None:
    """Reads the output and the inputs anew. Returns a variable that is not as it should be."""
    with netCDF4.Dataset(path) as out, warnings.catch_warnings(action="ignore"):
        for filling in fillings:
            parts = [unpack(file[filling.name]).values for file in stack.files]
            given, kept = _joined(parts, stack, filling), ~filling.wanted
            found = out[filling.name][...].filled(np.nan)
            is_whole = np.array_equal(np.isnan(found), np.isnan(filling.values))
            is_same = found.dtype == given.dtype and np.array_equal(found[kept], given[kept])
            if not (is_whole and is_same):
                return filling.name
        return next((n for n, c in carried.items() if not copying.is_copied(c, out[n])), None)


def _names(filled: netCDF4.Variable, filling: Filling) -> dict[str, str]:
    """NAME_std and so on, unless the user has a variable of that name."""
    names, taken = {}, filled.group().variables
    for extra in filling.extras:
        name = f"{filled.name}_{extra.replace('.', 'p')}"
        while name in taken and FORMAT_ATTRIBUTE not in taken[name].ncattrs():
            name += "_fill"
        names[extra] = name
    return names


def _add_results(out: netCDF4.Dataset, stack: Stack, filling: Filling) -> None:
    filled = stack.files[0][filling.name]
    group, names = group_like(filled.group(), out), _names(filled, filling)

    def add(name: str, values: np.ndarray, attributes: Attributes) -> None:
        create_like(group, filled, name, values.dtype, filling.dimensions, attributes)[...] = values

    values, attributes = filling.values, _filled_attributes(filling, names)
    if np.isnan(values).any():
        declared = np.ravel(attributes.get("missing_value", np.nan))[0]
        missing = attributes.setdefault("_FillValue", declared)
        values = np.where(np.isnan(values), values.dtype.type(missing), values)
    add(filled.name, values, attributes)
    for extra, table in filling.extras.items():
        if extra == "std":
            table = _with_earlier(table, names[extra], stack, filling)
        add(names[extra], table, _extra_attributes(filled, extra, table.dtype))


def _filled_attributes(filling: Filling, names: Mapping[str, str]) -> Attributes:
    """A reading is never held to the valid range: the range gives way, lest it mask the reading."""
    values, attributes = filling.values, dict(filling.attributes)
    valid = valid_range(attributes, {}, values)
    if (wide := valid.widened(values)) != valid:
        attributes = {k: v for k, v in attributes.items() if k not in RANGES}
        attributes |= wide.declared(filling.attributes, values.dtype)
    if "actual_range" in attributes and not np.isnan(values).all():
        attributes["actual_range"] = np.array([np.nanmin(values), np.nanmax(values)])
    linked = str(attributes.get("ancillary_variables", "")).split()
    attributes["ancillary_variables"] = " ".join(dict.fromkeys([*linked, *names.values()]))
    return attributes


def _with_earlier(std: np.ndarray, name: str, stack: Stack, filling: Filling) -> np.ndarray:
    """What an earlier fill estimated is now a reading, but keeps its deviation."""
    parts = []
    for file in stack.files:
        filled = file[filling.name]
        earlier = filled.group().variables.get(name)
        parts.append(np.zeros(filled.shape, std.dtype) if earlier is None else copying.raw(earlier))
    before = _joined(parts, stack, filling)
    return np.where((std == 0) & (before > 0), before, std).astype(std.dtype)


def _joined(parts: list[np.ndarray], stack: Stack, filling: Filling) -> np.ndarray:
    if stack.scenes:
        return np.stack(parts)
    return (
        parts[0]
        if len(parts) == 1
        else np.concatenate(parts, filling.dimensions.index(str(stack.time)))
    )


def _extra_attributes(filled: netCDF4.Variable, extra: str, dtype: np.dtype) -> Attributes:
    meaning = f"{extra} of {filled.name}"
    if extra == "std":
        meaning = f"standard deviation of {filled.name}'s error"
    attributes = {
        "_FillValue": dtype.type(np.nan),
        "long_name": meaning,
        FORMAT_ATTRIBUTE: np.int32(FORMAT),
    }
    attributes |= {k: v for k, v in filled.__dict__.items() if k in _SHARED}
    if extra == "std" and "standard_name" in filled.ncattrs():
        attributes["standard_name"] = f"{filled.standard_name} standard_error"
    return attributes

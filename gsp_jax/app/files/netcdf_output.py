"""Writes a copy of NetCDF files, in their format, with one variable filled."""

import contextlib
import datetime
from collections.abc import Hashable, Mapping, Sequence
from importlib import metadata
from pathlib import Path

import numpy as np
import xarray as xr

from gsp_jax.app.files.netcdf_copy import (
    PACKING,
    copy_group,
    create_like,
    joined_along,
    netCDF4,
    unpacked,
)

FORMAT_ATTRIBUTE, FORMAT = "gsp_jax_format", 1

_SHARED = ("units", "coordinates", "grid_mapping")  # Added variables take the filled one's.


def write(
    path: Path | None,
    sources: Sequence[Path],
    time: Hashable | None,
    values: xr.DataArray,
    extras: Mapping[str, xr.DataArray],
) -> None:
    """Several sources are joined along `time`. With no path, it is a rehearsal in memory."""
    try:
        with contextlib.ExitStack() as stack:
            files = [stack.enter_context(netCDF4.Dataset(source)) for source in sources]
            for file in files:
                file.set_auto_maskandscale(False)
                file.set_auto_chartostring(False)
            form, name = files[0].data_model, path or "rehearsal.nc"
            with netCDF4.Dataset(name, "w", format=form, diskless=path is None) as out:
                _write_into(out, files, time, values, extras)
    except (RuntimeError, KeyError, IndexError, TypeError) as error:
        raise ValueError(f"cannot copy {sources[0]} to the output: {error}") from error


def _write_into(
    out: netCDF4.Dataset,
    files: Sequence[netCDF4.Dataset],
    time: Hashable | None,
    values: xr.DataArray,
    extras: Mapping[str, xr.DataArray],
) -> None:
    filled = files[0][str(values.name)]
    names, place = {extra: _free_name(filled, extra) for extra in extras}, filled.group().path
    copy_group(files, out, time, {f"{place}:{name}" for name in (filled.name, *names.values())})

    group = out if place == "/" else out[place]
    _add_filled(group, filled, values.to_numpy(), names)
    earlier = [file[str(values.name)].group().variables.get(names["std"]) for file in files]
    for extra, table in extras.items():
        array = _with_earlier(table, earlier, time) if extra == "std" else table.to_numpy()
        _add_extra(group, filled, names[extra], extra, array)

    now, version = datetime.datetime.now(datetime.UTC), metadata.version("gsp-jax")
    line = f"{now:%Y-%m-%dT%H:%M:%SZ} gsp-jax {version}: filled {values.name}"
    out.history = f"{out.history}\n{line}" if "history" in out.ncattrs() else line


def _free_name(filled: netCDF4.Variable, extra: str) -> str:
    """NAME_std, unless the user has a variable of that name."""
    name, taken = f"{filled.name}_{extra.replace('.', 'p')}", filled.group().variables
    while name in taken and FORMAT_ATTRIBUTE not in taken[name].ncattrs():
        name += "_fill"
    return name


def _add_filled(
    group: netCDF4.Dataset, filled: netCDF4.Variable, values: np.ndarray, names: Mapping[str, str]
) -> None:
    """Unpacked, since an estimate may lie outside the packed range; and inside the valid range."""
    attributes = dict(filled.__dict__)
    if filled.dtype.kind != "f" or set(PACKING) & attributes.keys():
        attributes = unpacked(attributes, values.dtype)
    ends = attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)
    low, high = np.ravel(attributes.get("valid_range", ends))
    values = values.clip(low, high).astype(values.dtype)
    if "actual_range" in attributes and not np.isnan(values).all():
        attributes["actual_range"] = np.array([np.nanmin(values), np.nanmax(values)])
    linked = str(attributes.get("ancillary_variables", "")).split()
    attributes["ancillary_variables"] = " ".join(dict.fromkeys([*linked, *names.values()]))
    if np.isnan(values).any():
        declared = np.ravel(attributes.get("missing_value", np.nan))[0]
        missing = attributes.setdefault("_FillValue", declared)
        values = np.where(np.isnan(values), values.dtype.type(missing), values)
    create_like(group, filled, filled.name, values.dtype, attributes)[...] = values


def _with_earlier(
    std: xr.DataArray, earlier: list[netCDF4.Variable | None], time: Hashable | None
) -> np.ndarray:
    """What an earlier fill estimated is now a reading, but keeps its deviation."""
    if any(variable is None for variable in earlier):
        return std.to_numpy()
    arrays = [variable[...] for variable in earlier if variable is not None]
    before = joined_along(time, arrays, std.dims)
    return np.where((std == 0) & (before > 0), before, std).astype(std.dtype)


def _add_extra(
    group: netCDF4.Dataset, filled: netCDF4.Variable, name: str, extra: str, table: np.ndarray
) -> None:
    meaning = f"{extra} of {filled.name}"
    if extra == "std":
        meaning = f"standard deviation of {filled.name}'s error"
    attributes = {
        "_FillValue": table.dtype.type(np.nan),
        "long_name": meaning,
        FORMAT_ATTRIBUTE: np.int32(FORMAT),
    }
    attributes |= {k: v for k, v in filled.__dict__.items() if k in _SHARED}
    if extra == "std" and "standard_name" in filled.ncattrs():
        attributes["standard_name"] = f"{filled.standard_name} standard_error"
    create_like(group, filled, name, table.dtype, attributes)[...] = table

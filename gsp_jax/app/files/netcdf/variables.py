"""Finds a file's variable of readings from its metadata, and only then loads it as a DataArray."""

import contextlib
import math
import warnings
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from gsp_jax.app.files.netcdf import netCDF4
from gsp_jax.app.files.netcdf.packing import Unpacked, attributes_of, unpack
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.axes import find_space, space_beside_time
from gsp_jax.labelled.names import listed
from gsp_jax.labelled.readings import MOST_CELLS

FORMAT_ATTRIBUTE = "gsp_jax_format"

_RAGGED = {"sample_dimension", "instance_dimension"}
_IDENTIFYING = set("timeseries_id latitude longitude degrees_north degrees_east lat lon".split())
_DESCRIBED_BY = ("ancillary_variables", "bounds", "climatology")
_CORNER = 2  # Entries along each axis: enough to tell that it varies.


class Loaded(NamedTuple):
    data: xr.DataArray  # With its coordinates, and with attributes that fit the unpacked values.
    unpacked: Unpacked


def choose_variable(file: netCDF4.Dataset, stated: str | None, known: set[str], path: Path) -> str:
    """Returns the stated variable, or the only one with most dimensions that describes no other."""
    folder, _, name = (stated or "").rpartition("/")
    try:
        group = file[folder] if folder else file
    except (IndexError, KeyError):
        raise ValueError(f"{path} has no group {folder!r}, only {list(file.groups)}") from None
    variables = group.variables
    if any(_RAGGED & set(variable.ncattrs()) for variable in variables.values()):
        raise ValueError(
            f"{path} stores ragged arrays: export it with a station and a time dimension, or as a "
            "long table"
        )
    coordinates = _coordinate_names(group)
    corners = {c: _coordinate(variables[c], _CORNER) for c in coordinates if variables[c].size}
    samples = {
        candidate: _labelled(variable, np.zeros(np.minimum(variable.shape, _CORNER)), corners)
        for candidate, variable in variables.items()
        if candidate not in coordinates and _holds_readings(variable)
    }
    placed = [candidate for candidate, data in samples.items() if find_space(data, known)]
    placed = placed or [c for c, data in samples.items() if space_beside_time(data, ())]
    if not placed:
        raise ValueError(
            f"{path} has no variable on a grid or at stations: none has latitude and longitude, or "
            "x and y, or a dimension of time"
        )
    links = (str(getattr(v, a, "")) for v in variables.values() for a in _DESCRIBED_BY)
    describing = " ".join(links).split()
    own = [c for c in placed if c not in describing] or placed
    main = [c for c in own if variables[c].ndim == max(variables[other].ndim for other in own)]
    prefix = f"{folder}/" if folder else ""
    if name not in placed and (name or len(main) != 1):
        cause = f"no readings called {name!r}, only" if name else "several variables:"
        ways = [Option("variable", [prefix + c]) for c in main]
        raise Unsettled(f"{path} has {cause} {listed(own, 40)}", *ways)
    return prefix + (name or main[0])


def load_variable(variable: netCDF4.Variable, name: str) -> Loaded:
    group, unpacked = variable.group(), unpack(variable)
    along = [
        group[c]
        for c in _coordinate_names(group)
        if {*_dimensions(group[c])} <= {*variable.dimensions}
    ]
    data = _labelled(variable, unpacked.values, {c.name: _coordinate(c) for c in along})
    data.attrs = unpacked.attributes
    return Loaded(with_dates(data.rename(name)), unpacked)


@contextlib.contextmanager
def open_variable(path: Path, stated: str | None) -> Iterator[xr.DataArray]:
    """Opens a variable lazily, for a file of which only a part is wanted.

    netCDF4 has closed the file before xarray opens it.
    """
    with netCDF4.Dataset(path) as file:
        folder, _, name = choose_variable(file, stated, set(), path).rpartition("/")
        coordinates = _coordinate_names(file[folder] if folder else file)
    with warnings.catch_warnings(action="ignore"):
        dataset = xr.open_dataset(
            path, engine="netcdf4", group=folder or None, decode_times=False, decode_timedelta=False
        )
    with dataset:
        yield with_dates(dataset.set_coords(coordinates)[name])


def with_dates(data: xr.DataArray) -> xr.DataArray:
    """A time whose unit cannot be decoded, as "months since" often cannot, stays a number."""
    for name, axis in data.coords.items():
        if (
            axis.ndim <= 1
            and " since " in str(axis.attrs.get("units", ""))
            and axis.notnull().all()
        ):
            try:
                with warnings.catch_warnings(action="ignore"):
                    decoded = xr.decode_cf(xr.Dataset({"axis": axis.variable}))["axis"]
                    data = data.assign_coords({name: decoded.variable.load()})
            except (ValueError, OverflowError):
                continue
    return data


def _holds_readings(variable: netCDF4.Variable) -> bool:
    is_numeric = isinstance(variable.datatype, np.dtype) and variable.dtype.kind in "iuf"
    is_plain = len(set(variable.dimensions)) == variable.ndim and variable.size > 0
    return is_numeric and is_plain and FORMAT_ATTRIBUTE not in variable.ncattrs()


def _coordinate_names(group: netCDF4.Dataset) -> list[str]:
    """Names and positions count as coordinates, though no attribute of the variable lists them."""
    holders = (group, *group.variables.values())
    linked = " ".join(str(getattr(holder, "coordinates", "")) for holder in holders).split()

    def is_coordinate(variable: netCDF4.Variable) -> bool:
        labels = (str(getattr(variable, a, "")) for a in ("cf_role", "standard_name", "units"))
        if _is_text(variable):
            return len(_dimensions(variable)) == 1
        is_named = variable.name in (*linked, *variable.dimensions) or not _IDENTIFYING.isdisjoint(
            {variable.name, *labels}
        )
        is_usable = variable.name not in variable.dimensions or variable.ndim == 1
        return is_named and is_usable and isinstance(variable.datatype, np.dtype)

    return [name for name, variable in group.variables.items() if is_coordinate(variable)]


def _is_text(variable: netCDF4.Variable) -> bool:
    return variable.dtype is str or variable.dtype == "S1"


def _dimensions(variable: netCDF4.Variable) -> tuple[str, ...]:
    """Returns its dimensions, without the one that counts a name's characters."""
    return variable.dimensions[:-1] if variable.dtype == "S1" else variable.dimensions


def _coordinate(variable: netCDF4.Variable, most: int | None = None) -> xr.Variable:
    """Whole, or the first `most` entries along each axis."""
    dimensions = _dimensions(variable)
    corner = (slice(most),) * len(dimensions) + (...,)
    sides = [min(side, most or side) for side in variable.shape[: len(dimensions)]]
    if math.prod([*sides, *variable.shape[len(dimensions) :]]) > 4 * MOST_CELLS:
        raise ValueError(
            f"the coordinate {variable.name} has {variable.size:,} entries, which is past the limit"
        )
    variable.set_auto_chartostring(False)
    variable.set_auto_maskandscale(not _is_text(variable))
    with warnings.catch_warnings(action="ignore"):
        values = variable[corner]
    if variable.dtype == "S1":
        text = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
        values = np.char.decode(text, getattr(variable, "_Encoding", "utf-8"), "replace")
    elif np.ma.is_masked(values):
        values = values.astype(float).filled(np.nan)
    return xr.Variable(dimensions, np.asarray(values), attributes_of(variable, values.dtype))


def _labelled(
    variable: netCDF4.Variable, values: np.ndarray, coordinates: dict[str, xr.Variable]
) -> xr.DataArray:
    along: dict[Hashable, xr.Variable] = {
        name: c for name, c in coordinates.items() if set(c.dims) <= set(variable.dimensions)
    }
    return xr.DataArray(values, along, variable.dimensions, variable.name, variable.__dict__)

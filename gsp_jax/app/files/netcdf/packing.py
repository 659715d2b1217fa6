"""From what a variable stores to its readings. What netCDF4 masks is missing."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from gsp_jax.app.files.netcdf import netCDF4
from gsp_jax.labelled.ranges import RANGES, ValidRange, valid_range

PACKING = ("scale_factor", "add_offset", "_Unsigned")
MISSING = ("_FillValue", "missing_value")

Attributes = dict[str, Any]  # Text, numbers or arrays, by the attribute.


class Unpacked(NamedTuple):
    values: np.ndarray  # Floats, with NaN for what is missing.
    stored: np.ndarray
    valid: ValidRange
    attributes: Attributes  # For the same variable as plain floats.
    out_of_range: int  # How many values only the valid range masks.


def unpack(variable: netCDF4.Variable) -> Unpacked:
    """A range in real units masks nothing: netCDF4 would hold the stored numbers against it."""
    with warnings.catch_warnings(action="ignore"):  # About attributes that netCDF4 cannot use.
        variable.set_auto_maskandscale(True)
        masked = np.ma.getmaskarray(variable[...])
        variable.set_auto_mask(False)
        scaled = variable[...]
        variable.set_auto_scale(False)
        stored = variable[...]
    values, given = scaled.astype(np.result_type(scaled, np.float32)), variable.__dict__
    default = netCDF4.default_fillvals[stored.dtype.str[1:]]
    codes = [np.ravel(given.get(name, default)) for name in MISSING]
    absent = masked & np.any([np.isin(stored, code) for code in codes], 0)
    values[absent] = np.nan

    valid = valid_range(given, {**given, "dtype": stored.dtype}, values)
    out_of_range = masked & ~np.isnan(values) & valid.is_stored
    values[out_of_range] = np.nan
    attributes = attributes_of(variable, values.dtype) if is_packed(variable) else dict(given)
    if is_packed(variable) and valid != ValidRange():
        attributes |= valid.declared(given, values.dtype)
    return Unpacked(values, stored, valid, attributes, int(out_of_range.sum()))


def is_packed(variable: netCDF4.Variable) -> bool:
    """Whether it is scaled or of whole numbers. Either way, it cannot hold an estimate."""
    return variable.dtype.kind != "f" or not set(PACKING).isdisjoint(variable.ncattrs())


def attributes_of(variable: netCDF4.Variable, dtype: np.dtype) -> Attributes:
    """Returns the attributes that stay true once the variable is unpacked to this type."""
    attributes = {
        k: v for k, v in variable.__dict__.items() if k not in (*PACKING, *MISSING, *RANGES)
    }
    if dtype.kind == "f" and not set(MISSING).isdisjoint(variable.ncattrs()):
        attributes["_FillValue"] = dtype.type(np.nan)
    return attributes

"""The time of a file that holds one scene: a variable of one entry, or an attribute."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gsp_jax.app.files.netcdf import netCDF4
from gsp_jax.app.files.netcdf.copying import raw
from gsp_jax.app.files.netcdf.variables import with_dates
from gsp_jax.labelled import names as usual
from gsp_jax.labelled.names import find_heading
from gsp_jax.labelled.times.labels import parse_times

_ATTRIBUTES = f"timecoveragestart starttime startdate rangebeginningdate validtime {usual.TIME}"


class SceneTimes(NamedTuple):
    dimension: str
    times: pd.Index
    is_new: bool  # Whether no variable holds them.
    origin: str


def scene_times(files: list[netCDF4.Dataset], name: str, paths: list[Path]) -> SceneTimes:
    singles = [v for v in files[0].variables.values() if v.size == 1 and v.dtype is not str]
    counted = [v.name for v in singles if " since " in str(getattr(v, "units", ""))]
    candidates = counted or [v.name for v in singles if v.dtype.kind in "iuf"]
    if (place := find_heading(candidates, usual.TIME)) is not None or len(counted) == 1:
        time = files[0][candidates[place or 0]]
        if all(time.name in file.variables for file in files):
            times = pd.Index(np.concatenate([_decoded(file[time.name]) for file in files]))
            return SceneTimes(
                (*time.dimensions, time.name)[0], times, False, f"variable {time.name!r}"
            )

    attributes = [file.__dict__ | file[name].__dict__ for file in files]
    shared = [a for a in attributes[0] if all(a in others for others in attributes)]
    varying = [a for a in shared if len({str(each[a]) for each in attributes}) > 1]
    if (place := find_heading(varying, _ATTRIBUTES)) is None or "time" in files[0].variables:
        raise ValueError(
            f"{paths[0]} has no time by which to join the files: no dimension or variable of time, "
            "and no attribute such as time_coverage_start that differs between them"
        )
    labels = np.array([str(each[varying[place]]) for each in attributes], object)
    times = parse_times(labels, None, lambda i: f"{paths[i]}, attribute {varying[place]}")
    if not isinstance(times, pd.DatetimeIndex):
        raise ValueError(f"{paths[0]}: the attribute {varying[place]} is {labels[0]!r}, not a date")
    return SceneTimes("time", times.tz_localize(None), True, f"attribute {varying[place]!r}")


def _decoded(time: netCDF4.Variable) -> np.ndarray:
    attributes = {a: time.getncattr(a) for a in ("units", "calendar") if a in time.ncattrs()}
    axis = xr.Variable("time", raw(time).reshape(1), attributes)
    return with_dates(xr.DataArray([0], {"time": axis}))["time"].to_numpy()

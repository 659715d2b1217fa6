"""A variable of NetCDF files as a DataArray. What netCDF4 masks is missing."""

import argparse
import warnings
from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from gsp_jax.app.files import netcdf_output
from gsp_jax.app.files.netcdf_copy import netCDF4
from gsp_jax.app.files.netcdf_output import FORMAT_ATTRIBUTE
from gsp_jax.app.files.numbers import without_declared
from gsp_jax.labelled.axes import find_space, find_time, station_names
from gsp_jax.labelled.names import key, listed
from gsp_jax.labelled.readings import MOST_CELLS, Layout

_RAGGED = {"sample_dimension", "instance_dimension"}
_IDENTIFYING = set("timeseries_id latitude longitude degrees_north degrees_east lat lon".split())


def open_variable(path: Path, variable: str | None, known: set[str]) -> xr.DataArray:
    """The variable with its coordinates, not yet loaded, and named by its path among the groups."""
    group, _, name = (variable or "").rpartition("/")
    with warnings.catch_warnings(action="ignore"):
        dataset = xr.open_dataset(
            path, engine="netcdf4", group=group or None, decode_times=False, decode_timedelta=False
        )
        dataset = _with_dates(_with_identifiers(dataset))
    data = dataset[_chosen_variable(dataset, name, known, path)]
    data = data.rename(f"{group}/{data.name}" if group else data.name)
    data.set_close(dataset.close)
    return data


def _chosen_variable(dataset: xr.Dataset, stated: str, known: set[str], path: Path) -> str:
    """The stated one; or the only one that has the most dimensions and describes no other."""
    if any(_RAGGED & variable.attrs.keys() for variable in dataset.variables.values()):
        raise ValueError(
            f"{path} stores ragged arrays: export it with a station and a time dimension, or as a "
            "long table"
        )
    placed = [
        str(candidate)
        for candidate, data in dataset.data_vars.items()
        if data.dtype.kind in "iuf"
        and FORMAT_ATTRIBUTE not in data.attrs
        and find_space(data, known)
    ]
    if not placed:
        raise ValueError(
            f"{path} has no variable on a grid or at stations: none has latitude and longitude, or "
            "x and y"
        )
    if stated in placed:
        return stated
    links = (v.attrs.get("ancillary_variables", "") for v in dataset.data_vars.values())
    ancillary, most = " ".join(links).split(), max(dataset[name].ndim for name in placed)
    main = [name for name in placed if name not in ancillary and dataset[name].ndim == most]
    if stated or len(main) != 1:
        raise ValueError(f"{path}: choose a variable with --variable: {listed(placed)}")
    return main[0]


def _with_identifiers(dataset: xr.Dataset) -> xr.Dataset:
    """Names and positions count as coordinates, though no attribute of the variable lists them."""

    def identifies(name: Hashable) -> bool:
        variable = dataset[name]
        labels = (str(variable.attrs.get(a)) for a in ("cf_role", "standard_name", "units"))
        is_text = variable.ndim == 1 and variable.dtype.kind in "OSUT"
        return is_text or not _IDENTIFYING.isdisjoint({name, *labels})

    return dataset.set_coords(list(filter(identifies, dataset.data_vars)))


def _with_dates(dataset: xr.Dataset) -> xr.Dataset:
    """A time whose unit cannot be decoded, as "months since" often cannot, stays a number."""
    for name in [d for d in dataset.dims if " since " in str(dataset[d].attrs.get("units", ""))]:
        try:
            dataset = dataset.assign_coords({name: xr.decode_cf(dataset[[name]])[name]})
        except (ValueError, OverflowError):
            continue
    return dataset


class NetcdfSource:
    """A `Source`: one file, or several along time."""

    def __init__(self, options: argparse.Namespace, known: set[str]) -> None:
        if options.add_times:
            raise ValueError("--add-times is for tables: a NetCDF file keeps its axes")
        self.paths, self.known = list(options.readings), known
        self.notes: list[str] = []
        self.stated_time = options.time_column[0] if options.time_column else None
        parts = [open_variable(path, options.variable, known) for path in self.paths]
        try:
            self.space = find_space(parts[0], known)
            assert self.space is not None
            self.time = find_time(parts[0], self.space, self.stated_time, not options.unordered)
            if (total := sum(part.size for part in parts)) > MOST_CELLS:
                raise ValueError(
                    f"{parts[0].name} has {total:,} values, and the limits allow {MOST_CELLS:,}: "
                    "split it"
                )
            loaded = [
                self._loaded(path, part) for path, part in zip(self.paths, parts, strict=True)
            ]
        finally:
            for part in parts:
                part.close()
        if len(loaded) > 1:
            loaded = self._in_time_order(loaded)
        data, stored = (self._joined(list(arrays)) for arrays in zip(*loaded, strict=True))
        values = without_declared(data.values, options.missing, self.notes, stored=stored.values)
        self.table = data.copy(data=values)

    def layout(self, general: Layout) -> Layout:
        return general._replace(time=self.stated_time)

    def names(self) -> set[str]:
        if self.space is None or len(self.space.dimensions) > 1:
            return set()
        return set(map(key, station_names(self.table, self.space.dimensions[0], self.known)))

    def outputs(self, out: Path, extras: list[str]) -> list[Path]:
        return [out]

    def rehearse(self, out: Path, blank: xr.DataArray) -> None:
        if out.suffix.lower() in (".csv", ".txt", ".xlsx", ".parquet"):
            raise ValueError(f"NetCDF is written as NetCDF: name a .nc file, not {out.name}")
        netcdf_output.write(None, self.paths, self.time, blank, {"std": blank})

    def write(
        self, paths: list[Path], values: xr.DataArray, extras: Mapping[str, xr.DataArray]
    ) -> None:
        netcdf_output.write(paths[0], self.paths, self.time, values, extras)

    def _loaded(self, path: Path, data: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
        """The values as netCDF4 unpacks and masks them, and as they are stored."""
        with netCDF4.Dataset(path) as file, warnings.catch_warnings(action="ignore"):
            variable = file[str(data.name)]
            masked = variable[...]
            variable.set_auto_maskandscale(False)
            values = np.ma.filled(masked.astype(np.result_type(masked, np.float32)), np.nan)
            return data.copy(data=values).load(), data.copy(data=variable[...]).load()

    def _in_time_order(
        self, loaded: list[tuple[xr.DataArray, xr.DataArray]]
    ) -> list[tuple[xr.DataArray, xr.DataArray]]:
        for path, (data, _) in zip(self.paths, loaded, strict=True):
            if self.time is None or self.time not in data.indexes:
                raise ValueError(f"{path} has no dimension of times, along which to join the files")
            if (unit := data.attrs.get("units")) != loaded[0][0].attrs.get("units"):
                raise ValueError(f"{path} has {data.name} in {unit}, and {self.paths[0]} does not")
        order = sorted(range(len(loaded)), key=lambda i: loaded[i][0].indexes[self.time].min())
        self.paths = [self.paths[i] for i in order]
        return [loaded[i] for i in order]

    def _joined(self, arrays: list[xr.DataArray]) -> xr.DataArray:
        if len(arrays) == 1:
            return arrays[0]
        try:
            return xr.concat(arrays, self.time, coords="minimal", compat="equals", join="exact")
        except ValueError:
            raise ValueError(f"{listed(self.paths)} are not on the same grid or stations") from None

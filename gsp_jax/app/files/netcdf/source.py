"""A variable of NetCDF files as readings."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gsp_jax.app.files.netcdf import copying, netCDF4, output
from gsp_jax.app.files.netcdf.packing import is_packed
from gsp_jax.app.files.netcdf.scenes import scene_times
from gsp_jax.app.files.netcdf.variables import Loaded, choose_variable, load_variable
from gsp_jax.app.files.numbers import without_declared
from gsp_jax.app.files.request import Request
from gsp_jax.app.files.source import Result
from gsp_jax.labelled.axes import (
    find_space,
    find_time,
    space_beside_time,
    station_names,
    times_along,
)
from gsp_jax.labelled.columns import Stated
from gsp_jax.labelled.datasets import joined
from gsp_jax.labelled.names import keys_of, listed
from gsp_jax.labelled.readings import MOST_CELLS, Layout, Readings

# A small file can declare a vast empty variable, and all of it would have to be read.
_MOST_CARRIED_BYTES, _BEST_COMPRESSION = 10**10, 100
_OF_TABLES = (
    "value_column station_column ignore_column sheet header_line time_format timezone decimal"
)


class NetcdfSource:
    """A `Source`: one file, or several along time."""

    def __init__(self, request: Request, known: set[str]) -> None:
        for flag in ("add_times", "where", "flag_column"):
            if getattr(request, flag):
                raise ValueError(f"--{flag.replace('_', '-')} is for tables, and not for NetCDF")
        self.paths, self.known = list(request.readings), known
        self.notes = request.unused(_OF_TABLES, "the readings are NetCDF")
        self.stated_time = request.time_column[:1]
        self.scenes = False
        self.new_times: np.ndarray | None = None
        with _opened(self.paths) as files:
            chosen: Sequence[str | None] = [*request.variable] or [None]
            self.variables = [
                choose_variable(files[0], name, known, self.paths[0]) for name in chosen
            ]
            if len(set(self.variables)) < len(chosen):
                raise ValueError("one --variable is given twice")
            self.name = self.variables[0]
            self._check_limits(files)
            first = load_variable(files[0][self.name], self.name).data
            space = find_space(first, known) or space_beside_time(first, self.stated_time)
            assert space is not None  # Or it would not have been chosen.
            self.space = space
            self.time = find_time(
                first, self.space, next(iter(self.stated_time), None), not request.unordered
            )
            present = copying.variables_of(files[0])
            beside = [name for name in request.covariate if name.lstrip("/") in present]
            beside = [n for n in beside if not (request.for_map and n in self.variables)]
            if len(files) > 1:
                self._order(files)
        with _opened(self.paths) as files:
            self.tables = [self._loaded(files, name, request.missing) for name in self.variables]
            self.covariates = [self._loaded(files, name, request.missing, False) for name in beside]
        self.table = self.tables[0]
        where = (
            f"space along {listed(self.space.dimensions)}"
            if self.space.dimensions
            else "one station"
        )
        time = "no time" if self.time is None else f"time along {self.time!r}"
        self.notes.insert(0, f"Readings: {listed(self.variables)}, with {time} and {where}.")

    def _loaded(
        self,
        files: list[netCDF4.Dataset],
        name: str,
        missing: Sequence[str],
        is_filled: bool = True,
    ) -> xr.DataArray:
        parts = [load_variable(file[name], name) for file in files]
        if is_filled:
            self._note_packing(files[0][name], parts)
        everything = (
            np.concatenate([getattr(p.unpacked, a).ravel() for p in parts])
            for a in ("values", "stored")
        )
        without_declared(next(everything), missing, self.notes, stored=next(everything))
        arrays = [
            part.data.copy(
                data=without_declared(
                    part.unpacked.values, missing, [], stored=part.unpacked.stored
                )
            )
            for part in parts
        ]
        is_fixed = self.time not in arrays[0].dims and not self.scenes
        return arrays[0] if len(files) == 1 or is_fixed else self._joined(arrays)

    def names(self) -> set[str]:
        if len(self.space.dimensions) != 1:
            return set()
        return keys_of(station_names(self.table, self.space.dimensions[0], self.known))

    def own_stations(self) -> None:
        return None

    def lay_out(self, layout: Layout) -> Readings[list[xr.DataArray]]:
        layout = layout._replace(stated=Stated(self.stated_time))
        self.readings = joined(self.tables, self.covariates, layout)
        return self.readings

    def outputs(self, out: Path, extras: list[str]) -> list[Path]:
        if out.suffix.lower() in (".csv", ".txt", ".xlsx", ".parquet"):
            raise ValueError(f"NetCDF is written as NetCDF: name a .nc file, not {out.name}")
        return [out]

    def rehearse(self, path: Path, result: Result) -> None:
        self._write(path, result, self.notes, largest=copying.BLOCK)

    def write(self, paths: list[Path], result: Result) -> None:
        self._write(paths[0], result, [])

    def _write(self, path: Path, result: Result, notes: list[str], largest: float = np.inf) -> None:
        """Carries the variables of at most `largest` entries."""

        def restored(table: np.ndarray) -> list[np.ndarray]:
            return [array.to_numpy() for array in self.readings.restore(table)]

        values, wanted = restored(result.values), restored(result.wanted.astype(np.float32))
        extras = {name: restored(table) for name, table in result.extras.items()}
        fillings = [
            output.Filling(
                name,
                tuple(map(str, table.dims)),
                table.attrs,
                values[v],
                {extra: tables[v] for extra, tables in extras.items()},
                wanted[v] != 0,
                self.new_times,
            )
            for v, (name, table) in enumerate(zip(self.variables, self.tables, strict=True))
        ]
        with _opened(self.paths) as files:
            stack = copying.Stack(files, None if self.time is None else str(self.time), self.scenes)
            carried = output.carried_by(stack, fillings, notes)
            carried = {name: c for name, c in carried.items() if c.parts[0].size <= largest}
            try:
                output.write(path, stack, fillings, carried)
                changed = output.first_change(path, stack, fillings, carried)
            except (RuntimeError, KeyError, IndexError, TypeError, AttributeError) as error:
                raise ValueError(f"cannot copy {self.paths[0]} to the output: {error}") from error
        if changed is not None:
            raise ValueError(
                f"{changed} would not be the same in the output, so nothing is written"
            )

    def _check_limits(self, files: list[netCDF4.Dataset]) -> None:
        total = 0
        for path, file in zip(self.paths, files, strict=True):
            variables = copying.variables_of(file)
            for name in self.variables:
                if name.lstrip("/") not in variables:
                    raise ValueError(f"{path} has no variable {name}, as {self.paths[0]} has")
                total += _entries(file[name])
            sizes = {
                name: _entries(v) * np.dtype(object if v.dtype is str else v.dtype).itemsize
                for name, v in variables.items()
            }
            if total > MOST_CELLS:
                shape = dict(zip(file[self.name].dimensions, file[self.name].shape, strict=True))
                raise ValueError(
                    f"{self.name} has {total:,} values or more, {shape} in {path}, and the limits "
                    f"allow {MOST_CELLS:,}: split it"
                )
            if sum(sizes.values()) > _MOST_CARRIED_BYTES + _BEST_COMPRESSION * path.stat().st_size:
                largest = max(sizes, key=sizes.__getitem__)
                raise ValueError(
                    f"{path}: {largest} would take {sizes[largest] / 1e9:,.0f} GB to copy, which "
                    "is past the limit: remove it from the file"
                )

    def _note_packing(self, variable: netCDF4.Variable, parts: list[Loaded]) -> None:
        valid = parts[0].unpacked.valid
        span = f"{valid.low:g} to {valid.high:g}"
        if is_packed(variable):
            self.notes.append(
                f"It is stored as {variable.dtype}, and is written as {parts[0].data.dtype}."
            )
        if count := sum(part.unpacked.out_of_range for part in parts):
            self.notes.append(
                f"Values outside the valid range of {span}, and so missing: {count:,}."
            )
        if not valid.is_stored:
            self.notes.append(
                f"Its valid range of {span} is taken to be in real units, not packed ones."
            )
        if count := sum(
            np.sum(~valid.holds(p.unpacked.values) & ~np.isnan(p.unpacked.values)) for p in parts
        ):
            self.notes.append(
                f"Readings outside {span}, which are kept, and widen the range: {count:,}."
            )

    def _order(self, files: list[netCDF4.Dataset]) -> None:
        """Puts `paths` in the order of their times."""
        if self.time is None:
            self.time, times, is_new, origin = scene_times(files, self.name, self.paths)
            self.notes.append(f"Each file is one time, by its {origin}.")
            self.scenes, self.scene_times, firsts = True, times.sort_values(), list(times)
            if is_new:
                self.new_times = np.sort((times - pd.Timestamp(0)).total_seconds())
        else:
            arrays = [load_variable(file[self.name], self.name).data for file in files]
            for path, data in zip(self.paths, arrays, strict=True):
                if self.time not in data.indexes or data.dims != arrays[0].dims:
                    raise ValueError(
                        f"{path} has no dimension of times, along which to join the files"
                    )
            is_tied = len({data.indexes[self.time].min() for data in arrays}) < len(arrays)
            firsts = [times_along(data, self.time, is_tied).min() for data in arrays]
        self.paths = [self.paths[i] for i in sorted(range(len(files)), key=firsts.__getitem__)]

    def _joined(self, arrays: list[xr.DataArray]) -> xr.DataArray:
        if self.scenes:
            scalars = [name for name, c in arrays[0].coords.items() if not c.ndim]
            arrays = [
                a.drop_vars(scalars, errors="ignore").expand_dims(
                    {self.time: self.scene_times[[i]]}
                )
                for i, a in enumerate(arrays)
            ]
        for path, data in zip(self.paths, arrays, strict=True):
            if (unit := data.attrs.get("units")) != arrays[0].attrs.get("units"):
                raise ValueError(f"{path} has {data.name} in {unit}, and {self.paths[0]} does not")
        try:
            return xr.concat(
                arrays,
                self.time,
                coords="minimal",
                compat="equals",
                join="exact",
            )
        except ValueError:
            raise ValueError(f"{listed(self.paths)} are not on the same grid or stations") from None


def _entries(variable: netCDF4.Variable) -> int:
    return int(np.prod(variable.shape, dtype=object))


@contextlib.contextmanager
def _opened(paths: Sequence[Path]) -> Iterator[list[netCDF4.Dataset]]:
    with contextlib.ExitStack() as stack:
        try:
            yield [stack.enter_context(netCDF4.Dataset(path)) for path in paths]
        except RuntimeError as error:
            raise ValueError(f"{paths[0]} is a damaged NetCDF file: {error}") from error

"""A map's files: its places, a table of stations with one reading each, and the output."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gsp_jax.app.files import stations
from gsp_jax.app.files.formats import Format, format_of, is_tiff, write_new_table
from gsp_jax.app.files.netcdf.variables import FORMAT_ATTRIBUTE
from gsp_jax.app.files.numbers import parse_numbers, without_declared
from gsp_jax.app.files.outline import Hints
from gsp_jax.app.files.reading import read_sheet
from gsp_jax.app.files.sheet import Sheet
from gsp_jax.labelled import containers
from gsp_jax.labelled import names as usual
from gsp_jax.labelled.columns import Stated
from gsp_jax.labelled.grids import grid_mapping
from gsp_jax.labelled.names import find_heading, is_listed, key
from gsp_jax.labelled.readings import MOST_CELLS, Layout, Readings

FORMAT = 1
_TIFFS = (".tif", ".tiff")


def read_places(
    path: Path, options: argparse.Namespace, covariates: Sequence[str], zones: object = None
) -> Any:
    """A GeoTIFF's one band is the covariate, if one is named."""
    if is_tiff(path):
        import rioxarray

        with rioxarray.open_rasterio(path, mask_and_scale=True) as raster:  # type: ignore[union-attr]
            _check_size(path, raster.size)
            if len(raster) > 1 or len(covariates) > 1:
                raise ValueError(f"{path} must have one band, which can be one covariate")
            return raster[0].drop_vars("band").rename(next(iter(covariates), None)).load()
    if format_of(path) is Format.NETCDF:
        with xr.open_dataset(path, decode_coords="all") as grid:
            _check_size(path, max((a.size for a in grid.variables.values()), default=0))
            is_template = len(grid.data_vars) == 1 and not covariates
            return (grid[next(iter(grid))] if is_template else grid).load()
    sheet = read_sheet(path, Hints(options.encoding))
    points = _points(sheet, options, list(covariates))
    if isinstance(zones, str):
        labels = sheet.cells().text(sheet.cells().position(zones))
        points[zones] = [label or None for label in labels]
    return points


def read_zones(options: argparse.Namespace) -> Any:
    """A raster, or else the name of a column or a variable."""
    is_file = options.zones and Path(options.zones).is_file()
    return read_places(Path(options.zones), options, ()) if is_file else options.zones


def _check_size(path: Path, cells: int) -> None:
    if cells > MOST_CELLS:
        raise ValueError(
            f"{path} has {cells:,} values, and the limits allow {MOST_CELLS:,}: split it"
        )


def _points(sheet: Sheet, options: argparse.Namespace, columns: list[str]) -> pd.DataFrame:
    """Coordinates and those of the columns that it has, by name or else by line."""
    cells, lines = sheet.cells(), pd.Index(sheet.origins[:, 1].astype(str), dtype=object)
    frame = stations.placed(sheet, lines, set(lines), options)
    for name in columns:
        if is_listed(name, sheet.header):
            numbers = parse_numbers(sheet, [cells.position(name)], options.missing, options.decimal)
            frame[name] = without_declared(numbers.values, options.missing, [])[:, 0]
    if (column := find_heading(sheet.header, usual.NAME)) is not None:
        names = pd.Index(cells.text(column), dtype=object)
        frame.index = names if names.is_unique else lines
    return frame.rename_axis("place")


def one_time(options: argparse.Namespace) -> Readings | None:
    """If the readings are a column of a table of stations, which has no times."""
    (path, *others), is_timed = options.readings, bool(options.time_column)
    if others or is_timed or len(options.value_column) != 1 or format_of(path) is Format.NETCDF:
        return None
    if options.stations and not options.stations.samefile(path):
        return None
    sheet, (value,) = read_sheet(path, Hints(options.encoding)), options.value_column
    if find_heading(sheet.header, usual.TIME) is not None or not stations.has_coordinates(
        sheet, options
    ):
        return None
    sheet.cells().position(value)
    points = _points(sheet, options, [value, *options.covariate])
    layout = Layout(points, stated=Stated(covariates=options.covariate))
    readings = containers.lay_out(
        points[[value]].T.reset_index(drop=True), layout, may_lack=options.covariate
    )
    readings.variables = [value]
    return readings


def outputs(out: Path, places: Any, extras: list[str]) -> list[Path]:
    is_tiff = out.suffix.lower() in _TIFFS
    if isinstance(places, pd.DataFrame) and (is_tiff or out.suffix.lower() == ".nc"):
        raise ValueError(f"a table of places is written as a table, not as {out.suffix}")
    if is_tiff:
        import rioxarray  # noqa: F401  It adds the accessor `.rio`.
    return [out, *(out.with_stem(f"{out.stem}_{extra}") for extra in extras if is_tiff)]


def write(paths: list[Path], ending: str, layers: dict[str, Any], places: Any, name: str) -> None:
    """Writes, reads back, and raises unless the numbers are the same. Layers are by suffix."""
    if not isinstance(places, pd.DataFrame) and not _are_times(layers[""].indexes["time"]):
        layers = {suffix: a[0].drop_vars("time") for suffix, a in layers.items()}
    if ending.lower() in _TIFFS:
        is_same = all(map(_write_tiff, paths, layers.values()))
    elif ending.lower() == ".nc":
        is_same = _write_netcdf(paths[0], layers, name.replace("/", "_"))
    else:
        is_same = _write_table(paths[0], layers, places, name)
    if not is_same:
        raise ValueError("the map would not be the same in the output, so nothing is written")


def _are_times(times: pd.Index) -> bool:
    """One that is only counted is left out of the output."""
    return len(times) > 1 or times.dtype.kind == "M"


def _write_netcdf(path: Path, layers: dict[str, Any], name: str) -> bool:
    data = xr.Dataset({name + suffix: layer for suffix, layer in layers.items()})
    data[name].attrs["ancillary_variables"] = " ".join(name + s for s in layers if s)
    data[f"{name}_std"].attrs["long_name"] = f"standard deviation of {name}'s error"
    if getattr(data.indexes.get("time"), "tz", None) is not None:
        data = data.assign_coords(time=data.indexes["time"].tz_convert(None))
    for variable in data.data_vars.values() if (crs := grid_mapping(data)) else ():
        variable.encoding["grid_mapping"] = crs
    data.assign_attrs({"Conventions": "CF-1.8", FORMAT_ATTRIBUTE: np.int32(FORMAT)}).to_netcdf(
        path, engine="netcdf4"
    )
    with xr.open_dataset(path, engine="netcdf4") as back:
        return all(np.array_equal(back[n], data[n], equal_nan=True) for n in data)


def _write_tiff(path: Path, data: xr.DataArray) -> bool:
    """With a band for each time, and north at the top."""
    import rioxarray

    y, x = data.dims[-2:]
    image = data.sortby(y, ascending=False).rio.set_spatial_dims(x, y)
    if image.rio.crs is None and key(y).startswith("lat"):
        image = image.rio.write_crs("EPSG:4326").rio.set_spatial_dims(x, y)
    if "time" in data.dims:
        image.attrs["long_name"] = tuple(map(str, data.indexes["time"]))
    with warnings.catch_warnings(action="ignore"):
        image.rio.write_nodata(np.nan, inplace=True)
        image.rio.to_raster(
            path, driver="GTiff", tags={FORMAT_ATTRIBUTE: FORMAT}, recalc_transform=True
        )
        with rioxarray.open_rasterio(path) as back:  # type: ignore[union-attr]
            return np.array_equal(np.asarray(back).reshape(image.shape), image, equal_nan=True)


def _write_table(path: Path, layers: dict[str, Any], places: Any, name: str) -> bool:
    """A line for each time and place."""
    columns = {name + suffix: np.asarray(layer).ravel() for suffix, layer in layers.items()}
    if isinstance(places, pd.DataFrame):
        times, lines = layers[""].index, places.reset_index()
        frame = lines.iloc[np.tile(np.arange(len(lines)), len(times))]
        if _are_times(times):
            frame.insert(0, "time", times.repeat(len(lines)))
    else:
        frame = layers[""].to_dataframe(name).index.to_frame()
    frame = frame.assign(**columns, **{FORMAT_ATTRIBUTE: FORMAT})
    write_new_table(path, frame)
    back = read_sheet(path, Hints(None))
    found = parse_numbers(back, list(map(list(frame).index, columns)), decimal=".").values
    wanted = np.stack(list(columns.values()), 1)
    return found.shape == wanted.shape and np.allclose(found, wanted, 1e-6, 0, equal_nan=True)

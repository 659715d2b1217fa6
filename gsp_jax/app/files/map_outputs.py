"""Writes a map as NetCDF, GeoTIFF or a table. Each is read back, and must hold the same numbers."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gsp_jax.app.files.formats import format_for, write_new_table
from gsp_jax.app.files.netcdf.variables import FORMAT_ATTRIBUTE
from gsp_jax.app.files.numbers import parse_numbers
from gsp_jax.app.files.outline import Hints
from gsp_jax.app.files.reading import read_sheet
from gsp_jax.labelled.axes import grid_mapping
from gsp_jax.labelled.grids import Grid
from gsp_jax.labelled.places import Places
from gsp_jax.labelled.points import Points

FORMAT = 1
_MOST_MISPLACED = 0.1  # Of a cell, as when a file rounds its coordinates to a few digits.
_TIFFS, _POINTS = (".tif", ".tiff"), (".geojson", ".gpkg")


def paths_of(out: Path, extras: list[str]) -> list[Path]:
    """Lists the files that will be written. A GeoTIFF has a file for each layer."""
    is_tiff = out.suffix.lower() in _TIFFS
    if out.suffix.lower() not in (*_TIFFS, *_POINTS, ".nc"):
        try:
            format_for(out)
        except ValueError:
            raise ValueError(
                f"a map is written as .nc, .tif, .geojson, .gpkg or a table, not as {out.suffix}"
            ) from None
    return [out, *(out.with_stem(f"{out.stem}_{extra}") for extra in extras if is_tiff)]


def check_format(out: Path, places: Points | Grid) -> None:
    """Refuses an output format that cannot say where the places are."""
    ending = out.suffix.lower()
    if isinstance(places, Points) and ending in (*_TIFFS, ".nc"):
        raise ValueError(f"a table of places is written as a table, not as {out.suffix}")
    if isinstance(places, Grid) and ending in _TIFFS:
        import rasterio  # noqa: F401

        _geotransform(places)
    if ending in _POINTS:
        import geopandas  # noqa: F401

        if ending == ".geojson" and not (places.system.geographic or places.system.crs):
            raise ValueError("GeoJSON is in degrees, and x and y have no CRS: state it with --crs")


def write(paths: list[Path], layers: dict[str, Any], places: Points | Grid, name: str) -> None:
    """Writes the layers, which are keyed by the suffix of their names, and checks the result."""
    if isinstance(places, Grid) and not _are_times(layers[""].indexes["time"]):
        layers = {suffix: a[0].drop_vars("time") for suffix, a in layers.items()}
    if isinstance(places, Grid) and paths[0].suffix.lower() in _TIFFS:
        pairs = zip(paths, layers.items(), strict=True)
        is_same = all(_write_tiff(path, a, places, name + suffix) for path, (suffix, a) in pairs)
    elif paths[0].suffix.lower() == ".nc":
        is_same = _write_netcdf(paths[0], layers, name)
    else:
        is_same = _write_table(paths[0], layers, places, name)
    if not is_same:
        raise ValueError("the map would not be the same in the output, so nothing is written")


def _are_times(times: pd.Index) -> bool:
    """Whether the output gets an axis of time. A single time that is no date is left out."""
    return len(times) > 1 or times.dtype.kind == "M"


def _write_netcdf(path: Path, layers: dict[str, xr.DataArray], title: str) -> bool:
    """Writes by the CF conventions, version 1.8. Returns whether it reads back the same."""
    name = re.sub(r"^\W+|[\x00-\x1f]", "", title.replace("/", "_")) or "value"
    if name in layers[""].coords:
        name += "_map"
    data = xr.Dataset({name + suffix: layer for suffix, layer in layers.items()}).drop_encoding()
    quantity, crs = data[name].attrs.get("long_name", title), grid_mapping(data)
    for suffix in layers:
        meaning = f"standard deviation of {quantity}'s error" if suffix == "_std" else None
        data[name + suffix].attrs["long_name"] = meaning or f"{quantity} {suffix[1:]}".strip()
        data[name + suffix].encoding = {"grid_mapping": crs} if crs else {}
    data[name].attrs["ancillary_variables"] = " ".join(name + s for s in layers if s)

    if getattr(data.indexes.get("time"), "tz", None) is not None:
        data = data.assign_coords(time=data.indexes["time"].tz_convert(None))
    for label, coordinate in data.coords.items():
        coordinate.attrs = {k: v for k, v in coordinate.attrs.items() if k != "bounds"}
        coordinate.attrs.setdefault("long_name", str(label))
        coordinate.encoding["_FillValue"] = None
        if coordinate.dtype.kind == "M":
            coordinate.attrs["standard_name"] = "time"
        if coordinate.dtype.kind == "M" or coordinate.dtype == np.int64:  # CF-1.8 has no int64.
            fits = coordinate.dtype.kind == "i" and abs(coordinate).max() <= np.iinfo(np.int32).max
            coordinate.encoding["dtype"] = np.int32 if fits else np.float64
    data.attrs = {"Conventions": "CF-1.8", "title": f"Map of {quantity}", "history": "gsp-jax map"}
    data.assign_attrs({FORMAT_ATTRIBUTE: np.int32(FORMAT)}).to_netcdf(path, engine="netcdf4")
    with xr.open_dataset(path, engine="netcdf4", decode_timedelta=False) as back:
        # Not as indexes, since pandas 2 takes the same times in two units for different.
        return all(
            back.variables[n].to_base_variable().equals(variable.to_base_variable())
            for n, variable in data.variables.items()
        )


def _geotransform(grid: Grid) -> tuple[np.ndarray, slice]:
    """The affine map from (column, row, 1) to the CRS, (2, 3), and the order of rows from north.

    A pixel's corner is at whole numbers, as GDAL has it.
    """
    refusal = "GeoTIFF needs a regular grid with even spacing, which this is not: write NetCDF"
    if len(grid.dimensions) < 2 or (grid.system.geographic and grid.x.ndim > 1):
        raise ValueError(refusal)
    xy = grid.cells().xy.reshape(*grid.sizes.values(), 2) * np.float64(grid.system.unit)
    rows = slice(None, None, -1 if xy[0, 0, 1] < xy[-1, 0, 1] else 1)
    xy, (height, width) = xy[rows], xy.shape[:2]
    right, down = (
        (xy[0, -1] - xy[0, 0]) / max(width - 1, 1),
        (xy[-1, 0] - xy[0, 0]) / max(height - 1, 1),
    )
    if 1 in (height, width):  # The cells of one row or column are taken to be square.
        right, down = right + down[::-1] * (-1, 1), down + right[::-1] * (1, -1)
    even = xy[0, 0] + np.arange(width)[:, None] * right + np.arange(height)[:, None, None] * down
    rounding = np.finfo(np.result_type(grid.x, np.float32)).eps * abs(xy).max()
    cell = min(np.hypot(*right), np.hypot(*down))
    if not (cell and abs(xy - even).max() <= _MOST_MISPLACED * cell + rounding):
        raise ValueError(refusal)
    return np.c_[right, down, xy[0, 0] - (right + down) / 2], rows


def _write_tiff(path: Path, data: xr.DataArray, grid: Grid, name: str) -> bool:
    """Writes a band for each time. Returns whether it reads back the same."""
    import rasterio

    affine, rows = _geotransform(grid)
    bands = data.values.reshape(-1, *data.shape[-2:])[:, rows]
    profile = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    transform = rasterio.Affine(*affine.flat)
    with rasterio.open(
        path,
        "w",
        "GTiff",
        crs=grid.system.effective_crs or None,
        transform=transform,
        dtype=bands.dtype,
        nodata=np.nan,
        **profile,
    ) as file:
        file.write(bands)
        file.update_tags(**{FORMAT_ATTRIBUTE: FORMAT}, variable=name)
        file.descriptions = list(map(str, data.indexes.get("time", [name])))
        file.units = len(bands) * [str(data.attrs.get("units", ""))]
    if (sidecar := Path(f"{path}.aux.xml")).exists():
        sidecar.unlink()
        raise ValueError("GeoTIFF cannot hold the places' CRS: write NetCDF")
    with rasterio.open(path) as back:
        return back.transform == transform and np.array_equal(back.read(), bands, equal_nan=True)


def _write_table(path: Path, layers: dict[str, Any], places: Points | Grid, name: str) -> bool:
    """Writes a line for each time and place. Returns whether it reads back the same."""
    first, cells = layers[""], places.cells()
    repeated = np.resize(np.arange(len(cells.xy)), first.size)
    if isinstance(places, Points):
        frame = places.table.reset_index().iloc[repeated]
        if _are_times(first.index):
            frame.insert(0, "time", first.index.repeat(len(cells.xy)))
    else:
        frame = first.to_dataframe("").reset_index()
        located = [n for n, c in first.coords.items() if n not in first.dims and c.ndim]
        frame = frame[[*first.dims, *located]]
    # A covariate may have the readings' name.
    frame = frame.rename(columns={name: f"{name}_covariate"})
    columns = {name + suffix: np.asarray(layer).ravel() for suffix, layer in layers.items()}
    frame = frame.assign(**columns, **{FORMAT_ATTRIBUTE: FORMAT})
    if path.suffix.lower() in _POINTS:
        from gsp_jax.app.files.gis import write_points

        back = write_points(path, frame, cells._replace(xy=cells.xy[repeated]), name)
        found = back[list(columns)].to_numpy(float)
    else:
        write_new_table(path, frame)
        positions = list(map(list(frame).index, columns))
        found = parse_numbers(read_sheet(path, Hints(None)), positions, decimal=".").values
    wanted = np.stack(list(columns.values()), 1)
    return found.shape == wanted.shape and np.allclose(found, wanted, 1e-6, 0, equal_nan=True)


def write_zones(path: Path, layers: dict[str, pd.DataFrame], name: str) -> None:
    zones = layers[""].T.iloc[:, :0]
    write([path], layers, Points(zones, Places(np.zeros((len(zones), 2)), False)), name)

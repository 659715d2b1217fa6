"""A map's other files: its places, its covariates' rasters, its zones and its mask."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gsp_jax.app.files import stations
from gsp_jax.app.files.formats import Format, format_of, is_tiff
from gsp_jax.app.files.numbers import parse_beside, refuse_codes, without_declared
from gsp_jax.app.files.outline import Hints
from gsp_jax.app.files.reading import read_sheet
from gsp_jax.app.files.request import Request
from gsp_jax.labelled import names as usual
from gsp_jax.labelled.cells import Kind, kind_of
from gsp_jax.labelled.grids import Grid
from gsp_jax.labelled.names import is_listed, listed
from gsp_jax.labelled.readings import MOST_CELLS
from gsp_jax.labelled.regions import Polygons
from gsp_jax.labelled.times.labels import parse_times

_MOST_BANDS = 12  # More than so many, with no dates, are likely times and not covariates.


class RasterFile(NamedTuple):
    """`--covariate [NAME=]FILE[:BAND]`."""

    path: Path
    name: str | None
    band: str | None

    @classmethod
    def parse(cls, text: str) -> "RasterFile | None":
        """Returns None if the text names a column or a variable, and no file."""
        parts = re.fullmatch(r"(?:([^=/]+)=)?(.+?\.\w+)(?::([^/]+))?", text)
        if parts and Path(parts[2]).is_file():
            return cls(Path(parts[2]), parts[1], parts[3])
        if parts and parts[2].lower().endswith((".tif", ".tiff", ".nc")):
            raise ValueError(f"--covariate: there is no file {parts[2]}")
        return None

    def grids(self, request: Request) -> dict[str, Grid]:
        """Each band or variable is a covariate. A lone one is named after the file."""
        if not _is_raster(self.path):
            raise ValueError(f"the covariate {self.path} must be a raster, in GeoTIFF or NetCDF")
        data = _read_raster(self.path)
        space = set(Grid.of(data).dimensions)
        bands = [str(name) for name, layer in data.items() if space <= set(layer.dims)]
        numbered = dict(zip(map(str, range(1, len(bands) + 1)), bands, strict=True))
        chosen = bands if self.band is None else [numbered.get(self.band, self.band)]
        if not 0 < len(chosen) <= _MOST_BANDS or chosen[0] not in bands:
            raise ValueError(
                f"{self.path} has the bands {listed(bands)}: name one, as {self.path}:BAND, or if "
                "they are times, describe each by its date"
            )
        stem = self.name or self.path.stem
        names = (
            [stem]
            if len(bands) == 1 or (self.name and self.band)
            else [f"{stem}:{b}" for b in chosen]
        )
        layers = (_cleaned(data[band], self.path, request) for band in chosen)
        return {n: Grid.of(a.rename(n)) for n, a in zip(names, layers, strict=True)}


def _is_raster(path: Path) -> bool:
    return is_tiff(path) or format_of(path) is Format.NETCDF


def _read_raster(path: Path) -> xr.Dataset:
    """A GeoTIFF's bands are variables, or one variable's times if they are described by dates."""
    if not is_tiff(path):
        with xr.open_dataset(path, decode_coords="all") as grid:
            _check_size(path, max((a.size for a in grid.variables.values()), default=0))
            return grid.load()
    import rasterio
    import rioxarray

    with (
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.open(path) as file,
        rioxarray.open_rasterio(path, mask_and_scale=True) as image,  # type: ignore[union-attr]
    ):
        _check_size(path, image.size)
        bands = image.load().rename(None).drop_attrs(deep=False).rename({image.dims[0]: "band"})
        labels = [label or str(band) for band, label in enumerate(file.descriptions, 1)]
    if len(labels) > 1 and all(kind_of(label) == Kind.DATE for label in labels):
        times = parse_times(np.array(labels, object), None, lambda i: f"{path}, band {i + 1}")
        return bands.assign_coords(band=times).rename(band="time").to_dataset(name=path.stem)
    labels = labels if len(set(labels)) == len(labels) else list(map(str, file.indexes))
    return bands.assign_coords(band=labels).to_dataset("band")


def _check_size(path: Path, cells: int) -> None:
    if cells > MOST_CELLS:
        raise ValueError(
            f"{path} has {cells:,} values, and the limits allow {MOST_CELLS:,}: split it"
        )


def _cleaned(layer: xr.DataArray, path: Path, request: Request) -> xr.DataArray:
    """A covariate without what `--missing` names, and with no fill value left in it."""
    values = without_declared(
        layer.values.astype(np.result_type(layer, np.float32)), request.missing, []
    )
    refuse_codes(values.reshape(-1, 1), request.genuine, str(path))
    return layer.copy(data=values)


def read_places(
    path: Path, request: Request, covariates: Sequence[str], zones: object = None
) -> pd.DataFrame | xr.Dataset | xr.DataArray:
    """Reads points or a grid, with the named covariates. A GeoTIFF's only band takes any name."""
    if not _is_raster(path):
        return _points(path, request, covariates, zones)
    data, is_image = _read_raster(path), is_tiff(path)
    if is_image and len(data) == 1 and len(covariates) == 1:
        data = data.rename({next(iter(data)): covariates[0]})
    elif is_image and (lacking := [name for name in covariates if name not in data]):
        raise ValueError(
            f"{path} has no band {listed(lacking)}, only {listed(list(data))}: give a covariate "
            "its own raster, as --covariate NAME=FILE"
        )
    data = data.assign({n: _cleaned(data[n], path, request) for n in covariates if n in data})
    is_template = len(data) == 1 and (is_image or not covariates)
    return data[next(iter(data))] if is_template else data


def _points(path: Path, request: Request, covariates: Sequence[str], zones: object) -> pd.DataFrame:
    """Coordinates, and those of the columns that it has. A place without a name has its line's."""
    sheet = read_sheet(path, Hints(request.encoding))
    cells, lines = sheet.cells(), pd.Index(sheet.origins[:, 1].astype(str), dtype=object)
    flags = (f"{role}_column" for role in ("latitude", "longitude", "x", "y"))
    others = {f: None for f in flags if not is_listed(getattr(request, f), sheet.header)}
    frame = stations.placed(sheet, lines, set(lines), request._replace(**others))  # type: ignore[arg-type]
    for name in (name for name in covariates if is_listed(name, sheet.header)):
        values = parse_beside(sheet, [cells.position(name)], request.missing, request.decimal)
        refuse_codes(values, request.genuine, f"{path}, column {name!r}")
        frame[name] = values[:, 0]
    if isinstance(zones, str):
        frame[zones] = [label or None for label in cells.text(cells.position(zones))]
    every = range(len(sheet.header))
    worded = (c for c in every if cells.kind(c) == Kind.WORD and sheet.header[c] != zones)
    column = cells.headed(every, f"{usual.NAME} place")
    if (column := next(worded, None) if column is None else column) is not None:
        frame.index = pd.Index(cells.text(column), dtype=object)
    return frame.rename_axis("place")


def read_zones(given: str | None) -> Polygons | xr.DataArray | str | None:
    """Polygons or a raster, or else the name of a column or a variable."""
    if not given or not (path := Path(given)).is_file():
        return given
    if not _is_raster(path):
        return read_polygons(path)
    if len(data := _read_raster(path)) != 1:
        raise ValueError(f"{path} must have one band of zones, and has {listed(list(data))}")
    return data[next(iter(data))]


def read_polygons(path: Path) -> Polygons:
    from gsp_jax.app.files.gis import read_layer

    if format_of(path) is not Format.GIS:
        raise ValueError(f"{path} must hold polygons, as GeoJSON, a GeoPackage or a shapefile")
    return Polygons.of(read_layer(path, "Polygon"), str(path))

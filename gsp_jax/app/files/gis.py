"""GeoJSON, GeoPackage, shapefiles and whatever else GDAL reads as points or polygons."""

import warnings
from pathlib import Path

import geopandas
import pandas as pd
from pyogrio.errors import DataLayerError, DataSourceError

from gsp_jax.app.files.limits import check_bytes
from gsp_jax.app.files.outline import Hints
from gsp_jax.app.files.sheet import Dialect, Rows
from gsp_jax.labelled.names import listed
from gsp_jax.labelled.places import DEGREES, Places, with_coordinates

DRIVERS = {".geojson": "GeoJSON", ".gpkg": "GPKG"}  # Those that are written.


def read_layer(path: Path, kind: str) -> geopandas.GeoDataFrame:
    """The file's only layer, or its only one of this kind: "Point" or "Polygon"."""
    check_bytes(path, path.stat().st_size)
    try:
        layers = geopandas.list_layers(path).dropna()
        fitting = layers[layers.geometry_type.str.contains(kind)] if len(layers) > 1 else layers
        if len(fitting) != 1:
            raise ValueError(
                f"{path} must have one layer of {kind.lower()}s, and has the layers "
                f"{listed(layers.name.tolist())}: save the right one apart"
            )
        return geopandas.read_file(path, layer=fitting.name.item())
    except (DataSourceError, DataLayerError) as error:
        raise ValueError(f"{path} cannot be read as a GIS file: {error}") from None


def read(path: Path, hints: Hints) -> Rows:
    """Points as a table of their attributes and coordinates."""
    table = with_coordinates(read_layer(path, "Point"), str(path))
    text = table.astype(object).map(str).where(table.notna(), "")
    cells = [list(table.columns), *text.to_numpy().tolist()]
    return Rows(cells, list(range(len(cells))), Dialect(crs=table.attrs["crs"]))


def write_points(path: Path, table: pd.DataFrame, places: Places, layer: str) -> pd.DataFrame:
    """Returns what it reads back. GeoJSON is in degrees, as its standard asks."""
    driver = DRIVERS[path.suffix.lower()]
    if driver == "GeoJSON":
        places = places.seen_as(Places(places.xy, True, DEGREES))
    crs = places.effective_crs or None
    points = geopandas.points_from_xy(*(places.xy * places.unit).T, crs=crs)
    with warnings.catch_warnings(action="ignore"):  # That there is no CRS.
        geopandas.GeoDataFrame(table, geometry=points).to_file(
            path, driver, layer=layer, index=False
        )
    return geopandas.read_file(path)

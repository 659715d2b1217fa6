"""The formats of a table. Each is a module with the three functions of `Handler`."""

import enum
import importlib
import re
import zipfile
from pathlib import Path
from typing import Protocol, cast

import numpy as np
import pandas as pd

from gsp_jax.app.files.outline import Hints
from gsp_jax.app.files.sheet import Page, Rows, Sheet

_UNPACK = "an archive or an old .xls workbook: unpack it, or save it as .xlsx"
_CONVERT = "which is not read: convert it to NetCDF, as gdal_translate -of netCDF does"
_TIFF = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_HEAD = 4096  # Bytes, within which GeoJSON and KML name themselves.
# A shapefile, a GeoPackage, FlatGeobuf, GeoJSON or KML.
_GIS = rb"\0\0'\n|SQLite format|fgb\x03"
_GIS += rb"|(\xef\xbb\xbf)?\s*(\{.*\"(Feature|features|coordinates)|<.*<kml)"
# A table of text under one of these endings would pass for what it is not.
_NO_TABLES = (
    ".nc .nc4 .cdf .h5 .hdf .hdf5 .zarr .grib .grb .tif .tiff .img .grd .vrt .png .jpg .jpeg .pdf "
    ".geojson .json .gpkg .shp .fgb .kml .kmz .gml .xml .xls .ods .feather .npy .npz .gz .zip"
)
_FOREIGN = {  # By how a file begins.
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"): _UNPACK,
    _TIFF: f"a TIFF or GeoTIFF image, {_CONVERT}",
    (b"GRIB",): f"GRIB, {_CONVERT}",
    (b"\x0e\x03\x13\x01",): f"HDF4, {_CONVERT}",
}


class Handler(Protocol):
    def read(self, path: Path, hints: Hints) -> Rows:
        """Refuses a file that is past the limits before it loads it."""

    def write(self, path: Path, page: Page) -> None: ...

    def differences(self, path: Path, page: Page) -> np.ndarray:
        """Reads back what was written. For each cell of the sheet, whether it has another there."""


class Format(enum.Enum):
    TEXT, EXCEL, PARQUET, NETCDF = "text", "excel", "parquet", "netcdf"
    GIS = "gis"  # It is only read by this protocol.

    @property
    def module(self) -> Handler:
        """Imported on use, so that text needs no other format's library."""
        return cast(Handler, importlib.import_module(f"gsp_jax.app.files.{self.value}"))


def format_of(path: Path) -> Format:
    """Tells a file's format from its first bytes, whatever its name."""
    with path.open("rb") as file:
        head = file.read(_HEAD)
    if re.match(_GIS, head, re.DOTALL):
        return Format.GIS
    if (start := head[:4]) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"):
        return Format.NETCDF
    if start == b"PAR1":
        return Format.PARQUET
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return Format.EXCEL
            if any(name.lower().endswith((".shp", ".kml")) for name in archive.namelist()):
                return Format.GIS
    for starts, what in _FOREIGN.items():
        if start.startswith(starts):
            raise ValueError(f"{path} is {what}")
    return Format.TEXT


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _TIFF


def format_for(path: Path) -> Format:
    """Chooses the format of a table to write, by its name's ending."""
    if (ending := path.suffix.lower()) in _NO_TABLES.split():
        raise ValueError(f"a table is written as text, .xlsx or .parquet, not as {path.suffix}")
    endings = {".xlsx": Format.EXCEL, ".parquet": Format.PARQUET, ".pq": Format.PARQUET}
    return endings.get(ending, Format.TEXT)


def write_new_table(path: Path, frame: pd.DataFrame) -> None:
    """Writes a table that copies nothing from an input. What is no number is written as text."""
    is_number = np.array([dtype.kind in "iuf" for dtype in frame.dtypes])
    cells = frame.astype(object).where(frame.notna(), None).to_numpy(copy=True)
    cells[:, ~is_number] = cells[:, ~is_number].astype(str)
    numbers = {column: np.zeros(0) for column in np.flatnonzero(is_number).tolist()}
    empty = Sheet(list(map(str, frame)), cells[:0], [], np.zeros((0, 2), int), numbers=numbers)
    format_for(path).module.write(path, Page(empty, np.full(cells.shape, -1), cells))

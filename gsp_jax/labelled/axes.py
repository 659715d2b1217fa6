"""Which dimensions of a DataArray are space and time: by CF's rules, and failing those by name."""

import re
import warnings
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import cf_xarray  # noqa: F401  It adds the accessor `.cf`.
import numpy as np
import pandas as pd
import xarray as xr

from gsp_jax.labelled import names as usual
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.names import find_heading, key, listed, word
from gsp_jax.labelled.places import Places, can_convert

_NAMES = {  # By CF's role.
    "longitude": usual.LONGITUDE,
    "latitude": usual.LATITUDE,
    "X": f"{usual.X} rlon xc",
    "Y": f"{usual.Y} rlat yc",
}
_KILOMETRES = r"(\d+)? ?(?:km|kilomet(?:er|re)s?)"
_VERTICAL = "depth lev level plev height altitude z pressure"
_VERTICAL_UNITS = "m cm km meter meters metre metres pa hpa mbar dbar"


class Space(NamedTuple):
    dimensions: tuple[Hashable, ...]  # One for stations; two for a grid, y first.
    x: xr.DataArray | None  # Longitude, if `geographic`.
    y: xr.DataArray | None
    geographic: bool

    def system(self, data: xr.DataArray | xr.Dataset) -> Places:
        """Reads the CRS and the unit of x and y from CF's grid mapping, with no points."""
        bare, name = Places(np.zeros((0, 2)), self.geographic), grid_mapping(data)
        if name is None or self.x is None or not can_convert():
            return bare
        import pyproj

        mapping = dict(data[name].attrs)
        kilometres = re.fullmatch(_KILOMETRES, str(self.x.attrs.get("units", "")).lower())
        metres = 1000 * float(kilometres[1] or 1) if kilometres else 1
        for origin in mapping.keys() & {"false_easting", "false_northing"}:
            mapping[origin] = mapping[origin] * metres  # CF gives them in the unit of x and y.
        try:
            crs = pyproj.CRS.from_cf(mapping)
        except (pyproj.exceptions.CRSError, KeyError):
            if self.geographic:
                return bare
            raise ValueError(f"the grid mapping {name!r} describes no known CRS") from None
        unit = metres / crs.axis_info[0].unit_conversion_factor if kilometres else 1
        is_turned = crs.is_geographic and self.x.ndim == 1  # Whatever its axes are called.
        bare = bare._replace(geographic=self.geographic and not is_turned, unit=unit)
        return bare.in_crs(crs.to_wkt())


def grid_mapping(data: xr.DataArray | xr.Dataset) -> str | None:
    """The name of the variable that describes the CRS."""
    variables = getattr(data, "variables", data.coords)
    marks = {"crs_wkt", "grid_mapping_name", "spatial_ref"}
    return next((str(name) for name, a in variables.items() if marks & set(a.attrs)), None)


def times_along(data: xr.DataArray, dimension: Hashable, dated: bool) -> pd.Index:
    """Returns a dimension's labels, or if `dated`, any other coordinate of dates along it."""
    others = [c for c in data.coords.values() if c.dims == (dimension,) and c.name != dimension]
    dates = (c for c in others if dated and is_time(c))
    return next(dates, data[dimension]).to_index()


def find_space(data: xr.DataArray, known: set[str], projected: bool = False) -> Space | None:
    """`known` holds the keys of the stations that a graph names.

    Latitude and longitude prevail over x and y, unless `projected`.
    """
    kinds = [(True, "longitude", "latitude"), (False, "X", "Y")]
    for geographic, x_role, y_role in kinds[projected:]:
        x, y = _coordinate(data, x_role), _coordinate(data, y_role)
        if x is not None and y is not None:
            return Space(tuple(dict.fromkeys((*y.dims, *x.dims))), x, y, geographic)
    if "x" in data.dims and "y" in data.dims:
        return Space(("y", "x"), data["x"], data["y"], False)
    named = [c.dims for c in data.coords.values() if c.ndim == 1 and key(c.values[0]) in known]
    named.sort(key=lambda dims: is_time(data[dims[0]]))
    return Space(named[0], None, None, False) if named else None


def space_beside_time(data: xr.DataArray, stated: Sequence[Hashable]) -> Space | None:
    """Takes the dimension that is not time for the stations. One station needs none."""
    others = tuple(d for d in data.dims if d not in stated and not is_time(data[d]))
    return Space(others, None, None, False) if len(others) + 1 == data.ndim < 3 else None


def find_time(
    data: xr.DataArray, space: Space, stated: Hashable | None, ordered: bool
) -> Hashable | None:
    """The one other dimension that varies. One of length 1 counts only if it is clearly time."""
    others = [d for d in data.dims if d not in space.dimensions]
    if stated is not None and stated not in others:
        raise ValueError(
            f"{data.name} has no dimension {stated!r} besides its space: {listed(others)}"
        )
    varying = [d for d in others if data.sizes[d] > 1]
    if len(varying) > 1:
        raise ValueError(f"{data.name} varies along {listed(varying)}; keep only time")
    if not varying:
        dated = {c.dims for c in data.coords.values() if c.ndim == 1 and is_time(c)}
        return next((d for d in others if (d,) in dated), None)
    if ordered and stated is None and _is_vertical(axis := data[varying[0]]):
        raise Unsettled(
            f"{data.name} varies along {axis.name!r} ({axis.attrs.get('units', 'no unit')}), which "
            "is a depth or height and not time",
            Option("unordered", when="to fill each level apart"),
            Option("time", [axis.name], "to take the levels in order"),
        )
    return varying[0]


def station_names(data: xr.DataArray, dimension: Hashable, known: set[str]) -> list[str]:
    """CF's identifier, the names that the graph knows, any text, or else the dimension's labels."""

    def rank(coordinate: xr.DataArray) -> tuple[bool, ...]:
        is_identifier = coordinate.attrs.get("cf_role") == "timeseries_id"
        return key(coordinate.values[0]) in known, is_identifier, coordinate.dtype.kind in "OSUT"

    along = [data[dimension], *(c for c in data.coords.values() if c.dims == (dimension,))]
    labels = max(along, key=rank).values
    return [(name.decode() if isinstance(name, bytes) else str(name)).strip() for name in labels]


def _coordinate(data: xr.DataArray, role: str) -> xr.DataArray | None:
    with warnings.catch_warnings(action="ignore"):  # About attributes that name absent variables.
        by_rule = (data.cf.axes if role in "XY" else data.cf.coordinates).get(role, [])
    varying = [name for name, coordinate in data.coords.items() if coordinate.ndim]
    found = [name for name in by_rule if name in varying]
    if not found and (position := find_heading(varying, _NAMES[role])) is not None:
        found = [varying[position]]
    return data[found[0]] if found else None


def is_time(axis: xr.DataArray) -> bool:
    dated = axis.dtype.kind == "M" or hasattr(axis.values[0], "calendar")
    return dated or axis.attrs.get("axis") == "T" or " since " in str(axis.attrs.get("units", ""))


def _is_vertical(axis: xr.DataArray) -> bool:
    marked = axis.attrs.get("axis") == "Z" or "positive" in axis.attrs
    by_unit = str(axis.attrs.get("units", "")).lower() in _VERTICAL_UNITS.split()
    return not is_time(axis) and (marked or by_unit or word(axis.name) in _VERTICAL.split())

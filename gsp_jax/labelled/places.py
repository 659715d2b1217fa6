"""Stations and a map's places: coordinates in a known unit and reference system (CRS)."""

import functools
import importlib.util
import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from gsp_jax.labelled.names import coordinate_headings, key, listed, words

if TYPE_CHECKING:
    import pyproj

DEGREES = "EPSG:4326"
_HEMISPHERES = {  # The positive one's names, and the negative one's.
    "latitude": ({"n", "north"}, {"s", "south"}),
    "longitude": ({"e", "east"}, {"w", "west"}),
}
_SIXTIETHS = (r"(l[aon]\w+m|(l[aon]\w+)?min\w*)", r"(l[aon]\w+s|(l[aon]\w+)?sec\w*)")


class Places(NamedTuple):
    """Points, and the system that their coordinates are in.

    Attributes:
        xy: (N, 2), with x or the longitude first.
        geographic: Whether they are degrees of longitude from Greenwich and of latitude.
        crs: As pyproj takes it, or "" if none is stated.
        unit: The unit of `xy` in that of the CRS: 1000 for kilometres in a CRS of metres.
    """

    xy: np.ndarray
    geographic: bool
    crs: str = ""
    unit: float = 1.0

    @property
    def axes(self) -> list[str]:
        return ["longitude", "latitude"] if self.geographic else ["x", "y"]

    @property
    def effective_crs(self) -> str:
        """The stated CRS. Degrees that state none are taken for WGS 84, and x and y have none."""
        return self.crs or (DEGREES if self.geographic else "")

    def in_crs(self, crs: object) -> "Places":
        """Gives them this CRS, unless they have one. Degrees never take a projected CRS."""
        if self.crs or not crs:
            return self
        in_degrees = can_convert() and is_in_degrees(system(str(crs)))
        if self.geographic and not in_degrees:
            return self
        return self._replace(geographic=in_degrees, crs=str(crs))

    def seen_as(self, other: "Places") -> "Places":
        """The same points in the other's system. Those that it cannot reach are infinite.

        If both are in degrees, or both in x and y, one that states no CRS shares the other's.
        """
        if self.geographic == other.geographic and not (self.crs and other.crs):
            return other._replace(xy=self.xy)
        source, target = self.effective_crs, other.effective_crs
        if not (source and target):
            raise ValueError(
                "of the stations and the places, one is in degrees and the other in an x and y of "
                'no stated CRS: state it, in attrs["crs"] or with --crs'
            )
        xy = self.xy * self.unit
        if source != target:
            xy = np.stack(_transformer(source, target).transform(*xy.T), 1)
        return other._replace(xy=xy / other.unit)

    def turned_towards(self, longitude: float) -> "Places":
        """Shifts each longitude by whole turns, to within half a turn of this one."""
        if not self.geographic:
            return self
        turns = np.round((np.nan_to_num(self.xy[:, 0]) - longitude) / 360)
        return self._replace(xy=self.xy - np.c_[360 * turns, 0 * turns])


def can_convert() -> bool:
    """Whether pyproj is installed. Places that share one system need none."""
    return importlib.util.find_spec("pyproj") is not None


def system(crs: str) -> "pyproj.CRS":
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"the CRS {crs[:60]!r} is not known; one is EPSG:32632") from None


def is_in_degrees(crs: "pyproj.CRS") -> bool:
    """Whether it is plain degrees from Greenwich, and not a rotated pole, grads or from Paris."""
    is_plain = crs.is_geographic and not crs.is_derived
    from_greenwich = crs.prime_meridian is not None and crs.prime_meridian.longitude == 0
    return is_plain and from_greenwich and crs.axis_info[0].unit_name.lower().startswith("deg")


@functools.lru_cache
def _transformer(source: str, target: str) -> "pyproj.Transformer":
    import pyproj

    try:
        return pyproj.Transformer.from_crs(system(source), system(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        names = [system(crs).name for crs in (source, target)]
        raise ValueError(f"there is no conversion between the CRSs {listed(names)}") from None


def places_of(table: pd.DataFrame, source: str) -> Places:
    """Reads the places from a table's usual headings of coordinates, and from `attrs["crs"]`."""
    if (found := coordinate_headings(table.columns)) is None:
        raise ValueError(
            f"{source} needs columns latitude and longitude, or x and y, not "
            f"{listed(table.columns)}"
        )
    places = Places(table.iloc[:, list(found.columns)].to_numpy(float, True, np.nan), found[1])
    for axis, role in enumerate(places.axes if places.geographic else ()):
        places.xy[:, axis] = whole_angle(table, found.columns[axis], role, places.xy[:, axis])
    return places.in_crs(table.attrs.get("crs"))


def whole_angle(table: pd.DataFrame, column: int, role: str, degrees: np.ndarray) -> np.ndarray:
    """A column's degrees, with the minutes, seconds and hemisphere that stand beside them.

    Minutes and seconds are the next columns, if they are so headed and the degrees are whole. The
    hemisphere is in the heading, as in "Longitude (°W)", or in a column just before or after.
    """
    size, last = abs(degrees), column
    for power, heading in enumerate(() if np.any(degrees % 1 > 0) else _SIXTIETHS, 1):
        if not re.fullmatch(heading, "".join(words(table.columns[last + 1 : last + 2].tolist()))):
            break
        last += 1
        parts = pd.to_numeric(table.iloc[:, last].astype(str).str.replace(",", "."), "coerce")
        size = size + parts.where(parts.between(0, 60)).to_numpy(float) / 60**power
    positive, negative = _HEMISPHERES[role]
    said = set(words(table.columns[column]))
    is_negative = np.signbit(degrees) | bool(said & negative and not said & positive)
    for beside in {column - 1, last + 1} & set(range(table.shape[1])):
        if table.dtypes.iloc[beside].kind in "OU":
            letters = table.iloc[:, beside].map(key)
            if letters.isin({"", *positive, *negative}).all():
                is_negative |= letters.isin(negative).to_numpy(bool)
    return np.where(is_negative, -size, size)


def has_geometry(table: object) -> bool:
    """Whether it is a GeoDataFrame or a GeoSeries, told without importing geopandas."""
    return hasattr(type(table), "to_crs")


def with_coordinates(points: Any, source: str) -> pd.DataFrame:
    """A GeoDataFrame as a plain table, whose coordinates are those of its geometry."""
    geometry = points.geometry.dropna()
    if not geometry.geom_type.str.endswith("Point").all() or geometry.count_geometries().max() > 1:
        raise ValueError(
            f"{source} must hold points, not {listed(geometry.geom_type.unique())}; polygons can "
            "be a mask or zones"
        )
    table = pd.DataFrame(points).drop(columns=points.geometry.name)
    while found := coordinate_headings(table.columns):
        table = table.drop(columns=table.columns[list(found.columns)])
    centres = points.geometry.representative_point()
    places = Places(np.c_[centres.x, centres.y], False).in_crs(points.crs)
    table[places.axes], table.attrs["crs"] = places.xy, places.crs
    return table

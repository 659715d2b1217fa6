"""Which of a map's places count: polygons as a mask or as zones, and a limit on distance."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from gsp_jax.labelled import names as usual
from gsp_jax.labelled.names import find_heading, listed
from gsp_jax.labelled.places import Places, has_geometry
from gsp_jax.mapping.report import EARTH_RADIUS
from gsp_jax.priors.places import embedded


class Polygons(NamedTuple):
    """Named areas. They may overlap, as a catchment and one upstream of it do."""

    shapes: pd.Series  # Of shapely's geometries, by name.
    system: Places

    @classmethod
    def of(cls, table: Any, source: str) -> "Polygons":
        """Reads a GeoDataFrame. The polygons are named by its index, or by a column of names."""
        if not has_geometry(table):
            raise TypeError(f"{source} must be a GeoDataFrame, not a {type(table).__name__}")
        kinds = table.geom_type.fillna("nothing")
        if not len(kinds) or not kinds.str.endswith("Polygon").all():
            raise ValueError(f"{source} must hold polygons, not {listed(kinds.unique()) or 'none'}")
        names = table.index
        if names.name is None and names.dtype.kind in "iu" and table.ndim == 2:
            worded = [c for c, dtype in enumerate(table.dtypes) if str(dtype) in ("object", "str")]
            column = find_heading(table.columns, f"name zone {usual.NAME}")
            column = next(iter(worded), None) if column is None else column
            names = names if column is None else pd.Index(table.iloc[:, column])
        shapes = pd.Series(np.asarray(table.geometry.make_valid()), names.rename("zone"), object)
        return cls(shapes, Places(np.zeros((0, 2)), False).in_crs(table.crs))

    def outlines(self, like: Places) -> list[Places]:
        """Returns each polygon's vertices, in the system of other places."""
        import shapely

        own = self._system(like)
        return [own._replace(xy=shapely.get_coordinates(s)).seen_as(like) for s in self.shapes]

    def members(self, places: Places) -> list[np.ndarray]:
        """For each polygon, the positions of the places in it or on its edge."""
        import shapely

        own, found = places.seen_as(self._system(places)), []
        for shape in self.shapes:
            shapely.prepare(shape)
            xy = own.turned_towards(np.mean(shape.bounds[::2])).xy
            found.append(np.flatnonzero(shapely.intersects_xy(shape, xy)))
        return found

    def _system(self, otherwise: Places) -> Places:
        return self.system if self.system.crs else otherwise


class Region(NamedTuple):
    """What the user has said of a map's places: which count, and in which zones."""

    mask: Polygons | None = None
    max_distance: float | None = None  # In kilometres, or in the unit of the stations' x and y.
    extent: np.ndarray | None = None  # Of a grid that is made from a resolution.
    zones: Any = None

    def locate(self, stations: Places, system: Places, xy: np.ndarray) -> np.ndarray:
        """Places of this system in the stations' own, with NaN for those that stay empty."""
        places = system._replace(xy=xy)
        xy = places.seen_as(stations).xy
        is_kept = np.isfinite(xy).all(1)
        if self.mask is not None:
            is_kept &= np.isin(np.arange(len(xy)), np.concatenate(self.mask.members(places)))
        if self.max_distance is not None:
            tree = KDTree(embedded(stations.xy, stations.geographic))
            distances = tree.query(embedded(xy[is_kept], stations.geographic))[0]
            if stations.geographic:  # From a chord of the unit sphere.
                distances = 2 * EARTH_RADIUS * np.arcsin(np.minimum(distances / 2, 1))
            is_kept[is_kept] = distances <= self.max_distance
        return np.where(is_kept[:, None], xy, np.nan)

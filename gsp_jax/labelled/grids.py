"""A map's places as an xarray grid: its coordinates, its CRS, and its rasters at the stations."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from gsp_jax.labelled.axes import Space, find_space
from gsp_jax.labelled.names import listed
from gsp_jax.labelled.readings import Places
from gsp_jax.mapping.map import Map
from gsp_jax.mapping.model import Located

if TYPE_CHECKING:
    import pyproj

_DEGREES = "EPSG:4326"
_SAME_CELL = 0.01  # Of its width: two grids whose coordinates differ by no more are the same.
_MOST_CELLS = 10**8  # Of a grid that is made from a resolution.


def grid_mapping(data: xr.Dataset) -> str | None:
    """The name of the variable that describes the CRS."""
    marks = {"crs_wkt", "grid_mapping_name"}
    return next((str(name) for name, a in data.variables.items() if marks & set(a.attrs)), None)


class Grid(NamedTuple):
    data: xr.Dataset
    space: Space
    crs: str | None  # The name of its grid mapping.
    template: xr.DataArray | None  # Its cells without data stay empty.
    way: "pyproj.Transformer | None" = None  # From the stations' coordinates, if those differ.

    @classmethod
    def of(cls, places: xr.Dataset | xr.DataArray) -> "Grid":
        template = places if isinstance(places, xr.DataArray) else None
        data = (
            places
            if isinstance(places, xr.Dataset)
            else places.to_dataset(name=places.name or "grid")
        )
        crs = grid_mapping(data)
        data = data.set_coords([crs] if crs else [])
        shape = [data.sizes[dimension] for dimension in data.coords.dims]
        bare = xr.DataArray(np.broadcast_to(np.int8(0), shape), data.coords, list(data.coords.dims))
        if (space := find_space(bare, set())) is None or space.x is None:
            raise ValueError(
                "places needs latitude and longitude, or x and y, among "
                + listed(list(data.coords))
            )
        grid = cls(data, space, crs, template)
        if crs and not space.geographic and grid.system().is_geographic:
            return grid._replace(space=space._replace(geographic=True))
        return grid

    @classmethod
    def around(cls, stations: Places, resolution: float) -> "Grid":
        """It covers the stations, with cells of this size in their coordinates."""
        if not 0 < resolution < np.inf:
            raise ValueError(f"a resolution must be a positive number, not {resolution:g}")
        xy = stations.xy.copy()
        if stations.geographic and np.ptp(xy[:, 0] % 360) < np.ptp(xy[:, 0]) - resolution:
            xy[:, 0] %= 360  # They lie across the date line.
        low, high = np.floor(xy.min(0) / resolution), np.ceil(xy.max(0) / resolution)
        if (cells := np.prod(high - low + 1)) > _MOST_CELLS:
            raise ValueError(
                f"a resolution of {resolution:g} makes {cells:.2g} cells: is its unit right?"
            )
        x, y = (resolution * np.arange(a, b + 1) for a, b in zip(low, high, strict=True))
        if not stations.geographic:
            return cls.of(xr.Dataset(coords={"y": y, "x": x}))
        north = "latitude", y[abs(y) <= 90], {"units": "degrees_north"}
        east = "longitude", x, {"units": "degrees_east"}
        return cls.of(xr.Dataset(coords={"latitude": north, "longitude": east}))

    @property
    def is_in_even_degrees(self) -> bool:
        """Whether its axes are latitude and longitude, so that its cells shrink towards a pole."""
        x, y = self.space.x, self.space.y
        return self.space.geographic and x is not None and y is not None and x.dims != y.dims

    def system(self) -> "pyproj.CRS":
        import pyproj

        return pyproj.CRS.from_cf(self.data[self.crs].attrs)

    def seen_from(self, stations: Places, their_crs: object) -> "Grid":
        """With the way between its coordinates and the stations'.

        Stations in x and y that state no CRS are taken to share the grid's.
        """
        if stations.geographic == self.space.geographic and (stations.geographic or not their_crs):
            return self
        if not (self.crs or self.space.geographic) or not (their_crs or stations.geographic):
            if stations.geographic == self.space.geographic:
                return self
            raise ValueError(
                "of the stations and the places, one is in degrees and the other in an x and y of "
                "no stated CRS: convert one of them"
            )
        import pyproj

        source = _DEGREES if stations.geographic else their_crs
        target = _DEGREES if self.space.geographic else self.system()
        return self._replace(way=pyproj.Transformer.from_crs(source, target, always_xy=True))

    def in_own_system(self, stations: Places) -> Places:
        return Places(_moved(self.way, stations.xy, "FORWARD"), self.space.geographic)

    def flattened(self, layer: xr.DataArray | xr.Variable) -> np.ndarray:
        """(P,), or with a time (T, P), in the order of the map's cells."""
        sizes = {d: self.data.sizes[d] for d in self.space.dimensions}
        sizes = {"time": layer.sizes["time"], **sizes} if "time" in layer.dims else sizes
        whole = getattr(layer, "variable", layer).set_dims(sizes).transpose(*sizes).values
        return whole.reshape(*whole.shape[: "time" in sizes], -1)

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Their coordinates in the stations' system, NaN for an empty one; and in the grid's."""
        xy = np.stack(
            [self.flattened(cast(xr.DataArray, a)) for a in (self.space.x, self.space.y)], 1
        )
        is_wanted = self.flattened(self._wanted())[:, None]
        return np.where(is_wanted, _moved(self.way, xy, "INVERSE"), np.nan), xy

    def labels_of(self, zones: Any) -> np.ndarray:
        """Each cell's zone, from a variable's name or from an array on this grid."""
        dimensions = self.space.dimensions
        if isinstance(zones, str) and zones not in self.data.variables:
            raise ValueError(
                f"the zones {zones!r} are not among the grid's {listed(list(self.data))}"
            )
        zones = self.data[zones] if isinstance(zones, str) else zones
        try:
            zones = (
                zones.squeeze()
                if isinstance(zones, xr.DataArray)
                else xr.DataArray(zones, dims=dimensions)
            )
            for name in zones.indexes:
                slack = _SAME_CELL * abs(np.diff(self.data[name])).min(initial=np.inf)
                zones = zones.sel({name: self.data[name].values}, "nearest", slack)
            return self.flattened(zones)
        except (KeyError, ValueError):
            raise ValueError(
                f"zones must cover the places' own grid of {listed(dimensions)}"
            ) from None

    def _wanted(self) -> xr.Variable:
        if self.template is None:
            return xr.Variable((), True)
        others = [d for d in self.template.dims if d not in self.space.dimensions]
        return self.template.notnull().any(others).variable

    def raster(self, name: str, times: pd.Index) -> xr.DataArray:
        """With the dimension `time` first, if it varies."""
        if name not in self.data:
            raise ValueError(
                f"the covariate {name!r} is not among the grid's {listed(list(self.data))}"
            )
        raster = self.data[name]
        others = [d for d in raster.dims if d not in self.space.dimensions]
        raster = raster.squeeze([d for d in others if raster.sizes[d] == 1], drop=True)
        if not (varying := [d for d in others if d in raster.dims]):
            return raster
        if (
            len(varying) > 1
            or varying[0] not in raster.indexes
            or not times.isin(raster.indexes[varying[0]]).all()
        ):
            raise ValueError(
                f"the covariate {name!r} varies along {listed(varying)}, and lacks some of the "
                "readings' times"
            )
        return (
            raster.sel({varying[0]: times.to_numpy()})
            .drop_vars(varying)
            .rename({varying[0]: "time"})
            .transpose("time", ...)
        )

    def at_stations(self, raster: xr.DataArray, stations: Places) -> np.ndarray:
        """The cell that each lies in, (N,) or (T, N); NaN for one outside the grid."""
        x, y = self.space.x, self.space.y
        assert x is not None and y is not None
        if x.ndim > 1 or x.dims == y.dims:
            raise ValueError(
                f"{raster.name} is on no regular grid: give the stations a column of it"
            )
        cells, inside = {}, np.isfinite(stations.xy).all(1)  # A projection may not reach them all.
        xy = np.where(inside[:, None], stations.xy, 0)
        for axis, wanted, turn in zip((x, y), xy.T, (stations.geographic, False), strict=True):
            line = axis.values.astype(float)
            if turn:  # To the stations' longitudes, the turn that brings them nearest.
                middle = (line.min() + line.max()) / 2
                wanted = (wanted - middle + 180) % 360 - 180 + middle
            distances, nearest = KDTree(line[:, None]).query(wanted[:, None])
            inside &= distances <= abs(np.diff(line)).max(initial=0)
            cells[axis.dims[0]] = xr.DataArray(nearest, dims="station")
        return np.where(inside, raster.isel(cells).transpose(..., "station").values, np.nan)

    def mapped(
        self, fitted: Map, rasters: list[xr.DataArray], dtype: np.dtype
    ) -> list[xr.DataArray]:
        """The map's layers. Each is (time, y, x), and lazy if the grid is."""
        x, y = self.space.x, self.space.y
        assert x is not None and y is not None
        axes, dimensions = (
            [x.variable.to_base_variable(), y.variable.to_base_variable()],
            self.space.dimensions,
        )
        if chunks := {d: c for d, c in self.data.chunksizes.items() if d in dimensions}:
            axes = [axis.chunk({d: chunks[d] for d in axis.dims}) for axis in axes]

        is_varying = ["time" in raster.dims for raster in rasters]
        layers = xr.apply_ufunc(
            _on_block(fitted, self.way, is_varying, dtype),
            *axes,
            self._wanted(),
            *(raster.variable for raster in rasters),
            input_core_dims=[[], [], [], *(["time"] * varies for varies in is_varying)],
            output_core_dims=fitted.layers * [["time"]],
            dask="parallelized",
            output_dtypes=fitted.layers * [dtype],
            dask_gufunc_kwargs={
                "output_sizes": {"time": len(fitted.table)},
                "allow_rechunk": True,
            },
        )
        coordinates = {
            n: c
            for n, c in self.data.coords.items()
            if set(c.dims) <= set(dimensions) and n != "time"
        }
        arrays = [xr.DataArray(a.transpose("time", *dimensions), coordinates) for a in layers]
        for array in arrays if self.crs else ():
            array.encoding["grid_mapping"] = self.crs
        return arrays


def _moved(way: "pyproj.Transformer | None", xy: np.ndarray, direction: str) -> np.ndarray:
    return (
        xy if way is None else np.stack(way.transform(xy[:, 0], xy[:, 1], direction=direction), 1)
    )


def _on_block(
    fitted: Map, way: "pyproj.Transformer | None", is_varying: list[bool], dtype: np.dtype
) -> Callable[..., tuple[np.ndarray, ...]]:
    def of_block(
        x: np.ndarray, y: np.ndarray, wanted: np.ndarray, *rasters: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        x = np.where(wanted, x, np.nan)
        pairs, times = list(zip(rasters, is_varying, strict=True)), len(fitted.table)
        plain = np.broadcast_arrays(x, y, *(raster for raster, varies in pairs if not varies))
        shape, columns = plain[0].shape, np.stack(plain, -1).reshape(plain[0].size, -1)
        varying = np.zeros((times, len(columns), sum(is_varying)), np.float32)
        for place, raster in enumerate(raster for raster, varies in pairs if varies):
            varying[..., place] = np.broadcast_to(raster, (*shape, times)).reshape(-1, times).T
        layers = fitted.at(
            Located(_moved(way, columns[:, :2], "INVERSE"), columns[:, 2:], varying), dtype
        )
        return tuple(layer.T.reshape(*shape, times) for layer in layers)

    return of_block

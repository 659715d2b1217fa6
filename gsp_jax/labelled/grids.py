"""An xarray grid: a map's places, or a raster that is read at any points."""

import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from gsp_jax.labelled.axes import Space, find_space, grid_mapping
from gsp_jax.labelled.names import listed
from gsp_jax.labelled.places import Places, can_convert, system
from gsp_jax.mapping.map import Map
from gsp_jax.mapping.model import Located

_SAME_CELL = 0.01  # Of its width: coordinates that differ by no more are the same.
_SAME_DEGREES = 1e-3  # About 100 m, which float32 and a change of datum may cost.
_MOST_CELLS = 10**8  # Of a grid that is made from a resolution.


class Grid(NamedTuple):
    data: xr.Dataset
    x: xr.Variable  # Along one dimension, or along both on a curvilinear grid.
    y: xr.Variable
    dimensions: tuple[Hashable, ...]  # With y first.
    system: Places  # With no points.
    template: xr.DataArray | None  # Its cells without data stay empty.

    @classmethod
    def of(cls, given: xr.Dataset | xr.DataArray) -> "Grid":
        template = given if isinstance(given, xr.DataArray) else None
        data = (
            given if isinstance(given, xr.Dataset) else given.to_dataset(name=given.name or "grid")
        )
        data = data.set_coords(grid_mapping(data) or []).unify_chunks()
        shape = [data.sizes[dimension] for dimension in data.coords.dims]
        bare = xr.DataArray(np.broadcast_to(np.int8(0), shape), data.coords, list(data.coords.dims))

        def along(space: Space | None) -> "Grid | None":
            if space is None or space.x is None or space.y is None:
                return None
            x, y = (axis.variable.to_base_variable() for axis in (space.x, space.y))
            return cls(data, x, y, space.dimensions, space.system(data), template)

        if (grid := along(find_space(bare, set()))) is None:
            raise ValueError(
                "a grid needs latitude and longitude, or x and y, among "
                + listed(list(data.coords))
            )
        if grid.system.geographic and grid.x.ndim > 1 and grid_mapping(data):
            # Its own axes serve for more than each cell's degrees do, if the two agree.
            own = along(find_space(bare, set(), projected=True))
            if own and own.system.crs and own.dimensions == grid.dimensions:
                apart = own.corners().seen_as(grid.system).xy - grid.corners().xy
                if np.all(abs((apart + 180) % 360 - 180) < _SAME_DEGREES):
                    return own
        return grid

    @classmethod
    def around(cls, points: Places, resolution: float, extent: np.ndarray | None) -> "Grid":
        """Square cells in the points' system, which cover them or else fill an extent.

        Without an extent, the cells' centres are multiples of the resolution. An extent is the
        outer edges, as west, south, east, north.
        """
        if not 0 < resolution < np.inf:
            raise ValueError(f"a resolution must be a positive number, not {resolution:g}")
        if extent is None:
            xy = points.xy
            for turned in (points.turned_towards(middle).xy for middle in (0, 180)):
                xy = turned if np.ptp(turned[:, 0]) < np.ptp(xy[:, 0]) - resolution else xy
            origin, span = 0.0, np.ptp(xy, axis=0).max()
            low, high = np.floor(xy.min(0) / resolution), np.ceil(xy.max(0) / resolution)
        else:
            origin, sides = extent[:2] + resolution / 2, extent[2:] - extent[:2]
            low, high, span = np.zeros(2), np.ceil(sides / resolution - _SAME_CELL) - 1, sides.max()
        unit = "degrees" if points.geographic else "the unit of x and y"
        cells = np.prod(high - low + 1)
        if cells > _MOST_CELLS or (points.geographic and resolution > max(2 * span, 1)):
            raise ValueError(
                f"a resolution of {resolution:g} is taken in {unit}, and makes {cells:.2g} cells "
                f"of an area that is {span:.3g} wide: is its unit right?"
            )
        origins = np.broadcast_to(origin, 2)
        x, y = (origins[i] + resolution * np.arange(low[i], high[i] + 1) for i in (0, 1))
        east, north = points.axes
        axes = {north: y[abs(y) <= 90] if points.geographic else y, east: x}
        return cls.of(xr.Dataset(coords=axes)).in_crs(points.crs)

    def in_crs(self, crs: str) -> "Grid":
        """Gives the grid this CRS, unless it has one."""
        return self._replace(system=self.system.in_crs(crs))

    @property
    def sizes(self) -> dict[Hashable, int]:
        return {dimension: self.data.sizes[dimension] for dimension in self.dimensions}

    @property
    def is_regular(self) -> bool:
        """Whether x and y each lie along a dimension of their own."""
        return self.x.ndim == self.y.ndim == 1 and self.x.dims != self.y.dims

    def flattened(self, layer: xr.DataArray | xr.Variable) -> np.ndarray:
        """(P,), or with a time (T, P), in the order of the map's cells."""
        sizes = {"time": layer.sizes["time"], **self.sizes} if "time" in layer.dims else self.sizes
        whole = getattr(layer, "variable", layer).set_dims(sizes).transpose(*sizes).values
        return whole.reshape(*whole.shape[: "time" in sizes], -1)

    def cells(self) -> Places:
        return self.system._replace(xy=np.stack(list(map(self.flattened, (self.x, self.y))), 1))

    def corners(self) -> Places:
        """The first cell and the last."""
        ends = [axis.values.ravel()[[0, -1]] for axis in (self.x, self.y)]
        return self.system._replace(xy=np.stack(ends, 1).astype(float))

    def box(self) -> np.ndarray:
        """The least and the greatest x and y of the cells' centres, (2, 2)."""
        return np.array([[a.min(), a.max()] for a in (self.x, self.y)], float).T

    def wanted(self) -> xr.Variable:
        if self.template is None:
            return xr.Variable((), True)
        others = [d for d in self.template.dims if d not in self.dimensions]
        return self.template.notnull().any(others).variable

    def labels_of(self, zones: Any) -> np.ndarray:
        """Each cell's zone, from a variable's name, an array like the grid, or any raster."""
        if isinstance(zones, str) and zones not in self.data.variables:
            raise ValueError(
                f"the zones {zones!r} are not among the grid's {listed(list(self.data))}"
            )
        zones = self.data[zones] if isinstance(zones, str) else zones
        try:
            zones = (
                zones.squeeze()
                if isinstance(zones, xr.DataArray)
                else xr.DataArray(zones, dims=self.dimensions)
            )
            for name in zones.indexes:
                slack = _SAME_CELL * abs(np.diff(self.data[name])).min(initial=np.inf)
                zones = zones.sel({name: self.data[name].values}, "nearest", slack)
            return self.flattened(zones)
        except (KeyError, ValueError):
            raise ValueError(
                f"zones must cover the places' own grid of {listed(self.dimensions)}"
            ) from None

    def covariate(self, name: str, times: pd.Index) -> xr.DataArray:
        """Returns a covariate's raster, with the dimension `time` first if it varies.

        A stack with one layer a day serves readings of whole days, whatever its hour.
        """
        if name not in self.data:
            raise ValueError(
                f"the covariate {name!r} is not among the grid's {listed(list(self.data))}"
            )
        raster = self.data[name]
        others = [d for d in raster.dims if d not in self.dimensions]
        raster = raster.squeeze([d for d in others if raster.sizes[d] == 1], drop=True)
        if not (varying := [d for d in others if d in raster.dims]):
            return raster
        own = raster.indexes.get(varying[0], pd.Index([]))
        if isinstance(times, pd.DatetimeIndex) and isinstance(own, pd.DatetimeIndex):
            if times.is_normalized and own.normalize().is_unique:
                times, own = times.tz_localize(None), own.normalize().tz_localize(None)
            times, own = (a.tz_convert(None) if a.tz else a for a in (times, own))
        if len(varying) > 1 or own.has_duplicates or len(lacking := times[~times.isin(own)]):
            example = f", such as {lacking[0]}" if len(varying) == 1 and own.is_unique else ""
            raise ValueError(
                f"the covariate {name!r} varies along {listed(varying)}, and lacks some of the "
                f"readings' times{example}"
            )
        raster = raster.isel({varying[0]: own.get_indexer(times)}).drop_vars(varying)
        return raster.rename({varying[0]: "time"}).transpose("time", ...)

    def at_stations(self, raster: xr.DataArray, stations: Places) -> np.ndarray:
        """The cell that each lies in, (N,) or (T, N); NaN for one outside the grid."""
        if len(self.dimensions) < 2:
            raise ValueError(f"{raster.name} is on no grid: give the stations a column of it")
        xy = stations.seen_as(self.system).turned_towards(self.box()[:, 0].mean()).xy
        inside = np.isfinite(xy).all(1)  # A projection may not reach them all.
        xy = np.where(inside[:, None], xy, 0)
        if self.is_regular:
            (columns, in_x), (rows, in_y) = map(_nearest_on_axis, (self.x, self.y), xy.T)
            inside &= in_x & in_y
        else:
            centres = self.cells().xy.reshape(*self.sizes.values(), 2)
            diagonals = np.linalg.norm(np.diff(centres, axis=0), axis=2)[:, :-1]
            diagonals = np.hypot(diagonals, np.linalg.norm(np.diff(centres, axis=1), axis=2)[:-1])
            distances, nearest = KDTree(centres.reshape(-1, 2)).query(xy)
            rows, columns = np.divmod(nearest, centres.shape[1])
            inside &= distances <= np.pad(diagonals, (0, 1), "edge")[rows, columns] / 2
        cells = (xr.Variable("station", index) for index in (rows, columns))
        read = raster.isel(dict(zip(self.dimensions, cells, strict=True)), missing_dims="ignore")
        return np.where(inside, read.transpose(..., "station").values, np.nan)

    def resampled(self, raster: xr.DataArray, cells: Places, sizes: dict) -> xr.DataArray:
        """A raster of this grid at other cells, which are laid out along these dimensions."""
        values = self.at_stations(raster, cells)
        dimensions = ["time"] * (values.ndim - 1) + list(sizes)
        return xr.DataArray(values.reshape(*values.shape[:-1], *sizes.values()), dims=dimensions)

    def mapped(
        self,
        fitted: Map,
        locate: Callable[[np.ndarray], np.ndarray],
        rasters: list[xr.DataArray],
        dtype: np.dtype,
    ) -> list[xr.DataArray]:
        """The map's layers. Each is (time, y, x), and lazy if the grid is."""
        axes = [self.x, self.y]
        if chunks := {d: c for d, c in self.data.chunksizes.items() if d in self.dimensions}:
            axes = [axis.chunk({d: chunks[d] for d in axis.dims if d in chunks}) for axis in axes]
        is_varying = ["time" in raster.dims for raster in rasters]
        layers = xr.apply_ufunc(
            _on_block(fitted, locate, is_varying, dtype),
            *axes,
            self.wanted(),
            *(raster.variable for raster in rasters),
            input_core_dims=[[], [], [], *(["time"] * varies for varies in is_varying)],
            output_core_dims=fitted.layers * [["time"]],
            keep_attrs=False,
            dask="parallelized",
            output_dtypes=fitted.layers * [dtype],
            dask_gufunc_kwargs={
                "output_sizes": {"time": len(fitted.table)},
                "allow_rechunk": True,
            },
        )
        coordinates = self._coordinates()
        arrays = [xr.DataArray(a.transpose("time", *self.dimensions), coordinates) for a in layers]
        for array in arrays if (crs := grid_mapping(arrays[0])) else ():
            array.encoding["grid_mapping"] = crs
        return arrays

    def _coordinates(self) -> dict[Hashable, xr.Variable]:
        """Returns the spatial coordinates, with the CRS and the units that CF asks for."""
        found = {
            name: coordinate.variable.copy(deep=False)
            for name, coordinate in self.data.coords.items()
            if set(coordinate.dims) <= set(self.dimensions) and name != "time"
        }
        described = [
            {"standard_name": name, "units": f"degrees_{side}"}
            if self.system.geographic
            else {"long_name": name}
            for name, side in zip(self.system.axes, ("east", "north"), strict=True)
        ]
        if self.system.crs and can_convert():
            crs = system(self.system.crs)
            if grid_mapping(self.data) is None:
                with warnings.catch_warnings(action="ignore"):  # What CF loses is in the WKT.
                    found["spatial_ref"] = xr.Variable((), np.int32(0), crs.to_cf())
            if crs.is_projected:
                described = sorted(crs.cs_to_cf(), key=lambda attributes: attributes["axis"])
        for axis, attributes in zip((self.x, self.y), described, strict=False):
            for own in found.values():
                if own.dims == axis.dims and own.equals(axis):
                    own.attrs = attributes | own.attrs
        return found


def _nearest_on_axis(axis: xr.Variable, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest cell, and whether each lies within it. A lone cell has no width."""
    centres = axis.values.astype(float)
    distances, nearest = KDTree(centres[:, None]).query(wanted[:, None])
    steps = np.r_[0, abs(np.diff(centres)), 0]
    return nearest, distances <= (0.5 + _SAME_CELL) * np.maximum(steps[:-1], steps[1:])[nearest]


def _on_block(
    fitted: Map, locate: Callable[[np.ndarray], np.ndarray], is_varying: list[bool], dtype: np.dtype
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
        layers = fitted.at(Located(locate(columns[:, :2]), columns[:, 2:], varying), dtype)
        return tuple(layer.T.reshape(*shape, times) for layer in layers)

    return of_block

"""Readings in a DataArray, of stations or of a grid, with its axes in any order."""

import numpy as np
import pandas as pd
import xarray as xr

from gsp_jax.labelled.axes import (
    Space,
    find_space,
    find_time,
    space_beside_time,
    station_names,
    times_along,
)
from gsp_jax.labelled.lattice import curvilinear_lattice, regular_lattice
from gsp_jax.labelled.names import listed, repeated
from gsp_jax.labelled.network import known_names, lone_name
from gsp_jax.labelled.places import Places
from gsp_jax.labelled.ranges import RANGES, Attributes, ValidRange, valid_range
from gsp_jax.labelled.readings import Image, Layout, Readings
from gsp_jax.labelled.times.labels import compact_dates, read_text_times

_NAMING = "standard_name", "long_name", "units"  # What is true of a map of the readings too.
_LONE = "the one station"  # A dimension for a series that has only time.


def from_array(
    data: xr.DataArray, layout: Layout, like: xr.DataArray | None = None
) -> Readings[xr.DataArray]:
    """A grid's cell is a station if it was ever measured, the model knows it, or all are wanted.

    If another array is given, its cells that were measured count, and not those of `data`.
    """
    known = known_names(layout)
    space = find_space(data, known)
    if space is None and (data.ndim == 1 or (layout.stations is None and layout.edges is None)):
        space = space_beside_time(data, layout.stated.time)
    if space is None or len(space.dimensions) > 2:
        raise ValueError(
            f"cannot tell where the values of {data.name} lie: among {listed(list(data.coords))} "
            "there is no latitude and longitude, no x and y, and no name from stations or edges"
        )
    if space.dimensions:
        return _in_space(data, space, layout, like)
    widened = data.expand_dims({_LONE: [lone_name(layout)]}, -1)
    readings = _in_space(widened, space._replace(dimensions=(_LONE,)), layout)
    return readings.restored_by(lambda restored: restored.squeeze(_LONE, drop=True))


def _in_space(
    data: xr.DataArray, space: Space, layout: Layout, like: xr.DataArray | None = None
) -> Readings[xr.DataArray]:
    known = known_names(layout)
    if data.dtype.kind not in "biuf":
        raise TypeError(f"{data.name} must hold real numbers, with NaN for gaps, not {data.dtype}")
    time = find_time(data, space, next(iter(layout.stated.time), None), layout.ordered)
    upright = data.transpose(..., *space.dimensions)
    cube = upright.to_numpy().reshape(-1, *upright.shape[-len(space.dimensions) :])
    given = pd.RangeIndex(1)
    if time is not None:
        given = times_along(data, time, data[time].to_index().has_duplicates)
    times = _times(given, data[time].attrs, layout) if time is not None else given

    xy = _positions(space, upright)
    if len(space.dimensions) == 1:
        names = station_names(data, space.dimensions[0], known)
        measured = np.ones(len(names), bool)
        if (twice := repeated(names)) is not None:
            raise ValueError(f"duplicate station {names[twice]!r}")
    else:
        shown = cube if like is None else like.transpose(*upright.dims).values.reshape(cube.shape)
        cells, measured = (
            _cell_names(xy, cube.shape[1:]),
            ~np.isnan(shown).all(0) | layout.all_cells,
        )
        if layout.labels is not None:
            measured |= pd.Index(cells.ravel()).isin(layout.labels.stations).reshape(cells.shape)
        names = cells[measured].tolist()
    clock = (layout._replace(labels=None) if time is None else layout).clock(times, len(names))
    if (again := pd.Index(clock.rows).duplicated()).any():
        raise ValueError(f"{time}, step {again.argmax()}: duplicate time {times[again.argmax()]}")
    values = np.full((len(clock.times), len(names)), np.nan, np.result_type(cube, np.float32))
    values[clock.rows] = cube[:, measured]

    valid = valid_range(data.attrs, data.encoding, values)
    attributes = dict(data.attrs)
    if valid.is_stored and data.encoding.keys() & {"scale_factor", "add_offset", "_Unsigned"}:
        attributes = {name: value for name, value in attributes.items() if name not in RANGES}
        attributes |= (
            valid.widened(values).declared(data.attrs, values.dtype)
            if valid != ValidRange()
            else {}
        )

    def restore(table: np.ndarray) -> xr.DataArray:
        whole = layout.add_times and time is not None and len(clock.times) > len(times)
        template = upright
        if whole:
            template = upright.assign_coords({time: times}).reindex({time: clock.times})
        rows = table if whole else table[clock.rows]
        result = np.full((len(rows), *measured.shape), np.nan, table.dtype)
        result[:, measured] = rows
        restored = template.copy(data=result.reshape(template.shape)).transpose(*data.dims)
        restored.encoding = {}  # An estimate need not fit the packing that the readings came in.
        restored.attrs = attributes
        return restored

    def where(row: int, column: int) -> str:
        return f"{data.name} at {clock.times[row]}, station {names[column]!r}"

    unit = f" ({data.attrs['units']})" if "units" in data.attrs else ""
    quantity = f"{data.name or 'reading'}{unit}"
    readings = Readings(values, names, clock, restore, where, clock.notes, quantity)
    readings.variables = [str(data.name)] if data.name is not None else []
    readings.attributes = {name: data.attrs[name] for name in _NAMING if name in data.attrs}
    readings.restore_deviation = lambda table: as_deviation(restore(table))
    if 2 * valid.holds(values).sum() > np.isfinite(values).sum():  # Else it is of other units.
        readings.valid = [valid]
    if xy is not None:
        readings.places = space.system(data)._replace(xy=xy[measured])
        are_needed = len(space.dimensions) == 1 and layout.stations is None
        _check_places(readings, readings.places, are_needed)
    if len(space.dimensions) == 2 and measured.any():
        _add_grid(readings, space, upright, xy, measured)
    return readings


def axis_labels(
    data: xr.DataArray, known: set[str]
) -> tuple[list[str] | None, np.ndarray | None, pd.Index | None]:
    """The names, places and times of a (time, station) array, as far as it has them."""
    times = data.indexes.get(data.dims[0]) if data.ndim == 2 else None
    if (space := find_space(data, known)) is None:
        last = data.indexes.get(data.dims[-1])
        return None if last is None else list(map(str, last)), None, times
    if space.dimensions != data.dims[-1:]:
        raise ValueError(
            f"readings must have their stations last, not {listed(data.dims)}: transpose them, or "
            "use gsp.fill_labelled"
        )
    return station_names(data, data.dims[-1], known), _positions(space, data), times


def as_deviation(data: xr.DataArray) -> xr.DataArray:
    """Drops the attributes that hold only for the quantity. Its range would mask deviations."""
    attributes = {k: v for k, v in data.attrs.items() if k not in (*RANGES, "actual_range")}
    if "standard_name" in attributes:
        attributes["standard_name"] = f"{attributes['standard_name']} standard_error"
    bare = data.copy(deep=False)
    bare.attrs = attributes
    return bare


def _times(given: pd.Index, attributes: Attributes, layout: Layout) -> pd.Index:
    """Numbers that count from no stated date may themselves be dates, such as 201501."""
    is_counted = layout.counts_steps or " since " in str(attributes.get("units", ""))
    if not layout.ordered or is_counted or given.hasnans:
        return given
    if given.dtype.kind in "iuf":
        return compact_dates(given)
    if isinstance(given[0], str):
        return read_text_times(given, layout.time_format, layout.where)
    return given


def _positions(space: Space, upright: xr.DataArray) -> np.ndarray | None:
    """x and y for each station or cell, on the last axis."""
    if space.x is None or space.y is None:
        return None
    both = xr.broadcast(space.x.reset_coords(drop=True), space.y.reset_coords(drop=True))
    return np.stack([a.transpose(*space.dimensions).to_numpy() for a in both], -1).astype(float)


def _check_places(readings: Readings, places: Places, are_needed: bool) -> None:
    xy, geographic, *_ = places
    if geographic and (wrong := abs(xy[:, 1]) > 90).any():
        raise ValueError(f"{readings.quantity} has the latitude {xy[wrong.argmax(), 1]:g}")
    if are_needed and (unplaced := np.isnan(xy).any(1)).any():
        raise ValueError(f"station {readings.names[int(unplaced.argmax())]!r} has no coordinates")


def _cell_names(xy: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    """Y/X, with as many digits as tell the cells apart; failing that, ROW/COLUMN."""
    points = [] if xy is None else xy.reshape(-1, 2).tolist()
    for digits in (6, 10):
        names = [f"{y:.{digits}g}/{x:.{digits}g}" for x, y in points]
        if len(set(names)) == np.prod(shape):
            return np.array(names, object).reshape(shape)
    return np.array([f"{i}/{j}" for i, j in np.ndindex(shape)], object).reshape(shape)


def _add_grid(
    readings: Readings,
    space: Space,
    upright: xr.DataArray,
    xy: np.ndarray | None,
    measured: np.ndarray,
) -> None:
    y, x = (upright[dimension].to_index() for dimension in space.dimensions)
    if space.x is not None and space.y is not None and space.x.ndim == space.y.ndim == 1:
        y, x = (pd.Index(axis.to_numpy(), name=axis.name) for axis in (space.y, space.x))
        if twice := [axis.name for axis in (y, x) if axis.has_duplicates]:
            raise ValueError(f"duplicate values of {twice[0]}")
        readings.adjacency = regular_lattice(
            y.to_numpy(float), x.to_numpy(float), measured, space.geographic
        )
    else:
        latlon = xy[..., ::-1] if space.geographic and xy is not None else None
        readings.adjacency = curvilinear_lattice(latlon, measured)
    readings.image = Image(measured, y, x)
    if unmeasured := np.sum(~measured):
        readings.notes.append(
            f"Cells never measured, which stay missing unless you pass --all-cells: {unmeasured:,}."
        )

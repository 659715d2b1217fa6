"""Lines a table up with a fitted model, by name, place and time; or refuses it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.spatial

from gsp_jax.filling.model.model import Model, Steps
from gsp_jax.filling.model.readings import column_names
from gsp_jax.labelled.names import key, keys_of, listed, positions, repeated
from gsp_jax.labelled.readings import MOST_CELLS
from gsp_jax.labelled.times.clock import lay_out_times

_FAR_AWAY = 2**30  # Rows. Of an index beyond this only the phase is kept, so that it fits in int32.
_SAME_PLACE = 1e-6  # Of the largest coordinate: a few roundings in float32.


def model_columns(model: Model, names: Sequence[str], xy: np.ndarray | None) -> np.ndarray:
    """Each station's. Stations that are only counted go by their places, or else by position."""
    labels = model.labels
    if labels is None:
        if len(names) != model.size:
            raise ValueError(
                f"the model has {model.size} stations and no names, and the table {len(names)}"
            )
        return np.arange(model.size)
    is_placed = xy is not None and len(labels.places) > 0
    here = _at_same_place(xy, np.array(labels.places)) if xy is not None and is_placed else None
    if here is not None and (_are_counted(names) or _are_counted(labels.stations)):
        return _by_place(names, here, model.size)
    if tuple(names) == labels.stations:
        columns = np.arange(model.size)
    else:
        index = positions(labels.stations)
        if strangers := [name for name in names if key(name) not in index]:
            raise ValueError(f"stations that the model does not know: {listed(strangers)}")
        columns = np.array([index[key(name)] for name in names])
    for name, column, found in zip(names, columns, here or (), strict=False):
        if found and column not in found:
            other = labels.stations[found[0]]
            raise ValueError(f"station {name!r} lies where the model has {other!r}")
    return columns


def _are_counted(names: Sequence[str]) -> bool:
    return all(name == str(number) for number, name in enumerate(names))


def _at_same_place(xy: np.ndarray, known: np.ndarray) -> list[list[int]]:
    """For each place, the known ones that coincide with it."""
    reach = _SAME_PLACE * abs(known).max()
    return list(scipy.spatial.KDTree(known).query_ball_point(np.nan_to_num(xy, nan=1e30), reach))


def _by_place(names: Sequence[str], here: list[list[int]], size: int) -> np.ndarray:
    if len(here) == size and all(number in found for number, found in enumerate(here)):
        return np.arange(size)
    if lost := [name for name, found in zip(names, here, strict=True) if len(found) != 1]:
        raise ValueError(f"stations with no name, and no one place in the model: {listed(lost)}")
    if len({found[0] for found in here}) < len(here):
        raise ValueError("two stations with no name lie at one place, where the model has one")
    return np.ravel(here)


def first_row(model: Model, steps: Steps | None) -> int:
    """The index that a table's first row has in the model's history."""
    theirs = model.labels and model.labels.steps
    if theirs and steps:
        row, turn = round((steps.first - theirs.first) / theirs.size), math.prod(model.periods)
        return row if abs(row) < _FAR_AWAY else _FAR_AWAY // turn * turn + row % turn
    if model.periods:
        raise ValueError(
            "the model has cycles, whose phase needs evenly spaced times both in its history and "
            "in this table: fill the table without the model"
        )
    return 0


class Entries(NamedTuple):
    """Where a (time, station) table lies in one that the model can fill."""

    rows: np.ndarray
    columns: np.ndarray
    start: int


def entries_of(table: Any, model: Model) -> Entries:
    """Places a labelled table within the model's, for `fill_with`.

    It goes by position wherever the table or the model has no label.
    """
    assert model.labels is not None
    shape, names, xy = np.shape(table), column_names(table), None
    times = table.index if isinstance(table, pd.DataFrame) else None
    if hasattr(table, "dims"):
        from gsp_jax.labelled.arrays import axis_labels  # A DataFrame needs no xarray.

        names, xy, times = axis_labels(table, keys_of(model.labels.stations))
    if names is None or (xy is None and _are_counted(names)):
        if shape[-1] != model.size:
            raise ValueError(f"readings must have shape (T, {model.size}), not {shape}")
        columns = np.arange(model.size)
    elif (twice := repeated(names)) is not None and tuple(names) != model.labels.stations:
        raise ValueError(f"duplicate station {names[twice]!r}")
    else:
        columns = model_columns(model, names, xy)

    steps = model.labels.steps
    is_dated = isinstance(times, pd.DatetimeIndex | pd.PeriodIndex)
    if times is None or steps is None or not (is_dated and model.ordered):
        return Entries(np.arange(shape[0] if len(shape) == 2 else 1), columns, 0)
    clock = lay_out_times(times, like=steps, most_rows=MOST_CELLS // model.size)
    if (again := pd.Index(clock.rows).duplicated()).any():
        raise ValueError(f"row {again.argmax()}: duplicate time {times[again.argmax()]}")
    return Entries(clock.rows, columns, first_row(model, clock.steps))

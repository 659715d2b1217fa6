"""`fill` and `fit_model` for DataFrames and DataArrays."""

import warnings
from typing import TYPE_CHECKING, TypeAlias

from gsp_jax.learning.transform import Bounds
from gsp_jax.model.filling import Filled
from gsp_jax.model.model import Model

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Labelled: TypeAlias = "pd.DataFrame | xr.DataArray"


def fill_labelled(
    table: Labelled,
    stations: "pd.DataFrame | None" = None,
    edges: "pd.DataFrame | None" = None,
    *,
    model: Model | None = None,
    ordered: bool = True,
    bounds: Bounds = (None, None),
    circular: float | None = None,
    max_gap: int | None = None,
    replace_suspect: bool = False,
    add_times: bool = False,
    all_cells: bool = False,
    neighbors: int = 5,
    time: str | None = None,
    station: str | None = None,
    value: str | None = None,
) -> Filled:
    """Fills a DataFrame or a DataArray, and returns the same kind with its labels and attributes.

    Stations are matched by name. Times may come in any order, and one that is skipped is a gap.
    Rows come back in the order given, and a long table gains at its end the rows that it lacked.

    Args:
        table: A wide or long DataFrame, or a DataArray of stations or a grid.
        stations: Indexed by name, with columns `latitude` and `longitude`, or `x` and `y`. A
            DataArray that has coordinates needs none.
        edges: In place of nearest neighbours: two columns of names, and perhaps a `weight`.
        model: From `fit_labelled` or `load_model`, in place of a fit and a graph.
        ordered: As in `fit_model`.
        bounds: As in `fit_model`.
        circular: As in `fit_model`.
        max_gap: Gaps of more steps than this stay empty.
        replace_suspect: Whether readings that `find_suspects` names are filled too.
        add_times: Whether skipped times are returned too.
        all_cells: Whether a grid's cells that were never measured are filled, as the clouds of a
            single image are. If not, they are taken for land.
        neighbors: How many of its nearest each station is joined to.
        time: The column or dimension of times, if it is not found.
        station: A long table's column of stations, likewise.
        value: A long table's column of readings, likewise.

    Returns:
        The values and their standard deviations.
    """
    from gsp_jax.labelled import job  # It loads pandas.

    treatment = job.Treatment(ordered, bounds, circular, max_gap, replace_suspect).under(model)
    layout = job.Layout(
        stations=stations,
        edges=edges,
        neighbors=neighbors,
        ordered=ordered,
        add_times=add_times,
        time=time,
        station=station,
        value=value,
        all_cells=all_cells,
        labels=None if model is None else model.labels,
    )
    readings = job.lay_out(table, layout)
    faults = job.screen(readings, treatment, model)
    _warn([*readings.clock.doubts, *job.remarks(readings, treatment, faults)])
    model = job.fit(readings, treatment, faults) if model is None else model
    return Filled(*map(readings.restore, job.Job(readings, treatment, faults, model).filled()))


def fit_labelled(
    table: Labelled,
    stations: "pd.DataFrame | None" = None,
    edges: "pd.DataFrame | None" = None,
    *,
    ordered: bool = True,
    bounds: Bounds = (None, None),
    circular: float | None = None,
    neighbors: int = 5,
    time: str | None = None,
    station: str | None = None,
    value: str | None = None,
) -> Model:
    """`fit_model` for a DataFrame or a DataArray. The arguments are as in `fill_labelled`.

    Returns:
        A model that knows its stations' names and its times, for `fill_labelled` and `save_model`.
    """
    from gsp_jax.labelled import job

    treatment = job.Treatment(ordered, bounds, circular)
    layout = job.Layout(
        stations, edges, neighbors, ordered, time=time, station=station, value=value
    )
    readings = job.lay_out(table, layout)
    faults = job.screen(readings, treatment)
    _warn([*readings.clock.doubts, *job.remarks(readings, treatment, faults)])
    return job.fit(readings, treatment, faults)


def _warn(lines: list[str]) -> None:
    if lines:
        warnings.warn("\n".join(lines), stacklevel=3)

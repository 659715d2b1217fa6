"""`fill` and `fit_model` for DataFrames and DataArrays."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

from gsp_jax.filling.fitting.transform import Bounds
from gsp_jax.filling.model import remarks
from gsp_jax.filling.model.filling import Filled
from gsp_jax.filling.model.model import Model
from gsp_jax.labelled.advice import as_argument

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from gsp_jax.labelled.arrow import ArrowTable
    from gsp_jax.labelled.columns import Stated

Labelled: TypeAlias = "pd.DataFrame | ArrowTable | xr.DataArray"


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
    time: str | Sequence[str] | None = None,
    station: str | None = None,
    value: str | None = None,
    time_format: str | None = None,
    inside: bool = False,
) -> Filled:
    """Fills a DataFrame or a DataArray, and returns the same kind with its labels and attributes.

    Stations are matched by name. Times may come in any order, and one that is skipped is a gap.
    Rows come back in the order given, and a long table gains at its end the rows that it lacked.

    Args:
        table: A wide or long DataFrame of pandas or polars, an Arrow table, or a DataArray of
            stations or a grid.
        stations: Their names, as the index or a column, with `latitude` and `longitude`, or `x` and
            `y`. A table that holds its own coordinates needs none.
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
        time: The column or dimension of times, if it is not found; or columns, from the year down.
        station: A long table's column of stations, likewise.
        value: A long table's column of readings, likewise.
        time_format: For times as text that could be read in two ways, such as `"%d/%m/%Y"`.
        inside: Whether the gaps before a station's first reading and after its last stay empty.

    Returns:
        The values and their standard deviations.
    """
    from gsp_jax.labelled import job  # It loads pandas.

    treatment = job.Treatment(ordered, bounds, circular, max_gap, replace_suspect, inside=inside)
    treatment = treatment.under(model)
    layout = job.Layout(
        stations=stations,
        edges=edges,
        neighbors=neighbors,
        ordered=ordered,
        add_times=add_times,
        inside=inside,
        all_cells=all_cells,
        stated=_stated(time, station, value),
        time_format=time_format,
        labels=None if model is None else model.labels,
    )
    readings = job.lay_out(table, layout)
    faults = job.screen(readings, treatment, model)
    _warn([*readings.clock.doubts, *job.remarks(readings, treatment, faults, as_argument)])
    work = job.Job(readings, treatment, faults, model)
    _warn(work.remarks())
    values, std = map(readings.restore, work.filled())
    return Filled(values, readings.as_deviation(std))


def fit_labelled(
    table: Labelled,
    stations: "pd.DataFrame | None" = None,
    edges: "pd.DataFrame | None" = None,
    *,
    ordered: bool = True,
    bounds: Bounds = (None, None),
    circular: float | None = None,
    neighbors: int = 5,
    time: str | Sequence[str] | None = None,
    station: str | None = None,
    value: str | None = None,
    time_format: str | None = None,
) -> Model:
    """`fit_model` for a DataFrame or a DataArray. The arguments are as in `fill_labelled`.

    Returns:
        A model that knows its stations' names and its times, for `fill_labelled` and `save_model`.
    """
    from gsp_jax.labelled import job

    treatment = job.Treatment(ordered, bounds, circular)
    stated = _stated(time, station, value)
    layout = job.Layout(stations, edges, neighbors, ordered, stated=stated, time_format=time_format)
    readings = job.lay_out(table, layout)
    faults = job.screen(readings, treatment)
    _warn([*readings.clock.doubts, *job.remarks(readings, treatment, faults, as_argument)])
    model = job.fit(readings, treatment, faults)
    _warn(remarks.of_model(model))
    return model


def _stated(time: str | Sequence[str] | None, station: str | None, value: str | None) -> "Stated":
    from gsp_jax.labelled.columns import Stated

    times = time if isinstance(time, list | tuple) else [] if time is None else [time]
    return Stated(times, station, value)


def _warn(lines: list[str]) -> None:
    if lines:
        warnings.warn("\n".join(lines), stacklevel=3)

"""`fill` and `fit_model` for DataFrames and DataArrays."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

from gsp_jax.filling.history.quantities import Bounds
from gsp_jax.filling.model import remarks
from gsp_jax.filling.model.model import Model
from gsp_jax.filling.model.posterior import Filled
from gsp_jax.labelled.advice import as_argument
from gsp_jax.numerics.progress import warn

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from gsp_jax.labelled.arrow import ArrowTable
    from gsp_jax.labelled.columns import Stated

Labelled: TypeAlias = "pd.DataFrame | ArrowTable | xr.DataArray | xr.Dataset"
Covariates: TypeAlias = "str | Sequence[str] | Mapping[str, Labelled | pd.Series | None] | None"


def fill_labelled(
    table: Labelled,
    stations: "pd.DataFrame | None" = None,
    edges: "pd.DataFrame | None" = None,
    *,
    model: Model | None = None,
    ordered: bool = True,
    bounds: Bounds | Mapping[str, Bounds] = (None, None),
    circular: float | Mapping[str, float] | None = None,
    max_gap: int | None = None,
    replace_suspect: bool = False,
    add_times: bool = False,
    all_cells: bool = False,
    neighbors: int = 5,
    time: str | Sequence[str] | None = None,
    station: str | None = None,
    value: str | Sequence[str] | None = None,
    time_format: str | None = None,
    inside: bool = False,
    covariates: Covariates = None,
) -> Filled:
    """Fills a DataFrame, a DataArray or a Dataset, and returns the same kind with its labels.

    Stations are matched by name. Times may come in any order, and one that is skipped is a gap.
    Rows come back in the order given, and a long table gains at its end the rows that it lacked.

    Args:
        table: A wide or long DataFrame of pandas or polars, an Arrow table, or a DataArray or a
            Dataset of stations or a grid.
        stations: Their names, as the index or a column, with `latitude` and `longitude`, or `x` and
            `y`. Without them, or coordinates in the table, every station needs some readings.
        edges: In place of nearest neighbours: two columns of names, and perhaps a `weight`.
        model: From `fit_labelled` or `load_model`, in place of a fit and a graph.
        ordered: Whether the rows are times. If not, their order is ignored.
        bounds: The least and the greatest possible reading, or None for either; or a dictionary of
            such pairs by variable.
        circular: For angles, the size of a whole turn; or a dictionary of those by variable.
        max_gap: Gaps of more steps than this stay empty.
        replace_suspect: Whether readings that `find_suspects` names are filled too.
        add_times: Whether skipped times are returned too.
        all_cells: Whether a grid's cells that were never measured are filled, as the clouds of a
            single image are. If not, they are taken for land.
        neighbors: How many of its nearest each station is joined to. If one was seldom read, the
            fit uses the graph of a map's prior instead, and this serves the screening alone.
        time: The column or dimension of times, if it is not found; or columns, from the year down.
        station: A long table's column of stations, likewise.
        value: What to fill: one or several columns of readings, parameters of a long table, or
            variables of a Dataset. A table with no column of stations is then one station's.
        time_format: For times as text that could be read in two ways, such as `"%d/%m/%Y"`.
        inside: Whether the gaps before a station's first reading and after its last stay empty.
        covariates: Names of columns, parameters or variables of the table, or of columns of
            `stations`. In a dictionary, a name may have a table of its own in place of None.

    Returns:
        The values and their standard deviations.

    Raises:
        TypeError: If the table is of no kind that is listed.
        ValueError: If its times, stations or readings cannot be told, or do not match `stations` or
            the model. The message says which argument settles that.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(300, 1)) + rng.normal(0, 0.1, (300, 4))
        >>> readings = truth.copy()
        >>> readings[::3, 2] = np.nan
        >>> days = pd.date_range("2025-01-01", periods=300)
        >>> table = pd.DataFrame(readings, days, ["a", "b", "c", "d"])
        >>> table.loc["2025-03-01"] = [2.0, None, 2.0, 2.0]
        >>> values, std = gsp.fill_labelled(table)
        >>> print(f"{values.loc['2025-03-01', 'b']:.0f}")
        2
    """
    from gsp_jax.labelled import containers, imputation, screening  # They load pandas.
    from gsp_jax.labelled.readings import Layout

    treatment = screening.Treatment(
        ordered, bounds, circular, max_gap, replace_suspect, inside=inside
    )
    treatment = treatment.under(model)
    layout = Layout(
        stations=stations,
        edges=edges,
        neighbors=neighbors,
        ordered=ordered,
        add_times=add_times,
        inside=inside,
        all_cells=all_cells,
        stated=_stated(time, station, value, covariates, model),
        time_format=time_format,
        labels=None if model is None else model.labels,
    )
    readings = containers.lay_out(table, layout, _tables(covariates))
    faults = screening.screen(readings, treatment, model)
    warn([*readings.clock.caveats, *screening.remarks(readings, treatment, faults, as_argument)], 2)
    work = imputation.Imputation(readings, treatment, faults, model)
    warn(work.remarks(), 2)
    values, std = work.filled()
    return Filled(readings.restore(values), (readings.restore_deviation or readings.restore)(std))


def fit_labelled(
    table: Labelled,
    stations: "pd.DataFrame | None" = None,
    edges: "pd.DataFrame | None" = None,
    *,
    ordered: bool = True,
    bounds: Bounds | Mapping[str, Bounds] = (None, None),
    circular: float | Mapping[str, float] | None = None,
    neighbors: int = 5,
    time: str | Sequence[str] | None = None,
    station: str | None = None,
    value: str | Sequence[str] | None = None,
    time_format: str | None = None,
    covariates: Covariates = None,
) -> Model:
    """Learns a model from a DataFrame, a DataArray or a Dataset, as `fit_model` does from arrays.

    Args:
        table: The readings, wide or long, of any kind that `fill_labelled` takes.
        stations: Their names, with `latitude` and `longitude`, or `x` and `y`.
        edges: In place of nearest neighbours: two columns of names, and perhaps a `weight`.
        ordered: Whether the rows are times. If not, their order is ignored.
        bounds: The least and the greatest possible reading, or None for either; or a dictionary of
            such pairs by variable.
        circular: For angles, the size of a whole turn; or a dictionary of those by variable.
        neighbors: How many of its nearest each station is joined to.
        time: The column or dimension of times, if it is not found.
        station: A long table's column of stations, likewise.
        value: The columns, parameters or variables to model.
        time_format: For times as text that could be read in two ways.
        covariates: Their names, or a dictionary of names and tables.

    Returns:
        A model that knows its stations' names and its times, for `fill_labelled` and `save_model`.

    Raises:
        TypeError: If the table is of no kind that is listed.
        ValueError: If its times, stations or readings cannot be told, or do not match `stations`.
            The message says which argument settles that.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(300, 1)) + rng.normal(0, 0.1, (300, 4))
        >>> readings = truth.copy()
        >>> readings[::3, 2] = np.nan
        >>> days = pd.date_range("2025-01-01", periods=300)
        >>> table = pd.DataFrame(readings, days, ["a", "b", "c", "d"])
        >>> model = gsp.fit_labelled(table)
        >>> week = gsp.fill_labelled(table.tail(7)[["d", "a", "b", "c"]], model=model)
        >>> list(week.values.columns), int(week.values.isna().sum().sum())
        (['d', 'a', 'b', 'c'], 0)
    """
    from gsp_jax.labelled import containers, imputation, screening
    from gsp_jax.labelled.readings import Layout

    treatment = screening.Treatment(ordered, bounds, circular)
    stated = _stated(time, station, value, covariates, None)
    layout = Layout(stations, edges, neighbors, ordered, stated=stated, time_format=time_format)
    readings = containers.lay_out(table, layout, _tables(covariates))
    faults = screening.screen(readings, treatment)
    warn([*readings.clock.caveats, *screening.remarks(readings, treatment, faults, as_argument)], 2)
    model = imputation.fit(readings, treatment, faults)
    warn(remarks.of_model(model), 2)
    return model


def _stated(
    time: str | Sequence[str] | None,
    station: str | None,
    value: str | Sequence[str] | None,
    covariates: Covariates,
    model: Model | None,
) -> "Stated":
    """A model knows the names of its variables and covariates, unless others are given."""
    from gsp_jax.labelled.columns import Stated

    if hasattr(covariates, "shape"):
        raise TypeError("covariates must be names, or a dictionary of names and tables")
    named = [name for name in _listed(covariates) if name not in _tables(covariates)]
    if model is not None and model.labels is not None:
        value = value or model.labels.variables
        named = named if covariates else list(model.labels.covariates)
    return Stated(_listed(time), station, _listed(value), covariates=named)


def _listed(names: object) -> list[str]:
    if isinstance(names, list | tuple | Mapping):
        return list(names)
    return [] if names is None else [names]  # type: ignore[list-item]


def _tables(covariates: Covariates) -> dict[str, object]:
    pairs = covariates.items() if isinstance(covariates, Mapping) else ()
    return {name: table for name, table in pairs if table is not None}

"""From stations to a map."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array

from gsp_jax.filling.history.quantities import Bounds
from gsp_jax.filling.model.posterior import Filled
from gsp_jax.labelled.advice import as_argument
from gsp_jax.labelled.filling import Labelled
from gsp_jax.numerics import checks
from gsp_jax.numerics.progress import warn

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def interpolate(
    table: "Labelled | pd.Series",
    stations: "pd.DataFrame | None",
    places: "pd.DataFrame | xr.Dataset | xr.DataArray | float",
    covariates: str | Sequence[str] | None = None,
    *,
    bounds: Bounds = (None, None),
    value: str | None = None,
    quantiles: Sequence[float] = (),
    draws: int = 0,
    key: Array | None = None,
) -> Filled:
    """Estimates the readings at any places, by kriging with a prior that it learns.

    The range, the smoothness, the anisotropy, the nugget, a square root and each covariate's worth
    come from the readings. A place's result does not depend on which others are asked for.

    Args:
        table: The readings, as in `fill_labelled`; or for one time, a Series by station.
        stations: Their names with `latitude` and `longitude`, or `x` and `y`, and any covariates.
            `attrs["crs"]` may state the CRS of x and y. A table that holds its own needs none.
        places: A DataFrame like `stations`; a grid, whose variables are the covariates and whose
            cells without data stay empty; or the size of the cells of a grid around the stations.
        covariates: Their names. One that only the grid has is read from it at the stations, and
            may vary in time.
        bounds: As in `fit_model`.
        value: As in `fill_labelled`, for one variable.
        quantiles: Probabilities. The values are then these quantiles, in place of the mean.
        draws: A count. The values are then so many plausible maps, each joint over its places.
        key: A random key, for the draws.

    Returns:
        The values, and the deviations of a new reading from them: DataFrames of times × places, or
        for a grid DataArrays, which are lazy if it is. A Series gives results with no time.
        Quantiles or draws add a first dimension or index level, called `quantile` or `draw`.
    """
    import pandas as pd

    from gsp_jax.labelled import containers, screening
    from gsp_jax.labelled.columns import Stated
    from gsp_jax.labelled.readings import Layout
    from gsp_jax.labelled.survey import Extras, survey

    checks.probabilities(quantiles, "quantiles")
    extras = Extras(np.ravel(quantiles).tolist(), checks.integer(draws, "draws", 0), key)
    if draws and (key is None or extras.quantiles):
        raise ValueError("draws need key=jax.random.key(...), and a call without quantiles")
    names = [covariates] if isinstance(covariates, str) else list(covariates or ())
    is_one_time = isinstance(table, pd.Series)
    if isinstance(table, pd.Series):
        table = table.to_frame().T.reset_index(drop=True)
    stated = Stated(values=[] if value is None else [value], covariates=names)
    readings = containers.lay_out(table, Layout(stations, stated=stated), may_lack=names)
    treatment = screening.Treatment(bounds=bounds)
    faults = screening.screen(readings, treatment)
    trusted = faults.removed_from(readings.values)
    crs = getattr(stations, "attrs", {}).get("crs")
    result = survey(
        readings, trusted, containers.as_frame_if_arrow(places), names, bounds, crs, extras
    )
    warn([*screening.remarks(readings, treatment, faults, as_argument), *result.notes], 2)
    values, std, *layers = (
        _only_time(a) if is_one_time else a for a in (*result.filled, *result.extras)
    )
    if layers:
        labels = (
            pd.RangeIndex(draws, name="draw")
            if draws
            else pd.Index(extras.quantiles, name="quantile")
        )
        values = _stacked(layers, labels)
    return Filled(values, std)


def _stacked(layers: list[Any], labels: "pd.Index") -> Any:
    import pandas as pd

    if isinstance(layers[0], pd.Series):
        return pd.DataFrame(layers, labels)
    if isinstance(layers[0], pd.DataFrame):
        return pd.concat(layers, keys=labels, names=[labels.name])
    import xarray as xr

    return xr.concat(layers, labels)


def _only_time(result: Any) -> Any:
    return result.iloc[0] if hasattr(result, "iloc") else result[0].drop_vars("time")

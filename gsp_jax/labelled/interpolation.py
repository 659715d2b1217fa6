"""From stations to a map."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from gsp_jax.filling.history.quantities import Bounds
from gsp_jax.filling.model.posterior import Filled
from gsp_jax.labelled.advice import as_argument
from gsp_jax.labelled.filling import Labelled
from gsp_jax.mapping.map import Questions
from gsp_jax.mapping.model import MapModel
from gsp_jax.numerics import checks
from gsp_jax.numerics.progress import warn

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from gsp_jax.labelled.readings import Readings
    from gsp_jax.labelled.records import MapSettings


Covariates: TypeAlias = "str | Sequence[str] | Mapping[str, xr.DataArray] | None"

_NOISE = "the stations' own noise"  # No column of the user's has this name.


def fit_map(
    table: "Labelled | pd.Series",
    stations: "pd.DataFrame | None",
    covariates: Covariates = None,
    *,
    bounds: Bounds = (None, None),
    value: str | None = None,
    noise: "str | ArrayLike | pd.Series | None" = None,
) -> MapModel:
    """Learns the model that `interpolate` would, to be printed, saved, and used on new readings.

    At each time, a reading is a mean, plus a linear term in each covariate, plus a Matérn field,
    plus a nugget. The model averages up to three such priors, each fitted by restricted likelihood
    (REML).

    Args:
        table: The readings: a table of times × stations, a Series by station, or any other form
            that `interpolate` takes.
        stations: Their names with `latitude` and `longitude`, or `x` and `y`, and any covariates.
        covariates: Their names. Each is a column of `stations`, or a variable of the table. Or
            rasters by name, as in `interpolate`.
        bounds: The least and the greatest possible reading, or None for either.
        value: The column or the variable to map, if the table has several.
        noise: The standard deviation of each station's own error, where it is known: a number, a
            Series by station, or the name of a column of `stations`.

    Returns:
        The model. Its `left_out()` gives each reading's leave-one-out residual and z-score.

    Raises:
        ValueError: If the readings, the coordinates or a covariate cannot be found or matched.

    Examples:
        >>> xy = np.random.default_rng(0).uniform(0, 10, (60, 2))
        >>> stations = pd.DataFrame(xy, [f"s{i}" for i in range(60)], ["x", "y"])
        >>> readings = 20 + stations.x - stations.y
        >>> model = gsp.fit_map(readings, stations)
        >>> print(model.left_out().residual.abs().median() < 0.05)
        True
    """
    from gsp_jax.labelled import records

    settings, readings, trusted, notes = _read(
        table, stations, covariates, bounds, value, noise, None
    )
    seen = records.observed(readings, trusted, settings)
    known = seen.covariates
    varying = [n for n in settings.covariates if n in known and records.changes_in_time(known[n])]
    usable = records.usable_record(seen, settings, varying)
    warn([*notes, *seen.notes, *usable.notes], 2)
    return usable.model


def interpolate(
    table: "Labelled | pd.Series",
    stations: "pd.DataFrame | None",
    places: "pd.DataFrame | xr.Dataset | xr.DataArray | float",
    covariates: Covariates = None,
    *,
    bounds: Bounds = (None, None),
    value: str | None = None,
    quantiles: Sequence[float] = (),
    draws: int = 0,
    key: Array | None = None,
    model: MapModel | None = None,
    above: float | Sequence[float] = (),
    zones: "str | ArrayLike | pd.Series | xr.DataArray | None" = None,
    noise: "str | ArrayLike | pd.Series | None" = None,
    nugget: bool = True,
    mask: "pd.DataFrame | None" = None,
    max_distance: float | None = None,
) -> Filled:
    """Estimates the readings at any places, by universal kriging with a prior that it learns.

    With K the covariance of the readings y, k their covariance with a place, and F and f the
    drift's columns at the stations and at the place, the estimate is fβ + kᵀK⁻¹(y − Fβ). β comes
    from generalised least squares. The ranges, the smoothness, an anisotropy, the nugget, a square
    root and each covariate's effect are fitted to the readings, and up to three such priors are
    averaged. Above 1,000 stations, a place is kriged from near stations at every scale. Its result
    does not depend on which other places are asked for.

    Args:
        table: The readings, as in `fill_labelled`; or for one time, a Series by station, or a table
            with a row for each sample.
        stations: Their names with `latitude` and `longitude`, or `x` and `y`, and any covariates.
            `attrs["crs"]` may state the CRS of x and y. A GeoDataFrame of points serves too. With
            None, the table holds its own, or else they are the model's.
        places: A DataFrame like `stations`; a grid, whose variables are the covariates and whose
            cells without data stay empty; or the size of the cells of a grid around the stations.
        covariates: Their names. One that only the grid has is read from it at the stations, and may
            vary in time. Or a mapping from names to rasters, each on its own grid and CRS.
        bounds: The least and the greatest possible reading, or None for either.
        value: The column or the variable to map, if the table has several.
        quantiles: Probabilities. The values are then these quantiles, in place of the mean.
        draws: A count. The values are then so many plausible maps, each joint over its places.
        key: A random key, for the draws.
        model: From `fit_map`. Nothing is then fitted, and it names the covariates and the bounds.
        above: Thresholds. The values are then the probabilities of exceeding each.
        zones: Each place's zone, or NaN for none: the name of a column or a variable of `places`,
            or an array like one. Or a GeoDataFrame of polygons, which may overlap. The results are
            then for the mean over each zone.
        noise: The standard deviation of each station's own error, in the readings' unit, where it
            is known: a number, a Series by station, or the name of a column of `stations`.
        nugget: Whether the deviations, quantiles, probabilities and draws are of a new reading,
            which holds the nugget. If not, they are of the field itself. The mean is the same.
        mask: A GeoDataFrame of polygons. Places outside them stay empty.
        max_distance: Places farther than this from every station stay empty. It is in kilometres if
            the stations are in degrees, and else in the unit of their x and y.

    Returns:
        The values, and the deviations of their errors: DataFrames of times × places or of times ×
        zones, or for a grid DataArrays, which are lazy if it is. A Series gives results with no
        time. Quantiles, thresholds or draws add a first dimension or index level, which is called
        `quantile`, `above` or `draw`.

    Raises:
        ValueError: If the readings, the coordinates or a covariate cannot be found or matched; if
            the stations and the places seem to be in different units; or if more than one of
            `quantiles`, `above` and `draws` is given.

    Examples:
        >>> xy = np.random.default_rng(0).uniform(0, 10, (60, 2))
        >>> stations = pd.DataFrame(xy, [f"s{i}" for i in range(60)], ["x", "y"])
        >>> readings = 20 + stations.x - stations.y
        >>> place = pd.DataFrame({"x": [6.0], "y": [4.0]})
        >>> values, std = gsp.interpolate(readings, stations, place)
        >>> print(f"{values[0]:.1f}")
        22.0
    """
    import pandas as pd

    from gsp_jax.labelled.containers import as_plain_frame
    from gsp_jax.labelled.places import has_geometry
    from gsp_jax.labelled.regions import Polygons, Region
    from gsp_jax.labelled.survey import checked_inputs, survey

    checks.probabilities(quantiles, "quantiles")
    checks.finite(checks.numbers(above, "above", real=True), "above")
    asked = [
        pd.Index(np.ravel(quantiles).tolist(), name="quantile"),
        pd.Index(np.ravel(above).tolist(), name="above"),
        pd.RangeIndex(checks.integer(draws, "draws", 0), name="draw"),
    ]
    labels = [index for index in asked if len(index)]
    if len(labels) > 1 or (draws and key is None):
        raise ValueError(
            "ask for one of quantiles, above and draws; draws need key=jax.random.key(...)"
        )
    seed = jax.random.key_data(key).tolist() if draws and key is not None else ()
    questions = Questions(asked[0].tolist(), asked[1].tolist(), len(asked[2]), seed, bool(nugget))

    settings, readings, trusted, notes = _read(
        table, stations, covariates, bounds, value, noise, model
    )
    region = Region(
        None if mask is None else Polygons.of(mask, "mask"),
        max_distance,
        zones=Polygons.of(zones, "zones") if has_geometry(zones) else zones,
    )
    inputs = checked_inputs(readings, trusted, as_plain_frame(places, "places"), settings, region)
    result = survey(inputs, settings, questions)
    warn([*notes, *inputs.far, *result.notes], 2)
    layers = result.layers() if zones is None else result.zone_layers()
    values, std, *extras = map(_only_time, layers) if isinstance(table, pd.Series) else layers
    return Filled(_stacked(extras, labels[0]) if extras else values, std)


def _read(
    table: Any,
    stations: "pd.DataFrame | None",
    covariates: Covariates,
    bounds: Bounds,
    value: str | None,
    noise: object,
    model: MapModel | None,
) -> tuple["MapSettings", "Readings", np.ndarray, list[str]]:
    """What is said of the readings, the readings, those that are trusted, and remarks on them."""
    import pandas as pd

    from gsp_jax.labelled import containers, screening
    from gsp_jax.labelled.columns import Stated
    from gsp_jax.labelled.places import has_geometry
    from gsp_jax.labelled.readings import Layout
    from gsp_jax.labelled.records import MapSettings

    names = [covariates] if isinstance(covariates, str) else list(covariates or ())
    rasters = {}
    if isinstance(covariates, Mapping):
        from gsp_jax.labelled.grids import Grid  # A DataFrame needs no xarray.

        rasters = {name: Grid.of(raster.rename(name)) for name, raster in covariates.items()}
    if np.ndim(noise) and isinstance(stations, pd.DataFrame):  # type: ignore[arg-type]
        stations, noise = _with_noise(stations, noise)
    settings = MapSettings(names, bounds, "", noise, model, rasters).settled()
    name = table.name if isinstance(table, pd.Series) else None
    if isinstance(table, pd.Series):
        table = table.to_frame().T.reset_index(drop=True)
    elif stations is None and has_geometry(table):
        table = containers.as_plain_frame(table, "the table")
    beside = [column for column in settings.columns if column != value]
    stated = Stated(values=[] if value is None else [value], covariates=beside, for_map=True)
    readings = containers.lay_out(
        table,
        Layout(stations, stated=stated),
        may_lack=settings.columns,
        known=settings.known_stations(),
    )
    if isinstance(name, str) and name not in names:
        readings.variables = [name]
    treatment = screening.Treatment(bounds=bounds)
    faults = screening.screen(readings, treatment)
    notes = screening.remarks(readings, treatment, faults, as_argument)
    return settings, readings, faults.removed_from(readings.values), notes


def _with_noise(stations: "pd.DataFrame", noise: Any) -> tuple["pd.DataFrame", object]:
    """Numbers that lie like a column of the stations become one."""
    is_aligned = not hasattr(noise, "keys") or noise.keys().equals(stations.index)
    if not is_aligned or np.shape(noise) != (len(stations),):
        return stations, noise
    return stations.assign(**{_NOISE: np.asarray(noise)}), _NOISE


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

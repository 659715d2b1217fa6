"""Learns a `Model` from a history, and fills a table with its own."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike

from gsp_jax.filling.fitting.learning import learn, row_order
from gsp_jax.filling.history.quantities import Bounds, looks_circular
from gsp_jax.filling.history.table import warn_of_disorder
from gsp_jax.filling.model import remarks
from gsp_jax.filling.model.model import Labels, Model
from gsp_jax.filling.model.posterior import Filled, posterior_of
from gsp_jax.filling.model.readings import checked_covariates, column_names
from gsp_jax.filling.screening.faults import Screened, screened
from gsp_jax.filling.screening.fill_codes import covariate_codes
from gsp_jax.graphs.fourier import Graph
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.numerics.progress import warn
from gsp_jax.numerics.tracing import is_traced


@takes_graph
def fit_model(
    L: Graph | None,
    history: ArrayLike,
    ordered: bool = True,
    bounds: Bounds | Sequence[Bounds] = (None, None),
    circular: float | Sequence[float | None] | None = None,
    covariates: ArrayLike | None = None,
) -> Model:
    """Learns how a table's stations move together and in time, and how sure that makes a fill.

    The model is an ensemble of up to three Gaussian priors on stations × times, fitted by
    stochastic EM. Some readings are held out, in the shape of the real gaps. They choose the
    shrinkage, the cycle and a square root, and calibrate the errors; if the bars miss too many of
    them, there is a warning. Readings that `find_suspects` names are left out, with a warning too.
    The result is deterministic. This runs on the host, and cannot be traced.

    Args:
        L: A Laplacian or its basis. A sparse one of over 500 vertices gets a stationary field with
            some learned patterns, in place of a full covariance. With None, every station needs
            some readings.
        history: (T, N), (N,) or for several variables (T, N, V), with NaN where nothing was
            measured. The model keeps a DataFrame's column names.
        ordered: Whether the rows are evenly spaced times, in order. If not, their order is ignored.
        bounds: The least and the greatest possible reading, or None; or such a pair for each
            variable. A lower one is assumed if the readings rest on it, or are skewed against 0;
            pass `-np.inf` to prevent that.
        circular: For angles, the size of a whole turn: 360 for degrees. Or one for each variable,
            with None for those that are no angles.
        covariates: (T, N, C): what may explain the readings, and is not to be filled. It may have
            gaps. Those that all stations share may be (T, C) or (T,), and fixed ones (1, N, C).

    Returns:
        The model, a pytree, for `fill_with`, `fill_quantiles`, `draw_fills` and `save_model`.

    Raises:
        TypeError: If the readings are traced, or are not real numbers.
        ValueError: If the readings have another shape, are infinite, break the bounds or are all
            missing; or if L is None and a station has no reading.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(300, 1)) + rng.normal(0, 0.1, (300, 4))
        >>> readings = truth.copy()
        >>> readings[::3, 2] = np.nan
        >>> gsp.fit_model(None, readings)
        <Model: 4 stations>
    """
    (_, trusted, quantities), given = _checked(
        L, history, "history", ordered, bounds, circular, covariates
    )
    model = learn(L, trusted, ordered, quantities, given)
    warn(remarks.of_model(model), 3)
    if (names := column_names(history)) is not None and len(set(names)) == len(names):
        return dataclasses.replace(model, labels=Labels(tuple(names), None))
    return model


@takes_graph
def fill(
    L: Graph | None,
    readings: ArrayLike,
    covariates: ArrayLike | None = None,
    *,
    ordered: bool = True,
    bounds: Bounds | Sequence[Bounds] = (None, None),
    circular: float | Sequence[float | None] | None = None,
) -> Filled:
    """Estimates every missing reading from the others. It is `fit_model`, and then `fill_with`.

    Suspect readings inform no estimate, and come back untouched like all the others.

    Args:
        L: The stations' (N, N) Laplacian or its basis. With None, every station needs some
            readings.
        readings: (T, N), (N,) or (T, N, V), with NaN where nothing was measured.
        covariates: What may explain the readings, and is not to be filled: (T, N, C), or a shape
            that `fit_model` broadcasts to it.
        ordered: Whether the rows are evenly spaced times, in order.
        bounds: The least and the greatest possible reading, or None for either; or such a pair for
            each variable.
        circular: For angles, the size of a whole turn, such as 360; or one for each variable.

    Returns:
        The `values` and their standard deviations `std`, as NumPy arrays shaped like the readings.

    Raises:
        TypeError: If the readings are traced, or are not real numbers.
        ValueError: If the readings have another shape, are infinite, break the bounds or are all
            missing; or if L is None and a station has no reading.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(300, 1)) + rng.normal(0, 0.1, (300, 4))
        >>> readings = truth.copy()
        >>> readings[::3, 2] = np.nan
        >>> values, std = gsp.fill(None, readings)
        >>> gaps = np.isnan(readings)
        >>> print(f"{(values - truth)[gaps].std():.1f}, {std[gaps].mean():.1f}")
        0.1, 0.1
        >>> print((values == readings)[~gaps].all())
        True
    """
    if ordered:
        warn_of_disorder(readings)
    (table, trusted, quantities), given = _checked(
        L, readings, "readings", ordered, bounds, circular, covariates
    )
    gaps, values, std = np.isnan(table), table.copy(), np.zeros_like(table)
    if gaps.any():
        rows = np.arange(len(table)) if ordered else row_order(trusted, given)
        model = learn(L, trusted, ordered, quantities, given)
        warn(remarks.of_model(model), 3)
        posterior = posterior_of(model, trusted[rows], 0, None if given is None else given[rows])
        values[rows], std[rows] = posterior.filled()
    values, std = np.where(gaps, values, table), np.where(gaps, std, 0)  # Suspects stay as read.
    return Filled(values.reshape(np.shape(readings)), std.reshape(np.shape(readings)))


def _checked(
    L: Graph | None,
    readings: ArrayLike,
    name: str,
    ordered: bool,
    bounds: Bounds | Sequence[Bounds],
    circular: float | Sequence[float | None] | None,
    covariates: ArrayLike | None,
) -> tuple[Screened, np.ndarray | None]:
    """The readings, and the covariates."""
    table, trusted, quantities = checked = screened(L, readings, name, ordered, bounds, circular)
    if L is None and (unread := np.isnan(trusted).all((0, 2))).any():
        raise ValueError(f"column {unread.argmax()} has no reading, and only a graph could fill it")
    for variable, quantity in enumerate(quantities):
        if quantity.circular is None and looks_circular(table[..., variable]):
            these = "these look" if len(quantities) == 1 else f"variable {variable} looks"
            warnings.warn(f"{these} like directions: if they are, pass circular=360", stacklevel=5)
    if covariates is None:
        return checked, None
    if is_traced(covariates):
        raise TypeError("covariates is traced: learning runs on the host, so call it outside jit")
    given = np.asarray(checked_covariates(covariates, table, None))
    if not given.size:
        return checked, None
    warn(covariate_codes(given, [f"covariate {c}" for c in range(given.shape[-1])]), 3)
    return checked, given

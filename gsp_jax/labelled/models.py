"""What can be asked of a model: the gaps' means and deviations, their quantiles, and draws."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike

from gsp_jax.filling.model import remarks
from gsp_jax.filling.model.model import Model
from gsp_jax.filling.model.posterior import Filled, Posterior, posterior_of
from gsp_jax.filling.model.readings import checked_covariates, checked_readings, column_names
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.progress import warn
from gsp_jax.numerics.tracing import is_traced


def fill_with(
    model: Model, readings: ArrayLike, start: ArrayLike = 0, covariates: ArrayLike | None = None
) -> Filled:
    """Estimates every missing reading with a fitted model, under `jit`, `vmap` and `grad` too.

    Each of the model's priors has a precision Q, and its posterior mean in the gaps g solves
    Q_gg·x_g = −Q_gr·y, where y are the readings. These means are averaged, and then corrected by
    what was learned from held-out readings. So the result is not linear in the readings.

    Args:
        model: From `fit_model` or `load_model`.
        readings: (T, N), (N,) or (T, N, V), with NaN where nothing was measured. T is free, and
            empty rows at the end are a forecast. A DataFrame or a DataArray of one variable is
            lined up with the names, places and times that the model knows, or refused.
        start: The first row's index, counted from the history's first. It gives cycles their phase.
        covariates: Those that the model was fitted with, for these rows. Their effect may be
            delayed, so begin some rows before those that matter.

    Returns:
        The values and their standard deviations: JAX arrays if the readings are one or anything is
        traced, else NumPy arrays. A solve that fails raises, or under a trace gives NaN.
        Readings outside the model's bounds, or far outside its history, are named in a warning.

    Raises:
        TypeError: If `model` is no `Model`.
        ValueError: If the readings or the covariates do not fit the model's shape or names, or a
            solve fails.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(300, 1)) + rng.normal(0, 0.1, (300, 4))
        >>> readings = truth.copy()
        >>> readings[::3, 2] = np.nan
        >>> model = gsp.fit_model(None, readings, ordered=False)
        >>> values, std = gsp.fill_with(model, [1.0, 1.0, np.nan, 1.0])
        >>> print(values.round(1), std.round(1))
        [1. 1. 1. 1.] [0.  0.  0.1 0. ]
    """
    table = _lined_up(model, readings, start, covariates)
    return Filled(*map(table.restored, table.posterior.filled()))


def fill_quantiles(
    model: Model,
    readings: ArrayLike,
    q: ArrayLike,
    start: ArrayLike = 0,
    covariates: ArrayLike | None = None,
) -> Table:
    """Returns quantiles of every missing reading's predictive distribution.

    That distribution is Johnson's SU, after any square root. So the quantiles are asymmetric for a
    skewed or a bounded quantity.

    Args:
        model: From `fit_model` or `load_model`.
        readings: (T, N), (N,) or (T, N, V), with NaN where nothing was measured.
        q: Probabilities, each strictly between 0 and 1.
        start: The first row's index, counted from the history's first.
        covariates: Those that the model was fitted with, for these rows, (T, N, C).

    Returns:
        A table for each of q, (len(q), T, N), with the readings where they exist. Angles are
        ranked by their turn from the mean direction.

    Raises:
        TypeError: If `model` is no `Model`.
        ValueError: If a probability is not strictly between 0 and 1, or for what `fill_with`
            refuses.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(300, 1)) + rng.normal(0, 0.1, (300, 4))
        >>> readings = truth.copy()
        >>> readings[::3, 2] = np.nan
        >>> model = gsp.fit_model(None, readings, ordered=False)
        >>> low, high = gsp.fill_quantiles(model, readings, [0.05, 0.95])
        >>> inside = ((low < truth) & (truth < high))[np.isnan(readings)]
        >>> print(0.8 < inside.mean() < 0.98)
        True
    """
    table = _lined_up(model, readings, start, covariates)
    return table.restored(table.posterior.quantiles(q))


def draw_fills(
    key: Array,
    model: Model,
    readings: ArrayLike,
    count: int,
    start: ArrayLike = 0,
    covariates: ArrayLike | None = None,
) -> Table:
    """Draws complete tables from the posterior, jointly over stations and times.

    Each entry follows the distribution of `fill_quantiles`, and the entries are correlated as the
    first prior's errors are. Sum the draws to get the interval of a total.

    Args:
        key: A random key.
        model: From `fit_model` or `load_model`.
        readings: (T, N), (N,) or (T, N, V), with NaN where nothing was measured.
        count: How many tables.
        start: The first row's index, counted from the history's first.
        covariates: Those that the model was fitted with, for these rows, (T, N, C).

    Returns:
        The tables, (count, T, N), with the readings where they exist.

    Raises:
        TypeError: If `model` is no `Model`.
        ValueError: If the readings or the covariates do not fit the model's shape or names, or a
            solve fails.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(300, 1)) + rng.normal(0, 0.1, (300, 4))
        >>> readings = truth.copy()
        >>> readings[::3, 2] = np.nan
        >>> model = gsp.fit_model(None, readings, ordered=False)
        >>> row = [1.0, 1.0, np.nan, 1.0]
        >>> totals = gsp.draw_fills(jax.random.key(0), model, row, 200).sum(-1)
        >>> print(f"{totals.mean():.1f} ± {totals.std():.1f}")
        4.0 ± 0.1
    """
    table = _lined_up(model, readings, start, covariates)
    return table.restored(table.posterior.draws(key, count))


class _LinedUp(NamedTuple):
    posterior: Posterior
    entries: tuple[np.ndarray, ...] | None = None  # Where the user's lie in the model's table.

    def restored(self, tables: Table) -> Table:
        return tables if self.entries is None else tables[(..., *self.entries)]  # type: ignore[arg-type]


def _lined_up(
    model: Model, readings: ArrayLike, start: ArrayLike, covariates: ArrayLike | None
) -> _LinedUp:
    if not isinstance(model, Model):
        raise TypeError(f"model must come from fit_model, not be a {type(model).__name__}")
    is_labelled = column_names(readings) or hasattr(readings, "iloc") or hasattr(readings, "dims")
    if model.labels is not None and is_labelled and np.ndim(readings) == 3:
        raise TypeError(
            "use gsp.fill_labelled for several labelled variables, or pass a plain array"
        )
    if model.labels is None or not is_labelled:
        table = _LinedUp(posterior_of(model, readings, start, covariates))
    else:
        from gsp_jax.labelled.alignment import entries_of  # It loads pandas.

        given = checked_readings(readings, "readings", None, len(model.circles))
        rows, columns, first = entries_of(readings, model)
        whole = np.full((rows.max() + 1, model.size), np.nan, given.dtype)
        entries = (rows[:, None] if given.ndim == 2 else rows), columns
        whole[entries] = given
        if covariates is not None:
            own = checked_covariates(covariates, np.atleast_3d(given), model.covariate_count)
            covariates = np.full((*whole.shape, own.shape[-1]), np.nan, own.dtype)
            covariates[np.ix_(rows, columns)] = own
        is_default = not is_traced(start) and not np.ndim(start) and start == 0
        table = _LinedUp(
            posterior_of(model, whole, first if is_default else start, covariates), entries
        )
    if not is_traced((model, table.posterior.readings)):
        _warn_of_strangers(model, table)
    return table


def _warn_of_strangers(model: Model, table: _LinedUp) -> None:
    def where(row: int, column: int) -> str:
        if table.entries is None:
            return f"row {row}, column {column}"
        rows, columns = table.entries
        return f"row {np.argmax(rows.ravel() == row)}, column {np.argmax(columns == column)}"

    warn(remarks.of_readings(model, np.atleast_3d(table.posterior.readings), where), 4)

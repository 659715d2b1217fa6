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
    """Quantiles of every missing reading. They are asymmetric for a skewed or bounded quantity.

    Args:
        model: From `fit_model` or `load_model`.
        readings: As in `fill_with`.
        q: Probabilities, each strictly between 0 and 1.
        start: As in `fill_with`.
        covariates: As in `fill_with`.

    Returns:
        A table for each of q, (len(q), T, N), with the readings where they exist. Angles are
        ranked by their turn from the mean direction.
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
    """Plausible complete tables, joint over stations and times: sum them for a total's interval.

    Args:
        key: A random key.
        model: From `fit_model` or `load_model`.
        readings: As in `fill_with`.
        count: How many tables.
        start: As in `fill_with`.
        covariates: As in `fill_with`.

    Returns:
        The tables, (count, T, N), with the readings where they exist.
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

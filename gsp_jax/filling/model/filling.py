"""What can be asked of a model: the gaps' means and deviations, their quantiles, and draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike

from gsp_jax.filling.model.model import Model
from gsp_jax.filling.model.query import Query
from gsp_jax.filling.model.readings import checked_readings
from gsp_jax.numerics import checks
from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.tracing import is_traced, own_settings


@serialisable
class Filled(NamedTuple):
    """The result of `fill` and `fill_with`: arrays shaped like the readings.

    Attributes:
        values: The readings, with the posterior mean in every gap.
        std: The standard deviation of each estimate's error, and 0 at the readings.
    """

    values: Table
    std: Table


@own_settings
def fill_with(model: Model, readings: ArrayLike, start: ArrayLike = 0) -> Filled:
    """Estimates every missing reading with a fitted model, under `jit`, `vmap` and `grad` too.

    Args:
        model: From `fit_model` or `load_model`.
        readings: (T, N) or (N,), with NaN where nothing was measured. T is free, and empty rows at
            the end are a forecast.
        start: The first row's index, counted from the history's first. It gives cycles their phase.

    Returns:
        The values and their standard deviations: JAX arrays if the readings are one or anything is
        traced, else NumPy arrays. A solve that fails raises, or under a trace gives NaN.
    """
    readings, queries = _posed(model, readings, start)
    parts = [query.moments() for query in queries]
    values, std = parts[0] if model.circle is None else model.circle.moments(*parts)
    return Filled(_in_gaps(readings, values, readings), _in_gaps(readings, std, 0))


@own_settings
def fill_quantiles(model: Model, readings: ArrayLike, q: ArrayLike, start: ArrayLike = 0) -> Table:
    """Quantiles of every missing reading. They are asymmetric for a skewed or bounded quantity.

    Args:
        model: From `fit_model` or `load_model`.
        readings: As in `fill_with`.
        q: Probabilities, each strictly between 0 and 1.
        start: As in `fill_with`.

    Returns:
        A table for each of q, (len(q), T, N), with the readings where they exist. Angles are
        ranked by their turn from the mean direction.
    """
    q = checks.numbers(q, "q", real=True)
    inside = (checks.host(q) > 0) & (checks.host(q) < 1)
    q = checks.screen(q, inside, "q must lie strictly between 0 and 1: 0.975, not 97.5")
    readings, queries = _posed(model, readings, start)
    if model.circle is None:
        return _in_gaps(readings, queries[0].quantiles(q), readings)
    u = ndtri(q) if is_traced(q) else scipy.special.ndtri(np.asarray(q))
    cosine, sine = (query.moments() for query in queries)
    return _in_gaps(readings, model.circle.quantiles(cosine, sine, u), readings)


@own_settings
def draw_fills(
    key: Array, model: Model, readings: ArrayLike, count: int, start: ArrayLike = 0
) -> Table:
    """Plausible complete tables, joint over stations and times: sum them for a total's interval.

    Args:
        key: A random key.
        model: From `fit_model` or `load_model`.
        readings: As in `fill_with`.
        count: How many tables.
        start: As in `fill_with`.

    Returns:
        The tables, (count, T, N), with the readings where they exist.
    """
    count = checks.integer(count, "count")
    readings, queries = _posed(model, readings, start)
    keys = jax.random.split(key, len(queries))
    parts = [query.draws(key, count) for key, query in zip(keys, queries, strict=True)]
    if model.circle is None:
        return _in_gaps(readings, parts[0], readings)
    cosine, sine = (query.moments() for query in queries)
    return _in_gaps(readings, model.circle.draws(cosine, sine, *parts), readings)


def _posed(model: Model, readings: ArrayLike, start: ArrayLike) -> tuple[Table, list[Query]]:
    """The checked readings, and each component conditioned on them."""
    if not isinstance(model, Model):
        raise TypeError(f"model must come from fit_model, not be a {type(model).__name__}")
    checked = checked_readings(readings, "readings", model.size)
    if np.ndim(start) or jnp.result_type(start).kind not in "iu":
        raise TypeError(f"start must be one integer, a row's index, not {start!r}")
    if is_traced((model, start)):
        checked = jnp.asarray(checked)
    table = checked.reshape(-1, model.size)
    tables = [table] if model.circle is None else model.circle.components(table)
    pairs = zip(model.components, tables, strict=True)
    return checked, [Query.pose(component, table, start) for component, table in pairs]


def _in_gaps(readings: Table, tables: Table, elsewhere: ArrayLike) -> Table:
    """(..., T, N) tables in the readings' shape and kind of array, and only in their gaps."""
    xp = jnp if is_traced(tables) else namespace(readings)
    tables = xp.asarray(tables).reshape(tables.shape[:-2] + readings.shape)
    return xp.where(xp.isnan(readings), tables, elsewhere)

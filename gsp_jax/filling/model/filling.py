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


class Posterior(NamedTuple):
    """A model conditioned on readings. Its answers have their shape, and hold them unchanged."""

    model: Model
    readings: Table
    queries: list[Query]  # One for each component.

    @own_settings
    def filled(self) -> Filled:
        parts, circle = [query.moments() for query in self.queries], self.model.circle
        values, std = parts[0] if circle is None else circle.moments(*parts)
        return Filled(
            _in_gaps(self.readings, values, self.readings), _in_gaps(self.readings, std, 0)
        )

    @own_settings
    def quantiles(self, q: ArrayLike) -> Table:
        q = checks.numbers(q, "q", real=True)
        inside = (checks.host(q) > 0) & (checks.host(q) < 1)
        q = checks.screen(q, inside, "q must lie strictly between 0 and 1: 0.975, not 97.5")
        u = ndtri(q) if is_traced(q) else np.asarray(scipy.special.ndtri(np.asarray(q)))
        if (circle := self.model.circle) is None:
            return _in_gaps(self.readings, self.queries[0].quantiles(u), self.readings)
        cosine, sine = (query.moments() for query in self.queries)
        return _in_gaps(self.readings, circle.quantiles(cosine, sine, u), self.readings)

    @own_settings
    def draws(self, key: Array, count: int) -> Table:
        count, keys = checks.integer(count, "count"), jax.random.split(key, len(self.queries))
        parts = [query.draws(key, count) for key, query in zip(keys, self.queries, strict=True)]
        if (circle := self.model.circle) is None:
            return _in_gaps(self.readings, parts[0], self.readings)
        cosine, sine = (query.moments() for query in self.queries)
        return _in_gaps(self.readings, circle.draws(cosine, sine, *parts), self.readings)


@own_settings
def condition(model: Model, readings: ArrayLike, start: ArrayLike = 0) -> Posterior:
    checked = checked_readings(readings, "readings", model.size)
    if np.ndim(start) or jnp.result_type(start).kind not in "iu":
        raise TypeError(f"start must be one integer, a row's index, not {start!r}")
    if is_traced((model, start)):
        checked = jnp.asarray(checked)
    table = checked.reshape(-1, model.size)
    tables = [table] if model.circle is None else model.circle.components(table)
    pairs = zip(model.components, tables, strict=True)
    return Posterior(model, checked, [Query.pose(part, table, start) for part, table in pairs])


def _in_gaps(readings: Table, tables: Table, elsewhere: ArrayLike) -> Table:
    """(..., T, N) tables in the readings' shape and kind of array, and only in their gaps."""
    xp = jnp if is_traced(tables) else namespace(readings)
    tables = xp.asarray(tables).reshape(tables.shape[:-2] + readings.shape)
    return xp.where(xp.isnan(readings), tables, elsewhere)

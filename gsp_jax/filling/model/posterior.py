"""What can be asked of a model: the gaps' means and deviations, their quantiles, and draws."""

import operator
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike

from gsp_jax.filling.model.circle import Circle
from gsp_jax.filling.model.model import Model, Submodel, as_series, by_variable
from gsp_jax.filling.model.query import Moments, Query
from gsp_jax.filling.model.readings import checked_covariates, checked_readings
from gsp_jax.numerics import checks
from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.tracing import is_traced, own_settings

T = TypeVar("T")


@serialisable
class Filled(NamedTuple):
    """The result of a fill or of `interpolate`. A fill gives tables shaped like the readings.

    Attributes:
        values: The readings, with an estimate in every gap; or the values of the map.
        std: The standard deviation of each estimate's error, and 0 at the readings.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(300, 1)) + rng.normal(0, 0.1, (300, 4))
        >>> readings = truth.copy()
        >>> readings[::3, 2] = np.nan
        >>> filled = gsp.fill(None, readings)
        >>> filled.values.shape, filled.std.shape
        ((300, 4), (300, 4))
    """

    values: Table
    std: Table


class Posterior(NamedTuple):
    """A model conditioned on readings. Its answers have their shape, and hold them unchanged."""

    model: Model
    readings: Table
    queries: list[Query]  # One for each submodel.

    @own_settings
    def filled(self) -> Filled:
        pairs = zip(self._moments(), self.model.circles, strict=True)
        parts = [own[0] if circle is None else circle.moments(*own) for own, circle in pairs]
        values, std = zip(*parts, strict=True)
        return Filled(self._in_gaps(values, self.readings), self._in_gaps(std, 0))

    @own_settings
    def quantiles(self, q: ArrayLike) -> Table:
        q = checks.probabilities(q, "q")
        u = ndtri(q) if is_traced(q) else np.asarray(scipy.special.ndtri(np.asarray(q)))
        tables = [own[0] for own in self._by_variable([a.quantiles(u) for a in self.queries])]
        for variable, circle, moments in self._angles():
            tables[variable] = circle.quantiles(moments[0], moments[1], u)
        return self._in_gaps(tables, self.readings)

    @own_settings
    def draws(self, key: Array, count: int) -> Table:
        count, keys = checks.integer(count, "count"), jax.random.split(key, len(self.queries))
        drawn = [query.draws(key, count) for key, query in zip(keys, self.queries, strict=True)]
        parts = self._by_variable(drawn)
        tables = [own[0] for own in parts]
        for variable, circle, moments in self._angles():
            tables[variable] = circle.draws(moments[0], moments[1], *parts[variable])
        return self._in_gaps(tables, self.readings)

    def _moments(self) -> list[list[Moments]]:
        return self._by_variable([query.moments() for query in self.queries])

    def _angles(self) -> list[tuple[int, Circle, list[Moments]]]:
        circles = self.model.circles
        moments = self._moments() if any(circles) else []
        return [(v, circle, moments[v]) for v, circle in enumerate(circles) if circle is not None]

    def _by_variable(self, answers: list[T]) -> list[list[T]]:
        """The submodels' answers, cut into those of each variable's series."""
        series, size = {}, self.model.size
        for group, answer in zip(self.model.groups, answers, strict=True):
            for place, number in enumerate(group):
                columns = operator.itemgetter((..., slice(place * size, (place + 1) * size)))
                series[number] = jax.tree.map(columns, answer)
        return by_variable([series[number] for number in sorted(series)], self.model.circles)

    def _in_gaps(self, tables: Sequence[Table], elsewhere: ArrayLike) -> Table:
        """Each variable's (..., T, N), in the readings' gaps, shape and kind of array."""
        xp = jnp if is_traced(tables) else namespace(self.readings)
        stacked = xp.stack([xp.asarray(table) for table in tables], -1)
        stacked = stacked.reshape(stacked.shape[:-3] + self.readings.shape)
        return xp.where(xp.isnan(self.readings), stacked, elsewhere)


@own_settings
def posterior_of(
    model: Model, readings: ArrayLike, start: ArrayLike = 0, covariates: ArrayLike | None = None
) -> Posterior:
    checked = checked_readings(readings, "readings", model.size, len(model.circles))
    if np.ndim(start) or jnp.result_type(start).kind not in "iu":
        raise TypeError(f"start must be one integer, a row's index, not {start!r}")
    if is_traced((model, start, covariates)):
        checked = jnp.asarray(checked)
    table = checked.reshape(-1, model.size, len(model.circles))
    given = checked_covariates(covariates, table, model.covariate_count)
    series, xp = as_series(table, model.circles), namespace(table)
    if (regressor := model.regressor) is not None:
        inputs = xp.dstack([xp.asarray(given), *(series[number] for number in regressor.helpers)])
        series += list(xp.moveaxis(xp.asarray(regressor(inputs, start)), -1, 0))

    def posed(submodel: Submodel, group: tuple[int, ...]) -> Query:
        if submodel.core and submodel.core.takes_offset:
            return Query.pose(submodel, series[group[0]], start, series[group[1]])
        side_by_side = xp.hstack([series[number] for number in group]).astype(table.dtype)
        is_guess = np.repeat(np.array(group) >= first_guess, model.size)
        if is_guess.any():  # A guess is a latent value, and its units are 0 and 1.
            latent = xp.where(is_guess, side_by_side, 0)
            side_by_side = xp.where(is_guess, submodel.units.from_latent(latent), side_by_side)
        return Query.pose(submodel, side_by_side, start)

    first_guess = len(series) - (0 if regressor is None else regressor.level.shape[1])
    return Posterior(model, checked, list(map(posed, model.submodels, model.groups)))

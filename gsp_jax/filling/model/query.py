"""One component conditioned on readings. Its answers are (..., T, N), in the user's units."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from gsp_jax.filling.model import inference
from gsp_jax.filling.model.conditioning import NOT_CONVERGED
from gsp_jax.filling.model.inference import Inference
from gsp_jax.filling.model.model import Component
from gsp_jax.numerics import checks
from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.tracing import RUN_OFTEN, compiled_for, is_traced, stage


class Moments(NamedTuple):
    mean: Table
    std: Table


class Query(NamedTuple):
    component: Component
    table: Table
    inferred: Inference | None

    @classmethod
    def pose(cls, component: Component, table: Table, start: ArrayLike) -> "Query":
        units, core = component.units, component.core
        if core is None:
            return cls(component, table, None)
        return cls(component, table, inference.infer(units, core, units.centre(table), start))

    def moments(self) -> Moments:
        component, units = self.component, self.component.units
        mean, std = map(self._in_kind, _moments(component, self.inferred, len(self.table)))
        constant_value = component.constant_value.astype(mean.dtype)
        mean = namespace(mean).where(component.constant, constant_value, units.restore(mean))
        return Moments(mean, units.unit.astype(std.dtype) * std)

    def quantiles(self, u: Table) -> Table:
        """At standard normal deviates u."""
        centred = _quantiles(self.component, self.inferred, u, len(self.table))
        return self.component.units.restore(self._in_kind(centred))

    def draws(self, key: Array, count: int) -> Table:
        centred = _draws(key, self.component, self.inferred, len(self.table), count)
        return self.component.units.restore(self._in_kind(centred))

    def _in_kind(self, result: Table) -> Table:
        """A result as the readings' kind of array, once it is known to be sound."""
        if is_traced(result):
            return result.astype(jax.dtypes.canonicalize_dtype(self.table.dtype))
        checks.screen(result, np.isfinite(np.asarray(result)), NOT_CONVERGED)
        return namespace(self.table).asarray(result, self.table.dtype)


@stage(RUN_OFTEN, "length")
def _moments(component: Component, inferred: Inference | None, length: int) -> tuple[Table, Table]:
    return inference.marginals(component, inferred, length).moments(component.units)


@stage(RUN_OFTEN, "length")
def _quantiles(component: Component, inferred: Inference | None, u: Table, length: int) -> Table:
    law = inference.marginals(component, inferred, length)
    return component.units.from_latent(law.at(u.astype(law.tail.dtype)[..., None, None]))


@compiled_for("length", "count")
def _draws(
    key: Array, component: Component, inferred: Inference | None, length: int, count: int
) -> Table:
    return component.units.from_latent(inference.draws(key, component, inferred, length, count))

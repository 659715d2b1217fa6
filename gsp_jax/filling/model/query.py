"""One submodel conditioned on readings. Its answers are (..., T, N), in the user's units."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from gsp_jax.filling.model import inference
from gsp_jax.filling.model.inference import Inference
from gsp_jax.filling.model.model import Submodel
from gsp_jax.numerics import checks
from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.compiling import RUN_OFTEN, compiled
from gsp_jax.numerics.tracing import is_traced
from gsp_jax.recovery.routes.table import NOT_CONVERGED


class Moments(NamedTuple):
    mean: Table
    std: Table


class Query(NamedTuple):
    submodel: Submodel
    table: Table
    inferred: Inference | None

    @classmethod
    def pose(
        cls, submodel: Submodel, table: Table, start: ArrayLike, offset: Table | None = None
    ) -> "Query":
        units, core = submodel.units, submodel.core
        if core is None:
            return cls(submodel, table, None)
        return cls(
            submodel, table, inference.infer(units, core, units.centre(table), start, offset)
        )

    def moments(self) -> Moments:
        submodel, units = self.submodel, self.submodel.units
        mean, std = map(self._in_kind, _moments(submodel, self.inferred, len(self.table)))
        constant_value = submodel.constant_value.astype(mean.dtype)
        mean = namespace(mean).where(submodel.constant, constant_value, units.restore(mean))
        return Moments(mean, units.unit.astype(std.dtype) * std)

    def quantiles(self, u: Table) -> Table:
        """Returns the quantiles at standard normal deviates u, in the readings' units."""
        centred = _quantiles(self.submodel, self.inferred, u, len(self.table))
        return self.submodel.units.restore(self._in_kind(centred))

    def draws(self, key: Array, count: int) -> Table:
        centred = _draws(key, self.submodel, self.inferred, len(self.table), count)
        return self.submodel.units.restore(self._in_kind(centred))

    def _in_kind(self, result: Table) -> Table:
        """A result as the readings' kind of array, once it is known to be sound."""
        if is_traced(result):
            return result.astype(jax.dtypes.canonicalize_dtype(self.table.dtype))
        checks.screen(result, np.isfinite(np.asarray(result)), NOT_CONVERGED)
        return namespace(self.table).asarray(result, self.table.dtype)


@compiled("length", optimised_above=RUN_OFTEN, or_numpy=True)
def _moments(submodel: Submodel, inferred: Inference | None, length: int) -> tuple[Table, Table]:
    return inference.moments(submodel, inferred, length)


@compiled("length", optimised_above=RUN_OFTEN, or_numpy=True)
def _quantiles(submodel: Submodel, inferred: Inference | None, u: Table, length: int) -> Table:
    law = inference.marginals(submodel, inferred, length)
    return submodel.units.from_latent(law.at(u.astype(law.tail.dtype)[..., None, None]))


@compiled("length", "count")
def _draws(
    key: Array, submodel: Submodel, inferred: Inference | None, length: int, count: int
) -> Table:
    return submodel.units.from_latent(inference.draws(key, submodel, inferred, length, count))

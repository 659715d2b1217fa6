"""The prior for a network of stations: filters in time and across stations that leave white noise.

    u_t = z_t − Σ_l own_l ∘ z_{t−l}          each station's own past
    c_t = u_t·mixing − u_{t−1}·carried       the others' last row, and on to principal components
    e_t = gain ∘ (c_t − Σ_l shared_l ∘ c_{t−l})   each component's past

The first row has no past, so e_0 = z_0·marginal. With e = Az, the precision is AᵀA.
"""

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gsp_jax.numerics.arrays import Kind, Table, namespace
from gsp_jax.numerics.conjugate_gradients import Operator
from gsp_jax.numerics.tracing import pytree, static

SHORT_LAGS = (1, 2, 3, 5, 10)
"""The rows back that every series depends on. The last two carry it across an outage."""


@pytree
class Autoregression:
    """A `TablePrior`."""

    own: Float[Table, "lags N"]
    mixing: Float[Table, "N N"]
    carried: Float[Table, "N N"]
    shared: Float[Table, "lags N"]
    gain: Float[Table, " N"]
    marginal: Float[Table, "N N"]
    echoes: Float[Table, "delays N"]  # What a unit change of one entry adds to ‖e‖², by delay.
    row_covariance: Float[Table, "N N"]  # Of a row, given all the others.
    lags: tuple[int, ...] = static()

    draw_tolerance: ClassVar[float] = 1e-2

    @property
    def nugget(self) -> None:
        return None

    @jax.jit
    def innovations(self, z: Float[Table, "T N"]) -> Float[Table, "T N"]:
        if not self.lags:
            return z @ self.marginal
        u = filtered(z, self.own, self.lags)
        components = u @ self.mixing - delayed(u) @ self.carried
        e = self.gain * filtered(components, self.shared, self.lags)
        return jnp.where(jnp.arange(len(z))[:, None] == 0, z[:1] @ self.marginal, e)

    def precision(self, z: Float[Table, "T N"], weights: Float[Table, " T"]) -> Table:
        return self._transposed(weights[:, None] * self.innovations(z))

    def perturbation(self, key: Array, length: int) -> Float[Table, "T N"]:
        return self._transposed(jax.random.normal(key, (length, len(self.gain)), self.gain.dtype))

    def diagonal(self, length: int) -> Float[Table, "T N"]:
        """Exact but for the first row, which is taken to mirror the last."""
        first = (self.marginal**2).sum(1)
        if not self.lags or length == 1:
            return jnp.broadcast_to(first, (length, len(first)))
        row = jnp.arange(length)[:, None]
        heard = row + np.array(delays(self.lags)) < length
        return jnp.where(row == 0, first + self.echoes[0], heard.astype(first.dtype) @ self.echoes)

    def exact_rows(self, length: int) -> Bool[Table, "T 1"]:
        return (jnp.arange(length)[:, None] > 0) | (not self.lags or length == 1)

    def preconditioner(self, gaps: Bool[Table, "T N"]) -> Operator:
        """Jacobi, but a row with no reading is inverted whole."""
        diagonal, empty = self.diagonal(len(gaps)), gaps.all(1, keepdims=True)

        def with_whole_rows(r: Table) -> Table:
            return jnp.where(empty, r @ self.row_covariance, r / diagonal)

        return lambda r: jax.lax.cond(empty.any(), with_whole_rows, lambda r: r / diagonal, r)

    def _transposed(self, e: Table) -> Table:
        return jax.linear_transpose(self.innovations, e)(e)[0]


def delays(lags: Sequence[int]) -> list[int]:
    """The rows, counted from its own, whose innovations an entry reaches."""
    return sorted({a + b + c for a in (0, *lags) for b in (0, *lags) for c in (0, 1)})


def past(z: Kind, lags: Sequence[int]) -> list[Kind]:
    """z_{t−lag} for each lag. Just before the record z stays as it began, and earlier it is 0."""
    xp, near = namespace(z), max(SHORT_LAGS)
    earlier = xp.zeros((max(near, *lags) - near, *z.shape[1:]), z.dtype)
    padded = xp.concat([earlier, xp.broadcast_to(z[:1], (near, *z.shape[1:])), z])
    return [padded[len(padded) - len(z) - lag : len(padded) - lag] for lag in lags]


def delayed(z: Kind) -> Kind:
    return past(z, [1])[0]


def filtered(z: Kind, coefficients: Kind, lags: Sequence[int]) -> Kind:
    """What is left of each column once its own past has predicted it."""
    return z - sum(coefficients[i] * earlier for i, earlier in enumerate(past(z, lags)))

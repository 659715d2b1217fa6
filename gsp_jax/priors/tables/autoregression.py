"""A vector autoregression, in which each principal component of the stations has its own filter.

Three filters turn the table z into white innovations e:

    u_t = z_t − Σ_l own_l ∘ z_{t−l}               each station's own past
    c_t = u_t·mixing − u_{t−1}·carried            on to principal components
    e_t = gain ∘ (c_t − Σ_l shared_l ∘ c_{t−l})   each component's past

The first row has no past, so e_0 = z_0·marginal. With e = Az, the precision is AᵀA. A fit leaves
`own` and `carried` at 0, and only saved models have them.
"""

import functools
import operator
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from gsp_jax.numerics.arrays import Kind, Table, namespace
from gsp_jax.numerics.conjugate_gradients import Operator
from gsp_jax.numerics.tracing import pytree, static
from gsp_jax.priors.tables.ar1 import Ar1Preconditioner
from gsp_jax.priors.tables.base import TablePrior
from gsp_jax.priors.tables.noise import Noise

SHORT_LAGS = (1, 2, 3, 5, 10)
"""The rows back that every series depends on. The last two carry it across an outage."""


@pytree
class Autoregression(TablePrior):
    own: Float[Table, "lags N"]
    mixing: Float[Table, "N N"]
    carried: Float[Table, "N N"]
    shared: Float[Table, "lags N"]
    gain: Float[Table, " N"]
    marginal: Float[Table, "N N"]
    diagonal_by_delay: Float[
        Table, "delays N"
    ]  # What a unit change of one entry adds to ‖e‖², by delay.
    row_covariance: Float[Table, "N N"]  # Of a row, given all the others.
    lags: tuple[int, ...] = static()
    chain: Ar1Preconditioner | None = None  # Without it, long gaps take many more steps.

    margin = 0
    nugget = None

    def over(self, length: int) -> "Autoregression":
        return self

    @property
    def _has_first_filters(self) -> bool:
        """A fit leaves `own` and `carried` at 0, but a saved model may have them."""
        return not isinstance(self.own, np.ndarray) or bool(self.own.any() or self.carried.any())

    def innovations(self, z: Float[Table, "T N"]) -> Float[Table, "T N"]:
        if not self.lags:
            return z @ self.marginal
        if self._has_first_filters:
            u = filtered(z, self.own, self.lags)
            components = u @ self.mixing - delayed(u) @ self.carried
        else:
            components = z @ self.mixing
        e = self.gain * filtered(components, self.shared, self.lags)
        return namespace(e).concat([z[:1] @ self.marginal, e[1:]])

    def precision(self, z: Float[Table, "T N"], weights: Float[Table, " T"]) -> Table:
        return self._transposed(weights[:, None] * self.innovations(z))

    def perturbation(self, noise: Noise, length: int) -> Float[Table, "T N"]:
        return self._transposed(noise.draw((length, len(self.gain)), self.gain.dtype))

    def diagonal(self, length: int) -> Float[Table, "T N"]:
        """Exact but for the first row, which is taken to mirror the last."""
        xp, first = namespace(self.marginal), (self.marginal**2).sum(1)
        if not self.lags or length == 1:
            return xp.broadcast_to(first, (length, len(first)))
        row = xp.arange(length)[:, None]
        heard = row + np.array(delays(self.lags)) < length
        return xp.where(
            row == 0,
            first + self.diagonal_by_delay[0],
            heard.astype(first.dtype) @ self.diagonal_by_delay,
        )

    def exact_rows(self, length: int) -> Bool[Table, "T 1"]:
        return (namespace(self.gain).arange(length)[:, None] > 0) | (not self.lags or length == 1)

    def preconditioner(self, gaps: Bool[Table, "T N"]) -> Operator:
        """Along time, or with no chain by Jacobi, which inverts a row with no reading whole."""
        if self.chain is not None:
            return self.chain.inverse_on(gaps)
        diagonal, empty = self.diagonal(len(gaps)), gaps.all(1, keepdims=True)
        return lambda r: namespace(r).where(empty, r @ self.row_covariance, r / diagonal)

    def _transposed(self, e: Table) -> Table:
        """The steps of `innovations`, each transposed, in reverse."""
        if not self.lags:
            return e @ self.marginal.T
        xp, first = namespace(e), e[:1] @ self.marginal.T
        later = xp.concat([0 * e[:1], self.gain * e[1:]])
        components = later - _future(later, self.shared, self.lags)
        z = components @ self.mixing.T
        if self._has_first_filters:
            u = z - _future(components @ self.carried.T, [1], [1])
            z = u - _future(u, self.own, self.lags)
        return xp.concat([z[:1] + first, z[1:]])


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


def _future(e: Table, coefficients: Table | list[int], lags: Sequence[int]) -> Table:
    """The transpose of Σ coefficients·past(z, lags)."""
    xp, near = namespace(e), max(SHORT_LAGS)
    padded = xp.concat([e, xp.zeros((max(lags), *e.shape[1:]), e.dtype)])
    pairs = list(zip(coefficients, lags, strict=True))
    total = functools.reduce(operator.add, (c * padded[lag : lag + len(e)] for c, lag in pairs))
    before_the_record = sum(c * e[max(lag - near, 0) : lag].sum(0) for c, lag in pairs)
    return xp.concat([total[:1] + before_the_record, total[1:]])

"""Searches for a set of vertices: greedy picks, and then a tabu search among swaps.

References:
    Glover (1986), "Future paths for integer programming and links to artificial intelligence".
        Comput. Oper. Res. 13, 533–549.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gsp_jax.design.criteria import Criterion
from gsp_jax.design.error import Error, Innovations, Picks
from gsp_jax.numerics import loops
from gsp_jax.numerics.batching import deadlock_free
from gsp_jax.numerics.linalg import epsilon, one_if_zero, rounding
from gsp_jax.numerics.tracing import nan_unless

_PATIENCE = 10  # Swaps in a row that find no better set.
_SWAPPED_AT_FIRST = 4  # One pick in so many.
_STAYS_OUT, _STAYS_IN = 7, 2  # For so many swaps, a vertex that has moved may not move back.


class Choices(NamedTuple):
    """Money is counted in whole ticks, so that no rounding gathers as a budget runs down."""

    free: Bool[Array, " N"]
    costs: Float[Array, " N"]
    ticks: Int[Array, " N"]  # The same costs.
    budget: Int[Array, ""]

    @classmethod
    def of(cls, free: Array, costs: Array, budget: Array) -> Self:
        """Counts the costs in whole ticks, with room for rounding, so 0.3 buys three at 0.1."""
        whole = jax.dtypes.canonicalize_dtype(int)
        total, costs = 2 ** (jnp.iinfo(whole).bits - 2), jnp.broadcast_to(costs, free.shape)
        shares = costs / one_if_zero(budget) * (1 - 2 * max(map(epsilon, (costs, budget))))
        free &= (shares <= 1) & ((budget > 0) | (costs == 0))
        ticks = jnp.where(free, shares * float(total), 0).astype(whole)
        return cls(free, costs, ticks, jnp.array(total, whole))

    def without(self, picks: Array) -> Self:
        """What is left after those picks."""
        budget = self.budget - self.ticks_of(picks).sum()
        return self._replace(free=self.free & ~is_picked(picks, len(self.free)), budget=budget)

    def ticks_of(self, picks: Array) -> Array:
        return jnp.where(picks >= 0, self.ticks[picks], 0)


class Plan(NamedTuple):
    picks: Picks
    errors: Float[Array, " K"]  # After each, or NaN for an empty place.


def is_picked(picks: Picks, size: int) -> Bool[Array, " N"]:
    """Which vertices are among the picks."""
    return jnp.zeros(size, bool).at[jnp.where(picks < 0, size, picks)].set(True, mode="drop")


def greedy(
    error: Error, criterion: Criterion, choices: Choices, count: int, cost_exponent: ArrayLike = 0.0
) -> Plan:
    """Picks in turn the affordable vertex with the largest gain/cost^`cost_exponent`."""
    prices = (
        choices.costs / one_if_zero(choices.costs.max()) + epsilon(choices.costs)
    ) ** cost_exponent

    def pick(state: tuple[Error, Choices], _: None) -> tuple[tuple[Error, Choices], Plan]:
        error, left = state
        gains, allowed = criterion.gains(error), left.free & (left.ticks <= left.budget)
        vertex = jnp.where(allowed, gains / prices, -1).argmax()
        vertex = jnp.where(allowed[vertex] & jnp.isfinite(gains[vertex]), vertex, -1)
        error = error.measured(vertex)
        mse = nan_unless(vertex >= 0, error.mse(criterion.weights))
        return (error, left.without(vertex)), Plan(vertex, mse)

    return loops.scan(pick, (error, choices), length=count)[1]


class _Search(NamedTuple):
    best: Picks
    lowest: Float[Array, ""]
    trial: Picks
    idle: Int[Array, ""]  # Swaps since the best set was found,
    ages: Int[Array, " N"]  # and since each vertex moved.
    stride: Int[Array, ""]  # How many swaps are made at once.


def tabu_search(prior: Error, criterion: Criterion, choices: Choices, picks: Picks) -> Picks:
    """The best set that a tabu search finds (Glover 1986). An empty place may be filled.

    Each step makes the best swap, even if it is for the worse, but undoes no recent one: so the
    search walks out of a local optimum. Swaps that lie far apart hardly interact, so at first it
    makes many at once, and half as many whenever that fails. Each set's error is worked out anew
    from the prior, so rounding does not gather.
    """

    def step(at: _Search) -> _Search:
        error, innovations = prior.measured_at_all(at.trial)
        loss, left = criterion.loss(error, innovations, at.trial), choices.without(at.trial)
        is_best = loss + rounding(loss) * abs(loss) < at.lowest
        gains = criterion.swap_gains(error, _downdates(innovations, at.trial), at.trial)
        affordable = left.ticks[:, None] <= left.budget + choices.ticks_of(at.trial)
        may_move = (at.ages >= _STAYS_OUT)[:, None] & (at.ages[at.trial] >= _STAYS_IN)
        allowed = left.free[:, None] & affordable & (may_move | is_best & (gains > 0))
        trial = _with_best_swaps(at.trial, jnp.where(allowed, gains, -jnp.inf), at.stride)
        has_moved = is_picked(trial, len(gains)) != is_picked(at.trial, len(gains))
        onward = _Search(
            best=jnp.where(is_best, at.trial, at.best),
            lowest=jnp.where(is_best, loss, at.lowest),
            trial=trial,
            idle=jnp.where(is_best, 0, at.idle + 1),
            ages=jnp.where(has_moved, 0, at.ages + 1),
            stride=at.stride,
        )
        again = start._replace(best=at.best, trial=at.best, stride=at.stride // 2)
        return jax.tree.map(functools.partial(jnp.where, is_best | (at.stride == 1)), onward, again)

    ages, far = jnp.full_like(choices.ticks, _STAYS_OUT), jnp.full_like(prior.noise[0], jnp.inf)
    stride = jnp.where(choices.ticks.any(), 1, 1 + len(picks) // _SWAPPED_AT_FIRST)
    start = _Search(picks, far, picks, 0 * ages[0], ages, stride)
    return loops.while_loop(lambda at: at.idle < _PATIENCE, step, start).best


def _with_best_swaps(picks: Picks, gains: Float[Array, "N K"], most: Array) -> Picks:
    """The best allowed swap, and up to `most` that gain, with no vertex brought in twice."""
    vertices, best = gains.argmax(0).astype(picks.dtype), gains.max(0)
    rank = jnp.argsort(jnp.argsort(-best))
    is_taken = ((vertices[:, None] == vertices) & (rank < rank[:, None])).any(1)
    is_made = jnp.where(rank == 0, best > -jnp.inf, (rank < most) & (best > 0) & ~is_taken)
    return jnp.where(is_made, vertices, picks)


@deadlock_free
def _downdates(innovations: Innovations, picks: Picks) -> Array:
    """For each pick, the u such that uu* returns to the error's covariance if it alone is dropped.

    With C the samples' covariance, that is its column of ΓSC⁻¹, over the root of its entry of C⁻¹.
    """
    G, whitening = innovations
    below = jnp.tril(G[picks], -1) * (whitening > 0)[:, None]
    cholesky = below + jnp.diag(1 / one_if_zero(whitening)).astype(G.dtype)
    inverse = solve_triangular(cholesky, jnp.eye(len(picks), dtype=G.dtype), lower=True)
    return G @ (inverse / jnp.linalg.norm(inverse, axis=0))

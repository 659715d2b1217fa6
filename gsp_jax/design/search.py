"""Searches for a set of vertices: greedy picks, and then swaps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float

from gsp_jax.design.error import Error, Innovations, Picks
from gsp_jax.numerics import loops
from gsp_jax.numerics.batching import deadlock_free
from gsp_jax.numerics.linalg import epsilon, one_if_zero, power, rounding, rsqrt_or_zero
from gsp_jax.numerics.tracing import nan_unless


class Choices(NamedTuple):
    free: Bool[Array, " N"]
    costs: Float[Array, " N"]
    budget: Float[Array, ""]

    def without(self, picks: Array) -> "Choices":
        """What is left after those picks."""
        budget = self.budget - self.cost_of(picks).sum()
        return Choices(self.free & ~holds(picks, len(self.free)), self.costs, budget)

    def cost_of(self, picks: Array) -> Array:
        return jnp.where(picks >= 0, self.costs[picks], 0)


class Plan(NamedTuple):
    picks: Picks
    errors: Float[Array, " K"]  # After each, or NaN for an empty place.


def holds(picks: Picks, size: int) -> Bool[Array, " N"]:
    """Which vertices are among the picks."""
    return jnp.zeros(size, bool).at[jnp.where(picks < 0, size, picks)].set(True, mode="drop")


def greedy(error: Error, choices: Choices, count: int, thrift: ArrayLike = 0.0) -> Plan:
    """Each pick is the affordable vertex with the most gain over its cost to the power `thrift`."""
    prices = (choices.costs / one_if_zero(choices.costs.max()) + epsilon(choices.costs)) ** thrift

    def pick(state: tuple[Error, Choices], _: None) -> tuple[tuple[Error, Choices], Plan]:
        error, left = state
        gains = error.squares() * rsqrt_or_zero(error.variances + error.noise, error.floor) ** 2
        allowed = left.free & (left.costs <= left.budget)
        vertex = jnp.where(allowed, gains / prices, -1).argmax()
        vertex = jnp.where(allowed[vertex] & jnp.isfinite(gains[vertex]), vertex, -1)
        error = error.measured(vertex)
        return (error, left.without(vertex)), Plan(vertex, nan_unless(vertex >= 0, error.mse()))

    return loops.scan(pick, (error, choices), length=count)[1]


class _Swapping(NamedTuple):
    best: Picks
    lowest: Float[Array, ""]
    trial: Picks
    has_gained: Bool[Array, ""]


def swapped(prior: Error, choices: Choices, picks: Picks) -> Picks:
    """Makes the swap that helps most, until none does. An empty place may be filled.

    Each new set's error is worked out from the prior, so rounding does not gather, and the search
    cannot go round in a circle.
    """

    def step(at: _Swapping) -> _Swapping:
        error, innovations = prior.measured_at_all(at.trial)
        mse, left = error.mse(), choices.without(at.trial)
        has_gained = mse < at.lowest * (1 - rounding(mse))
        affordable = left.costs[:, None] <= left.budget + choices.cost_of(at.trial)
        gains = _swap_gains(error, _given_up(innovations, at.trial))
        gains = jnp.where(left.free[:, None] & affordable, gains, 0)
        vertex, place = jnp.unravel_index(gains.argmax(), gains.shape)
        trial = at.trial.at[place].set(jnp.where(gains.max() > 0, vertex, at.trial[place]))
        return _Swapping(jnp.where(has_gained, at.trial, at.best), mse, trial, has_gained)

    start = _Swapping(picks, jnp.full_like(prior.mse(), jnp.inf), picks, jnp.array(True))
    return loops.while_loop(lambda at: at.has_gained, step, start).best


@deadlock_free
def _given_up(innovations: Innovations, picks: Picks) -> Array:
    """For each pick, the u such that uu* returns to the error's covariance if it alone is dropped.

    With C the samples' covariance, that is its column of ΓSC⁻¹, over the root of its entry of C⁻¹.
    """
    G, whitening = innovations
    below = jnp.tril(G[picks], -1) * (whitening > 0)[:, None]
    cholesky = below + jnp.diag(1 / one_if_zero(whitening)).astype(G.dtype)
    inverse = solve_triangular(cholesky, jnp.eye(len(picks), dtype=G.dtype), lower=True)
    return G @ (inverse / jnp.linalg.norm(inverse, axis=0))


def _swap_gains(error: Error, U: Array) -> Float[Array, "N K"]:
    """How much the total error falls when each vertex takes each pick's place."""
    loss = power(U).sum(0)
    squares = error.squares()[:, None] + 2 * (error.times(U) * U.conj()).real + power(U) * loss
    variances = (error.variances + error.noise)[:, None] + power(U)
    return squares * rsqrt_or_zero(variances, error.floor[:, None]) ** 2 - loss

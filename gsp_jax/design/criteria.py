"""The A-, D- and G-optimality criteria. Each scores a set of sensors, a new pick and a swap.

A sample at vertex j takes |Σᵢⱼ|²/(Σⱼⱼ + σⱼ²) off the variance at vertex i, where Σ is the error's
covariance. Giving up a pick first puts an outer product uu* back on Σ, and U holds that u for each
pick.

References:
    Shewry and Wynn (1987), "Maximum entropy sampling".
    Gonzalez (1985), "Clustering to minimize the maximum intercluster distance".
        https://doi.org/10.1016/0304-3975(85)90224-5
"""

from typing import Literal, NamedTuple, TypeAlias, get_args

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from gsp_jax.design.error import Error, Innovations, Picks, weighted
from gsp_jax.numerics.linalg import one_if_zero, power, rsqrt_or_zero

CriterionName: TypeAlias = Literal["mse", "entropy", "worst"]

# One swap seldom lowers all of the largest variances, so the maximum itself is a poor guide to a
# search. A p-norm stands for it.
_NORM = 64
_WATCHED = 512  # Vertices, over which that norm is taken.


class MeanError(NamedTuple):
    """The weighted mean of the variances: A-optimal design."""

    weights: Float[Array, " N"] | None

    def loss(self, error: Error, innovations: Innovations, picks: Picks) -> Float[Array, ""]:
        return error.mse(self.weights)

    def gains(self, error: Error) -> Float[Array, " N"]:
        whitening = rsqrt_or_zero(error.variances + error.noise, error.floor)
        return error.squares(self.weights) * whitening**2

    def swap_gains(self, error: Error, U: Inexact[Array, "N K"], picks: Picks) -> Array:
        """How much the loss falls when each vertex takes each pick's place, (N, K)."""
        counted = weighted(U.T, self.weights).T
        lost, cross = (counted * U.conj()).real.sum(0), (error.times(counted) * U.conj()).real
        squares = error.squares(self.weights)[:, None] + 2 * cross + power(U) * lost
        variances = (error.variances + error.noise)[:, None] + power(U)
        return squares * rsqrt_or_zero(variances, error.floor[:, None]) ** 2 - lost


class Entropy(NamedTuple):
    """The posterior's entropy: D-optimal design (Shewry and Wynn 1987).

    Each sample lowers it by ½·log(1 + its variance given those before, over its noise).
    """

    weights: None = None

    def loss(self, error: Error, innovations: Innovations, picks: Picks) -> Float[Array, ""]:
        variances = rsqrt_or_zero(innovations.whitening) ** 4 - error.noise[picks]
        return -_information(variances, _noise_of(error)[picks]).sum()

    def gains(self, error: Error) -> Float[Array, " N"]:
        return _information(error.variances, _noise_of(error))

    def swap_gains(self, error: Error, U: Inexact[Array, "N K"], picks: Picks) -> Array:
        gains = _information(error.variances[:, None] + power(U), _noise_of(error)[:, None])
        return gains - gains[picks].diagonal() * (picks >= 0)


def _noise_of(error: Error) -> Array:
    """An exact sample would say infinitely much."""
    return jnp.maximum(error.noise, error.floor.max() + jnp.finfo(error.noise.dtype).tiny)


def _information(variances: Array, noise: Array) -> Array:
    return jnp.log1p(variances.clip(0) / noise)


class WorstError(NamedTuple):
    """The largest weighted variance: G-optimal design."""

    weights: Float[Array, " N"] | None

    def loss(self, error: Error, innovations: Innovations, picks: Picks) -> Float[Array, ""]:
        return weighted(error.variances, self.weights).max()

    def gains(self, error: Error) -> Float[Array, " N"]:
        """Returns how much each candidate lowers the variance of the vertex that is now the worst.

        This is like Gonzalez's farthest-point rule (1985).
        """
        worst = weighted(error.variances, self.weights).argmax()
        whitening = rsqrt_or_zero(error.variances + error.noise, error.floor)
        return power(error.rows(worst) * whitening)

    def swap_gains(self, error: Error, U: Inexact[Array, "N K"], picks: Picks) -> Array:
        """Returns how much each swap lowers the p-norm of the variances.

        On a large graph that norm is over a sample of the vertices, which favours large errors.
        """
        variances = error.variances.clip(0)
        size, scores = len(variances), weighted(variances, self.weights)
        waits = np.random.default_rng(0).exponential(size=size) ** _NORM**-0.5
        watched = lax.top_k(scores / waits.astype(scores.dtype), min(size, _WATCHED))[1]
        rows, weights = error.rows(watched), weighted(jnp.ones_like(scores), self.weights)[watched]

        def norm(own: Array) -> Array:
            scores = weights[:, None] * own.clip(0)
            peak = one_if_zero(scores.max(0))
            return peak * ((scores / peak) ** _NORM).sum(0) ** (1 / _NORM)

        def after_swap(u: Array) -> Array:
            without = variances + power(u)
            whitening = rsqrt_or_zero(without + error.noise, error.floor)
            explained = power((rows + jnp.outer(u[watched], u.conj())) * whitening)
            return norm(without[watched, None] - explained)

        return norm(variances[watched, None]) - lax.map(after_swap, U.T).T


Criterion: TypeAlias = MeanError | Entropy | WorstError


def criterion_of(name: CriterionName, weights: Array | None) -> Criterion:
    if name not in get_args(CriterionName):
        raise ValueError(f"criterion must be one of {get_args(CriterionName)}, not {name!r}")
    if name == "entropy" and weights is not None:
        raise ValueError(
            'scaling a vertex changes no difference of entropies, so criterion="entropy" takes no '
            'weights: use them with "mse" or "worst"'
        )
    return {"mse": MeanError, "entropy": Entropy, "worst": WorstError}[name](weights)

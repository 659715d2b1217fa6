"""The error's covariance under rank-one updates: as a matrix, or by Potter's square-root update."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from gsp_jax.design.low_rank import Factor
from gsp_jax.numerics import loops
from gsp_jax.numerics.decompositions import eigh
from gsp_jax.numerics.linalg import adjoint, one_if_zero, power, rounding, rsqrt_or_zero
from gsp_jax.numerics.tracing import materialised

Picks = Int[Array, " K"]
"""Vertices, with −1 for a place that is empty."""


def weighted(x: Inexact[Array, "*batch N"], weights: Float[Array, " N"] | None) -> Array:
    return x if weights is None else x * weights


class Innovations(NamedTuple):
    """What each sample adds to those before it. One that adds nothing has zeros."""

    columns: Inexact[Array, "N K"]  # Their outer products come off the covariance.
    whitening: Float[Array, " K"]  # One over its deviation.


class DenseError(NamedTuple):
    """The error's covariance as a matrix, in units of the largest prior variance."""

    covariance: Inexact[Array, "N N"]
    variances: Float[Array, " N"]  # Its diagonal.
    noise: Float[Array, " N"]
    floor: Float[Array, " N"]  # A variance below this is only rounding.
    unit: Float[Array, ""]

    @classmethod
    def of_prior(cls, cov: Array, noise: Array) -> Self:
        cov = cov.astype(jnp.result_type(cov, noise))
        unit = one_if_zero(cov.diagonal().real.max())
        variances, noise = cov.diagonal().real / unit, jnp.broadcast_to(noise / unit, len(cov))
        return cls(cov / unit, variances, noise, rounding(cov) * variances, unit)

    def squares(self, weights: Array | None) -> Float[Array, " N"]:
        """The weighted sum of squares of each column of the covariance."""
        return weighted(power(self.covariance), weights).sum(1)

    def rows(self, vertices: Array) -> Array:
        return self.covariance[vertices]

    def leading(self, count: int) -> Self:
        """The projector onto the strongest modes, with no noise."""
        modes = eigh(self.covariance)[1][:, -count:]
        return self.of_prior(modes @ adjoint(modes), 0 * self.unit)

    def times(self, x: Array) -> Array:
        return self.covariance @ x

    def measured(self, vertex: Array) -> Self:
        whitening = rsqrt_or_zero(self.variances + self.noise, self.floor)[vertex] * (vertex >= 0)
        gain = materialised(
            self.covariance[:, vertex] * whitening
        )  # The update is then made in place.
        covariance = self.covariance - jnp.outer(gain, gain.conj())
        return self._replace(covariance=covariance, variances=self.variances - power(gain))

    def measured_at_all(self, picks: Picks) -> tuple[Self, Innovations]:
        """Conditions on all the picks by a partial Cholesky factorisation, in one pass."""

        def add(G: Array, k: Array) -> tuple[Array, Array]:
            vertex = picks[k]
            column = self.covariance[:, vertex] - G @ G[vertex].conj()
            total = column[vertex].real + self.noise[vertex]
            whitening = rsqrt_or_zero(total, self.floor[vertex]) * (vertex >= 0)
            return G.at[:, k].set(column * whitening), whitening

        G = jnp.zeros((len(self.noise), len(picks)), self.covariance.dtype)
        G, whitening = loops.scan(add, G, jnp.arange(len(picks)))
        covariance, variances = self.covariance - G @ adjoint(G), self.variances - power(G).sum(1)
        return self._replace(covariance=covariance, variances=variances), Innovations(G, whitening)

    def mse(self, weights: Array | None) -> Array:
        return self.unit * weighted(self.variances.clip(0), weights).mean()


class FactoredError(NamedTuple):
    """FFᵀ, plus a rest that no sample lowers."""

    F: Float[Array, "N modes"]
    rest: Float[Array, ""]
    noise: Float[Array, " N"]  # Of a sample, with the rest in it.

    @classmethod
    def of_prior(cls, factor: Factor, noise: Array) -> Self:
        F, rest = factor
        noise = noise.astype(F.dtype) + rest + rounding(F) * jnp.sum(F**2) / len(F)
        return cls(F, rest, jnp.broadcast_to(noise, len(F)))

    @property
    def variances(self) -> Array:
        return (self.F**2).sum(1)

    @property
    def floor(self) -> Array:
        return jnp.zeros_like(self.noise)

    def squares(self, weights: Array | None) -> Array:
        return (self.times(weighted(self.F.T, weights).T) * self.F).sum(1)

    def rows(self, vertices: Array) -> Array:
        return self.F[vertices] @ self.F.T

    def leading(self, count: int) -> Self:
        powers, mixes = (part[..., -count:] for part in eigh(self.F.T @ self.F))
        modes = self.F @ (mixes * rsqrt_or_zero(powers))
        return self.of_prior(Factor(modes, 0 * self.rest), 0 * self.rest)

    def times(self, x: Array) -> Array:
        return self.F @ (self.F.T @ x)

    def measured(self, vertex: Array) -> Self:
        row = self.F[vertex] * (vertex >= 0)
        return self._replace(F=_potter(self.F, row, self.noise[vertex]))

    def measured_at_all(self, picks: Picks) -> tuple[Self, Innovations]:
        """The updates are made among the modes, and applied to F once."""

        def add(root: Array, vertex: Array) -> tuple[Array, tuple[Array, Array]]:
            row, noise = self.F[vertex] @ root * (vertex >= 0), self.noise[vertex]
            whitening = rsqrt_or_zero(row @ row + noise) * (vertex >= 0)
            return _potter(root, row, noise), (root @ row * whitening, whitening)

        identity = jnp.eye(self.F.shape[1], dtype=self.F.dtype)
        root, steps = loops.scan(add, identity, picks)
        gains, whitening = steps
        return self._replace(F=self.F @ root), Innovations(self.F @ gains.T, whitening)

    def mse(self, weights: Array | None) -> Array:
        return weighted(self.variances, weights).mean() + self.rest


Error = DenseError | FactoredError


def error_of(prior: Factor | Array, noise: Array) -> Error:
    """Returns the error before any sample, which is the prior's covariance."""
    if isinstance(prior, Factor):
        return FactoredError.of_prior(prior, noise)
    return DenseError.of_prior(prior, noise)


def _potter(root: Array, row: Array, noise: Array) -> Array:
    """Potter's update of a square root, for a sample that reads `row` of it."""
    total = row @ row + noise
    step = rsqrt_or_zero(total + lax.sqrt(total * noise)) ** 2
    return root - step * jnp.outer(root @ row, materialised(row))

"""The prior for a large graph, such as an image: a Gaussian Markov random field plus a low rank.

A row has the covariance q(L)⁻¹ + VVᵀ, where q is a quadratic and V holds the record's leading
empirical orthogonal functions, here called patterns. Rows follow a first-order autoregression with
the coefficient `memory`. Nothing of size N×N is formed. Vertices are in L's internal order.

References:
    Rue and Held (2005), "Gaussian Markov Random Fields: Theory and Applications".
    Beckers and Rixen (2003), "EOF calculations and data filling from incomplete oceanographic
        datasets".
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gsp_jax.graphs.multilevel import SmoothedAggregates, multilevel_inverse
from gsp_jax.graphs.sparse import (
    SparseLaplacian,
    multiply_add,
    net_flow,
    off_diagonal,
    polynomial_times,
)
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.batching import deadlock_free
from gsp_jax.numerics.conjugate_gradients import Operator
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.linalg import polynomial
from gsp_jax.numerics.tracing import materialised, pytree, static
from gsp_jax.numerics.tridiagonal import tridiagonal_inverse
from gsp_jax.priors.tables.base import TablePrior
from gsp_jax.priors.tables.noise import Noise

_RIDGE = 1e-4  # On the diagonal of a block of patterns, so that float32 can invert it.


@serialisable
class Polynomial(NamedTuple):
    """constant + linear·L + quadratic·L²."""

    constant: Table
    linear: Table
    quadratic: Table


@pytree
class Field(TablePrior):
    """A Markov field on a large graph, with a few learned patterns, and an AR(1) in time.

    By Woodbury's identity, a row's precision is q(L) − G·K⁻¹·Gᵀ.
    """

    L: SparseLaplacian
    moments: Float[Table, "3 N"]  # The diagonals of I, L and L².
    q: Polynomial
    patterns: Float[Table, "N k"]  # V, rotated so that K = I + Vᵀq(L)V is diagonal.
    pulled: Float[Table, "N k"]  # G = q(L)V.
    capacitance: Float[Table, " k"]  # K.
    memory: Float[Table, ""]
    nugget: Float[Table, ""]
    lags: tuple[int, ...] = static()

    draw_tolerance = 1e-3
    runs_in_numpy = False
    margin = 0

    def over(self, length: int) -> "Field":
        return self

    def precision(self, z: Float[Table, "T N"], weights: Float[Table, " T"]) -> Table:
        e = materialised(self._innovations(z).T)
        stationary = polynomial_times(self.L, self.q, e)
        learned = self.pulled @ (self.pulled.T @ e / self.capacitance[:, None])
        return self._transposed(materialised(weights * (stationary - learned)).T)

    def perturbation(self, noise: Noise, length: int) -> Float[Table, "T N"]:
        """Each term of q(L) gets noise of its own."""
        (size, count), edges = self.patterns.shape, off_diagonal(self.L)
        sizes = size, size, len(edges[0]), count
        # One flat draw compiles in a third of the time of four tables.
        white = noise.draw((sum(sizes) * length,), self.patterns.dtype)
        first, second, on_edges, on_patterns = jnp.split(
            materialised(white).reshape(-1, length), np.cumsum(sizes[:-1])
        )
        constant, linear, quadratic = self.q
        row_sums = multiply_add(self.L, jnp.ones_like(first[:, :1])).clip(0)
        stationary = jnp.sqrt(constant + linear * row_sums) * first
        stationary = multiply_add(self.L, second, jnp.sqrt(quadratic), stationary)
        stationary += jnp.sqrt(linear) * net_flow(self.L, on_edges)
        learned = (self.pulled / self.capacitance) @ (self.patterns.T @ stationary + on_patterns)
        return self._transposed(materialised(stationary - learned).T)

    def diagonal(self, length: int) -> Float[Table, "T N"]:
        return self._in_time(length)[:, None] * self._in_space

    def preconditioner(self, gaps: Bool[Table, "T N"]) -> Operator:
        """Solves through time at each vertex, in each smoothed aggregate, and in each pattern."""
        prior, trust = jnp.asarray(self.diagonal(len(gaps))), jnp.asarray(~gaps / self.nugget)
        on_coarse_levels, free = multilevel_inverse(
            SmoothedAggregates(self.L, len(self.q) - 1),
            functools.partial(polynomial, self.q),
            prior.T,
            trust.T,
            trust.T,
            self._inverse_in_time,
        )
        at_vertices = self._inverse_in_time(self._in_space, trust.T)
        in_patterns = self._inverse_in_patterns(free * trust.T)

        def apply(residual: Array) -> Array:
            r = materialised(residual.T)
            learned = free * (self.patterns @ in_patterns(jnp.matmul(self.patterns.T, free * r)))
            return at_vertices(r).T + materialised(on_coarse_levels(r) + learned).T

        return apply

    @property
    def _in_space(self) -> Float[Table, " N"]:
        """The diagonal of a row's precision."""
        return jnp.stack(self.q) @ self.moments - (self.pulled**2 / self.capacitance).sum(1)

    def _inverse_in_time(
        self, stiffness: Float[Table, " M"], pins: Float[Table, "M T"]
    ) -> Operator:
        """Inverts stiffness·(the precision in time) + diag(pins), for each row."""
        diagonal = self._in_time(pins.shape[1])[:, None] * stiffness + pins.T
        if not self.lags:
            return lambda table: table / diagonal.T
        inverse = tridiagonal_inverse(diagonal, -stiffness * self.memory / (1 - self.memory**2))
        return lambda table: jnp.asarray(inverse(table.T)).T

    def _inverse_in_patterns(self, pins: Float[Table, "N T"]) -> Operator:
        """Inverts the Galerkin matrix VᵀJV of each row, for the patterns' heights, (k, T).

        Its diagonal would not do. Under a cloud, some mix of the patterns nearly vanishes at every
        reading and moves freely, though each one alone is pinned.
        """
        stiffness = jnp.where(self.capacitance > 1, 1 - 1 / self.capacitance, 1)
        rows = jnp.asarray(pins).T, self._in_time(pins.shape[1])[:, None] * stiffness
        inverses = jax.lax.map(lambda row: _galerkin_inverse(self.patterns, *row), rows)
        return lambda heights: jnp.sum(inverses * heights.T[:, None], 2).T

    def _innovations(self, z: Table) -> Array:
        fresh = (z[1:] - self.memory * z[:-1]) / jnp.sqrt(1 - self.memory**2)
        return jnp.concatenate([z[:1], fresh])

    def _transposed(self, e: Table) -> Table:
        return jax.linear_transpose(self._innovations, e)(e)[0]

    def _in_time(self, length: int) -> Float[Table, " T"]:
        """The diagonal of the precision in time."""
        row = jnp.arange(length)
        sides = jnp.minimum(row, 1) + jnp.minimum(row[::-1], 1)
        return 1 + sides * self.memory**2 / (1 - self.memory**2)


@deadlock_free
def _galerkin_inverse(V: Table, pins: Array, stiffness: Array) -> Float[Array, "k k"]:
    block = jnp.matmul(V.T * pins, V)
    factor = jax.scipy.linalg.cho_factor(block + jnp.diag(stiffness + _RIDGE * block.diagonal()))
    return jax.scipy.linalg.cho_solve(factor, jnp.eye(len(block), dtype=block.dtype))

"""The prior for a large graph, such as an image: a stationary field, and a few learned patterns.

A row has the covariance q(L)⁻¹ + VVᵀ, with q a quadratic and V the patterns, and is correlated with
the last row by `memory`. Nothing of size N×N is formed. Vertices are in L's internal order.
"""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from gsp_jax.graphs.sparse import SparseLaplacian, multiply_add, off_diagonal
from gsp_jax.model.multilevel import Level, Polynomial, coarse_correction
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.tracing import pytree, static, stored


@pytree
class Field:
    """A `TablePrior`. By Woodbury's identity, a row's precision is q(L) − G·K⁻¹·Gᵀ."""

    L: SparseLaplacian
    moments: Float[Table, "3 N"]  # The diagonals of I, L and L².
    levels: tuple[Level, ...]
    q: Polynomial
    patterns: Float[Table, "N k"]  # V, rotated so that K = I + Vᵀq(L)V is diagonal.
    pulled: Float[Table, "N k"]  # G = q(L)V.
    capacitance: Float[Table, " k"]  # K.
    memory: Float[Table, ""]
    nugget: Float[Table, ""]
    lags: tuple[int, ...] = static()

    draw_tolerance: ClassVar[float] = 1e-3

    def precision(self, z: Float[Table, "T N"], weights: Float[Table, " T"]) -> Table:
        e = stored(self._innovations(z).T)
        constant, linear, quadratic = self.q
        inner = stored(multiply_add(self.L, e, quadratic, linear * e))
        stationary = multiply_add(self.L, inner, 1, constant * e)
        learned = self.pulled @ (self.pulled.T @ e / self.capacitance[:, None])
        return self._transposed(stored(weights * (stationary - learned)).T)

    def perturbation(self, key: Array, length: int) -> Float[Table, "T N"]:
        """Each term of q(L) gets noise of its own."""
        (size, count), dtype = self.patterns.shape, self.patterns.dtype
        vertex_key, edge_key, pattern_key = jax.random.split(key, 3)
        first, second = stored(jax.random.normal(vertex_key, (2, size, length), dtype))
        constant, linear, quadratic = self.q
        row_sums = multiply_add(self.L, jnp.ones((size, 1), dtype)).clip(0)
        stationary = jnp.sqrt(constant + linear * row_sums) * first
        stationary = multiply_add(self.L, second, jnp.sqrt(quadratic), stationary)
        stationary += jnp.sqrt(linear) * _edge_noise(edge_key, self.L, length)
        white = jax.random.normal(pattern_key, (count, length), dtype)
        learned = (self.pulled / self.capacitance) @ (self.patterns.T @ stationary + white)
        return self._transposed(stored(stationary - learned).T)

    def diagonal(self, length: int) -> Float[Table, "T N"]:
        in_space = self.q.of(self.moments)[:, 0] - (self.pulled**2 / self.capacitance).sum(1)
        return self._in_time(length)[:, None] * in_space

    def exact_rows(self, length: int) -> Bool[Table, "T 1"]:
        return jnp.ones((length, 1), bool)

    def preconditioner(self, gaps: Bool[Table, "T N"]) -> Callable[[Table], Table]:
        """Jacobi steps in the vertices, in the bumps of every level, and in the patterns."""
        in_time, prior = self._in_time(len(gaps)), self.diagonal(len(gaps)).T
        trust = ~gaps.T / self.nugget
        # A smooth step gives way at a reading, as far as the reading is trusted over the prior.
        free = prior / (prior + trust)
        pinned = free * trust
        by_levels = coarse_correction(self.levels, self.q, in_time, pinned)
        of_patterns = (1 - 1 / self.capacitance)[:, None] * in_time + (self.patterns**2).T @ pinned
        of_patterns = jnp.where(of_patterns > 0, of_patterns, 1)

        def apply(residual: Table) -> Table:
            r = stored(free * residual.T)
            smooth = by_levels(r) + self.patterns @ (self.patterns.T @ r / of_patterns)
            return stored(residual.T / (prior + trust) + free * smooth).T

        return apply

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


def _edge_noise(key: Array, L: SparseLaplacian, length: int) -> Float[Table, "N T"]:
    """Noise of covariance D − A: what each edge takes from one end, it gives to the other."""
    size, (rows, columns, values) = L.shape[0], off_diagonal(L)
    weights = -values / 2  # Each edge is listed twice.
    flow = stored(jnp.sqrt(weights)[:, None] * jax.random.normal(key, (len(rows), length), L.dtype))
    return jnp.zeros((size, length), L.dtype).at[rows].add(flow).at[columns].add(-flow)

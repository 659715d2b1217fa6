"""The system I_M·f(L)·I_M* + Γη on a sparse graph, and its solution to a stated accuracy."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics import checks
from gsp_jax.numerics.conjugate_gradients import conjugate_gradients, norms
from gsp_jax.numerics.linalg import eigvalsh, epsilon, one_if_zero
from gsp_jax.numerics.tracing import compiled, nan_unless, pytree, static
from gsp_jax.recovery.sampling import Vertices
from gsp_jax.signals.chebyshev import Series, apply_series
from gsp_jax.signals.expansion import coefficients, expand

_INVERSE_ORDER = 4  # These cost a fraction of f's terms, and save a fifth of the steps or more.
_WEAKEST_INVERSE = 0.02  # The short series is raised until it is nowhere below this.
_CHECKED_POINTS = 257  # At which that is tested.
_ALWAYS_PASSED = 0.03  # Of a residual, or the preconditioner is singular at a repeated vertex.
_EXPANSION_SHARE = 0.25  # Of the tolerance. The solver gets the rest.
_ROUNDINGS = 100  # Of f's peak: an eigenvalue below this is not resolved.
_LENIENCE = 10  # On the expansion's error, whose bound is far from tight.


@pytree
class System:
    """A positive definite matrix on the sampled vertices."""

    series: Series  # f, raised if its truncation error could make the matrix indefinite.
    inverse: Series  # A short, positive series shaped like 1/f, which preconditions.
    noise: Array  # (K,) or (K, K).
    positions: Int[Array, " K"]  # Of the samples, in L's internal order.
    mask: Bool[Array, " K"] | None  # An absent sample's row and column are never touched.
    least: Array  # No eigenvalue is smaller,
    peak: Array  # and f is nowhere larger.
    tolerance: float = static()
    max_steps: int = static()

    def select(self, x: Inexact[Array, "N B"]) -> Inexact[Array, "K B"]:
        return self.present(checks.take(x, self.positions))

    def present(self, c: Inexact[Array, "K B"]) -> Inexact[Array, "K B"]:
        return c if self.mask is None else jnp.where(self.mask[:, None], c, 0)

    def spread(self, L: SparseLaplacian, c: Inexact[Array, "K B"]) -> Inexact[Array, "N B"]:
        return jnp.zeros((L.shape[0], c.shape[1]), c.dtype).at[self.positions].add(self.present(c))

    def multiply(self, L: SparseLaplacian, c: Array) -> Array:
        noise = self.noise[:, None] * c if self.noise.ndim == 1 else self.noise @ c
        return self.select(apply_series(L, self.series, self.spread(L, c))) + noise

    def iterate(self, L: SparseLaplacian, y: Array) -> tuple[Array, Array]:
        """The solution, NaN in a column that fell short of the tolerance, and the steps taken."""
        variances = self.noise if self.noise.ndim == 1 else self.noise.diagonal()
        # Scaling both sides evens out the noise, in the steps and in the test of the residual.
        level = self.series.coefficients[0] + self.least
        scale = jnp.sqrt((level + variances.min()) / (level + variances))[:, None]
        # A residual r moves the recovered signal by at most about √(peak/least)·‖r‖/2.
        target = self.tolerance * jnp.sqrt(self.least / (self.peak + self.least))
        y = scale * y

        def multiply(c: Array) -> Array:
            return scale * self.multiply(L, scale * c) / self.peak

        def precondition(r: Array) -> Array:
            mixed = self.select(apply_series(L, self.inverse, self.spread(L, scale * r)))
            return scale * mixed + (1 + _ALWAYS_PASSED - scale**2) * r

        c, converged, steps = conjugate_gradients(multiply, precondition, y, target, self.max_steps)
        # Where precision limited the expansion, its error may rival the eigenvalues that the
        # solution leans on. The solution's Rayleigh quotient says how small those are.
        unit = abs(y).max(0) + jnp.finfo(y.dtype).tiny
        energy = ((y / unit).conj() * (c / unit)).real.sum(0)
        disturbance = self.series.error / self.peak * norms(c / unit) ** 2
        sound = disturbance <= _LENIENCE * self.tolerance * energy
        return nan_unless(converged & sound, scale * c / self.peak), steps

    def solve(self, L: SparseLaplacian, y: Inexact[Array, "K B"]) -> Inexact[Array, "K B"]:
        """The solution. Its derivatives are one more solve, not a walk back through this one."""
        y = y.astype(jnp.result_type(y, self.series.coefficients, self.noise, L.dtype))
        fixed, graph = lax.stop_gradient((self, L))
        return lax.custom_linear_solve(
            lambda c: self.multiply(L, c),
            y,
            lambda _, b: fixed.iterate(graph, fixed.present(b))[0],
            symmetric=True,
        )


def gram_system(
    L: SparseLaplacian,
    values: Array,
    noise: Array,
    S: Vertices,
    tolerance: float,
    max_steps: int,
    name: str,
) -> tuple[System, Array]:
    """The system for a tabulated f ≥ 0, and the relative accuracy to which f was expanded."""
    if jnp.iscomplexobj(noise):
        raise TypeError("cov_noise must be real when L is sparse: pass gsp.fourier_basis(L)")
    noise, positions, (floor, least, peak) = _prepare(L, values, noise, S)
    error = _EXPANSION_SHARE * tolerance * least
    series = expand(values, error, name)
    lift = jnp.maximum(series.error - floor / 2, 0)
    lifted = dataclasses.replace(series, coefficients=series.coefficients.at[0].add(lift))
    inverse = _short_inverse(values, least)
    system = System(lifted, inverse, noise, positions, S.mask, least, peak, tolerance, max_steps)
    return system, error / (peak + least)


class _Extremes(NamedTuple):
    floor: Array  # Of the system's eigenvalues.
    least: Array  # The same, or as little as the precision resolves.
    peak: Array  # Of f.


@compiled
def _prepare(
    L: SparseLaplacian, values: Array, noise: Array, S: Vertices
) -> tuple[Array, Array, _Extremes]:
    """Each sample's noise, its position in L's order, and the bounds."""
    noise = noise if noise.ndim else jnp.broadcast_to(noise, S.vertices.shape)
    if S.mask is not None:  # An absent sample is made as noisy as any, so that it sets no floor.
        loudest = lax.stop_gradient(noise.max())
        if noise.ndim == 1:
            noise = jnp.where(S.mask, noise, loudest)
        else:
            noise += loudest * jnp.diag(~S.mask)
    positions = L.position.at[S.vertices].get(
        mode="fill", fill_value=L.shape[0], wrap_negative_indices=False
    )
    quietest = noise.min() if noise.ndim == 1 else eigvalsh(lax.stop_gradient(noise))[0]
    floor, peak = quietest + values.min(), one_if_zero(values.max())
    least = jnp.maximum(floor, _ROUNDINGS * epsilon(values) * peak)
    return noise, positions, lax.stop_gradient(_Extremes(floor, least, peak))


@compiled
def _short_inverse(values: Array, least: Array) -> Series:
    values = lax.stop_gradient(values)
    level = values.mean() + 4 * least
    inverse = level / (values + level)
    c = coefficients(inverse)[: _INVERSE_ORDER + 1]
    angles = jnp.linspace(0, jnp.pi, _CHECKED_POINTS, dtype=c.dtype)[:, None]
    lowest = (c * jnp.cos(angles * jnp.arange(len(c), dtype=c.dtype))).sum(1).min()
    c = c.at[0].add(jnp.maximum(jnp.maximum(inverse.min(), _WEAKEST_INVERSE) - lowest, 0))
    return Series(c, jnp.array(_INVERSE_ORDER), jnp.zeros_like(level))

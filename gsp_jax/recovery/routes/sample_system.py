"""The system S*·f(L)·S + Γη among the samples, and its solution to a stated accuracy."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics import checks, loops
from gsp_jax.numerics.arrays import namespace
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.conjugate_gradients import Iterate, conjugate_gradients, inner
from gsp_jax.numerics.decompositions import eigvalsh
from gsp_jax.numerics.linalg import epsilon, one_if_zero
from gsp_jax.numerics.tracing import (
    nan_unless,
    number_type,
    pytree,
    static,
    stop_gradient_if_traced,
)
from gsp_jax.recovery.operators import Selection, is_pointwise
from gsp_jax.signals.chebyshev import MAX_ORDER, Series
from gsp_jax.signals.expansion import coefficients
from gsp_jax.signals.filtering import Filter, apply_filter, prepared
from gsp_jax.signals.spectrum import Spectrum

_ALWAYS_PASSED = 0.03  # Of a residual, or the preconditioner is singular at a repeated vertex.
_EXPANSION_SHARE = 0.25  # Of the tolerance. The solver gets the rest.
_ROUNDINGS = 100  # Of f's peak: an eigenvalue below this is not resolved.
LENIENCE = 10  # On the expansion's error, whose bound is far from tight.
# A solve may be given up once it has read so many numbers, which takes a CPU some seconds, and
# has taken enough steps to show its pace; and only if that pace is too slow by this factor.
_PATIENCE, _STEPS_TO_JUDGE, _TOO_SLOW = 1e10, 30, 2
_INVERSE_ORDER = 4  # These cost a fraction of f's terms, and save a fifth of the steps or more.
_WEAKEST_INVERSE = 0.02  # The short series is raised until it is nowhere below this.
_CHECKED_POINTS = 257  # At which that is tested.


@pytree
class System:
    """A positive definite matrix. It is solved with S's columns scaled to unit length."""

    f: Filter  # Raised, if its truncation error could make the matrix indefinite.
    inverse: Filter  # Positive, and shaped like 1/f. It preconditions.
    S: Selection  # In the graph's own order. An absent sample's row and column are never touched.
    noise: Array  # (K,) or (K, K).
    lengths: Array  # Of S's columns.
    level: Array  # About a unit column's variance, without its noise. With those columns,
    least: Array  # no eigenvalue is smaller than this,
    peak: Array  # and none is larger than this before the noise is added.
    top: Array  # f's largest value.
    tolerance: float = static()
    max_steps: int = static()

    def multiply(self, graph: Basis | SparseLaplacian, c: Array) -> Array:
        noise = self.noise[:, None] * c if self.noise.ndim == 1 else self.noise @ c
        return self.S.select(apply_filter(graph, self.f, self.S.spread(c))) + noise

    def iterate(self, graph: Basis | SparseLaplacian, y: Array) -> tuple[Array, Array]:
        """The solution, NaN in a column that fell short of the tolerance, and the steps taken."""
        variances = (
            self.noise if self.noise.ndim == 1 else self.noise.diagonal()
        ) / self.lengths**2
        # Scaling both sides evens out the noise, in the steps and in the test of the residual.
        totals = self.level + self.least + variances
        evening = jnp.sqrt(totals.min() / totals)[:, None]
        scale = evening / self.lengths[:, None]
        # A residual r moves the recovered signal by at most about gain·‖r‖, and that signal is
        # about share·‖y‖ long. In loud noise it is far shorter than the samples.
        gain = jnp.sqrt(self.peak / self.least * (self.peak / (self.peak + self.least)))
        share = self.level / (self.level + self.least) * jnp.sqrt(jnp.mean(evening**2))
        target = self.tolerance * share / gain
        unit = abs(scale * y).max(0) + jnp.finfo(y.dtype).tiny
        y = scale * y / unit

        # The error in f, and about how many numbers a product reads.
        error = epsilon(self.peak) * self.top
        work = jnp.asarray(4.0 * self.S.size * math.log2(self.S.size + 1))
        if isinstance(self.f, Series) and isinstance(graph, SparseLaplacian):
            reads = self.S.size + graph.slot_values.size + graph.list_values.size
            error, work = self.f.error, self.f.order * float(reads)

        def multiply(c: Array) -> Array:
            return scale * self.multiply(graph, scale * c) / self.peak

        def precondition(r: Array) -> Array:
            mixed = self.S.select(apply_filter(graph, self.inverse, self.S.spread(scale * r)))
            return scale * mixed + (1 + _ALWAYS_PASSED - evening**2) * r

        def is_sound(c: Array) -> Array:
            """Where precision limits f, its error may rival the eigenvalues that the solution
            leans on. The solution's Rayleigh quotient says how small those are, and only falls.
            """
            disturbance = error / self.peak * inner(c, c)
            return disturbance <= LENIENCE * self.tolerance * inner(y, c)

        def is_hopeless(at: Iterate, residual: Array) -> Array:
            pace = jnp.log(residual) / at.steps
            is_slow = _TOO_SLOW * self.max_steps * pace > jnp.log(target)
            return (
                (at.steps * work > _PATIENCE)
                & (at.steps >= _STEPS_TO_JUDGE)
                & (is_slow | ~is_sound(at.x))
            )

        c, converged, steps = conjugate_gradients(
            multiply, precondition, y, target, self.max_steps, is_hopeless
        )
        return nan_unless(converged & is_sound(c), scale * c * (unit / self.peak)), steps

    def solve(
        self, graph: Basis | SparseLaplacian, y: Inexact[Array, "K B"]
    ) -> Inexact[Array, "K B"]:
        """The solution. Its derivatives are one more solve, not a walk back through this one."""
        y = y.astype(jnp.result_type(y, self.peak, self.noise, self.lengths, number_type(graph)))
        fixed, fixed_graph = lax.stop_gradient((self, graph))
        return loops.linear_solve(
            lambda c: self.multiply(graph, c),
            y,
            lambda _, b: fixed.iterate(fixed_graph, fixed.S.masked(b))[0],
            symmetric=True,
        )


def gram_system(
    graph: Basis | SparseLaplacian,
    f: Spectrum,
    noise: Array,
    S: Selection,
    tolerance: float,
    max_steps: int,
    name: str,
) -> tuple[System, Array]:
    """The system for f ≥ 0, and the relative accuracy that a filter of its solution needs."""
    S, noise, bounds = _prepare(f.values, noise, S)
    lengths, floor, least, peak, overlap, level = map(checks.host, bounds)
    error = _EXPANSION_SHARE * tolerance * least / overlap
    applied = prepared(graph, f, error, name)
    if isinstance(applied, Series):
        lift = (checks.host(applied.error) - floor / overlap / 2).clip(0)
        raised = checks.host(applied.coefficients) + lift * (np.arange(MAX_ORDER + 1) == 0)
        applied = dataclasses.replace(applied, coefficients=raised)
    inverse = _rough_inverse(checks.host(f.values), least, isinstance(applied, Series))
    system = System(
        applied,
        inverse,
        S,
        noise,
        lengths,
        level,
        least,
        peak,
        peak / overlap,
        tolerance,
        max_steps,
    )
    return system, error / peak * (level / (level + least))


@compiled("as_series", or_numpy=True)
def _rough_inverse(values: Array, least: Array, as_series: bool) -> Filter:
    """Positive, shaped like 1/(f + a level), and at most about 1."""
    xp, values = namespace(values, least), stop_gradient_if_traced(values)
    level = values.mean() + 4 * least
    inverse = level / (values + level)
    if not as_series:
        return Spectrum(inverse)
    c = coefficients(inverse)[: _INVERSE_ORDER + 1]
    orders, angles = np.arange(len(c)), np.linspace(0, np.pi, _CHECKED_POINTS)
    lowest = (c * np.cos(np.outer(angles, orders)).astype(c.dtype)).sum(1).min()
    lift = (inverse.min().clip(_WEAKEST_INVERSE) - lowest).clip(0)
    return Series(c + lift * (orders == 0), xp.array(_INVERSE_ORDER), 0 * lowest)


class _Bounds(NamedTuple):
    lengths: Array
    floor: Array  # Of the system's eigenvalues.
    least: Array  # The same, or as little as the precision resolves.
    peak: Array
    overlap: Array  # No eigenvalue of S*S is larger.
    level: Array  # f's mean.


@compiled()
def _prepare(values: Array, noise: Array, S: Selection) -> tuple[Selection, Array, _Bounds]:
    """S with its empty columns marked absent, each sample's noise, and the bounds."""
    S, lengths = S.with_lengths(values.dtype)
    overlap = jnp.ones((), values.dtype)
    if not is_pointwise(S):  # By Gershgorin's circles.
        sizes = lax.stop_gradient(S.powered(1))
        sums = sizes.select(sizes.spread(1 / lengths[:, None]))[:, 0] / lengths
        overlap = jnp.maximum(sums.max(), 1)
    noise = noise if noise.ndim else jnp.broadcast_to(noise, (S.count,))
    squares = lengths**2 if noise.ndim == 1 else jnp.outer(lengths, lengths)
    if S.mask is not None:  # An absent sample is made as noisy as any, so that it sets no floor.
        loudest = lax.stop_gradient((noise / squares).max())
        if noise.ndim == 1:
            noise = jnp.where(S.mask, noise, loudest)
        else:
            noise += loudest * jnp.diag(~S.mask)
    scaled = lax.stop_gradient(noise / squares)
    quietest = scaled.min() if noise.ndim == 1 else eigvalsh(scaled)[0]
    floor, peak = (
        quietest + values.min() * (2 - overlap).clip(0),
        overlap * one_if_zero(values.max()),
    )
    least = jnp.maximum(floor, _ROUNDINGS * epsilon(values) * peak)
    return S, noise, lax.stop_gradient(_Bounds(lengths, floor, least, peak, overlap, values.mean()))

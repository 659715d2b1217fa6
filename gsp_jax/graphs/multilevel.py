"""A smoothed-aggregation multilevel preconditioner, in the additive form of BPX.

Each coarse basis function is the indicator of an aggregate of vertices, smoothed by a few damped
Jacobi steps. Those of one level are about three times as wide as the last level's. With P the
matrix of all of them, the preconditioner adds P·diag(PᵀJP)⁻¹·Pᵀ to Jacobi's, so a wide gap between
samples is crossed in about as few steps as a narrow one. P depends on the graph alone, so the
samples may be traced. Signals are columns, in L's internal order.

References:
    Vaněk, Mandel and Brezina (1996), "Algebraic multigrid by smoothed aggregation for second and
        fourth order elliptic problems". https://doi.org/10.1007/BF02238511
    Bramble, Pasciak and Xu (1990), "Parallel multilevel preconditioners". Math. Comp. 55, 1–22.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from gsp_jax.graphs.sparse import Coarser, SparseLaplacian, multiply_add
from gsp_jax.numerics import loops
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.conjugate_gradients import Operator
from gsp_jax.numerics.gathering import IN_RANGE, within
from gsp_jax.numerics.linalg import one_if_zero
from gsp_jax.numerics.tracing import materialised

_DAMPINGS = (0.55, 1.0)  # Of the first Jacobi step and the last. Above 1, P would go negative.
_SOFTENING = 2  # Each level's smoothing lowers a group's frequency about so many times.
_OVERLAP = 0.8  # A smoothed aggregate's energy over the plain one's. Neighbouring ones overlap.


# Given stiffnesses (M,) and pins (M, B), it returns the inverse of the coarse system.
Inverter = Callable[[Array, Array], Operator]


class SmoothedAggregates(NamedTuple):
    """The prolongation P, whose M columns are the smoothed aggregates of all coarse levels."""

    L: SparseLaplacian
    degree: int  # Of the precision in L. A higher one needs more smoothing.

    def restrict(self, x: Inexact[Array, "N B"]) -> Inexact[Array, "M B"]:
        """Pᵀx."""
        parts = [x[:0]]
        for fine, level in zip(self._graphs, self.L.coarser, strict=False):
            degrees = one_if_zero(fine.diagonal)[:, None]
            smooth = level.shape[:, None] * degrees * self._smoothed(fine, x / degrees)
            zeros = jnp.zeros_like(smooth, shape=(len(level.mass), x.shape[1]))
            x = zeros.at[level.groups].add(smooth, **IN_RANGE)
            parts.append(x)
        return _stacked(parts)

    def prolong(self, heights: Inexact[Array, "M B"]) -> Inexact[Array, "N B"] | float:
        """P·heights."""
        ends = np.cumsum([len(level.mass) for level in self.L.coarser], dtype=int)
        total: Array | float = 0.0
        levels = zip(self._graphs, self.L.coarser, jnp.split(heights, ends), strict=False)
        for fine, level, own in reversed(list(levels)):
            total = self._smoothed(fine, level.shape[:, None] * within(own + total, level.groups))
        return total

    def stiffness(self, q: Callable[[Array], Table]) -> Float[Array, " M"]:
        """Estimates the diagonal of Pᵀq(L)P, as if each column were an eigenvector of L."""
        parts = [jnp.zeros(0, self.L.dtype)]
        for depth, (level, grounding) in enumerate(self._grounded_levels(), 1):
            mass = one_if_zero(level.mass)
            energy = level.L.diagonal / _SOFTENING**depth + grounding.clip(0)
            parts.append(_OVERLAP * mass * q(energy / mass))
        return _stacked(parts)

    def trust_diagonal(self, diagonal: Float[Array, "N B"]) -> Float[Array, "M B"]:
        """Estimates the diagonal of Pᵀ·diag(diagonal)·P."""
        shape = self.L.coarser[0].shape[:, None] if self.L.coarser else 1
        return _OVERLAP * self.restrict(shape * diagonal).clip(0)

    def _grounded_levels(self) -> Iterator[tuple[Coarser, Array]]:
        """Each level, and the energy of its groups that is in no edge, but in L's row sums.

        It is all that holds a small connected part, which is one group with no edge to another.
        """
        if not self.L.coarser:
            return
        grounding = multiply_add(self.L, jnp.asarray(self.L.coarser[0].shape)[:, None])[:, 0]
        for level in self.L.coarser:
            grounding = jax.ops.segment_sum(level.shape * grounding, level.groups, len(level.mass))
            yield level, grounding

    @property
    def _graphs(self) -> list[SparseLaplacian]:
        return [self.L, *(level.L for level in self.L.coarser)]

    def _smoothed(self, L: SparseLaplacian, x: Array) -> Array:
        dampings = jnp.linspace(*_DAMPINGS, max(2, 2 * self.degree - 2), dtype=L.dtype)
        inverse = 1 / one_if_zero(L.diagonal)[:, None]

        def step(x: Array, damping: Array) -> tuple[Array, None]:
            return x - damping * inverse * multiply_add(L, x), None

        return loops.scan(step, x.astype(jnp.result_type(x, L.dtype)), dampings)[0]


def multilevel_inverse(
    aggregates: SmoothedAggregates,
    q: Callable[[Array], Array],
    prior: Float[Array, "N B"],
    trust: Float[Array, "N B"],
    smooth_trust: Float[Array, "N B"],
    inverter: Inverter,
) -> tuple[Operator, Array]:
    """Returns the coarse levels' part of the preconditioner for J = Q + SΓη⁻¹S*.

    Args:
        aggregates: The graph's prolongation P.
        q: The precision, as a function of λ.
        prior: The diagonal of Q.
        trust: The diagonal of SΓη⁻¹S*.
        smooth_trust: What that term adds for a smooth signal. For samples of single vertices it
            equals `trust`.
        inverter: It inverts the coarse system, given its prior's and its samples' diagonals.

    Returns:
        The operator, and the factor prior/(prior + trust) by which each row of P is damped.
    """
    # A smooth step gives way at a sample, as far as the sample is trusted over the prior.
    free = prior / (prior + trust)
    pins = free**2 * smooth_trust + (1 - free) ** 2 * prior
    heights = inverter(aggregates.stiffness(q), aggregates.trust_diagonal(pins))
    return (
        lambda r: free * aggregates.prolong(materialised(heights(aggregates.restrict(free * r)))),
        free,
    )


def _stacked(parts: list[Array]) -> Array:
    """`concatenate`, which a CPU does far more slowly inside a solver's loop."""
    whole = jnp.zeros_like(parts[-1], shape=(sum(map(len, parts)), *parts[0].shape[1:]))
    for part, end in zip(parts, itertools.accumulate(map(len, parts)), strict=True):
        whole = lax.dynamic_update_slice_in_dim(whole, part.astype(whole.dtype), end - len(part), 0)
    return whole

"""The information form for a precision that is a polynomial in a sparse L."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from gsp_jax.graphs.multilevel import Bumps, multilevel_inverse
from gsp_jax.graphs.sparse import SparseLaplacian, polynomial_diagonal, polynomial_times
from gsp_jax.numerics.information import Information
from gsp_jax.numerics.linalg import one_if_zero, polynomial
from gsp_jax.numerics.tracing import pytree
from gsp_jax.recovery.routes.saddle import Saddle
from gsp_jax.recovery.selection import Selection

# The noise's floor, as a share of a sample's variance given all other vertices. The preconditioner
# takes out a single vertex's trust exactly, but a weighted sum's slows the solve.
_FLOOR_OF_A_VERTEX, _FLOOR_OF_A_SUM = 1e-4, 0.1


@pytree
class SparseSaddle(Saddle):
    L: SparseLaplacian
    q: Float[Array, " terms"]
    S: Selection
    noise: Float[Array, "K 1"]

    def precision(self, x: Array) -> Array:
        return polynomial_times(self.L, self.q, x)

    def information(self) -> tuple[Information, Array]:
        L, q, S = self.L, self.q, self.S
        prior, squared = abs(polynomial_diagonal(L, q))[:, None], S.powered(2)
        floor = squared.select(1 / prior) * (
            _FLOOR_OF_A_VERTEX if S.is_pointwise else _FLOOR_OF_A_SUM
        )
        weight = 1 / one_if_zero(jnp.maximum(self.noise, floor))
        trust = squared.spread(weight)
        in_bumps, _ = multilevel_inverse(
            Bumps(L, len(q) - 1),
            functools.partial(polynomial, q),
            prior,
            trust,
            S.powered(1).spread(weight * abs(S.select(jnp.ones_like(prior)))),
            lambda stiffness, pins: lambda force: force / (stiffness[:, None] + pins),
        )

        def times(x: Array) -> Array:
            seen = trust * x if S.is_pointwise else S.spread(weight * S.select(x))
            return self.precision(x) + seen

        alone = 1 / (prior + trust)
        return Information(times, lambda r: alone * r + in_bumps(r), alone), weight


def sparse_saddle(
    L: SparseLaplacian, q: Array, noise: Array, S: Selection
) -> tuple[SparseSaddle, Array]:
    """And the unit of its precision."""
    unit = lax.stop_gradient(polynomial(abs(q), L.diagonal.mean()))
    S, _ = S.with_lengths(q.dtype)
    return SparseSaddle(L, q / unit, S, S.present(noise[:, None]) * unit), unit

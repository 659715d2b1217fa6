"""The one-sided Jacobi method (Hestenes 1958), in the parallel order of Brent and Luk (1985).

Plane rotations turn pairs of a matrix's rows until all are orthogonal. The product of the rotations
then holds its singular vectors. The method has two uses here, both for TPUs:

- A TPU's `eigh` and SVD stop at a relative error of 1e-6, even in float64. From their vectors, one
  or two sweeps reach the rounding that the thresholds of this package assume.
- It is one short loop, which compiles in seconds, where JAX's SVD takes half a minute.

References:
    Hestenes (1958), "Inversion of matrices by biorthogonalization and related results".
        https://doi.org/10.1137/0106005
    Brent and Luk (1985), "The solution of singular-value and symmetric eigenvalue problems on
        multiprocessor arrays". https://doi.org/10.1137/0906007
"""

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from gsp_jax.numerics import loops
from gsp_jax.numerics.linalg import adjoint, power
from gsp_jax.numerics.tracing import nan_unless

_MOST_SWEEPS = 60  # From no guess at all it takes 10, or 30 if the singular values spread widely.


def orthogonalised(
    rows: Inexact[Array, "n m"], start: Inexact[Array, "n n"] | None = None
) -> tuple[Inexact[Array, "n n"], Inexact[Array, "n m"]]:
    """A unitary V and the product V·rows, whose rows are orthogonal. It needs n ≤ m.

    V is the unitary `start`, by default the identity, after some rotations. Rows that are no longer
    than the rounding of the longest are left as they come out. The largest entry should be near 1,
    since fourth powers are formed.
    """
    (count, width), eps = rows.shape, float(jnp.finfo(rows.dtype).eps)
    # The rotations are applied to V as well, which stands beside the rows. Zeros even their number.
    parts = [rows, jnp.eye(count, dtype=rows.dtype)] if start is None else [start @ rows, start]
    both = jnp.pad(jnp.hstack(parts), ((0, count % 2), (0, 0)))
    least = eps**2 * power(both[:, :width]).sum(1).max()

    def rotate(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        top, bottom, has_turned = state
        p, q = top[:, :width], bottom[:, :width]
        a, b, c = (terms.sum(1, keepdims=True) for terms in (power(p), power(q), p * q.conj()))
        skew, gap = jnp.where(jnp.minimum(a, b) > least, abs(c) / jnp.sqrt(a * b), 0), (a - b) / 2
        # The tangent of the smaller of the two angles that make the pair orthogonal.
        root = jnp.where(gap < 0, -1, 1) * jnp.hypot(gap, abs(c))
        tangent = jnp.where(skew > eps, c / (gap + root), 0)
        cosine = (1 + power(tangent)) ** -0.5
        top, bottom = cosine * (top + tangent * bottom), cosine * (bottom - tangent.conj() * top)
        return *_next_pairs(top, bottom), has_turned | (skew > width**0.5 * eps).any()

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        done, top, bottom, _ = state
        return done + 1, *loops.fori_loop(len(both) - 1, rotate, (top, bottom, jnp.array(False)))

    _, top, bottom, is_unfinished = loops.while_loop(
        lambda state: (state[0] < _MOST_SWEEPS) & state[-1],
        sweep,
        (jnp.array(0), *jnp.split(both, 2), jnp.array(True)),
    )
    both = nan_unless(~is_unfinished, jnp.vstack([top, bottom])[:count])
    # One Newton–Schulz step takes out the rounding that the many rotations have left in V.
    both = 1.5 * both - both[:, width:] @ adjoint(both[:, width:]) @ both / 2
    return both[:, width:], both[:, :width]


def _next_pairs(top: Array, bottom: Array) -> tuple[Array, Array]:
    """A round-robin tournament: all rows but the first move on by one place."""
    if len(top) == 1:
        return top, bottom
    return jnp.vstack([top[:1], bottom[:1], top[1:-1]]), jnp.vstack([bottom[1:], top[-1:]])

"""Small pieces of dense linear algebra."""

from collections.abc import Sequence
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Inexact

from gsp_jax.numerics.arrays import Kind, namespace

_ROUNDINGS = 16  # What a factorisation or a long sum may lose, in units of the last place.
_FINEST_CUTOFF = 1e-12  # In float64, a computed basis carries more error than a few roundings.

JITTER = 1e-4
"""The share of its variance that each part of a learned covariance has for its own, at least. It
bounds the condition number, so that a solve in float32 keeps three digits."""


def adjoint(a: Inexact[Array, "m n"]) -> Inexact[Array, "n m"]:
    """The conjugate transpose."""
    return a.conj().T


def hermitian_part(a: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """(a + a*)/2."""
    return (a + adjoint(a)) / 2


def apply_matrix(
    a: Inexact[Array, "m n"], x: Inexact[Array, "*batch n"]
) -> Inexact[Array, "*batch m"]:
    """A times each row. On a CPU this is faster with A on the left, so XLA must not swap them."""
    columns = lax.optimization_barrier(x.reshape(-1, x.shape[-1]).T)
    return lax.optimization_barrier(a @ columns).T.reshape(*x.shape[:-1], len(a))


def power(x: Array) -> Array:
    """|x|², smooth at 0 where `abs(x) ** 2` is not."""
    return (x * x.conj()).real


def polynomial(coefficients: Sequence[ArrayLike] | Array, x: Array) -> Array:
    """Σ cₖ·xᵏ, from k = 0 up."""
    total = jnp.zeros_like(x)
    for k in reversed(range(len(coefficients))):
        total = total * x + coefficients[k]
    return total


class Typed(Protocol):
    @property
    def dtype(self) -> np.dtype: ...


def epsilon(x: Typed) -> float:
    """The spacing of floating-point numbers near 1 in the type of `x`."""
    return float(jnp.finfo(x.dtype).eps)


def rounding(x: Typed) -> float:
    """The relative error to expect of a computed number in the type of `x`."""
    return _ROUNDINGS * epsilon(x)


def cutoff(x: Typed) -> float:
    """The relative size below which a singular value counts as zero: 2e-6, or 1e-12 in float64."""
    return max(rounding(x), _FINEST_CUTOFF)


def probe(size: int) -> np.ndarray:
    """A fixed vector with no pattern and no small entry, for testing a matrix by one product."""
    uniform = np.random.default_rng(0).uniform(-1, 1, size)
    return (uniform + np.sign(uniform)).astype(np.float32)


def one_if_zero(x: ArrayLike) -> Array:
    """A divisor, for a scale that may be 0 when all that it scales is 0 too."""
    return jnp.where(x == 0, 1, x)


def sqrt_or_zero(x: Kind) -> Kind:
    """√x, with value and derivative 0 where x ≤ 0. NaN stays NaN."""
    xp = namespace(x)
    return xp.where(x <= 0, 0, xp.sqrt(xp.where(x <= 0, 1, x)))


def rsqrt_or_zero(x: Array, floor: Array | float = 0.0) -> Array:
    """1/√x, with value and derivative 0 where x ≤ floor. NaN stays NaN."""
    return jnp.where(x <= floor, 0, jnp.where(x <= floor, 1, x) ** -0.5)

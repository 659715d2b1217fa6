"""Small pieces of dense linear algebra."""

from collections.abc import Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Inexact

from gsp_jax.numerics.arrays import Kind, namespace
from gsp_jax.numerics.batching import deadlock_free, looped_on_cpu, rarely
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.derivatives import first_order_only
from gsp_jax.numerics.tracing import nan_unless, own_settings

_ROUNDINGS = 16  # What a factorisation or a long sum may lose, in units of the last place.
_FINEST_CUTOFF = 1e-12  # In float64, a computed basis carries more error than a few roundings.

JITTER = 1e-4
"""The share of its variance that each part of a learned covariance has for its own, at least. It
bounds the condition number, so that a solve in float32 keeps three digits."""

eigh, eigvalsh, inverse = map(deadlock_free, (jnp.linalg.eigh, jnp.linalg.eigvalsh, jnp.linalg.inv))
qr = deadlock_free(lambda a: tuple(jnp.linalg.qr(a)))
_triangle = deadlock_free(lambda a: jnp.linalg.qr(a, mode="r"))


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


@jax.custom_jvp
def pseudo_inverse(a: Inexact[Array, "m n"]) -> Inexact[Array, "n m"]:
    """The Moore–Penrose inverse at `cutoff`."""
    return _pseudo_inverse(a)


@pseudo_inverse.defjvp
@own_settings
def _pseudo_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Golub and Pereyra's derivative at constant rank."""
    (a,), (da,) = primals, tangents
    p, back = pseudo_inverse(a), adjoint(da)
    from_range = p @ adjoint(p) @ (back - back @ a @ p)
    from_null = (back - p @ a @ back) @ adjoint(p) @ p
    return p, from_range + from_null - p @ da @ p


@compiled()
@looped_on_cpu
def _pseudo_inverse(a: Array) -> Array:
    """A square matrix that is far from the cutoff is inverted, in a seventh of an SVD's time."""

    def by_svd(a: Array) -> Array:
        return jnp.linalg.pinv(a, rtol=cutoff(a))

    if a.shape[0] != a.shape[1]:
        return by_svd(a)
    Q, R = jnp.linalg.qr(a)  # LU would spend longer on its pivots, in a loop of XLA's.
    inverted = solve_triangular(R, adjoint(Q))
    regular = cutoff(a) * jnp.linalg.norm(a) * jnp.linalg.norm(inverted) < 1
    return rarely(~regular, by_svd, inverted, a)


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


def semidefinite_root(a: Inexact[Array, "n n"]) -> tuple[Inexact[Array, "n n"], Array]:
    """R with R*R = a, and the size below which ‖Rv‖ is only the rounding of `a`.

    R is NaN if `a` is indefinite beyond rounding.
    """
    roots, vectors = _spectral_root(a)
    return roots[:, None] * adjoint(vectors), jnp.sqrt(rounding(a) / 2) * roots.max()


def _spectral_root(a: Array) -> tuple[Array, Array]:
    """The roots of the eigenvalues, NaN for one that is negative beyond rounding; the vectors."""
    values, vectors = eigh(a)
    sound = values >= -(epsilon(a) ** 0.4) * abs(values).max()
    return jnp.sqrt(nan_unless(sound, abs(values))), vectors


@jax.custom_jvp
def matrix_sqrt(a: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """The Hermitian square root, which has a derivative even at repeated eigenvalues."""
    roots, V = _spectral_root(a)
    return (V * roots) @ adjoint(V)


@matrix_sqrt.defjvp
@own_settings
def _matrix_sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    roots, V = _spectral_root(primals[0])
    weights = rsqrt_or_zero(roots[:, None] + roots, jnp.sqrt(epsilon(V)) * roots.max()) ** 2
    moved = V @ (adjoint(V) @ tangents[0] @ V * weights) @ adjoint(V)
    return (V * roots) @ adjoint(V), moved


@jax.custom_jvp
def compressed(rows: Inexact[Array, "m n"]) -> Inexact[Array, "n n"]:
    """The R of rows = QR, for use in R*R alone. That has a first derivative at any rank."""
    return _triangle(rows)


@compressed.defjvp
@own_settings
def _compressed_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Q may be held still, since QQ* leaves the rows as they are."""
    Q, R = qr(first_order_only(primals[0]))
    return R, adjoint(Q) @ tangents[0]

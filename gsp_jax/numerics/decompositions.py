"""Dense decompositions that compile on every platform, and are as accurate on each.

A TPU has no LU factorisation in float64, so inverses and determinants come from QR. Its spectral
decompositions stop short of float64's rounding, so they are finished, or replaced, by `jacobi`.

References:
    Golub and Pereyra (1973), "The differentiation of pseudo-inverses and nonlinear least squares
        problems whose variables separate". https://doi.org/10.1137/0710036
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.numpy as jnp
import scipy.linalg
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact

from gsp_jax.numerics.batching import deadlock_free, lazy_cond, looped_on_cpu
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.derivatives import first_order_only
from gsp_jax.numerics.jacobi import orthogonalised
from gsp_jax.numerics.linalg import (
    adjoint,
    cutoff,
    epsilon,
    hermitian_part,
    one_if_zero,
    rounding,
    rsqrt_or_zero,
)
from gsp_jax.numerics.tracing import nan_unless, own_settings

T = TypeVar("T")
Eigenpairs = tuple[Float[Array, " n"], Inexact[Array, "n n"]]
Singular = tuple[Inexact[Array, "n n"], Float[Array, " n"], Inexact[Array, "n m"]]

_TESTED_SIZE = 24  # The eigenvalues of Hilbert's matrix then span all of float64's digits.

qr = deadlock_free(lambda a: tuple(jnp.linalg.qr(a)))
_triangle = deadlock_free(lambda a: jnp.linalg.qr(a, mode="r"))
_eigh = deadlock_free(lambda a: tuple(jnp.linalg.eigh(a)))


@deadlock_free
def inverse(a: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """R⁻¹Q* for a = QR. On a CPU, too, LU would spend longer on its pivots, in a loop of XLA's."""
    Q, R = jnp.linalg.qr(a)
    return solve_triangular(R, adjoint(Q))


def log_determinant(a: Inexact[Array, "n n"]) -> Float[Array, ""]:
    """log |det a|."""
    return jnp.log(abs(_triangle(a).diagonal())).sum()


def eigh(a: Inexact[Array, "n n"]) -> Eigenpairs:
    """The ascending eigenvalues of a's Hermitian part, and its eigenvectors as columns."""
    pairs = _eigh(a)
    if jnp.finfo(a.dtype).bits == 32:  # Every platform reaches its rounding.
        return pairs
    return _refined_where_inexact(a, pairs)


@compiled()
def _refined_where_inexact(a: Array, pairs: Eigenpairs) -> Eigenpairs:
    """The derivative stays that of `pairs`, since a loop has none in reverse mode."""
    a, rough = lax.stop_gradient((a, pairs))
    finer = _as_on_tpu(_eigh_by_jacobi, lambda _, pairs: pairs, a, rough)
    return finer[0] + (pairs[0] - rough[0]), finer[1] + (pairs[1] - rough[1])


def eigvalsh(a: Inexact[Array, "n n"]) -> Float[Array, " n"]:
    """The ascending eigenvalues of a's Hermitian part."""
    return eigh(a)[0]


@deadlock_free
def svd(a: Inexact[Array, "n m"]) -> Singular:
    """U, s and V* with a = U·diag(s)·V*, for n ≤ m. It has no derivative.

    s descends. A row of V* whose singular value is only rounding may be anything.
    """

    def by_library(a: Array) -> Singular:
        U, s, Vh = jnp.linalg.svd(a, full_matrices=False)
        return U, s, Vh

    return _as_on_tpu(_svd_by_jacobi, by_library, lax.stop_gradient(a))


def _as_on_tpu(tpu: Callable[..., T], other: Callable[..., T], a: Array, *more: Eigenpairs) -> T:
    """`tpu` there, and on any default backend that shares its loss of digits in float64."""
    if jnp.finfo(a.dtype).bits == 64 and _eigh_is_inexact():
        return tpu(a, *more)
    return lax.platform_dependent(a, *more, tpu=tpu, default=other)


@functools.cache
def _eigh_is_inexact() -> bool:
    """Whether the default backend's `eigh` leaves more than rounding, on Hilbert's matrix."""

    def misses() -> bool:
        hilbert = scipy.linalg.hilbert(_TESTED_SIZE)
        with jax.enable_x64():
            values, V = jax.device_get(jax.jit(jnp.linalg.eigh)(hilbert))
        return bool(abs(hilbert @ V - V * values).max() > cutoff(hilbert))

    with ThreadPoolExecutor(1) as pool:  # Another thread is outside any trace and any mesh.
        return pool.submit(misses).result()


@compiled()
def _eigh_by_jacobi(a: Array, rough: Eigenpairs) -> Eigenpairs:
    """A shift makes the matrix definite, so that its singular vectors are its eigenvectors."""
    a = hermitian_part(a)
    shifted = a / one_if_zero(abs(a).sum(1).max()) + 2 * jnp.eye(len(a), dtype=a.dtype)
    rows, _ = orthogonalised(shifted, adjoint(rough[1]))
    values = (rows @ a * rows.conj()).real.sum(1)
    return jnp.sort(values), adjoint(rows[values.argsort()])


@compiled()
def _svd_by_jacobi(a: Array) -> Singular:
    unit = one_if_zero(abs(a).max())
    Uh, rows = orthogonalised(a / unit)
    sizes = jnp.linalg.norm(rows, axis=1)
    order = sizes.argsort(descending=True)
    return adjoint(Uh[order]), unit * sizes[order], (rows / one_if_zero(sizes)[:, None])[order]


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
        U, s, Vh = svd(a)
        return adjoint(Vh) * (1 / jnp.where(s <= cutoff(a) * s[0], jnp.inf, s)) @ adjoint(U)

    if a.shape[0] != a.shape[1]:
        return by_svd(a) if len(a) < a.shape[1] else by_svd(a.T).T
    inverted = inverse(a)
    regular = cutoff(a) * jnp.linalg.norm(a) * jnp.linalg.norm(inverted) < 1
    return lazy_cond(~regular, by_svd, inverted, a)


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

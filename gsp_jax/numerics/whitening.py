"""The whitening factor of a dense covariance: T with TT* = A⁺, where A = G + noise is semidefinite.

A well-conditioned A takes one Cholesky factorisation. Any other is factorised again, through a
square root B with B*B = A, whose condition number is the square root of A's. That lets float32 keep
the directions that forming A has rounded away. The second factorisation is a QR of B, and it is
followed by an SVD if some directions must be dropped.

References:
    Golub and Pereyra (1973), "The differentiation of pseudo-inverses and nonlinear least squares
        problems whose variables separate". https://doi.org/10.1137/0710036
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Inexact

from gsp_jax.numerics.arrays import namespace
from gsp_jax.numerics.batching import lazy_cond, looped_on_cpu
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.decompositions import semidefinite_root, svd
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.linalg import adjoint, cutoff, epsilon, hermitian_part, power, probe
from gsp_jax.numerics.tracing import is_traced, own_settings

_SAME_UNIT = 128  # Samples whose sizes differ by less than this factor are taken to share a unit.
# A sample this far below the largest is what float64's rounding leaves of 0, unless its noise is
# that small too.
_LEAST_UNIT = 1e-12


class Root(NamedTuple):
    """A square root of G, which is worked out only if it is needed."""

    B: Inexact[Array, "M K"]  # B*B = G.
    rounding: Inexact[Array, "M K"] | None  # D, where ‖Bv‖ ≤ ‖Dv‖ is rounding; None if B is exact.
    sizes: Float[Array, " K"]  # What each sample's deviation would be if nothing cancelled in it.


@serialisable
class Whitener(NamedTuple):
    """A factorised covariance A. Derivatives are those of a pseudo-inverse of constant rank.

    T is determined only up to a rotation, so only what that leaves unchanged has a derivative.
    """

    T: Inexact[Array, "K K"]  # TT* = A⁺.
    root: Inexact[Array, "K K"]  # AT, so that root·root* = A.
    log_det: Float[Array, ""]  # Of A within its range.
    rank: Float[Array, ""]

    def solve(self, y: Inexact[Array, "*batch K"]) -> Inexact[Array, "*batch K"]:
        """A⁺ times each row, factor by factor: multiplied out, it would lose twice the digits."""
        return y @ self.T.conj() @ self.T.T

    def evidence(self, y: Inexact[Array, "*batch K"]) -> "Evidence":
        white = y @ self.T.conj()
        return _evidence(y, white, white @ self.root.T, self.log_det, self.rank)


class Evidence(NamedTuple):
    """The parts of log N(y; 0, A), the one likelihood. A singular A has a density in its range."""

    energy: Any  # y*A⁺y for each vector of samples, or ∞ for one outside that range.
    log_det: Any  # Of A within its range,
    rank: Any  # whose dimension this is.
    is_complex: bool = False  # Complex samples are circular.

    @property
    def log_density(self) -> Any:
        dimensions = 1 + self.is_complex
        constant = self.rank * math.log(2 * math.pi / dimensions)
        return -dimensions / 2 * (self.energy + self.log_det + constant)

    @property
    def profiled(self) -> Any:
        """−2·log p(y) up to a constant, when A is scaled by its likeliest factor, energy/rank."""
        return self.rank * namespace(self.energy).log(self.energy) + self.log_det


def independent_evidence(
    y: Inexact[Array, "*batch K"], whitening: Float[Array, "*#batch K"]
) -> Evidence:
    """Computes the evidence of independent samples.

    `whitening` is one over each sample's deviation, or 0 for a sample that has none.
    """
    kept = whitening != 0
    log_det = -2 * jnp.log(jnp.where(kept, whitening, 1)).sum(-1)
    return _evidence(y, y * whitening, y * kept, log_det, kept.sum(-1, dtype=log_det.dtype))


def _evidence(y: Array, white: Array, in_range: Array, log_det: Array, rank: Array) -> Evidence:
    outside = power(y - in_range).sum(-1) > cutoff(log_det) ** 0.5 * power(y).sum(-1)
    energy = power(white).sum(-1) + jnp.where(outside, jnp.inf, 0)
    return Evidence(energy, log_det, rank, jnp.iscomplexobj(white))


class _System(NamedTuple):
    A: Inexact[Array, "K K"]
    signal: Float[Array, " K"]  # G's diagonal.
    noise: Array
    mask: Bool[Array, " K"] | None


class _Factors(NamedTuple):
    whitener: Whitener
    null: Inexact[Array, "K K"]  # The projector onto A's null space.


def whitener(
    G: Inexact[Array, "K K"],
    noise: Array,
    root: Callable[[], Root] | None = None,
    mask: Bool[Array, " K"] | None = None,
) -> Whitener:
    """Factorises G + noise.

    Args:
        G: A Hermitian positive semidefinite matrix.
        noise: Another, or its (K,) diagonal.
        root: A pytree function for G's square root, called only if the sum is ill-conditioned.
            With None, the sum must be definite, and the result is NaN if it is not.
        mask: Which rows and columns count. The others are as if they were zero.
    """
    system = _system(G, noise, mask)
    factors = _factorise(*lax.stop_gradient((system, root)))
    if is_traced(factors):
        # With both kept whichever is used, XLA finds equal factorisations equal, and makes one.
        T, root_of_A = lax.optimization_barrier(factors.whitener[:2])
        factors = factors._replace(whitener=factors.whitener._replace(T=T, root=root_of_A))
    whole = _differentiable(system.A, factors).whitener
    return whole if mask is None else _without_absent(whole, system)


def is_noisy(signal: Array, noise: Array) -> Array:
    """Whether diagonal noise alone makes A well-posed, given the largest diagonal entry of G."""
    return noise.min() * _largest_condition(noise) > signal


def plus_noise(G: Array, noise: Array) -> Array:
    return G + (noise[:, None] * jnp.eye(len(G), dtype=noise.dtype) if noise.ndim == 1 else noise)


def _largest_condition(x: Array) -> float:
    """Beyond this, Cholesky's factor keeps less than two fifths of the digits."""
    return epsilon(x) ** -0.6


def _variances(noise: Array) -> Array:
    return noise if noise.ndim == 1 else noise.diagonal().real


@compiled()
def _system(G: Array, noise: Array, mask: Array | None) -> _System:
    """An absent sample becomes pure noise as strong as the signal, which leaves A well-posed."""
    if mask is not None:
        both = mask[:, None] & mask
        G, noise = jnp.where(both, G, 0), jnp.where(mask if noise.ndim == 1 else both, noise, 0)
        signal, loudest = G.diagonal().real.max(), _variances(noise).max()
        level = lax.stop_gradient(jnp.select([signal > 0, loudest > 0], [signal, loudest], 1))
        noise += level * (~mask if noise.ndim == 1 else jnp.diag(~mask))
    return _System(plus_noise(G, noise), G.diagonal().real, noise, mask)


@compiled()
def _without_absent(whole: Whitener, system: _System) -> Whitener:
    assert system.mask is not None
    present, stand_ins = system.mask[:, None], jnp.where(system.mask, 1, _variances(system.noise))
    return Whitener(
        whole.T * present,
        whole.root * present,
        whole.log_det - jnp.log(stand_ins).sum(),
        whole.rank - (~present).sum(),
    )


@looped_on_cpu
def _factorise(system: _System, root: Callable[[], Root] | None) -> _Factors:
    factors, ill_posed = _by_cholesky(system)
    return factors if root is None else lazy_cond(ill_posed, _by_root, factors, system, root)


def _from_triangle(lower: Array) -> _Factors:
    """The factors of A = lower·lower*."""
    inverse = solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)
    log_det = 2 * jnp.log(abs(lower.diagonal())).sum()
    rank = jnp.asarray(len(lower), log_det.dtype)
    return _Factors(Whitener(adjoint(inverse), lower, log_det, rank), jnp.zeros_like(lower))


def _balance(signal: Array, noise: Array) -> Array:
    """A scale for each sample, so that one drowned in noise does not raise the others' cutoff.

    Null vectors are zero where there is noise, so it leaves the pseudo-inverse as it is.
    """
    if noise.ndim == 2:
        return jnp.ones_like(signal)
    peak = signal.max()
    return jnp.sqrt(1 + noise / jnp.where(peak == 0, jnp.inf, peak))


@compiled()
def _by_cholesky(system: _System) -> tuple[_Factors, Array]:
    """The factors, and whether A is too ill-conditioned for them to be trusted."""
    A, signal, noise, _ = system
    factors = _from_triangle(lax.linalg.cholesky(A, symmetrize_input=False))
    variances = signal + _variances(noise)
    # One step of inverse iteration finds a tiny eigenvalue of the equilibrated A.
    T = jnp.sqrt(variances)[:, None] * factors.whitener.T
    half = probe(len(A)) @ T.conj()
    well_posed = power(T @ half).sum() < _largest_condition(A) * power(half).sum()
    if noise.ndim == 1:
        well_posed |= is_noisy(signal.max(), noise) & jnp.isfinite(half[-1])
    levels = variances / _balance(signal, noise) ** 2
    well_posed &= levels.min() > cutoff(A) ** 2 * levels.max()
    return factors, ~well_posed & jnp.isfinite(variances.sum())


@compiled()
def _by_root(system: _System, root: Callable[[], Root]) -> _Factors:
    """The rank is decided after equilibrating, so that a sample in small units is not dropped."""
    present = 1 if system.mask is None else system.mask
    B, rounding, sizes = jax.tree.map(lambda columns: columns * present, root())
    units = _units(sizes, _variances(system.noise))
    noise = system.noise / (units**2 if system.noise.ndim == 1 else jnp.outer(units, units))
    balance = _balance(system.signal / units**2, noise)
    scale = units * balance
    R = jnp.linalg.qr(jnp.concatenate([B / scale, _noise_root(noise) / balance]), mode="r")
    rounding = jnp.zeros_like(R[:1]) if rounding is None else rounding / scale

    factors = _from_triangle(adjoint(R))
    T = factors.whitener.T  # Its norm is at least one over R's least singular value.
    full_rank = (
        cutoff(R) * jnp.linalg.norm(R) * jnp.linalg.norm(T) + jnp.linalg.norm(rounding @ T) < 1
    )
    (T, root_of_A, log_det, rank), null = lazy_cond(~full_rank, _by_svd, factors, R, rounding)

    log_det += 2 * jnp.log(scale) @ (1 - null.diagonal().real)
    return _Factors(Whitener(T / scale[:, None], root_of_A * scale[:, None], log_det, rank), null)


def _units(sizes: Array, noise: Array) -> Array:
    """A power of `_SAME_UNIT` for each sample. Within one unit, the pseudo-inverse is kept."""
    shares, of_noise = sizes / sizes.max(), jnp.sqrt(noise) / sizes.max()
    shares = jnp.select(
        [shares > _LEAST_UNIT, (of_noise > 0) & (of_noise < 1)], [shares, of_noise], 1
    )
    powers = jnp.ceil(jnp.log(shares) / math.log(_SAME_UNIT))
    return _SAME_UNIT**powers


def _noise_root(noise: Array) -> Array:
    if noise.ndim == 1:
        return jnp.diag(jnp.sqrt(noise))
    root, rounding = semidefinite_root(noise)
    return root * ~(jnp.linalg.norm(root, axis=1, keepdims=True) <= rounding)


def _by_svd(R: Array, rounding: Array) -> _Factors:
    """The factors of R*R, less the directions that are only rounding."""
    V, sizes, _ = svd(adjoint(R))
    dropped = sizes <= jnp.maximum(cutoff(R) * sizes[0], jnp.linalg.norm(rounding @ V, axis=0))
    sizes, kept = jnp.where(dropped, 1, sizes), V * ~dropped
    log_det, rank = 2 * jnp.log(sizes).sum(), (~dropped).sum(dtype=sizes.dtype)
    return _Factors(Whitener(kept / sizes, kept * sizes, log_det, rank), (V * dropped) @ adjoint(V))


@jax.custom_jvp
def _differentiable(A: Array, factors: _Factors) -> _Factors:
    """Gives the factors their derivatives in A."""
    return factors


@_differentiable.defjvp
@own_settings
def _differentiable_jvp(
    primals: tuple[Array, _Factors], tangents: tuple[Array, _Factors]
) -> tuple[_Factors, _Factors]:
    factors = _differentiable(*primals)
    (T, root, _, rank), null = factors
    moved = hermitian_part(tangents[0]) @ T
    stretch, turn = adjoint(T) @ moved, null @ moved @ adjoint(T)
    tangent = Whitener(
        T=turn @ T - T @ stretch / 2,
        root=moved - root @ stretch / 2,
        log_det=(T.conj() * moved).real.sum(),
        rank=jnp.zeros_like(rank),
    )
    return factors, _Factors(tangent, -turn - adjoint(turn))

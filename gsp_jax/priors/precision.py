"""Stationary priors as Gaussian Markov random fields: by their precision Q = Γ⁻¹.

This is the form that the information and Cholesky routes take. Signals are columns. Each precision
is divided by a `unit` of about its own size, so that no energy overflows in float32, whatever the
signal's units are.

References:
    Rue and Held (2005), "Gaussian Markov Random Fields: Theory and Applications".
    Borovitskiy et al. (2021), "Matérn Gaussian processes on graphs".
        https://arxiv.org/abs/2010.15538
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, PRNGKeyArray

from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.multilevel import SmoothedAggregates, multilevel_inverse
from gsp_jax.graphs.sparse import (
    SparseLaplacian,
    multiply_add,
    net_flow,
    off_diagonal,
    polynomial_times,
    rough_diagonal,
)
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.conjugate_gradients import Operator
from gsp_jax.numerics.derivatives import no_derivative
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.fixed import Fixed, plain
from gsp_jax.numerics.linalg import epsilon, one_if_zero, polynomial, sqrt_or_zero
from gsp_jax.numerics.tracing import is_traced, nan_unless, pytree, static
from gsp_jax.signals.chebyshev import MAX_ORDER, Series
from gsp_jax.signals.expansion import expand, looked_up, nodes, truncate
from gsp_jax.signals.filtering import apply_filter
from gsp_jax.signals.kernels import MaternKernel, PrecisionKernel, Product
from gsp_jax.signals.spectrum import Spectrum, weighted

# The noise's floor, as a share of a sample's variance given all other vertices. The multilevel
# preconditioner takes out a single vertex's trust exactly, but a weighted sum's slows the solve.
# Among the frequencies one constant stands for the trust of all samples.
_FLOOR_OF_A_VERTEX, _FLOOR_OF_A_SUM, _FLOOR_BY_FREQUENCY = 1e-4, 0.1, 0.01
_HIGHEST_WHOLE = 6  # A larger ν leaves a Cholesky factor no digits, even in float64.
_SERIES_SHARE = 0.25  # Of the tolerance. The solver gets the rest.


class Preconditioner(NamedTuple):
    """An approximate inverse of J = Q + SΓη⁻¹S*."""

    rough_inverse: Operator
    compliance: Array | float  # How far a residual may move each unknown; see `to_small_error`.


class Precision(Protocol):
    """The law of unknowns u, of which the signal is a fixed linear map."""

    @property
    def unit(self) -> Float[Array, ""]: ...

    def times(self, u: Inexact[Array, "N B"]) -> Inexact[Array, "N B"]:
        """Qu."""

    def to_signal(self, u: Inexact[Array, "N B"]) -> Inexact[Array, "N B"]: ...

    def from_signal(self, x: Inexact[Array, "N B"]) -> Inexact[Array, "N B"]:
        """The adjoint of `to_signal`."""

    def least_noise(self, is_pointwise: bool) -> Float[Array, "N 1"]:
        """At each vertex, the least noise with which the preconditioner still works well."""

    def preconditioner(self, trust: Array, smooth_trust: Array) -> Preconditioner:
        """Given the diagonal of SΓη⁻¹S*, and what that adds for a smooth signal."""

    def perturbation(self, key: PRNGKeyArray, like: Array, tolerance: float) -> Array:
        """Random columns of covariance Q/unit, with the shape and the type of `like`."""


@pytree
class SpectralPrecision:
    """A `Precision` on a fast basis. The unknowns are the spectrum, where Q is diagonal.

    Evenly scattered samples add nearly a constant to it, and that sum preconditions.
    """

    basis: Basis
    q: Spectrum
    unit: Float[Array, ""]

    def times(self, u: Array) -> Array:
        return weighted(self.basis, self.q, u.T).T

    def to_signal(self, u: Array) -> Array:
        return self.basis._backward(u.T).T

    def from_signal(self, x: Array) -> Array:
        return self.basis._forward(x.T).T

    def least_noise(self, is_pointwise: bool) -> Array:
        return jnp.broadcast_to(_FLOOR_BY_FREQUENCY / self.q.values.mean(), (len(self.q.values), 1))

    def preconditioner(self, trust: Array, smooth_trust: Array) -> Preconditioner:
        inverse = 1 / (self.q.values[:, None] + trust.mean())
        # That takes each vertex to have the mean trust, but in a gap only the prior holds it.
        compliance = 1 / (_harmonic_mean(self.q.values) + trust.min())
        return Preconditioner(lambda r: inverse * r, compliance)

    def perturbation(self, key: PRNGKeyArray, like: Array, tolerance: float) -> Array:
        white = jax.random.normal(key, like.shape, like.dtype)
        return white * jnp.sqrt(self.q.values / self.unit)[:, None]


def spectral_precision(basis: Basis, psd: Spectrum) -> SpectralPrecision:
    """A frequency without power gets a rounding's worth."""
    return SpectralPrecision(basis, *_reciprocal(psd))


@compiled()
def _reciprocal(psd: Spectrum) -> tuple[Spectrum, Array]:
    unit = lax.stop_gradient(1 / one_if_zero(psd.values.mean()))
    least = lax.stop_gradient(epsilon(psd.values) ** 2 * one_if_zero(psd.values.max() * unit))
    return psd.map(lambda f: 1 / jnp.maximum(f * unit, least)), unit


@serialisable
class Power(NamedTuple):
    """base(λ) to an exponent, which is `Fixed` if it is known to be whole."""

    base: Float[Array, " terms"]
    exponent: ArrayLike


@pytree
class PrecisionForm:
    """What a kernel's type tells of 1/kernel: a polynomial q, times a rest that varies less."""

    q: Float[Array, " terms"]
    degree: Array | int  # 1/kernel grows like this power of λ,
    powers: tuple[Power, ...]  # and is the product of these.
    is_polynomial: bool = static()  # Whether the rest is known to be 1.

    @property
    def is_whole(self) -> bool:
        """Whether 1/kernel is known to be some polynomial, if one of a higher degree than q."""
        return all(isinstance(power.exponent, Fixed) for power in self.powers)

    @property
    def whole_degree(self) -> int:
        """The degree of the polynomial that `whole` returns."""
        if not self.is_whole:
            return len(self.q) - 1
        return sum(len(base) - 1 for base in self._factors)

    @property
    def _factors(self) -> list[Array]:
        """Each base, as often as its whole exponent says."""
        return [base for base, exponent in self.powers for _ in range(int(cast(Fixed, exponent)))]

    def whole(self) -> "PrecisionForm":
        """Puts all of 1/kernel into q. A traced ν must be 1 or 2, which q holds, or q is NaN."""
        q = functools.reduce(_product, self._factors) if self.is_whole else self.q
        for _, exponent in self.powers:
            if not isinstance(exponent, Fixed):
                q = nan_unless((exponent == 1) | (exponent == 2), q) + no_derivative(exponent)
        return PrecisionForm(q, len(q) - 1, self.powers, True)


def _product(p: Array, q: Array) -> Array:
    """Multiplies two polynomials, which are given by their coefficients."""
    return jnp.asarray(sum(jnp.pad(c * q, (k, len(p) - 1 - k)) for k, c in enumerate(p)))


def precision_form(kernel: Any, dtype: np.dtype) -> PrecisionForm | None:
    """Writes 1/kernel as a polynomial and powers, or returns None if it has no such form.

    Matérn's kernels, `PrecisionKernel`, numbers and their products have one.
    """
    if isinstance(kernel, Product):
        left, right = (precision_form(part, dtype) for part in (kernel.left, kernel.right))
        if left is None or right is None:
            return None
        return PrecisionForm(
            _product(left.q, right.q),
            left.degree + right.degree,
            left.powers + right.powers,
            left.is_polynomial and right.is_polynomial,
        )
    if isinstance(kernel, MaternKernel) and type(kernel).__call__ is MaternKernel.__call__:
        return _of_matern(kernel, dtype)
    if isinstance(kernel, PrecisionKernel):
        q = kernel._checked().astype(dtype)
    elif not callable(kernel) and not jnp.ndim(kernel):
        q = 1 / jnp.full(1, plain(kernel), dtype)
    else:
        return None
    return PrecisionForm(q, len(q) - 1, (Power(q, Fixed(1)),), True)


def _of_matern(kernel: MaternKernel, dtype: np.dtype) -> PrecisionForm:
    """(1 + bλ)^ν is a polynomial for ν = 1, 2 or 3. Else q takes up to two whole powers of it."""
    nu = checks.host(kernel.nu)
    is_polynomial = not is_traced(nu) and nu in (1, 2, 3)
    is_whole = not is_traced(nu) and nu in range(1, _HIGHEST_WHOLE + 1)
    numbers: tuple[Any, Any, Any] = plain(kernel.length), plain(kernel.nu), plain(kernel.scale)
    q, level, base = _matern_polynomials(*numbers, int(nu) if is_polynomial else None, dtype)
    powers = Power(level, Fixed(1)), Power(base, Fixed(nu) if is_whole else nu)
    return PrecisionForm(q, nu, powers, is_polynomial)


@compiled("degree", "dtype")
def _matern_polynomials(
    length: Array, nu: Array, scale: Array, degree: int | None, dtype: np.dtype
) -> tuple[Array, Array, Array]:
    """The coefficients of q, of 1/scale, and of 1 + bλ."""
    whole = degree or jnp.floor(jnp.minimum(nu, 2)).astype(dtype)
    b = jnp.asarray((1.0 * length) ** 2 / (2 * nu), dtype)
    binomial = [1 + 0 * b]  # With its place on a mesh, which `ones_like` loses under `vmap`.
    for k in range(degree or 2):
        binomial.append(binomial[-1] * b * (whole - k) / (k + 1))
    return jnp.stack(binomial) / scale, binomial[0][None] / scale, jnp.stack([binomial[0], b])


@pytree
class SparsePrecision:
    """A `Precision` on a sparse graph: Γ = R·Q⁻¹·R, with Q = q(L)·rest(L).

    The polynomial q holds most of Q's range, and is applied exactly, by Horner's rule. The rest is
    a short Chebyshev series, so any Matérn prior gets the multilevel preconditioner.

    R is 1, unless the kernel's ν is traced and turns out too large for that preconditioner. Then
    R = Γ^½ and Q = I: the unknowns are white, as in the control-variable transform of data
    assimilation, and need no preconditioner. Either way there is one solver to compile.
    """

    L: SparseLaplacian
    q: Float[Array, " terms"]
    values: Float[Array, " nodes"]  # Q, at the Chebyshev nodes.
    unit: Float[Array, ""]
    rest: Series | None = None
    root: Series | None = None
    is_white: Bool[ArrayLike, ""] = False

    def times(self, u: Array) -> Array:
        return polynomial_times(self.L, self.q, apply_filter(self.L, self.rest, u))

    def to_signal(self, u: Array) -> Array:
        if self.root is None:
            return u
        u = u.astype(jnp.result_type(u, self.values))
        return lax.cond(self.is_white, lambda: apply_filter(self.L, self.root, u), lambda: u)

    from_signal = to_signal

    def diagonal(self) -> Float[Array, "N 1"]:
        """Exact for a quadratic Q, on a graph that is simple."""
        return abs(rough_diagonal(self.L, self._at))[:, None]

    def least_noise(self, is_pointwise: bool) -> Array:
        share = _FLOOR_OF_A_VERTEX if is_pointwise else _FLOOR_OF_A_SUM
        # White unknowns have no preconditioner to spoil, and only rounding sets their floor.
        return jnp.where(self.is_white, epsilon(self.q) ** 0.6, share) / one_if_zero(
            self.diagonal()
        )

    def preconditioner(self, trust: Array, smooth_trust: Array) -> Preconditioner:
        prior, is_used = self.diagonal(), jnp.logical_not(self.is_white)
        on_coarse_levels, _ = multilevel_inverse(
            SmoothedAggregates(self.L, len(self.q) - 1),
            self._at,
            prior,
            trust,
            smooth_trust,
            lambda stiffness, pins: lambda force: force / (stiffness[:, None] + pins),
        )
        jacobi = 1 / (prior + is_used * trust)
        # Vertices that heavy edges join can move together, though each alone is stiff. So none is
        # taken to be stiffer than a soft minimum of them all.
        compliance = is_used / (jnp.minimum(prior, _harmonic_mean(prior)) + trust)
        return Preconditioner(lambda r: jacobi * r + is_used * on_coarse_levels(r), compliance)

    def perturbation(self, key: PRNGKeyArray, like: Array, tolerance: float) -> Array:
        """Draws noise of covariance Q, by a Chebyshev series for Q^½.

        Where that series is too long, as for an intrinsic prior, it is drawn term by term.
        """
        root = sqrt_or_zero(self.values / self.unit)
        series = truncate(root, tolerance * root.min())

        def by_series() -> Array:
            return apply_filter(self.L, series, jax.random.normal(key, like.shape, like.dtype))

        return lax.cond(series.order <= MAX_ORDER, by_series, lambda: self._by_terms(key, like))

    def _by_terms(self, key: PRNGKeyArray, like: Array) -> Array:
        """Each term of q(L) gets noise of its own: on the vertices, or for an odd one the edges."""
        total, edges = jnp.zeros_like(like), len(off_diagonal(self.L).rows)
        for k in reversed(range(len(self.q))):
            shape = edges if k % 2 else len(like), like.shape[1]
            white = jax.random.normal(jax.random.fold_in(key, k), shape, like.dtype)
            total = multiply_add(self.L, total) if k % 2 else total
            total += sqrt_or_zero(self.q[k] / self.unit) * (
                net_flow(self.L, white) if k % 2 else white
            )
        is_exact = (self.q >= 0).all() & (self.L.is_combinatorial | (self.q[1::2] == 0).all())
        return nan_unless(is_exact & (self.rest is None or self.rest.order == 0), total)

    def _at(self, lam: Array) -> Array:
        return polynomial(self.q, lam) if self.rest is None else looked_up(self.values, self.L, lam)


def sparse_precision(
    L: SparseLaplacian,
    psd: Array,
    form: PrecisionForm,
    is_white: ArrayLike,
    least_noise: Array,
    tolerance: float,
) -> SparsePrecision:
    """Builds Q from a PSD at the Chebyshev nodes. `is_white` is False, or else is traced."""
    q, root = form.q, None
    if is_traced(psd):  # It may have been refused.
        q = nan_unless(~jnp.isnan(psd).any(), q)
    if is_traced(is_white):
        level = lax.stop_gradient(one_if_zero(psd.mean()))
        error = _SERIES_SHARE * tolerance * jnp.sqrt((least_noise + psd.min()) / level)
        root = expand(sqrt_or_zero(jnp.where(is_white, psd / level, 1)), error, "cov_x")
        q = jnp.where(is_white, (jnp.arange(len(q)) == 0) / level, q)
        psd = jnp.where(is_white, level, psd)
    q, unit, values = _normalised(q, L.diagonal, nodes(L))
    rest = None
    if not form.is_polynomial:
        values, ratio, error, sharpest = _remainder(values, psd, unit, _SERIES_SHARE * tolerance)
        rest = dataclasses.replace(expand(ratio, error, "cov_x"), least_slope_order=sharpest)
    return SparsePrecision(L, q, values, unit, rest, root, is_white)


@compiled()
def _normalised(q: Array, degrees: Array, lam: Array) -> tuple[Array, Array, Array]:
    """q in a unit of about its own size, that unit, and its values at λ."""
    unit = lax.stop_gradient(one_if_zero(polynomial(abs(q), degrees.mean())))
    return q / unit, unit, polynomial(q / unit, lam)


@compiled()
def _remainder(
    of_q: Array, psd: Array, unit: Array, tolerance: float
) -> tuple[Array, Array, Array, Array]:
    """Q's values, their ratio to q's, the error allowed in that, and its derivative's order.

    At a whole ν the ratio is 1, but its derivative in ν is a logarithm.
    """
    values = 1 / (psd * unit)
    ratio = values / of_q
    return values, ratio, tolerance * ratio.min(), truncate(jnp.log(values), tolerance).order


def _harmonic_mean(stiffness: Array) -> Array:
    """A soft minimum: one that a few very stiff unknowns hardly raise."""
    return 1 / jnp.mean(1 / one_if_zero(stiffness))

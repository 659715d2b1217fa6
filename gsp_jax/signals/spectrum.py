"""Matrix functions f(L) = U·f(Λ)·U* of a decomposed Laplacian, with their exact derivative in L.

By the Daleckii–Krein formula that derivative is U·(F ∘ U*dL·U)·U*, where F holds the divided
differences of f. The basis's own derivative yields every entry of F but those between equal
eigenvalues. These are the slope f′(λ), which a `Spectrum` carries for the purpose.
"""

import functools
from collections.abc import Callable
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Inexact

from gsp_jax.graphs.basis import Basis, FastBasis, FourierBasis
from gsp_jax.graphs.eigen import in_basis, repeated
from gsp_jax.graphs.products import along_each, factor_frequencies, grouped
from gsp_jax.numerics import checks
from gsp_jax.numerics.linalg import adjoint
from gsp_jax.numerics.meshes import concretely
from gsp_jax.numerics.tracing import is_traced, own_settings, pytree
from gsp_jax.signals.kernels import Combination, JointKernel, Kernel, parts_of

# The change that a factor makes, given the basis, its axis, its U*dL·U, its slopes, and an operand.
_Share = Callable[[Basis, int, Array, Array, Array], Array]


@runtime_checkable
class PyGSPFilter(Protocol):
    Nf: int

    def evaluate(self, x: np.ndarray) -> np.ndarray: ...


@pytree
class Spectrum:
    """A kernel at the eigenvalues. `slopes` is None if it is zero or no derivative can need it."""

    values: Inexact[Array, " N"]
    slopes: Inexact[Array, "factors N"] | None = None  # In each factor's frequency.

    def map(self, function: Callable[..., Array], *others: "Spectrum") -> "Spectrum":
        """An elementwise function of this and other spectra, with slopes by the chain rule."""
        spectra = (self, *others)
        values = [jnp.asarray(s.values) for s in spectra]
        if not (counts := [len(s.slopes) for s in spectra if s.slopes is not None]):
            return Spectrum(function(*values))
        slopes = [
            jnp.zeros((counts[0], len(v)), v.dtype) if s.slopes is None else s.slopes
            for s, v in zip(spectra, values, strict=True)
        ]
        chained = jax.vmap(lambda *moved: jax.jvp(function, values, list(moved))[1])(*slopes)
        return Spectrum(function(*values), chained)


def evaluate(
    kernel: Kernel, lam: Array, name: str, *, psd: bool = False, intrinsic: bool = False
) -> Array:
    """A kernel's values at `lam`, checked to be finite.

    With `psd` they must also be real and not negative. With `intrinsic` too, +∞ passes at λ = 0.
    """
    if isinstance(bare := getattr(kernel, "func", kernel), PyGSPFilter):  # A sampling wraps it.
        kernel = _response(bare, lam, name)
    given = kernel(jnp.asarray(lam)) if callable(kernel) else kernel
    is_constant = callable(kernel) and np.ndim(given) == 0
    values = checks.numbers(jnp.ones_like(lam) * given if is_constant else given, name)
    if values.shape != lam.shape:
        raise ValueError(
            f"{name} must have one value for each of the {len(lam)} frequencies, "
            f"not shape {values.shape}"
        )
    is_flat = intrinsic and (checks.host(values) == np.inf) & (checks.host(lam) == 0)
    if is_traced(is_flat) or np.any(is_flat):
        finite = checks.nonnegative(checks.masked(values, ~checks.host(is_flat)), name, "a PSD")
        return jnp.where(is_flat, jnp.inf, finite)
    return checks.nonnegative(values, name, "a PSD") if psd else checks.finite(values, name)


def _response(bank: PyGSPFilter, lam: Array, name: str) -> Array:
    if bank.Nf != 1:
        raise ValueError(f"{name} is a bank of {bank.Nf} PyGSP filters: pass one, as bank[0]")
    if is_traced(lam):
        raise TypeError(
            f"{name} is a PyGSP filter, which runs in NumPy, and the frequencies are traced: pass "
            "its values, or make the graph and its basis outside the transformation"
        )
    return checks.host(bank.evaluate(np.asarray(lam))[0].astype(lam.dtype))


def values_on(kernel: Kernel, basis: Basis, shifts: Array | None = None) -> ArrayLike:
    """A kernel's values, unchecked, with each factor's frequencies moved by its shift."""
    if isinstance(kernel, Combination):
        return kernel.of(lambda part: values_on(part, basis, shifts))
    lam, lams = jnp.asarray(basis.eigenvalues), factor_frequencies(basis)
    if shifts is not None:
        lam, lams = lam + shifts.sum(), list(map(jnp.add, lams, shifts))
    if not isinstance(kernel, JointKernel):
        return kernel(lam) if callable(kernel) else kernel
    shape = tuple(factor._size for factor in basis._factors)
    return basis._from_mesh(jnp.broadcast_to(kernel._on_mesh(grouped(basis, lams)), shape))


def spectrum_of(kernel: Kernel, basis: Basis, name: str, **checked: bool) -> Spectrum:
    """Evaluates a kernel on a basis, with the checks of `evaluate`."""
    with concretely():
        given = values_on(kernel, basis) if _is_joint(kernel) else kernel
        values = evaluate(given, basis.eigenvalues, name, **checked)
    if not (callable(kernel) and is_traced(_laplacians(basis))):
        return Spectrum(values)
    return Spectrum(values, lax.stop_gradient(_slopes(kernel, basis, name)))


def _is_joint(kernel: Kernel) -> bool:
    return any(isinstance(part, JointKernel) for part in parts_of(kernel))


def _slopes(kernel: Kernel, basis: Basis, name: str) -> Inexact[Array, "factors N"]:
    lam, count = basis.eigenvalues, len(basis._factors)

    def at(lam: Array) -> Array:
        return evaluate(kernel, lam, name)

    if _is_joint(kernel):
        unmoved = jnp.zeros(count, lam.dtype)
        return jax.jacfwd(lambda shifts: values_on(kernel, basis, shifts))(unmoved).T
    if not isinstance(basis, FastBasis):
        # The Jacobian's diagonal is the slope even if the kernel also reads λmax.
        return jax.jacfwd(at)(lam).diagonal()[None]
    # That would take N² here. The highest frequency is moved apart from the rest instead.
    is_top = (lam == lam[-1]).astype(lam.dtype)
    slopes = sum(part * jax.jvp(at, (lam,), (part,))[1] for part in (is_top, 1 - is_top))
    return jnp.broadcast_to(slopes, (count, len(lam)))


def sandwich(basis: Basis, f: Spectrum, left: Array, right: Array | None = None) -> Array:
    """X·f(L)·Y*, given left = XU and right = YU. With no `right`, Y is the identity."""
    left = weighted(basis, f, left)
    return basis._backward(left.conj()).conj() if right is None else left @ adjoint(right)


def weighted(basis: Basis, f: Spectrum, left: Array) -> Array:
    """X·f(L)·U, given left = XU."""
    return left * f.values + _within_eigenspaces(_turned, basis, f, left)


def apply_spectrum(basis: Basis, f: Spectrum, x: Inexact[Array, "*batch N"]) -> Array:
    """f(L)x along the last axis."""
    left = basis._forward(x.reshape(-1, x.shape[-1])).conj()
    return sandwich(basis, f.map(jnp.conj), left).conj().reshape(x.shape)


def diagonal_of(basis: Basis, f: Spectrum) -> Array:
    """The diagonal of f(L), for a real f."""
    values = jnp.asarray(f.values)
    return basis._variances(values) + _within_eigenspaces(_spread, basis, f, values).real


def _laplacians(basis: Basis) -> list[Array | None]:
    return [f.laplacian if isinstance(f, FourierBasis) else None for f in basis._factors]


def _turned(basis: Basis, axis: int, turn: Array, slopes: Array, left: Array) -> Array:
    steps: list[Callable[[Array], Array]] = [lambda x: x] * len(basis._factors)
    steps[axis] = lambda x: x @ turn
    return basis._from_mesh(along_each(basis._to_mesh(left), steps)) * slopes


def _spread(basis: Basis, axis: int, turn: Array, slopes: Array, _: Array) -> Array:
    U, steps = basis._factors[axis].eigenvectors, [f._variances for f in basis._factors]
    steps[axis] = lambda psd: jnp.inner(psd, (U @ turn * U.conj()).real)  # type: ignore[assignment]
    return along_each(basis._to_mesh(slopes), steps).ravel()


def _within_eigenspaces(share: _Share, basis: Basis, f: Spectrum, like: Array) -> Array | int:
    """Zero, with the part of a derivative that lies between equal eigenvalues."""
    if f.slopes is None:
        return 0
    return _zero(share, _laplacians(basis), *lax.stop_gradient((basis, f.slopes, like)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero(
    share: _Share, laplacians: list[Array | None], basis: Basis, slopes: Array, like: Array
) -> Array:
    return jnp.zeros_like(like, jnp.result_type(basis._dtype, slopes, like))


@_zero.defjvp
@own_settings
def _zero_jvp(share: _Share, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, basis, slopes, like = primals
    total = zero = _zero(share, *primals)
    for axis, (factor, moved) in enumerate(zip(basis._factors, tangents[0], strict=True)):
        if moved is not None:
            pairs = repeated(factor.eigenvalues) & ~jnp.eye(factor._size, dtype=bool)
            turn = jnp.where(pairs, in_basis(factor.eigenvectors, moved), 0)
            total += share(basis, axis, turn, slopes[axis], like)
    return zero, total

"""Functions of a decomposed Laplacian, f(L) = U·f(Λ)·U*, with their exact derivative in L.

That derivative is U·(F ∘ U*dL·U)·U*, where F holds the divided differences of f. The basis's own
derivative yields every entry of F but those between equal eigenvalues. These are the slope f′(λ),
which a `Spectrum` carries for the purpose.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from gsp_jax.graphs.fourier import FourierBasis, in_basis, repeated
from gsp_jax.numerics import checks
from gsp_jax.numerics.linalg import adjoint
from gsp_jax.numerics.tracing import is_traced, own_settings, pytree
from gsp_jax.signals.kernels import Kernel


@pytree
class Spectrum:
    """A kernel at the eigenvalues. `slopes` is None if it is zero or no derivative can need it."""

    values: Inexact[Array, " N"]
    slopes: Inexact[Array, " N"] | None = None

    def map(self, function: Callable[..., Array], *others: "Spectrum") -> "Spectrum":
        """An elementwise function of this and other spectra, with slopes by the chain rule."""
        spectra = (self, *others)
        values = [jnp.asarray(s.values) for s in spectra]
        if all(s.slopes is None for s in spectra):
            return Spectrum(function(*values))
        slopes = [jnp.zeros_like(s.values) if s.slopes is None else s.slopes for s in spectra]
        return Spectrum(*jax.jvp(function, values, slopes))


def evaluate(kernel: Kernel, lam: Array, name: str, *, psd: bool = False) -> Array:
    """A kernel's values at `lam`, checked; `psd` also asks that they be real and not negative."""
    given = kernel(jnp.asarray(lam)) if callable(kernel) else kernel
    is_constant = callable(kernel) and np.ndim(given) == 0
    values = checks.numbers(jnp.ones_like(lam) * given if is_constant else given, name)
    if values.shape != lam.shape:
        raise ValueError(
            f"{name} must have one value for each of the {len(lam)} frequencies, "
            f"not shape {values.shape}"
        )
    return checks.nonnegative(values, name, "a PSD") if psd else checks.finite(values, name)


def spectrum_of(kernel: Kernel, basis: FourierBasis, name: str, *, psd: bool = False) -> Spectrum:
    """Evaluates a kernel on a basis."""
    with jax.ensure_compile_time_eval():
        values = evaluate(kernel, basis.eigenvalues, name, psd=psd)
    if not (callable(kernel) and is_traced(basis.laplacian)):
        return Spectrum(values)
    # The Jacobian's diagonal is the slope even if the kernel also reads λmax.
    jacobian = jax.jacfwd(lambda lam: evaluate(kernel, lam, name))(basis.eigenvalues)
    return Spectrum(values, lax.stop_gradient(jacobian.diagonal()))


def sandwich(basis: FourierBasis, f: Spectrum, left: Array, right: Array) -> Array:
    """X·f(L)·Y*, given left = XU and right = YU."""
    return (left * f.values) @ adjoint(right) + eigenspace_term(basis, f, left, right)


def eigenspace_term(basis: FourierBasis, f: Spectrum, left: Array, right: Array) -> Array:
    """Zero, with the part of `sandwich`'s derivative that lies between equal eigenvalues."""
    if f.slopes is None or basis.laplacian is None:
        return jnp.zeros((len(left), len(right)), left.dtype)
    fixed = lax.stop_gradient((basis.eigenvalues, basis.eigenvectors, f.slopes, left, right))
    return _within_eigenspaces(basis.laplacian, *fixed)


def apply_spectrum(basis: FourierBasis, f: Spectrum, x: Inexact[Array, "*batch N"]) -> Array:
    """f(L)x along the last axis."""
    U, rows = basis.eigenvectors, x.reshape(-1, x.shape[-1])
    return sandwich(basis, f.map(jnp.conj), rows.conj() @ U, U).conj().reshape(x.shape)


@jax.custom_jvp
def _within_eigenspaces(
    L: Array, lam: Array, U: Array, slopes: Array, left: Array, right: Array
) -> Array:
    return jnp.zeros((len(left), len(right)), jnp.result_type(U, slopes, left, right))


@_within_eigenspaces.defjvp
@own_settings
def _within_eigenspaces_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    _, lam, U, slopes, left, right = primals
    pairs = repeated(lam) & ~jnp.eye(len(lam), dtype=bool)
    differences = jnp.where(pairs, (slopes + slopes[:, None]) / 2, 0)
    tangent = left @ (differences * in_basis(U, tangents[0])) @ adjoint(right)
    return _within_eigenspaces(*primals), tangent

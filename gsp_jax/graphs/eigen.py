"""The eigendecomposition of a Laplacian, and its derivative by first-order perturbation theory.

LAPACK finds each eigenvalue to within eps·λmax. Where several small ones are lost in that error,
the Rayleigh–Ritz method refines them.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from gsp_jax.numerics import loops
from gsp_jax.numerics.batching import lazy_cond
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.decompositions import Eigenpairs, eigh
from gsp_jax.numerics.linalg import adjoint, epsilon, hermitian_part, one_if_zero, rounding
from gsp_jax.numerics.tracing import is_traced, own_settings

_AS_LARGE = 0.999  # An entry within this share of its eigenvector's largest ties with it.
_SQUARED_ROUNDINGS = 100  # What is left of a null vector's energy, in units of eps²·λmax.
_REFINED = 0.4  # Eigenvalues below this power of eps, beside the largest, are refined together.


def decompose(L: Inexact[Array, "N N"]) -> Eigenpairs:
    """Concrete values go step by step, so that an ordinary graph never compiles the refinement."""
    return (_traced_once if is_traced(L) else _eigenpairs)(L)


def resolution(eigenvalues: Float[Array, " N"]) -> Float[Array, ""]:
    """The least eigenvalue of D − A that can be told from 0."""
    return _SQUARED_ROUNDINGS * epsilon(eigenvalues) ** 2 * eigenvalues[-1]


def repeated(eigenvalues: Float[Array, " N"]) -> Bool[Array, "N N"]:
    """The pairs of eigenvalues that rounding cannot tell apart, the diagonal included."""
    return abs(eigenvalues[:, None] - eigenvalues) <= _unresolved_below(abs(eigenvalues).max())


def in_basis(U: Array, a: Array) -> Array:
    """U*AU for the Hermitian part of A."""
    return adjoint(U) @ hermitian_part(a) @ U


def _unresolved_below(largest: Array) -> Array:
    """An eigenvalue, or a gap, below this has lost two thirds of its digits beside the largest."""
    return epsilon(largest) ** (2 / 3) * largest


def _refined_below(largest: Array) -> Array:
    return epsilon(largest) ** _REFINED * largest


def _leading(U: Array) -> tuple[Array, Array]:
    """Where each column first comes within rounding of its largest entry."""
    return (abs(U) >= _AS_LARGE * abs(U).max(0)).argmax(0), jnp.arange(len(U))


def _signed(U: Array) -> Array:
    return U * jnp.sign(U[_leading(U)]).conj()


@jax.custom_jvp
def _eigenpairs(L: Array) -> Eigenpairs:
    pairs, needs_refining = _with_zeros_and_signs(L, *eigh(L))
    return pairs if jnp.iscomplexobj(L) else lazy_cond(needs_refining, _refined, pairs, L, pairs)


@compiled()
def _with_zeros_and_signs(L: Array, values: Array, U: Array) -> tuple[Eigenpairs, Array]:
    """Makes the zero eigenvalues exact, and fixes the eigenvectors' signs.

    It also says whether L is D − A with several eigenvalues that rounding has blurred. A kernel's
    scale goes with the usual weights, so the blur matters sooner if λmax is far above the median.
    """
    is_combinatorial = (abs(L.sum(1)) <= rounding(L) * L.diagonal().real).all()
    top, median = values[-1], one_if_zero(abs(values[len(L) // 2]))
    blurred = values < jnp.minimum(top / median * _unresolved_below(top), _refined_below(top))
    needs_refining = is_combinatorial & (blurred.sum() > 1)
    zero = abs(values) <= rounding(values) / 2 * abs(values).max()
    return (jnp.where(zero, 0, values), _signed(U)), needs_refining


@compiled()
def _refined(L: Array, pairs: Eigenpairs) -> Eigenpairs:
    """Rayleigh–Ritz on the blurred eigenvectors, again and again, with Lu as Σ wᵢⱼ·(uᵢ − uⱼ).

    LAPACK's eigenvalues are within eps·λmax, so a heavy edge hides all that the light ones make.
    Differences do not. Rounding also leaks the higher eigenvectors into the low ones. A small
    rotation takes that out of the vectors, and the Schur complement out of the values.
    """
    floor = resolution(pairs[0])

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        values, _, top = state
        return ((values < _refined_below(top)).sum() > 1) & (_unresolved_below(top) > floor)

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, U, top = state
        low = values < _refined_below(top)

        def with_image(k: Array, LU: Array) -> Array:
            return LU.at[:, k].set((L * (U[:, k] - U[:, k, None])).sum(1))

        coupling = U.T @ loops.fori_loop(low.sum(), with_image, jnp.zeros_like(U))
        leak = jnp.where(low, 0, 1 / values)[:, None] * coupling
        block = low[:, None] * coupling - coupling.T @ leak
        U = U - U @ (leak - leak.T)
        top = abs(block).sum(1).max()
        finer, turn = eigh(block + jnp.diag(2 * top * ~low))  # The rest is kept out of the way.
        finer = jnp.where(finer > jnp.maximum(rounding(top) * top, floor), finer, 0).at[0].set(0)
        return jnp.where(low, finer, values), jnp.where(low & (top > floor), U @ turn, U), top

    values, U, _ = loops.while_loop(unfinished, refine, (*pairs, pairs[0][-1]))
    return jax.lax.cummax(values), _signed(U)


@_eigenpairs.defjvp
@own_settings
def _eigenpairs_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Eigenpairs, Eigenpairs]:
    """First-order perturbation, without the turn inside a repeated eigenvalue.

    That turn is undefined for U, but not for f(L): `signals.spectrum` supplies its share.
    """
    values, U = _eigenpairs(*primals)
    moved = in_basis(U, tangents[0])
    gaps = jnp.where(repeated(values), jnp.inf, values - values[:, None])
    dU = U @ (moved * (1 / gaps))
    if jnp.iscomplexobj(U):
        dU -= 1j * U * (dU[_leading(U)].imag / U[_leading(U)].real)
    return (values, U), (moved.diagonal().real, dU)


_traced_once = compiled()(lambda L: _eigenpairs(L))

"""What every Fourier basis can do, and the one that holds its eigenvectors as a matrix."""

import abc
import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from gsp_jax.numerics import checks
from gsp_jax.numerics.linalg import power
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import is_traced, own_settings, pytree

_DISORDER = 1e-5  # Of λmax: so much is the rounding between equal eigenvalues.


class Basis(abc.ABC):
    """L = U·diag(λ)·U*. It is a pytree. Its transforms act along the last axis.

    Attributes:
        eigenvalues: The graph frequencies λ, (N,), ascending.
        eigenvectors: U, (N, N). A fast basis forms it only when it is asked for.
    """

    eigenvalues: Float[Array, " N"]
    eigenvectors: Inexact[Array, "N N"]

    @property
    def _size(self) -> int:
        return self.eigenvalues.shape[-1]

    @property
    def _dtype(self) -> np.dtype:
        """U's."""
        return self.eigenvalues.dtype

    @property
    def _factors(self) -> tuple["Basis", ...]:
        """The bases that it is the product of."""
        return (self,)

    @abc.abstractmethod
    def _forward(self, x: Array) -> Array:
        """U*x."""

    @abc.abstractmethod
    def _backward(self, spectrum: Array) -> Array:
        """U·spectrum."""

    @abc.abstractmethod
    def _variances(self, psd: Array) -> Array:
        """|U|²·psd, entry by entry: the diagonal of U·diag(psd)·U*."""

    def _rows(self, vertices: Int[Array, " K"]) -> Inexact[Array, "K N"]:
        """Returns these vertices' rows of U, with NaN for a vertex out of range."""
        impulses = (vertices[:, None] == jnp.arange(self._size)).astype(self._dtype)
        return self._forward(impulses / impulses.sum(1, keepdims=True)).conj()

    def _to_mesh(self, spectrum: Array) -> Array:
        """(..., N) by ascending frequency, as (..., n₁, n₂, …) by each factor's."""
        return spectrum

    def _from_mesh(self, mesh: Array) -> Array:
        return mesh

    def _without_laplacians(self) -> Self:
        """Drops the Laplacians that no derivative can flow through, so that they are not copied."""
        return self


class FastBasis(Basis):
    """A basis that transforms without U."""

    @property
    @own_settings
    def eigenvectors(self) -> Inexact[Array, "N N"]:  # type: ignore[override]
        step = f"the matrix of {self._size:,} eigenvectors"
        require_memory(4 * self._size**2, self._dtype, step, "use gsp.fourier_transform")
        return self._backward(jnp.eye(self._size, dtype=self._dtype)).T


@pytree
class FourierBasis(Basis):
    """The decomposition L = U·diag(λ)·U*. It may stand wherever L does, and is a pytree.

    Attributes:
        eigenvalues: The graph frequencies λ, (N,), ascending. Whatever counts frequencies, as
            `BandlimitedKernel` does, refuses another order; spectral sampling also takes the DFT's.
        eigenvectors: U, (N, N), with orthonormal columns.
        laplacian: The matrix that was decomposed, through which gradients at repeated eigenvalues
            flow. Leave it out when you build a basis of your own.

    Examples:
        >>> U = np.array([[1, 1], [1, -1]]) / 2**0.5
        >>> edge = gsp.FourierBasis(np.array([0.0, 2.0]), U)
        >>> print(gsp.filter_signals(edge, lambda lam: lam, [1.0, 0.0]))
        [ 1. -1.]
    """

    eigenvalues: Float[Array, " N"]
    eigenvectors: Inexact[Array, "N N"]
    laplacian: Inexact[Array, "N N"] | None = None

    def __repr__(self) -> str:
        U = self.eigenvectors  # JAX fills pytrees with other things than arrays too.
        if not np.ndim(U):
            return "<FourierBasis>"
        return f"<FourierBasis: {U.shape[-1]} vertices, {U.dtype}>"

    @property
    def _size(self) -> int:
        return np.shape(self.eigenvectors)[-1]

    @property
    def _dtype(self) -> np.dtype:
        return jnp.result_type(self.eigenvectors)

    def _forward(self, x: Array) -> Array:
        return jnp.matmul(x, self.eigenvectors.conj())

    def _backward(self, spectrum: Array) -> Array:
        return jnp.inner(spectrum, self.eigenvectors)

    def _variances(self, psd: Array) -> Array:
        return jnp.inner(psd, power(self.eigenvectors))

    def _rows(self, vertices: Int[Array, " K"]) -> Inexact[Array, "K N"]:
        return checks.take(self.eigenvectors, vertices)

    def _without_laplacians(self) -> Self:
        return self if is_traced(self.laplacian) else dataclasses.replace(self, laplacian=None)


def require_ascending(x: Array, lam: Array, what: str, or_circular: bool = False) -> Array:
    """Returns `x`, for a step that counts the frequencies from the lowest.

    The DFT's order, up and then down again, is a ring's own. It passes if `or_circular`.
    """
    lam = checks.host(lam)
    slack = _DISORDER * abs(lam).max()
    ascending = (lam[1:] - lam[:-1] >= -slack).all()
    circular = or_circular & (abs(lam[1:] - lam[:0:-1]) <= slack).all()
    message = (
        f"{what} needs the basis's eigenvalues in ascending order: sort them, and the eigenvectors "
        "with them"
    )
    return checks.screen(x, ascending | circular, message)

"""Priors that are given by their covariance Γ, and random signals that have it.

A prior holds the graph in the form that its problem needs, so that the samplings need not.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from gsp_jax.graphs.basis import Basis, FourierBasis
from gsp_jax.graphs.eigen import resolution
from gsp_jax.graphs.fourier import Graph, dense_basis, required, vertex_count
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.decompositions import compressed, matrix_sqrt, semidefinite_root
from gsp_jax.numerics.linalg import adjoint, apply_matrix, one_if_zero, power, sqrt_or_zero
from gsp_jax.numerics.meshes import concretely
from gsp_jax.numerics.tracing import is_traced, pytree, static
from gsp_jax.priors.precision import PrecisionForm, precision_form
from gsp_jax.signals.expansion import TOLERANCE, tabulate
from gsp_jax.signals.filtering import filter_by_values, spectrum_on
from gsp_jax.signals.kernels import Kernel, PrecisionKernel, parts_of
from gsp_jax.signals.spectrum import Spectrum, apply_spectrum, diagonal_of, sandwich, spectrum_of


class NullSpace(NamedTuple):
    """The modes of frequency 0 that an intrinsic prior leaves free, as rows."""

    columns: Inexact[Array, "P N"]  # Zeros for one that a traced PSD turns out not to leave free.
    precision: Float[Array, " P"]  # 0; or for such a one, 1.


@pytree
class Stationary:
    """Γ = U·psd(Λ)·U*, on a Fourier basis."""

    graph: Basis
    psd: Spectrum
    null_precision: Float[Array, ""] | None = None  # 1/psd at λ = 0, if that may be 0.

    def without_null_space(self) -> tuple["Stationary", NullSpace]:
        """A proper prior, and the modes to add as a drift. On those, any finite power will do.

        If L is traced, the graph is taken to be connected, and any other gives NaN.
        """
        basis, lam = self.graph, checks.host(self.graph.eigenvalues)
        modes = np.zeros(1, int) if is_traced(lam) else np.flatnonzero(lam == 0)
        is_mode = modes[:, None] == np.arange(basis._size)
        is_flat = (self.psd.values == jnp.inf) & is_mode.any(0)
        level = lax.stop_gradient(one_if_zero(jnp.where(is_flat, 0, self.psd.values).max()))
        psd = self.psd.map(lambda values: jnp.where(is_flat, level, values))
        columns = basis._backward((is_mode & is_flat).astype(basis._dtype))
        precision = jnp.where(is_flat[modes], cast(Array, self.null_precision), 1)
        return Stationary(basis, psd), NullSpace(columns, precision)

    def variances(self) -> Float[Array, " N"]:
        return diagonal_of(self.graph, self.psd)

    def times(self, x: Inexact[Array, "*batch N"]) -> Inexact[Array, "*batch N"]:
        return apply_spectrum(self.graph, self.psd, x)

    def root(self) -> "CovarianceRoot":
        return CovarianceRoot(self.colour(jnp.eye(self.graph._size, dtype=self.graph._dtype)))

    def colour(self, white: Inexact[Array, "*batch N"]) -> Inexact[Array, "*batch N"]:
        """Γ^½ times each row."""
        return apply_spectrum(self.graph, self.psd.map(sqrt_or_zero), white)

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.colour(jax.random.normal(key, shape, self.graph._dtype))

    @compiled()
    def todense(self) -> Inexact[Array, "N N"]:
        return sandwich(self.graph, self.psd, self.graph.eigenvectors)


@pytree
class CovarianceMatrix:
    """Any Γ. It needs a basis only if a sampling does."""

    matrix: Inexact[Array, "N N"]
    graph: Basis | None = None
    # Whether the noise is known to keep every solve well-posed, so that Cholesky's factor will do.
    is_well_posed: bool = static(default=False)

    def variances(self) -> Float[Array, " N"]:
        return self.matrix.diagonal().real

    def times(self, x: Inexact[Array, "*batch N"]) -> Inexact[Array, "*batch N"]:
        return apply_matrix(self.matrix, x)

    def root(self) -> "CovarianceRoot":
        return CovarianceRoot(matrix_sqrt(self.matrix).T)

    def colour(self, white: Inexact[Array, "*batch N"]) -> Inexact[Array, "*batch N"]:
        return self.root().colour(white)

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        white = jax.random.normal(key, shape, self.matrix.dtype)
        return white @ semidefinite_root(self.matrix)[0].conj()

    def todense(self) -> Inexact[Array, "N N"]:
        return jnp.asarray(self.matrix)


class PosteriorCovariance(abc.ABC):
    """The covariance of a `Posterior`. It is a pytree, and may stand wherever `cov_x` does."""

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def times(self, x: Inexact[Array, "*batch N"]) -> Inexact[Array, "*batch N"]: ...

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array: ...

    @abc.abstractmethod
    def todense(self) -> Inexact[Array, "N N"]: ...

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.todense(), dtype)

    def __repr__(self) -> str:
        return "<posterior covariance: gsp.covariance_matrix forms its entries>"

    def checked(self, size: int) -> Self:
        if self.size != size:
            raise ValueError(f"cov_x is a posterior of {self.size} vertices, and L has {size}")
        return self


@pytree
class CovarianceRoot(PosteriorCovariance):
    """Γ = Σ xx* over N signals x. It is semidefinite whatever their rounding."""

    rows: Inexact[Array, "N N"]
    graph: Basis | None = None

    @classmethod
    def of_sum(cls, *parts: Inexact[Array, "M N"]) -> Self:
        """Returns a root of a sum of covariances, whose roots have N rows or more in all."""
        return cls(compressed(jnp.vstack(parts)))

    @property
    def size(self) -> int:
        return self.rows.shape[-1]

    def variances(self) -> Float[Array, " N"]:
        return power(self.rows).sum(0)

    def times(self, x: Inexact[Array, "*batch N"]) -> Inexact[Array, "*batch N"]:
        return x @ adjoint(self.rows) @ self.rows

    def root(self) -> Self:
        return self

    def colour(self, white: Inexact[Array, "*batch N"]) -> Inexact[Array, "*batch N"]:
        return white @ self.rows

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.colour(jax.random.normal(key, shape, self.rows.dtype))

    @compiled()
    def todense(self) -> Inexact[Array, "N N"]:
        return self.rows.T @ self.rows.conj()


@pytree
class White:
    """Γ = I. The covariance of its samples by W is W*W."""

    graph: Basis | None

    psd: ClassVar[None] = None


@pytree
class SparseStationary:
    """Γ = psd(L) for a sparse L, whose eigenvectors are not known."""

    graph: SparseLaplacian
    psd: Spectrum  # At the Chebyshev nodes.
    form: PrecisionForm | None  # Of 1/psd, if the kernel is known to have one.
    may_be_intrinsic: bool = static()


Covariance: TypeAlias = Stationary | CovarianceMatrix | CovarianceRoot
"""A prior whose entries can be formed."""


def is_psd(cov_x: Kernel) -> bool:
    """Whether `cov_x` is given by frequency, and so needs the graph."""
    if isinstance(cov_x, PosteriorCovariance):
        return False
    return callable(cov_x) or checks.numbers(cov_x, "cov_x").ndim != 2


def covariance_of(
    cov_x: Kernel, basis: Basis | None, size: int, intrinsic: bool = False, name: str = "cov_x"
) -> Covariance:
    """`cov_x`, checked. With `intrinsic`, a PSD may be infinite at λ = 0."""
    if isinstance(cov_x, CovarianceRoot):
        return CovarianceRoot(cov_x.checked(size).rows, basis)
    if isinstance(cov_x, PosteriorCovariance):
        return CovarianceMatrix(cov_x.checked(size).todense(), basis)
    if not is_psd(cov_x):
        return CovarianceMatrix(checks.covariance(cov_x, name, size), basis)
    basis = required(basis)
    psd = spectrum_of(cov_x, basis, name, psd=True, intrinsic=intrinsic)
    psd = dataclasses.replace(psd, values=_resolved(cov_x, basis, psd.values))
    if not (intrinsic and may_be_intrinsic(cov_x, psd.values)):
        return Stationary(basis, psd)
    form = precision_form(cov_x, psd.values.dtype)
    return Stationary(basis, psd, form.q[0] if form else jnp.zeros_like(psd.values[0]))


def sparse_prior(cov_x: Kernel, L: SparseLaplacian, intrinsic: bool = False) -> SparseStationary:
    """The same for a kernel on a sparse graph."""
    psd = spectrum_on(L, cov_x, "cov_x", psd=True, intrinsic=intrinsic)
    form = precision_form(cov_x, psd.values.dtype)
    return SparseStationary(L, psd, form, may_be_intrinsic(cov_x, psd.values))


def _resolved(kernel: Kernel, basis: Basis, values: Array) -> Array:
    """Refuses a PSD that tells apart eigenvalues which rounding has all made 0."""
    lam = checks.host(basis.eigenvalues)
    if (
        not callable(kernel)
        or not isinstance(basis, FourierBasis)
        or not (is_traced(lam) or sum(lam == 0) > 1)
    ):
        return values
    with concretely():
        moved = checks.host(
            spectrum_of(
                kernel, FourierBasis(lam + resolution(lam), basis.eigenvectors), "cov_x"
            ).values
        )
    first = checks.host(values)[0]
    is_level = (abs(moved[0] - first) <= TOLERANCE * checks.host(values).max()) | (
        (lam == 0).sum() < 2
    )
    message = (
        f"cov_x varies among eigenvalues that {lam.dtype} cannot tell from 0, since L's weights "
        "span so many orders of magnitude: cap the heaviest, or use float64"
    )
    return checks.screen(values, is_level, message)


def may_be_intrinsic(kernel: Kernel, values: Array) -> bool:
    """Whether a PSD may be infinite at λ = 0. Under a trace, only a `PrecisionKernel` may."""
    if not is_traced(values):
        return bool(np.isinf(values).any())
    constants = [
        checks.host(k._checked())[0] for k in parts_of(kernel) if isinstance(k, PrecisionKernel)
    ]
    return is_traced(constants) or 0 in constants


@takes_graph
def covariance_matrix(L: Graph, cov_x: Kernel) -> Inexact[Array, "N N"]:
    """Returns the covariance U·cov_x(Λ)·U* of a stationary signal.

    Args:
        L: The dense (N, N) Laplacian, or its basis.
        cov_x: A PSD, as a function of λ or its (N,) values, or a posterior's covariance. A matrix
            is checked and returned.

    Returns:
        The (N, N) matrix.

    Raises:
        ValueError: If the PSD is negative or not finite, or if L is sparse and `cov_x` is a PSD.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> cov = gsp.covariance_matrix(L, lambda lam: 1 / (1 + lam))
        >>> np.allclose(cov, np.linalg.inv(np.eye(3) + L), atol=1e-5)
        True
    """
    basis = dense_basis(L, "a covariance matrix") if is_psd(cov_x) else None
    return covariance_of(cov_x, basis, vertex_count(L)).todense()


@takes_graph
def draw_signals(
    key: PRNGKeyArray,
    L: Graph,
    cov_x: Kernel,
    shape: int | tuple[int, ...] = (),
    *,
    tolerance: float = TOLERANCE,
) -> Inexact[Array, "*shape N"]:
    """Draws Gaussian signals of zero mean and the covariance `cov_x`.

    For a PSD they are U·√psd(Λ)·U*·w, where w is white noise. They are circular complex if the
    basis or the matrix is complex.

    Args:
        key: A random key.
        L: The (N, N) Laplacian, dense or sparse, or its basis.
        cov_x: A PSD, as a function of λ or its (N,) values, an (N, N) covariance, or a posterior's.
            Add the posterior's mean to its draws.
        shape: The leading axes of the result.
        tolerance: The relative error allowed if L is sparse.

    Returns:
        Signals, (*shape, N).

    Raises:
        ValueError: If `cov_x` is no PSD or covariance; or on a sparse graph, if its square root is
            too sharp for a Chebyshev series.

    Examples:
        >>> L = gsp.laplacian(gsp.ring_graph(8))
        >>> psd = gsp.HeatKernel(2.0).with_variance(L, 1.0)
        >>> x = gsp.draw_signals(jax.random.key(0), L, psd, 10_000)
        >>> print(x.shape, f"{x.var():.1f}")
        (10000, 8) 1.0
    """
    size, tolerance = vertex_count(L), checks.fraction(tolerance, "tolerance")
    axes = shape if isinstance(shape, tuple | list) else (shape,)
    shape = (*(checks.integer(axis, "shape") for axis in axes), size)
    if isinstance(cov_x, PosteriorCovariance):
        drawn = _draw(cov_x.checked(size), key, shape)
        message = "a draw from the posterior failed: use float64, or a larger cov_noise"
        return drawn if is_traced(drawn) else checks.screen(drawn, np.isfinite(drawn), message)
    if isinstance(L, SparseLaplacian) and callable(cov_x):
        root = sqrt_or_zero(jnp.asarray(tabulate(cov_x, L, "cov_x", psd=True)))
        white = _white(key, shape, L.dtype)
        return filter_by_values(L, root, white, tolerance, "the square root of cov_x")
    basis = dense_basis(L, "cov_x as an array of PSD values") if is_psd(cov_x) else None
    return _draw(covariance_of(cov_x, basis, size), key, shape)


_white = compiled("shape", "dtype")(jax.random.normal)
_draw = compiled("shape")(lambda prior, key, shape: prior.draw(key, shape))

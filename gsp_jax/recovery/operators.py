"""Samplings that have been checked and evaluated: S* and S on signals, and S* as a matrix.

Each takes the basis from the problem's prior, so that a recovery holds it once. On a sparse graph,
only a `Selection`'s own methods apply, which take signals as columns.
"""

import abc
import dataclasses
from typing import Literal, Self, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from gsp_jax.graphs.basis import Basis, FastBasis, FourierBasis
from gsp_jax.graphs.fourier import required
from gsp_jax.numerics import checks
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.exporting import is_at_least
from gsp_jax.numerics.gathering import rows_at
from gsp_jax.numerics.linalg import adjoint, one_if_zero
from gsp_jax.numerics.tracing import nan_unless, pytree, static
from gsp_jax.signals.filtering import as_columns
from gsp_jax.signals.spectrum import Spectrum, apply_spectrum, sandwich


@pytree
class Sampler(abc.ABC):
    """S* = P*·kernel(L): a filter, and then a map P* from N vertices to K samples."""

    size: int = static()
    count: int = static()
    kernel: Spectrum | None

    @abc.abstractmethod
    def _analyse(self, basis: Basis | None, x: Array) -> Array: ...

    @abc.abstractmethod
    def _synthesise(self, basis: Basis | None, c: Array) -> Array: ...

    @abc.abstractmethod
    def rows(self, basis: Basis | None) -> Inexact[Array, "K N"]:
        """S* as a matrix."""

    @property
    def present(self) -> Bool[Array, " K"] | None:
        """Which samples are there, or None for all."""
        return None

    @property
    def gains(self) -> Array:
        """The kernel's values."""
        return np.ones((), np.float32) if self.kernel is None else self.kernel.values  # type: ignore[return-value]

    @property
    def conjugate_kernel(self) -> Spectrum:
        """The filter that stands in S itself."""
        assert self.kernel is not None
        return self.kernel.map(jnp.conj) if jnp.iscomplexobj(self.kernel.values) else self.kernel

    def after(self, f: Spectrum | None) -> Self:
        """The sampler whose S* is S*·f(L)."""
        both = f.map(jnp.multiply, self.kernel) if f and self.kernel else f or self.kernel
        return dataclasses.replace(self, kernel=both)

    @compiled()
    def analyse(
        self, basis: Basis | None, x: Inexact[Array, "*batch N"]
    ) -> Inexact[Array, "*batch K"]:
        """S*x."""
        is_transformed = self.kernel or isinstance(self, Folding)
        if isinstance(basis, FourierBasis) and is_transformed and is_many(x, self.count):
            return jnp.inner(x, self.rows(basis))
        return self._analyse(basis, x)

    def synthesise(
        self, basis: Basis | None, c: Inexact[Array, "*batch K"]
    ) -> Inexact[Array, "*batch N"]:
        """Sc."""
        return c @ self.rows(basis).conj() if is_many(c, self.count) else self._synthesise(basis, c)

    def _filtered(self, basis: Basis | None, x: Array) -> Array:
        return x if self.kernel is None else apply_spectrum(required(basis), self.kernel, x)

    def _filtered_back(self, basis: Basis | None, x: Array) -> Array:
        return apply_spectrum(required(basis), self.conjugate_kernel, x) if self.kernel else x

    def _rows_of(self, basis: Basis | None, P: Inexact[Array, "N K"]) -> Inexact[Array, "K N"]:
        # On a CPU, a product with its left factor transposed runs at half speed: copy it first.
        rows = lax.optimization_barrier(adjoint(P))
        if self.kernel is None:
            return rows
        return sandwich(required(basis), self.kernel, required(basis)._forward(rows.conj()).conj())


@pytree
class Columns(Sampler):
    """P is any matrix."""

    matrix: Inexact[Array, "N K"]
    mask: Bool[Array, " K"] | None = None  # An absent sample's column is zero.

    @property
    def present(self) -> Array | None:
        return self.mask

    def _analyse(self, basis: Basis | None, x: Array) -> Array:
        return checks.masked(self._filtered(basis, x) @ self.matrix.conj(), self.mask)

    def _synthesise(self, basis: Basis | None, c: Array) -> Array:
        return self._filtered_back(basis, jnp.inner(c, self.matrix))

    def rows(self, basis: Basis | None) -> Array:
        return self._rows_of(basis, self.matrix)


@pytree
class Selection(Sampler):
    """P is sparse. Without `samples` and `weights`, each sample is one vertex as it is."""

    vertices: Int[Array, " E"]
    mask: Bool[Array, " K"] | None = None  # An absent sample's column is zero.
    samples: Int[Array, " E"] | None = None
    weights: Inexact[Array, " E"] | None = None

    @property
    def present(self) -> Array | None:
        return self.mask

    def at(self, vertices: Int[Array, " K"]) -> "Selection":
        """The same kernel's samples at other vertices, with none absent."""
        return Selection(self.size, len(vertices), self.kernel, vertices)

    @property
    def anywhere(self) -> "Selection":
        """What every set of vertices shares, so that a `vmap` over the sets does not vary it."""
        return self.at(jnp.zeros(0, int))

    def _analyse(self, basis: Basis | None, x: Array) -> Array:
        x = self._filtered(basis, x)
        if self.weights is None:
            return checks.masked(checks.take(x, self.vertices, -1), self.mask)
        return self.select(as_columns(x)).T.reshape(*x.shape[:-1], self.count)

    def _synthesise(self, basis: Basis | None, c: Array) -> Array:
        x = self.spread(as_columns(c)).T.reshape(*c.shape[:-1], self.size)
        return self._filtered_back(basis, x + 0 * c[..., :1])  # NaN if the solve failed.

    def rows(self, basis: Basis | None) -> Array:
        if self.weights is None:
            return self.masked(
                rows_at(_vertex_rows, (basis, self.anywhere), self.vertices, self.size)
            )
        zeros = jnp.zeros((self.size, self.count), self.weights.dtype)
        return self.masked(
            self._rows_of(basis, zeros.at[self.vertices, self.samples].add(self.weights))
        )

    def select(self, x: Inexact[Array, "N B"]) -> Inexact[Array, "K B"]:
        """P*x."""
        terms = checks.take(x, self.vertices)
        if self.samples is None or self.weights is None:
            return self.masked(terms)
        terms = self.weights.conj()[:, None] * terms
        return self.masked(jax.ops.segment_sum(terms, self.samples, self.count))

    def spread(self, c: Inexact[Array, "K B"]) -> Inexact[Array, "N B"]:
        """Pc."""
        terms = self.masked(c)
        if self.samples is not None and self.weights is not None:
            terms = self.weights[:, None] * jnp.asarray(terms)[self.samples]
        return jax.ops.segment_sum(terms, self.vertices, self.size)

    def masked(self, c: Inexact[Array, "K B"]) -> Inexact[Array, "K B"]:
        """Puts 0 in the rows of absent samples."""
        return c if self.mask is None else jnp.where(self.mask[:, None], c, 0)

    def padded(self, count: int) -> "Selection":
        """Concrete samples of single vertices, followed by absent ones up to this count."""
        present = np.ones(self.count, bool) if self.mask is None else self.mask
        vertices, mask = (padded_to(count, a) for a in (self.vertices, present))
        return Selection(self.size, count, self.kernel, vertices, mask)

    def powered(self, exponent: int) -> "Selection":
        """Raises the size of each entry to a power."""
        if self.weights is None:
            return self
        return dataclasses.replace(self, weights=abs(self.weights) ** exponent)

    def with_lengths(self, dtype: np.dtype) -> tuple["Selection", Array]:
        """Marks the empty columns absent, and returns each column's length, or 1 if absent."""
        if self.weights is None:
            return self, jnp.ones(self.count, dtype)
        ones = jnp.ones((self.size, 1), dtype)
        squares = lax.stop_gradient(self.powered(2)).select(ones)[:, 0]
        return dataclasses.replace(self, mask=squares != 0), jnp.sqrt(one_if_zero(squares))


@pytree
class Folding(Sampler):
    """P* = U_r·D·U*, where D adds frequency i into bin i mod K."""

    reduced_basis: Inexact[Array, "K K"] | None = None

    def _analyse(self, basis: Basis | None, x: Array) -> Array:
        return self.from_bins(fold(self.gains * required(basis)._forward(x), self.count))

    def _synthesise(self, basis: Basis | None, c: Array) -> Array:
        return required(basis)._backward(unfold(self.to_bins(c), self.size) * self.gains.conj())

    def rows(self, basis: Basis | None) -> Array:
        columns = folded_columns(required(basis), self.count, self.gains.conj())
        return self.from_bins(columns.conj()).T

    def from_bins(self, bins: Array) -> Array:
        """U_r times each row."""
        return bins if self.reduced_basis is None else bins @ self.reduced_basis.T

    def to_bins(self, y: Array) -> Array:
        """U_r* times each row."""
        return y if self.reduced_basis is None else y @ self.reduced_basis.conj()


def is_pointwise(S: Sampler) -> TypeGuard[Selection]:
    """Whether each sample is one vertex of the filtered signal."""
    return isinstance(S, Selection) and S.weights is None


def is_many(signals: Array, count: int) -> bool:
    """Whether there are enough signals to repay forming a K×N matrix."""
    return is_at_least(2 * signals.size, count * signals.shape[-1])


def fold(spectrum: Inexact[Array, "*batch N"], size: int) -> Inexact[Array, "*batch K"]:
    """Adds frequency i into bin i mod K."""
    padding = [(0, 0)] * (spectrum.ndim - 1) + [(0, -spectrum.shape[-1] % size)]
    padded = jnp.pad(spectrum, padding)
    return padded.reshape(*padded.shape[:-1], padded.shape[-1] // size, size).sum(-2)


def unfold(bins: Inexact[Array, "*batch K"], size: int) -> Inexact[Array, "*batch N"]:
    """Copies bin i mod K to frequency i: the adjoint of `fold`."""
    return jnp.tile(bins, -(-size // bins.shape[-1]))[..., :size]


def folded_columns(basis: Basis, count: int, kernel: Array) -> Inexact[Array, "N K"]:
    """U·diag(kernel)·Dᵀ: what each bin adds to the signal."""
    if not isinstance(basis, FastBasis):
        return fold(basis.eigenvectors * kernel, count)
    return basis._backward(unfold(jnp.eye(count, dtype=basis._dtype), basis._size) * kernel).T


def _vertex_rows(shared: tuple[Basis | None, Selection], vertices: Array) -> Array:
    basis, S = shared
    if S.kernel is not None:
        return sandwich(required(basis), S.kernel, required(basis)._rows(vertices))
    chosen = vertices[:, None] == jnp.arange(S.size)
    return nan_unless(chosen.any(1, keepdims=True), chosen.astype(jnp.float32))


def padded_to(
    count: int, x: Table, axis: int = 0, mode: Literal["constant", "edge"] = "constant"
) -> Array:
    """Pads an axis of samples on the host, with zeros or with its last entry repeated."""
    widths = [(0, 0)] * x.ndim
    widths[axis] = (0, count - x.shape[axis])
    return checks.host(np.pad(x, widths, mode))

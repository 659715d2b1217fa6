"""What a resolved sampling does: S* and S on signals, and S* as a matrix."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Inexact

from gsp_jax.graphs.basis import Basis, FastBasis, FourierBasis
from gsp_jax.graphs.fourier import Graph, dense_basis, required, vertex_count
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.exporting import is_at_least
from gsp_jax.numerics.gathering import rows_at
from gsp_jax.numerics.linalg import adjoint, apply_matrix
from gsp_jax.numerics.tracing import nan_unless
from gsp_jax.priors.covariance import Covariance
from gsp_jax.recovery.sampling import (
    Folding,
    Resolved,
    Sampling,
    VertexSampling,
    Vertices,
    needs_basis,
    resolve,
    sample_count,
)
from gsp_jax.recovery.selection import Selection
from gsp_jax.signals.expansion import TOLERANCE
from gsp_jax.signals.filtering import as_columns, filter_signals
from gsp_jax.signals.spectrum import Spectrum, apply_spectrum, sandwich


@takes_graph
def sample(
    L: Graph, S: Sampling, x: ArrayLike, *, tolerance: float = TOLERANCE
) -> Inexact[Array, "*batch K"]:
    """The samples S*x. No noise is added.

    Args:
        L: A Laplacian or its basis.
        S: A sampling, or an (N, K) matrix, which may be sparse.
        x: Signals, (..., N).
        tolerance: The relative error allowed in the filter if L is sparse.

    Returns:
        Samples, (..., K), with 0 for one that is absent.
    """
    size = vertex_count(L)
    x = checks.signals(x, "x", size)
    if isinstance(L, SparseLaplacian) and isinstance(S, VertexSampling) and S.kernel is not None:
        x = filter_signals(L, S.kernel, x, tolerance=tolerance)
        S = dataclasses.replace(S, kernel=None)
    basis = dense_basis(L, "spectral sampling") if needs_basis(S) else None
    return analyse(basis, resolve(S, basis, size, "S"), x)


@compiled()
def analyse(
    basis: Basis | None, S: Resolved, x: Inexact[Array, "*batch N"]
) -> Inexact[Array, "*batch K"]:
    """S*x."""
    if isinstance(basis, FourierBasis) and needs_basis(S) and is_many(x, sample_count(S)):
        return jnp.inner(x, sampled_rows(basis, S, x.shape[-1]))
    if isinstance(S, Vertices):
        filtered = x if S.kernel is None else apply_spectrum(required(basis), S.kernel, x)
        return checks.masked(checks.take(filtered, S.vertices, -1), S.mask)
    if isinstance(S, Folding):
        return from_bins(S, fold(gains(S) * required(basis)._forward(x), S.size))
    if isinstance(S, Selection):
        return S.select(as_columns(x)).T.reshape(*x.shape[:-1], S.count)
    return x @ S.conj()


def synthesise(
    basis: Basis | None,
    S: Resolved,
    size: int,
    c: Inexact[Array, "*batch K"],
    f: Covariance | None = None,
) -> Inexact[Array, "*batch N"]:
    """ΓSc for a covariance f in either form, or Sc."""
    if is_many(c, c.shape[-1]):
        return c @ sampled_rows(basis, S, size, f).conj()
    if isinstance(f, jax.Array):
        return apply_matrix(f, synthesise(basis, S, size, c))
    if isinstance(S, Folding):
        spectrum = unfold(to_bins(S, c), size) * jnp.conj(gains(S))
        return required(basis)._backward(spectrum if f is None else spectrum * f.values)
    if isinstance(S, Vertices):
        zeros = jnp.broadcast_to(0 * c[..., :1], (*c.shape[:-1], size))  # NaN if the solve failed.
        x = zeros.at[..., S.vertices].add(checks.masked(c, S.mask))
        f = _times(f, None if S.kernel is None else S.kernel.map(jnp.conj))
    elif isinstance(S, Selection):
        x = S.spread(as_columns(c)).T.reshape(*c.shape[:-1], size)
    else:
        x = jnp.inner(c, S)
    return x if f is None else apply_spectrum(required(basis), f, x)


def is_many(signals: Array, count: int) -> bool:
    """Whether there are enough signals to repay forming a K×N matrix."""
    return is_at_least(2 * signals.size, count * signals.shape[-1])


def _times(f: Spectrum | None, g: Spectrum | None) -> Spectrum | None:
    return f.map(jnp.multiply, g) if f and g else f or g


def gains(S: Vertices | Folding) -> Array | int:
    """The kernel's values."""
    return 1 if S.kernel is None else S.kernel.values


def fold(spectrum: Inexact[Array, "*batch N"], size: int) -> Inexact[Array, "*batch K"]:
    """Adds frequency i into bin i mod K."""
    padding = [(0, 0)] * (spectrum.ndim - 1) + [(0, -spectrum.shape[-1] % size)]
    padded = jnp.pad(spectrum, padding)
    return padded.reshape(*padded.shape[:-1], padded.shape[-1] // size, size).sum(-2)


def unfold(bins: Inexact[Array, "*batch K"], size: int) -> Inexact[Array, "*batch N"]:
    """Copies bin i mod K to frequency i: the adjoint of `fold`."""
    return jnp.tile(bins, -(-size // bins.shape[-1]))[..., :size]


def from_bins(S: Folding, bins: Array) -> Array:
    """U_r times each row."""
    return bins if S.reduced_basis is None else bins @ S.reduced_basis.T


def to_bins(S: Folding, y: Array) -> Array:
    """U_r* times each row."""
    return y if S.reduced_basis is None else y @ S.reduced_basis.conj()


def sampled_rows(
    basis: Basis | None, S: Resolved, size: int, f: Covariance | None = None
) -> Inexact[Array, "K N"]:
    """S*Γ for a resolved sampling and a covariance f in either form, or S* itself."""
    if isinstance(S, Vertices):
        part = functools.partial(_vertex_rows, size)
        rows = rows_at(part, (basis, S.kernel, f), S.vertices, size)
        return rows if S.mask is None else rows * S.mask[:, None]
    if isinstance(f, jax.Array):
        return sampled_rows(basis, S, size) @ f
    if isinstance(S, Folding):
        f = _times(f, S.kernel)
        return from_bins(
            S, folded_columns(required(basis), S.size, 1 if f is None else f.values.conj()).conj()
        ).T
    # On a CPU, a product with its left factor transposed runs at half speed: copy it first.
    rows = lax.optimization_barrier(adjoint(S.todense() if isinstance(S, Selection) else S))
    if f is None:
        return rows
    return sandwich(required(basis), f, required(basis)._forward(rows.conj()).conj())


def folded_columns(basis: Basis, count: int, kernel: Array | int) -> Inexact[Array, "N K"]:
    """U·diag(kernel)·Dᵀ: what each bin adds to the signal."""
    if not isinstance(basis, FastBasis):
        return fold(basis.eigenvectors * kernel, count)
    return basis._backward(unfold(jnp.eye(count, dtype=basis._dtype), basis._size) * kernel).T


def _vertex_rows(
    size: int,
    shared: tuple[Basis | None, Spectrum | None, Covariance | None],
    vertices: Array,
) -> Array:
    basis, kernel, f = shared
    if isinstance(f, jax.Array):
        if kernel is None:
            return checks.take(f, vertices)
        rows = _vertex_rows(size, (basis, kernel, None), vertices)
        return rows @ f.astype(jnp.result_type(rows, f))  # JAX 0.8 warns if the gradient must cast.
    if (f := _times(f, kernel)) is not None:
        return sandwich(required(basis), f, required(basis)._rows(vertices))
    chosen = vertices[:, None] == jnp.arange(size)
    return nan_unless(chosen.any(1, keepdims=True), chosen.astype(jnp.float32))

"""Descriptions of how a signal is sampled, and their checks."""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Inexact, Int

from gsp_jax.graphs.basis import Basis, FourierBasis, require_ascending
from gsp_jax.graphs.fourier import required
from gsp_jax.graphs.laplacian import Sparse
from gsp_jax.numerics import checks
from gsp_jax.numerics.linalg import probe
from gsp_jax.numerics.tracing import as_pytree, is_traced, own_settings, pytree, static
from gsp_jax.recovery.selection import Selection, checked_selection, is_sparse
from gsp_jax.signals.kernels import Kernel
from gsp_jax.signals.spectrum import Spectrum, spectrum_of

_UNITARY = 1e-3  # How far U*Uv may lie from v, whose entries are of size 1.

Indices: TypeAlias = ArrayLike | Sequence[int]


@pytree
class VertexSampling:
    """Filter, then keep some vertices: S* = I_M·G, (10). As a reconstruction, W = G·I_M*.

    Attributes:
        vertices: The K sampled vertices. One may appear more than once.
        kernel: The filter G, as a function of λ or its (N,) values. None is no filter.
        mask: (K,) booleans, False where a sample is absent, so that the number of samples can vary
            under `jit` or `vmap`. An absent sample's vertex, value and noise may be anything, NaN
            included. Its column of S, or of W, is zero. None is all present.
    """

    vertices: Indices
    kernel: Kernel | None = None
    mask: ArrayLike | Sequence[bool] | None = None

    def __post_init__(self) -> None:
        _tidy(self, "vertices", "kernel", "mask")


@pytree
class SpectralSampling:
    """Filter, then fold the spectrum: S* = U_r·D·kernel(Λ)·U*, (12). As a reconstruction, (14).

    D adds frequency i into bin i mod K, so K need not divide N.

    Attributes:
        size: The number of samples, K.
        kernel: A function of λ or its (N,) values. None is 1.
        reduced_basis: The unitary (K, K) matrix U_r. None is the identity.
    """

    size: int = static()
    kernel: Kernel | None = None
    reduced_basis: ArrayLike | None = None

    def __post_init__(self) -> None:
        _tidy(self, "kernel", "reduced_basis")


@pytree
class Vertices:
    """A `VertexSampling` that has been checked, with its kernel evaluated."""

    vertices: Int[Array, " K"]
    kernel: Spectrum | None = None
    mask: Bool[Array, " K"] | None = None


@pytree
class Folding:
    """A `SpectralSampling`, likewise."""

    size: int = static()
    kernel: Spectrum | None = None
    reduced_basis: Inexact[Array, "K K"] | None = None


Sampling: TypeAlias = VertexSampling | SpectralSampling | ArrayLike | Sparse
Resolved: TypeAlias = Vertices | Folding | Selection | Array


def _tidy(description: VertexSampling | SpectralSampling, *fields: str) -> None:
    """Makes each field one pytree child. Checks wait for the graph: JAX builds these too."""
    for field in fields:
        value = getattr(description, field)
        if isinstance(value, list | tuple | range) and not callable(value):
            value = checks.as_array(value)
        object.__setattr__(description, field, as_pytree(value))


def needs_basis(S: Sampling | Resolved | None) -> bool:
    """Whether a sampling reads the graph at all."""
    if isinstance(S, VertexSampling | Vertices):
        return S.kernel is not None
    return isinstance(S, SpectralSampling | Folding)


def sample_count(S: Resolved) -> int:
    """K."""
    if isinstance(S, Vertices):
        return len(S.vertices)
    if isinstance(S, Selection):
        return S.count
    return S.size if isinstance(S, Folding) else S.shape[1]


def mask_of(S: Sampling | Resolved | None) -> Bool[Array, " K"] | None:
    """Which samples are present, or None for all."""
    if isinstance(S, VertexSampling | Vertices) and S.mask is not None:
        return checks.as_array(S.mask)
    return None


def checked_vertices(S: VertexSampling, size: int, name: str) -> Vertices:
    """Without the kernel."""
    mask = None if S.mask is None else checks.booleans(S.mask, f"{name}.mask")
    vertices = checks.indices(S.vertices, f"{name}.vertices", size, mask)
    if len(vertices) == 0:
        raise ValueError(f"{name}.vertices is empty: sample at least one vertex")
    return Vertices(vertices, None, mask)


def _checked_folding(S: SpectralSampling, size: int, name: str) -> Folding:
    """Without the kernel."""
    count = checks.integer(S.size, f"{name}.size", 1, size)
    if S.reduced_basis is None:
        return Folding(count)
    reduced = checks.matrix(S.reduced_basis, f"{name}.reduced_basis", count, count)
    U, v = checks.host(reduced), probe(count)
    back = own_settings(lambda: (U @ v) @ U.conj())()
    message = f"{name}.reduced_basis must be unitary"
    return Folding(count, None, checks.screen(reduced, abs(back - v) < _UNITARY, message))


def _in_order(kernel: Spectrum | None, basis: Basis) -> Spectrum | None:
    """Only a basis that was built by hand can be out of order. Under a trace, NaN says so."""
    if not isinstance(basis, FourierBasis) or basis.laplacian is not None:
        return kernel
    ones = checks.host(np.ones(basis._size, np.float32))
    sound = require_ascending(
        ones if kernel is None else kernel.values,
        basis.eigenvalues,
        "spectral sampling",
        or_circular=True,
    )
    return Spectrum(sound) if is_traced(sound) else kernel


def as_selection(S: Vertices | Selection, size: int) -> Selection:
    """Without the kernel."""
    if isinstance(S, Selection):
        return S
    return Selection(S.vertices, None, None, S.mask, size, len(S.vertices))


def resolve(S: Sampling, basis: Basis | None, size: int, name: str) -> Resolved:
    """Checks a sampling, and evaluates its kernel on the basis.

    A reconstruction (`name` is "W") comes back as the sampling whose S is that W, which has the
    conjugate kernel. The functions in `operators` then serve both.
    """
    checked: Vertices | Folding
    if isinstance(S, VertexSampling):
        checked = checked_vertices(S, size, name)
    elif isinstance(S, SpectralSampling):
        checked = _checked_folding(S, size, name)
    elif is_sparse(S):
        return checked_selection(S, size, name)
    else:
        return checks.matrix(S, name, size)
    kernel = None if S.kernel is None else spectrum_of(S.kernel, required(basis), f"{name}.kernel")
    if isinstance(checked, Folding):
        kernel = _in_order(kernel, required(basis))
    if kernel is None:
        return checked
    conjugate = name == "W" and jnp.iscomplexobj(kernel.values)
    return dataclasses.replace(checked, kernel=kernel.map(jnp.conj) if conjugate else kernel)

"""The Fourier basis of a Cartesian product of graphs, which is the Kronecker product of theirs.

It transforms along one factor after another, and never forms its matrix. With a path for one
factor, this is the joint time-vertex Fourier transform.

References:
    Grassi, Loukas, Perraudin and Ricaud (2017), "A time-vertex signal processing framework".
        https://arxiv.org/abs/1705.02307
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gsp_jax.graphs.basis import Basis, FastBasis
from gsp_jax.graphs.fourier import Graph, fourier_basis
from gsp_jax.numerics import checks
from gsp_jax.numerics.arrays import namespace
from gsp_jax.numerics.gathering import along_last
from gsp_jax.numerics.tracing import own_settings, pytree, static

_MOST_VERTICES = 2**31 - 1  # They are indexed in 32 bits.


@pytree
class ProductBasis(FastBasis):
    eigenvalues: Float[Array, " N"]
    factors: tuple[Basis, ...]  # None of them is a product itself.
    order: Int[Array, " N"]  # The place in the mesh of each frequency, from the lowest;
    rank: Int[Array, " N"]  # and the reverse.
    groups: tuple[int, ...] = static()  # How many of the factors make each that the user gave.

    def __repr__(self) -> str:
        if not np.ndim(self.eigenvalues):  # JAX fills pytrees with other things than arrays too.
            return "<product basis>"
        return f"<product basis: {' × '.join(map(str, self._shape))} vertices, {self._dtype}>"

    @property
    def _factors(self) -> tuple[Basis, ...]:
        return self.factors

    @property
    def _dtype(self) -> np.dtype:
        return jnp.result_type(*(factor._dtype for factor in self.factors))

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(factor._size for factor in self.factors)

    def _forward(self, x: Array) -> Array:
        mesh = x.reshape(*x.shape[:-1], *self._shape)
        return self._from_mesh(along_each(mesh, [factor._forward for factor in self.factors]))

    def _backward(self, spectrum: Array) -> Array:
        steps = [factor._backward for factor in self.factors]
        return along_each(self._to_mesh(spectrum), steps).reshape(spectrum.shape)

    def _variances(self, psd: Array) -> Array:
        steps = [factor._variances for factor in self.factors]
        return along_each(self._to_mesh(psd), steps).reshape(psd.shape)

    def _to_mesh(self, spectrum: Array) -> Array:
        return along_last(spectrum, self.rank).reshape(*spectrum.shape[:-1], *self._shape)

    def _from_mesh(self, mesh: Array) -> Array:
        return along_last(mesh.reshape(*mesh.shape[: -len(self.factors)], self._size), self.order)

    def _without_laplacians(self) -> Self:
        return dataclasses.replace(
            self, factors=tuple(f._without_laplacians() for f in self.factors)
        )


def along_each(mesh: Array, steps: Sequence[Callable[[Array], Array]]) -> Array:
    """Applies each step, which acts on a last axis, along its own one of the last few."""
    for step in reversed(steps):
        mesh = jnp.moveaxis(step(mesh), -1, -len(steps))
    return mesh


def factor_frequencies(basis: Basis) -> list[Array]:
    """λ of each factor, shaped to broadcast over the mesh."""
    lams = [jnp.asarray(factor.eigenvalues) for factor in basis._factors]
    return [lam.reshape(-1, *[1] * (len(lams) - 1 - axis)) for axis, lam in enumerate(lams)]


def grouped(basis: Basis, lams: Sequence[Array]) -> list[Array]:
    """Sums `factor_frequencies` within each of the user's factors, which may be products."""
    ends = itertools.accumulate(basis.groups if isinstance(basis, ProductBasis) else [1], initial=0)
    return [sum(lams[start + 1 : end], lams[start]) for start, end in itertools.pairwise(ends)]


@own_settings
def product_basis(*factors: Graph) -> Basis:
    """Returns the basis of a Cartesian product, such as rows × columns or stations × times.

    The product's Laplacian is the Kronecker sum L₁ ⊗ I + I ⊗ L₂, and its basis is U₁ ⊗ U₂. That
    matrix is never formed. The result stands wherever L does, and `JointKernel` gives a kernel of
    each factor's own frequency.

    Args:
        *factors: Laplacians or bases. The first varies slowest, so a signal is an array of the
            shape (n₁, n₂, …), flattened.

    Returns:
        The basis. Its frequencies are the sums of the factors', ascending.

    Raises:
        TypeError: If there is no factor.
        ValueError: If the product has 2³¹ vertices or more.

    Examples:
        >>> grid = gsp.product_basis(gsp.path_basis(2), gsp.path_basis(3))
        >>> print(grid.eigenvalues)
        [0. 1. 2. 3. 3. 5.]
    """
    if not factors:
        raise TypeError("product_basis needs at least one factor")
    given = [fourier_basis(factor)._factors for factor in factors]
    bases = tuple(itertools.chain(*given))
    checks.integer(
        int(np.prod([b._size for b in bases], dtype=object)),
        "the number of vertices",
        1,
        _MOST_VERTICES,
    )
    lams = [checks.host(checks.numbers(basis.eigenvalues, "L")) for basis in bases]
    xp, total = namespace(*lams), lams[0]
    for lam in lams[1:]:
        total = xp.add.outer(total, lam).ravel()
    order = xp.argsort(total, stable=True).astype(np.int32)
    rank = xp.argsort(order).astype(np.int32)
    with jax.ensure_compile_time_eval():
        eigenvalues, order, rank = map(jnp.asarray, (total[order], order, rank))
    return ProductBasis(eigenvalues, bases, order, rank, tuple(map(len, given)))

"""A sparse S, whose samples are weighted sums of a few vertices. Signals are columns here."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jax_sparse
from jaxtyping import Array, Bool, Inexact, Int

from gsp_jax.graphs.laplacian import Sparse, sparse_entries
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.linalg import one_if_zero
from gsp_jax.numerics.tracing import pytree, static


@pytree
class Selection:
    """Its entries. Without `samples` and `weights`, each sample is one vertex as it is."""

    vertices: Int[Array, " E"]
    samples: Int[Array, " E"] | None
    weights: Inexact[Array, " E"] | None
    mask: Bool[Array, " K"] | None  # An absent sample's column is zero.
    size: int = static()
    count: int = static()

    @property
    def is_pointwise(self) -> bool:
        return self.samples is None

    def select(self, x: Inexact[Array, "N B"]) -> Inexact[Array, "K B"]:
        """S*x."""
        terms = checks.take(x, self.vertices)
        if self.samples is None or self.weights is None:
            return self.present(terms)
        terms = self.weights.conj()[:, None] * terms
        return self.present(jax.ops.segment_sum(terms, self.samples, self.count))

    def spread(self, c: Inexact[Array, "K B"]) -> Inexact[Array, "N B"]:
        """Sc."""
        terms = self.present(c)
        if self.samples is not None and self.weights is not None:
            terms = self.weights[:, None] * jnp.asarray(terms)[self.samples]
        return jax.ops.segment_sum(terms, self.vertices, self.size)

    def present(self, c: Inexact[Array, "K B"]) -> Inexact[Array, "K B"]:
        return c if self.mask is None else jnp.where(self.mask[:, None], c, 0)

    def powered(self, exponent: int) -> "Selection":
        """With each entry's size to a power."""
        if self.weights is None:
            return self
        return dataclasses.replace(self, weights=abs(self.weights) ** exponent)

    def with_lengths(self, dtype: np.dtype) -> tuple["Selection", Array]:
        """With its empty columns marked absent; and each column's length, or 1 if it is absent."""
        if self.is_pointwise:
            return self, jnp.ones(self.count, dtype)
        ones = jnp.ones((self.size, 1), dtype)
        squares = jax.lax.stop_gradient(self.powered(2)).select(ones)[:, 0]
        return dataclasses.replace(self, mask=squares != 0), jnp.sqrt(one_if_zero(squares))

    @compiled()
    def renumbered(self, position: Int[Array, " N"]) -> "Selection":
        """For signals in another order. A vertex out of range stays so."""
        moved = position.at[self.vertices].get(
            mode="fill", fill_value=self.size, wrap_negative_indices=False
        )
        return dataclasses.replace(self, vertices=moved)

    def todense(self) -> Inexact[Array, "N K"]:
        assert self.weights is not None
        zeros = jnp.zeros((self.size, self.count), self.weights.dtype)
        return zeros.at[self.vertices, self.samples].add(self.weights)


def is_sparse(S: object) -> bool:
    return scipy.sparse.issparse(S) or isinstance(S, jax_sparse.JAXSparse)


def checked_selection(S: Sparse, size: int, name: str) -> Selection:
    """From a SciPy or JAX sparse matrix."""
    if len(S.shape) != 2 or S.shape[0] != size or not S.shape[1]:
        raise ValueError(f"{name} must have shape ({size}, K), not {S.shape}")
    if scipy.sparse.issparse(S):
        S = scipy.sparse.csc_array(S, copy=True)
        S.sum_duplicates()
    vertices, samples, weights = sparse_entries(S, name)
    weights = checks.finite(checks.numbers(weights, name), name)
    return Selection(
        vertices.astype(np.int32), samples.astype(np.int32), weights, None, size, S.shape[1]
    )

"""Solves for a few signals under a `vmap` over many vertex sets.

On a CPU each set is factorised again, in the cache. That is faster than reading a whole batch of
factors from memory, and under `jit` the batch is then never formed.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jax.tree_util import Partial
from jaxtyping import Array, Inexact

from gsp_jax.numerics.batching import Batch, by_platform, with_batching
from gsp_jax.numerics.derivatives import hermitian_map
from gsp_jax.numerics.gathering import block_within, is_worth_gathering
from gsp_jax.numerics.tracing import nan_unless
from gsp_jax.numerics.whitening import Whitener, is_noisy, plus_noise, whitener
from gsp_jax.priors.covariance import Covariance
from gsp_jax.recovery.operators import Sampler, Selection, is_many, is_pointwise
from gsp_jax.recovery.routes.gram import gram, gram_root

_LOOPS = 2  # Each is compiled apart, so there are no more than every CPU has cores for.

Shared = tuple[Covariance, Selection, Array]  # The prior, S without its vertices, and the noise.


def solve(
    prior: Covariance, S: Sampler, noise: Array, factors: Whitener, y: Inexact[Array, "*batch K"]
) -> Inexact[Array, "*batch K"]:
    """(S*ΓS + Γη)⁺y, given its factors."""
    if not is_pointwise(S) or S.mask is not None or is_many(y, S.count):
        return factors.solve(y)

    def for_batch(batch: Batch) -> Callable[..., Array]:
        stored = batch.vectorised(_by_factors)
        if batch.varies(1) and is_worth_gathering(batch, S.count, S.size):
            return by_platform(_in_cache(batch), stored)
        return stored

    batchable = with_batching(_by_factors, for_batch)
    operands = ((prior, S.anywhere, noise), S.vertices, factors)
    y = y.astype(jnp.result_type(y, factors.T))
    return hermitian_map(batchable, operands, y)


def _by_factors(shared: Shared, vertices: Array, factors: Whitener, y: Array) -> Array:
    return factors.solve(y)


def _in_cache(batch: Batch) -> Callable[..., Array]:
    def run(shared: Shared, vertices: Array, factors: Whitener, y: Array) -> Array:
        prior, S, noise = shared
        whole = gram(prior, S.at(jnp.arange(S.size)))
        members = Batch(batch.size, (batch.mapped[1], batch.mapped[3]))

        def tested(vertices: Array, y: Array) -> Array:
            root = Partial(gram_root, prior, S.at(vertices))
            return whitener(block_within(whole, vertices), noise, root).solve(y)

        def untested(vertices: Array, y: Array) -> Array:
            A = plus_noise(block_within(whole, vertices), noise)
            lower = lax.linalg.cholesky(A, symmetrize_input=False)
            return cho_solve((lower, True), y.reshape(-1, len(A)).T).T.reshape(y.shape)

        inside = vertices.clip(0, S.size - 1)  # Out here, it does not slow the loop's gather.
        if noise.ndim == 2:
            solved = members.looped(tested)(inside, y)
        else:
            well_posed = is_noisy(whole.diagonal().real.max(), noise)
            loops = members.looped(untested, _LOOPS), members.looped(tested)
            solved = lax.cond(well_posed, *loops, inside, y)
        return jax.vmap(nan_unless)((inside == vertices).all(1), solved)

    return run

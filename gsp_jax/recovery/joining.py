"""Several samplings of one signal, and their independent noises, as one."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics import checks
from gsp_jax.numerics.linalg import adjoint
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import is_traced
from gsp_jax.recovery.operators import Columns, Sampler, Selection
from gsp_jax.signals.spectrum import Spectrum

_KERNELS_DIFFER = (
    "on a sparse graph, samplings that are used together must share one kernel, or have none: "
    "give the others as sparse matrices, or pass gsp.fourier_basis(L)"
)


def joined(parts: Sequence[Sampler], graph: Basis | SparseLaplacian | None) -> Sampler:
    """The sampler whose samples are those of each part in turn. It stays sparse if they are."""
    size, count, mask = parts[0].size, sum(S.count for S in parts), None
    if any(S.present is not None for S in parts):
        mask = concatenated(
            [np.ones(S.count, bool) if S.present is None else S.present for S in parts]
        )
    selections = [S for S in parts if isinstance(S, Selection)]
    kernel = next((S.kernel for S in parts if S.kernel), None)
    is_shared: Array | bool = True
    if kernel:
        agree = [checks.host(S.gains) == checks.host(kernel.values) for S in parts]
        is_shared = concatenated(agree).all()
    if isinstance(graph, SparseLaplacian):
        kernel = kernel and Spectrum(checks.screen(kernel.values, is_shared, _KERNELS_DIFFER))
    elif len(selections) < len(parts) or is_traced(is_shared) or not is_shared:
        step, advice = f"{count:,} samples of different kinds", "give them as sparse matrices"
        require_memory(4 * size * count, float, step, advice)
        return Columns(size, count, None, adjoint(jnp.vstack([S.rows(graph) for S in parts])), mask)

    vertices = concatenated([S.vertices for S in selections])
    if all(S.samples is None for S in selections):
        return Selection(size, count, kernel, vertices, mask)
    starts = itertools.accumulate((S.count for S in parts), initial=0)
    samples = [
        start + (np.arange(S.count, dtype=np.int32) if S.samples is None else S.samples)
        for S, start in zip(selections, starts, strict=False)
    ]
    weights = [np.ones(S.count, np.float32) if S.weights is None else S.weights for S in selections]
    return Selection(
        size, count, kernel, vertices, mask, concatenated(samples), concatenated(weights)
    )


def joined_noise(*noises: Array) -> Array:
    """Each is (K,) or (K, K)."""
    if all(noise.ndim == 1 for noise in noises):
        return concatenated(noises)
    return block_diag(*(jnp.diag(noise) if noise.ndim == 1 else noise for noise in noises))


def concatenated(arrays: Sequence[Array | np.ndarray]) -> Array:
    """Concatenates on the host if it can, so that a check or a plan can read the result."""
    return checks.host((jnp if is_traced(arrays) else np).concatenate(arrays))

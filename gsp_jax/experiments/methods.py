"""The paper's eleven methods, under one signature."""

import functools
from collections.abc import Callable
from typing import TypeGuard

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from gsp_jax.graphs.fourier import Graph
from gsp_jax.recovery.comparison import interpolation
from gsp_jax.recovery.comparison.other_priors import smoothness_recovery
from gsp_jax.recovery.result import Recovery
from gsp_jax.recovery.sampling import Sampling, VertexSampling
from gsp_jax.recovery.wiener import wiener_filter
from gsp_jax.signals.kernels import Kernel, SmoothnessKernel

Design = Recovery | Callable[[Array], Array] | Array
Method = Callable[..., Design | None]


def paper_methods() -> dict[str, Method]:
    """Returns the eleven methods of the paper's Tables II and III, for `compare_methods`.

    Returns:
        A new dictionary. Each method is called as `method(L, cov_x, cov_noise, S, W)`. It returns a
        `Recovery`, an (N, K) matrix, or a function from samples to signals; or None if it does not
        apply to S.

    Examples:
        >>> list(gsp.paper_methods())[:3]
        ['wiener_unc', 'wiener_pre', 'smooth_unc']
    """
    return dict(_METHODS)


def _at_vertices(design: Callable[..., Recovery]) -> Method:
    return lambda L, cov_x, noise, S, W: design(L, S.vertices) if _is_plain(S) else None


def _markov_variation(
    L: Graph, cov_x: Kernel, noise: ArrayLike, S: Sampling, W: Sampling
) -> Callable[[Array], Array] | None:
    if not _is_plain(S):
        return None
    return functools.partial(
        interpolation.markov_variation_interpolation, L, S.vertices, slack=jnp.sqrt(noise)
    )


def _is_plain(S: Sampling) -> TypeGuard[VertexSampling]:
    """Whether the interpolation methods apply: they take vertices, and know nothing of a mask."""
    return isinstance(S, VertexSampling) and S.mask is None


_V = SmoothnessKernel()
_METHODS: dict[str, Method] = {
    "wiener_unc": lambda L, cov_x, noise, S, W: wiener_filter(L, cov_x, noise, S),
    "wiener_pre": wiener_filter,
    "smooth_unc": lambda L, cov_x, noise, S, W: smoothness_recovery(L, _V, S),
    "smooth_ls": lambda L, cov_x, noise, S, W: smoothness_recovery(
        L, _V, S, W, criterion="least_squares"
    ),
    "smooth_mx": lambda L, cov_x, noise, S, W: smoothness_recovery(L, _V, S, W),
    "bl": lambda L, cov_x, noise, S, W: interpolation.bandlimited_recovery(L, S),
    "mkvv": _markov_variation,
    "mkvd": _at_vertices(interpolation.random_walk_recovery),
    "nlpd": _at_vertices(interpolation.cutoff_recovery),
    "gsod": _at_vertices(interpolation.seeded_diffusion_recovery),
    "nlpi": _at_vertices(
        functools.partial(interpolation.iterative_lowpass_recovery, order=10, steps=100, slope=8.0)
    ),
}

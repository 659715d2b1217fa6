"""Estimates a PSD from example signals of zero mean."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from gsp_jax.graphs.fourier import Graph, fourier_basis, fourier_transform, vertex_count
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics import checks
from gsp_jax.numerics.linalg import epsilon, one_if_zero, power
from gsp_jax.numerics.tracing import compiled_for, own_settings, pytree
from gsp_jax.signals.chebyshev import moments
from gsp_jax.signals.expansion import coefficients, nodes
from gsp_jax.signals.filtering import as_columns

_PROBES = 16  # White signals, from which each window's gain is estimated.
_MOST_WINDOWS = 256
_TERMS_A_WINDOW = 8  # Of the Chebyshev series: narrower windows need more.


@pytree
class WindowedPSD:
    """A smooth, positive curve near `levels` at evenly spaced frequencies from 0 to `top`."""

    levels: Float[Array, " windows"]
    top: Float[Array, ""]

    @own_settings
    def __call__(self, lam: Array) -> Array:
        shares = jax.nn.softmax(_log_windows(lam, self.top, len(self.levels)), 0)
        return (shares.T * self.levels).sum(-1)


@own_settings
def periodogram(L: Graph, x: ArrayLike) -> Float[Array, " N"]:
    """The mean of |U*x|² over the signals: unbiased, but noisy unless they are many.

    Args:
        L: A dense Laplacian or its basis.
        x: Signals of zero mean, (..., N).

    Returns:
        The PSD at each eigenvalue, (N,).
    """
    return power(as_columns(fourier_transform(L, _examples(L, x)))).mean(1)


@own_settings
def estimate_psd(
    L: Graph, x: ArrayLike, windows: int = 32, *, key: PRNGKeyArray | None = None
) -> Callable[[Array], Array]:
    """The windowed estimate of Perraudin and Vandergheynst, which works from a single signal.

    Each Gaussian window g gives the level E‖g(L)x‖²/‖g(L)‖². The windows are evenly spaced over
    the spectrum, and as wide as they are far apart.

    Args:
        L: A Laplacian or its basis.
        x: Signals of zero mean, (..., N).
        windows: More resolve finer detail, and are noisier.
        key: Needed if L is sparse, where ‖g(L)‖² is estimated from white noise.

    Returns:
        The PSD as a smooth function of λ, which is a pytree and can be passed as `cov_x`.
    """
    x, windows = _examples(L, x), checks.integer(windows, "windows", 2, _MOST_WINDOWS)
    if isinstance(L, SparseLaplacian):
        if key is None:
            raise TypeError("estimate_psd needs key=jax.random.key(...) when L is sparse")
        return _from_moments(key, L, x, windows)
    basis = fourier_basis(L)
    return _from_periodogram(basis.eigenvalues, periodogram(basis, x), windows)


def _examples(L: Graph, x: ArrayLike) -> Array:
    x = checks.signals(x, "x", vertex_count(L))
    if x.size == 0:
        raise ValueError("x holds no signals")
    return x


def _log_windows(lam: Array, top: Array, count: int) -> Array:
    """log g² for each window, (count, ...)."""
    centres = jnp.arange(count, dtype=top.dtype)
    return -2 * jnp.subtract.outer(centres, lam * (count - 1) / top) ** 2


@compiled_for("windows")
def _from_periodogram(lam: Array, energy: Array, windows: int) -> WindowedPSD:
    top = one_if_zero(lam.max())
    return WindowedPSD(jax.nn.softmax(_log_windows(lam, top, windows), 1) @ energy, top)


@compiled_for("windows")
def _from_moments(key: PRNGKeyArray, L: SparseLaplacian, x: Array, windows: int) -> WindowedPSD:
    order = _TERMS_A_WINDOW * (windows + 2)
    # The floor gives a window that holds no eigenvalue the mean level, not a ratio of roundings.
    squares = jnp.exp(_log_windows(nodes(L), L.bound, windows)) + 10 * epsilon(L)
    series = coefficients(squares)[:, :order]
    x = as_columns(x).astype(jnp.result_type(x, L.dtype))
    white = jax.random.rademacher(key, (len(x), _PROBES), L.dtype)
    energy, gain = (series @ moments(L, signals, order) for signals in (x[L.order], white))
    return WindowedPSD(abs(energy / gain), L.bound)

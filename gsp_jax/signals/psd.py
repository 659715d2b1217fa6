"""Estimates a power spectral density (PSD) from example signals of zero mean.

The estimators are the periodogram, and its average over overlapping windows in frequency, as in
Welch's method.

References:
    Perraudin and Vandergheynst (2017), "Stationary signal processing on graphs".
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from gsp_jax.graphs.fourier import Graph, fourier_basis, fourier_transform, vertex_count
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.graphs.products import ProductBasis, along_each, factor_frequencies, grouped
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.linalg import apply_matrix, epsilon, one_if_zero, power, sqrt_or_zero
from gsp_jax.numerics.tracing import own_settings, pytree
from gsp_jax.signals.chebyshev import moments
from gsp_jax.signals.expansion import coefficients, nodes
from gsp_jax.signals.filtering import as_columns, filter_signals
from gsp_jax.signals.kernels import BuiltInKernel, JointKernel, Kernel
from gsp_jax.signals.spectrum import spectrum_of

_PROBES = 16  # White signals, from which each window's gain is estimated.
_PROBED_ENTRIES = 2**21  # Of all the probes for a trace, which then takes about a second.
_MOST_WINDOWS = 256
_ENTRIES_A_WINDOW = 50  # Of the signals, in a joint estimate. Its level is then within a fifth.
_TERMS_A_WINDOW = 8  # Of the Chebyshev series: narrower windows need more.


@pytree
class WindowedPSD(BuiltInKernel):
    """A smooth, positive curve near `levels` at evenly spaced frequencies from 0 to `top`."""

    levels: Float[Array, " windows"]
    top: Float[Array, ""]

    @own_settings
    def __call__(self, lam: Array) -> Array:
        shares = jax.nn.softmax(_log_windows(lam, self.top, len(self.levels)), 0)
        return (shares.T * self.levels).sum(-1)


@pytree
class WindowedJointPSD(JointKernel):
    """The same over each factor's frequency. Given one λ, it is the estimate for their sum.

    Its windows are evenly spaced in √λ, which on a path or a ring is the frequency in time.
    """

    f: WindowedPSD
    levels: Float[Array, "*windows"]
    tops: Float[Array, " factors"]

    @own_settings
    def __call__(self, *lams: Array) -> Array:
        if len(lams) == 1:
            return self.f(*lams)
        if len(lams) != len(self.tops):
            raise TypeError(f"this PSD was estimated on {len(self.tops)} factors, not {len(lams)}")
        total = self.levels
        for done, (lam, top) in enumerate(zip(lams, self.tops, strict=True)):
            shares = jax.nn.softmax(_log_root_windows(lam, top, self.levels.shape[done]), 0)
            # The windows' axes that are left stand last, behind the frequencies' own.
            later = range(1 - len(lams) + done, 0)
            total = jnp.einsum(
                "w...,...w->...",
                jnp.expand_dims(shares, later),
                jnp.moveaxis(total, done - len(lams), -1),
            )
        return total

    def _on_mesh(self, lams: Sequence[Array]) -> Array:
        return self(*lams)


@takes_graph
def periodogram(L: Graph, x: ArrayLike) -> Float[Array, " N"]:
    """Returns the graph periodogram, which is the mean of |U*x|² over the signals.

    It is an unbiased estimate of the PSD, but a noisy one unless the signals are many.

    Args:
        L: The dense (N, N) Laplacian, or its basis.
        x: Signals of zero mean, (..., N).

    Returns:
        The PSD at each eigenvalue, (N,).

    Raises:
        ValueError: If L is sparse, or x is empty or not finite.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> print(gsp.periodogram(L, [[1.0, 1, 1], [-1, -1, -1]]))
        [3. 0. 0.]
    """
    return power(as_columns(fourier_transform(L, _examples(L, x)))).mean(1)


@takes_graph
def estimate_psd(
    L: Graph, x: ArrayLike, windows: int = 32, *, key: PRNGKeyArray | None = None
) -> Callable[[Array], Array]:
    """Estimates a PSD by the windowed method of Perraudin and Vandergheynst (2017).

    Each Gaussian window g gives the level E‖g(L)x‖²/‖g(L)‖², so a single signal is enough. The
    windows are evenly spaced over the spectrum, and are as wide as they are far apart.

    Args:
        L: The (N, N) Laplacian, dense or sparse, or its basis.
        x: Signals of zero mean, (..., N).
        windows: How many, from 2 to 256. More resolve finer detail, and are noisier.
        key: Needed if L is sparse, where ‖g(L)‖² is estimated from white noise.

    Returns:
        The PSD as a smooth function of λ, which is a pytree and can be passed as `cov_x`. On a
        `product_basis` it is a `JointKernel`, with up to `windows` along each factor.

    Raises:
        TypeError: If L is sparse and there is no `key`.
        ValueError: If x is empty or not finite.

    Examples:
        >>> L = gsp.laplacian(gsp.ring_graph(8))
        >>> white = 2 * np.random.default_rng(0).normal(size=(4000, 8))
        >>> psd = gsp.estimate_psd(L, white, windows=4)
        >>> print(psd(np.array([0.5, 2.0, 3.5])).round())
        [4. 4. 4.]
    """
    x, windows = _examples(L, x), checks.integer(windows, "windows", 2, _MOST_WINDOWS)
    if isinstance(L, SparseLaplacian):
        if key is None:
            raise TypeError("estimate_psd needs key=jax.random.key(...) when L is sparse")
        return _from_moments(key, L, x, windows)
    basis = fourier_basis(L)
    energy = periodogram(basis, x)
    summed = _from_periodogram(basis.eigenvalues, energy, windows)
    if not isinstance(basis, ProductBasis) or len(basis.groups) == 1:
        return summed
    # Each window needs some coefficients to average, and there is one for each combination.
    each = min(windows, max(2, round((x.size / _ENTRIES_A_WINDOW) ** (1 / len(basis.groups)))))
    return WindowedJointPSD(summed, *_joint_levels(basis, energy, each))


@takes_graph
def mean_variance(L: Graph, psd: Kernel) -> Float[Array, ""]:
    """tr psd(L)/N. On a large sparse graph it is Hutchinson's estimate, from fixed probes."""
    if isinstance(L, SparseLaplacian):
        size = L.shape[0]
        count = max(_PROBES, _PROBED_ENTRIES // size)
        if size <= count:
            probes = size**0.5 * jnp.eye(size, dtype=L.dtype)
        else:
            probes = jax.random.rademacher(jax.random.key(0), (count, size), L.dtype)
        variance = jnp.mean(probes * filter_signals(L, psd, probes))
    else:
        variance = spectrum_of(psd, fourier_basis(L), "the kernel", psd=True).values.mean()
    return checks.screen(variance, checks.host(variance) > 0, "the kernel has no power to scale")


def _examples(L: Graph, x: ArrayLike) -> Array:
    x = checks.signals(x, "x", vertex_count(L))
    if x.size == 0:
        raise ValueError("x holds no signals")
    return x


def _log_windows(lam: Array, top: Array, count: int) -> Array:
    """log g² for each window, (count, ...)."""
    centres = jnp.arange(count, dtype=top.dtype)
    return -2 * jnp.subtract.outer(centres, lam * (count - 1) / top) ** 2


@compiled("windows")
def _from_periodogram(lam: Array, energy: Array, windows: int) -> WindowedPSD:
    top = one_if_zero(lam.max())
    return WindowedPSD(jax.nn.softmax(_log_windows(lam, top, windows), 1) @ energy, top)


def _log_root_windows(lam: Array, top: Array, count: int) -> Array:
    return _log_windows(sqrt_or_zero(lam), jnp.sqrt(top), count)


@compiled("windows")
def _joint_levels(basis: ProductBasis, energy: Array, windows: int) -> tuple[Array, Array]:
    lams = [lam.ravel() for lam in grouped(basis, factor_frequencies(basis))]
    tops = jnp.stack([one_if_zero(lam.max()) for lam in lams])
    weights = [
        jax.nn.softmax(_log_root_windows(lam, top, windows), 1)
        for lam, top in zip(lams, tops, strict=True)
    ]
    mesh = basis._to_mesh(energy).reshape(*map(len, lams))
    return along_each(mesh, [functools.partial(apply_matrix, w) for w in weights]), tops


@compiled("windows")
def _from_moments(key: PRNGKeyArray, L: SparseLaplacian, x: Array, windows: int) -> WindowedPSD:
    order = _TERMS_A_WINDOW * (windows + 2)
    # The floor gives a window that holds no eigenvalue the mean level, not a ratio of roundings.
    squares = jnp.exp(_log_windows(nodes(L), L.bound, windows)) + 10 * epsilon(L)
    series = coefficients(squares)[:, :order]
    x = as_columns(x).astype(jnp.result_type(x, L.dtype))
    white = jax.random.rademacher(key, (len(x), _PROBES), L.dtype)

    def energy(x: Array) -> Array:
        return series @ moments(L, x, order, lambda term: (x.conj() * term).real.sum(0).mean())

    return WindowedPSD(abs(energy(x[L.order]) / energy(white)), L.bound)

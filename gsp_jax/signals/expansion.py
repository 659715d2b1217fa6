"""Expands a kernel in Chebyshev polynomials, to the order that an accuracy needs.

The kernel is interpolated at Chebyshev–Lobatto points, and the series is then truncated.

References:
    Hammond, Vandergheynst and Gribonval (2011), "Wavelets on graphs via spectral graph theory".
        https://doi.org/10.1016/j.acha.2010.04.005
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import lax
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Inexact

from gsp_jax.graphs.sparse import SparseLaplacian, largest_eigenvalue
from gsp_jax.numerics import checks
from gsp_jax.numerics.arrays import namespace
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.linalg import epsilon, one_if_zero, power
from gsp_jax.numerics.meshes import concretely
from gsp_jax.numerics.tracing import stop_gradient_if_traced
from gsp_jax.signals.chebyshev import MAX_ORDER, Series
from gsp_jax.signals.kernels import HeatKernel, Kernel, MaternKernel, RelativeKernel, parts_of
from gsp_jax.signals.spectrum import evaluate

TOLERANCE = 1e-3
"""The default relative error of a matrix-free result."""

_NODES = np.sin(np.linspace(0, np.pi / 2, 4 * MAX_ORDER + 1)) ** 2
_AGREEMENT = 1e-4  # Of two evaluations of a kernel at the same λ, as a share of its peak.
_WORST_POINT = 8  # The error at single points, such as a kink, as a multiple of the typical.
_FILTER_MARGIN = 30  # For signals that lie mostly where the kernel is small.


def nodes(L: SparseLaplacian) -> Array:
    """Chebyshev–Lobatto points on [0, bound], which holds the spectrum."""
    return checks.host(stop_gradient_if_traced(L.bound)) * _NODES.astype(L.dtype)


def looked_up(values: Array, L: SparseLaplacian, lam: Array) -> Array:
    """A tabulated kernel at any λ, by interpolation between the `nodes`."""
    position = jnp.arcsin(jnp.sqrt((lam / L.bound).clip(0, 1))) * (2 / np.pi * (len(_NODES) - 1))
    return map_coordinates(values, [position], order=1, mode="nearest")


def tabulate(kernel: Kernel, L: SparseLaplacian, name: str, **checked: bool) -> Array:
    """A kernel's values at the `nodes`, with `evaluate`'s checks. Each must depend on one λ."""
    message = (
        f"{name} needs the eigenvalues, and L is sparse: "
        "pass gsp.fourier_basis(L), or a function of each λ alone"
    )
    if not callable(kernel):
        raise ValueError(message)

    def lacks_lmax(part: object) -> bool:
        return isinstance(part, RelativeKernel) and part.lmax is None

    def with_lmax(part: Any) -> object:
        return dataclasses.replace(part, lmax=largest_eigenvalue(L)) if lacks_lmax(part) else part

    if any(map(lacks_lmax, parts_of(kernel))):
        kernel = jax.tree.map(with_lmax, kernel, is_leaf=lacks_lmax)
    with concretely():
        lam, some = nodes(L), slice(2, -MAX_ORDER, 3)
        values = evaluate(kernel, lam, name, **checked)
        if type(kernel) in (HeatKernel, MaternKernel):  # The test would compile them again.
            return values
        again, whole = checks.host(evaluate(kernel, lam[some], name)), checks.host(values)
    return checks.screen(values, abs(again - whole[some]) <= _AGREEMENT * abs(whole).max(), message)


def coefficients(values: Inexact[Array, "*batch nodes"]) -> Array:
    """The Chebyshev coefficients of the interpolant through the `nodes`.

    They are the cosine transform of the values' even extension, whose length is a square. Cooley
    and Tukey's split makes that two real matrix products: a TPU has no FFT in double precision.
    """
    count, side = values.shape[-1], math.isqrt(2 * (len(_NODES) - 1))
    weights = (np.r_[0.5, np.ones(count - 1)] / (count - 1)).astype(values.real.dtype)
    if isinstance(values, np.ndarray):
        return scipy.fft.dct(values, 1) * weights
    turns = np.outer(np.arange(side), np.arange(side)) / side
    cos, sin, twiddle_cos, twiddle_sin = (
        wave(2 * np.pi * angle).astype(values.real.dtype)
        for angle in (turns % 1, turns / side)
        for wave in (np.cos, np.sin)
    )
    even = jnp.concatenate([values, values[..., -2:0:-1]], -1)
    square = even.reshape(*values.shape[:-1], side, side).mT
    along, across = square @ cos, square @ sin
    real = along * twiddle_cos - across * twiddle_sin
    imaginary = along * twiddle_sin + across * twiddle_cos
    transform = (cos @ real - sin @ imaginary).reshape(even.shape)
    return transform[..., :count] * weights


def truncate(values: Array, error: Array | float) -> Series:
    """The shortest series within `error` of the values, or within rounding if that is more.

    The error is a root mean square. Concrete values are expanded on the host.
    """
    return _truncated(checks.host(values), checks.host(error).astype(values.real.dtype))


@compiled(or_numpy=True)
def _truncated(values: Array, error: Array) -> Series:
    xp, c = namespace(values), coefficients(values)
    sizes, rounding, error = stop_gradient_if_traced(
        (abs(c), epsilon(values) * abs(values).max(), error)
    )
    unit = xp.maximum(error, 4 * rounding) + jnp.finfo(sizes.dtype).tiny
    from_last = xp.where(sizes > rounding / 2, sizes / unit, 0)[:0:-1]
    worst, typical = from_last.cumsum()[::-1], xp.sqrt((from_last**2).cumsum()[::-1])
    order = ((typical > 0.5) | (worst > _WORST_POINT)).sum()
    return Series(c[: MAX_ORDER + 1], order, worst.take(order, mode="clip") * unit + 4 * rounding)


def finest(values: Array, most: int) -> Series:
    """The series down to rounding; or if that takes over `most` orders, cut short there."""
    series = truncate(values, 0.0)
    tail = lax.stop_gradient(abs(coefficients(values)[most + 1 :]).sum())
    error = series.error + jnp.where(series.order > most, tail, 0)
    return Series(series.coefficients, series.order.clip(max=most), error)


def expand(values: Array, error: Array, name: str) -> Series:
    """`truncate`, with a report if the kernel is too sharp for it."""
    series = truncate(values, error)
    message = (
        f"{name} is too sharp for a Chebyshev expansion of order {MAX_ORDER}: smooth it, "
        "raise tolerance, or pass gsp.fourier_basis(L)"
    )
    c = checks.screen(series.coefficients, checks.host(series.order) <= MAX_ORDER, message)
    return Series(c, checks.host(series.order).clip(max=MAX_ORDER), series.error)


@compiled()
def filter_error(values: Array, tolerance: float) -> Array:
    """The error allowed in a filter: small beside the kernel's root mean square on [0, bound]."""
    widths, peak = np.gradient(_NODES).astype(values.real.dtype), abs(values).max()
    typical = peak * jnp.sqrt((widths * power(values / one_if_zero(peak))).sum())
    return tolerance / _FILTER_MARGIN * typical

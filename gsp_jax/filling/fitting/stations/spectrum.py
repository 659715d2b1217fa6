"""EM's M-step: the `JointSpectrum` that a completed table calls for.

The table comes as the posterior mean and a draw of its error, (T, 2, N). Their second moments add
up to those of the true table, on average.
"""

import itertools

import jax
import numpy as np
import scipy.fft

from gsp_jax.filling.fitting.stations.autoregression import second_moment, times
from gsp_jax.learning.shrinkage import Columns, principal_whitener, shrunk
from gsp_jax.priors.tables.spectrum import (
    RESOLUTION,
    SLOWEST_COSINES,
    JointSpectrum,
    Windows,
    band_count,
    band_edges,
    log_windows,
    windows,
)

_POOLING = 0.5  # The width, in the log of a component's rank, over which components share a PSD.
_BAND_PRIOR = 3  # A band's covariance is drawn toward the whole's, as by so many cosines a station.
_BAND_SHRINKAGE = 0.1  # Of the whole's. A band is drawn toward the whole already.
_SLOW_KNOTS, _STEEPEST = 10, 3  # They reach to the 20th cosine. A random walk's slope is 2.
_POOLED_COSINES = 20  # What the spectrum of like components counts for, beside one's own.
_UPWARD = 0.25  # The same, as a share, where one's own shows more: a trend is in a single cosine.
_ROUNDS = 3  # Of refitting a spectrum. Each sharpens what the windows' overlap has blurred.
_FLOOR = 1e-6  # On the spectra, which bounds the condition number.


def stationary_weight(shrinkage: float, size: int, rows: int) -> float:
    """The graph counts for `shrinkage` rows a station."""
    return 1 / (1 + rows / (shrinkage * size))


def estimate_spectrum(
    tables: np.ndarray, shrinkage: float, columns: Columns, period: int, level_root: np.ndarray
) -> JointSpectrum:
    rows, size = len(tables), tables.shape[-1]
    waves = scipy.fft.dct(tables, axis=0, norm="ortho")
    waves[0] = 0
    weight = stationary_weight(shrinkage, size, rows)
    whitener = principal_whitener(shrunk(columns, second_moment(waves, waves), weight, rows))
    components = times(waves, whitener)

    power = np.sum(components**2, 1)
    power[0] = power[1:SLOWEST_COSINES].mean(0)  # The mean may drift as the slowest cosines do.
    # In few rows, a small component shows less power than it has. The rest is of typical shape.
    typical = power[:, size // 4 :].mean(1, keepdims=True) + _FLOOR
    unseen = size / (size + rows) * (1 - power.mean(0)).clip(0)
    power += unseen * typical / typical.mean() + _FLOOR
    in_time, across = windows(rows, period), log_windows(np.arange(size), _POOLING)
    flat = Windows(*(np.ones((w.shape[1], size), power.dtype) for w in in_time))
    pooled = _refitted(flat, power @ (across / across.sum(0)) @ across.T, in_time, _FLOOR, _ROUNDS)
    smooth, comb = _refitted(pooled, power, in_time, _POOLED_COSINES, _ROUNDS)
    smooth = _with_drift(smooth)
    spectrum = (in_time.smooth @ smooth) * (in_time.comb @ comb)

    whiteners = [
        _band_whitener(columns, whitener, components[first:end], spectrum[first:end], shrinkage)
        for first, end in itertools.pairwise(band_edges(rows, band_count(rows)))
    ]
    prior = JointSpectrum(np.stack(whiteners), smooth, comb, level_root, rows, period)
    return jax.tree.map(lambda a: np.asarray(a, tables.dtype, order="C"), prior)


def _refitted(
    heights: Windows, power: np.ndarray, in_time: Windows, inertia: float, rounds: int
) -> Windows:
    """Heights for both sets of windows, so that the product of their curves follows the power.

    The heights that it starts from count for `inertia` cosines each.
    """
    fitted = [a.copy() for a in heights]
    for _ in range(rounds):
        for own, first, weights in zip(fitted, heights, in_time, strict=True):
            ratio = power / (in_time.smooth @ fitted[0]) / (in_time.comb @ fitted[1])
            cosines, shown = weights.sum(0)[:, None], own * (weights.T @ ratio)
            weight = np.where(shown > cosines * first, _UPWARD * inertia, inertia)
            own[:] = (shown + weight * first) / (cosines + weight)
    return Windows(*fitted)


def _with_drift(smooth: np.ndarray) -> np.ndarray:
    """The slowest knots rest on a cosine or two. They get at least what the next ones lead to."""
    slow = smooth[:_SLOW_KNOTS]
    position = RESOLUTION * (np.arange(len(slow))[:, None] - (len(slow) - 1) / 2)
    slope = np.sum(position * np.log(slow), 0) / np.sum(position**2)
    shape = np.exp(slope.clip(-_STEEPEST, 0) * position)
    law = shape * np.mean(slow / shape, 0)
    return np.vstack([np.maximum(slow, law), smooth[_SLOW_KNOTS:]]).astype(smooth.dtype)


def _band_whitener(
    columns: Columns,
    whitener: np.ndarray,
    components: np.ndarray,
    spectrum: np.ndarray,
    shrinkage: float,
) -> np.ndarray:
    """The whitener, turned as little as whitens this band's own covariance."""
    cosines, size = spectrum.shape
    white = components / np.sqrt(spectrum)[:, None]
    scatter = second_moment(white, white)
    trust = cosines / (cosines + _BAND_PRIOR * size)
    scatter = trust * scatter + (1 - trust) * np.eye(size)

    sizes = np.sqrt(np.mean(spectrum / spectrum.mean(1, keepdims=True), 0, np.float64))
    to_white = whitener / sizes
    to_stations = np.linalg.inv(to_white)
    weight = stationary_weight(shrinkage * _BAND_SHRINKAGE, size, cosines)
    covariance = shrunk(columns, to_stations.T @ scatter @ to_stations, weight, cosines)
    powers, axes = np.linalg.eigh(to_white.T @ covariance @ to_white)
    return to_white @ (axes / np.sqrt(powers)) @ axes.T * sizes

"""Draws a sample covariance toward the part of it that is stationary on the graph."""

import numpy as np

_RIDGE = 1e-4  # On the correlation matrix, which keeps float32 solves well-posed.
_ENOUGH_ROWS = 24  # With fewer, a frequency's power is averaged with its neighbours'.


def shrunk(U: np.ndarray, scatter: np.ndarray, weight: float, rows: int) -> np.ndarray:
    """The correlation R, moved by `weight` toward U·diag(U*RU)·U*, and scaled back."""
    sample, spread = correlation(scatter.astype(np.float64))
    psd = np.einsum("ni,ni->i", U, sample @ U)
    stationary, _ = correlation((U * (_smoothed(psd, _ENOUGH_ROWS // rows) + _RIDGE)) @ U.T)
    blend = (1 - weight) * sample + weight * stationary + _RIDGE * np.eye(len(U))
    return blend * np.outer(spread, spread)


def _smoothed(psd: np.ndarray, most: int) -> np.ndarray:
    """The mean over up to `most` frequencies to either side. The lowest differ too much for it."""
    frequency, total = np.arange(len(psd)), np.r_[0, psd.cumsum()]
    reach = np.minimum(frequency // 3, most)
    low, high = frequency - reach, np.minimum(frequency + reach + 1, len(psd))
    return (total[high] - total[low]) / (high - low)


def correlation(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlation matrix, and the standard deviations."""
    spread = np.sqrt(cov.diagonal().clip(1e-12))
    return (cov + cov.T) / 2 / np.outer(spread, spread), spread

"""Draws a sample covariance toward the part of it that is stationary on the graph."""

import numpy as np

from gsp_jax.priors.kriging import Graph

_RIDGE = 1e-4  # On the correlation matrix, which keeps float32 solves well-posed.
_ENOUGH_ROWS = 24  # With fewer, a frequency's power is averaged with its neighbours'.
_SAME_FREQUENCY = 1e-5  # Of the highest: the rounding of a basis in float32.


def shrunk(graph: Graph, scatter: np.ndarray, weight: float, rows: int) -> np.ndarray:
    """The correlation R, moved by `weight` toward U·diag(U*RU)·U*, and scaled back."""
    U, (sample, spread) = graph.U, correlation(scatter.astype(np.float64))
    psd = _smoothed(np.einsum("ni,ni->i", U, sample @ U), _ENOUGH_ROWS // rows)
    stationary, _ = correlation((U * (_by_eigenspace(psd, graph.eigenvalues) + _RIDGE)) @ U.T)
    blend = (1 - weight) * sample + weight * stationary + _RIDGE * np.eye(len(U))
    return blend * np.outer(spread, spread)


def _smoothed(psd: np.ndarray, most: int) -> np.ndarray:
    """The mean over up to `most` frequencies to either side. The lowest differ too much for it."""
    frequency, total = np.arange(len(psd)), np.r_[0, psd.cumsum()]
    reach = np.minimum(frequency // 3, most)
    low, high = frequency - reach, np.minimum(frequency + reach + 1, len(psd))
    return (total[high] - total[low]) / (high - low)


def _by_eigenspace(psd: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """The mean over equal frequencies, among which the basis is arbitrary."""
    space = np.r_[0, np.cumsum(abs(np.diff(lam)) > _SAME_FREQUENCY * lam.max())]
    return (np.bincount(space, psd) / np.bincount(space))[space]


def correlation(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlation matrix, and the standard deviations."""
    spread = np.sqrt(cov.diagonal().clip(1e-12))
    return (cov + cov.T) / 2 / np.outer(spread, spread), spread


def principal_whitener(covariance: np.ndarray) -> np.ndarray:
    """W with WWᵀ the inverse. Its columns are the correlation's components, the largest first."""
    sample, spread = correlation(covariance)
    powers, components = np.linalg.eigh(sample)
    return (components / np.sqrt(powers) / spread[:, None])[:, ::-1]

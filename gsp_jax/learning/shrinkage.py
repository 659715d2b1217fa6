"""Linear shrinkage of a sample covariance, toward the part of it that is stationary on the graph.

References:
    Perraudin and Vandergheynst (2017), "Stationary signal processing on graphs".
"""

from typing import NamedTuple

import numpy as np

from gsp_jax.learning.kriging import Graph
from gsp_jax.numerics.linalg import JITTER, probe

_TIE_BREAK = 0.02  # Far above rounding, and too little to change which components lead.
_ENOUGH_ROWS = 24  # With fewer, a frequency's power is averaged with its neighbours'.
_SAME_FREQUENCY = 1e-5  # Of the highest: the rounding of a basis in float32.


class Columns(NamedTuple):
    """Some series side by side, each at some of a graph's vertices."""

    graph: Graph
    numbers: np.ndarray  # Each column's, among all vertices of one series after another.
    reduced: list[Graph]  # The graph among each series' vertices.

    @classmethod
    def of(cls, graph: Graph) -> "Columns":
        return cls(graph, np.arange(len(graph.U)), [graph])

    def series(self) -> list[tuple[slice, Graph]]:
        ends = np.cumsum([len(graph.U) for graph in self.reduced]).tolist()
        pairs = zip(ends, self.reduced, strict=True)
        return [(slice(end - len(graph.U), end), graph) for end, graph in pairs]


def shrunk(columns: Columns, scatter: np.ndarray, weight: float, rows: int) -> np.ndarray:
    """The correlation R, moved by `weight` toward U·diag(U*RU)·U*, and scaled back."""
    sample, spread = correlation(scatter.astype(np.float64))
    if (count := len(columns.reduced)) == 1:
        stationary = _stationary(columns.reduced[0], sample, rows)
    else:
        whole, own = np.eye(count * len(columns.graph.U)), np.ix_(columns.numbers, columns.numbers)
        whole[own] = sample
        stationary = _stationary(columns.graph, whole, rows)[own]
    blend = (1 - weight) * sample + weight * stationary + JITTER * np.eye(len(sample))
    return blend * np.outer(spread, spread)


def _stationary(graph: Graph, sample: np.ndarray, rows: int) -> np.ndarray:
    """Each pair of series has a cross-PSD. Many series in few rows agree by chance."""
    U, size = graph.U, len(graph.U)
    count = len(sample) // size
    blocks = sample.reshape(count, size, count, size).swapaxes(1, 2)
    psd = _by_eigenspace(np.sum(U * (blocks @ U), -2).T, graph.eigenvalues)
    psd = _smoothed(psd, _ENOUGH_ROWS // rows)
    psd, same = _by_eigenspace(psd, graph.eigenvalues).T, np.eye(count)[:, :, None]
    psd = psd * np.maximum(same, rows / (rows + count)) + JITTER * same
    return correlation(((U * psd[:, :, None]) @ U.T).swapaxes(1, 2).reshape(sample.shape))[0]


def _smoothed(psd: np.ndarray, most: int) -> np.ndarray:
    """The mean over up to `most` frequencies to either side. The lowest differ too much for it."""
    frequency, total = np.arange(len(psd)), np.concatenate([0 * psd[:1], psd.cumsum(0)])
    reach = np.minimum(frequency // 3, most)
    low, high = frequency - reach, np.minimum(frequency + reach + 1, len(psd))
    return (total[high] - total[low]) / (high - low)[:, None, None]


def _by_eigenspace(psd: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """The mean over equal frequencies, among which the basis is arbitrary."""
    firsts = np.flatnonzero(np.r_[True, abs(np.diff(lam)) > _SAME_FREQUENCY * lam.max()])
    sizes = np.diff(np.r_[firsts, len(lam)])
    return (np.add.reduceat(psd, firsts) / sizes[:, None, None]).repeat(sizes, 0)


def correlation(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlation matrix, and the standard deviations."""
    spread = np.sqrt(cov.diagonal().clip(1e-12))
    return (cov + cov.T) / 2 / np.outer(spread, spread), spread


def principal_whitener(covariance: np.ndarray) -> np.ndarray:
    """W with WWᵀ the inverse. Its columns are the correlation's components, the largest first.

    Random draws are made of these columns, so rounding must not choose them. Each gets a fixed
    sign, and the stations are weighted a little unevenly, which parts repeated eigenvalues.
    """
    spread = correlation(covariance)[1] * np.linspace(1, 1 + _TIE_BREAK, len(covariance))
    powers, components = np.linalg.eigh(covariance / np.outer(spread, spread))
    components *= np.copysign(1, probe(len(spread)) @ components)
    return (components / np.sqrt(powers) / spread[:, None])[:, ::-1]

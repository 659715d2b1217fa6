"""Matérn covariances from a grid, for where too little is known to learn a covariance."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

_RANGES = (0.3, 1, 3, 10, 30, 100, 1000)  # Of λ's mean, over the λ at which the PSD turns down.
_EXPONENTS = (1, 2, 4)
_NUGGETS = (1e-3, 0.01, 0.05, 0.2, 1, 5)  # Beside the mean variance between neighbours.
_MOST_POWER = 1e6  # On that scale too. More would leave the nugget no digits.
_LEVEL_VARIANCE = 100  # Of the mean that all stations share: as good as unknown.
_FITTED_ROWS = 12  # Each costs a factorisation for every member of the family.


class Graph(NamedTuple):
    """A Fourier basis on the host."""

    eigenvalues: np.ndarray
    U: np.ndarray

    def laplacian(self) -> np.ndarray:
        return (self.U * self.eigenvalues) @ self.U.T


class Kriging(NamedTuple):
    weights: np.ndarray  # (known, unknown), adding up to 1.
    variance: np.ndarray  # (unknown,).
    left_out: np.ndarray  # (known, known): the weights for each known station, from the others.


def _family(graph: Graph) -> Iterator[np.ndarray]:
    lam = graph.eigenvalues.clip(0) / (graph.eigenvalues.mean() or 1)
    for reach, exponent in itertools.product(_RANGES, _EXPONENTS):
        psd = (1 + reach * lam / exponent) ** -exponent
        local = np.mean(lam * psd) or 1
        covariance = (graph.U * (psd / local).clip(max=_MOST_POWER)) @ graph.U.T
        yield from (covariance + nugget * np.eye(len(lam)) for nugget in _NUGGETS)


def likeliest_covariance(graph: Graph, table: np.ndarray) -> np.ndarray:
    """The member, scaled, under which some rows of a centred table are likeliest."""
    rows = table[~np.isnan(table).all(1)][:_FITTED_ROWS]
    count = np.sum(~np.isnan(rows))

    def fit(covariance: np.ndarray) -> tuple[float, np.ndarray]:
        energy = log_determinant = 0.0
        for row, seen in zip(rows, ~np.isnan(rows), strict=True):
            root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
            energy += np.sum(scipy.linalg.solve_triangular(root, row[seen], lower=True) ** 2)
            log_determinant += 2 * np.log(root.diagonal()).sum()
        scale = energy / count or 1
        return count * np.log(scale) + log_determinant, scale * covariance

    return min(map(fit, _family(graph)), key=lambda fitted: fitted[0])[1]


def krige(graph: Graph, known: np.ndarray, unknown: np.ndarray, rows: np.ndarray) -> Kriging:
    """Ordinary kriging from complete rows, by the member that best predicts a station left out."""
    if len(known) == 1:
        variance = np.full(len(unknown), np.mean(rows**2) or 1)
        return Kriging(np.ones((1, len(unknown))), variance, np.zeros((1, 1)))
    root = np.linalg.qr(rows, "r") / np.sqrt(len(rows))

    def left_out(covariance: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        covariance = covariance + _LEVEL_VARIANCE * covariance.diagonal().mean()
        precision = np.linalg.inv(covariance[np.ix_(known, known)])
        return np.sum((root @ precision / precision.diagonal()) ** 2), covariance, precision

    squared_error, covariance, precision = min(map(left_out, _family(graph)), key=lambda a: a[0])
    cross = covariance[np.ix_(known, unknown)]
    # The variance is a small difference of large terms, which an explicit inverse would spoil.
    weights = np.linalg.solve(covariance[np.ix_(known, known)], cross)
    variance = covariance.diagonal()[unknown] - (weights * cross).sum(0)
    scale = squared_error / np.sum(1 / precision.diagonal())
    return Kriging(weights, scale * variance, np.eye(len(known)) - precision / precision.diagonal())

"""Kriging with Matérn covariances on a graph, for where too little is known to learn a covariance.

The hyperparameters are chosen by a coordinate search on a grid.

References:
    Borovitskiy et al. (2021), "Matérn Gaussian processes on graphs".
        https://arxiv.org/abs/2010.15538
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gsp_jax.learning.search import climb_ladder
from gsp_jax.numerics.whitening import Evidence
from gsp_jax.priors.points import HostMatrix
from gsp_jax.recovery.conditioning import condition
from gsp_jax.recovery.routes.host import information_form

_MOST_POWER = 1e6  # Beside the variance between neighbours. More would leave a nugget no digits.
_UNKNOWN_MEAN = 100  # The variance of what all stations share, beside each one's own.
_LEAST_INCOHERENCE = 0.01  # Pairs that were judged apart need not fit together.
_OUTLYING = 20  # Deviations. A cold current lies 8 from the open sea, and kelvins 100 from °C.
_FITTED_ROWS = 12  # Each costs a factorisation for every shape that is tried.


class Shape(NamedTuple):
    reach: float = 30  # λ's mean, over the λ at which the PSD turns down.
    nugget: float = 0.2  # Beside the mean variance between neighbours.
    exponent: float = 2


_LADDERS = {
    "reach": (0.3, 1, 3, 10, 30, 100, 1000),
    "nugget": (1e-3, 0.01, 0.05, 0.2, 1, 5),
    "exponent": (1, 2, 4),
}


class Graph:
    """A Fourier basis on the host."""

    def __init__(self, eigenvalues: np.ndarray, U: np.ndarray) -> None:
        self.eigenvalues, self.U = eigenvalues, U
        self._smooth_part = functools.lru_cache(maxsize=8)(self._matern)

    def laplacian(self) -> np.ndarray:
        return (self.U * self.eigenvalues) @ self.U.T

    def covariance(self, shape: Shape) -> np.ndarray:
        """Scaled so that neighbours differ by a variance of about 1."""
        smooth = self._smooth_part(shape.reach, shape.exponent)
        return (smooth + shape.nugget * np.eye(len(smooth))) / (1 + shape.nugget)

    def prior(self, shape: Shape) -> HostMatrix:
        return HostMatrix(self.covariance(shape))

    def _matern(self, reach: float, exponent: float) -> np.ndarray:
        lam = self.eigenvalues.clip(0) / (self.eigenvalues.mean() or 1)
        psd = (1 + reach * lam / exponent) ** -exponent
        root = self.U * np.sqrt((psd / (np.mean(lam * psd) or 1)).clip(max=_MOST_POWER))
        return root @ root.T


def best_shape(loss: Callable[[Shape], float]) -> Shape:
    """Climbs each ladder in turn, until none lowers the loss."""
    loss, best, last = functools.cache(loss), Shape(), None
    while best != last:
        last = best
        for name, rungs in _LADDERS.items():
            shapes = [best._replace(**{name: rung}) for rung in rungs]
            best = climb_ladder(best, shapes, best, lambda _, a: a, lambda a, b: loss(a) < loss(b))
    return best


def likeliest_covariance(graph: Graph, table: np.ndarray) -> np.ndarray:
    """The covariance under which some rows of a centred table are likeliest."""
    rows = table[~np.isnan(table).all(1)][:_FITTED_ROWS]

    def evidence(shape: Shape) -> Evidence:
        prior, pairs = graph.prior(shape), zip(rows, ~np.isnan(rows), strict=True)
        parts = [condition(prior, seen).evidence(row[seen])[:3] for row, seen in pairs]
        energy, log_det, count = np.sum(parts, 0)
        return Evidence(energy or count, log_det, count)

    shape = best_shape(lambda shape: evidence(shape).profiled)
    energy, _, count, _ = evidence(shape)
    return energy / count * graph.covariance(shape)


def likeliest_joint_covariance(graph: Graph, tables: np.ndarray) -> np.ndarray:
    """Fits the covariance of several centred tables, with one coherence for each pair."""
    U, count = graph.U, len(tables)
    covariances = [likeliest_covariance(graph, table) for table in tables]
    if count == 1:
        return covariances[0]
    roots = [(U * np.sqrt(np.sum(U * (covariance @ U), 0))) @ U.T for covariance in covariances]
    coherence = np.eye(count)
    for a, b in itertools.combinations(range(count), 2):
        between, moments = roots[a] @ roots[b], np.eye(2)
        for rows in tables[[a, b], :_FITTED_ROWS].swapaxes(0, 1):
            both = ~np.isnan(rows).any(0)
            moments += rows[:, both] @ np.linalg.solve(between[np.ix_(both, both)], rows[:, both].T)
        coherence[a, b] = coherence[b, a] = moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1])
    powers, axes = np.linalg.eigh(coherence)
    coherence = (axes * powers.clip(_LEAST_INCOHERENCE)) @ axes.T
    return np.block(
        [
            [c * left @ right for c, right in zip(row, roots, strict=True)]
            for row, left in zip(coherence, roots, strict=True)
        ]
    )


def neighbour_weights(graph: Graph, rows: np.ndarray, known: np.ndarray) -> np.ndarray:
    """W, so that rows·W predicts each station from the others. The `known` ones choose it."""
    root = np.linalg.qr(rows[:, known], "r")

    def error(shape: Shape) -> float:
        return float(np.sum((root @ condition(graph.prior(shape), known).left_out()) ** 2))

    return np.eye(len(known)) - condition(graph.prior(best_shape(error)), np.s_[:]).left_out()


class Kriged(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray


def krige(graph: Graph, values: np.ndarray, noise: np.ndarray, usual_variance: float) -> Kriged:
    """Kriges one number for each station, from estimates whose variances may be infinite.

    The better half of the estimates choose the prior. How much neighbours usually differ counts as
    one more of them, so that two stations that agree do not settle a third. An estimate far
    from those, as of a station in another unit, gets a variance of its own and is left where it is.
    """
    known = np.isfinite(noise)
    good = known & (noise <= np.median(noise[known]))
    centre = values[good].mean()
    centred = np.where(known, values - centre, 0)
    usual_square = np.mean(centred[good] ** 2) + usual_variance + np.where(known, noise, 0)
    apart = np.diag((centred**2 - _OUTLYING**2 * usual_square).clip(0))

    def prior(shape: Shape) -> HostMatrix:
        covariance = graph.covariance(shape)
        covariance += _UNKNOWN_MEAN * covariance.diagonal().mean()
        energy = condition(HostMatrix(covariance), good).evidence(centred[good]).energy
        # One degree of freedom less, since a scale from few estimates is itself in doubt.
        return HostMatrix(covariance * (energy + usual_variance) / max(good.sum() - 1, 1) + apart)

    def loss(shape: Shape) -> float:
        return -condition(prior(shape), known, noise[known]).evidence(centred[known]).log_density

    step, covariance = information_form(prior(best_shape(loss)), noise, centred)
    return Kriged(np.where(known, values, centre) + step, covariance)

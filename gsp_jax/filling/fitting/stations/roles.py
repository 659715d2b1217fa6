"""Which stations get a prior, and the Kron reduction of the graph to those.

References:
    Dörfler and Bullo (2013), "Kron reduction of graphs with applications to electrical networks".
        https://arxiv.org/abs/1102.2950
"""

import numpy as np

from gsp_jax.filling.fitting.levels import PRIOR_READINGS
from gsp_jax.filling.history.table import reading_counts
from gsp_jax.filling.model.features import Neighbours
from gsp_jax.learning.kriging import Graph

_QUIET = 0.1  # Neighbours with this share of their usual spread are as good as constant.
_NULL = 1e-6  # Of the largest eigenvalue: that of a part with no path to a station.


def never_changes(table: np.ndarray) -> np.ndarray:
    """For each station, whether it has several readings and all are equal."""
    several = reading_counts(table) >= PRIOR_READINGS
    return several & (np.fmin.reduce(table) == np.fmax.reduce(table))


def constant_stations(table: np.ndarray, neighbours: Neighbours) -> np.ndarray:
    """For each station, whether its readings stayed the same while its neighbours' changed.

    If they did not, as with a rain gauge that failed in a dry spell, it may change like any other.
    """
    seen, flat = ~np.isnan(table), never_changes(table)
    untested = np.zeros_like(flat)
    for station in np.flatnonzero(flat):
        around = table[:, neighbours.index[:, station]]
        usual, meanwhile = (
            np.ma.masked_invalid(a).std(0) for a in (around, around[seen[:, station]])
        )
        untested[station] = np.ma.filled(meanwhile.sum() < _QUIET * usual.sum(), False)
    return flat & ~untested


def among(graph: Graph, stations: np.ndarray) -> Graph:
    """Kron's reduction: the graph of some stations, with the paths through the others kept."""
    if len(stations) == len(graph.U):
        return Graph(graph.eigenvalues, graph.U[stations])
    L, others = graph.laplacian(), np.delete(np.arange(len(graph.U)), stations)
    cross = L[np.ix_(stations, others)]
    through = cross @ np.linalg.pinv(L[np.ix_(others, others)], _NULL, hermitian=True) @ cross.T
    return Graph(*np.linalg.eigh(L[np.ix_(stations, stations)] - through))

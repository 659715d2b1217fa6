"""Which stations get a prior, and the graph among them."""

import numpy as np
import scipy.sparse

from gsp_jax.filling.fitting.levels import PRIOR_READINGS
from gsp_jax.filling.model.features import Neighbours
from gsp_jax.priors.kriging import Graph

_MOST_NEIGHBOURS = 8
_QUIET = 0.1  # Neighbours with this share of their usual spread are as good as constant.
_ROUNDING = 1e-5  # Of the largest entry of an L that was rebuilt from its basis: no edge.
_NULL = 1e-6  # Of the largest eigenvalue: that of a part with no path to a station.


def never_changes(table: np.ndarray) -> np.ndarray:
    """For each station, whether it has several readings and all are equal."""
    several = np.sum(~np.isnan(table), 0) >= PRIOR_READINGS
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


def strongest_neighbours(L: np.ndarray | scipy.sparse.sparray, dtype: np.dtype) -> Neighbours:
    """A station with no edge is its own neighbour."""
    edges, size = scipy.sparse.coo_array(L), L.shape[0]
    real = (edges.row != edges.col) & (-edges.data > _ROUNDING * abs(edges.data).max(initial=0))
    row, column, weight = edges.row[real], edges.col[real], -edges.data[real]
    order = np.lexsort((-weight.astype(np.float16), row))  # Rounding must not break a tie.
    row, column, weight = row[order], column[order], weight[order]
    slot = np.arange(len(row)) - np.searchsorted(row, row)
    slots = int(np.clip(slot.max(initial=0) + 1, 1, _MOST_NEIGHBOURS))
    index, weights = np.tile(np.arange(size, dtype=np.int32), (slots, 1)), np.zeros((slots, size))
    kept = slot < slots
    index[slot[kept], row[kept]], weights[slot[kept], row[kept]] = column[kept], weight[kept]
    weights[0, ~weights.any(0)] = 1
    return Neighbours(index, (weights / weights.sum(0)).astype(dtype))

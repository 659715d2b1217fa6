"""Breadth-first searches of a sparse pattern, on the host."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components


def pattern_of(rows: np.ndarray, columns: np.ndarray, size: int) -> csr_array:
    places = rows.astype(np.int32), columns.astype(np.int32)
    return csr_array((np.ones(len(rows), bool), places), (size, size))


def reached(pattern: csr_array, sources: np.ndarray, directed: bool = True) -> np.ndarray:
    """The vertices in the order in which one search from all the sources finds them."""
    size, ends = pattern.shape[0], np.append(pattern.indices, sources)
    offsets = np.concatenate([pattern.indptr, [len(ends)]])  # A new vertex leads to every source.
    rooted = csr_array((np.ones(len(ends)), ends, offsets), (size + 1, size + 1))
    return breadth_first_order(rooted, size, directed, return_predecessors=False)[1:]


def by_component(pattern: csr_array, preference: np.ndarray) -> np.ndarray:
    """Each connected part in turn, outwards from its vertex that comes first in `preference`."""
    _, part = connected_components(pattern, directed=False)
    starts = preference[np.unique(part[preference], return_index=True)[1]]
    visited = reached(pattern, starts, directed=False)
    return visited[np.argsort(part[visited], kind="stable")].astype(np.int32)

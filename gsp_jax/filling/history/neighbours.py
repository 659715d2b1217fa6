"""Each station's strongest edges."""

import numpy as np
import scipy.sparse

from gsp_jax.filling.model.features import Neighbours

_MOST_NEIGHBOURS = 8
_ROUNDING = 1e-5  # Of the largest entry of an L that was rebuilt from its basis: no edge.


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

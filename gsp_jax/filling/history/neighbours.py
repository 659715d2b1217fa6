"""Each station's strongest edges."""

import numpy as np
import scipy.sparse

from gsp_jax.filling.model.features import Neighbours

_MOST_NEIGHBOURS = 8
_OUTLYING = 30  # By inverse squared distance, a station at a fifth of the usual spacing.
_ROUNDING = 1e-5  # Of the largest entry of an L that was rebuilt from its basis: no edge.


def strongest_neighbours(L: np.ndarray | scipy.sparse.sparray, dtype: np.dtype) -> Neighbours:
    """A station with no edge is its own neighbour."""
    edges, size = scipy.sparse.coo_array(L), L.shape[0]
    real = (edges.row != edges.col) & (-edges.data > _ROUNDING * abs(edges.data).max(initial=0))
    row, column, weight = edges.row[real], edges.col[real], -edges.data[real]
    coarse = (weight / weight.max(initial=0)).astype(np.float16)  # Rounding must not break a tie.
    order = np.lexsort((-coarse, row))
    row, column, weight = row[order], column[order], weight[order]
    slot = np.arange(len(row)) - np.searchsorted(row, row)
    slots = int(np.clip(slot.max(initial=0) + 1, 1, _MOST_NEIGHBOURS))
    index, weights = np.tile(np.arange(size, dtype=np.int32), (slots, 1)), np.zeros((slots, size))
    kept = slot < slots
    index[slot[kept], row[kept]], weights[slot[kept], row[kept]] = column[kept], weight[kept]
    weights[0, ~weights.any(0)] = 1
    return Neighbours(index, (weights / weights.sum(0)).astype(dtype))


def without_outliers(weights: np.ndarray, strongest: np.ndarray) -> np.ndarray:
    """The weights, capped at a multiple of the median of `strongest`; or themselves."""
    most = _OUTLYING * np.median(strongest[strongest > 0]) if (strongest > 0).any() else np.inf
    return weights.clip(max=most) if strongest.max() > most else weights

"""The one builder of four-neighbour lattices: grids, rings, images with holes, and maps' meshes."""

import numpy as np
import scipy.sparse
from jaxtyping import ArrayLike, Int


def lattice(
    vertex: Int[np.ndarray, "rows columns"],
    wraps: bool = False,
    along: ArrayLike = 1.0,
    across: ArrayLike = 1.0,
) -> scipy.sparse.csr_array:
    """The adjacency matrix that joins each cell to the four beside it.

    Args:
        vertex: Each cell's number, or −1 for a hole.
        wraps: Whether the last column is joined to the first.
        along: The weights of the edges within a row, broadcast against them,
        across: and of those from one row to the next.
    """
    closed = np.hstack([vertex, vertex[:, :1]]) if wraps else vertex
    edges = (closed[:, :-1], closed[:, 1:], along), (vertex[:-1], vertex[1:], across)
    parts = ([a.ravel() for a in np.broadcast_arrays(*edge)] for edge in edges)
    start, end, weight = map(np.concatenate, zip(*parts, strict=True))
    kept = (start >= 0) & (end >= 0)
    one_way = scipy.sparse.csr_array(
        (weight[kept], (start[kept], end[kept])), (vertex.max() + 1,) * 2
    )
    return one_way + one_way.T

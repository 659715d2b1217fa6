"""Geometric anisotropy on a lattice, for fields that run along ridges or a current.

The edges are weighted anew, so that L discretises −∇·K∇, with K a power of the inverse of the
readings' structure tensor. A graph has no directions, but a lattice that is numbered row by row
shows them in its numbering. Vertices are in the graph's internal order.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gsp_jax.filling.fitting.field.graph import LargeGraph, reweighted
from gsp_jax.graphs.sparse import off_diagonal, with_fields

# A rough field's slopes understate its stretch, so powers of their covariance are tried.
_POWERS = (1, 2, 3)
_LEAST_STRETCH = 1.1  # The ratio of that covariance's eigenvalues below which none is tried.
_WEAKEST = 0.05  # As a share of the strongest direction's weight: the lattice must hold together.
_MOST_ROWS = 32  # More would not change the covariance.


class Squares(NamedTuple):
    """The corners of a lattice's cells."""

    top_left: np.ndarray
    top_right: np.ndarray
    bottom_left: np.ndarray
    bottom_right: np.ndarray


def find_squares(graph: LargeGraph) -> Squares | None:
    """Finds the unit squares of a four-neighbour lattice, perhaps with holes; or else None."""
    size, edges = graph.L.shape[0], graph.matrix.tocoo()
    step = graph.L.order[edges.col] - graph.L.order[edges.row]
    right, below = np.full((2, size + 1), -1)  # Index −1 is no vertex, and leads to none.
    right[edges.row[step == 1]] = edges.col[step == 1]
    below[edges.row[step > 1]] = edges.col[step > 1]
    corner = np.flatnonzero((below[right] == right[below]) & (below[right] >= 0))
    if np.count_nonzero(step) > 4 * size or len(corner) < size / 2:
        return None
    return Squares(corner, right[corner], below[corner], below[right[corner]])


def with_room_for_diagonals(graph: LargeGraph) -> LargeGraph:
    """Two more empty slots at each vertex, so that every stretch shares one compiled solver."""
    L = graph.L
    own = np.arange(L.shape[0], dtype=L.slot_columns.dtype)
    columns = np.column_stack([L.slot_columns, own, own])
    values = np.pad(L.slot_values, ((0, 0), (0, 2)))
    return graph._replace(L=with_fields(L, slot_columns=columns, slot_values=values))


def stretched(graph: LargeGraph, squares: Squares, table: np.ndarray) -> Iterator[LargeGraph]:
    """A graph with room for diagonals, ever more stretched the way that the readings run."""
    powers, axes = np.linalg.eigh(_slope_covariance(squares, table))
    if powers[0] > 0 and powers[1] > _LEAST_STRETCH * powers[0]:
        for power in _POWERS:
            conductivity = axes * (powers / powers[0]) ** -power @ axes.T
            yield _conducting(graph, squares, conductivity)


def _slope_covariance(squares: Squares, table: np.ndarray) -> np.ndarray:
    """Along the lattice's rows and across them, up to a factor, over the cells read whole."""
    total = np.zeros((2, 2))
    for image in table[:: -(-len(table) // _MOST_ROWS)]:
        top_left, top_right, bottom_left, bottom_right = (image[corner] for corner in squares)
        along = (top_right - top_left) + (bottom_right - bottom_left)
        across = (bottom_left - top_left) + (bottom_right - top_right)
        slopes = np.stack([along, across])[:, ~np.isnan(along)]
        total += slopes @ slopes.T
    return total


def _conducting(graph: LargeGraph, squares: Squares, conductivity: np.ndarray) -> LargeGraph:
    """L becomes −∇·K∇, with the cross term of K carried by one diagonal of each cell."""
    (along, cross), (_, across) = conductivity
    along, across = (max(k - abs(cross), _WEAKEST * conductivity.max()) for k in (along, across))
    start, end = (
        (squares.top_left, squares.bottom_right)
        if cross > 0
        else (squares.top_right, squares.bottom_left)
    )
    columns = np.array(graph.L.slot_columns)
    columns[start, -2], columns[end, -1] = end, start
    L = with_fields(graph.L, slot_columns=columns)

    rows, ends, entries = map(np.asarray, off_diagonal(L))
    weights = -entries * np.where(abs(L.order[rows] - L.order[ends]) == 1, along, across)
    in_slots = weights[: columns.size].reshape(columns.shape)
    in_slots[start, -2] = in_slots[end, -1] = abs(cross) * -entries[entries < 0].mean()
    return reweighted(graph, L, weights)

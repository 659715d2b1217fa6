"""Prepares a large graph for the field prior: its edges, and the preconditioner's levels."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from gsp_jax.filling.model.multilevel import Level
from gsp_jax.graphs.sparse import SparseLaplacian, off_diagonal, with_fields

_ANCHOR = 0.1  # Ties each connected part's mean to the level, or an unread lake would have no law.
_CORNERS = 3  # Distances from so many span the planes of a lattice.
_COARSEST = 16  # Vertices, at which coarsening stops.
_SLOTS = 8  # The bumps that a vertex may lie under. On a lattice, it lies under no more.
_SMOOTHING = (0.45, 0.9)  # Two damped Jacobi steps: L² needs smoother bumps than L does.
_FEWEST_REGIONS = 64  # Held-out readings are dealt out by region.
_USUAL_ROW = 0.99  # The quantile of the rows' lengths that sets a level's slots.


class LargeGraph(NamedTuple):
    """All in the internal order of `L`: D − A, scaled to a mean degree of 1 and anchored."""

    L: SparseLaplacian
    matrix: csr_array  # The same, on the host.
    scale: float  # The mean degree that it had.
    moments: np.ndarray
    levels: tuple[Level, ...]
    regions: np.ndarray  # A label for each vertex, shared by a compact patch.
    slopes: np.ndarray  # (N, _CORNERS): what a linear trend is on a graph without coordinates.


def prepare(L: SparseLaplacian, dtype: np.dtype) -> LargeGraph:
    """Reads the edges from off the diagonal, so a normalised Laplacian serves as well."""
    L = jax.device_get(L)
    size, (rows, columns, entries) = L.shape[0], map(np.asarray, off_diagonal(L))
    weights = -entries.astype(np.float64) * (rows != columns)
    scale = float(weights.sum() / size) or 1.0
    adjacency = _adjacency(L, weights)
    _, component = connected_components(adjacency, directed=False)
    scaled, matrix = _scaled(L, weights, _ANCHOR / np.bincount(component)[component], dtype)

    levels, regions = _hierarchy(adjacency, matrix, dtype)
    moments = _vertex_moments(matrix, dtype)
    return LargeGraph(scaled, matrix, scale, moments, levels, regions, _slopes(matrix))


def _hierarchy(
    adjacency: csr_array, L: csr_array, dtype: np.dtype
) -> tuple[tuple[Level, ...], np.ndarray]:
    """The levels by smoothed aggregation, and each vertex's region."""
    size = L.shape[0]
    bumps, regions, levels = scipy.sparse.eye_array(size, format="csr"), np.arange(size), []
    while adjacency.shape[0] > _COARSEST and adjacency.nnz:
        groups = _groups(adjacency)
        level_columns, values = _largest_in_rows(_smoothed(groups, adjacency))
        starts = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
        bumps = bumps @ csr_array((values.ravel(), level_columns.ravel(), starts), groups.shape)
        levels.append(Level(level_columns, values.astype(dtype), _moments(L, bumps, dtype)))
        if groups.shape[1] >= _FEWEST_REGIONS:
            regions = (groups @ np.arange(groups.shape[1])).astype(int)[regions]
        adjacency = csr_array(groups.T @ adjacency @ groups)
        adjacency = adjacency - scipy.sparse.diags_array(adjacency.diagonal())
    return tuple(levels), regions


def reweighted(graph: LargeGraph, L: SparseLaplacian, weights: np.ndarray) -> LargeGraph:
    """The graph with L's edges at these weights. The levels only precondition, so they stay."""
    dtype = graph.moments.dtype
    scaled, matrix = _scaled(L, weights, graph.matrix.sum(1), dtype)
    return graph._replace(L=scaled, matrix=matrix, moments=_vertex_moments(matrix, dtype))


def _adjacency(L: SparseLaplacian, weights: np.ndarray) -> csr_array:
    rows, columns, _ = off_diagonal(L)
    adjacency = csr_array((weights.astype(np.float64), (rows, columns)), L.shape)
    adjacency.eliminate_zeros()
    return adjacency


def _scaled(
    L: SparseLaplacian, weights: np.ndarray, anchor: np.ndarray, dtype: np.dtype
) -> tuple[SparseLaplacian, csr_array]:
    """D − A + diag(anchor) at a mean degree of 1, for weights in the order of `off_diagonal`."""
    weights = (weights / (weights.sum(dtype=np.float64) / L.shape[0] or 1)).astype(dtype)
    matrix = csr_array(_laplacian(_adjacency(L, weights)) + scipy.sparse.diags_array(anchor))
    in_slots, listed = np.split(weights, [L.slot_columns.size])
    scaled = with_fields(
        L,
        diagonal=matrix.diagonal().astype(dtype),
        slot_values=-in_slots.reshape(L.slot_columns.shape),
        list_values=-listed,
        bound=(2 * matrix.diagonal().max()).astype(dtype),
    )
    return scaled, matrix


def _slopes(L: csr_array) -> np.ndarray:
    """Standardised distances from a few outermost vertices. On a lattice they are planes."""
    edges = abs(L)
    corners: list[int] = []
    slopes = np.zeros((L.shape[0], _CORNERS))

    def hops(source: int) -> np.ndarray:
        distances = dijkstra(edges, indices=source, unweighted=True)
        return np.where(np.isinf(distances), np.nan, distances)

    for start in np.random.default_rng(0).integers(L.shape[0], size=2 * _CORNERS):
        if len(corners) < _CORNERS and (corner := int(np.nanargmax(hops(start)))) not in corners:
            distances = hops(corner)
            distances -= np.nanmean(distances)
            slopes[:, len(corners)] = np.nan_to_num(distances) / (np.nanstd(distances) or 1)
            corners.append(corner)
    return slopes


def _laplacian(adjacency: csr_array) -> csr_array:
    return csr_array(scipy.sparse.diags_array(adjacency.sum(1)) - adjacency)


def _vertex_moments(L: csr_array, dtype: np.dtype) -> np.ndarray:
    return np.array([np.ones(L.shape[0]), L.diagonal(), L.power(2).sum(1)], dtype)


def _moments(L: csr_array, bumps: csr_array, dtype: np.dtype) -> np.ndarray:
    image = L @ bumps
    return np.array(
        [(a * b).sum(0) for a, b in ((bumps, bumps), (bumps, image), (image, image))], dtype
    )


def _groups(adjacency: csr_array) -> csr_array:
    """Each vertex's group of neighbours, as a matrix of ones. A vertex with no edge has none."""
    from pyamg.aggregation import standard_aggregation  # Only a large graph pays for the import.

    indices, starts = (a.astype(np.int32) for a in (adjacency.indices, adjacency.indptr))
    groups, _ = standard_aggregation(csr_array((adjacency.data, indices, starts), adjacency.shape))
    return csr_array(groups, dtype=np.float64)


def _smoothed(groups: csr_array, adjacency: csr_array) -> csr_array:
    degrees = adjacency.sum(1)
    walk = scipy.sparse.diags_array(1 / np.where(degrees > 0, degrees, 1)) @ _laplacian(adjacency)
    for damping in _SMOOTHING:
        groups = groups - damping * (walk @ groups)
    return csr_array(groups)


def _largest_in_rows(matrix: csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The columns and values of each row's largest entries, scaled to add up to 1 again."""
    size, counts = matrix.shape[0], np.diff(matrix.indptr)
    row = np.arange(size).repeat(counts)
    order = np.argsort(row - matrix.data / 2, kind="stable")  # By row, and in it the largest first.
    slot = np.arange(matrix.nnz) - matrix.indptr[row]
    kept, width = slot < _SLOTS, min(int(np.quantile(counts, _USUAL_ROW)) or 1, _SLOTS)
    columns, values = np.zeros((size, _SLOTS), np.int32), np.zeros((size, _SLOTS))
    columns[row[kept], slot[kept]] = matrix.indices[order][kept]
    values[row[kept], slot[kept]] = matrix.data[order][kept]
    columns, values = columns[:, :width].copy(), values[:, :width]
    return columns, values / values.sum(1, keepdims=True).clip(1e-30)

"""Prepares a large graph for the field prior: its edges, and the preconditioner's levels."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from gsp_jax.graphs.coarsening import coarsened
from gsp_jax.graphs.sparse import SparseLaplacian, off_diagonal, with_fields

_ANCHOR = 0.1  # Ties each connected part's mean to the level, or an unread lake would have no law.
_CORNERS = 3  # Distances from so many span the planes of a lattice.
_FEWEST_REGIONS = 64  # Held-out readings are dealt out by region.


class LargeGraph(NamedTuple):
    """All in the internal order of `L`: D − A, scaled to a mean degree of 1 and anchored."""

    L: SparseLaplacian
    matrix: csr_array  # The same, on the host.
    scale: float  # The mean degree that it had.
    moments: np.ndarray
    regions: np.ndarray  # A label for each vertex, shared by a compact patch.
    slopes: np.ndarray  # (N, _CORNERS): what a linear trend is on a graph without coordinates.


def prepare(L: SparseLaplacian, dtype: np.dtype) -> LargeGraph:
    """Reads the edges from off the diagonal, so a normalised Laplacian serves as well."""
    L = jax.device_get(dataclasses.replace(L, pattern=None))  # A field is never factorised.
    size, (rows, columns, entries) = L.shape[0], map(np.asarray, off_diagonal(L))
    weights = -entries.astype(np.float64) * (rows != columns)
    scale = float(weights.sum() / size) or 1.0
    adjacency = _adjacency(L, weights)
    _, component = connected_components(adjacency, directed=False)
    scaled, matrix = _scaled(L, weights, _ANCHOR / np.bincount(component)[component], dtype)

    scaled = dataclasses.replace(scaled, coarser=coarsened(scaled))
    moments = _vertex_moments(matrix, dtype)
    return LargeGraph(scaled, matrix, scale, moments, _regions(scaled), _slopes(matrix))


def _regions(L: SparseLaplacian) -> np.ndarray:
    """Each vertex's group, on the coarsest level that has enough of them."""
    regions = np.arange(L.shape[0])
    for level in L.coarser:
        if len(level.mass) >= _FEWEST_REGIONS:
            regions = np.asarray(level.groups)[regions]
    return regions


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
        is_combinatorial=False,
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

"""Nested dissection: a binary tree of separators, which orders the elimination, on the host.

Removing a separator's vertices leaves two parts with no entry between them, so eliminating either
part fills in nothing in the other. On a planar mesh the factor then has O(N log N) entries, and
takes O(N^1.5) operations.

References:
    George (1973), "Nested dissection of a regular finite element mesh".
        https://doi.org/10.1137/0710032
"""

import contextlib
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from gsp_jax.numerics.pattern import Pattern
from gsp_jax.numerics.searching import by_component, pattern_of, reached

# The most vertices in a part that is not cut again. Smaller parts would save fewer operations than
# it takes to move their updates.
_LEAF_SIZE = 128


class Tree(NamedTuple):
    """Where each vertex is eliminated. The children of node k are 2k and 2k + 1, a level deeper."""

    depth: Int[np.ndarray, " N"]
    node: Int[np.ndarray, " N"]


def dissect(graph: csr_array, pattern: csr_array) -> Tree:
    """Bisects a graph recursively, and separates the halves in a matrix's own, wider pattern.

    METIS finds the smaller separators on a mesh, and a search on a grid, where they are diagonals.
    """
    height = ((graph.shape[0] - 1) // _LEAF_SIZE).bit_length()
    bisections = _bisections(Pattern.of(graph.indices, graph.indptr), height)
    return min((_separated(leaf, height, pattern) for leaf in bisections), key=_work)


def _work(tree: Tree) -> float:
    """Estimates the cost of factorising, which grows with the cube of each separator."""
    return float((np.bincount(2**tree.depth + tree.node) ** 3.0).sum())


def _separated(leaf: Int[np.ndarray, " N"], height: int, pattern: csr_array) -> Tree:
    size, (rows, columns) = len(leaf), pattern.tocoo().coords
    crosses = leaf[rows] < leaf[columns]
    left, right = rows[crosses], columns[crosses]
    # Two leaves part at the highest bit in which their numbers differ.
    parted_at = height - np.frexp(leaf[left] ^ leaf[right])[1]
    depth = np.full(size, height)
    for level in range(height):
        uncut = (parted_at == level) & (depth[left] == height) & (depth[right] == height)
        depth[_least_cover(left[uncut], right[uncut], size)] = level
    return Tree(depth, leaf >> (height - depth))


@functools.lru_cache(1)  # A likelihood factorises two powers of one graph.
def _bisections(edges: Pattern, height: int) -> list[Int[np.ndarray, " N"]]:
    """Each vertex's part, by each method. Its bits, from the highest, are its side of each cut."""
    ends, offsets = edges.indices
    graph = csr_array((np.ones(len(ends), bool), ends, offsets), 2 * (len(offsets) - 1,))
    graph = graph > eye_array(graph.shape[0], dtype=bool)  # METIS takes no loops.
    bisections = [_leaves_by_search(graph, height)]
    with contextlib.suppress(ModuleNotFoundError):
        import pymetis

        adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
        parts = pymetis.part_graph(2**height, adjacency, recursive=True).vertex_part
        bisections.append(np.asarray(parts))
    return bisections


def _leaves_by_search(graph: csr_array, height: int) -> Int[np.ndarray, " N"]:
    """Halves each part in the order of a breadth-first search from an outermost vertex."""
    size, (rows, columns) = graph.shape[0], graph.tocoo().coords
    leaf, order = np.zeros(size, int), np.arange(size)
    for _ in range(height):
        inside = leaf[rows] == leaf[columns]
        uncut = pattern_of(rows[inside], columns[inside], size)
        for _ in range(2):  # Each search starts where the last one ended.
            order = by_component(uncut, order[::-1])
        order = order[np.argsort(leaf[order], kind="stable")]
        parts = leaf[order]
        leaf[order] = 2 * parts + (2 * rank_within(parts) >= np.bincount(parts)[parts])
    return leaf


def _least_cover(left: np.ndarray, right: np.ndarray, size: int) -> np.ndarray:
    """The fewest vertices that touch every edge from left to right, by Kőnig's theorem.

    They are the right ends that an alternating path reaches from an unmatched left end, and the
    left ends that none does. On irregular meshes that halves the work of taking all the left ends.
    """
    partner = maximum_bipartite_matching(pattern_of(left, right, size), "column")
    matched, is_reached = np.flatnonzero(partner >= 0), np.zeros(size, bool)
    alternating = pattern_of(np.r_[left, partner[matched]], np.r_[right, matched], size)
    is_reached[reached(alternating, left[partner[left] < 0])] = True
    return np.where(is_reached[left], right, left)


def rank_within(groups: np.ndarray) -> np.ndarray:
    """For ascending labels: how many of the same come before each."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)

"""Sparse adjacency matrices of many kinds, each of N vertices: too many to be one dense front."""

import numpy as np
import scipy.sparse
from scipy.spatial import Delaunay

import gsp_jax as gsp

N = 600


def from_edges(first, second, size=N):
    """With uneven weights."""
    A = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (size, size))
    upper = scipy.sparse.triu(A + A.T, 1, format="csr")
    upper.data = np.random.default_rng(0).uniform(0.5, 1.5, upper.nnz)
    return scipy.sparse.csr_array(upper + upper.T)


def points(size=N):
    return np.random.default_rng(0).random((size, 2))


def mesh(size=N):
    corners = Delaunay(points(size)).simplices
    return from_edges(corners.ravel(), np.roll(corners, 1, 1).ravel(), size)


def parts():
    """Two meshes, a path and isolated vertices, shuffled."""
    blocks = (
        mesh(300),
        mesh(200),
        gsp.grid_graph(1, 90, sparse=True),
        scipy.sparse.csr_array((10, 10)),
    )
    order = np.random.default_rng(0).permutation(N)
    return scipy.sparse.csr_array(scipy.sparse.block_diag(blocks, dtype=float))[order][:, order]


def roads():
    return from_edges(*scipy.sparse.csgraph.minimum_spanning_tree(mesh()).nonzero())


def citations(size=N):
    """Each vertex cites two earlier ones, mostly the first: it has hubs, and no small separator."""
    later = np.arange(1, size).repeat(2)
    cited = later * np.random.default_rng(0).random(len(later)) ** 2
    return from_edges(later, cited.astype(int), size)


KINDS = {
    "mesh": mesh,
    "parts": parts,
    "grid": lambda: gsp.grid_graph(20, 30, sparse=True).astype(float),
    "roads": roads,
    "neighbours": lambda: gsp.knn_graph(points(), sparse=True).astype(float),
    "citations": citations,
    "no edges": lambda: scipy.sparse.csr_array((N, N)),
}

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import oracle
import pygsp
import pytest
import scipy.sparse
from hypothesis import given
from jax.experimental.sparse import BCOO, BCSR
from oracle import assert_close

import gsp_jax as gsp
from gsp_jax import strategies

FORMS = {
    "csr": scipy.sparse.csr_array,
    "coo_matrix": scipy.sparse.coo_matrix,
    "bcoo": BCOO.fromdense,
    "padded": lambda A: BCOO.fromdense(A, nse=A.size),
    "bcsr": BCSR.fromdense,
    "networkx": networkx.from_numpy_array,
    "pygsp": pygsp.graphs.Graph,
}


@pytest.mark.parametrize("normalized", [False, True])
@given(A=strategies.graphs(9))
def test_dense_equals_scipy(A, normalized):
    want = scipy.sparse.csgraph.laplacian(A, normed=normalized)
    assert_close(gsp.laplacian(A, normalized), want)


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_sparse_forms_keep_the_vertex_order(form, normalized, rng):
    A = oracle.random_graph(30, density=0.1)
    A[7] = A[:, 7] = 0
    L, x = gsp.laplacian(FORMS[form](A), normalized), rng.normal(size=30)
    want = scipy.sparse.csgraph.laplacian(A, normed=normalized)
    assert_close(L.todense(), want)
    assert_close(L @ x, want @ x)
    assert np.linalg.eigvalsh(want)[-1] <= L.bound


def test_networkx_order_is_that_of_its_nodes():
    graph = networkx.MultiGraph([("z", "a"), ("a", "m"), ("a", "m")])
    assert_close(gsp.laplacian(graph).todense(), networkx.laplacian_matrix(graph).toarray())


def test_the_internal_order_leaves_no_tie_to_the_processor():
    graph = networkx.gnm_random_graph(300, 280, seed=0)  # In many parts, with many equal degrees.
    expected = []
    for part in sorted(networkx.connected_components(graph), key=min):
        start = min(sorted(part), key=graph.degree)
        expected += networkx.bfs_tree(graph, start, sort_neighbors=sorted)
    assert gsp.laplacian(graph).order.tolist() == expected


def test_a_zero_stored_on_one_side_loses_no_vertex():
    A = scipy.sparse.coo_array(([1.0, 1.0, 0.0], ([0, 1, 0], [1, 0, 2])), (3, 3))
    assert_close(gsp.laplacian(A).todense(), oracle.laplacian(A.toarray()))


def test_a_traced_sparse_adjacency():
    A = oracle.random_graph(12)
    assert_close(jax.jit(gsp.laplacian)(BCOO.fromdense(A)).todense(), oracle.laplacian(A))
    assert jnp.isnan(jax.jit(gsp.laplacian)(BCOO.fromdense(np.triu(A))).todense()).any()


@pytest.mark.parametrize(
    "graph", [networkx.star_graph(5000), networkx.barabasi_albert_graph(5000, 3, seed=0)]
)
def test_memory_follows_the_edges_on_graphs_with_hubs(graph, rng):
    L, x = gsp.laplacian(graph), rng.normal(size=len(graph))
    assert sum(leaf.size for leaf in jax.tree.leaves(L)) < 12 * (len(graph) + len(graph.edges))
    assert_close(L @ x, networkx.laplacian_matrix(graph) @ x)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("A", "cause"),
    [
        ([[0, 1], [0, 0]], "directed"),
        ([[0, -1], [-1, 0]], "negative"),
        ([[0, np.nan], [np.nan, 0]], "NaN"),
        ([[0, 1, 0], [1, 0, 0]], "square"),
    ],
)
def test_bad_adjacency(form, A, cause):
    with pytest.raises(ValueError, match=f"adjacency.*{cause}"):
        gsp.laplacian(form(np.array(A)))


def test_a_directed_graph_is_nan_under_jit():
    assert jnp.isnan(jax.jit(gsp.laplacian)(jnp.array([[0.0, 1], [0, 0]]))).all()

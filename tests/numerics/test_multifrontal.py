"""The sparse factor by itself, against NumPy's dense algebra."""

import sys

import jax
import networks
import numpy as np
import pytest
import scipy.sparse
from oracle import assert_close

from gsp_jax.numerics.cholesky import dissection, multifrontal, schedule
from gsp_jax.numerics.cholesky.dissection import dissect
from gsp_jax.numerics.cholesky.multifrontal import Factor, log_det, selected_inverse
from gsp_jax.numerics.cholesky.symbolic import analyse


@pytest.fixture(autouse=True)
def _no_ordering_is_kept():
    dissection._bisections.cache_clear()


def squared(A):
    """(I + L)², and its symbolic factorisation."""
    root = scipy.sparse.csr_array(
        scipy.sparse.eye_array(A.shape[0]) + scipy.sparse.csgraph.laplacian(A)
    )
    matrix = (root @ root).sorted_indices()
    return matrix, analyse(dissect(root != 0, matrix != 0), matrix != 0)


def assert_factorises(A):
    matrix, symbolic = squared(A)
    inverse, b = np.linalg.inv(matrix.toarray()), networks.points(A.shape[0])
    factor = Factor.of(symbolic, matrix.data)
    assert_close(factor.solve(b), inverse @ b)
    assert_close(log_det(factor), np.linalg.slogdet(matrix.toarray())[1])
    assert_close(selected_inverse(factor), inverse[matrix.tocoo().coords])


@pytest.mark.parametrize("kind", networks.KINDS)
@pytest.mark.sampled(5)
def test_solve_determinant_and_selected_inverse(kind):
    assert_factorises(networks.KINDS[kind]())


@pytest.mark.parametrize("kind", ["parts", "mesh", "citations"])
@pytest.mark.sampled(3)
def test_without_metis(kind, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert_factorises(networks.KINDS[kind]())


@pytest.mark.parametrize("has_metis", [True, False])
def test_the_fill_of_a_grid_is_near_georges(has_metis, monkeypatch):
    """His ordering of an n×n grid leaves 31/4·n²·log₂n entries, and a band leaves n³."""
    if not has_metis:
        monkeypatch.setitem(sys.modules, "pymetis", None)
    line, side = scipy.sparse.diags_array([1, 1, 1.0], offsets=[-1, 0, 1], shape=(256, 256)), 256
    grid = scipy.sparse.csr_array(scipy.sparse.kronsum(line, line) != 0)
    padded = analyse(dissect(grid, grid), grid).tiles.rows.size * schedule.PIVOTS
    assert padded < 5 * 31 / 4 * side**2 * np.log2(side)


@pytest.mark.slow
def test_several_shapes_in_the_batches_of_an_accelerator(monkeypatch):
    monkeypatch.setattr(schedule, "_WORTH_A_SHAPE", 1e6)
    monkeypatch.setattr(multifrontal, "_BATCHED_ENTRIES", 2**16)
    monkeypatch.setattr(multifrontal, "by_platform", lambda on_cpu, elsewhere: elsewhere)
    jax.clear_caches()
    assert len(squared(networks.mesh(2000))[1].fronts) > 2
    assert_factorises(networks.mesh(2000))
    jax.clear_caches()


def test_a_tree_so_deep_that_fronts_share_their_memory(monkeypatch):
    monkeypatch.setattr(dissection, "_LEAF_SIZE", 8)
    assert_factorises(networks.mesh())


def test_an_indefinite_matrix_gives_nan():
    matrix, symbolic = squared(networks.mesh())
    shifted = matrix.data - 1.01 * np.equal(*matrix.tocoo().coords)  # Its least eigenvalue was 1.
    assert np.isnan(log_det(Factor.of(symbolic, shifted)))

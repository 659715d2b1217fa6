"""The route can be seen and set, and no transformation changes an answer."""

import jax
import numpy as np
import oracle
import pytest
import scipy.sparse
from oracle import assert_close, relative

import gsp_jax as gsp
from gsp_jax.recovery.conditioning import LARGEST_DENSE

SIDE = 8
N, rng = SIDE**2, np.random.default_rng(0)
L = oracle.laplacian(gsp.grid_graph(SIDE, SIDE))
BASIS = oracle.eigh(L)


def graphs():
    """The grid as a sparse graph and as a product, in the precision that is in force."""
    A = scipy.sparse.csr_array(np.diag(L.diagonal()) - L)
    return gsp.laplacian(A), gsp.product_basis(gsp.path_basis(SIDE), gsp.path_basis(SIDE))


SPARSE, PRODUCT = graphs()
M = rng.permutation(N)[:16]
S, y, matern = gsp.VertexSampling(M), rng.normal(size=len(M)), gsp.MaternKernel(3.0, 2.0)


def literal(psd, noise=0.01, S=S):
    H, W, _ = oracle.wiener(BASIS, psd, noise, S)
    return W @ H @ y


@pytest.mark.parametrize(
    ("graph", "route"),
    [(SPARSE, name) for name in ("dense", "sparse", "information", "cholesky")]
    + [(PRODUCT, "product")],
)
def test_a_route_is_taken_by_name(graph, route):
    recovery = gsp.wiener_filter(graph, matern, 0.01, S, route=route)
    assert f"{route} route" in repr(recovery)
    assert relative(gsp.reconstruct(recovery, y), literal(matern)) < 1e-3


def test_spectral_samples_may_take_the_dense_route():
    S = gsp.SpectralSampling(len(y))
    recovery = gsp.wiener_filter(BASIS, matern, 0.01, S, route="dense")
    assert "dense route" in repr(recovery)
    assert_close(gsp.reconstruct(recovery, y), literal(matern, S=S))


@pytest.mark.parametrize(
    ("route", "problem", "cause"),
    [
        ("spectral", (L, matern, 0.1, S), "S must be a SpectralSampling"),
        ("spectral", (L, np.eye(N), 0.1, gsp.SpectralSampling(4)), "must be a PSD"),
        ("product", (L, matern, 0.1, S), "L must be a path_basis"),
        ("product", (PRODUCT, matern, 0.1, np.eye(N)[:, :3]), "vertices or sparse matrices"),
        ("sparse", (L, matern, 0.1, S), "needs a sparse L"),
        ("sparse", (SPARSE, gsp.PrecisionKernel([0, 1]), 0.1, S), "infinite at λ = 0"),
        ("information", (SPARSE, gsp.HeatKernel(), 0.1, S), "must be a MaternKernel"),
        ("information", (SPARSE, matern, 0.1, gsp.VertexSampling(M, matern)), "no kernel"),
        ("cholesky", (SPARSE, gsp.MaternKernel(3.0, 1.5), 0.1, S), "a whole number"),
        ("lu", (L, matern, 0.1, S), "route must be one of"),
    ],
)
def test_a_route_that_cannot_serve_says_why(route, problem, cause):
    with pytest.raises(ValueError, match=cause):
        gsp.wiener_filter(*problem, route=route)


def recovered(psd, graph=SPARSE, noise=0.01):
    return gsp.reconstruct(gsp.wiener_filter(graph, psd, noise, S), y)


@pytest.mark.precision
def test_a_traced_smoothness_changes_no_answer(float32):
    traced, (sparse, _) = jax.jit(recovered), graphs()
    for nu in (0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 5.0, np.inf):
        for length in (1.0, 14.0):
            psd = gsp.MaternKernel(length, nu, 100.0)
            with jax.enable_x64():
                want = literal(psd)
            assert relative(traced(psd, sparse), want) < 1e-3, psd


def test_a_traced_smoothness_compiles_one_solver():
    def stopping_tests(psd):
        """Each solver compares its steps with their limit."""
        solved = jax.jit(
            lambda p: gsp.reconstruct(gsp.wiener_filter(SPARSE, p, 0.01, S, max_steps=1234), y)
        )
        return solved.lower(psd).as_text().count("dense<1234>")

    assert stopping_tests(matern) == stopping_tests(gsp.MaternKernel(3.0, gsp.fixed(2))) > 0


@pytest.mark.slow
def test_the_gradient_in_every_number_of_a_matern_kernel():
    gradient = jax.jit(jax.grad(lambda psd: recovered(psd)[0]))
    for nu in (1.5, 2.0, 6.0):
        numbers = np.array([3.0, nu, 2.0])
        want = [
            oracle.slope(lambda t, e=e, x=numbers: literal(gsp.MaternKernel(*(x + t * e)))[0])
            for e in np.eye(3)
        ]
        assert relative(jax.tree.leaves(gradient(gsp.MaternKernel(*numbers))), want) < 0.02


@pytest.mark.slow
def test_a_key_gives_the_same_draws_whether_the_smoothness_is_traced_or_not():
    def drawn(psd):
        return gsp.draw_posterior(jax.random.key(0), gsp.wiener_filter(SPARSE, psd, 0.01, S), y, 2)

    traced = jax.jit(drawn)
    for nu in (1.5, 2.0, 6.0):
        psd = gsp.MaternKernel(3.0, nu)
        assert relative(traced(psd), drawn(psd)) < 0.01


@pytest.mark.precision
@pytest.mark.slow
def test_traced_noises_change_no_answer_on_the_product_route(float32, monkeypatch):
    monkeypatch.setitem(LARGEST_DENSE, "entries", 0)
    psd, traced = gsp.MaternKernel(14.0, 2.0, 100.0), jax.jit(recovered)
    for noise in (np.full(len(M), 1e-3), np.geomspace(1e-4, 10, len(M))):
        with jax.enable_x64():
            want = literal(psd, noise)
        for recover in (recovered, traced):
            assert relative(recover(psd, graphs()[1], noise), want) < 1e-3

"""Priors that are infinite at λ = 0, against penalised least squares."""

import jax
import numpy as np
import oracle
import pytest
import scipy.linalg
import scipy.sparse
from oracle import assert_close, relative

import gsp_jax as gsp

N, NOISE, rng = 24, 0.1, np.random.default_rng(0)
GRID = np.float64(gsp.grid_graph(4, 6))
ISLANDS = scipy.linalg.block_diag(oracle.random_graph(12, 0, 0.6), oracle.random_graph(12, 1, 0.6))
M, tikhonov = np.array([0, 5, 7, 13, 20, 22]), gsp.PrecisionKernel([0.0, 1.0])
S, y = gsp.VertexSampling(M), 50 + rng.normal(size=len(M))


def sparse(A):
    return gsp.laplacian(scipy.sparse.csr_array(A))


def penalised(Q, S=np.eye(N)[:, M]):  # noqa: B008
    """The x of least xᵀQx + ‖y − Sᵀx‖²/σ², and its variances."""
    covariance = np.linalg.inv(Q + S @ S.T / NOISE)
    return covariance @ S @ y / NOISE, covariance.diagonal()


@pytest.mark.parametrize("A", [GRID, ISLANDS], ids=["connected", "islands"])
@pytest.mark.parametrize("psd", [tikhonov, lambda lam: 1 / lam], ids=["kernel", "function"])
def test_one_over_lambda_is_tikhonov_regression(A, psd):
    recovery, (mean, variance) = (
        gsp.wiener_filter(oracle.laplacian(A), psd, NOISE, S),
        penalised(oracle.laplacian(A)),
    )
    assert_close(gsp.reconstruct(recovery, y), mean)
    assert_close(gsp.error_variance(recovery), variance)
    assert_close(np.asarray(recovery.W) @ np.asarray(recovery.H) @ y, mean)


@pytest.mark.parametrize("power", [1, 2])
def test_on_a_sparse_graph(power):
    psd, Q = (
        gsp.PrecisionKernel(np.eye(3)[power]),
        np.linalg.matrix_power(oracle.laplacian(ISLANDS), power),
    )
    recovery, (mean, variance) = gsp.wiener_filter(sparse(ISLANDS), psd, NOISE, S), penalised(Q)
    assert relative(gsp.reconstruct(recovery, y), mean) < 1e-3
    simulated = gsp.error_variance(recovery, key=jax.random.key(0), draws=4000)
    np.testing.assert_allclose(simulated, variance, 5 * np.sqrt(2 / 4000))


@pytest.mark.slow
def test_on_the_spectral_and_product_routes():
    basis, L = gsp.product_basis(gsp.path_basis(4), gsp.path_basis(6)), oracle.laplacian(GRID)
    product = gsp.wiener_filter(basis, tikhonov, NOISE, S, route="product", tolerance=1e-8)
    assert_close(gsp.reconstruct(product, y), penalised(L)[0], 1e-7)

    basis, folded = gsp.fourier_basis(L), gsp.SpectralSampling(len(y))
    spectral, (mean, variance) = (
        gsp.wiener_filter(basis, tikhonov, NOISE, folded),
        penalised(L, oracle.matrix(basis, folded)),
    )
    assert_close(gsp.reconstruct(spectral, y), mean)
    assert_close(gsp.error_variance(spectral), variance)


@pytest.mark.slow
@pytest.mark.parametrize("form", [oracle.laplacian, sparse])
def test_a_traced_precision_may_turn_out_intrinsic(form):
    def first(c):
        return gsp.reconstruct(
            gsp.wiener_filter(graph, gsp.PrecisionKernel(c), NOISE, S, tolerance=1e-8), y
        )[1]

    def want(c):
        return penalised(c[0] * np.eye(N) + c[1] * oracle.laplacian(GRID))[0][1]

    graph, traced = form(GRID), jax.jit(jax.value_and_grad(first))
    for c in np.array([[0.0, 1.0], [0.5, 1.0]]):
        value, gradient = traced(c)
        assert_close(value, want(c), 1e-7)
        assert_close(
            gradient, [oracle.slope(lambda t, c=c, e=e: want(c + t * e)) for e in np.eye(2)], 1e-5
        )


def test_with_a_drift():
    L, F = oracle.laplacian(GRID), np.arange(N)[:, None] ** 2.0
    free = L - L @ F @ np.linalg.solve(F.T @ L @ F, F.T @ L)  # The least penalty over F's slope.
    recovery = gsp.wiener_filter(L, tikhonov, NOISE, S, drift=F)
    assert_close(gsp.reconstruct(recovery, y), penalised(free)[0])


@pytest.mark.parametrize("form", [oracle.laplacian, sparse])
def test_an_island_without_a_sample_is_refused(form):
    with pytest.raises(ValueError, match="connected part"):
        gsp.wiener_filter(form(ISLANDS), tikhonov, NOISE, gsp.VertexSampling(M[:3]))


def test_an_intrinsic_signal_cannot_be_drawn():
    with pytest.raises(ValueError, match="infinite"):
        gsp.draw_signals(jax.random.key(0), oracle.laplacian(GRID), tikhonov)

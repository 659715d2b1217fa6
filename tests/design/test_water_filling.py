import jax
import numpy as np
import oracle
import pytest
import scipy.optimize
from oracle import assert_close

import gsp_jax as gsp

N, K = 9, 4
L = oracle.laplacian(oracle.random_graph(N))
BASIS, PSD = oracle.eigh(L), gsp.BandpassKernel()
COV = oracle.function(BASIS, PSD)


def error(S, noise):
    return oracle.wiener(BASIS, COV, noise, np.asarray(S))[2].mean()


@pytest.mark.parametrize("noise", [0.01, 1.0, 30.0])
@pytest.mark.parametrize("cov_x", [PSD, COV])
def test_against_descent_on_a_free_matrix(cov_x, noise, rng):
    def of_free(flat):
        return error(flat.reshape(N, K) * 2**0.5 / np.linalg.norm(flat), noise)

    descended = scipy.optimize.minimize(of_free, rng.normal(size=N * K), tol=1e-9).fun
    S = gsp.optimal_sampling(L, cov_x, noise, K, 2.0)
    assert np.sum(S**2) == pytest.approx(2.0)
    assert descended * (1 - 1e-5) < error(S, noise) <= descended * (1 + 1e-12)


@pytest.mark.parametrize(
    ("psd", "noise", "energies"),
    [
        (gsp.BandlimitedKernel(2), 0.1, [1, 1, 0, 0]),
        (PSD, 0.0, [0.5] * 4),
        (gsp.HeatKernel(), 1e12, [2, 0, 0, 0]),
        (np.zeros(N), 0.1, [2, 0, 0, 0]),
    ],
)
def test_the_limits(psd, noise, energies, float32):
    assert_close((gsp.optimal_sampling(L, psd, noise, K, 2.0) ** 2).sum(0), energies, 1e-5)


def test_the_derivative_in_the_energy_and_the_prior():
    def least(t):
        psd = gsp.HeatKernel(t)
        S = gsp.optimal_sampling(L, psd, 0.3, K, 2 * t)
        return gsp.expected_mse(gsp.wiener_filter(L, psd, 0.3, S))

    assert_close(jax.jit(jax.grad(least))(0.7), oracle.slope(lambda h: least(0.7 + h)), 1e-6)


def test_on_a_fast_basis():
    ring, psd = oracle.laplacian(np.float64(gsp.ring_graph(N))), gsp.HeatKernel()
    fast, dense = (gsp.optimal_sampling(b, psd, 0.1, 3, 1.0) for b in (gsp.ring_basis(N), ring))
    assert_close(fast @ fast.T, dense @ dense.T)


def test_coloured_noise_is_refused():
    with pytest.raises(ValueError, match="white"):
        gsp.optimal_sampling(L, PSD, np.ones(K), K, 1.0)

from typing import NamedTuple

import numpy as np
import oracle
import pytest
import scipy.optimize
import scipy.stats

import gsp_jax as gsp

N = 24
basis = oracle.eigh(oracle.laplacian(oracle.random_graph(N, density=0.15)))
S = gsp.VertexSampling(np.arange(0, N, 2))


class Rational(NamedTuple):
    height: float
    width: float

    def __call__(self, lam):
        return self.height / (1 + self.width * lam**2)


def covariance(kernel, noise):
    return oracle.function(basis, kernel)[::2, ::2] + noise * np.eye(N // 2)


def test_a_kernel_of_ones_own_reaches_scipys_optimum(rng):
    y = rng.multivariate_normal(np.zeros(N // 2), covariance(Rational(5.0, 3.0), 0.2), 300)

    def surprise(logs):
        height, width, noise = np.exp(logs)
        return (
            -scipy.stats.multivariate_normal(cov=covariance(Rational(height, width), noise))
            .logpdf(y)
            .mean()
        )

    kernel, noise = gsp.fit_psd(basis, Rational(1.0, 1.0), 1.0, S, y)
    want = np.exp(scipy.optimize.minimize(surprise, np.zeros(3), tol=1e-7).x)
    np.testing.assert_allclose([*kernel, noise], want, rtol=1e-3)


def test_heat_parameters_from_large_samples_with_gaps_in_float32(rng, float32):
    y = 1e4 * rng.multivariate_normal(
        np.zeros(N // 2), covariance(lambda lam: 4 * np.exp(-2 * lam), 0.1), 1500
    )
    y[rng.random(y.shape) < 0.2] = np.nan
    kernel, noise = gsp.fit_psd(basis, gsp.HeatKernel(), 0.5, S, y)
    np.testing.assert_allclose([kernel.tau, kernel.scale, noise], [2, 4e8, 1e7], rtol=0.15)


def test_a_plain_function_has_nothing_to_fit():
    with pytest.raises(TypeError, match="pytree"):
        gsp.fit_psd(basis, lambda lam: 1 / (1 + lam), 0.1, S, np.ones(N // 2))

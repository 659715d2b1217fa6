from typing import NamedTuple

import jax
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


@pytest.mark.precision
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


class Separable(NamedTuple):
    scale: float
    range: float
    decay: float

    def __call__(self, space, time):
        return self.scale * (1 + self.range * space) ** -1.5 / (self.decay + time)


@pytest.fixture
def stations_by_times(rng, float32):
    """A joint PSD, a signal of it, and its noisy samples, too many to factorise."""
    product = gsp.product_basis(
        gsp.laplacian(gsp.knn_graph(rng.random((100, 2)))), gsp.path_basis(128)
    )
    true = gsp.JointKernel(Separable(2.0, 5.0, 0.05))
    x, past = gsp.draw_signals(jax.random.key(0), product, true, 2)
    vertices = rng.permutation(12_800)[:6400]
    return (
        product,
        true,
        past,
        x,
        gsp.VertexSampling(vertices),
        x[vertices] + 0.2 * rng.normal(size=6400),
    )


@pytest.mark.slow
def test_a_joint_psd_is_fitted_by_solves_alone(stations_by_times):
    product, true, _, _, S, y = stations_by_times
    fitted, noise = gsp.fit_psd(product, gsp.JointKernel(Separable(1.0, 1.0, 1.0)), 1.0, S, y)
    np.testing.assert_allclose([*fitted.f, noise], [*true.f, 0.04], rtol=0.25)


def test_a_joint_estimate_recovers_nearly_as_well_as_the_truth(stations_by_times):
    product, true, past, x, S, y = stations_by_times
    estimate = gsp.estimate_psd(product, past)
    best, joint, summed = (
        np.mean((gsp.reconstruct(gsp.wiener_filter(product, psd, 0.04, S), y) - x) ** 2)
        for psd in (true, estimate, lambda lam: estimate(lam))
    )
    assert joint < 1.05 * best and summed > 1.1 * best


def test_spectral_samples_are_fitted_bin_by_bin():
    path, folding = gsp.path_basis(2**16), gsp.SpectralSampling(2**15)
    x = gsp.draw_signals(jax.random.key(0), path, gsp.HeatKernel(2.0, 4.0))
    y = gsp.sample(path, folding, x) + 0.3 * jax.random.normal(jax.random.key(1), (2**15,))
    kernel, noise = gsp.fit_psd(path, gsp.HeatKernel(), 1.0, folding, y)
    np.testing.assert_allclose([kernel.tau, kernel.scale, noise], [2, 4, 0.09], rtol=0.15)

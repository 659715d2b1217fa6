"""Posterior draws and the marginal likelihood, against the Gaussian formulas and SciPy."""

import jax
import numpy as np
import oracle
import pytest
import scipy.sparse
import scipy.stats
from oracle import H, assert_close, relative

import gsp_jax as gsp

pytestmark = pytest.mark.usefixtures("strict")

N, K = 10, 4
rng, key = np.random.default_rng(0), jax.random.key(0)
A, B, y = oracle.random_graph(N), rng.normal(size=(N, N)), rng.normal(size=(2, K))
basis, sparse = oracle.eigh(oracle.laplacian(A)), gsp.laplacian(scipy.sparse.csr_array(A))
heat, M, rotation = gsp.HeatKernel(0.4), [0, 3, 4, 8], np.linalg.qr(B[:K, :K])[0]
wave = np.exp(1j * np.arange(N))
REAL = {
    "vertex": (heat, 0.1, gsp.VertexSampling(M, gsp.MaternKernel())),
    "matrices": (B @ B.T, 0.1 * np.eye(K) + 0.05, B[:, :K] / 9),
    "spectral": (heat, np.arange(K) / 9, gsp.SpectralSampling(K, heat, rotation)),
}
COMPLEX = {
    "complex vertex": (B @ B.T, 0.1, gsp.VertexSampling(M, wave)),
    "complex spectral": (heat, 0.1, gsp.SpectralSampling(K, wave)),
}
EXACT = REAL | COMPLEX


@pytest.mark.parametrize(
    ("L", "problem"),
    [(basis, problem) for problem in EXACT.values()]
    + [(sparse, REAL["vertex"]), (sparse, (heat, 0.1 * np.eye(K) + 0.05, gsp.VertexSampling(M)))],
    ids=[*EXACT, "sparse", "sparse, noise matrix"],
)
@pytest.mark.sampled(2)
def test_draws_have_the_posteriors_mean_and_covariance_whatever_w(L, problem):
    gain, covariance, _ = oracle.posterior(basis, *problem)
    W = gsp.SpectralSampling(K) if L is basis else gsp.VertexSampling(M)
    draws = np.asarray(gsp.draw_posterior(key, gsp.wiener_filter(L, *problem, W), y, 20_000))
    assert draws.shape == (20_000, 2, N)
    errors = draws - y @ gain.T
    assert (abs(errors.mean(0)) < 4 * np.sqrt(covariance.diagonal().real / len(draws))).all()
    first, second = errors.swapaxes(0, 1)
    assert relative(first.T @ first.conj() / len(draws), covariance) < 0.04
    assert np.linalg.norm(H(first) @ second / len(draws)) < 0.04 * np.linalg.norm(covariance)


def test_noiseless_draws_pass_through_the_samples():
    wiener = gsp.wiener_filter(basis, heat, 0.0, gsp.VertexSampling(M))
    assert_close(np.asarray(gsp.draw_posterior(key, wiener, y[0], 3))[:, M], 3 * [y[0]])


@pytest.mark.parametrize("L", [basis, sparse], ids=["dense", "sparse"])
@pytest.mark.slow
def test_the_gradient_of_a_draw_with_repeated_eigenvalues_in_the_noise(L):
    def draw(t):
        noise = 0.1 * np.eye(K) + 0.05 + t * np.diag(np.arange(1.0 * K))
        problem = gsp.HeatKernel(0.4 + t), noise, gsp.VertexSampling(M)
        return gsp.draw_posterior(key, gsp.wiener_filter(L, *problem, tolerance=1e-9), y, 2).sum()

    assert_close(jax.jit(jax.grad(draw))(0.0), oracle.slope(jax.jit(draw)), 1e-5)


def log_density(covariance, y):
    if not np.iscomplexobj(covariance):
        return scipy.stats.multivariate_normal(cov=covariance, allow_singular=True).logpdf(y)
    real, imaginary = covariance.real / 2, covariance.imag / 2
    return log_density(np.block([[real, -imaginary], [imaginary, real]]), np.c_[y.real, y.imag])


@pytest.mark.parametrize("route", EXACT)
def test_the_likelihood_and_its_gradient(route):
    cov_x, noise, S = EXACT[route]
    samples = y + 1j * y[::-1] if route in COMPLEX else y

    def problem(t):
        return gsp.HeatKernel(0.4 + t) if callable(cov_x) else cov_x + t, noise + t**2 + t / 9, S

    def want(t):
        return log_density(oracle.posterior(basis, *problem(t))[2], samples)

    def got(t):
        return gsp.log_likelihood(gsp.wiener_filter(basis, *problem(t)), samples)

    assert_close(got(0.1), want(0.1))
    assert_close(jax.jit(jax.jacrev(got))(0.1), oracle.slope(lambda t: want(0.1 + t)), 1e-7)


@pytest.mark.parametrize("S", [gsp.VertexSampling(M), gsp.SpectralSampling(K)])
def test_a_singular_likelihood_is_a_density_within_the_range_and_zero_outside(S):
    psd = gsp.BandlimitedKernel(2)
    wiener, covariance = (
        gsp.wiener_filter(basis, psd, 0.0, S),
        oracle.posterior(basis, psd, 0, S)[2],
    )
    assert_close(
        gsp.log_likelihood(wiener, y @ covariance), log_density(covariance, y @ covariance)
    )
    assert np.isneginf(gsp.log_likelihood(wiener, y)).all()


def test_an_ill_conditioned_likelihood_with_uneven_noise():
    psd, noise, S = 10.0 ** -(4 * np.arange(N)), np.array([0, 0, 0, 50.0]), gsp.VertexSampling(M)
    root = np.vstack([(basis.eigenvectors[M] * np.sqrt(psd)).T, np.diag(np.sqrt(noise))])
    want = -np.log(np.linalg.svd(root)[1]).sum() - K / 2 * np.log(2 * np.pi)
    assert_close(gsp.log_likelihood(gsp.wiener_filter(basis, psd, noise, S), np.zeros(K)), want)


def test_the_likelihood_of_filtered_samples_on_a_sparse_graph():
    law = scipy.stats.multivariate_normal(cov=oracle.posterior(basis, *REAL["vertex"][:3])[2])
    got = gsp.log_likelihood(gsp.wiener_filter(sparse, *REAL["vertex"]), y)
    assert_close(got, law.logpdf(y), 1e-7)


def test_what_has_no_likelihood_or_posterior_says_so():

    fixed = gsp.smoothness_recovery(basis, heat, gsp.VertexSampling(M))
    with pytest.raises(TypeError, match="no likelihood"):
        gsp.log_likelihood(fixed, y)
    with pytest.raises(TypeError, match="no posterior"):
        gsp.draw_posterior(key, fixed, y, 1)

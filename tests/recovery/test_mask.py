"""An absent sample is as if it had been left out, whatever stands in its place."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.sparse
import scipy.stats
from oracle import assert_close

import gsp_jax as gsp

N, K = 12, 5
A = oracle.random_graph(N)
basis, sparse = oracle.eigh(oracle.laplacian(A)), gsp.laplacian(scipy.sparse.csr_array(A))
M, mask = np.array([7, -1, 2, 99, 10]), np.array([True, False, True, False, True])
y, heat = np.where(mask, np.cos(np.arange(K)), np.nan), gsp.HeatKernel(0.3)
NOISES = {
    "none": np.where(mask, 0, np.nan),
    "diagonal": np.where(mask, np.arange(1, K + 1) / 20, np.inf),
    "matrix": np.where(np.outer(mask, mask), 0.1 * np.eye(K) + 0.03, np.nan),
}
GRAPHS = pytest.mark.parametrize("L", [basis, sparse], ids=["dense", "sparse"])


def present(noise):
    return noise[mask] if noise.ndim == 1 else noise[np.ix_(mask, mask)]


@GRAPHS
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.sampled(2)
def test_values_and_gradients(L, noise):
    noise, weights = NOISES[noise], np.sin(np.arange(N))

    def design(tau, noise):
        S = gsp.VertexSampling(M, gsp.MaternKernel(), mask)
        return gsp.wiener_filter(L, gsp.HeatKernel(tau), noise, S, tolerance=1e-9)

    def literal(tau, more=0.0):
        S = gsp.VertexSampling(M[mask], gsp.MaternKernel())
        return oracle.wiener(basis, gsp.HeatKernel(tau), present(noise) * (1 + more), S)[:2]

    def want(tau, more=0.0):
        H, W = literal(tau, more)
        return weights @ W @ H @ y[mask]

    H, W = np.zeros((K, K)), np.zeros((N, K))
    H[np.ix_(mask, mask)], W[:, mask] = literal(0.3)
    assert_close(design(0.3, noise).H, H, 1e-7)
    assert_close(design(0.3, noise).W, W, 1e-7)
    assert_close(gsp.reconstruct(design(0.3, noise), y), W @ H @ np.nan_to_num(y), 1e-7)
    loss = jax.grad(
        lambda tau, noise, y: weights @ gsp.reconstruct(design(tau, noise), y), (0, 1, 2)
    )
    by_tau, by_noise, by_y = jax.jit(loss)(0.3, noise, y)
    assert_close(by_tau, oracle.slope(lambda t: want(0.3 + t)), 1e-6)
    assert_close(by_y, weights @ W @ H, 1e-7)
    assert_close(
        (present(by_noise) * present(noise)).sum(), oracle.slope(lambda t: want(0.3, t)), 1e-6
    )
    assert not by_noise[~np.isfinite(noise)].any()


@GRAPHS
def test_a_vmap_over_the_number_of_samples(L):
    vertices, x = np.array([7, 0, 2, 5, 10]), np.cos(np.arange(N))

    def recover(count):
        S = gsp.VertexSampling(vertices, mask=jnp.arange(K) < count)
        return gsp.reconstruct(
            gsp.wiener_filter(L, heat, 0.1, S, tolerance=1e-9), gsp.sample(L, S, x)
        )

    want = [
        oracle.posterior(basis, heat, 0.1, gsp.VertexSampling(vertices[:k]))[0] @ x[vertices[:k]]
        for k in range(1, K + 1)
    ]
    assert_close(jax.jit(jax.vmap(recover))(np.arange(K + 1)), [np.zeros(N), *want], 1e-7)


@pytest.mark.parametrize("cov_x", [gsp.BandlimitedKernel(2), oracle.function(basis, heat) * 1e-30])
def test_the_error_and_likelihood_of_a_singular_or_tiny_problem(cov_x):
    wiener = gsp.wiener_filter(basis, cov_x, 0.0, gsp.VertexSampling(M, mask=mask))
    _, error, samples = oracle.posterior(basis, cov_x, 0.0, gsp.VertexSampling(M[mask]))
    scale, values = samples.max(), y.copy()
    values[mask] = samples @ y[mask] / np.sqrt(scale)
    assert_close(gsp.error_variance(wiener) / scale, error.diagonal() / scale)
    law = scipy.stats.multivariate_normal(cov=samples, allow_singular=True)
    assert_close(gsp.log_likelihood(wiener, values), law.logpdf(values[mask]))


@pytest.mark.parametrize(
    "method",
    [
        lambda S: gsp.subspace_recovery(basis, basis.eigenvectors[:, :2], S),
        lambda S: gsp.smoothness_recovery(basis, gsp.SmoothnessKernel(), S),
        lambda S: gsp.smoothness_recovery(basis, heat, S, S, criterion="least_squares"),
        lambda S: gsp.bandlimited_recovery(basis, S),
    ],
    ids=["subspace", "smoothness", "least squares", "bandlimited"],
)
def test_the_other_priors(method):
    masked, fewer = gsp.VertexSampling(M, heat, mask), gsp.VertexSampling(M[mask], heat)
    R = np.asarray(method(fewer).W @ method(fewer).H)
    assert_close(gsp.reconstruct(method(masked), y), R @ y[mask])
    want = oracle.error(
        oracle.function(basis, heat), 0.1 * np.eye(3), oracle.matrix(basis, fewer), R
    )
    assert_close(gsp.error_variance_under(basis, heat, 0.1, masked, method(masked)), want)


def test_a_present_sample_is_still_checked():
    wiener = gsp.wiener_filter(basis, heat, 0.1, gsp.VertexSampling(M, mask=mask))
    with pytest.raises(ValueError, match="y holds NaN"):
        gsp.reconstruct(wiener, y[::-1] * np.roll(y, 1))

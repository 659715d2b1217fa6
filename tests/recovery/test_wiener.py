"""Every dense route against Theorems 1 and 2 built from explicit matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import H, assert_close

import gsp_jax as gsp
from gsp_jax import strategies

N, K = 9, 4
graphs, psds, samplings = strategies.graphs(N), strategies.psds(N), strategies.samplings(N, K)
noises = st.floats(0.01, 2.0)


def assert_is_the_theorem(basis, *problem):
    wiener, (want_H, want_W, want_error) = (
        gsp.wiener_filter(basis, *problem),
        oracle.wiener(basis, *problem),
    )
    y = np.cos(np.arange(6.0 * len(want_H))).reshape(2, 3, -1)
    assert_close(wiener.H, want_H)
    assert_close(wiener.W, want_W)
    assert_close(gsp.reconstruct(wiener, y), y @ (want_W @ want_H).T)
    assert_close(gsp.error_variance(wiener), want_error)
    assert_close(gsp.expected_mse(wiener), want_error.mean())


@pytest.mark.parametrize(
    ("reconstruction", "form"),
    [
        (None, "psd"),
        ("vertex", "psd"),
        ("spectral", "psd"),
        ("matrix", "psd"),
        (None, "matrix"),
        ("spectral", "matrix"),
    ],
)
@pytest.mark.parametrize("sampling", ["vertex", "spectral", "matrix"])
def test_every_mix_of_routes_in_complex_numbers(sampling, reconstruction, form, rng):
    def normal(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    def describe(domain):
        return {
            None: None,
            "vertex": gsp.VertexSampling(rng.permutation(N)[:K], normal(N)),
            "spectral": gsp.SpectralSampling(K, normal(N), np.linalg.qr(normal(K, K))[0]),
            "matrix": normal(N, K),
        }[domain]

    basis = gsp.FourierBasis(np.arange(N) / 2, np.linalg.qr(normal(N, N))[0])
    B, C, x, S = normal(N, N), normal(K, K), normal(2, N), describe(sampling)
    prior = (gsp.HeatKernel(0.3), rng.random(K)) if form == "psd" else (B @ H(B), C @ H(C))
    assert_close(gsp.sample(basis, S, x), x @ oracle.matrix(basis, S).conj())
    assert_is_the_theorem(basis, *prior, S, describe(reconstruction))


@given(graphs, strategies.psds(N, singular=True), noises | st.just(0.0), st.data())
def test_spectral_closed_forms(A, psd, noise, data):
    """The brief's (22)–(23), which are (31) and (33) in arXiv:2206.00382. K does not divide N."""
    spectral = strategies.samplings(N, K, domain="spectral")
    S, W = data.draw(spectral), data.draw(st.none() | spectral)
    assert_is_the_theorem(gsp.fourier_basis(gsp.laplacian(A)), psd, noise, S, W)


@given(graphs, psds, noises, samplings, samplings)
def test_no_correction_does_better_and_a_free_w_does_no_worse(A, psd, noise, S, W):
    basis = gsp.fourier_basis(gsp.laplacian(A))
    given_w, free = (gsp.wiener_filter(basis, psd, noise, S, w) for w in (W, None))
    cov, sampling, best = (
        oracle.function(basis, psd),
        oracle.matrix(basis, S),
        gsp.expected_mse(given_w),
    )
    for step in 1e-2 * np.random.default_rng(0).normal(size=(5, K, K)):
        R = oracle.matrix(basis, W, "W") @ (np.asarray(given_w.H) + step)
        assert oracle.error(cov, noise * np.eye(K), sampling, R).mean() > best
    assert gsp.expected_mse(free) <= best + 1e-12


@given(graphs, psds, noises, st.data())
def test_the_gradient_of_the_mse_is_24_and_vanishes_at_the_optimum(A, psd, noise, data):
    basis, (S, W) = (
        gsp.fourier_basis(gsp.laplacian(A)),
        (data.draw(strategies.samplings(N, K, domain="matrix")) for _ in "SW"),
    )
    gradient = jax.grad(lambda h: gsp.error_variance_under(basis, psd, noise, S, W @ h).sum())
    cov, h = oracle.function(basis, psd), np.cos(np.arange(K * K)).reshape(K, K)
    assert_close(
        gradient(h), 2 * (W.T @ W @ h @ (S.T @ cov @ S + noise * np.eye(K)) - W.T @ cov @ S)
    )
    assert_close(gradient(gsp.wiener_filter(basis, psd, noise, S, W).H), np.zeros((K, K)))


@pytest.mark.parametrize("S", [gsp.VertexSampling([0, 3, 4, 8]), gsp.SpectralSampling(K)])
@pytest.mark.parametrize("W", [None, gsp.SpectralSampling(K, gsp.CosineKernel())])
def test_monte_carlo_error_agrees(S, W, rng):
    L, psd = gsp.laplacian(oracle.random_graph(N)), lambda lam: jnp.exp(-lam / 2)
    x = gsp.draw_signals(jax.random.key(0), L, psd, 50_000)
    wiener = gsp.wiener_filter(L, psd, 0.09, S, W)
    errors = (
        gsp.reconstruct(wiener, gsp.sample(L, S, x) + rng.normal(0, 0.3, (len(x), K))) - x
    ) ** 2
    np.testing.assert_allclose(errors.mean(0), gsp.error_variance(wiener), rtol=0.03)


BASIS = gsp.fourier_basis(gsp.laplacian(oracle.random_graph(N)))
LOW, SOME = gsp.BandlimitedKernel(2), gsp.VertexSampling([0, 3, 4, 8])
SINGULAR = {
    "bandlimited PSD": (LOW, 0.0, SOME),
    "bandlimited matrix": (oracle.function(BASIS, LOW), 0.0, SOME),
    "bandlimited kernel": (gsp.HeatKernel(), 0.0, gsp.VertexSampling([0, 3, 4, 8], LOW)),
    "vertex twice": (gsp.HeatKernel(), 0.0, gsp.VertexSampling([0, 3, 3, 8])),
    "some noise": (LOW, np.array([0, 0, 0, 0.5]), SOME),
    "singular noise": (LOW, np.ones((K, K)), SOME),
    "deficient W": (gsp.HeatKernel(), 0.1, SOME, np.outer(np.arange(N), np.arange(K)) + 1.0),
    "W twice": (gsp.HeatKernel(), 0.1, SOME, gsp.VertexSampling([1, 1, 2, 5])),
    "empty bins": (LOW, 0.0, gsp.SpectralSampling(K), gsp.SpectralSampling(K, LOW)),
    "W zero at the top": (
        np.ones(N),
        0.1,
        gsp.SpectralSampling(N),
        gsp.SpectralSampling(N, gsp.CosineKernel()),
    ),
    "no signal": (np.zeros(N), 0.0, SOME),
}


@pytest.mark.parametrize("case", SINGULAR)
@pytest.mark.precision
def test_singular_problems_give_the_pseudo_inverse(case):
    assert_is_the_theorem(BASIS, *SINGULAR[case])


@pytest.mark.precision
def test_a_drowned_sample_does_not_hide_the_others(float32):
    S, noise = gsp.VertexSampling([0, 3, 3, 8]), np.array([0, 0, 0, 1e14])
    wiener = gsp.wiener_filter(gsp.laplacian(oracle.random_graph(N)), gsp.HeatKernel(), noise, S)
    basis = oracle.eigh(oracle.laplacian(oracle.random_graph(N)))
    want = oracle.wiener(basis, gsp.HeatKernel(), 0.0, gsp.VertexSampling([0, 3]))[2]
    assert_close(gsp.error_variance(wiener), want, 1e-5)

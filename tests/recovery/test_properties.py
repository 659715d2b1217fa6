"""What holds on every route, with and without jit."""

import dataclasses

import chex
import jax
import numpy as np
import scipy.sparse
from absl.testing import parameterized
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from oracle import assert_close

import gsp_jax as gsp
from gsp_jax import strategies

N, K, DRAWS = 8, 3, 4000
KEY, TOLERANCE = jax.random.key(0), 1e-7
graphs, noises = strategies.graphs(N), st.floats(0.05, 2.0)
psds = st.builds(gsp.MaternKernel, st.floats(0.1, 2.0), st.floats(0.5, 3.0), st.floats(0.1, 10.0))
orders = st.permutations(range(N)).map(np.array)
samples = st.lists(st.floats(-3, 3), min_size=K, max_size=K).map(np.array)

variants = chex.variants(with_jit=True, without_jit=True)
per_variant = settings(max_examples=10, suppress_health_check=list(HealthCheck))


def routes(*names):
    return parameterized.parameters(*names or ("dense", "spectral", "sparse", "cholesky"))


def graph(route, A):
    """A sparse graph stores every pair, so that all have one layout and compile once."""
    if route in ("dense", "spectral"):
        return gsp.fourier_basis(gsp.laplacian(A))
    pairs = np.argwhere(~np.eye(N, dtype=bool))
    return gsp.laplacian(scipy.sparse.coo_array((A[tuple(pairs.T)], pairs.T), (N, N)))


def sampling(route, vertices):
    return (
        gsp.SpectralSampling(K, gsp.HeatKernel(0.1))
        if route == "spectral"
        else gsp.VertexSampling(vertices[:K], None if route == "cholesky" else gsp.HeatKernel(0.1))
    )


def design(L, psd, noise, S):
    """Only the Cholesky route has no sampling kernel, and it needs a whole ν."""
    if S.kernel is None:
        psd = dataclasses.replace(psd, nu=gsp.fixed(2))
    route = "cholesky" if S.kernel is None else None
    return gsp.wiener_filter(L, psd, noise, S, tolerance=TOLERANCE, route=route)


def recover(L, psd, noise, S, y):
    return gsp.reconstruct(design(L, psd, noise, S), y)


def variance(L, psd, noise, S):
    return gsp.error_variance(design(L, psd, noise, S), key=KEY, draws=DRAWS)


def draw(L, psd, noise, S, y):
    return gsp.draw_posterior(jax.random.key(1), design(L, psd, noise, S), y, DRAWS)


def simulated(count):
    """Five standard errors of the ratio of that many variances, each from `DRAWS` draws."""
    return 5 * np.sqrt(2 * count / DRAWS)


class TestEveryRoute(chex.TestCase):
    @variants
    @routes()
    def test_relabelling_the_vertices_relabels_the_result(self, route):
        run = self.variant(recover)

        @per_variant
        @given(graphs, psds, noises, orders, orders, samples)
        def check(A, psd, noise, vertices, order, y):
            L, relabelled = graph(route, A), graph(route, A[np.ix_(order, order)])
            if route == "spectral":  # Its samples depend on the basis, which must be the same.
                relabelled = gsp.FourierBasis(L.eigenvalues, L.eigenvectors[order])
            want = run(L, psd, noise, sampling(route, vertices), y)[order]
            S = sampling(route, np.argsort(order)[vertices])
            assert_close(run(relabelled, psd, noise, S, y), want, 10 * TOLERANCE)

        check()

    @variants
    @routes()
    def test_a_change_of_unit_scales_the_result(self, route):
        run = self.variant(recover)

        @per_variant
        @given(graphs, psds, noises, orders, samples, st.floats(-6, 6).map(lambda e: 10**e))
        def check(A, psd, noise, vertices, y, unit):
            L, S = graph(route, A), sampling(route, vertices)
            scaled = dataclasses.replace(psd, scale=unit**2 * psd.scale)
            got = run(L, scaled, unit**2 * noise, S, unit * y) / unit
            assert_close(got, run(L, psd, noise, S, y), 10 * TOLERANCE)

        check()

    @variants
    @routes()
    def test_another_sample_never_hurts(self, route):
        run, slack = self.variant(variance), simulated(2) if route == "sparse" else 1e-12

        @per_variant
        @given(graphs, psds, noises, orders, st.integers(0, K - 1))
        def check(A, psd, noise, vertices, left_out):
            L, S, kept = graph(route, A), sampling(route, vertices), np.arange(K) != left_out
            if route == "spectral":  # A bin whose frequencies are all filtered out is no sample.
                more, fewer = (
                    gsp.SpectralSampling(K, g) for g in (np.ones(N), np.resize(1.0 * kept, N))
                )
            else:
                more, fewer = (
                    dataclasses.replace(S, mask=mask) for mask in (np.full(K, True), kept)
                )
            assert (run(L, psd, noise, more) <= (1 + slack) * run(L, psd, noise, fewer)).all()

        check()

    @variants
    @routes("dense", "sparse", "cholesky")
    def test_a_mask_equals_leaving_out(self, route):
        run = self.variant(recover)

        @per_variant
        @given(graphs, psds, noises, orders, samples, st.permutations(range(K + 2)).map(np.array))
        def check(A, psd, noise, vertices, y, places):
            L, S = graph(route, A), sampling(route, vertices)
            padded = gsp.VertexSampling(vertices[places], S.kernel, places < K)
            got = run(L, psd, noise, padded, np.r_[y, np.nan, np.inf][places])
            assert_close(got, run(L, psd, noise, S, y), 10 * TOLERANCE)

        check()

    @variants
    @routes()
    def test_the_error_variance_is_the_draws_variance(self, route):
        drawn, stated = self.variant(draw), self.variant(variance)

        @per_variant
        @given(graphs, psds, noises, orders, samples)
        def check(A, psd, noise, vertices, y):
            problem = graph(route, A), psd, noise, sampling(route, vertices)
            spread = simulated(2 if route == "sparse" else 1)
            np.testing.assert_allclose(drawn(*problem, y).var(0), stated(*problem), rtol=spread)

        check()

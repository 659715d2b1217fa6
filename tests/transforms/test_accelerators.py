"""Each traced public function lowers for TPU and CUDA, at full precision and without the host."""

import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import gsp_jax as gsp

N, K = 12, 4
A = np.float32(oracle.random_graph(N))
key, M, x, B = jax.random.key(0), np.arange(K), np.ones(N, np.float32), A[:, :K]
with jax.enable_x64(False):
    GRID = gsp.laplacian(gsp.grid_graph(23, 23, sparse=True))
HOST = {"knn_graph", "geographic_graph", "grid_graph", "ring_graph", "fill", "fit_prior"}
HOST |= {
    "fill_labelled",
    "interpolate",
    "fit_labelled",
    "fit_map",
    "fit_model",
    "find_suspects",
    "save_model",
    "load_model",
    "sweep",
    "compare_methods",
    "paper_methods",
}


def use(L, psd, S, W):
    wiener = gsp.wiener_filter(L, psd, 0.1, S, W)
    x = gsp.filter_signals(L, gsp.CosineKernel(), gsp.draw_signals(key, L, psd))
    errors = gsp.error_variance(wiener, key=key), gsp.expected_mse(wiener, key=key)
    y = gsp.sample(L, S, x)
    likelihood = None if isinstance(L, gsp.SparseLaplacian) else gsp.log_likelihood(wiener, y)
    draws = gsp.draw_posterior(key, wiener, y, 2)
    return gsp.reconstruct(wiener, y), errors, wiener.H, wiener.W, likelihood, draws


def vertex(L, psd):
    return use(L, psd, gsp.VertexSampling(M, psd, M > 0), gsp.VertexSampling(M, psd))


def spectral(L, psd):
    return use(L, psd, gsp.SpectralSampling(K, psd, jnp.eye(K)), gsp.SpectralSampling(K))


def matrices(L, psd):
    return use(L, gsp.covariance_matrix(L, psd), L[:, :K], gsp.SpectralSampling(K, psd))


def sparse(L, psd):
    return vertex(L, psd), gsp.estimate_psd(L, x, key=key), gsp.translation_bound(L), L @ x


def information(L, psd):
    S = BCOO.fromdense(B, nse=N * K)
    drifting = gsp.wiener_filter(L, psd, 0.1, S, mean=1.0, drift=B[:, :1])
    return use(L, gsp.PrecisionKernel([1.0, 2.0]), gsp.VertexSampling(M), S), gsp.draw_posterior(
        key, drifting, x[:K], 2
    )


def cholesky(L, psd):
    L, matern = GRID, gsp.MaternKernel(psd.tau, gsp.fixed(2))

    def exact(matern):
        wiener = gsp.wiener_filter(L, matern, 0.1, gsp.VertexSampling(M))
        return gsp.log_likelihood(wiener, x[:K]), gsp.error_variance(wiener)

    return jax.grad(exact, has_aux=True)(matern)


def product(L, psd):
    basis = gsp.product_basis(L, gsp.path_basis(700), gsp.ring_basis(3))
    S = gsp.VertexSampling(np.arange(0, 25_200, 4))
    wiener = gsp.wiener_filter(basis, gsp.JointKernel(lambda a, b, c: psd(a + b * c)), 0.1, S)
    return gsp.draw_posterior(key, wiener, jnp.ones(6300), 2), gsp.estimate_psd(
        basis, jnp.ones(25_200)
    )


def signals(L, psd):
    basis, cov = gsp.fourier_basis(L), gsp.covariance_matrix(L, psd)
    return (
        (gsp.laplacian(gsp.sensor_graph(key, N), True), gsp.erdos_renyi_graph(key, N, 0.3)),
        (gsp.inverse_fourier_transform(basis, gsp.fourier_transform(L, x)), gsp.periodogram(L, x)),
        (gsp.estimate_psd(L, x)(x), gsp.modulation_operator(L), gsp.translation_operator(L)),
        (
            gsp.is_stationary(L, cov),
            gsp.stationarity_ratio(L, cov),
            gsp.select_vertices(L, psd, 0.1, 2, refine=True, costs=x, budget=2.0),
            gsp.optimal_sampling(L, psd, 0.1, 2, 3.0),
        ),
    )


def tracking(L, psd):
    S, y = gsp.VertexSampling(M), B[:3]
    track = gsp.track(L, 0.5, psd, 0.1, S, y, smooth=True)
    mean, covariance = gsp.advance(L, psd, psd, track.last)
    wiener = gsp.wiener_filter(L, covariance, 0.1, S, mean=mean)
    folded = gsp.track(L, 0.5, psd, 0.1, gsp.SpectralSampling(K), y)
    return track, folded, gsp.posterior(wiener, y[0]), gsp.error_covariance(wiener, M)


def others(L, psd):
    S = gsp.VertexSampling(M)
    recoveries = (
        gsp.subspace_recovery(L, L[:, :K], S, B),
        gsp.smoothness_recovery(L, psd, S, B, criterion="least_squares"),
        gsp.classical_recovery(N, 3, psd, 0.1, psd),
        gsp.bandlimited_recovery(L, S),
        gsp.linear_recovery(B[:K], gsp.sampling_matrix(L, S)),
        *(gsp.random_walk_recovery(L, M), gsp.cutoff_recovery(L, M)),
        *(gsp.seeded_diffusion_recovery(L, M), gsp.iterative_lowpass_recovery(L, M)),
    )
    return [
        gsp.error_variance_under(L, psd, 0.1, S, r) for r in recoveries
    ], gsp.classical_response(x, 1.0, psd, 0.1, psd)


def iterative(L, psd):
    return gsp.markov_variation_interpolation(L, M, x[:K]), gsp.fit_psd(L, psd, 0.1, B, x[:K])


def gradient(L, psd):
    def loss(L, psd):
        wiener = gsp.wiener_filter(L, psd, 0.1, gsp.VertexSampling(M, psd))
        return gsp.reconstruct(wiener, x[:K]).sum()

    return jax.grad(loss, (0, 1), allow_int=True)(L, psd)[1], jax.vmap(loss, (None, 0))(
        L, gsp.HeatKernel(x, x)
    )


def filling(model, table):
    gradient = jax.grad(lambda table: gsp.fill_with(model, table).values.sum())(table)
    quantiles = gsp.fill_quantiles(model, table, [0.1, 0.9])
    return gsp.fill_with(model, table, 3), gradient, quantiles, gsp.draw_fills(key, model, table, 2)


def lowered(function, *args, platforms=("tpu", "cuda")):
    leaves, tree = jax.tree.flatten(args)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*tree.unflatten(leaves))))
    return jax.export.export(flat, platforms=platforms)(*leaves).mlir_module()


DENSE, SPARSE = (
    (vertex, spectral, matrices, signals, others, iterative, gradient, product, tracking),
    (sparse, information, cholesky, gradient),
)


@pytest.mark.parametrize(
    ("function", "form"),
    [(f, np.asarray) for f in DENSE] + [(f, scipy.sparse.csr_array) for f in SPARSE],
)
@pytest.mark.sampled(3)
def test_lowering(function, form, float32, strict):
    text = lowered(function, gsp.laplacian(form(A)), gsp.HeatKernel())
    assert "dot_general" in text or form is not np.asarray
    assert_stays_on_the_device_at_full_precision(text)


@pytest.mark.parametrize("name", ["stations-2", "field-2"])
@pytest.mark.slow
def test_lowering_a_model(name, float32, strict):
    model = gsp.load_model(Path(__file__).parents[1] / f"filling/stored/{name}.npz")
    text = lowered(filling, model, np.ones((30, model.size), np.float32))
    assert_stays_on_the_device_at_full_precision(text)


def assert_stays_on_the_device_at_full_precision(text):
    assert not re.search(
        r"custom_call @\w*callback|stablehlo\.(infeed|outfeed|send|recv)|xbf16>|xf16>", text
    )
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert [line for line in products if "HIGHEST, HIGHEST" not in line] == []


def test_no_public_function_is_left_out():
    called = set(
        re.findall(
            r"gsp\.(\w+)\(", "".join(map(inspect.getsource, (use, filling, *DENSE, *SPARSE)))
        )
    )
    assert {name for name in gsp.__all__ if inspect.isfunction(getattr(gsp, name))} - called == HOST


def test_the_sparse_route_in_float64_has_no_fft_and_nothing_complex():
    L = gsp.laplacian(scipy.sparse.csr_array(np.float64(A)))
    assert not re.search(
        r"stablehlo\.fft|complex<", lowered(sparse, L, gsp.HeatKernel(), platforms=["tpu"])
    )


SETS = np.array([M, M + 1, [0, 0, 2, 3], M + 5, M + 7])  # The third is singular.


def over_sets(L, sets):
    def one(vertices):
        S = gsp.VertexSampling(vertices, gsp.HeatKernel(0.1))
        recovered = gsp.reconstruct(gsp.wiener_filter(L, gsp.HeatKernel(0.2), 0.0, S), np.ones(K))
        return recovered, gsp.subspace_recovery(L, np.float64(B), S).H

    return jax.vmap(one)(sets)


def test_the_platform_lowered_for_decides_between_a_batch_and_a_loop():
    L, batch = oracle.laplacian(np.float64(A)), f"tensor<{len(SETS)}x{K}x{K}xf64>"
    for platform, call in (("tpu", "stablehlo.cholesky"), ("cpu", "lapack_dpotrf")):
        text = lowered(over_sets, L, SETS, platforms=[platform])
        lines = [line for line in text.splitlines() if call in line]
        assert lines and all((batch in line) == (platform == "tpu") for line in lines)


def test_the_values_of_the_accelerators_branch(monkeypatch):
    choose, taken = jax.lax.platform_dependent, []

    def as_on_an_accelerator(*args, default=None, **branches):
        if set(branches) != {"cpu"}:
            return choose(*args, default=default, **branches)
        taken.append(default)
        return default(*args)

    monkeypatch.setattr(jax.lax, "platform_dependent", as_on_an_accelerator)
    jax.clear_caches()
    L = oracle.laplacian(np.float64(A))
    recovered, corrections = jax.jit(over_sets)(L, SETS)
    jax.clear_caches()
    assert taken
    for vertices, got, H in zip(SETS, recovered, corrections, strict=True):
        S = gsp.VertexSampling(vertices, gsp.HeatKernel(0.1))
        gain = oracle.posterior(oracle.eigh(L), gsp.HeatKernel(0.2), 0.0, S)[0]
        oracle.assert_close(got, gain.sum(1))
        oracle.assert_close(H, oracle.pinv(oracle.matrix(oracle.eigh(L), S).T @ B))

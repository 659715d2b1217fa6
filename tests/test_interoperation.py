"""What a researcher brings: matrices, functions, SciPy, PyGSP, Equinox and directed graphs."""

import inspect

import equinox
import jax
import jax.numpy as jnp
import networkx
import numpy as np
import oracle
import pygsp
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.csgraph
import scipy.stats
from hypothesis import given
from oracle import assert_close

import gsp_jax as gsp
from gsp_jax import strategies

N, K = 10, 4
A = oracle.random_graph(N, density=0.6)
L, PSD, M = oracle.laplacian(A), gsp.HeatKernel(0.3), np.arange(K)
BASIS, KEY = oracle.eigh(L), jax.random.key(0)


@given(strategies.samplings(N, K) | strategies.samplings(N, K, complex_valued=True))
def test_the_matrix_of_a_sampling(S):
    assert_close(gsp.sampling_matrix(BASIS, S), oracle.matrix(BASIS, S))


@given(strategies.samplings(N, K, complex_valued=True), strategies.graphs(N, connected=True))
def test_strategies_for_complex_samplings_and_connected_graphs(S, adjacency):
    assert abs(oracle.matrix(BASIS, S).imag).max() > 1e-3
    assert networkx.is_connected(networkx.from_numpy_array(adjacency))


def test_the_matrix_of_a_sampling_on_a_sparse_graph():
    S = gsp.VertexSampling(M, lambda lam: jnp.exp(-0.3j * lam), M != 1)
    assert_close(gsp.sampling_matrix(scipy.sparse.csr_array(L), S), oracle.matrix(BASIS, S), 1e-3)


def test_the_matrix_of_a_sampling_beside_the_integers_of_a_networkx_laplacian():
    integers = networkx.laplacian_matrix(networkx.path_graph(N)).toarray()
    assert_close(gsp.sampling_matrix(integers, gsp.VertexSampling(M)), np.eye(N)[:, M])


def test_ones_own_h_and_w(rng):
    H, W, S, y = (rng.normal(size=shape) for shape in ((3, K), (N, 3), (N, K), K))
    own = gsp.linear_recovery(H, W)
    assert_close(gsp.reconstruct(own, y), W @ H @ y)
    want = oracle.error(oracle.function(BASIS, PSD), 0.1 * np.eye(K), S, W @ H)
    assert_close(gsp.error_variance_under(L, PSD, 0.1, S, own), want)
    with pytest.raises(ValueError, match="H and W must be"):
        gsp.linear_recovery(W, H)


def test_methods_that_return_matrices_and_functions(rng):
    R = rng.normal(size=(N, K))
    results = {
        "matrix": R,
        "recovery": gsp.linear_recovery(np.eye(K), R),
        "function": lambda y: R @ y,
        "affine": lambda y: R @ y + 1,
        "clipped": lambda y: (R @ y).clip(0),
    }
    methods = {name: lambda *_, result=result: result for name, result in results.items()}
    scores = gsp.compare_methods(
        KEY, BASIS, PSD, 0.1, K, domain="spectral", methods=methods, runs=2
    )
    S = oracle.matrix(BASIS, gsp.SpectralSampling(K))
    want = oracle.error(oracle.function(BASIS, PSD), 0.1 * np.eye(K), S, R).mean()
    for name in ("matrix", "recovery", "function"):
        assert_close(scores[name][1], [want, want])
        assert_close(scores[name][0], scores["recovery"][0])
    for name in ("affine", "clipped"):
        assert np.isfinite(scores[name][0]).all() and np.isnan(scores[name][1]).all()


@pytest.mark.parametrize("normed", [False, True])
@pytest.mark.sampled(2)
def test_a_scipy_laplacian(normed, rng):
    theirs = scipy.sparse.csgraph.laplacian(scipy.sparse.csr_array(A), normed=normed)
    dense, y, S = theirs.toarray(), rng.normal(size=K), gsp.VertexSampling(M)
    assert_close(gsp.laplacian(theirs).todense(), dense)
    assert_close(gsp.fourier_basis(theirs).eigenvalues, np.linalg.eigvalsh(dense))
    want = oracle.posterior(oracle.eigh(dense), PSD, 0.1, S)[0] @ y
    recover = jax.jit(lambda y: gsp.reconstruct(gsp.wiener_filter(theirs, PSD, 0.1, S), y))
    assert_close(recover(y), want, 1e-3)


def test_every_function_of_a_graph_knows_scipys_weights_from_its_laplacian():
    functions = [f for name in gsp.__all__ if inspect.isfunction(f := getattr(gsp, name))]
    for function in (f for f in functions if "L" in inspect.signature(f).parameters):
        with pytest.raises(TypeError, match="no Laplacian"):
            function(L=scipy.sparse.csr_array(A))


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.eye(N) - A, "negative eigenvalues"),
        (np.triu(L), "not symmetric"),
        (-L, "negative value"),
    ],
)
def test_what_only_looks_like_a_laplacian(matrix, cause):
    with pytest.raises(ValueError, match=cause):
        gsp.laplacian(scipy.sparse.csr_array(matrix))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_pygsps_laplacian_and_filters(rng):
    G, x = pygsp.graphs.Graph(A), rng.normal(size=N)
    G.compute_fourier_basis()
    heat = pygsp.filters.Heat(G, 3)
    want = heat.filter(x, method="exact")
    assert_close(gsp.covariance_matrix(L, heat) @ x, want)
    assert_close(jax.jit(lambda x: gsp.filter_signals(G.L, heat, x))(x), want, 1e-3)
    assert_close(gsp.sample(L, gsp.VertexSampling(M, heat), x), want[M])
    with pytest.raises(ValueError, match="bank of 2"):
        gsp.covariance_matrix(L, pygsp.filters.Heat(G, [1, 2]))
    with pytest.raises(TypeError, match="runs in NumPy"):
        jax.jit(lambda L: gsp.covariance_matrix(L, heat))(L)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("kind", ["combinatorial", "normalized"])
def test_a_pygsp_graph_keeps_its_kind_of_laplacian(kind):
    G = pygsp.graphs.Graph(A, lap_type=kind)
    assert_close(gsp.laplacian(G).todense(), G.L.toarray())


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, networkx.DiGraph])
def test_the_magnetic_laplacian_of_a_one_way_ring(form):
    ring = 2 * np.roll(np.eye(N), 1, 1)
    want = np.sort(2 - 2 * np.cos(2 * np.pi * (np.arange(N) / N + 0.13)))
    magnetic = gsp.laplacian(form(ring), magnetic=0.13)
    assert_close(magnetic[0, 1], -np.exp(2j * np.pi * 0.13))
    assert_close(gsp.fourier_basis(magnetic).eigenvalues, want)
    assert_close(gsp.laplacian(form(ring), True, magnetic=0.13), magnetic / 2)
    assert_close(gsp.laplacian(form(A), magnetic=0.13), L)


class Network(equinox.Module):
    layers: equinox.nn.MLP

    def __call__(self, lam):
        return jnp.exp(jax.vmap(self.layers)(lam / 8))


@pytest.mark.slow
def test_fitting_an_equinox_module(rng):
    x = rng.multivariate_normal(np.zeros(N), oracle.function(BASIS, PSD) + 0.05 * np.eye(N), 4000)
    start = Network(equinox.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=KEY))
    psd, noise = gsp.fit_psd(BASIS, start, 0.1, gsp.VertexSampling(range(N)), x)
    assert_close(psd(BASIS.eigenvalues) + noise, PSD(BASIS.eigenvalues) + 0.05, 0.06)


def test_a_fit_on_weights_over_many_decades_reaches_scipys_optimum_or_warns(rng):
    upper = np.triu(oracle.random_graph(60, density=0.06) > 0) * 10 ** rng.uniform(-1, 5, (60, 60))
    basis, seen = oracle.eigh(oracle.laplacian(upper + upper.T)), np.arange(30)

    def law(length, nu, scale, noise):
        cov = oracle.function(basis, gsp.MaternKernel(length, nu, scale))[:30, :30]
        return scipy.stats.multivariate_normal(cov=cov + noise * np.eye(30))

    y, start = law(0.1, 1.0, 3.0, 0.02).rvs(40, rng), np.log([1, 1.5, 1, 0.1])
    theirs = scipy.optimize.minimize(
        lambda logs: -law(*np.exp(logs)).logpdf(y).sum(),
        start,
        method="L-BFGS-B",
        bounds=[(-9, 9)] * 4,
    )
    problem = basis, gsp.MaternKernel(), 0.1, gsp.VertexSampling(seen), y
    psd, noise = gsp.fit_psd(*problem)
    assert -law(psd.length, psd.nu, psd.scale, float(noise)).logpdf(y).sum() < theirs.fun + 0.01
    with pytest.warns(UserWarning, match="short of an optimum"):
        gsp.fit_psd(*problem, max_steps=1)

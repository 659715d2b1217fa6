"""Posteriors as priors, joint errors and lists of samplings, against one batch in NumPy."""

import jax
import jax.numpy as jnp
import networks
import numpy as np
import oracle
import pytest
import scipy.sparse
from oracle import H, assert_close

import gsp_jax as gsp
from gsp_jax.recovery.conditioning import LARGEST_DENSE

N = 30
A = oracle.random_graph(N, density=0.2)
L, BASIS, SPARSE = oracle.laplacian(A), oracle.eigh(oracle.laplacian(A)), scipy.sparse.csr_array(A)
GRID = oracle.eigh(oracle.laplacian(gsp.grid_graph(5, 6)))
HEAT, MATERN = gsp.HeatKernel(0.6), gsp.MaternKernel(2.0, 2.0)
rng = np.random.default_rng(0)
SUMS = scipy.sparse.csr_array(rng.random((N, 3)) * (rng.random((N, 3)) < 0.3))
FIRST, SECOND = gsp.VertexSampling(np.arange(0, N, 3)), gsp.VertexSampling(np.array([3, 4, 20]))
MASKED = gsp.VertexSampling(np.array([1, 2, 7, 9]), mask=np.array([True, False, True, True]))
BLURRED = [gsp.VertexSampling(S.vertices, HEAT) for S in (FIRST, SECOND)]
TREND = np.c_[np.ones(N), np.linspace(-1, 1, N)]
ROOT = rng.normal(size=(N, N)) + 1j * rng.normal(size=(N, N))


def graph_and_basis(kind):
    """The last stands for a product that is too large for a square root."""
    if kind == "product":
        return gsp.product_basis(gsp.path_basis(5), gsp.path_basis(6)), GRID
    return (gsp.laplacian(SPARSE) if kind == "sparse" else BASIS), BASIS


@pytest.fixture(autouse=True)
def _small_products_count_as_large(monkeypatch):
    monkeypatch.setitem(LARGEST_DENSE, "posterior", N - 1)


def stacked(basis, samplings):
    return np.hstack([oracle.matrix(basis, S) for S in samplings])


CHAINS = {  # The graph, the prior, the batches, and options for the first.
    "dense": ("dense", HEAT, [FIRST, MASKED, SUMS], {}),
    "information": ("sparse", MATERN, [FIRST, MASKED, SECOND], {}),
    "complex": ("dense", ROOT @ H(ROOT) / N, [ROOT[:, :4], SECOND], {}),
    "spectral": ("dense", HEAT, [gsp.SpectralSampling(4, MATERN), BLURRED[1]], {}),
    "dense drift": ("dense", HEAT, [FIRST, SECOND], {"drift": TREND, "W": BLURRED[1]}),
    "sparse drift": ("sparse", MATERN, [FIRST, SECOND], {"drift": TREND}),
    "sums": ("sparse", MATERN, [SUMS, SECOND, SUMS], {}),
    "series": ("sparse", HEAT, BLURRED, {}),
    "product": ("product", HEAT, [FIRST, BLURRED[1]], {"drift": TREND}),
    "made dense": ("sparse", MATERN, [FIRST, ROOT.real[:, :2]], {}),
}


@pytest.mark.sampled(5)
@pytest.mark.parametrize("name", CHAINS)
def test_batches_in_turn_equal_one_batch_of_them_all(name):
    kind, prior, batches, options = CHAINS[name]
    (graph, basis), mean = graph_and_basis(kind), np.linspace(1, 2, N)
    ys = [H(oracle.matrix(basis, S)) @ np.cos(np.arange(N)) for S in batches]
    state, likelihood = (mean, prior), 0
    for S, y in zip(batches, ys, strict=True):
        own = options if S is batches[0] and state[1] is prior else {}
        wiener = gsp.wiener_filter(graph, state[1], 0.1, S, mean=state[0], tolerance=1e-9, **own)
        state, likelihood = gsp.posterior(wiener, y), likelihood + gsp.log_likelihood(wiener, y)

    S, y = stacked(basis, batches), np.concatenate(ys)
    centred, present = y - H(S) @ mean, S.any(0)
    gain, covariance, of_samples = oracle.posterior(basis, prior, 0.1, S)
    if "drift" in options:
        kriged = oracle.kriging(basis, prior, 0.1, S, TREND)
        gain, covariance, density = kriged.best, kriged.covariance, kriged.log_likelihood(centred)
    else:
        C, r, half = of_samples[present][:, present], centred[present], 1 + np.isrealobj(y)
        density = -(np.vdot(r, np.linalg.solve(C, r)).real + np.linalg.slogdet(half * np.pi * C)[1])
        density /= half
    assert_close(state.mean, mean + gain @ centred, 1e-7)
    assert_close(gsp.reconstruct(wiener, ys[-1]), mean + gain @ centred, 1e-7)
    assert_close(gsp.covariance_matrix(graph, state.covariance), covariance, 1e-7)
    assert_close(likelihood, density, 1e-7)
    last = gain[:, -len(ys[-1]) :]
    assert_close(wiener.W @ wiener.H, last, 1e-6)
    if name != "series":
        assert_close(gsp.error_variance(wiener), covariance.diagonal().real, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_a_posterior_is_drawn_from_designed_for_and_differentiated(kind):
    graph = graph_and_basis(kind)[0]

    def state(length):
        wiener = gsp.wiener_filter(graph, gsp.MaternKernel(length, 2.0), 0.1, FIRST)
        return gsp.posterior(wiener, np.ones(10))

    def error(length):
        wiener = gsp.wiener_filter(graph, state(length).covariance, 0.1, SECOND)
        return gsp.expected_mse(wiener)

    covariance = oracle.posterior(BASIS, MATERN, 0.1, FIRST)[1]
    draws = gsp.draw_signals(jax.random.key(0), graph, state(2.0).covariance, 20_000)
    assert oracle.relative(np.cov(draws.T), covariance) < 0.06
    picks = gsp.select_vertices(graph, state(2.0).covariance, 0.1, 4)
    assert picks.tolist() == gsp.select_vertices(L, covariance, 0.1, 4).tolist()
    S = stacked(BASIS, [FIRST, SECOND])
    want = oracle.slope(
        lambda h: oracle.wiener(BASIS, gsp.MaternKernel(2 + h, 2.0), 0.1, S)[2].mean()
    )
    assert_close(jax.jit(jax.grad(error))(2.0), want, 1e-6)


@pytest.mark.precision
@pytest.mark.parametrize("psd", [gsp.HeatKernel(8.0), gsp.MaternKernel(5.0, 2.0)])
def test_fifty_batches_in_float32_with_little_noise(float32, psd):
    L = gsp.laplacian(gsp.sensor_graph(jax.random.key(0), 200))
    basis, psd = oracle.eigh(np.float64(L)), psd.with_variance(L)
    sets = np.random.default_rng(0).integers(0, 200, (50, 6))
    x = np.asarray(gsp.draw_signals(jax.random.key(1), L, psd))
    ys = np.float32(x[sets] + 1e-5**0.5 * np.random.default_rng(1).normal(size=sets.shape))

    def update(state, batch):
        S = gsp.VertexSampling(batch[0])
        return gsp.posterior(gsp.wiener_filter(L, state[1], 1e-5, S, mean=state[0]), batch[1]), None

    first, _ = update((0.0, psd), (sets[0], ys[0]))
    state, _ = jax.lax.scan(update, first, (sets[1:], ys[1:]))
    values = np.float64(psd(jnp.asarray(basis.eigenvalues)))
    gain, covariance, _ = oracle.posterior(basis, values, 1e-5, gsp.VertexSampling(sets.ravel()))
    assert oracle.relative(state.mean, gain @ ys.ravel()) < 1e-3
    assert oracle.relative(np.asarray(state.covariance), covariance) < 1e-3


@pytest.mark.slow
def test_on_a_large_graph_nothing_square_is_kept_and_few_shapes_are_compiled():
    graph, shapes, state = gsp.laplacian(networks.mesh()), set(), (0.0, MATERN)
    sets = np.random.default_rng(0).integers(0, networks.N, (8, 4))
    for vertices in sets:
        wiener = gsp.wiener_filter(
            graph, state[1], 0.1, gsp.VertexSampling(vertices), mean=state[0]
        )
        state = gsp.posterior(wiener, np.cos(vertices))
        shapes.add(tuple(leaf.shape for leaf in jax.tree.leaves(state)))
    assert len(shapes) == 4 and sum(a.size for a in jax.tree.leaves(state)) < networks.N**2 / 4
    basis, S = oracle.eigh(graph.todense()), gsp.VertexSampling(sets.ravel())
    gain, covariance, _ = oracle.posterior(basis, MATERN, 0.1, S)
    assert oracle.relative(state.mean, gain @ np.cos(sets.ravel())) < 1e-4
    assert_close(gsp.error_variance(wiener), covariance.diagonal())


ERRORS = {  # The graph, the prior, S, W and a route.
    "dense": ("dense", HEAT, BLURRED[0], BLURRED[1], None),
    "information": ("sparse", MATERN, FIRST, None, None),
    "complex": ("dense", ROOT @ H(ROOT) / N, ROOT[:, :4], ROOT[:, 4:9], None),
    "spectral": ("dense", HEAT, gsp.SpectralSampling(5), gsp.SpectralSampling(5, MATERN), None),
    "other bins": ("dense", HEAT, gsp.SpectralSampling(5), gsp.SpectralSampling(3, MATERN), None),
    "series": ("sparse", HEAT, BLURRED[0], BLURRED[1], None),
    "cholesky": ("sparse", MATERN, SUMS, None, "cholesky"),
    "information with W": ("sparse", MATERN, MASKED, FIRST, None),
    "product": ("product", MATERN, FIRST, None, "product"),
}


@pytest.mark.sampled(5)
@pytest.mark.parametrize("name", ERRORS)
def test_the_joint_error_on_each_route_and_with_any_width_of_w(name):
    kind, prior, S, W, route = ERRORS[name]
    graph, basis = graph_and_basis(kind)
    wiener = gsp.wiener_filter(graph, prior, 0.1, S, W, route=route, tolerance=1e-9)
    correction, frame, _ = oracle.wiener(basis, prior, 0.1, S, W)
    R = frame @ correction
    miss = R @ H(oracle.matrix(basis, S)) - np.eye(N)
    want = miss @ oracle.function(basis, prior) @ H(miss) + 0.1 * R @ H(R)
    assert_close(wiener.W @ wiener.H, R, 1e-7)
    assert_close(gsp.error_covariance(wiener), want, 1e-7)
    assert_close(gsp.error_covariance(wiener, [7, 2]), want[np.ix_([7, 2], [7, 2])], 1e-7)
    assert_close(gsp.error_covariance(wiener, SUMS), SUMS.T @ want @ SUMS, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_the_joint_error_holds_a_drift_and_a_null_space(kind):
    graph = graph_and_basis(kind)[0]
    kriged = oracle.kriging(BASIS, MATERN, 0.1, FIRST, TREND, BLURRED[1])
    wiener = gsp.wiener_filter(graph, MATERN, 0.1, FIRST, BLURRED[1], drift=TREND, tolerance=1e-9)
    miss = kriged.achieved @ kriged.S.T - np.eye(N)
    want = (
        miss @ oracle.function(BASIS, MATERN) @ miss.T + 0.1 * kriged.achieved @ kriged.achieved.T
    )
    assert_close(gsp.error_covariance(wiener), want, 1e-7)
    graph = L if kind == "dense" else graph  # Whose least eigenvalue is then exactly 0.
    wiener = gsp.wiener_filter(graph, gsp.PrecisionKernel([0, 1]), 0.1, FIRST, tolerance=1e-9)
    want = np.linalg.inv(L + kriged.S @ kriged.S.T / 0.1)
    assert_close(gsp.error_covariance(wiener), want, 1e-7)
    assert_close(np.asarray(gsp.posterior(wiener, np.ones(10)).covariance), want, 1e-7)


@pytest.mark.sampled(4)
@pytest.mark.parametrize(
    ("kind", "parts"),
    [
        ("dense", [MASKED, SUMS, gsp.SpectralSampling(3), BLURRED[1], ROOT.real[:, :2]]),
        ("sparse", [MASKED, SUMS]),
        ("sparse", BLURRED),
        ("dense", [ROOT.real[:, :2], ROOT.imag[:, :2]]),
    ],
)
def test_a_list_of_samplings_is_their_columns_side_by_side(kind, parts):
    graph, S = graph_and_basis(kind)[0], stacked(BASIS, parts)
    y, noise = S.T @ np.cos(np.arange(N)), np.linspace(0.1, 0.2, S.shape[1])
    want = oracle.posterior(BASIS, MATERN, noise, S)[0] @ y
    assert_close(gsp.sample(graph, parts, np.cos(np.arange(N)), tolerance=1e-9), y, 1e-7)
    assert_close(gsp.sampling_matrix(graph, parts), S, 1e-3)

    @jax.jit
    def recover(noise):
        wiener = gsp.wiener_filter(graph, MATERN, noise, parts, tolerance=1e-9)
        return gsp.reconstruct(wiener, np.where(S.any(0), y, np.nan))

    assert_close(recover(noise), want, 1e-7)


def test_refusals():
    wiener, sparse = gsp.wiener_filter(BASIS, HEAT, 0.1, FIRST), gsp.laplacian(SPARSE)
    with pytest.raises(ValueError, match="share one kernel"):
        gsp.wiener_filter(sparse, HEAT, 0.1, [FIRST, BLURRED[0]])
    with pytest.raises(TypeError, match=r"of\[:, None\]"):
        gsp.error_covariance(wiener, np.ones(N))
    with pytest.raises(ValueError, match="out of range"):
        gsp.error_covariance(wiener, [N])
    with pytest.raises(ValueError, match="posterior of 30 vertices, and L has 4"):
        gsp.wiener_filter(np.zeros((4, 4)), gsp.posterior(wiener, np.ones(10))[1], 0.1, np.eye(4))
    with pytest.raises(TypeError, match="assumes no covariance"):
        gsp.posterior(gsp.linear_recovery(np.eye(2), np.ones((N, 2))), np.ones(2))

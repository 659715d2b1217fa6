"""Exact answers on a sparse graph, against the dense formulas in NumPy."""

import functools

import jax
import jax.numpy as jnp
import networks
import numpy as np
import oracle
import pytest
import scipy.sparse
import scipy.stats
from jax.experimental.sparse import BCOO
from networks import N
from oracle import assert_close, relative

import gsp_jax as gsp
from gsp_jax.numerics import memory

pytestmark = pytest.mark.usefixtures("strict")

K, rng, key = 80, np.random.default_rng(0), jax.random.key(0)
M, y = rng.permutation(N)[:K], rng.normal(size=(2, K))
S, matern = gsp.VertexSampling(M), gsp.MaternKernel(3.0, gsp.fixed(2), 5.0)
MASKED = gsp.VertexSampling(np.r_[M[1:], M[1]], mask=np.arange(K) % 7 != 3)  # One is read twice.
SUMS = scipy.sparse.csr_array((networks.mesh() + scipy.sparse.eye_array(N))[:, M])
DRIFT = np.c_[np.ones(N), 1e3 * networks.points()[:, 0]]


@functools.cache
def graph(kind="mesh"):
    A = networks.mesh(120) if kind == "small" else networks.KINDS[kind]()
    return gsp.laplacian(A), oracle.eigh(oracle.laplacian(A.toarray()))


def literal(basis, psd, noise, S, y):
    """The signals, their error variances, and the likelihoods of the samples that are present."""
    gain, covariance, C = oracle.posterior(basis, psd, noise, S)
    seen = oracle.matrix(basis, S).any(0)
    law = scipy.stats.multivariate_normal(cov=C[np.ix_(seen, seen)])
    return y @ gain.T, covariance.diagonal(), law.logpdf(y[..., seen])


def assert_exact(kind, psd, noise, S, route="cholesky", tolerance=1e-8):
    L, basis = graph(kind)
    wiener, want = (
        gsp.wiener_filter(L, psd, noise, S, route=route),
        literal(basis, psd, noise, S, y),
    )
    assert_close(gsp.reconstruct(wiener, y), want[0], tolerance if route else 1e-2)
    assert_close(gsp.error_variance(wiener), want[1], tolerance)
    assert_close(gsp.log_likelihood(wiener, y), want[2], tolerance)
    return wiener


def test_the_factor_is_made_when_something_needs_it():
    wiener = assert_exact("mesh", matern, 0.1, S, route=None)
    assert "information route" in repr(wiener)
    assert "potrf" not in jax.jit(gsp.reconstruct).lower(wiener, y).as_text()


@pytest.mark.parametrize("kind", networks.KINDS)
@pytest.mark.slow
def test_every_kind_of_graph(kind):
    assert_exact(kind, matern, 0.1, S)


CASES = {
    "masked, some exact": ("mesh", matern, np.arange(K) % 2 * 0.1, MASKED),
    "no noise": ("mesh", matern, 0.0, S),
    "sums": ("mesh", matern, 0.1, SUMS),
    "exact sums": ("mesh", matern, 0.0, SUMS, "cholesky", 1e-5),
    "a band": ("mesh", gsp.PrecisionKernel([4.5, -4.0, 1.0]), 0.1, S),
    "ν = 1": ("mesh", gsp.MaternKernel(3.0, 1), 0.1, S),
    "ν = 4": ("mesh", gsp.MaternKernel(3.0, 4), 0.1, S, None),
    "a product": ("mesh", 2 * gsp.MaternKernel(3.0, 1) * gsp.PrecisionKernel([1, 0.1]), 0.1, S),
    "white": ("mesh", gsp.PrecisionKernel([2.0]), 0.1, S),
    "one front": ("small", matern, 0.1, gsp.VertexSampling(M % 120)),
    "one front, sums": ("small", matern, 0.1, SUMS[:120] + scipy.sparse.eye_array(120, K)),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.sampled(len(CASES))
def test_every_prior_noise_and_sampling(case):
    assert_exact(*CASES[case])


@pytest.mark.parametrize("route", [None, "cholesky"])
@pytest.mark.sampled(2)
def test_a_drift_restricts_the_likelihood(route):
    (L, basis), mean = graph(), networks.points()[:, 1]
    wiener = gsp.wiener_filter(L, matern, 0.1, S, mean=mean, drift=DRIFT, route=route)
    want = oracle.kriging(basis, matern, 0.1, S, DRIFT)
    assert_close(gsp.log_likelihood(wiener, y[0]), want.log_likelihood(y[0] - mean[M]))
    assert gsp.expected_mse(wiener) == pytest.approx(want.error.mean(), 1e-8)


@pytest.mark.slow
def test_an_intrinsic_prior_is_a_proper_one_with_a_level_for_each_part():
    L, basis = graph("parts")
    _, part = scipy.sparse.csgraph.connected_components(networks.parts())
    S = gsp.VertexSampling(np.r_[np.unique(part, return_index=True)[1], M][:K])
    wiener = gsp.wiener_filter(L, gsp.PrecisionKernel([0, 1, 0.5]), 0.1, S)
    lam, flat = basis.eigenvalues, basis.eigenvalues < 1e-10
    proper = ~flat / (lam + 0.5 * lam**2 + flat)
    want = oracle.kriging(basis, proper, 0.1, S, basis.eigenvectors[:, flat])
    assert_close(gsp.log_likelihood(wiener, y[0]), want.log_likelihood(y[0]), 1e-8)
    assert_close(gsp.error_variance(wiener), want.error, 1e-8)


@pytest.mark.parametrize(
    ("route", "psd", "S", "drift"),
    [
        (None, matern, MASKED, DRIFT),
        ("cholesky", matern, SUMS, None),
        ("dense", matern, MASKED, DRIFT),
        ("dense", gsp.HeatKernel(0.5), S, None),
        ("sparse", gsp.HeatKernel(0.5), S, None),
    ],
)
@pytest.mark.sampled(3)
def test_each_sample_is_left_out_in_turn(route, psd, S, drift):
    L, basis = graph()
    L = basis if route == "dense" else L
    got = gsp.wiener_filter(L, psd, 0.1, S, drift=drift, route=route, tolerance=1e-7).left_out(y)
    sampling, C = oracle.matrix(basis, S), oracle.posterior(basis, psd, 0.1, S)[2]
    X = np.zeros((K, 0)) if drift is None else sampling.T @ drift
    bordered, seen = np.block([[C, X], [X.T, 0 * X.T @ X]]), sampling.any(0)
    for k in np.flatnonzero(seen):
        others = np.r_[seen & (np.arange(K) != k), np.full(X.shape[1], True)]
        weights = np.linalg.solve(bordered[np.ix_(others, others)], bordered[others, k])
        predicted = np.c_[y, 0 * X[:2]][:, others] @ weights
        assert_close(got.residuals[:, k], y[:, k] - predicted, 1e-6)
        assert_close(got.variances[k], C[k, k] - weights @ bordered[others, k], 1e-6)
    assert not np.asarray(got.residuals)[:, ~seen].any()


@pytest.mark.parametrize("seen", [True, False], ids=["posterior", "prior"])
@pytest.mark.sampled(2)
def test_draws_are_white_under_the_exact_covariance(seen):
    """An error in a weak direction would hide in a comparison of covariances."""
    (L, basis), S = graph(), gsp.VertexSampling(M, mask=np.full(K, seen))
    wiener, count = gsp.wiener_filter(L, matern, 0.1, S, route="cholesky"), 1000
    gain, covariance, _ = oracle.posterior(basis, matern, 0.1, S)
    variances, directions = np.linalg.eigh(covariance)
    errors = np.asarray(gsp.draw_posterior(key, wiener, y[0], count)) - gain @ y[0]
    powers = np.mean((errors @ directions) ** 2, 0) / variances
    assert abs(powers - 1).max() < 5 * (2 / count) ** 0.5
    assert abs(powers.mean() - 1) < 4 * (2 / count / N) ** 0.5


def moved(t, sums):
    """Every number of a problem, as a function of one."""
    psd = gsp.PrecisionKernel(jnp.stack([0.2 + t, 1 - t, 0.5 + t]))
    return psd, 0.1 + t, y[0] * (1 + t), DRIFT + t * networks.points()[:, ::-1] ** 2, sums + t


@pytest.mark.parametrize("of_sums", [False, True])
@pytest.mark.slow
def test_jit_vmap_and_grad_in_every_number(of_sums):
    A, (L, _) = networks.mesh(), graph()
    sums = BCOO.from_scipy_sparse(SUMS)

    def got(t):
        psd, noise, y, drift, weights = moved(t, sums.data)
        sampling = BCOO((weights, sums.indices), shape=sums.shape) if of_sums else S
        wiener = gsp.wiener_filter(L, psd, noise, sampling, mean=t, drift=drift)
        return jnp.stack([gsp.log_likelihood(wiener, y), gsp.expected_mse(wiener)])

    def want(t):
        psd, noise, y, drift, weights = moved(t, SUMS.toarray())
        sampling = weights * (SUMS.toarray() != 0) if of_sums else S
        kriged = oracle.kriging(
            oracle.eigh(oracle.laplacian(A.toarray())), psd, noise, sampling, drift
        )
        return [kriged.log_likelihood(y - t * kriged.S.sum(0)), kriged.error.mean()]

    values, slopes = jax.jit(jax.vmap(lambda t: (got(t), jax.jacrev(got)(t))))(jnp.array([0, 0.2]))
    for t, value, slope in zip([0, 0.2], values, slopes, strict=True):
        np.testing.assert_allclose(value, want(t), 1e-8)
        np.testing.assert_allclose(slope, oracle.slope(lambda s, t=t: want(t + s)), 1e-5)


@pytest.mark.slow
def test_the_gradient_in_the_edges_weights():
    edges = BCOO.from_scipy_sparse(networks.mesh())
    bump = np.cos(np.add.outer(np.arange(N), np.arange(N)))
    of_edges = bump[tuple(np.asarray(edges.indices).T)]

    def got(t):
        L = gsp.laplacian(BCOO((edges.data * (1 + t * of_edges), edges.indices), shape=(N, N)))
        return gsp.log_likelihood(gsp.wiener_filter(L, matern, 0.1, S), y[0])

    def want(t):
        L = oracle.laplacian(networks.mesh().toarray() * (1 + t * bump))
        return literal(oracle.eigh(L), matern, 0.1, S, y[0])[2]

    assert_close(jax.jit(jax.grad(got))(0.0), oracle.slope(want), 1e-6)


def likelihood(L, psd, noise=0.1, S=S):
    return gsp.log_likelihood(gsp.wiener_filter(L, psd, noise, S), y[0])


def test_a_new_kernel_or_mask_compiles_nothing(caplog):
    (L, basis), gradient = graph(), jax.jit(jax.grad(likelihood, 1))
    gradient(L, matern, 0.1, MASKED), likelihood(L, matern, 0.1, MASKED)
    psd, S = gsp.MaternKernel(1.5, gsp.fixed(2), 2.0), gsp.VertexSampling(M, mask=y[1] > 0)
    with jax.log_compiles():
        slope, value = gradient(L, psd, 0.2, S).length, likelihood(L, psd, 0.2, S)
    assert "Compiling" not in caplog.text

    def want(t):
        return literal(basis, gsp.MaternKernel(1.5 + t, 2, 2.0), 0.2, S, y[0])[2]

    assert_close([value, slope], [want(0), oracle.slope(want)], 1e-7)


@pytest.mark.slow
def test_the_curvature_of_the_likelihood():
    (L, basis), step = graph(), 1e-3
    got = jax.jit(jax.hessian(lambda t: likelihood(L, gsp.MaternKernel(t, 2))))(3.0)
    want = [literal(basis, gsp.MaternKernel(3 + t, 2), 0.1, S, y[0])[2] for t in (-step, 0, step)]
    assert_close(got, np.diff(want, 2)[0] / step**2, 1e-5)


@pytest.mark.slow
def test_a_traced_smoothness_is_right_or_nan():
    (L, basis), traced = graph(), jax.jit(likelihood)
    for nu in (1.0, 1.5, 2.0, 3.0):
        psd = gsp.MaternKernel(3.0, nu)
        assert_close(traced(L, psd), literal(basis, psd, 0.1, S, y[0])[2], 1e-6)


@pytest.mark.parametrize("psd", [gsp.HeatKernel(0.5), gsp.MaternKernel(3.0, 1.5)])
@pytest.mark.sampled(2)
def test_any_psd_has_a_likelihood_but_no_exact_variance(psd):
    L, basis = graph()
    assert_close(likelihood(L, psd), literal(basis, psd, 0.1, S, y[0])[2], 1e-7)
    with pytest.raises(TypeError, match="key"):
        gsp.error_variance(gsp.wiener_filter(L, psd, 0.1, S))


@pytest.mark.slow
def test_exact_samples_that_repeat_have_no_likelihood():
    with pytest.raises(ValueError, match="exact samples repeat"):
        likelihood(graph()[0], matern, 0.0, MASKED)


@pytest.mark.precision
@pytest.mark.slow
def test_float32_is_right_or_refused(float32):
    L, answered = gsp.laplacian(networks.mesh()), []
    for length in (1.0, 3.0, 10.0, 30.0, 100.0, 300.0):
        for unit, noise in ((1e-6, 1e-4), (1.0, 0.1), (1e6, 10.0), (1.0, 1e3)):
            psd, noise = gsp.MaternKernel(length, 2, length**2 * unit**2), noise * unit**2
            with jax.enable_x64():
                want = literal(graph()[1], psd, noise, S, unit * y[0])[2]
                # The covariance form would lose these to cancellation, even in float64.
                Q = oracle.function(graph()[1], 1 / oracle.values(graph()[1], psd))
                variances = np.linalg.inv(
                    Q + np.diag(np.bincount(M, minlength=N)) / noise
                ).diagonal()
            wiener = gsp.wiener_filter(L, psd, noise, S)
            try:
                got = (
                    gsp.error_variance(wiener),
                    gsp.log_likelihood(wiener, np.float32(unit * y[0])),
                )
            except ValueError as refusal:
                assert "float64" in str(refusal)
                continue
            answered.append(length)
            assert relative(got[0], variances) < 1e-3 and abs(got[1] - want) < 1e-3 * max(K, -want)
    assert answered.count(3.0) == 4


def test_a_factor_that_would_not_fit_is_refused_before_it_is_begun(monkeypatch):
    L = gsp.laplacian(networks.citations(3000))
    wiener = gsp.wiener_filter(L, gsp.MaternKernel(3.0, 1), 0.1, S)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "memory_limit", lambda: 2e7)
    with pytest.raises(ValueError, match="Cholesky factor of 3,000 .* separators; pass key"):
        gsp.error_variance(wiener)


def test_a_float32_graph_is_factorised_with_a_float64_noise(rng):
    A, psd = np.float32(oracle.random_graph(12)), gsp.MaternKernel(2.0, 2.0)
    S, y, noise = gsp.VertexSampling([0, 4, 7]), rng.normal(size=3), np.full(3, 0.1)
    L = gsp.laplacian(scipy.sparse.csr_array(A))
    gain = oracle.posterior(oracle.eigh(oracle.laplacian(np.float64(A))), psd, noise, S)[0]
    got = gsp.reconstruct(gsp.wiener_filter(L, psd, noise, S, route="cholesky"), y)
    np.testing.assert_allclose(got, gain @ y, 0, 1e-4)

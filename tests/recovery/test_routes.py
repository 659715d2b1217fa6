"""The information and product routes, a sparse S, and a mean and a drift on every route."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from oracle import assert_close, relative

import gsp_jax as gsp
from gsp_jax import strategies
from gsp_jax.numerics.tracing import own_settings
from gsp_jax.recovery.conditioning import LARGEST_DENSE
from gsp_jax.recovery.routes import sample_system

pytestmark = pytest.mark.usefixtures("strict")

N, K, TIGHT = 40, 12, 1e-8
rng, key = np.random.default_rng(0), jax.random.key(0)
FACTOR = oracle.laplacian(oracle.random_graph(8, density=0.6))
L = oracle.kronecker_sum(FACTOR, oracle.laplacian(gsp.grid_graph(1, 5)))
A, basis = np.diag(L.diagonal()) - L, oracle.eigh(L)
SPARSE, PRODUCT = (
    gsp.laplacian(scipy.sparse.csr_array(A)),
    gsp.product_basis(FACTOR, gsp.path_basis(5)),
)
M, y = rng.permutation(N)[:K], rng.normal(size=(2, K))
SUMS = scipy.sparse.random_array(
    (N, K), density=0.15, rng=rng, format="csr"
) + scipy.sparse.eye_array(N, K)
matern, heat, S = gsp.MaternKernel(2.0, 2.0, 3.0), gsp.HeatKernel(0.4), gsp.VertexSampling(M)
MASKED = gsp.VertexSampling(M, mask=np.arange(K) != 3)
MEAN, DRIFT = 5 + rng.normal(size=N), np.c_[np.ones(N), 1e3 * np.arange(N)]

ROUTES = {
    "information": (SPARSE, matern, 0.01, S),
    "information, no noise": (SPARSE, gsp.MaternKernel(2.0, 1), 0.0, S),
    "information, some exact, masked": (SPARSE, matern, np.arange(K) % 2 * 0.1, MASKED),
    "information, a vertex twice": (SPARSE, matern, 0.01, gsp.VertexSampling(np.r_[M[1:], M[1]])),
    "information, cubic": (SPARSE, gsp.MaternKernel(2.0, 3.0), 0.01, S),
    "information, a band": (SPARSE, gsp.PrecisionKernel([4.5, -4.0, 1.0]), 0.01, S),
    "information, W": (SPARSE, matern, 0.01, S, gsp.VertexSampling(M, heat)),
    "information, sums": (SPARSE, matern, np.arange(K) % 2 * 0.1, SUMS),
    "sparse": (SPARSE, heat, 0.01, gsp.VertexSampling(M, matern)),
    "sparse, sums and W": (SPARSE, heat, 0.01, SUMS, SUMS[::-1]),
    "sparse, exact sums": (SPARSE, gsp.MaternKernel(2.0), 0.0, BCOO.from_scipy_sparse(SUMS)),
    "product": (PRODUCT, heat, 0.01, MASKED),
    "product, bandlimited, W": (
        PRODUCT,
        gsp.BandlimitedKernel(6),
        0.01,
        S,
        gsp.VertexSampling(M, heat),
    ),
    "product, filtered": (PRODUCT, matern, 0.01, gsp.VertexSampling(M, heat)),
    "product, exact sums": (PRODUCT, matern, 0.0, SUMS),
    "spectral": (
        PRODUCT,
        matern,
        0.01,
        gsp.SpectralSampling(K, heat),
        gsp.SpectralSampling(K, matern),
    ),
    "dense, sums": (L, matern, 0.01, SUMS),
    "dense, masked, W": (L, matern, 0.01, MASKED, gsp.VertexSampling(M, heat)),
    "cholesky, some exact, masked": (SPARSE, matern, np.arange(K) % 2 * 0.1, MASKED),
    "cholesky, sums and W": (SPARSE, matern, 0.01, SUMS, SUMS[::-1]),
}
OF_EACH_KIND = [
    "information, W",
    "information, sums",
    "sparse",
    "product",
    "spectral",
    "dense, masked, W",
]


@pytest.fixture(autouse=True)
def every_basis_is_large(monkeypatch):
    monkeypatch.setitem(LARGEST_DENSE, "entries", 0)


def literal(route):
    """The oracle's arguments. Spectral samples depend on the eigenvectors themselves."""
    graph, *rest = ROUTES[route]
    return gsp.FourierBasis(
        graph.eigenvalues, graph.eigenvectors
    ) if graph is PRODUCT else basis, *rest


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.sampled(6)
def test_each_route_gives_the_formulas(route):
    asked = "cholesky" if route.startswith("cholesky") else None  # It is never chosen for this.
    recovery, (H, W, error) = (
        gsp.wiener_filter(*ROUTES[route], tolerance=TIGHT, route=asked),
        oracle.wiener(*literal(route)),
    )
    assert f"{route.split(',')[0]} route" in repr(recovery)
    assert relative(gsp.reconstruct(recovery, y), y @ (W @ H).T) < TIGHT
    H *= np.any(oracle.matrix(literal(route)[0], ROUTES[route][3]), 0)  # An absent sample has none.
    assert relative(recovery.H, H) < TIGHT and relative(recovery.W, W) < TIGHT
    simulated = gsp.error_variance(recovery, key=key, draws=4000)
    np.testing.assert_allclose(
        simulated, error, rtol=5 * np.sqrt(2 / 4000), atol=1e-4 * error.max()
    )


@pytest.mark.parametrize("route", OF_EACH_KIND[::-1])
@pytest.mark.sampled(6)
def test_a_mean_and_a_drift_are_universal_kriging(route):
    recovery = gsp.wiener_filter(*ROUTES[route], tolerance=TIGHT, mean=MEAN, drift=DRIFT)
    want = oracle.kriging(*literal(route)[:4], DRIFT, *literal(route)[4:])
    centred = (y - MEAN @ want.S) * want.S.any(0)
    assert_close(gsp.reconstruct(recovery, y), MEAN + centred @ want.achieved.T, 1e-7)
    assert_close(np.asarray(recovery.W) @ np.asarray(recovery.H), want.achieved, 1e-7)
    exact = ROUTES[route][0] is not SPARSE
    simulated = {} if exact else {"key": key, "draws": 4000}
    np.testing.assert_allclose(
        gsp.error_variance(recovery, **simulated), want.error, 1e-7 if exact else 0.11
    )
    assert gsp.expected_mse(recovery, **simulated) == pytest.approx(
        want.error.mean(), 1e-7 if exact else 0.03
    )
    if exact:
        assert_close(
            gsp.log_likelihood(recovery, y), [want.log_likelihood(row) for row in centred], 1e-7
        )

    recovery = gsp.wiener_filter(*ROUTES[route], mean=MEAN, drift=DRIFT)
    draws = np.asarray(gsp.draw_posterior(key, recovery, y[0], 4000))
    sampling_error = np.trace(want.covariance) / np.linalg.norm(want.covariance) / 4000**0.5
    assert relative(np.cov(draws.T), want.covariance) < 1.5 * sampling_error
    assert abs((draws.mean(0) - MEAN - want.best @ centred[0]) / draws.std(0)).max() < 4 / 4000**0.5


def test_a_mean_goes_through_the_sampling():
    S = gsp.SpectralSampling(K, heat)
    x = 20 + np.asarray(gsp.draw_signals(key, basis, matern, 2000))
    recovery = gsp.wiener_filter(basis, matern, 0.0, S, mean=20)
    error = np.mean((gsp.reconstruct(recovery, gsp.sample(basis, S, x)) - x) ** 2)
    assert error == pytest.approx(oracle.wiener(basis, matern, 0.0, S)[2].mean(), 0.03)


@pytest.mark.parametrize("S", [S, gsp.SpectralSampling(K)], ids=["dense", "spectral"])
@pytest.mark.parametrize("bandwidth", [0, 4])
def test_a_drift_beside_a_singular_prior_is_the_subspace_prior(S, bandwidth):
    drift = np.c_[DRIFT, np.cos(np.arange(N))]
    x = drift @ [1, 2e-3, 3] + basis.eigenvectors[:, 1:bandwidth].sum(1)
    recovery = gsp.wiener_filter(basis, gsp.BandlimitedKernel(bandwidth), 0.0, S, drift=drift)
    assert_close(gsp.reconstruct(recovery, gsp.sample(basis, S, x)), x)
    assert_close(gsp.error_variance(recovery), np.zeros(N))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mean": np.ones(K)}, "mean must be a number or have shape"),
        ({"mean": np.nan}, "mean holds NaN"),
        ({"drift": np.ones(N)}, r"drift must have shape \(40, P\)"),
        ({"drift": np.ones((N, 2))}, "independent"),
        ({"drift": np.eye(N)[:, np.setdiff1d(range(N), M)[:1]]}, "cannot tell"),
    ],
)
def test_a_bad_mean_or_drift(options, cause):
    with pytest.raises(ValueError, match=cause):
        gsp.wiener_filter(basis, heat, 0.1, S, **options)


@pytest.mark.precision
def test_a_precision_that_is_not_positive_raises_or_is_nan():
    def recover(c):
        return gsp.reconstruct(gsp.wiener_filter(SPARSE, gsp.PrecisionKernel(c), 0.1, S), y)

    for bad in ([1.0, -1.0], [0.0, 0.0], [-0.1, 1.0]):
        with pytest.raises(ValueError, match="cov_x"):
            recover(bad)
        assert jnp.isnan(jax.jit(recover)(np.array(bad))).all()


@pytest.mark.parametrize(
    "route", ["information", "information, sums", "sparse, sums", "product", "product, sums"]
)
@pytest.mark.slow
def test_jit_vmap_jvp_grad_and_transpose_in_every_number(route):
    edges, sums = BCOO.fromdense(A), BCOO.from_scipy_sparse(SUMS)
    rows, columns = np.asarray(edges.indices).T
    bump = np.cos(np.add.outer(np.arange(N) // 5, np.arange(N) // 5)) * (
        np.arange(N)[:, None] % 5 == np.arange(N) % 5
    )
    turned = oracle.laplacian(A[::5, ::5] * bump[::5, ::5])

    def rest(t, S):
        psd = (
            gsp.HeatKernel(0.4 + t)
            if route.startswith("sparse")
            else gsp.PrecisionKernel(jnp.stack([1 + t, 2 - t, 1 + t]))
        )
        return psd, t if route == "information" else 0.02 + t, S

    def recovery(t):
        graph = gsp.laplacian(
            BCOO((edges.data * (1 + t * bump[rows, columns]), edges.indices), shape=A.shape)
        )
        if route.startswith("product"):
            graph = gsp.product_basis(FACTOR + t * turned, gsp.path_basis(5))
        sampling = BCOO((sums.data + t, sums.indices), shape=sums.shape) if "sums" in route else S
        return gsp.wiener_filter(
            graph, *rest(t, sampling), tolerance=1e-9, mean=t, drift=DRIFT + t * MEAN[:, None]
        )

    def want(t):
        sampling = SUMS.toarray() + t * (SUMS.toarray() != 0) if "sums" in route else S
        kriged = oracle.kriging(
            oracle.eigh(oracle.laplacian(A * (1 + t * bump))),
            *rest(t, sampling),
            DRIFT + t * MEAN[:, None],
        )
        return (t + kriged.achieved @ (y[0] - t * kriged.S.sum(0))) @ MEAN

    def got(t):
        return gsp.reconstruct(recovery(t), y[0]) @ MEAN

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(got)))(jnp.array([0.0, 0.2]))
    assert_close(values, [want(0.0), want(0.2)], 1e-7)
    assert_close(gradients, [oracle.slope(want, 1e-6), oracle.slope(lambda t: want(0.2 + t))], 1e-5)


@pytest.mark.parametrize("route", ["information", "information, sums", "product", "spectral"])
@pytest.mark.sampled(2)
def test_jvp_and_linear_transpose_in_complex_samples(route):
    recovery, (H, W, _) = (
        gsp.wiener_filter(*ROUTES[route], tolerance=1e-9),
        oracle.wiener(*literal(route)),
    )
    z, x = y[0] + 1j * y[1], MEAN * (1 + 2j)
    assert_close(jax.jvp(lambda y: gsp.reconstruct(recovery, y), (z,), (z,))[1], W @ H @ z, 1e-7)
    assert_close(
        jax.linear_transpose(lambda y: gsp.reconstruct(recovery, y), z)(x)[0], x @ W @ H, 1e-7
    )


@given(
    strategies.graphs(8),
    st.lists(st.floats(0.1, 10), min_size=3, max_size=3),
    st.sampled_from([0.0, 1e-6, 1.0]),
)
def test_the_information_form_is_theorem_2_on_any_graph(adjacency, coefficients, noise):
    everything = BCOO((jnp.ravel(adjacency), jnp.argwhere(np.ones((8, 8)))), shape=(8, 8))
    problem = gsp.PrecisionKernel(coefficients), noise, gsp.VertexSampling([0, 3, 4])
    H, W, _ = oracle.wiener(oracle.eigh(oracle.laplacian(adjacency)), *problem)
    got = gsp.reconstruct(
        gsp.wiener_filter(gsp.laplacian(everything), *problem, tolerance=TIGHT), y[0, :3]
    )
    assert relative(got, W @ H @ y[0, :3]) < TIGHT


SIDE = 150
GRID, PLACES = gsp.grid_graph(SIDE, SIDE, sparse=True), np.argwhere(np.ones((SIDE, SIDE))) / SIDE
AROUND_A_HOLE = np.flatnonzero((rng.random(SIDE**2) < 0.3) & (np.hypot(*(PLACES - 0.5).T) > 0.25))
READ = np.sin(9 * PLACES[AROUND_A_HOLE]).prod(1) + 0.01 * rng.normal(size=len(AROUND_A_HOLE))


@pytest.mark.parametrize(("scale", "normalized"), [(1e-6, False), (1e6, False), (1.0, True)])
@pytest.mark.sampled(3)
@pytest.mark.precision
def test_a_wide_hole_in_float32_takes_few_steps(scale, normalized, float32):
    root = scipy.sparse.eye_array(SIDE**2) + 64 * scipy.sparse.csgraph.laplacian(
        GRID.astype(float), normalized
    )
    trust, b = (np.bincount(AROUND_A_HOLE, 1e5 * w, SIDE**2) for w in (np.ones_like(READ), READ))
    want = scipy.sparse.linalg.spsolve((root @ root + scipy.sparse.diags_array(trust)).tocsc(), b)
    problem = (
        gsp.MaternKernel(16.0, 2.0, scale**2),
        1e-5 * scale**2,
        gsp.VertexSampling(AROUND_A_HOLE),
    )
    # With Jacobi's preconditioner it takes 1,000 steps.
    recovery = gsp.wiener_filter(gsp.laplacian(GRID, normalized), *problem, max_steps=120)
    assert relative(gsp.reconstruct(recovery, scale * READ), scale * want) < 1e-3


@pytest.mark.precision
def test_a_fractional_matern_is_solved_through_its_precision(float32):
    problem = gsp.MaternKernel(12.0, 1.5), 1e-4, gsp.VertexSampling(AROUND_A_HOLE)
    lam = np.add.outer(*2 * [2 - 2 * np.cos(np.pi * np.arange(SIDE) / SIDE)])

    def best(c):
        spectrum = scipy.fft.dctn(np.bincount(AROUND_A_HOLE, c, SIDE**2).reshape(lam.shape))
        return scipy.fft.idctn(spectrum * (1 + 48 * lam) ** -1.5).ravel()

    system = scipy.sparse.linalg.LinearOperator(
        (len(READ),) * 2, lambda c: best(c)[AROUND_A_HOLE] + 1e-4 * c, dtype=float
    )
    want = best(scipy.sparse.linalg.cg(system, READ, rtol=1e-9)[0])
    recovery = gsp.wiener_filter(gsp.laplacian(GRID), *problem, max_steps=120)
    assert "information" in repr(recovery)
    assert relative(gsp.reconstruct(recovery, READ), want) < 1e-3


@pytest.mark.slow
@pytest.mark.precision
def test_a_stalled_solve_is_given_up(monkeypatch, float32):
    monkeypatch.setattr(sample_system, "_PATIENCE", 0)
    stalled = gsp.wiener_filter(
        gsp.laplacian(GRID), gsp.HeatKernel(200.0), 0.0, gsp.VertexSampling(AROUND_A_HOLE)
    )
    weights, steps = own_settings(stalled.system.iterate)(
        stalled.problem.prior.graph, jnp.asarray(READ)[:, None]
    )
    assert jnp.isnan(weights).all() and steps < 100

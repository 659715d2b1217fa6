"""Every route under jit, vmap, grad, jvp and transposition, with strict promotion throughout."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.sparse
from oracle import assert_close

import gsp_jax as gsp

pytestmark = pytest.mark.usefixtures("strict")

N, K = 16, 5
rng = np.random.default_rng(0)
L, E = (oracle.laplacian(oracle.random_graph(N, seed)) for seed in (0, 1))
M, B, y = np.array([1, 4, 6, 11, 15]), rng.normal(size=(N, N)), rng.normal(size=K)
heat, matern = gsp.HeatKernel(0.3, 2.0), gsp.MaternKernel(0.5, 1.5, 1.0)
ROUTES = {
    "matrix": (L, B @ B.T, 0.1 * np.eye(K) + 0.05, B[:, :K], B[:, -K:]),
    "vertex": (
        L,
        heat,
        np.full(K, 0.1),
        gsp.VertexSampling(M, matern),
        gsp.VertexSampling(M, heat),
    ),
    "vertex, free": (L, heat, 0.1, gsp.VertexSampling(M), None),
    "spectral": (L, heat, 0.1, gsp.SpectralSampling(K, matern), gsp.SpectralSampling(K, heat)),
    "masked": (L, heat, 0.1, *2 * [gsp.VertexSampling(M, matern, np.arange(K) != 1)]),
    "mixed": (L, matern, 0.1, gsp.VertexSampling(M), gsp.SpectralSampling(K, heat)),
}


def outputs(problem):
    wiener = gsp.wiener_filter(*problem)
    return jnp.append(gsp.reconstruct(wiener, y), gsp.expected_mse(wiener))


def literal(problem):
    H, W, error = oracle.wiener(gsp.fourier_basis(problem[0]), *problem[1:])
    return np.append(W @ H @ y, error.mean())


def moved(problem, t):
    """Every real number in the problem, each moved its own way."""

    def move(i, leaf):
        if not jnp.issubdtype(jnp.asarray(leaf).dtype, jnp.floating):
            return leaf
        return leaf + t * E if i == 0 else leaf * (1 + t * float(np.cos(i)) * jnp.tanh(leaf))

    leaves, tree = jax.tree.flatten(problem)
    return tree.unflatten([move(i, leaf) for i, leaf in enumerate(leaves)])


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.sampled(2)
def test_jit_and_vmap_over_every_argument(route):
    problems = [moved(ROUTES[route], t) for t in (0.0, 0.001)]
    got = jax.jit(jax.vmap(outputs))(jax.tree.map(lambda *a: jnp.stack(a), *problems))
    assert_close(got, [literal(problem) for problem in problems])


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.sampled(2)
def test_jvp_and_grad(route):
    def function(t):
        return outputs(moved(ROUTES[route], t))

    want = oracle.slope(lambda t: literal(moved(ROUTES[route], t)), 1e-6)
    assert_close(jax.jit(jax.jacfwd(function))(0.0), want, 1e-6)
    assert_close(jax.jit(jax.jacrev(function))(0.0), want, 1e-6)


@pytest.mark.parametrize("through", [lambda L: L, gsp.fourier_basis])
@pytest.mark.parametrize("A", [gsp.grid_graph(4, 4), gsp.ring_graph(N)], ids=["grid", "ring"])
def test_gradient_in_l_at_repeated_eigenvalues(A, through):
    rest = (
        gsp.BandpassKernel(),
        0.1,
        gsp.VertexSampling(M, matern),
        gsp.VertexSampling(M, gsp.CosineKernel()),
    )
    gradient = jax.jit(jax.grad(lambda L: outputs((through(L), *rest)).sum()))(oracle.laplacian(A))
    want = oracle.slope(lambda t: literal((oracle.laplacian(A) + t * E, *rest)).sum(), 1e-6)
    assert_close((gradient * E).sum(), want, 1e-7)


def test_derivatives_of_a_singular_problem():
    def problem(t):
        psd = 1.0 * (np.arange(N) < 3) * (1 + t * np.arange(1.0 * N))
        return L, psd, 0.0, B[:, :K] + t, (B[:, -2:] + t) @ B[:2, :K]

    want = oracle.slope(lambda t: literal(problem(t)), 1e-6)
    assert_close(jax.jit(jax.jacrev(lambda t: outputs(problem(t))))(0.0), want, 1e-6)


def test_second_derivative():
    def problem(t):
        return L, gsp.HeatKernel(t), 0.1, gsp.VertexSampling(M), None

    want = oracle.slope(
        lambda s: oracle.slope(lambda t: literal(problem(0.3 + s + t))[-1], 1e-4), 1e-4
    )
    assert_close(jax.jit(jax.hessian(lambda t: outputs(problem(t))[-1]))(0.3), want, 1e-5)


@pytest.mark.parametrize("cov_x", [heat, B @ B.T], ids=["psd", "matrix"])
def test_vmap_over_vertex_sets_with_a_singular_and_a_bad_one(cov_x):
    sets = np.array([M, M - 1, [0, 0, 2, 3, 4], M[::-1], [0, 1, 2, 3, N], [-1, 1, 2, 3, 4]])

    def problem(vertices, tau=0.1):
        return (
            L,
            cov_x,
            0.0,
            gsp.VertexSampling(vertices, gsp.HeatKernel(tau)),
            gsp.VertexSampling(vertices),
        )

    got = jax.vmap(lambda vertices: outputs(problem(vertices)))(sets)
    assert_close(got[:4], [literal(problem(vertices)) for vertices in sets[:4]])
    assert jnp.isnan(got[4:]).all()
    gradient = jax.jit(
        jax.grad(lambda t: jax.vmap(lambda v: outputs(problem(v, t)))(sets[:4]).sum())
    )
    want = oracle.slope(lambda t: sum(literal(problem(v, 0.1 + t)).sum() for v in sets[:4]), 1e-6)
    assert_close(gradient(0.1), want, 1e-6)


def test_a_sweep_traces_once():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def mse(psd, noise, S):
        return gsp.expected_mse(gsp.wiener_filter(L, psd, noise, S))

    def kernel(lam):
        return 1 / (1 + lam)

    for i, tau in enumerate([0.1, 0.5, 2.0]):
        problem = (gsp.HeatKernel(tau), tau / 10, gsp.VertexSampling(np.roll(M, i) - i % 2, kernel))
        assert_close(mse(*problem), literal((L, *problem))[-1])


@pytest.mark.parametrize("route", ROUTES)
def test_float32_stays_float32(route):
    def narrow(leaf):
        return np.float32(leaf) if isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f" else leaf

    def run(problem):
        wiener = gsp.wiener_filter(*problem)
        return (
            wiener.H,
            wiener.W,
            gsp.reconstruct(wiener, np.float32(y)),
            gsp.error_variance(wiener),
        )

    chex.assert_type(jax.eval_shape(run, jax.tree.map(narrow, ROUTES[route])), jnp.float32)


SPARSE = gsp.laplacian(scipy.sparse.csr_array(oracle.random_graph(N)))


@pytest.mark.parametrize(
    ("graph", "route"), [(L, route) for route in ROUTES] + [(SPARSE, "vertex"), (SPARSE, "masked")]
)
@pytest.mark.sampled(2)
def test_linear_transpose(graph, route):
    wiener = gsp.wiener_filter(graph, *ROUTES[route][1:], tolerance=1e-9)
    H, W, _ = oracle.wiener(gsp.fourier_basis(L), *ROUTES[route][1:])
    (got,) = jax.linear_transpose(lambda y: gsp.reconstruct(wiener, y), y)(B[0])
    assert_close(got, (W @ H).T @ B[0], 1e-8)


def test_linear_transpose_of_many_vertex_sets_in_complex_numbers():
    sets, ys, xs = (M + np.arange(6)[:, None]) % N, B[:6, :K] + 1j, B[:6] - 1j * B[6:12]
    kernel = np.exp(1j * np.arange(N)) * (1 + np.arange(N))

    def recover(vertices, y):
        return gsp.reconstruct(gsp.wiener_filter(L, B @ B.T, 0.1, sampling(vertices)), y)

    def sampling(vertices):
        return gsp.VertexSampling(vertices, kernel)

    (got,) = jax.linear_transpose(lambda ys: jax.vmap(recover)(sets, ys), ys)(xs)
    designs = [oracle.wiener(gsp.fourier_basis(L), B @ B.T, 0.1, sampling(v)) for v in sets]
    assert_close(got, [x @ W @ H for x, (H, W, _) in zip(xs, designs, strict=True)])


def test_nested_vmaps_with_the_vertex_sets_outermost():
    sets, taus = (M + np.arange(6)[:, None]) % N, np.array([0.1, 0.5])

    def problem(vertices, tau):
        S, W = gsp.VertexSampling(vertices, gsp.HeatKernel(tau)), gsp.VertexSampling(vertices, heat)
        return L, matern, 0.1, S, W

    inner = jax.vmap(lambda *args: outputs(problem(*args)), (None, 0))
    got = jax.jit(jax.vmap(inner, (0, None)))(sets, taus)
    assert_close(got, [[literal(problem(v, tau)) for tau in taus] for v in sets])


def test_the_derivative_of_a_pseudo_inverse_of_low_rank():
    def generator(t):
        return (B[:, :2] + t) @ (B[:2, :K] - t)

    got = jax.jacrev(lambda t: gsp.subspace_recovery(L, generator(t), B[:, -K:]).H)(0.0)
    assert_close(got, oracle.slope(lambda t: oracle.pinv(B[:, -K:].T @ generator(t)), 1e-6), 1e-6)


def test_one_line_forms():
    basis, S = gsp.fourier_basis(L), gsp.VertexSampling(M)
    assert repr(basis) == "<FourierBasis: 16 vertices, float64>"
    assert repr(SPARSE) == "<SparseLaplacian: 16 vertices, float64>"
    for kind, recovery in {
        "Wiener filter, dense route": gsp.wiener_filter(basis, heat, 0.1, S),
        "Wiener filter, spectral route": gsp.wiener_filter(*ROUTES["spectral"]),
        "Wiener filter, sparse route": gsp.wiener_filter(SPARSE, heat, 0.1, S),
        "smoothness prior": gsp.smoothness_recovery(basis, heat, S),
        "fixed W and H": gsp.bandlimited_recovery(basis, S),
    }.items():
        assert repr(recovery) == f"<Recovery: {kind}, 16 vertices from 5 samples>"
        assert repr(jax.tree.map(lambda _: 0, recovery)) == f"<Recovery: {kind}>"

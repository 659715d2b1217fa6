"""The matrix-free route against the literal formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from oracle import assert_close, relative

import gsp_jax as gsp

N, K = 200, 50
A = np.array(gsp.sensor_graph(jax.random.key(0), N))
A[0, 1:40] = A[1:40, 0] = 0.1  # A hub, whose edges overflow its slots.
L, basis = gsp.laplacian(scipy.sparse.csr_array(A)), oracle.eigh(oracle.laplacian(A))
rng = np.random.default_rng(0)
M, y, x = rng.permutation(N)[:K], rng.normal(size=(2, K)), rng.normal(size=(2, N))
heat, matern, S = gsp.HeatKernel(3.0), gsp.MaternKernel(4.0), gsp.VertexSampling(M)


def wave(lam):
    return jnp.exp(-(0.2 + 0.5j) * lam)


PROBLEMS = {
    "heat": (heat, 1e-3, S),
    "matern, no noise": (matern, 0.0, S),
    "heat, no noise": (gsp.HeatKernel(1.0), 0.0, S),
    "uneven noise": (matern, np.logspace(-3, 3, K), S),
    "noise matrix": (matern, 0.01 * np.eye(K) + 0.01, S),
    "vertex twice": (heat, 0.01, gsp.VertexSampling(np.r_[M[1:], M[1]])),
    "complex": (matern, 0.01, gsp.VertexSampling(M, wave), gsp.VertexSampling(M, wave)),
    "paper": (
        gsp.BandpassKernel(),
        0.3,
        gsp.VertexSampling(M, gsp.FullbandKernel()),
        gsp.VertexSampling(M, gsp.CosineKernel()),
    ),
}


@pytest.mark.parametrize("case", PROBLEMS)
@pytest.mark.sampled(2)
@pytest.mark.precision
def test_the_default_is_within_1e_3(case):
    H, W, _ = oracle.wiener(basis, *PROBLEMS[case])
    assert relative(gsp.reconstruct(gsp.wiener_filter(L, *PROBLEMS[case]), y), y @ (W @ H).T) < 1e-3


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.precision
def test_float32(scale, float32):
    single = gsp.laplacian(scipy.sparse.csr_array(A))
    wiener = gsp.wiener_filter(single, gsp.HeatKernel(3.0, scale**2), 1e-3 * scale**2, S)
    H, W, _ = oracle.wiener(basis, np.exp(-3 * basis.eigenvalues), 1e-3, S)
    assert relative(gsp.reconstruct(wiener, scale * y), scale * y @ (W @ H).T) < 1e-3


def test_a_stated_tolerance_holds_for_h_and_w():
    problem = (matern, 0.01, S, gsp.VertexSampling(M, gsp.HeatKernel(0.3)))
    wiener, (H, W, _) = (
        gsp.wiener_filter(L, *problem, tolerance=1e-8),
        oracle.wiener(basis, *problem),
    )
    assert relative(wiener.H, H) < 1e-8 and relative(wiener.W, W) < 1e-8


def test_filter_sample_and_draw():
    assert relative(gsp.filter_signals(L, heat, x), x @ oracle.function(basis, heat)) < 1e-3
    assert (
        relative(
            gsp.sample(L, gsp.VertexSampling(M, wave), x), (x @ oracle.function(basis, wave))[:, M]
        )
        < 1e-3
    )
    drawn = gsp.draw_signals(jax.random.key(0), L, matern, 20_000)
    assert relative(drawn.T @ drawn / len(drawn), oracle.function(basis, matern)) < 0.06


def test_simulated_error_has_its_stated_accuracy():
    problem = (matern, 0.01, gsp.VertexSampling(M, gsp.HeatKernel(0.2)))
    wiener = gsp.wiener_filter(L, *problem)
    ratio = (
        gsp.error_variance(wiener, key=jax.random.key(0), draws=200)
        / oracle.wiener(basis, *problem)[2]
    )
    assert np.sqrt(np.mean((ratio - 1) ** 2)) == pytest.approx(np.sqrt(2 / 200), rel=0.25)
    with pytest.raises(TypeError, match="key"):
        gsp.expected_mse(wiener)


@pytest.mark.slow
def test_jit_vmap_jvp_and_grad_through_the_weights_and_every_kernel():
    sparse, bump = BCOO.fromdense(A), np.cos(np.add.outer(np.arange(N), np.arange(N)))

    def problem(t):
        return (
            gsp.HeatKernel(2 + t),
            0.02 + t / 10,
            gsp.VertexSampling(M, gsp.MaternKernel(1 + t)),
            gsp.VertexSampling(M, gsp.HeatKernel(0.2 + t)),
        )

    def got(t):
        with jax.ensure_compile_time_eval():
            change = bump[tuple(np.asarray(sparse.indices).T)]
        L = gsp.laplacian(BCOO((sparse.data * (1 + t * change), sparse.indices), shape=A.shape))
        return gsp.reconstruct(gsp.wiener_filter(L, *problem(t), tolerance=1e-7), y[0] + t) @ x[0]

    def want(t):
        H, W, _ = oracle.wiener(oracle.eigh(oracle.laplacian(A * (1 + t * bump))), *problem(t))
        return W @ H @ (y[0] + t) @ x[0]

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(got)))(jnp.array([0.0, 0.3]))
    assert_close(values, [want(0.0), want(0.3)], 1e-6)
    assert_close(gradients, [oracle.slope(want), oracle.slope(lambda t: want(0.3 + t))], 1e-5)
    assert_close(jax.jit(jax.jacfwd(got))(0.0), oracle.slope(want), 1e-5)


def test_gradient_through_a_complex_kernel():
    def loss(L, t):
        return jnp.abs(gsp.filter_signals(L, lambda lam: wave(t * lam), x + 1j) + 1).sum()

    assert_close(jax.grad(loss, 1)(L, 1.0), oracle.slope(lambda t: loss(basis, 1 + t)), 1e-4)


def test_second_derivatives_are_refused_not_wrong():
    with pytest.raises(NotImplementedError, match="second"):
        jax.hessian(lambda t: gsp.filter_signals(L, gsp.HeatKernel(t), x).sum())(1.0)


@pytest.mark.parametrize(
    ("cov_x", "noise", "options", "cause"),
    [
        (lambda lam: 1.0 * (lam < 1), 0.01, {}, "too sharp"),
        (heat, 1e-4, {"max_steps": 3}, "did not converge"),
        (gsp.HeatKernel(200.0), 0.0, {}, "did not converge"),
        (lambda lam: lam / lam.max(), 0.01, {}, "fourier_basis"),
    ],
)
@pytest.mark.sampled(3)
@pytest.mark.precision
def test_failure_raises_or_under_jit_is_nan(cov_x, noise, options, cause):
    def recover(L):
        return gsp.reconstruct(gsp.wiener_filter(L, cov_x, noise, S, **options), y)

    with pytest.raises(ValueError, match=cause):
        recover(L)
    assert jnp.isnan(jax.jit(recover)(L)).all()


@pytest.mark.precision
@pytest.mark.slow
def test_a_traced_vertex_out_of_range_is_nan():
    recover = jax.jit(lambda S: gsp.reconstruct(gsp.wiener_filter(L, heat, 0.1, S), y))
    assert jnp.isnan(recover(gsp.VertexSampling(np.r_[M[1:], N]))).all()


@pytest.mark.parametrize(
    "problem",
    [
        (heat, 0.1, gsp.SpectralSampling(K)),
        (gsp.BandlimitedKernel(10), 0.1, S),
        (np.ones(N), 0.1, S),
    ],
)
def test_what_needs_eigenvectors_says_so(problem):
    with pytest.raises(ValueError, match="fourier_basis"):
        gsp.wiener_filter(L, *problem)


def test_a_covariance_matrix_needs_no_eigenvectors():
    cov = oracle.function(basis, matern)
    assert_close(gsp.wiener_filter(L, cov, 0.1, S).H, oracle.wiener(basis, cov, 0.1, S)[0])

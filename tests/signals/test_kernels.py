"""Sums and products of kernels, fixed numbers, and what a kernel's scale means."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.optimize
import scipy.sparse
from oracle import assert_close, relative

import gsp_jax as gsp

pytestmark = pytest.mark.usefixtures("strict")

N = 20
A = oracle.random_graph(N)
L, SPARSE = oracle.laplacian(A), gsp.laplacian(scipy.sparse.csr_array(A))
LAM, U = np.linalg.eigh(L)
HEAT, MATERN = 2 * np.exp(-0.3 * LAM), (1 + 4 * LAM / 3) ** -1.5
heat, matern = gsp.HeatKernel(0.3, 2.0), gsp.MaternKernel(2.0, 1.5)
COMBINED = {
    "sum": (heat + matern, HEAT + MATERN),
    "product": (heat * matern, HEAT * MATERN),
    "numbers": (0.1 + np.float64(3) * heat / 2, 0.1 + 1.5 * HEAT),
    "built-in sum": (sum([heat, matern, heat]), 2 * HEAT + MATERN),
    "a function": (matern * (lambda lam: 1 / (1 + lam)), MATERN / (1 + LAM)),
    "a precision": (
        2 * gsp.MaternKernel(2.0, 1) * gsp.PrecisionKernel([1, 1]),
        2 / (1 + 2 * LAM) / (1 + LAM),
    ),
    "relative": (gsp.SmoothnessKernel() * heat, (LAM / LAM[-1] + 0.1) * HEAT),
}


@pytest.mark.parametrize("name", COMBINED)
def test_kernels_add_and_multiply(name):
    kernel, want = COMBINED[name]
    assert_close(jax.jit(gsp.covariance_matrix)(L, kernel), U * want @ U.T)
    assert_close(gsp.filter_signals(SPARSE, kernel, U.T, tolerance=1e-8), (U * want).T, 1e-6)


def test_a_product_of_precisions_keeps_the_information_route():
    (kernel, psd), S, y = COMBINED["a precision"], gsp.VertexSampling([0, 3, 7]), np.arange(3.0)
    recovery, (H, W, _) = (
        gsp.wiener_filter(SPARSE, kernel, 0.1, S),
        oracle.wiener(oracle.eigh(L), psd, 0.1, S),
    )
    assert "information route" in repr(recovery)
    assert relative(gsp.reconstruct(recovery, y), W @ H @ y) < 1e-3


def test_a_joint_kernel_adds_to_a_plain_one():
    time = oracle.laplacian(gsp.grid_graph(1, 3))
    mu, V = np.linalg.eigh(time)
    joint = gsp.JointKernel(lambda a, b: 1 / (1 + a + 5 * b))
    psd = 1 / (1 + LAM[:, None] + 5 * mu) + 2 * np.exp(-0.3 * (LAM[:, None] + mu))
    got = gsp.covariance_matrix(gsp.product_basis(L, gsp.path_basis(3)), joint + heat)
    assert_close(got, np.kron(U, V) * psd.ravel() @ np.kron(U, V).T)


@pytest.mark.parametrize("nu", [np.inf, gsp.fixed(np.inf)])
def test_an_infinitely_smooth_matern_is_the_heat_kernel(nu):
    assert_close(gsp.MaternKernel(2.0, nu, 3.0)(LAM), 3 * np.exp(-2 * LAM))
    slopes = jax.grad(lambda kernel: kernel(LAM).sum())(gsp.MaternKernel(2.0, nu))
    assert_close(slopes.length, np.sum(-2 * LAM * np.exp(-2 * LAM)))
    assert np.isfinite(jax.tree.leaves(slopes)).all()


@pytest.mark.parametrize(
    ("kernel", "numbers"),
    [
        (gsp.HeatKernel, (0.3, 2)),
        (gsp.MaternKernel, (2.0, 2, 3.0)),
        (lambda *c: gsp.PrecisionKernel(c), (1, 0.5)),
        (gsp.BandpassKernel, (20,)),
        (gsp.FullbandKernel, (20,)),
        (gsp.BandlimitedKernel, (4,)),
        (gsp.CosineKernel, (20,)),
        (gsp.SmoothnessKernel, (0.2, 20)),
        (lambda c: c * gsp.PrecisionKernel([gsp.fixed(1)]), (3,)),
    ],
)
def test_any_number_may_be_fixed(kernel, numbers):
    fixed = kernel(*map(gsp.fixed, numbers))
    assert not jax.tree.leaves(fixed)
    got = jax.jit(lambda k, lam: k(lam))(fixed, np.float32(LAM))
    assert got.dtype == np.float32
    assert_close(got, kernel(*map(float, numbers))(LAM), 1e-5)


@pytest.mark.parametrize("bad", ["2", [1, 2], 1j, None])
def test_only_a_real_number_can_be_fixed(bad):
    with pytest.raises(TypeError, match="one real number"):
        gsp.fixed(bad)


def test_a_traced_number_cannot_be_fixed():
    with pytest.raises(TypeError, match="not traced"):
        jax.jit(gsp.fixed)(2.0)


def test_a_fit_finds_the_free_numbers_of_a_sum_and_keeps_the_fixed_ones(rng):
    def psd(length, weight):
        return (1 + length**2 * LAM / 4) ** -2 + weight * np.exp(-0.05 * LAM)

    x = rng.normal(size=(3000, N)) * np.sqrt(psd(1.5, 0.2) + 0.05) @ U.T
    power = np.mean((x @ U) ** 2, 0)

    def loss(logs):
        total = psd(*np.exp(logs[:2])) + np.exp(logs[2])
        return np.sum(np.log(total) + power / total)

    start = gsp.MaternKernel(1.0, gsp.fixed(2), gsp.fixed(1)) + gsp.HeatKernel(gsp.fixed(0.05), 0.5)
    kernel, noise = gsp.fit_psd(L, start, 0.1, gsp.VertexSampling(np.arange(N)), x)
    assert (kernel.left.nu, kernel.left.scale, kernel.right.tau) == (2, 1, 0.05)
    best = scipy.optimize.minimize(loss, np.log([1.5, 0.2, 0.05]), method="Nelder-Mead", tol=1e-10)
    assert_close(kernel(LAM) + noise, psd(*np.exp(best.x[:2])) + np.exp(best.x[2]), 1e-3)


@pytest.mark.parametrize("kernel", [heat, matern, heat + matern, gsp.PrecisionKernel([1.0, 2.0])])
def test_a_kernel_is_scaled_to_a_mean_variance(kernel):
    shape = np.asarray(kernel(LAM)) / np.mean(kernel(LAM))
    for graph, tolerance in ((L, 1e-9), (SPARSE, 1e-3)):
        assert relative(kernel.with_variance(graph, 4.0)(LAM), 4 * shape) < tolerance


def test_the_mean_variance_of_a_large_graph_is_estimated():
    line = 2 - 2 * np.cos(np.pi * np.arange(60) / 60)
    kernel = gsp.MaternKernel(4.0, 2.0).with_variance(
        gsp.laplacian(gsp.grid_graph(60, 60, sparse=True))
    )
    assert kernel(jnp.asarray(line[:, None] + line)).mean() == pytest.approx(1, abs=0.02)


def test_an_intrinsic_prior_has_no_variance_to_set():
    with pytest.raises(ValueError, match="infinite"):
        gsp.PrecisionKernel([0.0, 1.0]).with_variance(L)

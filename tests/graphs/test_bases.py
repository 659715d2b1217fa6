"""The fast bases against their Laplacians, and in every place that a basis can stand."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.fft
import scipy.linalg
from oracle import assert_close

import gsp_jax as gsp

pytestmark = pytest.mark.usefixtures("strict")
STATIONS, heat = oracle.laplacian(oracle.random_graph(4, density=0.9)), gsp.HeatKernel(0.4)


def path(n):
    return oracle.laplacian(gsp.grid_graph(1, n))


def ring(n):
    return oracle.laplacian(gsp.ring_graph(n))


CASES = {
    **{f"path {n}": (lambda n=n: gsp.path_basis(n), lambda n=n: path(n)) for n in (1, 2, 7, 8)},
    **{f"ring {n}": (lambda n=n: gsp.ring_basis(n), lambda n=n: ring(n)) for n in (3, 8, 9)},
    "nested": (
        lambda: gsp.product_basis(
            gsp.product_basis(STATIONS, gsp.path_basis(2)), gsp.ring_basis(3)
        ),
        lambda: oracle.kronecker_sum(STATIONS, path(2), ring(3)),
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.sampled(2)
def test_it_decomposes_its_laplacian(case, rng):
    basis, L = (make() for make in CASES[case])
    U, x = np.asarray(basis.eigenvectors), rng.normal(size=(2, 3, len(L))) * (1 + 2j)
    assert_close(basis.eigenvalues, np.linalg.eigvalsh(L))
    assert_close(U.T @ U, np.eye(len(L)))
    assert_close(U * np.asarray(basis.eigenvalues) @ U.T, L)
    assert_close(jax.jit(gsp.fourier_transform)(basis, x), x @ U)
    assert_close(gsp.inverse_fourier_transform(basis, x), x @ U.T)
    S = gsp.VertexSampling([0])
    assert_close(
        gsp.error_variance(gsp.wiener_filter(basis, heat, 0.1, S)),
        oracle.wiener(oracle.eigh(L), heat, 0.1, S)[2],
    )


def test_the_paths_transform_is_scipys_dct(rng, float32):
    x = rng.normal(size=(2, 1000)).astype("f4")
    got = gsp.fourier_transform(gsp.path_basis(1000), x)
    assert got.dtype == np.float32
    assert_close(got, scipy.fft.dct(x, norm="ortho"), 1e-6)


@pytest.mark.slow
def test_it_stands_wherever_a_basis_does(rng):
    fast = gsp.product_basis(STATIONS, gsp.path_basis(5))
    dense, key = gsp.FourierBasis(fast.eigenvalues, fast.eigenvectors), jax.random.key(0)
    M = np.arange(0, 20, 3)
    x = np.asarray(gsp.draw_signals(key, dense, heat, 200)) + 0.2 * rng.normal(size=(200, 20))
    for use in (
        lambda L: gsp.draw_signals(key, L, heat, 2),
        lambda L: gsp.periodogram(L, x),
        lambda L: gsp.estimate_psd(L, x)(fast.eigenvalues),
        lambda L: gsp.translation_operator(L),
        lambda L: gsp.select_vertices(L, heat, 0.1, 3, return_mse=True)[1],
        lambda L: gsp.bandlimited_recovery(L, gsp.SpectralSampling(6)).W,
        lambda L: gsp.cutoff_recovery(L, M).H,
        lambda L: gsp.smoothness_recovery(L, gsp.SmoothnessKernel(), gsp.VertexSampling(M)).H,
        lambda L: gsp.fit_psd(L, heat, 0.1, gsp.VertexSampling(M), x[:, M])[1],
    ):
        assert_close(use(fast), use(dense), 1e-6)


def test_a_joint_kernel_is_a_kronecker_product(rng):
    basis = gsp.product_basis(STATIONS, gsp.product_basis(gsp.path_basis(2), gsp.ring_basis(3)))
    psd = gsp.JointKernel(lambda space, time: jnp.exp(-space) / (1 + time))
    in_time = np.linalg.inv(np.eye(6) + oracle.kronecker_sum(path(2), ring(3)))
    assert_close(gsp.covariance_matrix(basis, psd), np.kron(scipy.linalg.expm(-STATIONS), in_time))
    with pytest.raises(TypeError, match="product_basis"):
        gsp.covariance_matrix(STATIONS, psd)


@pytest.mark.slow
def test_the_gradient_in_a_factor_with_repeated_eigenvalues():
    E, S, y = (
        oracle.laplacian(oracle.random_graph(6)),
        gsp.VertexSampling([0, 4, 8, 17]),
        np.arange(4.0),
    )
    joint = gsp.JointKernel(lambda a, b: jnp.exp(-a) / (1 + b))

    def got(L, psd):
        wiener = gsp.wiener_filter(gsp.product_basis(L, gsp.path_basis(3)), psd, 0.1, S)
        return gsp.reconstruct(wiener, y)[1] + gsp.error_variance(wiener)[2]

    def want(cov):
        H, W, error = oracle.wiener(oracle.eigh(np.eye(18)), cov, 0.1, S)
        return (W @ H @ y)[1] + error[2]

    for psd, in_time in (
        (joint, np.linalg.inv(np.eye(3) + path(3))),
        (gsp.HeatKernel(), scipy.linalg.expm(-path(3))),
    ):
        slope = oracle.slope(
            lambda t, c=in_time: want(np.kron(scipy.linalg.expm(-ring(6) - t * E), c))
        )
        assert_close((jax.jit(jax.grad(got))(ring(6), psd) * E).sum(), slope, 1e-8)


def test_nothing_of_size_n_squared_is_formed():
    basis, S = (
        gsp.product_basis(gsp.path_basis(1024), gsp.ring_basis(1024)),
        gsp.SpectralSampling(2**18),
    )

    def run(key):
        wiener, y = (
            gsp.wiener_filter(basis, heat, 0.1, S),
            gsp.sample(basis, S, gsp.draw_signals(key, basis, heat)),
        )
        return (
            gsp.reconstruct(wiener, y),
            gsp.expected_mse(wiener),
            gsp.error_variance(wiener, key=key),
        )

    assert [a.shape for a in jax.eval_shape(run, jax.random.key(0))] == [(2**20,), (), (2**20,)]
    with pytest.raises(ValueError, match="GiB.*fourier_transform"):
        _ = basis.eigenvectors


def test_a_long_periodic_sequence_is_recovered():
    def lowpass(omega):
        return 1.0 * (abs(omega) < 0.5)

    x = np.cos(2 * np.pi * 1000 * np.arange(2**20) / 2**20)
    recovery = gsp.classical_recovery(2**20, 4, lowpass, 0.0, jnp.ones_like)
    assert_close(gsp.reconstruct(recovery, x[::4]), x)


def test_a_basis_out_of_order_is_refused_where_the_order_counts(rng):
    sound, order = oracle.eigh(oracle.laplacian(oracle.random_graph(8))), rng.permutation(8)
    basis, x = (
        gsp.FourierBasis(sound.eigenvalues[order], sound.eigenvectors[:, order]),
        rng.normal(size=8),
    )
    assert_close(gsp.filter_signals(basis, heat, x), oracle.function(sound, heat) @ x)
    for use in (
        lambda L: gsp.filter_signals(L, gsp.BandlimitedKernel(3), x),
        lambda L: gsp.sample(L, gsp.SpectralSampling(3), x),
        lambda L: gsp.expected_mse(gsp.wiener_filter(L, heat, 0.1, gsp.SpectralSampling(3, heat))),
        gsp.modulation_operator,
    ):
        with pytest.raises(ValueError, match="ascending"):
            use(basis)
        assert jnp.isnan(jax.jit(use)(basis)).all() and not jnp.isnan(jax.jit(use)(sound)).any()


def test_a_basis_that_jit_closes_over_inverts_the_dct(rng):
    basis, spectra = gsp.path_basis(8), rng.normal(size=(3, 8))
    signals = jax.jit(lambda spectra: gsp.inverse_fourier_transform(basis, spectra))(spectra)
    assert_close(signals, scipy.fft.idct(spectra, norm="ortho"), 1e-12)

"""What stands in for LAPACK on a TPU, against LAPACK; and what a TPU is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest

import gsp_jax as gsp
from gsp_jax.numerics import decompositions, devices


@pytest.fixture
def as_on_a_tpu(monkeypatch):
    """Takes the TPU's branch, from eigenvectors that are as rough as its own."""

    def rough(a):
        values, V = jnp.linalg.eigh(a + 1e-7 * abs(a).max() * jnp.cos(jnp.arange(len(a))))
        return values, V

    monkeypatch.setattr(decompositions, "_as_on_tpu", lambda tpu, other, *given: tpu(*given))
    monkeypatch.setattr(decompositions, "_eigh", rough)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.parametrize(("dtype", "unit"), [("f4", 1e-15), ("f8", 1), ("c8", 1e15)])
def test_jacobi_gives_lapacks_singular_values_and_pseudo_inverse(as_on_a_tpu, rng, dtype, unit):
    def normal(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype == "c8" else 0)

    exact = unit * (normal(21, 9) * np.logspace(0, -3, 9)) @ normal(9, 30)
    a, eps = exact.astype(dtype), np.finfo(dtype).eps
    U, s, _ = decompositions.svd(a)
    want = np.linalg.svdvals(exact)
    np.testing.assert_allclose(s, want, 0, 10 * eps * want[0])
    np.testing.assert_allclose(U @ oracle.H(U), np.eye(21), 0, 10 * eps)
    # It is backward stable: what the matrix can make is met to rounding, not to eps·κ.
    y = exact @ oracle.H(exact) @ normal(21) / unit**2
    x = np.asarray(decompositions.pseudo_inverse(a), complex) @ y
    np.testing.assert_allclose(exact @ x, y, 0, 2000 * eps * abs(y).max())


def test_rough_eigenvectors_are_finished(as_on_a_tpu):
    L = oracle.laplacian(np.float64(gsp.grid_graph(5, 5)))  # Most eigenvalues come twice.
    values, V = decompositions.eigh(L)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(L), 0, 1e-13)
    np.testing.assert_allclose(L @ V, V * values, 0, 1e-13)


def test_a_singular_filter_is_right_by_jacobi(as_on_a_tpu):
    L, psd = oracle.laplacian(oracle.random_graph(12)), gsp.HeatKernel(0.2)
    S, y = gsp.VertexSampling([0, 3, 3, 7, 0]), np.arange(5.0)
    gain = oracle.posterior(oracle.eigh(L), psd, 0.0, S)[0]
    oracle.assert_close(gsp.reconstruct(gsp.wiener_filter(L, psd, 0.0, S), y), gain @ y)


RING = oracle.laplacian(np.float64(gsp.ring_graph(6)))
NEEDS_COMPLEX = {
    "an FFT": lambda x: gsp.filter_signals(gsp.path_basis(6), gsp.HeatKernel(), x),
    "a periodic sequence": lambda x: gsp.reconstruct(
        gsp.classical_recovery(12, 2, jnp.ones_like, 0.1, jnp.cos), x
    ),
    "a complex kernel": lambda x: gsp.filter_signals(RING, lambda lam: jnp.exp(1j * lam), x),
    "a translation": lambda x: gsp.translation_operator(x[0] * RING.astype(x.dtype)),
}


@pytest.mark.parametrize("function", NEEDS_COMPLEX.values(), ids=NEEDS_COMPLEX)
def test_a_tpu_refuses_complex128_and_the_advice_works(function):
    def lowered(dtype, platform):
        return jax.export.export(jax.jit(function), platforms=[platform])(np.ones(6, dtype))

    with pytest.raises(TypeError, match="a TPU has no FFT.*float32"):
        lowered("f8", "tpu")
    assert "complex<f64>" in lowered("f8", "cuda").mlir_module()
    with jax.enable_x64(False):
        assert "complex<f64>" not in lowered("f4", "tpu").mlir_module()


@pytest.mark.parametrize("has_cpu", [True, False])
def test_work_in_float64_asks_for_the_cpu_and_does_without_one(monkeypatch, float32, has_cpu):
    asked, local_devices = [], jax.local_devices

    def backends(backend):
        asked.append(backend)
        if not has_cpu:
            raise RuntimeError("Unknown backend cpu")
        return local_devices(backend=backend)

    monkeypatch.setattr(jax, "local_devices", backends)
    with devices.on_host_in_float64():
        assert jnp.ones(1).dtype == np.float64
        assert (jax.config.jax_default_device is not None) == has_cpu
    assert asked == ["cpu"] and jnp.ones(1).dtype == np.float32

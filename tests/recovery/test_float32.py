"""Ill-conditioned problems at the paper's size, against the float64 optimum."""

import jax
import numpy as np
import oracle
import pytest

import gsp_jax as gsp

N, K = 256, 64
GRAPHS = {
    "sensor": gsp.sensor_graph(jax.random.key(0), N),
    "grid": gsp.grid_graph(16, 16),
    "random": gsp.erdos_renyi_graph(jax.random.key(0), N, 0.3),
}
CASES = {
    "bandlimited kernel": (gsp.BandpassKernel(), gsp.BandlimitedKernel(K)),
    "bandlimited PSD": (gsp.BandlimitedKernel(K), np.ones(N)),
    "narrow PSD": (gsp.BandlimitedKernel(K // 2), np.ones(N)),
    "smooth PSD": (lambda lam: np.exp(-100 * lam / lam[-1]), np.ones(N)),
    "smooth kernel": (gsp.MaternKernel(), lambda lam: np.exp(-20 * lam / lam[-1])),
}
# Here float64 draws on directions a million times weaker than the strongest, which lie in the last
# bits of a float32 sample. The reference for these is the optimum without those directions.
BEYOND_FLOAT32 = {("sensor", "bandlimited PSD"), ("random", "smooth kernel")}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.precision
def test_within_two_percent_of_the_power(graph, case, rng):
    basis = oracle.eigh(oracle.laplacian(GRAPHS[graph]))
    psd, kernel = (oracle.values(basis, f) for f in CASES[case])
    root, single = basis.eigenvectors * np.sqrt(psd), jax.tree.map(np.float32, basis)
    white, vertices = rng.normal(size=(400, N)), rng.permutation(N)[:K]
    for describe in (
        lambda k: gsp.VertexSampling(vertices, k),
        lambda k: gsp.SpectralSampling(K, k),
    ):
        B = oracle.matrix(basis, describe(kernel)).T @ root
        x, y = white @ root.T, white @ B.T
        inverse = np.linalg.pinv(B, 1e-6 if (graph, case) in BEYOND_FLOAT32 else 1e-12)
        optimum = np.mean((y @ (root @ inverse).T - x) ** 2)
        for scale in (1e-6, 1.0, 1e6):
            wiener = gsp.wiener_filter(
                single, np.float32(scale**2 * psd), 0.0, describe(np.float32(kernel))
            )
            got = gsp.reconstruct(wiener, np.float32(scale * y))
            assert got.dtype == np.float32
            assert np.mean((np.asarray(got) / scale - x) ** 2) - optimum < 0.02 * psd.mean()
            assert abs(gsp.expected_mse(wiener) / scale**2 - optimum) < 0.02 * psd.mean()

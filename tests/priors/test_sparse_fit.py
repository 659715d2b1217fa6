"""`fit_psd` on a sparse graph, against SciPy's optimum of the dense likelihood."""

import jax
import networks
import numpy as np
import oracle
import pytest
import scipy.optimize
from networks import N

import gsp_jax as gsp

A = networks.mesh()
L, BASIS = gsp.laplacian(A), oracle.eigh(oracle.laplacian(A.toarray()))
DRIFT, ORDER = np.c_[np.ones(N), networks.points()], np.random.default_rng(0).permutation(N)


def matern(length, scale):
    return gsp.MaternKernel(length, gsp.fixed(2), scale)


def samples(psd, count, rows=1):
    rng, root = np.random.default_rng(1), BASIS.eigenvectors * oracle.values(BASIS, psd) ** 0.5
    x = rng.normal(size=(rows, N)) @ root.T
    return gsp.VertexSampling(ORDER[:count]), x[:, ORDER[:count]] + 0.3 * rng.normal(
        size=(rows, count)
    )


def surprise(psd, noise, S, y, drift=None):
    """−log p(y) up to a constant: that of the contrasts which the drift cannot move."""
    rows, total = BASIS.eigenvectors[S.vertices], 0
    C = rows * oracle.values(BASIS, psd) @ rows.T + noise * np.eye(len(rows))
    for row in y:
        seen = ~np.isnan(row)
        own, row = C[np.ix_(seen, seen)], row[seen]
        if drift is not None:
            contrasts = scipy.linalg.null_space(drift[S.vertices][seen].T)
            own, row = contrasts.T @ own @ contrasts, row @ contrasts
        total += (np.linalg.slogdet(own)[1] + row @ np.linalg.solve(own, row)) / 2
    return total


def least_surprise(kind, start, *data):
    def of(logs):
        return surprise(kind(*np.exp(logs[:-1])), np.exp(logs[-1]), *data)

    return scipy.optimize.minimize(of, np.log(start), method="L-BFGS-B").fun


def test_a_markov_prior_with_a_drift():
    S, y = samples(matern(3.0, 30.0), 300)
    y += 100 + 20 * DRIFT[S.vertices, 1]
    psd, noise = gsp.fit_psd(L, matern(1.0, 1.0), 1.0, S, y[0], drift=DRIFT)
    assert psd.nu == 2
    assert (
        surprise(psd, noise, S, y, DRIFT) < least_surprise(matern, [3, 30, 0.1], S, y, DRIFT) + 1e-3
    )


@pytest.mark.slow
def test_many_signals_with_gaps_a_mean_and_a_fixed_noise_in_float32(float32):
    S, y = samples(matern(3.0, 30.0), 150, 4)
    y[np.random.default_rng(0).random(y.shape) < 0.2] = np.nan
    psd, noise = gsp.fit_psd(gsp.laplacian(A), matern(1.0, 1.0), gsp.fixed(0.09), S, y + 7, mean=7)
    assert noise == np.float32(0.09) and psd.length.dtype == np.float32
    with jax.enable_x64():
        best = scipy.optimize.minimize(lambda t: surprise(matern(*np.exp(t)), 0.09, S, y), [1, 3])
    np.testing.assert_allclose([psd.length, psd.scale], np.exp(best.x), 2e-3)


@pytest.mark.parametrize(("count", "nats"), [(100, 1e-3), (400, 0.5)], ids=["moments", "scoring"])
@pytest.mark.parametrize("drift", [None, DRIFT], ids=["", "drift"])
@pytest.mark.sampled(4)
def test_a_kernel_with_no_sparse_precision(count, nats, drift):
    """Half a nat is one standard error."""
    S, y = samples(gsp.HeatKernel(1.0, 20.0), count, 2)
    y += 0 if drift is None else 50 * drift[S.vertices, 1]
    psd, noise = gsp.fit_psd(L, gsp.HeatKernel(0.3), 1.0, S, y, drift=drift, key=jax.random.key(1))
    best = least_surprise(gsp.HeatKernel, [1, 20, 0.1], S, y, drift)
    assert surprise(psd, noise, S, y, drift) < best + nats


@pytest.mark.parametrize(
    "start", [matern(0.1, 1.0), gsp.HeatKernel(0.01)], ids=["factor", "scoring"]
)
@pytest.mark.sampled(2)
def test_a_search_that_is_cut_short_says_so(start):
    S, y = samples(matern(3.0, 30.0), 300)
    with pytest.warns(UserWarning, match="short of an optimum"):
        gsp.fit_psd(L, start, 1.0, S, y[0], drift=DRIFT, max_steps=1)


@pytest.mark.slow
def test_a_batch_of_fits_under_jit():
    S, y = samples(matern(3.0, 30.0), 200, 2)
    psds, noises = jax.jit(jax.vmap(lambda y: gsp.fit_psd(L, matern(1.0, 1.0), 1.0, S, y)))(y)
    for length, scale, noise, row in zip(psds.length, psds.scale, noises, y[:, None], strict=True):
        best = least_surprise(matern, [3, 30, 0.1], S, row)
        assert surprise(matern(length, scale), noise, S, row) < best + 1e-3

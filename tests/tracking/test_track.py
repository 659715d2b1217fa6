"""`track` and `advance`, against the whole record as one Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.linalg
import scipy.sparse
from oracle import H, assert_close

import gsp_jax as gsp

N, K, T = 11, 3, 6
L = oracle.laplacian(oracle.random_graph(N))
BASIS, rng = oracle.eigh(L), np.random.default_rng(0)
FADE, STEP = gsp.HeatKernel(0.2, 0.9), gsp.MaternKernel(2.0, 2.0)
ROOT, MIX = rng.normal(size=(2, N, N)) / N**0.5
MOVING = np.array([rng.permutation(N)[:K] for _ in range(T)])
FIXED, SPECTRAL = gsp.VertexSampling(MOVING[0]), gsp.SpectralSampling(K, gsp.HeatKernel(0.1))
Y = rng.normal(size=(T, K))
Y[1, 0] = Y[3] = np.nan


def at_time(S, t):
    if isinstance(S, list):
        return np.hstack([at_time(part, t) for part in S])
    if isinstance(S, gsp.VertexSampling) and np.ndim(S.vertices) == 2:
        return oracle.matrix(BASIS, gsp.VertexSampling(S.vertices[t], S.kernel))
    return S[t] if np.ndim(S) == 3 else oracle.matrix(BASIS, S)


def jointly(transition, cov_step, noise, S, y, start=None, basis=BASIS):
    """The smoothed means and variances, the last covariance, and the log-likelihood."""
    A, Q = (
        a * np.eye(N) if np.isscalar(a) else oracle.function(basis, a)
        for a in (transition, cov_step)
    )
    mean, P = (np.zeros(N), scipy.linalg.solve_discrete_lyapunov(A, Q)) if start is None else start
    times, power = len(y), np.linalg.matrix_power
    spread = np.block(
        [[power(A, abs(t - s)) * (s <= t) for s in range(times + 1)] for t in range(1, times + 1)]
    )
    cov = spread @ scipy.linalg.block_diag(oracle.function(basis, P), *times * [Q]) @ H(spread)
    seen, mean = ~np.isnan(y).ravel(), spread[:, :N] @ (mean * np.ones(N))
    rows = H(scipy.linalg.block_diag(*(at_time(S, t) for t in range(times))))[seen]
    noises = np.kron(np.eye(times), oracle.noise_matrix(noise, S, y.shape[1]))[seen][:, seen]
    C, r = rows @ cov @ H(rows) + noises, y.ravel()[seen] - rows @ mean
    gain, half = cov @ H(rows) @ np.linalg.inv(C), 1 + np.isrealobj(C)
    error = cov - gain @ rows @ cov
    density = np.vdot(r, np.linalg.solve(C, r)).real + np.linalg.slogdet(half * np.pi * C)[1]
    means, variances = ((mean + gain @ r).reshape(-1, N), error.diagonal().real.reshape(-1, N))
    return means, variances, error[-N:, -N:], -density / half


MODELS = {  # The transition, the steps, the noise, S and the start.
    "kernels": (FADE, STEP, 0.1, gsp.VertexSampling(MOVING, FADE), None),
    "matrices": (0.6 * MIX, ROOT @ ROOT.T, 0.1 + np.eye(K), rng.normal(size=(T, N, K)), None),
    "spectral": (FADE, STEP, np.array([0.1, 0.0, 0.3]), SPECTRAL, None),
    "numbers": (0.8, 0.5, 0.0, FIXED, None),
    "a kernel and a matrix": (FADE, ROOT @ ROOT.T, 0.1, FIXED, (np.arange(N), MIX @ MIX.T)),
    "a random walk": (1.0, STEP, 0.1, SPECTRAL, (2.0, FADE)),
    "bins that a start joins": (FADE, STEP, 0.1, SPECTRAL, (0.0, MIX @ MIX.T)),
    "a reduced basis": (
        FADE,
        STEP,
        np.array([0.1, 0.2, 0.3]),
        gsp.SpectralSampling(K, None, np.linalg.qr(MIX[:K, :K])[0]),
        None,
    ),
    "complex": (0.4 * (MIX + 1j * ROOT), STEP, 0.1, (ROOT + 1j * MIX)[:, :K], None),
    "a wave": (lambda lam: 0.9 * jnp.exp(1j * lam), STEP, 0.1, SPECTRAL, None),
    "a list": (
        FADE,
        STEP,
        0.1,
        [gsp.VertexSampling(MOVING[:, :1]), scipy.sparse.csr_array(ROOT[:, :2])],
        None,
    ),
    "no steps": (MIX, 0.0, 0.1, FIXED, (0.0, ROOT[:, :2] @ ROOT[:, :2].T)),
}


@pytest.mark.sampled(6)
@pytest.mark.parametrize("name", MODELS)
def test_the_filter_and_the_smoother_equal_one_joint_gaussian(name):
    *model, start = MODELS[name]
    means, variances, last, density = jointly(*model, Y, start)
    smoothed = gsp.track(BASIS, *model, Y, start=start, smooth=True)
    assert_close(smoothed.mean, means)
    assert_close(smoothed.variance, variances)
    filtered = gsp.track(BASIS, *model, Y, start=start)
    so_far = [jointly(*model, Y[: t + 1], start) for t in range(T)]
    assert_close(filtered.mean, [answer[0][-1] for answer in so_far])
    assert_close(filtered.variance, [answer[1][-1] for answer in so_far])
    for result in (smoothed, filtered):
        assert_close(result.log_likelihood, density)
        assert_close(np.asarray(result.last.covariance), last, 1e-7)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("S", [SPECTRAL, FIXED, ROOT[:, :K]])
def test_going_on_from_the_last_by_track_or_by_hand(S):
    means, variances, _, density = jointly(FADE, STEP, 0.1, S, Y[[0, 1, 2, 4, 5, 0]])
    first = gsp.track(BASIS, FADE, STEP, 0.1, S, Y[:3])
    second = gsp.track(BASIS, FADE, STEP, 0.1, S, Y[[4, 5, 0]], start=first.last)
    assert_close(second.mean[-1], means[-1])
    assert_close(second.variance[-1], variances[-1])
    assert_close(first.log_likelihood + second.log_likelihood, density)

    def step(state, y):
        mean, covariance = gsp.advance(BASIS, FADE, STEP, state)
        return gsp.posterior(gsp.wiener_filter(BASIS, covariance, 0.1, S, mean=mean), y), None

    last, _ = jax.lax.scan(step, first.last, Y[[4, 5, 0]])
    assert_close(last.mean, means[-1])
    assert_close(np.asarray(last.covariance).diagonal(), variances[-1])


@pytest.mark.slow
@pytest.mark.parametrize(("S", "as_matrix"), [(FIXED, False), (FIXED, True), (SPECTRAL, False)])
def test_gradients_equal_differences_of_the_joint_gaussian(S, as_matrix):
    def model(h):
        return gsp.HeatKernel(0.2 + h, 0.9 - h), gsp.MaternKernel(2.0 + h, 2.0), 0.1 + h, S, Y

    def loss(h):
        transition, *rest = model(h)
        transition = gsp.covariance_matrix(BASIS, transition) if as_matrix else transition
        result = gsp.track(BASIS, transition, *rest, smooth=True)
        return (
            result.log_likelihood + result.variance.sum() + result.last.covariance.todense()[0, 1]
        )

    def literally(h):
        _, variances, last, density = jointly(*model(h))
        return density + variances.sum() + last[0, 1]

    assert_close(jax.jit(jax.grad(loss))(0.0), oracle.slope(literally), 1e-6)


@pytest.mark.slow
def test_a_gradient_in_the_graph_is_right_or_nan():
    change = oracle.laplacian(oracle.random_graph(N, 1))

    def slope(L):
        return jax.grad(lambda h: gsp.track(L + h * change, FADE, STEP, 0.1, FIXED, Y)[2])(0.0)

    def literally(h):
        return jointly(FADE, STEP, 0.1, FIXED, Y, basis=oracle.eigh(L + h * change))[3]

    assert_close(slope(L), oracle.slope(literally), 1e-6)
    assert np.isnan(slope(oracle.laplacian(gsp.ring_graph(N))))


def riccati(A, Q, noise, rows, P, steps):
    """The filtered variances at the end, in Joseph's form."""
    for _ in range(steps):
        P = A @ P @ A.T + Q
        gain = P @ rows.T @ np.linalg.inv(rows @ P @ rows.T + noise * np.eye(len(rows)))
        rest = np.eye(len(P)) - gain @ rows
        P = rest @ P @ rest.T + noise * gain @ gain.T
    return P.diagonal()


@pytest.mark.precision
@pytest.mark.parametrize("as_matrices", [False, True])
@pytest.mark.parametrize(("gain", "noise"), [(0.999, 1e-5), (0.9, 1e-2), (1.0, 1e-5)])
def test_ten_thousand_steps_in_float32(float32, as_matrices, gain, noise):
    """With a gain of 1 the signal stands still, and nothing refreshes a covariance's rounding."""
    L = gsp.laplacian(gsp.sensor_graph(jax.random.key(0), 60))
    basis, prior = oracle.eigh(np.float64(L)), lambda lam: 10 * np.exp(-2 * lam)
    P, S = oracle.function(basis, prior), gsp.VertexSampling(np.arange(0, 60, 4))
    A, Q = gain * np.eye(60), (1 - gain**2) * P
    psd = gsp.HeatKernel(2.0, 10.0)
    model = (A, Q, P) if as_matrices else (gain, psd * (1 - gain**2), psd)
    y = np.zeros((10_000, 15))
    want = riccati(A, Q, noise, oracle.matrix(basis, S).T, P, len(y))
    for smooth in (False, True):
        result = gsp.track(L, *model[:2], noise, S, y, start=(0.0, model[2]), smooth=smooth)
        assert result.variance.dtype == np.float32 and result.variance.min() > 0
        assert oracle.relative(result.variance[-1], want) < (0.05 if gain == 1 else 0.005)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"transition": gsp.HeatKernel(0.1), "L": L}, "no stationary law"),
        ({"transition": np.eye(N)}, "no stationary law"),
        ({"transition": np.eye(3)}, "transition must have shape"),
        ({"cov_step": -np.eye(N)}, "cov_step has a negative variance"),
        ({"y": Y[:, :2]}, r"y must have shape \(6, 3\)"),
        ({"y": Y[0]}, r"shape \(T, K\)"),
        ({"y": Y + np.inf}, "infinite"),
        ({"S": gsp.VertexSampling(MOVING[:2])}, r"\(K,\) or \(6, K\)"),
        ({"S": gsp.VertexSampling(MOVING + N)}, "out of range"),
        ({"L": gsp.path_basis(10**6)}, "tracking 1,000,000 vertices needs about"),
    ],
)
def test_bad_input(changes, cause):
    arguments = {"L": BASIS, "transition": FADE, "cov_step": STEP, "S": FIXED, "y": Y}
    with pytest.raises(ValueError, match=cause):
        gsp.track(**arguments | changes, cov_noise=0.1)

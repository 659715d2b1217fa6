"""The steady state of the synthetic study against a NumPy loop.

Both sides get the same draws, and work out the errors of the six methods of generalised sampling
for vertex samples on the sensor graph, in the four cells of a run.
"""

from typing import Any

import jax
import numpy as np
from timing import header, in_turns, once, relative_error, row

import gsp_jax as gsp
from gsp_jax.experiments.monte_carlo import Plan, chunk_width, run_all, samplings
from gsp_jax.experiments.synthetic import setting_for
from gsp_jax.experiments.tables import AS_PRINTED
from gsp_jax.numerics.threads import serial_lapack

SIZE, COUNT, RUNS = 256, 64, 40


def numpy_loop(setting: Any, draws: list[Any]) -> np.ndarray:
    """The measured and the expected error, (methods, 2, runs, kernels, noises)."""
    lam, U, psd, noises, kernels, w = map(
        np.asarray, (setting.basis.eigenvalues, setting.basis.eigenvectors, *setting[1:])
    )
    v = lam / lam[-1] + 0.1
    cov, Q, V, root, G_w, low, *filters = (
        (U * f) @ U.T for f in (psd, v**-2, v, psd**0.5, w, kernels[0], *kernels)
    )
    result = np.empty((6, 2, len(draws), 2, 2))
    for run, (vertices, x, white) in enumerate(draws):
        W = G_w[:, vertices]
        W_inverse, C = np.linalg.pinv(W), np.linalg.pinv(V @ W)
        for k, G in enumerate(filters):
            S = G[:, vertices]
            cross, QS, seen = cov @ S, Q @ S, S.T @ root
            smooth = QS @ np.linalg.pinv(S.T @ QS, hermitian=True)
            fixed = [
                smooth,
                W @ C @ np.linalg.pinv(S.T @ W @ C),
                W @ (W_inverse @ smooth),
                low[:, vertices],
            ]
            missed = [np.sum((R @ seen - root) ** 2) for R in fixed]
            for n, noise in enumerate(noises):
                best = cross @ np.linalg.pinv(S.T @ cross + noise * np.eye(COUNT), hermitian=True)
                wiener, y = [best, W @ (W_inverse @ best)], S.T @ x + noise**0.5 * white
                misses = [np.sum((R @ seen - root) ** 2) for R in wiener] + missed
                for m, (R, miss) in enumerate(zip(wiener + fixed, misses, strict=True)):
                    result[m, :, run, k, n] = (
                        np.mean((R @ y - x) ** 2),
                        (miss + noise * np.sum(R**2)) / SIZE,
                    )
    return result


def steady_state() -> None:
    key = jax.random.key(1)
    setting = setting_for(gsp.sensor_graph(jax.random.key(0), SIZE), AS_PRINTED)
    methods, draws = tuple(gsp.paper_methods().items())[:6], []
    for run in range(RUNS):
        vertex_key, signal_key, noise_key = jax.random.split(jax.random.fold_in(key, run), 3)
        vertices = samplings(vertex_key, "vertex", COUNT, setting.cov_x)[0].vertices
        x = gsp.draw_signals(signal_key, setting.basis, setting.cov_x)
        draws.append(jax.device_get((vertices, x, jax.random.normal(noise_key, (COUNT,)))))

    def ours() -> np.ndarray:
        plan = Plan("vertex", COUNT, methods, chunk_width(SIZE, RUNS))
        return np.array(list(run_all(key, [setting], plan, RUNS).scores.values()))

    def serial_loop() -> np.ndarray:
        with serial_lapack():
            return numpy_loop(setting, draws)

    got, first = once(ours)
    # The bandlimited cells are singular, where the two draw the line at different places.
    assert relative_error(got[..., 1, :], numpy_loop(setting, draws)[..., 1, :]) < 1e-6
    time, *peers = in_turns(ours, lambda: numpy_loop(setting, draws), serial_loop, rounds=3)
    header("NumPy's threads", "speed-up", "ours, ms a run", "NumPy, ms a run", "compile, s")
    for threads, peer in zip(("default", "one"), peers, strict=True):
        row(threads, f"{peer / time:.1f}×", 1e3 * time / RUNS, 1e3 * peer / RUNS, first - time)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    steady_state()

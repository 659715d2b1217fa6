"""`track` beside Dynamax's Kalman filter: 300 vertices, 30 sensors and 1,000 steps.

Both give every filtered mean and variance, and the likelihood. Dynamax gets its matrices and the
stationary covariance ready made, and we get the Fourier basis.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import inference
from timing import compile_ahead, header, once, relative_error, row

import gsp_jax as gsp

SIZE, COUNT, TIMES, NOISE = 300, 30, 1000, 0.01
TRANSITION, COV_STEP = gsp.HeatKernel(0.05, 0.98), gsp.MaternKernel(3.0, 2.0)


def ours(basis: Any, transition: Any, cov_step: Any, S: Any, y: jax.Array) -> tuple:
    return gsp.track(basis, transition, cov_step, NOISE, S, y)[:3]


def dynamax(parameters: inference.ParamsLGSSM, y: jax.Array) -> tuple:
    result = inference.lgssm_filter(parameters, y)
    variances = jnp.diagonal(result.filtered_covariances, axis1=1, axis2=2)
    return result.filtered_means, variances, result.marginal_loglik


def compare(precision: str) -> None:
    basis = gsp.fourier_basis(gsp.laplacian(gsp.sensor_graph(jax.random.key(0), SIZE)))
    A, Q = (gsp.covariance_matrix(basis, kernel) for kernel in (TRANSITION, COV_STEP))
    first = gsp.covariance_matrix(basis, lambda lam: COV_STEP(lam) / (1 - TRANSITION(lam) ** 2))
    vertices = gsp.VertexSampling(jnp.arange(0, SIZE, SIZE // COUNT))
    y = jax.random.normal(jax.random.key(1), (TIMES, COUNT))
    cases = {
        "matrices": (A, Q, gsp.sampling_matrix(basis, vertices)),
        "kernels": (TRANSITION, COV_STEP, vertices),
        "spectral samples": (TRANSITION, COV_STEP, gsp.SpectralSampling(COUNT)),
    }
    for name, model in cases.items():
        H = gsp.sampling_matrix(basis, model[2]).T
        parameters = inference.make_lgssm_params(0 * A[0], first, A, Q, H, NOISE * jnp.eye(COUNT))
        own, own_compiling = compile_ahead(ours, basis, *model, y)
        peer, peer_compiling = compile_ahead(dynamax, parameters, y)
        calls = (lambda: own(basis, *model, y), lambda: peer(parameters, y))  # noqa: B023
        error = max(map(relative_error, *(call() for call in calls)))
        assert error < 1e-3
        seconds = np.median([[once(call)[1] for call in calls] for _ in range(3)], 0).tolist()
        compiling = f"{own_compiling:.1f}, {peer_compiling:.1f}"
        row(precision, name, *seconds, seconds[1] / seconds[0], compiling, f"{error:.0e}")


if __name__ == "__main__":
    header("", "model", "ours, s", "Dynamax, s", "speed-up", "compiling, s", "difference")
    for precision in ("float32", "float64"):
        with jax.enable_x64(precision == "float64"):
            compare(precision)

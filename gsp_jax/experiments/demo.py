"""Recovers real sea temperatures from a quarter of the points, in several ways."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gsp_jax.design.placement import select_vertices
from gsp_jax.experiments.sea import SAMPLES, Sea, ostia
from gsp_jax.filling.fitting.prior import fit_prior
from gsp_jax.filling.model.posterior import Filled
from gsp_jax.graphs.fourier import fourier_basis
from gsp_jax.graphs.laplacian import laplacian
from gsp_jax.graphs.neighbors import geographic_graph, on_sphere
from gsp_jax.numerics.arrays import Table
from gsp_jax.recovery.queries import error_variance, reconstruct
from gsp_jax.recovery.sampling import VertexSampling
from gsp_jax.recovery.wiener import wiener_filter
from gsp_jax.signals.kernels import Kernel
from gsp_jax.signals.psd import estimate_psd

HISTORY = 36


class Demo(NamedTuple):
    """The RMSE of each method at the points that it did not see, and the last one's last month."""

    sea: Sea
    rmse: dict[str, float]
    vertices: np.ndarray
    recovered: np.ndarray
    std: np.ndarray


def run_demo(seed: int) -> Demo:
    sea = ostia()
    history, truth = sea.values[:HISTORY], sea.values[HISTORY:]
    basis, mean = fourier_basis(laplacian(geographic_graph(sea.latlon))), history.mean(0)
    random = np.random.default_rng(seed).choice(len(mean), SAMPLES, replace=False)

    def score(estimate: Table, vertices: np.ndarray = random) -> float:
        return float(np.sqrt(np.mean(np.delete(estimate - truth, vertices, 1) ** 2)))

    def wiener(
        mean: np.ndarray, cov: Kernel, noise: np.ndarray | float, vertices: np.ndarray
    ) -> Filled:
        design = wiener_filter(basis, cov, noise, VertexSampling(vertices))
        estimate = mean + np.asarray(reconstruct(design, (truth - mean)[:, vertices]))
        return Filled(estimate, np.sqrt(np.asarray(error_variance(design)) + noise))

    points, anomalies = on_sphere(sea.latlon), (truth - mean)[:, random]
    _, nearest = KDTree(points[random]).query(points)
    psd, prior = estimate_psd(basis, history - mean), fit_prior(basis, history)
    chosen = np.asarray(select_vertices(basis, prior.covariance, prior.noise, SAMPLES))
    best = wiener(*prior, chosen)
    rmse = {
        "each point's past mean": score(mean),
        "that, plus the samples' mean anomaly": score(mean + anomalies.mean(1, keepdims=True)),
        "that, plus the nearest sample's anomaly": score(mean + anomalies[:, nearest]),
        "Wiener filter, windowed PSD (the paper)": score(wiener(mean, psd, 0.0, random).values),
        "Wiener filter, learned prior": score(wiener(*prior, random).values),
        "Wiener filter, learned prior, chosen points": score(best.values, chosen),
    }
    return Demo(sea, rmse, chosen, np.asarray(best.values[-1]), np.asarray(best.std))

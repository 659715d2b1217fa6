"""`fill` and `select_vertices` on real data, against the tools that people use for the same.

sets.py describes DATA. Needs scikit-learn, PyGSP and python-sensors.
"""

import argparse
import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pygsp
import pysensors
from sets import rmse
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.impute import IterativeImputer, KNNImputer
from threadpoolctl import threadpool_limits
from timing import header, row

import gsp_jax as gsp
from gsp_jax.graphs.neighbors import on_sphere

SETS = ("molene", "ostia_sst", "us_weather")
MASKS = ("random", "quarter", "outage")


def by_row(table: np.ndarray, predict: Any) -> np.ndarray:
    """Applies predict(anomalies, seen) to each row that has both gaps and readings."""
    mean = np.nanmean(table, 0)
    result = np.nan_to_num(table - mean)
    for t, seen in enumerate(~np.isnan(table)):
        if seen.any() and not seen.all():
            result[t] = predict(result[t].copy(), seen)
    return result + mean


def tikhonov(data: Any, table: np.ndarray, tau: float) -> np.ndarray:
    graph = pygsp.graphs.Graph(data["adjacency"])
    return by_row(table, lambda y, seen: pygsp.learning.regression_tikhonov(graph, y, seen, tau))


def kriging(data: Any, table: np.ndarray) -> np.ndarray:
    """A Matérn Gaussian process on the sphere, with the median of its fits to the fuller rows."""
    points, anomalies = on_sphere(data["latlon"]), pd.DataFrame(table - np.nanmean(table, 0))
    kernel = kernels.ConstantKernel() * kernels.Matern(
        points.std(0).max(), nu=1.5
    ) + kernels.WhiteKernel(0.1)
    fits = []
    for t in (
        anomalies.count(axis=1)
        .sort_values(kind="stable")
        .index[-len(table) // 2 :: max(1, len(table) // 30)]
    ):
        seen = anomalies.loc[t].notna().to_numpy()
        fits.append(
            GaussianProcessRegressor(kernel, normalize_y=True)
            .fit(points[seen], anomalies.loc[t][seen])
            .kernel_.theta
        )
    process = GaussianProcessRegressor(
        kernel.clone_with_theta(np.median(fits, 0)), optimizer=None, normalize_y=True
    )
    return by_row(table, lambda y, seen: process.fit(points[seen], y[seen]).predict(points))


def stationary(data: Any, table: np.ndarray) -> np.ndarray:
    """The paper's prior: a windowed PSD of the anomalies, whose gaps are first interpolated."""
    basis = gsp.fourier_basis(gsp.laplacian(data["adjacency"]))
    history = interpolate(table)
    psd = gsp.estimate_psd(basis, history - history.mean(0))
    cov = np.asarray(gsp.covariance_matrix(basis, psd), float)
    return by_row(
        table, lambda y, seen: cov[:, seen] @ np.linalg.solve(cov[np.ix_(seen, seen)], y[seen])
    )


def interpolate(table: np.ndarray) -> np.ndarray:
    return pd.DataFrame(table).interpolate(limit_direction="both").to_numpy()


def iterative(table: np.ndarray) -> np.ndarray:
    with threadpool_limits(1):  # It runs faster on one thread than at its defaults.
        return IterativeImputer().fit_transform(table)


def accuracy(sets: dict[str, Any]) -> None:
    header(
        "set",
        "mask",
        "ours",
        "below best peer",
        "coverage",
        "PyGSP",
        "pandas",
        "KNN",
        "Iterative",
        "kriging",
        "paper's prior",
    )
    for name, data in sets.items():
        truth, L = data["values"].astype(float), gsp.laplacian(data["adjacency"])
        for mask in MASKS:
            hidden = data[f"hide_{mask}"] & ~np.isnan(truth)
            table = np.where(hidden, np.nan, truth)
            values, std = gsp.fill(L, table)
            estimates = [
                values,
                *(tikhonov(data, table, tau) for tau in (0.01, 0.1, 1.0)),
                interpolate(table),
                KNNImputer().fit_transform(table),
                iterative(table),
                kriging(data, table),
                stationary(data, table),
            ]
            ours, *scores = (rmse((estimate - truth)[hidden]) for estimate in estimates)
            scores = [min(scores[:3]), *scores[3:]]
            coverage = np.mean((abs(values - truth) <= 1.96 * std)[hidden])
            row(
                name,
                mask,
                f"{ours:.3f}",
                f"{1 - ours / min(scores[:4]):.0%}",
                f"{coverage:.1%}",
                *(f"{s:.3f}" for s in scores),
            )


def placement(sets: dict[str, Any]) -> None:
    header("set", "sensors", "ours", "PySensors at its best", "below it")
    for name, data in sets.items():
        past, future = np.array_split(data["values"].astype(float), [len(data["values"]) // 2])
        count, L = past.shape[1] // 8, gsp.laplacian(data["adjacency"])
        history, readings = interpolate(past), interpolate(future)

        def score(estimate: np.ndarray, sensors: np.ndarray, future: np.ndarray = future) -> float:
            return rmse(np.delete(estimate - future, sensors, 1))

        mean, cov, noise = gsp.fit_prior(L, past)
        chosen = np.asarray(gsp.select_vertices(L, cov, noise, count))
        wiener = gsp.wiener_filter(L, cov, noise, gsp.VertexSampling(chosen))
        ours, peers = (
            score(mean + gsp.reconstruct(wiener, (readings - mean)[:, chosen]), chosen),
            [],
        )
        mean = history.mean(0)
        for modes in range(1, min(3 * count, *history.shape)):
            model = pysensors.SSPOR(
                pysensors.basis.SVD(modes, random_state=0), n_sensors=count
            ).fit(history - mean, seed=0, quiet=True)
            sensors = model.get_selected_sensors()
            for method in (None, "unregularized"):
                peers.append(
                    score(
                        mean + model.predict((readings - mean)[:, sensors], method=method), sensors
                    )
                )
        row(name, count, f"{ours:.3f}", f"{min(peers):.3f}", f"{1 - ours / min(peers):.0%}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, placement)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # The peers warn of their own convergence.
    logging.disable(logging.WARNING)
    for part in options.only:
        parts[part]({name: dict(np.load(options.data / f"{name}.npz")) for name in SETS})
        print()

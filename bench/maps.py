"""`interpolate` beside PyKrige and inverse distance: its error on real data, and its speed.

    python bench/maps.py DATA

sets.py describes DATA. Needs dask.distributed; and PyKrige, whose variogram is picked by its score.
"""

import argparse
import resource
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from pykrige import OrdinaryKriging, UniversalKriging
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from sets import rmse
from timing import header, once, row

import gsp_jax as gsp

SETS = ("sic97", "meuse_logzinc", "colorado_tmax")
_PEER_TIMES = 3  # PyKrige does each time alone, so a few tell what all would take.


def by_pykrige(table: np.ndarray, known: np.ndarray, new: np.ndarray, variogram: str) -> np.ndarray:
    """With an external drift, which is the last column."""
    rows = []
    for readings in table:
        x, y, drift = known[~np.isnan(readings)].T
        options = {"drift_terms": ["specified"], "specified_drift": [drift]}
        model = UniversalKriging(x, y, readings[~np.isnan(readings)], variogram, **options)
        rows.append(model.execute("points", *new.T[:2], specified_drift_arrays=[new[:, 2]])[0])
    return np.array(rows)


def accuracy(data: Path) -> None:
    header("set", "RMSE", "coverage", "PyKrige at its best", "inverse distance")
    for name in SETS:
        file = np.load(data / "benchmarks" / f"{name}.npz")
        axes = ["latitude", "longitude"] if "latlon" in file else ["x", "y"]
        sites = np.c_[file.get("latlon", file.get("xy")), file["static"]].astype(float)
        stations = pd.DataFrame(sites, [f"s{i}" for i in range(len(sites))], [*axes, "covariate"])
        truth, folds = file["values"].astype(float), [file["hide"][0]]
        if "fold" in file:
            folds = [file["fold"] == fold for fold in np.unique(file["fold"])]
        estimates = np.full((5, *truth.shape), np.nan)
        for new in folds:
            table = pd.DataFrame(truth[:, ~new], columns=stations.index[~new])
            weights = 1 / cdist(sites[~new, :2], sites[new, :2], "sqeuclidean").clip(1e-12)
            estimates[:, :, new] = [
                *gsp.interpolate(table, stations[~new], stations[new], ["covariate"]),
                table.fillna(0).to_numpy() @ weights / (table.notna().to_numpy() @ weights),
                *(
                    by_pykrige(truth[:, ~new], sites[~new], sites[new], v)
                    for v in ("spherical", "exponential")
                ),
            ]
        ours, std, simple, *peers = estimates
        scored = ~np.isnan(ours - truth)
        row(
            name,
            f"{rmse(ours - truth):.4g}",
            f"{np.mean((abs(ours - truth) <= 1.96 * std)[scored]):.1%}",
            f"{min(rmse(peer - truth) for peer in peers):.4g}",
            f"{rmse(simple - truth):.4g}",
        )


def field(x: np.ndarray, y: np.ndarray, time: np.ndarray | int) -> np.ndarray:
    return np.sin(7 * x + time) * np.cos(5 * y - time)


def on_grid(
    x: np.ndarray, y: np.ndarray, table: np.ndarray, axis: np.ndarray, backend: str
) -> list:
    models = (OrdinaryKriging(x, y, readings, "spherical") for readings in table)
    return [model.execute("grid", axis, axis, backend=backend)[0] for model in models]


def speed(data: Path) -> None:
    """With the fit and compiling counted, beside the fastest of PyKrige's backends."""
    header("times", "cells", "speed-up", "ours, s", "PyKrige, s", "RMSE, ours / PyKrige")
    rng = np.random.default_rng(0)
    stations = pd.DataFrame(rng.random((300, 2)), [f"s{i}" for i in range(300)], ["x", "y"])

    for times, side in ((1, 1000), (365, 316)):
        x, y, axis = *stations.to_numpy().T, np.linspace(0, 1, side)
        table = field(x, y, np.arange(times)[:, None]) + 0.1 * rng.normal(size=(times, 300))
        frame, grid = (
            pd.DataFrame(table, columns=stations.index),
            xr.Dataset(coords={"y": axis, "x": axis}),
        )
        (ours, _), seconds = once(partial(gsp.interpolate, frame, stations, grid))

        some = table[:_PEER_TIMES]
        runs = [
            once(partial(on_grid, x, y, some, axis, backend)) for backend in ("vectorized", "C")
        ]
        theirs, fastest = min(runs, key=lambda run: run[1])
        fastest *= times / len(some)
        errors = (rmse(np.asarray(a[0]) - field(axis, axis[:, None], 0)) for a in (ours, theirs))
        row(
            times,
            side**2,
            f"{fastest / seconds:.1f}×",
            seconds,
            fastest,
            " / ".join(f"{e:.3f}" for e in errors),
        )


def many_stations(data: Path) -> None:
    """Pixels of a real image as stations, and others as places. PyKrige cannot hold so many."""
    header("stations", "seconds", "RMSE", "coverage", "inverse distance, 8 nearest")
    image = np.load(data / "benchmarks" / "modis_image.npz")["values"].reshape(300, 500)
    rows, columns = np.random.default_rng(0).permutation(np.argwhere(~np.isnan(image))).T
    sites, truth = pd.DataFrame({"x": columns, "y": rows}), pd.Series(image[rows, columns])
    for count in (3000, 5000, 50_000):
        known, new = sites[:count], sites[-50_000:]
        (values, std), seconds = once(partial(gsp.interpolate, truth[:count], known, new))
        distances, nearest = KDTree(known).query(new, 8)
        simple = np.average(truth.to_numpy()[nearest], 1, distances**-2.0)
        errors = values - truth[new.index]
        covered = f"{np.mean(abs(errors) <= 1.96 * std):.1%}"
        row(
            count, seconds, f"{rmse(errors):.4g}", covered, f"{rmse(simple - truth[new.index]):.4g}"
        )


def lazy(data: Path) -> None:
    """A hundred stations onto 10⁸ cells, on a local cluster. Every cell's result is summed."""
    import dask.array
    from dask.distributed import Client

    header("cells", "seconds", "RMSE", "mean deviation", "peak memory of all processes, GB")
    rng, axis = np.random.default_rng(0), np.linspace(0, 1, 10_000)
    stations = pd.DataFrame(rng.random((100, 2)), columns=["x", "y"])
    readings = field(stations.x, stations.y, 0) + 0.1 * rng.normal(size=100)
    cells = dask.array.zeros(2 * axis.shape, chunks=1000, dtype=np.float32)
    grid = xr.DataArray(cells, {"y": axis, "x": axis})

    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6

    def summary() -> xr.DataArray:
        values, std = gsp.interpolate(readings, stations, grid)
        x, y = (xr.DataArray(axis, dims=name).chunk(1000) for name in "xy")
        error = ((values - field(x, y, 0)) ** 2).mean() ** 0.5
        return xr.concat([error, std.mean()], "figure").compute()

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        results, seconds = once(summary)
        row(grid.size, seconds, *map(float, results), peak() + sum(client.run(peak).values()))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (lazy, accuracy, speed, many_stations)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in options.only:
        parts[part](options.data)
        print()

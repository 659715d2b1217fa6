"""`interpolate` beside PyKrige, scikit-learn, GPBoost and inverse distance: errors and speed.

    python bench/maps.py DATA

sets.py describes DATA. Needs dask.distributed, gpboost and pykrige.
"""

import argparse
import itertools
import resource
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd
import xarray as xr
from pykrige import OrdinaryKriging
from scipy.spatial import KDTree
from sets import rmse
from timing import ROOT, header, in_process, once, process_megabytes, row

import gsp_jax as gsp
from gsp_jax.recovery.conditioning import LARGEST_DENSE

# The least RMSE on these folds of PyKrige, scikit-learn's Gaussian process, regression kriging, a
# forest and inverse distance, as DATA/benchmarks/README.md records it.
BEST_PEERS = {
    "sic97": 55.1,
    "meuse_logzinc": 0.381,
    "colorado_tmax": 1.30,
    "parana_rain": 24.1,
    "calcium": 8.24,
    "walker_v": 142.9,
    "fulmar": 2.56,
    "valparaiso_rain": 2.86,
    "ebro_rain": 28.2,
    "glacier": 5.38,
    "world_temperature": 1.90,
}
_PEER_TIMES = 3  # PyKrige does each time alone, so a few tell what all would take.


class Fold(NamedTuple):
    readings: xr.Dataset
    stations: pd.DataFrame
    places: xr.Dataset
    covariates: list[str]
    truth: np.ndarray

    def mapped(self, **options: object) -> np.ndarray:
        arguments = self.readings, self.stations, self.places, self.covariates
        return np.array(gsp.interpolate(*arguments, value="value", **options))  # type: ignore[arg-type]

    def by_inverse_distance(self) -> np.ndarray:
        """From the eight nearest stations."""
        axes = list(self.stations.columns)
        places = np.stack([self.places[axis] for axis in axes], 1)
        distances, nearest = KDTree(self.stations).query(places, 8)
        near, weights = self.readings.value.to_numpy()[:, nearest], distances.clip(1e-6) ** -2
        return np.nansum(near * weights, 2) / np.sum(~np.isnan(near) * weights, 2)


def folds(data: Path, name: str) -> Iterator[Fold]:
    file = np.load(data / "benchmarks" / f"{name}.npz")
    axes = ["latitude", "longitude"] if "latlon" in file else ["x", "y"]
    values, xy = file["values"].astype(float), file.get("latlon", file.get("xy")).astype(float)
    covariates = {}
    for kind, dimensions in (("static", ["station"]), ("dynamic", ["time", "station"])):
        for k, covariate in enumerate(file.get(f"{kind}_names", ())):
            covariates[str(covariate)] = dimensions, file[kind][..., k].astype(float)
    names = [f"s{i}" for i in range(len(xy))]
    coordinates = {"time": pd.date_range("2000", periods=len(values)), "station": names}
    whole = xr.Dataset({"value": (["time", "station"], values), **covariates}, coordinates)
    located = whole.assign_coords(
        {axis: ("station", a) for axis, a in zip(axes, xy.T, strict=True)}
    )
    fold = file.get("fold", 1 - file["hide"][0])
    for new in (fold == k for k in range(fold.max() + ("fold" in file))):
        places = located.isel(station=new).drop_vars("value")
        stations = pd.DataFrame(xy, names, axes)[~new]
        yield Fold(whole.isel(station=~new), stations, places, list(covariates), values[:, new])


def accuracy(data: Path) -> None:
    header("set", "RMSE", "over the best peer's", "inverse distance", "coverage", "seconds")
    ratios = []
    for name, peer in BEST_PEERS.items():
        own = list(folds(data, name))
        (values, std), seconds = once(lambda: np.dstack([fold.mapped() for fold in own]))  # noqa: B023
        truth = np.hstack([fold.truth for fold in own])
        errors, simple = values - truth, np.hstack([fold.by_inverse_distance() for fold in own])
        covered = np.mean((abs(errors) <= 1.96 * std)[~np.isnan(errors)])
        ratios.append(rmse(errors) / peer)
        figures = f"{rmse(errors):.4g}", f"{ratios[-1]:.3f}", f"{rmse(simple - truth):.4g}"
        row(name, *figures, f"{covered:.1%}", f"{seconds:.1f}")
    row("geometric mean", "", f"{np.exp(np.log(ratios).mean()):.3f}", "", "", "")


def questions(data: Path) -> None:
    """At held-out stations. A zone is one of five strips of a fold, from west to east."""
    header("set", "exceedance: stated", "found", "worst fifth", "zones covered", "draws covered")
    for name in ("colorado_tmax", "ebro_rain", "valparaiso_rain", "walker_v", "world_temperature"):
        chances, events, zones, draws = [], [], [], []
        for fold in folds(data, name):
            level, is_read = np.nanquantile(fold.readings.value, 0.9), ~np.isnan(fold.truth)
            model = gsp.fit_map(fold.readings, fold.stations, fold.covariates, value="value")
            ask = partial(
                gsp.interpolate, fold.readings, None, fold.places, value="value", model=model
            )
            chances.append(ask(above=level).values[0].to_numpy()[is_read])
            events.append(fold.truth[is_read] > level)
            east = fold.places.get("longitude", fold.places.get("x")).to_numpy()
            strips = np.where(is_read.all(0), pd.qcut(east, 5, False), np.nan)
            means, std = ask(zones=strips)
            truth = pd.DataFrame(fold.truth.T).groupby(strips).mean().T.to_numpy()
            zones.append(np.ravel(abs(means - truth) <= 1.96 * std))
            drawn = ask(draws=39, key=jax.random.key(0)).values.to_numpy()
            draws.append(((drawn.min(0) <= fold.truth) & (fold.truth <= drawn.max(0)))[is_read])
        stated, found = np.hstack(chances), np.hstack(events)
        by_fifth = pd.Series(found - stated).groupby(np.minimum(stated // 0.2, 4)).mean()
        shares = stated, found, by_fifth.abs().max(), np.hstack(zones), np.hstack(draws)
        row(name, *(f"{np.mean(share):.1%}" for share in shares))


def modis(data: Path, count: int) -> Fold:
    """Pixels of a real image as stations, and 5,000 others as places."""
    image = np.load(data / "benchmarks" / "modis_image.npz")["values"].reshape(300, 500)
    rows, columns = np.random.default_rng(0).permutation(np.argwhere(~np.isnan(image))).T
    values, names = image[rows, columns][None].astype(float), [f"s{i}" for i in range(count)]
    coordinates = {"time": pd.date_range("2000", periods=1), "station": names}
    readings = xr.Dataset({"value": (["time", "station"], values[:, :count])}, coordinates)
    places = xr.Dataset(coords={"x": ("station", columns[-5000:]), "y": ("station", rows[-5000:])})
    stations = pd.DataFrame({"x": columns[:count], "y": rows[:count]}, names)
    return Fold(readings, stations, places, [], values[:, -5000:])


def approximation(data: Path) -> None:
    """The exact fit is tried only where it takes minutes at most."""
    header("set", "stations", "RMSE", "with exact kriging", "and an exact fit", "inverse distance")
    cases = {name: next(folds(data, name)) for name in ("glacier", "world_temperature", "fulmar")}
    for name, fold in (cases | {"MODIS": modis(data, 2000)}).items():
        size, errors = len(fold.stations), []
        for limits in ((300, 300), (size, 300), (size, size))[: 2 + (size <= 2000)]:
            with mock.patch.dict(
                LARGEST_DENSE, zip(("map", "map's likelihood"), limits, strict=True)
            ):
                errors.append(f"{rmse(fold.mapped()[0] - fold.truth):.4g}")
        row(name, size, *[*errors, ""][:3], f"{rmse(fold.by_inverse_distance() - fold.truth):.4g}")


def small(side: str, data: str) -> None:
    """Five folds of 143 stations, in a new process, after its imports."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    file = np.load(Path(data) / "benchmarks" / "parana_rain.npz")
    sites, y = pd.DataFrame(file["xy"], columns=["x", "y"]), pd.Series(file["values"][0])
    interpolate, standard = gsp.interpolate, (sites - sites.mean()) / sites.std().mean()

    def predicted(new: np.ndarray) -> np.ndarray:
        if side == "ours":
            return interpolate(y[~new], sites[~new], sites[new]).values
        kernel = 1.0 * kernels.Matern() + kernels.WhiteKernel(0.1)
        process = GaussianProcessRegressor(kernel, normalize_y=True).fit(standard[~new], y[~new])
        return process.predict(standard[new], return_std=True)[0]

    every = [file["fold"] == k for k in range(5)]
    errors, seconds = once(lambda: np.hstack([predicted(new) - y[new] for new in every]))
    print(seconds, rmse(errors))


def in_own_process(call: str) -> list[float]:
    code = f"import sys; sys.path.append({str(ROOT / 'bench')!r}); import maps; maps.{call}"
    return list(map(float, in_process(code)[0].splitlines()[-1].split()))


def few_stations(data: Path) -> None:
    header("ours, s", "RMSE", "scikit-learn, s", "RMSE", "ours over its time")
    calls = [f"small({side!r}, {str(data)!r})" for side in ("ours", "sklearn")]
    ours, peer = np.median([list(map(in_own_process, calls)) for _ in range(5)], 0).tolist()
    row(*ours, *peer, ours[0] / peer[0])


def large(side: str, count: int) -> None:
    """A field of two scales with noise, onto a million cells, with deviations."""
    rng, axis = np.random.default_rng(0), np.linspace(0, 1, 1000)
    (x, y), (east, north) = rng.random((2, count)), np.meshgrid(axis, axis)
    readings = field(x, y, 0) + 0.3 * field(20 * x, 20 * y, 0) + 0.1 * rng.normal(size=count)

    def mapped() -> np.ndarray:
        if side == "ours":
            stations, grid = (
                pd.DataFrame({"x": x, "y": y}),
                xr.Dataset(coords={"y": axis, "x": axis}),
            )
            return gsp.interpolate(pd.Series(readings), stations, grid).values.to_numpy()
        import gpboost

        model = gpboost.GPModel(gp_coords=np.c_[x, y], cov_function="matern", gp_approx="vecchia")
        model.fit(readings, np.ones((count, 1)))
        cells = {
            "gp_coords_pred": np.c_[east.ravel(), north.ravel()],
            "X_pred": np.ones((east.size, 1)),
        }
        return model.predict(**cells, predict_var=True)["mu"].reshape(east.shape)

    values, seconds = once(mapped)
    truth = field(east, north, 0) + 0.3 * field(20 * east, 20 * north, 0)
    print(seconds, process_megabytes() / 1e3, rmse(values - truth))


def many_stations(data: Path) -> None:
    header("stations", "method", "seconds", "GB", "RMSE")
    for count, side in itertools.product((10_000, 100_000, 1_000_000), ("ours", "GPBoost")):
        if side == "ours" or count < 1_000_000:
            row(f"{count:,}", side, *in_own_process(f"large({side!r}, {count})"))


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
    parts = {
        part.__name__: part
        for part in (lazy, accuracy, questions, approximation, few_stations, speed, many_stations)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in options.only:
        parts[part](options.data)
        print()

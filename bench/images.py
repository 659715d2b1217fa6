"""Cloudy images beside SciPy and DINEOF, and placing sensors on a whole grid beside PySensors.

sets.py describes DATA. Needs iris-sample-data, which holds the OSTIA grid, pydineof and
python-sensors.
"""

import argparse
import contextlib
import functools
import warnings
from pathlib import Path

import jax
import numpy as np
import scipy.interpolate
import scipy.sparse
import scipy.sparse.linalg
import xarray as xr
from sets import Case, load, rmse
from timing import header, once, process_megabytes, row, steady

import gsp_jax as gsp
from gsp_jax.app.files.netcdf.variables import open_variable
from gsp_jax.labelled.containers import lay_out
from gsp_jax.labelled.readings import Layout

HIDDEN_MONTHS, SENSORS = 6, 100
MODIS_SHAPE = (300, 500)


def ocean() -> Case:
    """Every ocean cell of the OSTIA grid, with 75% of the last months hidden."""
    import iris_sample_data

    with open_variable(Path(iris_sample_data.path, "ostia_monthly.nc"), None) as data:
        grid = lay_out(data.load(), Layout())
    hidden = np.random.default_rng(0).random(grid.values.shape) < 0.75
    hidden[:-HIDDEN_MONTHS] = False
    table = np.where(hidden, np.nan, grid.values)
    return Case(grid.adjacency, table, grid.values, hidden, grid.places.xy[:, ::-1])


def level(case: Case) -> np.ndarray | float:
    """What the peers take off first: each cell's mean if the record is long."""
    return np.nanmean(case.table, 0) if len(case.table) > 20 else np.nanmean(case.table)


def griddata(case: Case) -> np.ndarray:
    result = case.table - level(case)
    for t in np.flatnonzero(case.scored.any(1)):
        image, gaps = result[t], np.isnan(result[t])
        known = case.latlon[~gaps], image[~gaps], case.latlon[gaps]
        inside, nearest = (scipy.interpolate.griddata(*known, how) for how in ("linear", "nearest"))
        image[gaps] = np.where(np.isnan(inside), nearest, inside)
    return result + level(case)


def direct(case: Case) -> tuple[np.ndarray, float]:
    """Each image by `spsolve` with Q = L + 5L², and the seconds of the solves alone."""
    A = scipy.sparse.csr_array(case.adjacency, dtype=float)
    L = scipy.sparse.diags_array(A.sum(1) + 1e-9) - A
    Q, result, seconds = (L + 5 * L @ L).tocsr(), np.float64(case.table - level(case)), 0.0
    for t in np.flatnonzero(case.scored.any(1)):
        gaps = np.isnan(result[t])
        system = Q[gaps][:, gaps].tocsc(), -Q[gaps][:, ~gaps] @ result[t, ~gaps]
        result[t, gaps], taken = steady(functools.partial(scipy.sparse.linalg.spsolve, *system), 0)
        seconds += taken
    return result + level(case), seconds


def dineof(case: Case) -> np.ndarray:
    """pydineof, with as many modes as it allows, up to 20. It needs nine images."""
    import pydineof

    if (length := len(case.table)) < 9:
        return np.full_like(case.table, np.nan)
    days = np.datetime64("2000-01-01", "ns") + np.arange(length) * np.timedelta64(1, "D")
    cube = xr.DataArray(case.table[:, None], {"time": days}, ("time", "y", "x"))
    modes = min(length - 7, 20)
    with contextlib.redirect_stdout(None):
        return pydineof.run_2D(cube, nev=modes, ncv=modes + 6, seed=0).to_numpy()[:, 0]


def filling(data: Path) -> None:
    cases = {name: load(data, name) for name in ("modis_image", "sst_alboran")} | {"OSTIA": ocean()}
    header(
        "set",
        "RMSE",
        "coverage",
        "`griddata`",
        "direct solve",
        "pydineof",
        "seconds",
        "without compiling",
        "in MODIS solves",
    )
    for name, case in cases.items():
        solved, seconds = direct(case)
        if name == "modis_image":
            unit = seconds
        jax.clear_caches()
        work = functools.partial(gsp.fill, gsp.laplacian(case.adjacency), case.table)
        ((values, std), first), (_, again) = once(work), once(work)
        covered = np.mean(abs(case.errors(values)) <= 1.96 * std[case.scored])
        ours, *peers = (
            f"{rmse(case.errors(a)):.3f}" for a in (values, griddata(case), solved, dineof(case))
        )
        row(name, ours, f"{covered:.1%}", *peers, first, again, round(first / unit))


def other_clouds(data: Path) -> None:
    """MODIS under its own clouds moved elsewhere, scored at pixels that the benchmark gives."""
    case = load(data, "modis_image")
    clouds, L = np.isnan(case.table).reshape(MODIS_SHAPE), gsp.laplacian(case.adjacency)
    moved = {
        "upside down": clouds[::-1],
        "mirrored": clouds[:, ::-1],
        "half the image down": np.roll(clouds, len(clouds) // 2, 0),
    }
    header("MODIS's clouds", "RMSE", "`griddata`", "direct solve")
    for name, mask in moved.items():
        hidden = (mask & ~clouds).reshape(1, -1)
        other = case._replace(table=np.where(hidden, np.nan, case.table), scored=hidden)
        estimates = gsp.fill(L, other.table).values, griddata(other), direct(other)[0]
        row(name, *(f"{rmse(other.errors(estimate)):.3f}" for estimate in estimates))


def orientations(data: Path) -> None:
    """MODIS turned and mirrored. The task is the same, but other discs are held out."""
    case = load(data, "modis_image")
    pixels = np.arange(case.table.size).reshape(MODIS_SHAPE)
    header("MODIS", "quarter turns", "MAE / RMSE", "coverage")
    for name, image in (("as given", pixels), ("mirrored", pixels[:, ::-1])):
        for turns in range(4):
            turned = np.rot90(image, turns)
            L = gsp.laplacian(gsp.grid_graph(*turned.shape, sparse=True))
            filled = gsp.fill(L, case.table[:, turned.ravel()])
            values, std = (table[:, turned.ravel().argsort()] for table in filled)
            errors = case.errors(values)
            covered = np.mean(abs(errors) <= 1.96 * std[case.scored])
            row(name, turns, f"{abs(errors).mean():.3f} / {rmse(errors):.3f}", f"{covered:.1%}")


def placing(_: Path) -> None:
    """Sensors from the first half of the record; the error at the other cells in the second."""
    import pysensors

    case = ocean()
    L, (past, future) = gsp.laplacian(case.adjacency), np.array_split(case.truth, 2)
    _, cov, noise = gsp.fit_prior(L, past)
    chosen = np.asarray(gsp.select_vertices(L, cov, noise, SENSORS))
    readings = np.where(np.isin(np.arange(future.shape[1]), chosen), future, np.nan)
    estimate = gsp.fill_with(gsp.fit_model(L, past), readings, len(past)).values
    ours, peers, mean = rmse(np.delete(estimate - future, chosen, 1)), [], past.mean(0)
    for modes in range(1, len(past)):
        basis = pysensors.basis.SVD(modes, random_state=0)
        model = pysensors.SSPOR(basis, n_sensors=SENSORS).fit(past - mean, seed=0, quiet=True)
        sensors = model.get_selected_sensors()
        for method in (None, "unregularized"):
            anomalies = model.predict((future - mean)[:, sensors], method=method)
            peers.append(rmse(np.delete(mean + anomalies - future, sensors, 1)))
    header("cells", "sensors", "RMSE, K", "PySensors at its best", "below it")
    row(f"{len(mean):,}", SENSORS, ours, min(peers), f"{1 - ours / min(peers):.0%}")


def candidates(_: Path) -> None:
    L = gsp.laplacian(gsp.grid_graph(200, 250, sparse=True))
    _, seconds = once(lambda: gsp.select_vertices(L, gsp.MaternKernel(30.0, 2.0), 1e-4, SENSORS))
    header("candidates", "sensors", "seconds", "peak MB")
    row("50,000", SENSORS, seconds, round(process_megabytes()))


if __name__ == "__main__":
    # The peak memory of the first is read from the process, so it goes first.
    in_order = candidates, placing, filling, other_clouds, orientations
    parts = {part.__name__: part for part in in_order}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # PySensors warns of its own settings.
    for part in options.only:
        parts[part](options.data)
        print()

"""The time and memory of `fill`: beside scikit-learn's, and as the table grows.

Each measurement is a process of its own, so compilation is counted. sets.py describes DATA.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import ROOT, header, in_process, row

PRELUDE = f"""
import json, sys, time, warnings, numpy as np
import scipy.signal, scipy.fft, scipy.ndimage, gsp_jax as gsp
sys.path.append({str(ROOT / "bench")!r})
from pathlib import Path
from sets import load
from timing import once, process_megabytes, steady
warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
"""
REAL = """
case = load(Path({data!r}), {name!r})
L = gsp.laplacian(case.adjacency)
filled, seconds = once(lambda: gsp.fill(L, case.table))
print(json.dumps([seconds, abs(case.errors(filled.values)).mean()]))
"""
ITERATIVE = """
from sklearn.experimental import enable_iterative_imputer
from sklearn.impute import IterativeImputer
from threadpoolctl import threadpool_limits
case = load(Path({data!r}), {name!r})
with threadpool_limits(1):
    filled, seconds = once(lambda: IterativeImputer().fit_transform(case.table))
print(json.dumps([seconds, abs(case.errors(filled)).mean()]))
"""
NEW_ROWS = """
case = load(Path({data!r}), {name!r})
model, fitting = once(lambda: gsp.fit_model(gsp.laplacian(case.adjacency), case.table))
day = lambda: gsp.fill_with(model, case.table[-{rows}:], len(case.table) - {rows})
print(json.dumps([fitting, once(day)[1], steady(day)[1]]))
"""
SMALL = """
import pandas as pd, xarray
from gsp_jax import fill_labelled
table, stations = (pd.read_csv(name, index_col=0) for name in {files})
print(json.dumps([once(lambda: fill_labelled(table, stations))[1]]))
"""
STATIONS = """
length, size = {shape}
L = gsp.laplacian(gsp.knn_graph(rng.random((size, 2)), sparse=True))
lam, U = np.linalg.eigh(np.asarray(L.todense(), float))
white = scipy.signal.lfilter([0.6], [1, -0.8], rng.normal(size=(length, size)), 0)
truth = np.float32((white / (0.1 + lam)) @ U.T * rng.uniform(0.8, 1.25, size))
truth += rng.normal(size=(length, 3)) @ rng.normal(size=(3, size)) / 2  # Not stationary.
gaps = rng.random(truth.shape) < 0.3
"""
IMAGES = """
length, height, width = {shape}
L = gsp.laplacian(gsp.grid_graph(height, width, sparse=True))
lam = np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in (height, width)))
white = scipy.signal.lfilter([0.6], [1, -0.8], rng.normal(size=(length, height, width)), 0)
fields = scipy.fft.idctn(white / (0.003 + lam), axes=(1, 2), norm="ortho")
truth = np.float32(fields).reshape(length, -1)
sky = scipy.ndimage.gaussian_filter(rng.normal(size=white.shape), (0, 10, 10)).reshape(length, -1)
gaps = sky > np.quantile(sky, 0.7)
"""
GROWTH = """
filled, seconds = once(lambda: gsp.fill(L, np.where(gaps, np.nan, truth)))
errors = (filled.values - truth)[gaps]
covered = np.mean(abs(errors) <= 1.96 * filled.std[gaps])
print(json.dumps([truth.size, seconds, process_megabytes(), float(errors.std()), covered]))
"""


def measured(code: str) -> list[float]:
    return json.loads(in_process(PRELUDE + code)[0].splitlines()[-1])


def peer(options: argparse.Namespace) -> None:
    header("set", "speed-up", "ours, s", "`IterativeImputer`, s", "MAE, ours / theirs")
    for name in ("aqi36", "la_week_point"):
        given = {"data": str(options.data), "name": name}
        (ours, error), (theirs, other) = (measured(a.format(**given)) for a in (REAL, ITERATIVE))
        row(name, f"{theirs / ours:.1f}×", ours, theirs, f"{error:.2f} / {other:.2f}")


def small(options: argparse.Namespace) -> None:
    """200 rows of 8 stations: the first call, and the command's whole process."""
    header("work", "seconds")
    rng, names = np.random.default_rng(0), list("abcdefgh")
    values = rng.normal(size=(200, 1)).cumsum(0) + rng.normal(size=(200, 8))
    table = pd.DataFrame(values, columns=names).mask(rng.random(values.shape) < 0.1)
    with tempfile.TemporaryDirectory() as folder:
        readings, stations, out = (f"{folder}/{name}.csv" for name in ("in", "stations", "out"))
        table.to_csv(readings, index_label="time")
        pd.DataFrame(rng.random((8, 2)), names, ["lat", "lon"]).to_csv(stations, index_label="id")
        call = SMALL.format(files=[readings, stations])
        row("`fill_labelled`, after imports", measured(call)[0])
        words = ["fill", readings, "--stations", stations, "--out", out]
        command = f"from gsp_jax.app.main import main; assert main({words}) == 0"
        row("the command, with imports", in_process(command)[1])


def new_rows(options: argparse.Namespace) -> None:
    header("a day of", "rows", "share of the fit's time", "fit, s", "day, s", "its first call, s")
    for name, rows in (("aqi36", 24), ("la_week_point", 288)):
        fitting, first, later = measured(
            NEW_ROWS.format(data=str(options.data), name=name, rows=rows)
        )
        row(name, rows, f"{later / fitting:.1%}", fitting, later, first)


def growth(recipe: str, *shapes: tuple[int, ...]) -> None:
    header("shape", "seconds", "µs a value", "peak MB", "RMSE", "coverage")
    for shape in shapes:
        size, seconds, megabytes, error, covered = measured(recipe.format(shape=shape) + GROWTH)
        row(
            " × ".join(f"{n:,}" for n in shape),
            seconds,
            1e6 * seconds / size,
            round(megabytes),
            error,
            f"{covered:.1%}",
        )


PARTS = {
    "peer": peer,
    "small": small,
    "new-rows": new_rows,
    "length": lambda _: growth(STATIONS, (2_003, 207), (8_759, 207), (35_000, 207)),
    "changeover": lambda _: growth(STATIONS, (200, 500), (200, 501), (2_000, 500), (2_000, 501)),
    "images": lambda _: growth(
        IMAGES, (1, 250, 250), (1, 500, 500), (1, 1000, 1000), (30, 300, 500)
    ),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=list(PARTS))
    options = parser.parse_args()
    for part in options.only:
        PARTS[part](options)
        print()

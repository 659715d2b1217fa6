"""Several variables and covariates: `fill`, beside imputers that see the same columns.

    python bench/variables.py DATA

sets.py describes DATA. The trees are one `HistGradientBoostingRegressor` for each series, on the
other series at its station and its variable at the others, the covariates, and the time.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sets import rmse
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from timing import header, once, row

import gsp_jax as gsp

SCORED = {
    "beijing_multi": ("PM2.5", "PM10", "NO2"),
    "tharandt": ("NEE", "LE", "H"),
    "french_rivers": ("flow",),
    "jura": ("Cd",),
}
_TRAILING_MEANS = (4, 16, 64)  # Of the covariates, in rows, for the trees.
_PERIODS = {"beijing_multi": 24, "tharandt": 48, "french_rivers": 365.25, "jura": 1}


class Case(NamedTuple):
    L: np.ndarray | None
    table: np.ndarray  # (T, N, V).
    covariates: np.ndarray | None
    truth: np.ndarray
    scored: np.ndarray
    names: list[str]
    places: np.ndarray | None


def load(data: Path, name: str) -> Case:
    file = np.load(data / "benchmarks" / f"{name}.npz")
    truth, hidden, scored = (np.atleast_3d(file[key]) for key in ("values", "hide", "score"))
    L = None
    if "latlon" in file:
        L = gsp.laplacian(gsp.geographic_graph(file["latlon"]))
    elif "xy" in file:
        L = gsp.laplacian(gsp.knn_graph(file["xy"]))
    names = file["variables"].tolist() if "variables" in file else list(SCORED[name])
    table = np.where(hidden, np.nan, truth)
    return Case(L, table, file.get("dynamic"), truth, scored, names, file.get("xy"))


def columns_of(case: Case) -> np.ndarray:
    return case.table if case.covariates is None else np.dstack([case.table, case.covariates])


def iterative(case: Case) -> np.ndarray:
    """Its samples are times; or for a single time, places."""
    columns = columns_of(case)
    flat = columns.reshape(len(columns), -1)
    if case.places is not None:
        flat = np.c_[columns[0], case.places]
    filled = IterativeImputer().fit_transform(flat.astype(float))
    filled = filled if case.places is None else filled[:, : columns.shape[-1]]
    return filled.reshape(columns.shape)[..., : case.table.shape[-1]]


def trees(case: Case, variables: list[int], period: float) -> np.ndarray:
    filled, (length, size, _) = case.table.copy(), case.table.shape

    def fill(series: np.ndarray, inputs: np.ndarray) -> None:
        if (gaps := np.isnan(series)).any():
            model = HistGradientBoostingRegressor(random_state=0).fit(inputs[~gaps], series[~gaps])
            series[gaps] = model.predict(inputs[gaps])

    for v in variables:
        others = np.delete(columns_of(case), v, -1)
        if case.places is not None:
            fill(filled[0, :, v], np.c_[others[0], case.places])
            continue
        for n in range(size):
            inputs = [others[:, n], np.delete(case.table[..., v], n, 1)]
            inputs += [np.arange(length), np.arange(length) % period]
            for window in _TRAILING_MEANS if case.covariates is not None else ():
                own, ones = np.nan_to_num(case.covariates[:, n]).T, np.ones(window)
                inputs += [np.convolve(a, ones)[:length] for a in own]
            fill(filled[:, n, v], np.column_stack(inputs))
    return filled


def measure(name: str, case: Case, with_peers: bool) -> None:
    variables = [case.names.index(variable) for variable in SCORED[name]]
    (values, std), seconds = once(lambda: gsp.fill(case.L, case.table, case.covariates))
    others = []
    if with_peers:
        tables = np.moveaxis(case.table, -1, 0)
        alone, one_by_one = once(lambda: [gsp.fill(case.L, table).values for table in tables])
        together = seconds
        if case.covariates is not None:
            together = once(lambda: gsp.fill(case.L, case.table))[1]
        noise = np.random.default_rng(0).normal(size=case.table[..., :1].shape)
        covariates = noise if case.covariates is None else np.dstack([case.covariates, noise])
        noise = np.where(np.roll(np.isnan(case.table[..., :1]), 1, 1)[::-1], np.nan, noise)
        others = [
            gsp.fill(case.L, np.dstack([case.table, noise]), case.covariates).values,
            gsp.fill(case.L, case.table, covariates).values,
            np.dstack(alone),
            iterative(case),
            trees(case, variables, _PERIODS[name]),
        ]
    for v in variables:
        scored, truth = case.scored[..., v] & ~np.isnan(case.truth[..., v]), case.truth[..., v]
        ours, *rest = ((estimate[..., v] - truth)[scored] for estimate in (values, *others))
        figure = (lambda errors: float(abs(errors).mean())) if name == "jura" else rmse
        row(
            f"{name}, {case.names[v]}{' (MAE)' * (name == 'jura')}",
            f"{figure(ours):.4g}",
            f"{np.mean(abs(ours) <= 1.96 * std[..., v][scored]):.1%}",
            f"{seconds:.0f}; {together:.0f} / {one_by_one:.0f}" if with_peers else seconds,
            *(f"{figure(errors):.4g}" for errors in rest),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=SCORED, default=list(SCORED))
    parser.add_argument("--alone", action="store_true", help="without the comparisons")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    noisy = "with a variable of noise", "with a covariate of noise"
    peers = "one by one", "IterativeImputer", "trees"
    header(
        "set",
        "RMSE",
        "coverage",
        "seconds; with no covariates, together / one by one",
        *noisy,
        *peers,
    )
    for name in options.only:
        measure(name, load(options.data, name), not options.alone)

"""`fill`, with no option, on every station table: beside the releases, and interpolation in time.

    python bench/tables.py DATA RESULTS --releases 31236a9 3f3447a

Each table is filled in a process of its own, so the seconds of its first mask include compiling.
The fills are kept in the folder RESULTS, and those of a release are not made twice.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from station_tables import OWN_MASKS, SET_ASIDE, Table, load_table, masks_of
from timing import ROOT, header, row

OURS = "ours"


class Result(NamedTuple):
    rmse: float
    mae: float
    coverage: float
    seconds: float


def result_file(results: Path, version: str, name: str, mask: str) -> Path:
    return results / version / f"{name.replace('/', '-')}-{mask}.npz"


def fill_table(data: Path, results: Path, version: str, name: str) -> None:
    """With whichever gsp_jax is on the path."""
    import gsp_jax as gsp

    warnings.simplefilter("ignore")
    for mask in masks_of(name):
        table = load_table(data, name, mask)
        adjacency = table.adjacency
        if adjacency is None and table.latlon is not None:
            adjacency = gsp.geographic_graph(table.latlon)
        if adjacency is None:
            adjacency = 1 - np.eye(table.truth.shape[1], dtype=np.float32)
        L, start = gsp.laplacian(adjacency), time.perf_counter()
        values, std = gsp.fill(L, table.given)
        seconds, file = time.perf_counter() - start, result_file(results, version, name, mask)
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, values=values[table.scored], std=std[table.scored], seconds=seconds)


def run(data: Path, results: Path, version: str, name: str) -> None:
    checkout = ROOT if version == OURS else results / "checkouts" / version
    if not checkout.exists():
        checkout.mkdir(parents=True)
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", version, "gsp_jax"])
        subprocess.run(["tar", "-x", "-C", checkout], input=archive, check=True)
    command = [sys.executable, __file__, data, results, "--fill", version, "--only", name]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": str(checkout)}, check=True)


def scored(table: Table, file: Path) -> Result:
    with np.load(file) as fill:
        errors = abs(fill["values"] - table.truth[table.scored].astype(np.float64))
        covered = errors <= 1.96 * fill["std"]
        return Result(
            np.sqrt(np.mean(errors**2)), errors.mean(), covered.mean(), fill["seconds"][()]
        )


def linear_rmse(table: Table) -> float:
    linear = pd.DataFrame(table.given).interpolate(limit_direction="both")
    errors = linear.fillna(np.nanmean(table.given)).to_numpy() - table.truth
    return float(np.sqrt(np.mean(errors[table.scored] ** 2)))


def geometric_mean(ratios: list[float]) -> float:
    return float(np.exp(np.mean(np.log(ratios))))


def report(data: Path, results: Path, releases: list[str], names: list[str]) -> None:
    """Ratios are to the last of the releases."""
    cases: dict[tuple[str, str], list[Result]] = {}
    header("table", "mask", "RMSE", "MAE", "coverage", "seconds", *releases, "linear in time")
    for name in names:
        for mask in masks_of(name):
            table = load_table(data, name, mask)
            files = [result_file(results, v, name, mask) for v in (OURS, *releases)]
            ours, *theirs = cases[name, mask] = [scored(table, file) for file in files]
            others = [f"{a.rmse:.4g} ({a.coverage:.0%}, {a.seconds:.0f} s)" for a in theirs]
            figures = f"{ours.rmse:.4g}", f"{ours.mae:.4g}", f"{ours.coverage:.1%}", ours.seconds
            row(name, mask, *figures, *others, f"{linear_rmse(table):.4g}")

    coverage = {case: ours.coverage for case, (ours, *_) in cases.items()}
    low, high = min(coverage, key=coverage.__getitem__), max(coverage, key=coverage.__getitem__)
    print(f"\nCoverage: from {coverage[low]:.1%} {low} to {coverage[high]:.1%} {high}.")
    for number, release in enumerate(releases, 1):
        ratio = geometric_mean([a[0].rmse / a[number].rmse for a in cases.values()])
        first = [cases[name, masks_of(name)[0]] for name in names]
        slower = [a[0].seconds / a[number].seconds for a in first]
        print(
            f"Over {release}, geometric means: RMSE {ratio:.3f}; time with compiling "
            f"{geometric_mean(slower):.2f}, and at most {max(slower):.2f}."
        )
    if releases:
        behind = {case: a[0].rmse / min(b.rmse for b in a[1:]) for case, a in cases.items()}
        worst = max(behind, key=behind.__getitem__)
        print(f"Over the better release, at worst: {behind[worst]:.3f} {worst}.\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("results", type=Path)
    parser.add_argument("--releases", nargs="*", default=["31236a9", "3f3447a"], help="commits")
    parser.add_argument("--only", nargs="+", choices=OWN_MASKS, default=list(OWN_MASKS))
    parser.add_argument("--keep", action="store_true", help="keep our earlier fills too")
    parser.add_argument("--fill", help=argparse.SUPPRESS)
    options = parser.parse_args()
    folders = options.data, options.results
    if options.fill:
        fill_table(*folders, options.fill, *options.only)
        sys.exit()
    for name in options.only:
        for version in (OURS, *options.releases):
            is_done = result_file(options.results, version, name, masks_of(name)[-1]).exists()
            if not is_done or (version == OURS and not options.keep):
                run(*folders, version, name)
    for title, aside in (("Tables used in development", False), ("Tables set aside", True)):
        if names := [name for name in options.only if (name in SET_ASIDE) == aside]:
            print(f"{title}\n")
            report(*folders, options.releases, names)

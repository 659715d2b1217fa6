"""`fill`, with no option, on every station table, beside linear interpolation in time.

    python bench/tables.py DATA

sets.py describes DATA. It prints each case, and then a summary for each table.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from station_tables import OWN_MASKS, SET_ASIDE, Table, load_table, masks_of
from timing import header, row

import gsp_jax as gsp


class Result(NamedTuple):
    rmse: float
    mae: float
    coverage: float
    linear_rmse: float


def scored(table: Table) -> Result:
    values, std = gsp.fill(gsp.laplacian(table.graph), table.given)
    linear = pd.DataFrame(table.given).interpolate(limit_direction="both")
    linear = linear.fillna(np.nanmean(table.given)).to_numpy()
    ours, simple = (abs(np.float64(a - table.truth))[table.scored] for a in (values, linear))
    coverage = np.mean(ours <= 1.96 * std[table.scored])
    return Result(np.sqrt(np.mean(ours**2)), ours.mean(), coverage, np.sqrt(np.mean(simple**2)))


def main(data: Path, names: list[str]) -> None:
    header("table", "mask", "RMSE", "MAE", "coverage", "linear in time")
    results: dict[str, list[Result]] = {name: [] for name in names}
    for name in names:
        for mask in masks_of(name):
            results[name].append(own := scored(load_table(data, name, mask)))
            figures = f"{own.rmse:.4g}", f"{own.mae:.4g}", f"{own.coverage:.1%}"
            row(name, mask, *figures, f"{own.linear_rmse:.4g}")
    print()
    header("table", "masks", "over linear in time", "coverage")
    for name, cases in results.items():
        rmse, _, coverage, linear = np.transpose(cases)
        ratio, span = np.exp(np.log(rmse / linear).mean()), (coverage.min(), coverage.max())
        title = name + " ‡" * (name in SET_ASIDE)
        row(title, len(cases), f"{ratio:.3f}", "{:.1%} to {:.1%}".format(*span))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=OWN_MASKS, default=list(OWN_MASKS))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    main(options.data, options.only)

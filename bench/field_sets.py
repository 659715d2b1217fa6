"""`fill`, with no option, on the field's benchmarks: beside interpolation and published scores.

sets.py describes the folder DATA.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
from sets import Case, load, rmse
from timing import header, once, row

import gsp_jax as gsp
from gsp_jax.filling.history.table import distance_to_reading
from gsp_jax.recovery.conditioning import LARGEST_DENSE

PUBLISHED = {
    "aqi36": "MAE: PriSTI 9.03, CSDI 9.51, GRIN 12.08 ¹",
    "la_week_point": "²",
    "la_week_block": "²",
    "la_week_krige": "RMSE: neighbours' weighted mean 9.10",
    "hangzhou_rm30": "RMSE: LRTC-TNN 24.95 ³",
    "hangzhou_nm30": "RMSE: LATC 47.38 ³",
    "hangzhou_bm30": "RMSE: LATC 28.64 ³",
    "rain_trentino": "inverse distance 1.50 / 4.04",
    "sst_alboran": "RMSE: DINEOF 0.546",
    "modis_image": "SPDE 1.10 / 1.53 ⁴",
}
CAVEATS = """
1. Quoted at second hand. Those methods train outside the test months and see 36-hour windows;
   `fill` sees the whole table, which favours it.
2. Published figures are for four months of data, and do not compare with this week.
3. From the authors' stored outputs. LATC's is the best of 20 settings on the scored entries.
4. The competition's best, from memory of the paper and not checked.
"""
LEVELS = (np.arange(20) + 0.5) / 20  # Of the quantiles whose pinball loss gives the CRPS.


def worst_tenth(covered: np.ndarray, rank_by: np.ndarray) -> float:
    return min(part.mean() for part in np.array_split(covered[rank_by.argsort(kind="stable")], 10))


def measure(name: str, case: Case, as_field: bool) -> None:
    L = gsp.laplacian(scipy.sparse.csr_array(case.adjacency) if as_field else case.adjacency)
    suspect = gsp.find_suspects(L, case.table)
    trusted = np.where(suspect, np.nan, case.table)
    model, fitting = once(lambda: gsp.fit_model(L, case.table))
    (values, std), filling = once(lambda: gsp.fill_with(model, trusted))
    quantiles = gsp.fill_quantiles(model, trusted, [*LEVELS, 0.025, 0.5, 0.975])[:, case.scored]
    truth, errors, estimate = case.truth[case.scored], case.errors(values), values[case.scored]
    beyond = truth - quantiles[:-3]
    covered = abs(errors) <= 1.96 * std[case.scored]
    distance = distance_to_reading(~np.isnan(trusted))
    linear = pd.DataFrame(case.table).interpolate(limit_direction="both")
    baseline = case.errors(linear.fillna(np.nanmean(case.table)).to_numpy())
    row(
        name,
        f"{abs(errors).mean():.3f} / {rmse(errors):.3f}",
        f"{abs(baseline).mean():.3f} / {rmse(baseline):.3f}",
        PUBLISHED.get(name, ""),
        float(2 * np.mean(beyond * (LEVELS[:, None] - (beyond < 0)))),
        f"{covered.mean():.1%}",
        " / ".join(f"{worst_tenth(covered, by):.0%}" for by in (estimate, distance[case.scored])),
        int(suspect.sum()),
        fitting + filling,
    )
    if name.startswith("rain"):
        low, median, high = quantiles[-3:]
        wet = ((low <= truth) & (truth <= high))[estimate > 10].mean()
        REMARKS.append(
            f"On {name} the least estimate is {estimate.min():.2g}, the median's MAE is "
            f"{abs(median - truth).mean():.3f}, the total is {estimate.sum() / truth.sum():.1%} of "
            f"the truth, and the 95% interval covers {wet:.1%} where the estimate is over 10 mm."
        )


REMARKS: list[str] = []

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", default=list(PUBLISHED), help="such as molene:outage")
    parser.add_argument("--as-field", action="store_true", help="use the prior of large graphs")
    options = parser.parse_args()
    if options.as_field:
        LARGEST_DENSE["table"] = 0
    warnings.filterwarnings("ignore", ".*suspect readings")
    header(
        "set",
        "MAE / RMSE",
        "linear in time",
        "published",
        "CRPS",
        "coverage",
        "worst tenth, by estimate / gap length",
        "suspects",
        "seconds",
    )
    for name in options.only:
        measure(name, load(options.data, name), options.as_field)
    print(CAVEATS, *REMARKS, sep="\n")

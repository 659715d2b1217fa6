"""`gsp-jax place`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from gsp_jax.app import progress
from gsp_jax.app.files.formats import format_for, write_new_table
from gsp_jax.app.files.loading import load
from gsp_jax.app.files.request import Request
from gsp_jax.app.files.sheet import Sheet
from gsp_jax.app.files.stations import costs_of
from gsp_jax.app.outputs import check_outputs, check_picture, drafts
from gsp_jax.design.placement import select_vertices
from gsp_jax.filling.fitting.prior import learn_prior
from gsp_jax.graphs.laplacian import laplacian
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.names import key, positions
from gsp_jax.labelled.places import Places
from gsp_jax.labelled.screening import Treatment

MOST_CANDIDATES = 200_000
_PLAN_FORMAT = 1


def run(options: argparse.Namespace) -> None:
    _check_limits(options)
    request = Request.of(options)
    check_outputs([options.plot, options.out], [*request.inputs(), options.candidates])
    if options.out:
        format_for(options.out)
    check_picture(options.plot)
    if options.candidates:
        _new_sites(options)
        return
    if options.model or options.noise is not None:
        raise ValueError("--model and --noise are a map's, and go with --candidates")
    _, readings, faults, sheet = load(
        request, Treatment(not options.unordered, genuine=options.genuine)
    )
    if readings.variable_count > 1:
        ways = [Option("variable", [name]) for name in readings.variables]
        raise Unsettled("place takes one variable, and the readings hold several", *ways)
    if readings.adjacency is None:
        raise Unsettled("the table needs a graph", Option("graph"))
    names = readings.names
    if len(names) > MOST_CANDIDATES:
        raise ValueError(f"place takes at most {MOST_CANDIDATES:,} stations, not {len(names):,}")
    keep, exclude = _find(options.keep, names, "--keep"), _find(options.exclude, names, "--exclude")
    if (both := np.intersect1d(keep, exclude)).size:
        raise ValueError(f"station {names[both[0]]!r} is in both --keep and --exclude")
    free = np.setdiff1d(np.arange(len(names)), np.union1d(keep, exclude))
    count, costs = options.count, None
    if options.budget is not None:
        costs = _costs(sheet, names, free, options)
        count = min(count or len(free), _most_affordable(costs[free], options.budget))
    if count > len(free):
        raise ValueError(
            f"--count is {count}, but only {len(free)} stations are left to choose from"
        )

    L = laplacian(readings.adjacency)
    with progress.steps("learning"):
        prior = learn_prior(L, faults.removed_from(readings.values)[readings.given])
    chosen, mse = select_vertices(
        L,
        prior.covariance,
        prior.noise,
        count,
        installed=keep,
        forbidden=exclude,
        return_mse=True,
        refine=options.refine,
        costs=costs,
        budget=options.budget,
    )
    chosen, rmse = np.asarray(chosen), np.sqrt(np.asarray(mse))
    _print_plan(names, keep, chosen, rmse)
    if costs is not None:
        print(f"They cost {costs[chosen].sum():,.10g} of {options.budget:,.10g}.")
    if written := [path for path in (options.out, options.plot) if path]:
        with drafts(*written) as paths:
            if options.out:
                _write_plan(paths[0], names, readings.places, chosen, rmse)
            if options.plot:
                from gsp_jax.app.reading_plots import plan_figure

                plan_figure(readings, chosen, rmse, keep, exclude).savefig(paths[-1])
        print("Wrote", ", ".join(map(str, written)))


def _new_sites(options: argparse.Namespace) -> None:
    from gsp_jax.app.commands import candidates  # Only it needs xarray.

    names, places, rmse = candidates.plan(options)
    everyone = np.arange(len(names))
    _print_plan(names, everyone[:0], everyone, rmse, "the map")
    if options.out:
        with drafts(options.out) as (path,):
            _write_plan(path, names, places, everyone, rmse)
        print("Wrote", options.out)


def _check_limits(options: argparse.Namespace) -> None:
    if options.count is None and options.budget is None:
        raise ValueError("say how many stations to add: give --count, or --budget")
    if (options.covariate or options.crs) and not options.candidates:
        raise ValueError("--covariate and --crs are for --candidates")
    if (options.budget is None) != (options.cost_column is None):
        raise ValueError("--budget and --cost-column go together: give both")
    if options.budget is not None and not 0 <= options.budget < np.inf:
        raise ValueError(f"--budget must be a finite number, 0 or more, not {options.budget:g}")


def _costs(
    sheet: Sheet | None, names: Sequence[str], free: np.ndarray, options: argparse.Namespace
) -> np.ndarray:
    if sheet is None:
        raise ValueError("--cost-column needs --stations, in a file apart from the readings")
    costs = np.zeros(len(names))
    costs[free] = costs_of(
        sheet, [names[i] for i in free], options.cost_column, Request.of(options)
    )
    return costs


def _most_affordable(costs: np.ndarray, budget: float) -> int:
    totals = np.sort(costs).cumsum()
    if not (count := int(((totals <= budget) | np.isclose(totals, budget, 1e-15, 0)).sum())):
        raise ValueError(f"--budget {budget:g} buys none of the stations that are left")
    return count


def _print_plan(
    names: Sequence[str],
    keep: np.ndarray,
    chosen: np.ndarray,
    rmse: np.ndarray,
    over: str = "all stations",
) -> None:
    if len(keep):
        print("Kept:", ", ".join(names[i] for i in keep))
    width = max(len("station"), *(len(names[i]) for i in chosen))
    print(f"order  {'station':{width}}  expected RMSE over {over}")
    for number, (station, error) in enumerate(zip(chosen, rmse, strict=True), 1):
        print(f"{number:5}  {names[station]:{width}}  {error:.4g}")


def _write_plan(
    path: Path, names: Sequence[str], places: Places | None, chosen: np.ndarray, rmse: np.ndarray
) -> None:
    plan: dict[str, object] = {
        "order": 1 + np.arange(len(chosen)),
        "station": [names[i] for i in chosen],
    }
    if places is not None:
        plan |= dict(zip(places.axes, places.xy[chosen].T, strict=True))
    plan |= {"expected_rmse": [float(f"{e:.4g}") for e in rmse], "gsp_jax_format": _PLAN_FORMAT}
    write_new_table(path, pd.DataFrame(plan))


def _find(words: Sequence[str], names: Sequence[str], flag: str) -> np.ndarray:
    """Stations by name. A word that is no name may be several, joined by commas."""
    index = positions(names)
    wanted = [
        name for word in words for name in ([word] if key(word) in index else word.split(","))
    ]
    if unknown := [name for name in wanted if key(name) not in index]:
        raise ValueError(f"{flag}: there is no station {unknown[0]!r} in the readings")
    return np.unique(np.array([index[key(name)] for name in wanted], int))

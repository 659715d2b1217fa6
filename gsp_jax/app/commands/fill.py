"""`gsp-jax fill`."""

import argparse
import dataclasses
from typing import TypeVar

import numpy as np

from gsp_jax.app import progress
from gsp_jax.app.files.loading import load, print_notes
from gsp_jax.app.files.request import Request
from gsp_jax.app.files.source import Result
from gsp_jax.app.outputs import check_outputs, check_picture, drafts, extra_names, scratch
from gsp_jax.filling.model.model import Model, submodel_of
from gsp_jax.labelled import imputation, screening
from gsp_jax.labelled.names import listed
from gsp_jax.labelled.readings import MOST_CELLS, Readings
from gsp_jax.storage.archive import load_model, save_model

T = TypeVar("T")

_FEWEST_TO_SCORE = 10
_NO_GAIN = 0.005  # It would be printed as 0%.
_MOST_EXTRA_VALUES = 4 * MOST_CELLS


def run(options: argparse.Namespace) -> None:
    request = Request.of(options)
    others = [path for path in (options.plot, options.save_model) if path]
    check_outputs([options.out, *others], request.inputs())
    check_picture(options.plot)
    model = load_model(options.model) if options.model else None
    if not isinstance(model, Model | None):
        raise ValueError(f"{options.model} holds the model of a map, which is for gsp-jax map")
    treatment = screening.Treatment(
        not options.unordered,
        _by_variable(options.bounds, (None, None), "--bounds"),
        _by_variable(options.circular, None, "--circular"),
        options.max_gap,
        options.replace_suspect,
        options.genuine,
        options.inside,
    ).under(model)
    source, readings, faults, _ = load(request, treatment, model)

    extras = _extra_tables(options, readings)
    tables = source.outputs(options.out, extras)
    check_outputs([*tables, *others], request.inputs())
    wanted = screening.wanted(readings, treatment, faults)
    with scratch(options.out) as path:
        source.rehearse(path, _stand_in(readings, wanted))
    print_notes(source.notes)

    with progress.steps("filling"):
        work = imputation.Imputation(readings, treatment, faults, model)
        values, std = work.filled()
        results = [std]
        if options.quantiles:
            results.extend(work.quantiles(options.quantiles))
        if options.draws:
            results.extend(work.draws(options.seed, options.draws))

    with drafts(*tables, *others) as paths:
        draft = dict(zip([*tables, *others], paths, strict=True))
        source.write(
            paths[: len(tables)], Result(values, dict(zip(extras, results, strict=True)), wanted)
        )
        if options.save_model:
            save_model(draft[options.save_model], work.model)
        if options.plot:
            from gsp_jax.app.reading_plots import fill_figure

            fill_figure(*_first_variable(readings, values, std)).savefig(draft[options.plot])
    print(*_account(work, options), sep="\n")
    print("Wrote", ", ".join(map(str, [*tables, *others])))


def _by_variable(settings: list[tuple[str, T]], default: T, flag: str) -> "T | dict[str, T]":
    by_name: dict[str, T] = dict(settings)
    if "" in by_name and len(by_name) > 1:
        raise ValueError(f"{flag} is given both for all variables and by name: name each one")
    return by_name.get("", by_name or default)


def _stand_in(readings: Readings, wanted: np.ndarray) -> Result:
    """Makes a result without a fit, with which the writing is rehearsed."""
    highest = np.nan_to_num(np.fmax.reduce(readings.stacked(readings.values), (0, 1)))
    typical = np.tile(highest, len(readings.names))
    values = np.where(wanted, typical, readings.values)
    return Result(values, {"std": wanted.astype(values.dtype)}, wanted)


def _first_variable(
    readings: Readings, values: np.ndarray, std: np.ndarray
) -> tuple[Readings, np.ndarray, np.ndarray]:
    first = np.s_[:, :: readings.variable_count]
    alone = dataclasses.replace(readings, values=readings.values[first], variables=())
    return alone, values[first], std[first]


def _extra_tables(options: argparse.Namespace, readings: Readings) -> list[str]:
    names = extra_names(options.quantiles, (), options.draws)
    if len(names) * readings.values.size > _MOST_EXTRA_VALUES:
        raise ValueError(
            f"--draws and --quantiles ask for over {_MOST_EXTRA_VALUES:,} values: ask for fewer"
        )
    return names


def _account(work: imputation.Imputation, options: argparse.Namespace) -> list[str]:
    """What was assumed, how well it did, and what was left."""
    readings, model, lines = work.readings, work.model, []
    if not (options.model or options.inside) and (unread := _unread(readings)):
        lines.append(
            f"Stations with no reading at all, inferred through the graph: {listed(unread)}."
        )
    if model.periods:
        lines.append(f"Cycles found, in steps: {', '.join(map(str, model.periods))}.")
    for place, (variable, quantity) in enumerate(zip(work.variables, work.quantities, strict=True)):
        name = f"{readings.variables[place]}: " if readings.variable_count > 1 else ""
        if model.circles[variable] is None and quantity.bounds[0] is None:
            submodel, columns = submodel_of(model, variable)
            lows = submodel.units.low[columns]
            whose = "The readings" if np.isfinite(lows).all() else "Some stations' readings"
            if np.isfinite(low := lows.max()):
                lines.append(
                    f"{name}{whose} stop at {low:g}, and so do the estimates: pass "
                    "--bounds=-inf,inf to allow less."
                )
        lines.append(name + _verdict(model, variable, not options.unordered, bool(options.model)))
    lines += work.remarks()
    if options.max_gap is not None:
        left = np.sum(work.too_long[readings.given | options.add_times])
        lines.append(f"Values left empty, in gaps of over {options.max_gap:,} steps: {left:,}.")
    if options.inside:
        left = np.sum(work.outside[readings.given | options.add_times])
        lines.append(f"Values left empty, outside their station's record: {left:,}.")
    return lines


def _unread(readings: Readings) -> list[str]:
    unread = np.isnan(readings.stacked(readings.values)).all((0, 2))
    return [readings.names[i] for i in np.flatnonzero(unread).tolist()]


def _verdict(model: Model, variable: int, ordered: bool, earlier: bool) -> str:
    score = model.scores[variable]
    if score.readings < _FEWEST_TO_SCORE:
        return "There are too few readings to hold some out: the error is unchecked."
    baseline = "linear interpolation" if ordered else "each station's mean"
    gain = f" The covariates save {score.covariate_gain:.0%} of the error."
    if score.covariate_gain < _NO_GAIN:
        gain = " The covariates gain nothing."
    source = " of the history" if earlier else ""
    return (
        f"On {score.readings:,.0f} held-out readings{source}: RMSE {score.rmse:.3g}, against "
        f"{score.baseline_rmse:.3g} by {baseline}. The 95% interval covers {score.coverage:.1%} "
        f"of them, and {score.top_coverage:.1%} where the estimate is in the highest tenth."
    ) + (gain if model.covariate_count else "")

"""`gsp-jax fill`."""

import argparse

import numpy as np

from gsp_jax.app import progress
from gsp_jax.app.files.loading import inputs, load, print_notes
from gsp_jax.app.files.source import Result
from gsp_jax.app.outputs import check_outputs, check_picture, drafts, scratch
from gsp_jax.filling.model.model import Model
from gsp_jax.filling.model.storage import load_model, save_model
from gsp_jax.labelled import job
from gsp_jax.labelled.names import listed
from gsp_jax.labelled.readings import MOST_CELLS, Readings

_FEWEST_TO_SCORE = 10
_MOST_EXTRA_VALUES = 4 * MOST_CELLS


def run(options: argparse.Namespace) -> None:
    others = [path for path in (options.plot, options.save_model) if path]
    check_outputs([options.out, *others], inputs(options))
    check_picture(options.plot)
    model = load_model(options.model) if options.model else None
    treatment = job.Treatment(
        not options.unordered,
        options.bounds,
        options.circular,
        options.max_gap,
        options.replace_suspect,
        options.genuine,
        options.inside,
    ).under(model)
    source, readings, faults, _ = load(options, treatment, model)

    extras = _extra_tables(options, readings)
    tables = source.outputs(options.out, extras)
    check_outputs([*tables, *others], inputs(options))
    wanted = job.wanted(readings, treatment, faults)
    with scratch(options.out) as path:
        source.rehearse(path, _stand_in(readings, wanted))
    print_notes(source.notes)

    with progress.steps("filling"):
        work = job.Job(readings, treatment, faults, model)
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

            fill_figure(readings, values, std).savefig(draft[options.plot])
    print(*_account(work, options), sep="\n")
    print("Wrote", ", ".join(map(str, [*tables, *others])))


def _stand_in(readings: Readings, wanted: np.ndarray) -> Result:
    """A result that takes no fit."""
    typical = np.nan_to_num(np.fmax.reduce(readings.values, None))
    values = np.where(wanted, typical, readings.values)
    return Result(values, {"std": wanted.astype(values.dtype)}, wanted)


def _extra_tables(options: argparse.Namespace, readings: Readings) -> list[str]:
    """The names of those that are written beside the values."""
    quantiles = [f"q{q:g}" for q in options.quantiles]
    names = ["std", *quantiles, *(f"draw{i + 1}" for i in range(options.draws))]
    if len(names) * readings.values.size > _MOST_EXTRA_VALUES:
        raise ValueError(
            f"--draws and --quantiles ask for over {_MOST_EXTRA_VALUES:,} values: ask for fewer"
        )
    return names


def _account(work: job.Job, options: argparse.Namespace) -> list[str]:
    """What was assumed, how well it did, and what was left."""
    readings, model, lines = work.readings, work.model, []
    if not (options.model or options.inside) and (unread := _unread(readings)):
        lines.append(
            f"Stations with no reading at all, inferred through the graph: {listed(unread)}."
        )
    if np.isfinite(low := model.components[0].units.low.max()) and options.bounds[0] is None:
        lines.append(
            f"The readings stop at {low:g}, and so do the estimates: pass --bounds=-inf,inf to "
            "allow less."
        )
    if model.periods:
        lines.append(f"Cycles found, in steps: {', '.join(map(str, model.periods))}.")
    lines += [_verdict(model, not options.unordered, bool(options.model)), *work.remarks()]
    if options.max_gap is not None:
        left = np.sum(work.too_long[readings.given | options.add_times])
        lines.append(f"Values left empty, in gaps of over {options.max_gap:,} steps: {left:,}.")
    if options.inside:
        left = np.sum(work.outside[readings.given | options.add_times])
        lines.append(f"Values left empty, outside their station's record: {left:,}.")
    return lines


def _unread(readings: Readings) -> list[str]:
    return [readings.names[i] for i in np.flatnonzero(np.isnan(readings.values).all(0)).tolist()]


def _verdict(model: Model, ordered: bool, earlier: bool) -> str:
    score = model.score
    if score.readings < _FEWEST_TO_SCORE:
        return "There are too few readings to hold some out: the error is unchecked."
    baseline = "linear interpolation" if ordered else "each station's mean"
    source = " of the history" if earlier else ""
    return (
        f"On {score.readings:,.0f} held-out readings{source}: RMSE {score.rmse:.3g}, against "
        f"{score.baseline_rmse:.3g} by {baseline}. The 95% interval covers {score.coverage:.1%} "
        f"of them, and {score.top_coverage:.1%} where the estimate is in the highest tenth."
    )

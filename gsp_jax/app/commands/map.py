"""`gsp-jax map`."""

import argparse

import jax
import numpy as np

from gsp_jax.app.arguments import as_flag
from gsp_jax.app.files import maps
from gsp_jax.app.files.loading import inputs, load, print_notes, refuse_fill_codes
from gsp_jax.app.outputs import check_outputs, check_picture, drafts, extra_names
from gsp_jax.labelled import screening
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.survey import Extras, Survey, survey
from gsp_jax.learning.calibration import Z95


def run(options: argparse.Namespace) -> None:
    if (options.places is None) == (options.resolution is None):
        raise ValueError("say where the map is wanted: give --places, or --resolution")
    check_picture(options.plot)
    places = maps.read_places(options.places, options) if options.places else options.resolution
    extras = extra_names(options)
    tables = maps.outputs(options.out, places, extras)
    written = [*tables, *filter(None, [options.plot])]
    check_outputs(written, [*inputs(options), options.places])

    result, name = surveyed(
        options, places, Extras(options.quantiles, options.draws, jax.random.key(options.seed))
    )
    layers = {
        f"_{extra}": a for extra, a in zip(extras, [result.filled.std, *result.extras], strict=True)
    }
    with drafts(*written) as paths:
        maps.write(
            paths[: len(tables)],
            options.out.suffix,
            {"": result.filled.values} | layers,
            places,
            name,
        )
        if options.plot:
            from gsp_jax.app.map_plots import map_figure

            map_figure(result, places, name).savefig(paths[-1])
    print(_verdict(result))
    print("Wrote", ", ".join(map(str, written)))


def surveyed(options: argparse.Namespace, places: object, extras: Extras) -> tuple[Survey, str]:
    """The map, and the name of what it shows."""
    treatment = screening.Treatment(not options.unordered, options.bounds, genuine=options.genuine)
    if (readings := maps.one_time(options)) is not None:
        refuse_fill_codes(readings, treatment)
        faults = screening.screen(readings, treatment)
        print(f"Read {len(readings.names):,} stations, with one reading each.")
        print_notes(screening.remarks(readings, treatment, faults, as_flag))
    else:
        _, readings, faults, _ = load(options, treatment, may_lack=options.covariate)
    if readings.places is None:
        raise Unsettled("a map needs the stations' coordinates", Option("stations", ["FILE"]))
    trusted = faults.removed_from(readings.values)
    result = survey(
        readings, trusted, places, options.covariate, options.bounds, options.crs, extras
    )
    print_notes(result.notes)
    return result, readings.variables[0] if readings.variables else "value"


def _verdict(result: Survey) -> str:
    mean, std = result.left_out
    if not (judged := ~np.isnan(mean)).any():
        return "There are too few stations to leave one out: the error is unchecked."
    errors, simple = ((a - result.table)[judged] for a in (mean, result.by_inverse_distance()))
    covered = np.mean(abs(errors) <= Z95 * std[judged])
    return (
        f"On {judged.sum():,} readings, each from the other stations: RMSE "
        f"{np.sqrt(np.mean(errors**2)):.3g}, against {np.sqrt(np.mean(simple**2)):.3g} by inverse "
        f"distance. The 95% interval covers {covered:.1%} of them."
    )

"""`gsp-jax map`."""

import argparse
from pathlib import Path

import jax
import numpy as np

from gsp_jax.app.arguments import as_flag
from gsp_jax.app.files import maps
from gsp_jax.app.files.loading import inputs, load, print_notes, refuse_fill_codes
from gsp_jax.app.outputs import check_outputs, check_picture, drafts, extra_names
from gsp_jax.labelled import screening
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.records import Recipe
from gsp_jax.labelled.survey import Survey, survey
from gsp_jax.learning.calibration import Z95
from gsp_jax.mapping.map import Questions
from gsp_jax.mapping.model import MapModel
from gsp_jax.storage.archive import load_model, save_model


def run(options: argparse.Namespace) -> None:
    if (options.places is None) == (options.resolution is None):
        raise ValueError("say where the map is wanted: give --places, or --resolution")
    check_picture(options.plot)
    recipe, extras = recipe_of(options), extra_names(options)
    places, zones = options.resolution, maps.read_zones(options)
    if options.places:
        places = maps.read_places(options.places, options, recipe.covariates, zones)
    tables = maps.outputs(options.out, places, extras)
    of_zones = options.zones and options.out.with_name(f"{options.out.stem}_zones.csv")
    written = [*tables, *filter(None, [of_zones, options.plot, options.save_model])]
    check_outputs(
        written, [*inputs(options), options.places, options.zones and Path(options.zones)]
    )

    seed = jax.random.key_data(jax.random.key(options.seed)).tolist() if options.draws else ()
    questions = Questions(
        options.quantiles, options.above, options.draws, seed, not options.no_nugget
    )
    result, name = surveyed(options, places, recipe, questions)
    suffixes = ["", *(f"_{extra}" for extra in extras)]
    with drafts(*written) as paths:
        draft = dict(zip(written, paths, strict=True))
        if of_zones:
            means = dict(zip(suffixes, result.zone_layers(zones), strict=True))
            maps.write([draft[of_zones]], ".csv", means, means[""].T.iloc[:, :0], name)
        layers = dict(zip(suffixes, result.layers(), strict=True))
        maps.write(paths[: len(tables)], options.out.suffix, layers, places, name)
        if options.plot:
            from gsp_jax.app.map_plots import map_figure

            map_figure(result, layers[""], layers["_std"], name).savefig(draft[options.plot])
        if options.save_model:
            save_model(draft[options.save_model], result.fitted.model)
    print(result.fitted.model)
    print(_verdict(result))
    print("Wrote", ", ".join(map(str, written)))


def recipe_of(options: argparse.Namespace) -> Recipe:
    model = load_model(options.model) if options.model else None
    if not isinstance(model, MapModel | None):
        raise ValueError(f"{options.model} holds the model of a table, which is for gsp-jax fill")
    return Recipe(options.covariate, options.bounds, options.crs, options.noise, model).settled()


def surveyed(
    options: argparse.Namespace, places: object, recipe: Recipe, questions: Questions
) -> tuple[Survey, str]:
    """The map, and the name of what it shows."""
    treatment = screening.Treatment(not options.unordered, options.bounds, genuine=options.genuine)
    options = argparse.Namespace(**vars(options) | {"covariate": recipe.columns})
    if (readings := maps.one_time(options)) is not None:
        refuse_fill_codes(readings, treatment)
        faults = screening.screen(readings, treatment)
        print(f"Read {len(readings.names):,} stations, with one reading each.")
        print_notes(screening.remarks(readings, treatment, faults, as_flag))
    else:
        _, readings, faults, _ = load(
            options, treatment, None, recipe.columns, recipe.known_stations()
        )
    if readings.places is None:
        raise Unsettled("a map needs the stations' coordinates", Option("stations", ["FILE"]))
    result = survey(readings, faults.removed_from(readings.values), places, recipe, questions)
    print_notes(result.notes)
    return result, readings.variables[0] if readings.variables else "value"


def _verdict(result: Survey) -> str:
    (mean, std), table = result.fitted.left_out(), result.fitted.table
    if not (judged := ~np.isnan(mean)).any():
        return "There are too few stations to leave one out: the error is unchecked."
    errors, simple = ((a - table)[judged] for a in (mean, result.by_inverse_distance(judged)))
    ours, baseline = (np.sqrt(np.nanmean(a**2)) for a in (errors, simple))
    covered = np.mean(abs(errors) <= Z95 * std[judged])
    return (
        f"On {judged.sum():,} readings, each from the other stations: RMSE "
        f"{ours:.3g}, against {baseline:.3g} by inverse "
        f"distance. The 95% interval covers {covered:.1%} of them."
    )

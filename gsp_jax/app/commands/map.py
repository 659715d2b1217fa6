"""`gsp-jax map`."""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from gsp_jax.app.files import map_outputs
from gsp_jax.app.files.loading import load, print_notes
from gsp_jax.app.files.map_inputs import RasterFile, read_places, read_polygons, read_zones
from gsp_jax.app.files.request import Request
from gsp_jax.app.outputs import check_outputs, check_picture, drafts, extra_names
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.grids import Grid
from gsp_jax.labelled.names import listed
from gsp_jax.labelled.places import can_convert, system
from gsp_jax.labelled.records import MapSettings
from gsp_jax.labelled.regions import Region
from gsp_jax.labelled.screening import Treatment
from gsp_jax.labelled.survey import MapInputs, Survey, checked_inputs, survey
from gsp_jax.learning.calibration import Z95
from gsp_jax.mapping.map import Questions
from gsp_jax.mapping.model import MapModel
from gsp_jax.storage.archive import load_model, save_model

_TOO_GOOD = 1e-3  # Of the readings' spread. No instrument is so exact, and no field so plain.


class Prepared(NamedTuple):
    inputs: MapInputs
    settings: MapSettings


def run(options: argparse.Namespace) -> None:
    if (options.places is None) == (options.resolution is None):
        raise ValueError("say where the map is wanted: give --places, or --resolution")
    if options.places and options.extent:
        raise ValueError("--extent is for --resolution; to map some of --places, give --mask")
    check_picture(options.plot)
    extras = extra_names(options.quantiles, options.above, options.draws)
    tables = map_outputs.paths_of(options.out, extras)
    of_zones = options.zones and options.out.with_name(f"{options.out.stem}_zones.csv")
    written = [*tables, *filter(None, [of_zones, options.plot, options.save_model])]
    own = [options.places, options.mask, options.zones and Path(options.zones)]
    check_outputs(written, [*_input_files(options), *own])

    region = Region(
        options.mask and read_polygons(options.mask),
        options.max_distance,
        options.extent and np.array(options.extent),
        read_zones(options.zones),
    )
    inputs, settings = prepare(options, options.places or options.resolution, region)
    map_outputs.check_format(options.out, inputs.places)
    seed = jax.random.key_data(jax.random.key(options.seed)).tolist() if options.draws else ()
    questions = Questions(
        options.quantiles, options.above, options.draws, seed, not options.no_nugget
    )
    inputs.seen.attributes.update({"units": options.units} if options.units else {})
    result, name = survey(inputs, settings, questions), options.name or inputs.seen.name or "value"
    suffixes = ["", *(f"_{extra}" for extra in extras)]
    layers = dict(zip(suffixes, result.layers(), strict=True))
    if np.isnan(np.asarray(layers[""])).all():
        raise ValueError("every place would stay empty: check the mask, the limit and covariates")
    with drafts(*written) as paths:
        draft = dict(zip(written, paths, strict=True))
        if of_zones:
            means = dict(zip(suffixes, result.zone_layers(), strict=True))
            map_outputs.write_zones(draft[of_zones], means, name)
        map_outputs.write(paths[: len(tables)], layers, inputs.places, name)
        if options.plot:
            from gsp_jax.app.map_plots import map_figure

            map_figure(result, layers[""], layers["_std"], name).savefig(draft[options.plot])
        if options.save_model:
            save_model(draft[options.save_model], result.fitted.model)
    print(result.fitted.model)
    print(_verdict(result))
    print_notes(result.notes)
    print("Wrote", ", ".join(map(str, written)))


def _input_files(options: argparse.Namespace) -> list[Path]:
    rasters = filter(None, map(RasterFile.parse, options.covariate))
    return [*Request.of(options).inputs(), *(raster.path for raster in rasters)]


def prepare(options: argparse.Namespace, where: Path | float, region: Region) -> Prepared:
    """Reads every file, and checks them against each other."""
    request = Request.of(options)._replace(for_map=True)
    settings = _settings(options, request)
    places: object = where
    if isinstance(where, Path):
        own = [name for name in settings.covariates if name not in settings.rasters]
        places = read_places(where, request, own, region.zones)
    elif lacking := [name for name in settings.covariates if name not in settings.rasters]:
        raise ValueError(
            f"a grid from --resolution has no {listed(lacking)}: give its raster, as --covariate "
            f"{lacking[0]}=FILE"
        )
    treatment = Treatment(not options.unordered, options.bounds, genuine=options.genuine)
    request = request._replace(covariate=settings.columns)
    _, readings, faults, _ = load(request, treatment, None, settings.known_stations())
    if readings.places is None:
        raise Unsettled("a map needs the stations' coordinates", Option("stations", ["FILE"]))
    trusted = faults.removed_from(readings.values)
    inputs = checked_inputs(readings, trusted, places, settings, region)
    if inputs.far and isinstance(inputs.places, Grid):
        raise ValueError(inputs.far[0])
    inputs.notes.extend(inputs.far)
    if settings.crs and settings.crs not in (inputs.seen.stations.crs, inputs.places.system.crs):
        inputs.notes.append("--crs is not used, since the stations and places have their own.")
    return Prepared(inputs, settings)


def _settings(options: argparse.Namespace, request: Request) -> MapSettings:
    model = load_model(options.model) if options.model else None
    if not isinstance(model, MapModel | None):
        raise ValueError(f"{options.model} holds the model of a table, which is for gsp-jax fill")
    if options.crs and can_convert():
        system(options.crs)
    names: list[str] = []
    rasters: dict[str, Grid] = {}
    for text in options.covariate:
        grids = file.grids(request) if (file := RasterFile.parse(text)) else {}
        names += list(grids) or [text]
        rasters |= grids
    if len(set(names)) < len(names):
        raise ValueError(
            f"two covariates have one name, of {listed(names)}: give them as NAME=FILE"
        )
    settings = MapSettings(names, options.bounds, options.crs or "", options.noise, model, rasters)
    return settings.settled()


def _verdict(result: Survey) -> str:
    (mean, std), table = result.fitted.left_out(), result.fitted.table
    if not (judged := ~np.isnan(mean)).any():
        return "There are too few stations to leave one out: the error is unchecked."
    errors, simple = ((a - table)[judged] for a in (mean, result.by_inverse_distance(judged)))
    ours, baseline = (np.sqrt(np.nanmean(a**2)) for a in (errors, simple))
    covered = np.mean(abs(errors) <= Z95 * std[judged])
    suspicion = " That is too good to be true: is a covariate made from these readings?"
    is_suspect = result.covariates and ours < _TOO_GOOD * np.nanstd(table)
    return (
        f"On {judged.sum():,} readings, each from the other stations: RMSE "
        f"{ours:.3g}, against {baseline:.3g} by inverse "
        f"distance. The 95% interval covers {covered:.1%} of them."
    ) + (suspicion if is_suspect else "")

"""`gsp-jax place --candidates`: new sites among a map's places."""

import argparse
from typing import NamedTuple

import numpy as np

from gsp_jax.app.commands.map import prepare
from gsp_jax.app.files.loading import print_notes
from gsp_jax.labelled.places import Places
from gsp_jax.labelled.points import Points
from gsp_jax.labelled.regions import Region
from gsp_jax.labelled.survey import survey
from gsp_jax.mapping.joint import MOST_CANDIDATES, choose_sites
from gsp_jax.mapping.map import Questions


class Plan(NamedTuple):
    names: list[str]
    places: Places
    rmse: np.ndarray  # After each.


def plan(options: argparse.Namespace) -> Plan:
    for flag in ("keep", "exclude", "budget", "plot"):
        if getattr(options, flag):
            raise ValueError(f"--{flag} is for a choice among stations, and not for --candidates")
    inputs, settings = prepare(options, options.candidates, Region())
    result, places = survey(inputs, settings, Questions()), inputs.places
    print_notes(result.notes)
    cells, xy = result.cells(), places.cells().xy
    if cells.varying.shape[2]:
        raise ValueError("new sites are chosen with covariates that do not change in time")
    usable = np.flatnonzero(np.isfinite(np.c_[cells.xy, cells.fixed]).all(1))
    if options.count > len(usable):
        raise ValueError(f"--count is {options.count}, but there are only {len(usable)} candidates")
    if len(usable) > MOST_CANDIDATES:
        print(f"Of {len(usable):,} candidates, {MOST_CANDIDATES:,} drawn at random stand for all.")
        usable = np.sort(np.random.default_rng(0).choice(usable, MOST_CANDIDATES, replace=False))
    picks, rmse = choose_sites(result.fitted, cells.some(usable), options.count, options.refine)
    print(f"With the stations that there are, the map's expected RMSE is {rmse[0]:.4g}.")
    chosen = usable[picks]
    names = ["{1:.7g}/{0:.7g}".format(*place) for place in xy[chosen]]
    if isinstance(places, Points):
        names = [
            str(given) or name
            for given, name in zip(places.table.index[chosen], names, strict=True)
        ]
    return Plan(names, places.system._replace(xy=xy[chosen]), rmse[1:])

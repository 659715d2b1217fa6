"""`gsp-jax place --candidates`: new sites among a map's places."""

import argparse
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gsp_jax.app.commands.map import surveyed
from gsp_jax.app.files import maps
from gsp_jax.labelled.grids import Grid
from gsp_jax.labelled.names import coordinate_headings
from gsp_jax.labelled.readings import Places
from gsp_jax.labelled.survey import Extras
from gsp_jax.mapping.sites import MOST_CANDIDATES, choose_sites


class Plan(NamedTuple):
    names: list[str]
    places: Places
    rmse: np.ndarray  # After each.


def plan(options: argparse.Namespace) -> Plan:
    for flag in ("keep", "exclude", "budget", "plot"):
        if getattr(options, flag):
            raise ValueError(f"--{flag} is for a choice among stations, and not for --candidates")
    places = maps.read_places(options.candidates, options)
    result, _ = surveyed(options, places, Extras())
    if result.fitted.varying_scaling.centre.size:
        raise ValueError("new sites are chosen with covariates that do not change in time")
    names, columns = _listed(places, result.filled.values, options.covariate)
    usable = np.flatnonzero(
        ~np.isnan(np.asarray(result.filled.values).reshape(-1, len(names))).all(0)
    )
    if options.count > len(usable):
        raise ValueError(f"--count is {options.count}, but there are only {len(usable)} candidates")
    if len(usable) > MOST_CANDIDATES:
        print(f"Of {len(usable):,} candidates, {MOST_CANDIDATES:,} drawn at random stand for all.")
        usable = np.sort(np.random.default_rng(0).choice(usable, MOST_CANDIDATES, replace=False))
    xy, fixed = np.hsplit(columns[usable], [2])
    picks, rmse = choose_sites(result.fitted, xy, fixed, options.count, options.refine)
    print(f"With the stations that there are, the map's expected RMSE is {rmse[0]:.4g}.")
    chosen = [names[i] or "{1:.7g}/{0:.7g}".format(*columns[i]) for i in usable[picks]]
    return Plan(chosen, Places(xy[picks], result.stations.geographic), rmse[1:])


def _listed(places: Any, values: Any, covariates: list[str]) -> tuple[list[str], np.ndarray]:
    """Each place's name, if it has one; and its x, its y and its covariates."""
    if isinstance(places, pd.DataFrame):
        found = coordinate_headings(places.columns)
        assert found is not None
        columns = [*places.columns[list(found.columns)], *covariates]
        return list(map(str, places.index)), places[columns].to_numpy(float)
    grid, cells = Grid.of(places), values[0]
    arrays = [grid.space.x, grid.space.y, *(grid.raster(n, pd.Index([])) for n in covariates)]
    flat = [
        a.variable.set_dims(cells.sizes).transpose(*cells.dims).values.ravel()
        for a in arrays
        if a is not None
    ]
    return [""] * cells.size, np.stack(flat, 1).astype(float)

"""Chooses the kind of prior for a table, and makes a trial fit of it."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from gsp_jax.filling.fitting.field.clouds import hold_out_clouds, hold_out_vertices, number_clouds
from gsp_jax.filling.fitting.field.graph import prepare
from gsp_jax.filling.fitting.field.priors import field_trial
from gsp_jax.filling.fitting.held_out import (
    Split,
    deal,
    hold_out,
    hold_out_stations,
    spans_many_rows,
    split,
)
from gsp_jax.filling.fitting.stations.priors import SHORT_RECORD, Trial, learned_trial, matern_trial
from gsp_jax.filling.fitting.stations.roles import (
    among,
    constant_stations,
    never_changes,
    strongest_neighbours,
)
from gsp_jax.filling.fitting.transform import (
    Bounds,
    Latent,
    choose_units,
    declared_range,
    plain_units,
    working_type,
)
from gsp_jax.filling.model.features import Neighbours
from gsp_jax.filling.model.units import Units
from gsp_jax.graphs.fourier import Graph, fourier_basis
from gsp_jax.graphs.sparse import SparseLaplacian, host_matrix
from gsp_jax.priors import kriging

LARGEST_LEARNED = 500
"""The most vertices of a sparse graph that get a full covariance, whose cost grows with N³."""


class Choice(NamedTuple):
    units: Units
    stations: np.ndarray  # Those that have a prior. The next three are of these alone.
    neighbours: Neighbours | None  # What a network needs. With none, there is no network.
    split: Split
    trial: Trial | None  # None if there are none.
    constant: np.ndarray  # For every station, whether it never changes.
    rows: slice = slice(0, None)  # Those that the trial was fitted to.


def choose_priors(L: Graph, table: np.ndarray, ordered: bool, bounds: Bounds | None) -> Choice:
    """With no `bounds`, the readings are taken for Gaussian as they are."""
    if isinstance(L, SparseLaplacian) and L.shape[0] > LARGEST_LEARNED:
        return _field(L, table, ordered, bounds)
    return choose_station_priors(L, table, ordered, bounds)


def choose_station_priors(
    L: Graph, table: np.ndarray, ordered: bool, bounds: Bounds | None
) -> Choice:
    """A full covariance: learned, or for a short record perhaps Matérn's."""
    graph, dtype = host_graph(L), working_type(table)
    constant = constant_stations(table, strongest_neighbours(graph.laplacian(), dtype))
    inside = np.flatnonzero(~constant).astype(np.int32)
    if np.isnan(table[:, inside]).all():
        inside = inside[:0]
    seen = ~np.isnan(table[:, inside])
    held = hold_out(seen) | hold_out_stations(seen) if len(inside) else seen
    parts = split(held, seen)
    units = _station_units(graph, table, inside, parts, bounds)
    if not len(inside):
        return Choice(units, inside, None, parts, None, constant)

    graph, own_units = among(graph, inside), units.of(inside)
    # Empty rows at either end say nothing, and EM would learn a trend's end from its guess at them.
    read = np.flatnonzero(seen.any(1))
    rows = slice(read[0], read[-1] + 1) if ordered else slice(0, None)
    record, held, tuning = table[rows][:, inside], held[rows], parts.tuning[rows]
    latent = linear = Latent.of(record, own_units)
    if own_units.rooted.any():
        linear = Latent.of(record, own_units, linear=True)

    def error(trial: Trial) -> float:
        errors = latent.factor * (trial.fitted.completion.latent - latent.table)
        return float(np.linalg.norm(errors[tuning]))

    trials, depth = [], np.median(seen.sum(0)[seen.any(0)])
    if depth <= SHORT_RECORD:
        trials.append(matern_trial(graph, latent, held, ordered))
    if depth > 1:
        trials.append(learned_trial(graph, latent, linear, held, tuning, ordered))
    neighbours = strongest_neighbours(graph.laplacian(), dtype)
    return Choice(units, inside, neighbours, parts, min(trials, key=error), constant, rows)


def _station_units(
    graph: kriging.Graph, table: np.ndarray, inside: np.ndarray, parts: Split, bounds: Bounds | None
) -> Units:
    """For a station with no prior, the origin is its value, and the unit is the doubt about it."""
    units = plain_units(table, False, *declared_range(bounds or (None, None), None))
    counts = np.sum(~np.isnan(table), 0)
    # That n readings agree leaves a chance of about 1/n that the next will not.
    units = dataclasses.replace(units, unit=units.unit / counts.clip(1))
    if not len(inside):
        noise = np.where(counts > 0, units.unit**2, np.inf)
        mean, covariance = kriging.krige(graph, units.origin, noise, units.unit.max() ** 2)
        origin = np.where(counts > 0, units.origin, mean)
        return dataclasses.replace(units, origin=origin, unit=np.sqrt(covariance.diagonal()))
    own = _units(table[:, inside], parts, bounds, shared=False)
    for whole, part in zip(jax.tree.leaves(units), jax.tree.leaves(own), strict=True):
        whole[inside] = part
    units.low[:] = np.where(units.origin >= own.low[0], own.low[0], units.low)
    return units


def _units(table: np.ndarray, parts: Split, bounds: Bounds | None, shared: bool) -> Units:
    if bounds is None:
        return plain_units(table, shared)
    return choose_units(table, parts, bounds, shared)


def _field(L: SparseLaplacian, table: np.ndarray, ordered: bool, bounds: Bounds | None) -> Choice:
    graph, constant = prepare(L, working_type(table)), never_changes(table)
    order, dtype = np.asarray(graph.L.order), graph.moments.dtype
    if constant.any():  # Finding a large graph's neighbours takes long.
        constant = constant_stations(table, strongest_neighbours(host_matrix(L), dtype))
    table = table[:, order]
    seen = ~np.isnan(table)
    whole = hold_out_vertices(graph.matrix, seen)
    held = hold_out_clouds(graph.matrix, seen) | whole
    if spans_many_rows(held):
        parts, neighbours = split(held, seen), strongest_neighbours(graph.matrix, dtype)
    else:  # A network would learn the few rows by heart, and other regions of them would not tell.
        parts, neighbours = deal(held, graph.regions, number_clouds(graph.matrix, held)), None
    units = _units(table, parts, bounds, shared=True)
    # Whole vertices are too few to choose a shape by. They are for the calibration alone.
    trial = field_trial(graph, Latent.of(table, units).table, held, parts.tuning & ~whole, ordered)
    return Choice(units, order, neighbours, parts, trial, constant)


def host_graph(L: Graph) -> kriging.Graph:
    basis = fourier_basis(L)
    if np.iscomplexobj(basis.eigenvectors):
        raise TypeError("L must be real to learn from readings")
    return kriging.Graph(
        *(np.asarray(a, np.float64) for a in (basis.eigenvalues, basis.eigenvectors))
    )

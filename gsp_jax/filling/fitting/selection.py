"""Chooses the kind of prior for a table, and makes a trial fit of it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from gsp_jax.filling.fitting.field.clouds import hold_out_clouds, hold_out_vertices, number_clouds
from gsp_jax.filling.fitting.field.graph import prepare
from gsp_jax.filling.fitting.field.priors import field_trial
from gsp_jax.filling.fitting.held_out import Split, hold_out, spans_many_rows, split
from gsp_jax.filling.fitting.stations import em
from gsp_jax.filling.fitting.stations.priors import (
    SHORT_RECORD,
    Fitted,
    Trial,
    learned_trial,
    matern_trial,
)
from gsp_jax.filling.fitting.stations.roles import (
    among,
    never_changes,
    roles_of,
    strongest_neighbours,
)
from gsp_jax.filling.fitting.stations.unobserved import fit_outside
from gsp_jax.filling.fitting.transform import Bounds, choose_units, plain_units
from gsp_jax.filling.model.features import Neighbours
from gsp_jax.filling.model.outside import Outside
from gsp_jax.filling.model.units import Units
from gsp_jax.graphs.fourier import Graph, fourier_basis
from gsp_jax.graphs.sparse import SparseLaplacian, host_matrix
from gsp_jax.priors import kriging

LARGEST_LEARNED = 500
"""The most vertices of a sparse graph that get an autoregression, whose cost grows with N³."""


class Choice(NamedTuple):
    units: Units
    stations: np.ndarray  # Those that have a prior. The next three are of these alone.
    neighbours: Neighbours | None  # What a network needs. With none, there is no network.
    split: Split
    trial: Trial | None  # None if there are none.
    outside: Callable[[Fitted | None], Outside | None] = lambda _: None
    constant: tuple[int, ...] = ()
    clouds: np.ndarray | None = None  # In a few images, which cloud each held-out reading is under.


def choose_priors(L: Graph, table: np.ndarray, ordered: bool, bounds: Bounds | None) -> Choice:
    """With no `bounds`, the readings are taken for Gaussian as they are."""
    if isinstance(L, SparseLaplacian) and L.shape[0] > LARGEST_LEARNED:
        return _field(L, table, ordered, bounds)
    return choose_station_priors(L, table, ordered, bounds)


def choose_station_priors(
    L: Graph, table: np.ndarray, ordered: bool, bounds: Bounds | None
) -> Choice:
    """A full covariance: learned, or for a short record perhaps Matérn's."""
    dtype = jax.dtypes.canonicalize_dtype(table.dtype)
    graph, seen = host_graph(L), ~np.isnan(table)
    everywhere = strongest_neighbours(graph.laplacian(), dtype)
    roles = roles_of(table, everywhere)
    held = hold_out(seen & np.isin(np.arange(len(graph.U)), roles.inside))
    parts = split(held)
    units = plain_units(table) if bounds is None else choose_units(table, parts, bounds)
    latent = units.to_latent(units.centre(table)).astype(dtype)

    def learned() -> Choice:
        inside = roles.inside.astype(np.int32)
        own, trial, neighbours = Split(*(part[:, inside] for part in parts)), None, everywhere
        if len(inside):
            reduced = among(graph, inside)
            neighbours = strongest_neighbours(reduced.laplacian(), dtype)
            trial = learned_trial(reduced, latent[:, inside], own.held, own.tuning, ordered)

        def outside(fitted: Fitted | None) -> Outside | None:
            return fit_outside(graph, latent, roles, None if fitted is None else fitted.completion)

        return Choice(units, inside, neighbours, own, trial, outside, tuple(roles.constant))

    def matern() -> Choice:
        trial = matern_trial(graph, latent, held, ordered)
        everyone = np.arange(len(graph.U), dtype=np.int32)
        return Choice(units, everyone, everywhere, parts, trial)

    def error(choice: Choice) -> float:
        if choice.trial is None:
            return np.inf
        own = latent[:, choice.stations]
        return em.held_out_error(choice.trial.fitted.completion, own, choice.split.tuning)

    depth = np.median(seen.sum(0)[seen.any(0)])
    if depth > SHORT_RECORD or len(roles.constant):
        return learned()
    return matern() if depth <= 1 else min(matern(), learned(), key=error)


def _field(L: SparseLaplacian, table: np.ndarray, ordered: bool, bounds: Bounds | None) -> Choice:
    graph = prepare(L, jax.dtypes.canonicalize_dtype(table.dtype))
    constant = _constant_stations(L, table)
    order, dtype = np.asarray(graph.L.order), graph.moments.dtype
    table = table[:, order]
    whole = hold_out_vertices(graph.matrix, ~np.isnan(table))
    held = hold_out_clouds(graph.matrix, ~np.isnan(table)) | whole
    if spans_many_rows(held):
        parts, clouds = split(held), None
        neighbours = strongest_neighbours(graph.matrix, dtype)
    else:  # A network would learn the few rows by heart, and other regions of them would not tell.
        parts, clouds = split(held, graph.regions), number_clouds(graph.matrix, held)
        neighbours = None
    units = plain_units(table) if bounds is None else choose_units(table, parts, bounds)
    latent = units.to_latent(units.centre(table)).astype(dtype)
    # Whole vertices are too few to choose a shape by. They are for the calibration alone.
    trial = field_trial(graph, latent, held, parts.tuning & ~whole, ordered)
    return Choice(units, order, neighbours, parts, trial, constant=constant, clouds=clouds)


def _constant_stations(L: SparseLaplacian, table: np.ndarray) -> tuple[int, ...]:
    if not never_changes(table).any():  # Finding a large graph's neighbours takes long.
        return ()
    neighbours = strongest_neighbours(host_matrix(L), table.dtype)
    return tuple(roles_of(table, neighbours).constant)


def host_graph(L: Graph) -> kriging.Graph:
    basis = fourier_basis(L)
    if np.iscomplexobj(basis.eigenvectors):
        raise TypeError("L must be real to learn from readings")
    return kriging.Graph(
        *(np.asarray(a, np.float64) for a in (basis.eigenvalues, basis.eigenvectors))
    )

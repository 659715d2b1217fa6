"""Chooses the kind of prior for a group of series, and makes a trial fit of it."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.sparse

from gsp_jax.filling.fitting.field.clouds import hold_out_clouds, hold_out_vertices, number_clouds
from gsp_jax.filling.fitting.field.graph import LargeGraph, prepare
from gsp_jax.filling.fitting.field.priors import field_trial
from gsp_jax.filling.fitting.held_out import Split, deal, spans_many_rows, split
from gsp_jax.filling.fitting.series import Series, units_of
from gsp_jax.filling.fitting.stations.priors import SHORT_RECORD, Trial, learned_trial, matern_trial
from gsp_jax.filling.fitting.stations.roles import among, constant_stations, never_changes
from gsp_jax.filling.fitting.transform import Latent, working_type
from gsp_jax.filling.history.neighbours import strongest_neighbours, without_outliers
from gsp_jax.filling.history.quantities import Bounds
from gsp_jax.filling.model.features import Neighbours
from gsp_jax.filling.model.units import Units
from gsp_jax.graphs.fourier import (
    NEGATIVE,
    NOT_A_LAPLACIAN,
    Basis,
    Graph,
    checked_laplacian,
)
from gsp_jax.graphs.sparse import SparseLaplacian, host_matrix
from gsp_jax.learning import kriging
from gsp_jax.learning.shrinkage import Columns
from gsp_jax.numerics import checks
from gsp_jax.recovery.conditioning import is_dense


class Selected(NamedTuple):
    """Some series side by side, with the priors that were chosen for them on held-out readings."""

    table: np.ndarray
    units: Units
    constant: np.ndarray  # For every column, whether it never changes.
    stations: np.ndarray  # The columns that have a prior. The rest is of these alone.
    ends: tuple[int, ...]  # Of each series.
    neighbours: Neighbours | None  # What a network needs. With none, there is no network.
    split: Split
    trial: Trial | None  # None if there are none.
    rows: slice = slice(0, None)  # Those that the trial was fitted to.
    offset: np.ndarray | None = None  # A latent table that adds to the levels of a field.


def is_large(L: Graph) -> bool:
    return isinstance(L, SparseLaplacian) and not is_dense("table", L.shape[0])


def select_station_priors(graph: kriging.Graph, series: list[Series], ordered: bool) -> Selected:
    """A full covariance: learned, or for a short record perhaps Matérn's."""
    table, units, constant, _, parts = jax.tree.map(lambda *a: np.hstack(a), *series)
    size = len(graph.U)
    inside = np.hstack([number * size + one.inside for number, one in enumerate(series)])
    ends = tuple(np.cumsum([len(one.inside) for one in series]).tolist())
    selected = Selected(table, units, constant, inside, ends, None, parts, None)
    if not len(inside):
        return selected

    columns = Columns(graph, inside, [among(graph, one.inside) for one in series])
    own_units, seen = units.of(inside), ~np.isnan(table[:, inside])
    # Empty rows at either end say nothing, and EM would learn a trend's end from its guess at them.
    read = np.flatnonzero(seen.any(1))
    rows = slice(read[0], read[-1] + 1) if ordered else slice(0, None)
    record, held, tuning = table[rows][:, inside], parts.held[rows], parts.tuning[rows]
    latent = linear = Latent.of(record, own_units)
    if own_units.rooted.any():
        linear = Latent.of(record, own_units, linear=True)

    def error(trial: Trial) -> float:
        errors = latent.factor * (trial.fitted.completion.latent - latent.table) * tuning
        sizes = [np.nansum(errors[:, part] ** 2) for part, _ in columns.series()]
        return float(np.sum(np.log([size for size in sizes if size])))

    trials, depth = [], np.median(seen.sum(0)[seen.any(0)])
    if depth <= SHORT_RECORD:
        trials.append(matern_trial(columns, latent, held, ordered))
    if depth > 1:
        trials.append(learned_trial(columns, latent, linear, held, tuning, ordered))
    neighbours = _neighbours(columns, latent.table.dtype)
    return selected._replace(neighbours=neighbours, trial=min(trials, key=error), rows=rows)


def _neighbours(columns: Columns, dtype: np.dtype) -> Neighbours:
    """Each column's, within its own series."""
    blocks = [graph.laplacian() for _, graph in columns.series()]
    return strongest_neighbours(scipy.linalg.block_diag(*blocks), dtype)


class FieldSeries(NamedTuple):
    """A series on a large graph."""

    series: Series
    graph: LargeGraph
    whole: np.ndarray  # The held-out readings of vertices that are held out whole.
    neighbours: Neighbours | None

    @classmethod
    def of(
        cls, L: SparseLaplacian, whole_table: np.ndarray, bounds: Bounds | None
    ) -> "FieldSeries":
        graph, constant = prepare(L, working_type(whole_table)), never_changes(whole_table)
        order, dtype = np.asarray(graph.L.order), graph.moments.dtype
        if constant.any():  # Finding a large graph's neighbours takes long.
            constant = constant_stations(whole_table, strongest_neighbours(host_matrix(L), dtype))
        table = whole_table[:, order]
        seen = ~np.isnan(table)
        whole = hold_out_vertices(graph.matrix, seen)
        held = hold_out_clouds(graph.matrix, seen) | whole
        if spans_many_rows(held):
            parts, neighbours = split(held, seen), strongest_neighbours(graph.matrix, dtype)
        else:  # A network would learn the few rows by heart, and other regions would not tell.
            parts, neighbours = deal(held, graph.regions, number_clouds(graph.matrix, held)), None
        units = units_of(table, parts, bounds, shared=True)
        return cls(Series(whole_table, units, constant, order, parts), graph, whole, neighbours)

    def slope_on(self, guess: np.ndarray) -> float:
        """The least-squares slope of its differences along the edges on those of a latent guess.

        What a guess says beyond the neighbours counts so, as under an intrinsic prior.
        """
        series, edges = self.series, scipy.sparse.triu(self.graph.matrix, 1, "coo")
        known = np.where(series.everywhere(series.split.held), np.nan, series.latent())
        own, guessed = (
            a[:, series.inside[edges.row]] - a[:, series.inside[edges.col]] for a in (known, guess)
        )
        return float(np.nansum(own * guessed) / (np.sum(guessed[~np.isnan(own)] ** 2) or 1))

    def selected(self, ordered: bool, offset: np.ndarray | None) -> Selected:
        table, units, constant, order, parts = self.series
        latent = self.series.latent() if offset is None else self.series.latent() - offset
        # Whole vertices are too few to choose a shape by. They are for the calibration alone.
        trial = field_trial(
            self.graph, latent[:, order], parts.held, parts.tuning & ~self.whole, ordered
        )
        return Selected(
            table,
            units,
            constant,
            order,
            (len(order),),
            self.neighbours,
            parts,
            trial,
            offset=offset,
        )


def host_graph(L: Graph) -> kriging.Graph:
    """Computes the Fourier basis in float64, once any edge of outlying strength is capped.

    Two stations at one site would otherwise set the scale of all frequencies.
    """
    if isinstance(L, Basis):
        U, eigenvalues = np.asarray(L.eigenvectors), np.asarray(L.eigenvalues)
        matrix = (U * eigenvalues.astype(np.float64)) @ U.T
    else:
        matrix = np.asarray(L.todense() if isinstance(L, SparseLaplacian) else checked_laplacian(L))
    if np.iscomplexobj(matrix):
        raise TypeError("L must be real to learn from readings")
    eigenvalues, U = np.linalg.eigh(matrix := matrix.astype(np.float64))
    checks.screen(eigenvalues, eigenvalues[0] >= -NEGATIVE * eigenvalues[-1], NOT_A_LAPLACIAN)
    weights = np.diag(matrix.diagonal()) - matrix
    if (capped := without_outliers(weights, weights.max(1))) is not weights:
        eigenvalues, U = np.linalg.eigh(np.diag(capped.sum(1)) - capped)
    return kriging.Graph(eigenvalues, U)

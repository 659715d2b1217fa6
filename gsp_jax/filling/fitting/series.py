"""A series is one real quantity at all stations: a variable, an angle's cosine, or a guess."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from gsp_jax.filling.fitting.held_out import Split, hold_out_together, split
from gsp_jax.filling.fitting.stations.roles import constant_stations
from gsp_jax.filling.fitting.transform import choose_units, own_floors, plain_units, working_type
from gsp_jax.filling.history.neighbours import strongest_neighbours
from gsp_jax.filling.history.quantities import Bounds, declared_range
from gsp_jax.filling.history.table import mean_of_readings, reading_counts
from gsp_jax.filling.model.units import Units
from gsp_jax.learning import kriging

_FEWEST_FOR_OWN_UNITS = 4  # Readings of a typical station.


class Series(NamedTuple):
    table: np.ndarray
    units: Units
    constant: np.ndarray  # For every station, whether it never changes.
    inside: np.ndarray  # The stations that get a prior.
    split: Split  # Of those alone.

    def latent(self) -> np.ndarray:
        latent = self.units.to_latent(self.units.centre(self.table))
        return latent.astype(working_type(self.table))

    def everywhere(self, mask: np.ndarray) -> np.ndarray:
        """Extends one of the split's masks to all stations."""
        whole = np.zeros(self.table.shape, mask.dtype)
        whole[:, self.inside] = mask
        return whole

    def with_guess(self, latent: np.ndarray) -> "Series":
        """The series that is a guess at this one's latent values, and has no gap."""
        zeros = np.zeros(len(self.constant))
        units = Units(zeros, zeros + 1, zeros - np.inf, zeros + np.inf, self.units.rooted)
        nothing = Split(*(np.zeros_like(part) for part in self.split))
        return Series(units.from_latent(latent), units, zeros > 0, self.inside, nothing)


def prepare_series(
    graph: kriging.Graph, tables: list[np.ndarray], bounds: list[Bounds | None]
) -> list[Series]:
    """Chooses each table's held-out readings and its units.

    With no `bounds`, a table's readings are taken for Gaussian as they are.
    """
    neighbours = strongest_neighbours(graph.laplacian(), working_type(tables[0]))
    constants = [constant_stations(table, neighbours) for table in tables]
    seen = [~np.isnan(table) for table in tables]
    changing = [~c & (s & ~c).any() for c, s in zip(constants, seen, strict=True)]
    order, prepared = _station_order(graph, np.vstack(tables)), []
    in_order = [order[is_changing[order]] for is_changing in changing]
    for number, held in enumerate(hold_out_together(seen, in_order)):
        table, inside = tables[number], in_order[number]
        parts = split(held[:, inside], seen[number][:, inside])
        units = _station_units(graph, table, inside, parts, bounds[number])
        prepared.append(Series(table, units, constants[number], inside, parts))
    return prepared


def _station_order(graph: kriging.Graph, table: np.ndarray) -> np.ndarray:
    """An order of the stations that does not depend on the one in which they were given.

    Held-out readings and random draws are dealt out in it. Stations are told apart by a hash of
    their gaps; then by a random projection of their z-scores, which no unit changes and rounding
    hardly moves; then by their neighbours.
    """
    weights = np.random.default_rng(0).integers(-(2**20), 2**20, len(table))
    centred = np.nan_to_num(table - mean_of_readings(table.astype(np.float64), 0))
    gaps = weights @ np.isnan(table)
    course = np.float32(
        weights @ centred / np.linalg.norm(centred, axis=0).clip(np.finfo(float).tiny)
    )
    around = np.float32(graph.covariance(kriging.Shape()) @ (gaps + course))
    # Like stations would be next to each other, and so be held out together.
    return np.random.default_rng(0).permutation(np.lexsort((around, course, gaps))).astype(np.int32)


def units_of(table: np.ndarray, parts: Split, bounds: Bounds | None, shared: bool) -> Units:
    if bounds is None:
        return plain_units(table, shared)
    return choose_units(table, parts, bounds, shared)


def _station_units(
    graph: kriging.Graph, table: np.ndarray, inside: np.ndarray, parts: Split, bounds: Bounds | None
) -> Units:
    """Chooses each station's origin and unit.

    For a station with no prior, the origin is its value, and the unit is its deviation.
    """
    units = plain_units(table, False, *declared_range(bounds or (None, None), None))
    counts = reading_counts(table)
    # That n readings agree leaves a chance of about 1/n that the next will not.
    units = dataclasses.replace(units, unit=units.unit / counts.clip(1))
    if not len(inside):
        noise = np.where(counts > 0, units.unit**2, np.inf)
        mean, covariance = kriging.krige(graph, units.origin, noise, units.unit.max() ** 2)
        origin = np.where(counts > 0, units.origin, mean)
        return dataclasses.replace(units, origin=origin, unit=np.sqrt(covariance.diagonal()))
    is_short = np.median(counts[counts > 0]) < _FEWEST_FOR_OWN_UNITS
    own = units_of(table[:, inside], parts, bounds, shared=bool(is_short))
    for whole, part in zip(jax.tree.leaves(units), jax.tree.leaves(own), strict=True):
        whole[inside] = part
    units.low[:] = np.where(units.origin >= own.low[0], own.low[0], units.low)
    if bounds is not None and bounds[0] is None:
        units.low[:] = np.maximum(units.low, own_floors(table))
    return units

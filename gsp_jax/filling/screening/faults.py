"""Finds readings that cannot be true: fill codes, lone spikes and stuck runs.

This comes before any fit, which one absurd reading would ruin, so it uses ranks and no model.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import ArrayLike

from gsp_jax.filling.history.neighbours import strongest_neighbours
from gsp_jax.filling.history.quantities import (
    Bounds,
    Quantity,
    crowds,
    declared_range,
    lowest_usual,
    quantities_of,
    require_within,
)
from gsp_jax.filling.history.table import (
    checked_history,
    mean_of_readings,
    quantiles,
    reading_counts,
)
from gsp_jax.filling.model.features import Neighbours
from gsp_jax.filling.model.nearest_readings import nearest_readings
from gsp_jax.filling.screening.fill_codes import find_fill_codes, is_among
from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.fourier import Graph, dense_laplacian, vertex_count
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.graphs.sparse import SparseLaplacian, host_matrix

_FEWEST_READINGS = 40  # In the table, for anything to be called unusual.
_FEWEST_ROWS = 12  # For a station to have a level of its own.
_FEWEST_WITNESSES = 2
_TAIL_READINGS, _TAIL_SHARE = 6, 0.001  # The tail of the isolations is measured this far in.
_ODDS = 1000  # Against a sound table's having a reading so isolated, or a run so long.
_MARGIN = 1.5  # On the isolation that those odds allow, since real tails are heavier than fitted.
_SHORTEST_RUN = 6
_MISFIT = 2  # A stuck run is this many times as far from its neighbours as the station usually is.
_ALIKE, _MOST_COMPARED = 0.5, 3000  # With no graph: a neighbour's correlation, and the stations.
_NAMED = 5
_LEVEL_AND_SPAN = (0.05, 0.5, 0.95)  # The quantiles that standardise a station.
_INNER_RANK = 4  # The tail is measured a second time, this many times as far in.
_REPEAT_CHANCES = (1e-3, 0.99)  # The range within which a repeat's chance is believed.


class Faults(NamedTuple):
    """Masks, shaped like the table."""

    codes: np.ndarray
    spikes: np.ndarray
    stuck: np.ndarray

    @property
    def any_kind(self) -> np.ndarray:
        return self.codes | self.spikes | self.stuck

    def removed_from(self, table: np.ndarray) -> np.ndarray:
        return np.where(self.any_kind, np.nan, table)


HostLaplacian: TypeAlias = np.ndarray | scipy.sparse.csr_array

KINDS = ("a fill code", "a spike", "stuck")


@takes_graph
def find_suspects(L: Graph | None, readings: ArrayLike, ordered: bool = True) -> np.ndarray:
    """Finds the readings that `fill`, `fit_model` and `fit_prior` do not learn from.

    They are fill codes such as −999, lone spikes, and runs of one value while the neighbours move.
    Set them to NaN to have them filled.

    Args:
        L: A Laplacian or its basis. With None, a station's neighbours are those that move most
            like it.
        readings: (T, N), (N,) or (T, N, V), with NaN where nothing was measured.
        ordered: Whether the rows are times in order. If not, no run is looked for.

    Returns:
        Booleans, shaped like the readings.

    Raises:
        TypeError: If the readings are traced, or are not real numbers.
        ValueError: If the readings have another shape, are infinite, or are all missing or all fill
            codes.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(300, 1)) + rng.normal(0, 0.1, (300, 4))
        >>> readings = truth.copy()
        >>> readings[::3, 2] = np.nan
        >>> readings[7, 2] = -9999
        >>> np.argwhere(gsp.find_suspects(None, readings)).tolist()
        [[7, 2]]
    """
    table = checked_history(readings, "readings", None if L is None else vertex_count(L))
    faults = faults_by_variable(host_laplacian(L), table, ordered, [None] * table.shape[-1])
    return faults.any_kind.reshape(np.shape(readings))


class Screened(NamedTuple):
    table: np.ndarray  # (T, N, V), as given.
    trusted: np.ndarray  # The same, with NaN for suspects.
    quantities: list[Quantity]


def screened(
    L: Graph | None,
    readings: ArrayLike,
    name: str,
    ordered: bool,
    bounds: Bounds | Sequence[Bounds] = (None, None),
    circular: float | Sequence[float | None] | None = None,
) -> Screened:
    """Checks the readings, and warns of the first few that are suspect."""
    table = checked_history(readings, name, None if L is None else vertex_count(L))
    quantities = quantities_of(bounds, circular, count := table.shape[-1])
    for variable, quantity in enumerate(quantities):
        own = name if count == 1 else f"variable {variable} of {name}"
        require_within(table[..., variable], own, *declared_range(*quantity))
    turns = [quantity.circular for quantity in quantities]
    faults = faults_by_variable(host_laplacian(L), table, ordered, turns)
    if len(entries := np.argwhere(faults.any_kind)):
        named = "; ".join(
            f"{table[row, column, v]:g} at row {row}, column {column}"
            f"{f', variable {v}' * (count > 1)} ({kind_at(faults, row, column, v)})"
            for row, column, v in entries[:_NAMED]
        )
        warnings.warn(
            f"{name} holds {len(entries):,} suspect readings, which are not learned from: {named}. "
            "gsp.find_suspects gives them all",
            stacklevel=5,
        )
    return Screened(table, faults.removed_from(table), quantities)


def faults_by_variable(
    L: HostLaplacian | None,
    table: np.ndarray,
    ordered: bool,
    turns: Sequence[float | None],
    genuine: Sequence[float] = (),
) -> Faults:
    """Finds the faults in each variable of a (T, N, V) table."""
    found = [find_faults(L, table[..., v], ordered, turn, genuine) for v, turn in enumerate(turns)]
    return Faults(*(np.stack(masks, -1) for masks in zip(*found, strict=True)))


def kind_at(faults: Faults, *entry: int) -> str:
    return next(kind for kind, mask in zip(KINDS, faults, strict=True) if mask[entry])


def find_faults(
    L: HostLaplacian | None,
    table: np.ndarray,
    ordered: bool,
    circular: float | None = None,
    genuine: Sequence[float] = (),
) -> Faults:
    """Angles are not judged, since no direction is absurd."""
    none = np.zeros(table.shape, bool)
    if circular is not None or np.isnan(table).all():
        return Faults(none, none, none)
    doubted = ~is_among(table, genuine)
    codes = np.isin(table, find_fill_codes(table)) & doubted
    if (codes | np.isnan(table)).all():
        raise ValueError(f"every reading is a fill code, such as {table[codes][0]:g}")
    table = np.where(codes, np.nan, table)
    has_neighbours = L is not None or table.shape[1] <= _MOST_COMPARED
    if not has_neighbours or np.sum(~np.isnan(table)) < _FEWEST_READINGS:
        return Faults(codes, none, none)
    z = _robustly_standard(_unskewed(table.astype(np.float64)))
    neighbours = strongest_neighbours(-_likeness(z) if L is None else L, table.dtype)
    spikes = _spikes(z, neighbours, ordered)
    stuck = _stuck(table, np.where(spikes, np.nan, z), neighbours) if ordered else none
    return Faults(codes, spikes & doubted, stuck & doubted)


def _likeness(z: np.ndarray) -> np.ndarray:
    """The correlations of stations that clearly move together, and 0 for the others."""
    bounded, seen = np.nan_to_num(z).clip(-1, 1), 1.0 * ~np.isnan(z)
    powers = (bounded**2).T @ seen
    correlation = bounded.T @ bounded / np.sqrt(powers * powers.T).clip(1e-9)
    return correlation * (correlation > _ALIKE) * (seen.T @ seen >= _FEWEST_READINGS)


def host_laplacian(L: Graph | None) -> HostLaplacian | None:
    if L is None:
        return None
    if isinstance(L, SparseLaplacian):
        return host_matrix(L)
    if isinstance(L, Basis):
        U = np.asarray(L.eigenvectors)
        return ((U * np.asarray(L.eigenvalues)) @ U.conj().T).real
    return np.asarray(dense_laplacian(L)).real


def _unskewed(table: np.ndarray) -> np.ndarray:
    """The root of the height above a floor, if the readings crowd against one."""
    floor = lowest_usual(table)
    return np.sign(table - floor) * np.sqrt(abs(table - floor)) if crowds(table, floor) else table


def _robustly_standard(table: np.ndarray) -> np.ndarray:
    """Less each station's median, over the span of its middle nine tenths."""
    stations = table if len(table) >= _FEWEST_ROWS else table.reshape(-1, 1)
    counts, (low, median, high) = (
        reading_counts(stations),
        quantiles(stations, _LEVEL_AND_SPAN),
    )
    span = high - low
    typical = np.median(span[span > 0]) if (span > 0).any() else np.nanstd(table) or 1
    return (table - median) / np.where((span > 0) & (counts >= _FEWEST_ROWS), span, typical)


def _around(z: np.ndarray, neighbours: Neighbours) -> list[np.ndarray]:
    """The readings of each station's first neighbour, of its second, and so on."""
    real = np.asarray(neighbours.index) != np.arange(z.shape[1])
    return [
        np.where(is_real, z[:, index], np.nan)
        for index, is_real in zip(neighbours.index, real, strict=True)
    ]


def _spikes(z: np.ndarray, neighbours: Neighbours, ordered: bool) -> np.ndarray:
    """Readings far beyond all their witnesses: the neighbours, and their own last and next.

    How far is too far comes from the table's own tail, so showers and jams set a high bar.
    """
    witnesses = _around(z, neighbours)
    if ordered:
        nearest, nothing = nearest_readings(z), np.full_like(z[:1], np.nan)
        before = np.where(np.isfinite(nearest.since), nearest.before, np.nan)
        after = np.where(np.isfinite(nearest.until), nearest.after, np.nan)
        witnesses += [np.vstack([nothing, before[:-1]]), np.vstack([after[1:], nothing])]
    count = np.array([~np.isnan(witness) for witness in witnesses]).sum(0, np.int8)
    tops = {sign: _nearly_highest(witnesses, sign, count) for sign in (1, -1)}
    # Where the witnesses are high themselves, as in a storm, the readings differ more.
    above, below = ((sign * z - top) / (1 + top.clip(0)) for sign, top in tops.items())
    judged = ~np.isnan(z) & (count >= _FEWEST_WITNESSES)
    isolation = np.where(judged, np.maximum(above, below).clip(0), 0)
    if judged.sum() < _FEWEST_READINGS:
        return np.zeros(z.shape, bool)
    return isolation > _greatest_credible(isolation[judged])


def _greatest_credible(isolations: np.ndarray) -> float:
    """An exponential tail through two ranks, carried on to the odds."""
    outer = max(_TAIL_READINGS, int(_TAIL_SHARE * len(isolations)))
    ranked = np.sort(isolations)[::-1]
    far, near = ranked[outer], ranked[_INNER_RANK * outer]
    rise = max(far - near, far / _INNER_RANK)
    limit = far + rise * np.log(_ODDS * outer) / np.log(_INNER_RANK)
    return _MARGIN * limit if limit > 0 else _ODDS


def _nearly_highest(witnesses: list[np.ndarray], sign: int, count: np.ndarray) -> np.ndarray:
    """The second highest, so that two spikes cannot vouch for each other; of a few, the highest."""
    first = second = np.full_like(witnesses[0], -np.inf)
    for witness in witnesses:
        value = np.where(np.isnan(witness), -np.inf, sign * witness)
        first, second = np.maximum(first, value), np.maximum(second, np.minimum(first, value))
    return np.where(count >= 2 * _FEWEST_WITNESSES, second, first)


def _stuck(table: np.ndarray, z: np.ndarray, neighbours: Neighbours) -> np.ndarray:
    """Runs of one value, too long for chance, in which the station parts from its neighbours."""
    seen, stuck = ~np.isnan(table), np.zeros(table.shape, bool)
    repeats = np.vstack([stuck[:1], table[1:] == nearest_readings(table).before[:-1]])
    # An extreme that most stations reach again, as dry days or saturated air do, may last.
    extremes = np.nanmin(table), lowest_usual(table), -lowest_usual(-table), np.nanmax(table)
    lasting = [value for value in extremes if np.mean((table == value).sum(0) > 1) > 0.5]
    counted = seen & ~np.isin(table, lasting)
    shortest = _shortest_unlikely_run(repeats, counted, seen.sum())

    for station in np.flatnonzero((repeats & counted).sum(0) >= shortest - 1):
        rows = np.flatnonzero(seen[:, station])
        others = z[np.ix_(rows, np.setdiff1d(neighbours.index[:, station], station))]
        misfit = z[rows, station] - mean_of_readings(others, 1)
        misfit[np.isnan(others).all(1)] = np.nan
        starts = np.flatnonzero(~repeats[rows, station])
        stops = np.r_[starts[1:], len(rows)]
        long = (stops - starts >= shortest[station]) & counted[rows[starts], station]
        for run in map(slice, starts[long], stops[long]):
            stuck[rows[run], station] = _has_parted(misfit[run], np.delete(misfit, run))
    return stuck


def _shortest_unlikely_run(repeats: np.ndarray, counted: np.ndarray, readings: int) -> np.ndarray:
    """Returns the length from which a station's run of equal readings is unlikely.

    Its chance of repeating a reading is its own, as for a weir, or the usual one if that is higher.
    """
    chances = (repeats & counted).sum(0) / counted.sum(0).clip(1)
    usual = np.median(chances[counted.any(0)]) if counted.any() else 1
    chances = np.maximum(chances, usual).clip(*_REPEAT_CHANCES)
    return np.maximum(_SHORTEST_RUN, 1 + np.log(_ODDS * readings) / -np.log(chances))


def _has_parted(during: np.ndarray, otherwise: np.ndarray) -> bool:
    """Given a station's misfit to its neighbours, in a run and outside it."""
    during, otherwise = during[~np.isnan(during)], otherwise[~np.isnan(otherwise)]
    if not len(during) or len(otherwise) < _SHORTEST_RUN:
        return False
    centre = np.median(otherwise)
    return bool(abs(during - centre).mean() > _MISFIT * np.median(abs(otherwise - centre)))

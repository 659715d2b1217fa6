"""The graph of named stations, from their coordinates or a list of edges."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse

from gsp_jax.filling.history.table import reading_counts
from gsp_jax.graphs.basis import FourierBasis
from gsp_jax.graphs.fourier import Graph
from gsp_jax.graphs.laplacian import laplacian
from gsp_jax.graphs.neighbors import geographic_graph, knn_graph
from gsp_jax.labelled import names as usual
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.names import (
    coordinate_headings,
    find_heading,
    key,
    keys_of,
    listed,
    positions,
)
from gsp_jax.labelled.places import Places, places_of
from gsp_jax.labelled.readings import Layout, Readings
from gsp_jax.numerics import checks
from gsp_jax.priors.places import coordinate_graph, coordinate_laplacian
from gsp_jax.recovery.conditioning import is_dense

_SELDOM = 1 / 3  # Of the longest record. Less may be one season alone.
_FARTHEST = 1e30  # A projected coordinate beyond this is a fill value.
_MOST_TO_LEAVE_OUT = 20  # Advice to leave out more columns than this would fill the screen.


def connect(readings: Readings, layout: Layout) -> None:
    """Gives the readings their places and graph. With a fitted model they need neither."""
    if layout.stations is not None:
        source = layout.stations.attrs.get("source", "stations")
        wanted = keys_of(readings.names)
        readings.places = places_in(named(layout.stations, wanted, source), readings, source)
    if layout.edges is not None:
        readings.adjacency = _from_edges(layout.edges, readings)
    elif readings.places is not None and readings.adjacency is None:
        (xy, geographic, *_), size = readings.places, len(readings.names)
        readings.by_distance = size > 1
        if size == 1:
            readings.adjacency = scipy.sparse.csr_array((1, 1))
        elif geographic:
            readings.adjacency = geographic_graph(xy[:, ::-1], layout.neighbors, sparse=True)
        else:
            readings.adjacency = knn_graph(xy, layout.neighbors, sparse=True)


def graph_to_fit(readings: Readings) -> Graph | None:
    """Returns the Laplacian that the fit uses.

    A station with few readings cannot show how it follows the others, so the graph alone must say
    it. If there is such a station and the graph only stands for the coordinates, it is replaced by
    the graph of a map's prior, which keeps the distances.
    """
    counts = reading_counts(readings.stacked(readings.values))
    seldom = (counts < _SELDOM * counts.max(0)).any()
    if seldom and readings.by_distance and readings.places:
        if not is_dense("table", len(counts)):
            return laplacian(coordinate_graph(*readings.places[:2]))
        eigenvalues, U = map(
            checks.host, np.linalg.eigh(coordinate_laplacian(*readings.places[:2]))
        )
        return FourierBasis(eigenvalues, U)
    return None if readings.adjacency is None else laplacian(readings.adjacency)


def known_names(layout: Layout) -> set[str]:
    """The key of every station that the graph or the model names."""
    names = list(layout.labels.stations) if layout.labels else []
    if layout.stations is not None:
        names += [name for labels in _possible_names(layout.stations) for name in labels.unique()]
    if layout.edges is not None:
        names += list(layout.edges.iloc[:, _ends(layout.edges)].to_numpy().ravel())
    return keys_of(names)


def lone_name(layout: Layout) -> str:
    """Names the station of a table that names none: the only known one, or else "0"."""
    known = known_names(layout)
    return known.pop() if len(known) == 1 else "0"


def _possible_names(stations: pd.DataFrame) -> list[pd.Index]:
    """Returns the index, and any column of labels too if the index may only count the rows."""
    if stations.index.dtype.kind not in "iu" or stations.index.name is not None:
        return [stations.index]
    coordinates = coordinate_headings(stations.columns)
    others = [
        c for c in range(stations.shape[1]) if not coordinates or c not in coordinates.columns
    ]
    columns = [pd.Index(stations.iloc[:, c]) for c in others]
    return columns if stations.attrs.get("unindexed") else [stations.index, *columns]


def named(stations: pd.DataFrame, wanted: set[str], source: str) -> pd.DataFrame:
    """Indexes the stations by the labels that hold most of the `wanted` keys."""
    if not (candidates := _possible_names(stations)):
        raise ValueError(f"{source} has no column of names: stations are matched by name")
    keys = [pd.Index(list(map(key, labels)), dtype=object) for labels in candidates]
    matches = [len(wanted & set(k)) for k in keys]
    best = [i for i, count in enumerate(matches) if count == max(matches)]
    headed = find_heading([candidates[i].name for i in best], usual.NAME)
    differ = any(not keys[i].equals(keys[best[0]]) for i in best)
    if headed is None and max(matches) and differ and candidates[best[0]] is not stations.index:
        ways = [Option("name", [candidates[i].name]) for i in best]
        raise Unsettled(f"{source}: several columns hold the stations' names", *ways)
    by_index = max(matches) and candidates[best[0]] is stations.index
    return stations.set_axis(candidates[best[0 if by_index else headed or 0]])


def places_in(stations: pd.DataFrame, readings: Readings, source: str) -> Places:
    """Looks up the stations in a table indexed by name. A name may repeat at one place."""
    spellings = stations.index.unique()
    _match(list({key(name): name for name in spellings[::-1]}.values()), source, readings)
    keys = stations.index.map(dict(zip(spellings, map(key, spellings), strict=True)))
    wanted = list(map(key, readings.names))
    places = places_of(stations[keys.isin(wanted)], source)
    found = pd.DataFrame(places.xy, keys[keys.isin(wanted)]).dropna(how="all")
    found = found[~found.reset_index(names="name").duplicated().to_numpy()]
    if found.index.has_duplicates:
        name = readings.names[wanted.index(found.index[found.index.duplicated()][0])]
        raise ValueError(f"{source}: duplicate station {name!r}, at another place")
    xy = found.reindex(wanted).to_numpy()
    limits = (360, 90) if places.geographic else (_FARTHEST, _FARTHEST)
    if len(bad := np.argwhere(~(abs(xy) <= limits))):
        row, axis = bad[0]
        raise ValueError(
            f"{source}: station {readings.names[row]!r} has the {places.axes[axis]} "
            f"{xy[row, axis]:g}"
        )
    return places._replace(xy=xy)


def _ends(edges: pd.DataFrame) -> list[int]:
    if edges.shape[1] < 2:
        raise ValueError("edges needs two columns of names, and perhaps one called weight")
    named = [find_heading(edges.columns, words) for words in (usual.SOURCE, usual.TARGET)]
    return [0, 1] if None in named else [column for column in named if column is not None]


def _from_edges(edges: pd.DataFrame, readings: Readings) -> scipy.sparse.csr_array:
    """Builds the undirected adjacency matrix. An edge may come twice, with the same weight."""
    source, pairs = edges.attrs.get("source", "edges"), edges.iloc[:, _ends(edges)].to_numpy()
    weights = np.ones(len(edges))
    if (column := find_heading(edges.columns, usual.WEIGHT)) is not None:
        weights = edges.iloc[:, column].to_numpy(float, na_value=np.nan)
    elif edges.shape[1] > 2:
        readings.notes.append(f"{source} has no column 'weight', so every edge weighs 1.")
    _match(list({key(name): name for name in pairs.ravel()}.values()), source, readings)

    index = positions(readings.names)
    found: dict[tuple[int, int], float] = {}
    for pair, weight in zip(pairs, weights, strict=True):
        if not 0 <= weight < np.inf:
            raise ValueError(f"{source}: the weight of {listed(pair)} must be a number, at least 0")
        if all(key(name) in index for name in pair):
            i, j = (index[key(name)] for name in pair)
            if found.get((i, j), weight) != weight:
                raise ValueError(f"{source}: duplicate edge {listed(pair)}, with another weight")
            found[i, j] = found[j, i] = weight
    rows, columns = np.array(list(found), int).reshape(-1, 2).T
    values = np.array(list(found.values()), float)
    return scipy.sparse.csr_array((values, (rows, columns)), (len(index), len(index)))


def _match(names: Sequence[object], source: str, readings: Readings) -> None:
    """Names the stations that only the readings have, which is an error, or only the graph."""
    spellings = {key(name): name for name in names}
    if absent := [name for name in readings.names if key(name) not in spellings]:
        cause = f"stations in the readings but missing from {source}: {listed(absent)}"
        can_go = readings.headed and len(absent) < min(len(readings.names), _MOST_TO_LEAVE_OUT)
        ways = [Option("ignore", absent, "if those are no stations")] if can_go else []
        raise Unsettled(cause, *ways)
    if unread := sorted(spellings.keys() - keys_of(readings.names)):
        left_out = listed([spellings[k] for k in unread], 100)
        readings.notes.append(
            f"Stations in {source} but missing from the readings, left out: {left_out}."
        )

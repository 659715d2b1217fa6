"""The graph of named stations, from their coordinates or a list of edges."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse

from gsp_jax.graphs.neighbors import geographic_graph, knn_graph
from gsp_jax.labelled import names as usual
from gsp_jax.labelled.names import find_heading, key, listed, repeated
from gsp_jax.labelled.readings import Layout, Places, Readings

_FARTHEST = 1e30  # A projected coordinate beyond this is a fill value.


def connect(readings: Readings, layout: Layout) -> None:
    """Gives the readings their places and graph. With a fitted model they need neither."""
    if layout.stations is not None:
        readings.places = _places(layout.stations, readings)
    if layout.edges is not None:
        readings.adjacency = _from_edges(layout.edges, readings)
    elif readings.places is not None and readings.adjacency is None:
        (xy, geographic), size = readings.places, len(readings.names)
        if size == 1:
            readings.adjacency = scipy.sparse.csr_array((1, 1))
        elif geographic:
            readings.adjacency = geographic_graph(xy[:, ::-1], layout.neighbors, sparse=True)
        else:
            readings.adjacency = knn_graph(xy, layout.neighbors, sparse=True)


def known_names(layout: Layout) -> set[str]:
    """The key of every station that the graph or the model names."""
    names = list(layout.labels.stations) if layout.labels else []
    if layout.stations is not None:
        names += list(layout.stations.index)
    if layout.edges is not None:
        names += list(layout.edges.iloc[:, _ends(layout.edges)].to_numpy().ravel())
    return set(map(key, names))


def _places(stations: pd.DataFrame, readings: Readings) -> Places:
    source = stations.attrs.get("source", "stations")
    if (twice := repeated(stations.index)) is not None:
        raise ValueError(f"{source}: duplicate station {stations.index[twice]!r}")
    rows = _match(list(stations.index), source, readings)
    for headings, geographic in (
        ((usual.LONGITUDE, usual.LATITUDE), True),
        ((usual.X, usual.Y), False),
    ):
        if None not in (columns := [find_heading(stations.columns, words) for words in headings]):
            xy = stations.iloc[rows, columns].to_numpy(float, na_value=np.nan)
            limits = (360, 90) if geographic else (_FARTHEST, _FARTHEST)
            if len(bad := np.argwhere(~(abs(xy) <= limits))):
                row, axis = bad[0]
                role = stations.columns[columns[axis]]
                raise ValueError(
                    f"{source}: station {readings.names[row]!r} has the {role} {xy[row, axis]:g}"
                )
            return Places(xy, geographic)
    raise ValueError(
        f"{source} needs columns latitude and longitude, or x and y, not {listed(stations.columns)}"
    )


def _ends(edges: pd.DataFrame) -> list[int]:
    if edges.shape[1] < 2:
        raise ValueError("edges needs two columns of names, and perhaps one called weight")
    named = [find_heading(edges.columns, words) for words in (usual.SOURCE, usual.TARGET)]
    return [0, 1] if None in named else [column for column in named if column is not None]


def _from_edges(edges: pd.DataFrame, readings: Readings) -> scipy.sparse.csr_array:
    """Undirected. An edge may come twice, with the same weight."""
    source, pairs = edges.attrs.get("source", "edges"), edges.iloc[:, _ends(edges)].to_numpy()
    weights = np.ones(len(edges))
    if (column := find_heading(edges.columns, usual.WEIGHT)) is not None:
        weights = edges.iloc[:, column].to_numpy(float, na_value=np.nan)
    elif edges.shape[1] > 2:
        readings.notes.append(f"{source} has no column 'weight', so every edge weighs 1.")
    _match(list({key(name): name for name in pairs.ravel()}.values()), source, readings)

    index = {key(name): i for i, name in enumerate(readings.names)}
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


def _match(names: Sequence[object], source: str, readings: Readings) -> list[int]:
    """Where each station of the readings is among `names`. Those on one side only are named."""
    rows = {key(name): row for row, name in enumerate(names)}
    wanted = list(map(key, readings.names))
    if absent := [name for name, k in zip(readings.names, wanted, strict=True) if k not in rows]:
        raise ValueError(
            f"stations in the readings but missing from {source}: {listed(absent)}; add them "
            "there, or leave such columns out (--ignore-column)"
        )
    if unread := [names[rows[k]] for k in sorted(rows.keys() - set(wanted))]:
        readings.notes.append(
            f"Stations in {source} but missing from the readings, left out: {listed(unread, 100)}."
        )
    return [rows[k] for k in wanted]

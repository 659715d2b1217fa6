"""Sea surface temperatures at scattered points, and the graph on them."""

from importlib import resources
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gsp_jax.graphs.neighbors import geographic_graph, on_sphere

CREDIT = "Met Office OSTIA, © British Crown copyright, Open Government Licence"
POINTS, SAMPLES = 291, 73  # As in the paper.
_LAND, _ICE = 1e20, -100  # Beyond these lie HadISST's codes.
_POINTS_ON_AN_EDGE = 200  # At which land is looked for.


class Sea(NamedTuple):
    latlon: np.ndarray  # (N, 2).
    values: np.ndarray  # (months, N).
    latitude: np.ndarray  # The axes of `land`.
    longitude: np.ndarray
    land: np.ndarray


def ostia() -> Sea:
    """The embedded data: 54 months from April 2006 in °C, between 5°S and 5°N."""
    with (
        resources.files(__package__).joinpath("data/ostia_sst.npz").open("rb") as file,
        np.load(file) as data,
    ):
        return Sea(*(data[name] for name in Sea._fields))


def from_grid(latitude: np.ndarray, longitude: np.ndarray, values: np.ndarray, seed: int) -> Sea:
    """Random open-water points of a (months, latitude, longitude) grid, in HadISST's conventions.

    Ice, −1000, is no place for a point, but does not cut an edge. Land is NaN or −1e30.
    """
    land = ~(abs(values) < _LAND)
    open_water = np.flatnonzero((~land & (values > _ICE)).all(0))
    if len(open_water) < POINTS:
        raise ValueError(
            f"only {len(open_water)} cells are open water in every month; {POINTS} are needed"
        )
    chosen = np.random.default_rng(seed).choice(open_water, POINTS, replace=False)
    row, column = np.unravel_index(chosen, values.shape[1:])
    latlon = np.stack([latitude[row], longitude[column]], 1)
    return Sea(latlon, values[:, row, column], latitude, longitude, np.asarray(land.all(0)))


def sea_graph(sea: Sea) -> np.ndarray:
    """Five nearest neighbours, unweighted, less the edges whose great circle crosses land."""
    A, points = np.array(geographic_graph(sea.latlon, weighted=False)), on_sphere(sea.latlon)
    cells = np.stack(np.meshgrid(sea.latitude, sea.longitude, indexing="ij"), -1).reshape(-1, 2)
    i, j = np.nonzero(np.triu(A))
    along = np.linspace(0, 1, _POINTS_ON_AN_EDGE)[:, None, None]
    path = (1 - along) * points[i] + along * points[j]
    _, nearest = KDTree(on_sphere(cells)).query(path / np.linalg.norm(path, axis=-1, keepdims=True))
    crosses = sea.land.ravel()[nearest].any(0)
    A[i[crosses], j[crosses]] = A[j[crosses], i[crosses]] = 0
    return A

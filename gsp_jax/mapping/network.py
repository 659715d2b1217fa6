"""Kriging from any number of stations, tile by tile, and its errors at stations held out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from gsp_jax.mapping.kriging import Kriging, Moments
from gsp_jax.mapping.neighbours import Tiling
from gsp_jax.mapping.samples import FieldPrior, Samples, Sites
from gsp_jax.numerics.threads import in_parallel
from gsp_jax.recovery.conditioning import is_dense

_AT_ONCE = 1024  # Places. Their covariances with the stations then stay in the cache.
_TESTED_TILES = 150  # They hold some thousands of stations.
_WIDEST_HOLE, _HOLE_SHARE = 64, 0.25  # The most stations in one, and as a share of a tile's.

Tiles = list[tuple[np.ndarray, np.ndarray]]


class Network(NamedTuple):
    """The times that share their tiles, and the stations that those read."""

    rows: Int[np.ndarray, " t"]
    stations: Int[np.ndarray, " n"]
    points: Float[np.ndarray, "n 3"]
    tiling: Tiling

    def tiles(self, places: Float[np.ndarray, "P 3"]) -> Tiles:
        return [(self.stations[near], own) for near, own in self.tiling.tiles(places)]

    def kriged(
        self, prior: FieldPrior, samples: Samples, readings: np.ndarray, places: Sites, tiles: Tiles
    ) -> Moments:
        """Kriges as `Kriging.at` does, tile by tile. The places' covariates are for these rows."""
        mean = np.empty((len(readings), len(self.rows), len(places.points)))
        variance = np.empty(mean.shape[1:])

        def of_tile(tile: tuple[np.ndarray, np.ndarray]) -> None:
            stations, own = tile
            kriging = Kriging(prior, samples.some(self.rows, stations))
            pulled = kriging.pulled(readings[..., stations][:, self.rows])

            def at(some: np.ndarray) -> None:
                mean[..., some], variance[:, some] = kriging.at(places.some(np.s_[:], some), pulled)

            in_parallel(at, np.array_split(own, 1 + len(own) // _AT_ONCE))

        in_parallel(of_tile, tiles)
        return Moments(mean, variance)


def networks_of(samples: Samples) -> list[Network]:
    """Few stations are one network. Of many, each time's tiles depend on its own readings alone."""
    (times, size), points = samples.readings.shape, samples.sites.points[:, :3]
    groups = [(np.arange(times), np.arange(size))] if is_dense("map", size) else samples.by_gaps()
    return [Network(rows, read, points[read], Tiling(points[read])) for rows, read in groups]


class Test(NamedTuple):
    """Stations of one tile that are held out, each with a hole of other stations around it."""

    rows: Int[np.ndarray, " t"]
    stations: Int[np.ndarray, " n"]
    holes: Int[np.ndarray, "tests k"]  # Among those stations, with the tested one first.
    is_in: np.ndarray  # (tests, k).

    @property
    def entries(self) -> tuple[np.ndarray, ...]:
        return np.ix_(self.rows, self.stations[self.holes[:, 0]])


def left_out_tests(networks: list[Network], of_all: bool = False) -> list[Test]:
    """Each station alone; or of very many, those of some tiles."""
    tests = []
    for network in networks:
        tiles = network.tiles(network.points)
        order = np.random.default_rng(0).permutation(len(tiles))
        for stations, own in (tiles[k] for k in order[: None if of_all else _TESTED_TILES]):
            holes = np.flatnonzero(np.isin(stations, network.stations[own]))[:, None]
            if holes.size:
                tests.append(Test(network.rows, stations, holes, holes >= 0))
    return tests


def with_holes(tests: list[Test], points: np.ndarray, radii: np.ndarray) -> list[Test]:
    """The same, where each loses the stations within a radius that is drawn from those given."""
    rng, widened = np.random.default_rng(0), []
    for test in tests:
        near, tested = points[test.stations], test.holes[:, 0]
        widest = int(np.clip(_HOLE_SHARE * len(near), 1, _WIDEST_HOLE))
        distances, nearest = KDTree(near).query(near[tested], range(1, widest + 1))
        is_in = (distances < rng.choice(radii, (len(tested), 1))) & (nearest != tested[:, None])
        used = is_in.any(0)
        holes, is_in = np.c_[tested, nearest[:, used]], np.c_[tested >= 0, is_in[:, used]]
        widened.append(test._replace(holes=holes, is_in=is_in))
    return widened


def held_out(prior: FieldPrior, samples: Samples, *designs: list[Test]) -> Moments:
    """(designs, T, N), with NaN for a reading that was not tested. All have the same tiles."""
    mean, variance = np.full((2, len(designs), *samples.readings.shape), np.nan)

    def of_tile(tests: tuple[Test, ...]) -> None:
        kriging = Kriging(prior, samples.some(tests[0].rows, tests[0].stations))
        for k, test in enumerate(tests):
            mean[k][test.entries], variance[k][test.entries] = kriging.held_out(*test[2:])

    in_parallel(of_tile, list(zip(*designs, strict=True)))
    return Moments(mean, variance)

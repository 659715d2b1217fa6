"""The conditioning sets of Vecchia's approximation, for the likelihood and for prediction.

The nearest stations alone are a poor choice on tracks, contours and clusters, where they all lie to
one side. So the stations are ordered from coarse to fine, much as by the maximin ordering, and a
conditioning set holds near ones at every scale.

References:
    Vecchia (1988), "Estimation and model identification for continuous spatial processes".
        https://doi.org/10.1111/j.2517-6161.1988.tb01729.x
    Guinness (2018), "Permutation and grouping methods for sharpening Gaussian process
        approximations". https://doi.org/10.1080/00401706.2018.1437476
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from gsp_jax.recovery.conditioning import is_dense

_BITS = 21  # Of each of three coordinates, in one key.

_BLOCK, _OWN = 64, 24  # The stations in a term of the likelihood, and the most that are its own.
_BLOCKS_A_SCALE = 32  # More would hardly change a handful of parameters.

# A tile takes so many of the nearest stations. It takes fewer more at each coarser scale, which has
# one in so many of the last one's.
_NEAREST, _AT_A_SCALE, _THINNING = 128, 32, 8
_TILE_REACH = 0.7  # Its half diagonal, at the most, over the distance to the last of the nearest.


def coarse_to_fine(points: Float[np.ndarray, "N 3"]) -> Int[np.ndarray, " N"]:
    """An order of which every beginning is spread evenly, like the maximin order.

    Along Morton's curve, the first point in each cell of an octree stands for that cell.
    """
    low = points.min(0)
    cells = ((points - low) / (np.max(points - low) or 1) * (2**_BITS - 1)).astype(np.int64)
    keys = np.sum([(cells >> bit & 1) @ [1, 2, 4] << 3 * bit for bit in range(_BITS)], 0)
    curve = np.argsort(keys, kind="stable")
    size = np.frexp(np.r_[2.0 ** (3 * _BITS), keys[curve[1:]] ^ keys[curve[:-1]]])[1]
    ties = np.random.default_rng(0).random(len(points))
    return curve[np.lexsort((ties, -((size + 2) // 3)))]


def likelihood_blocks(
    points: Float[np.ndarray, "N 3"],
) -> tuple[Int[np.ndarray, "blocks n"], Bool[np.ndarray, "blocks n"]]:
    """The terms p(own stations | some earlier ones): their stations, and which are their own.

    Those come last. A few stations are one exact term. Of very many, only some terms are kept.
    """
    if is_dense("map's likelihood", len(points)):
        return np.arange(len(points))[None], np.ones((1, len(points)), bool)
    order, rng = coarse_to_fine(points), np.random.default_rng(0)
    done, blocks, counts = _BLOCK, [order[:_BLOCK]], [len(order[:_BLOCK])]
    while done < len(order):
        scale = order[done : 4 * done]
        scale[:] = scale[KDTree(points[scale], leafsize=_OWN // 4).indices]
        starts = done + np.arange(0, len(scale), _OWN)
        for start in rng.permutation(starts)[:_BLOCKS_A_SCALE]:
            own, earlier = order[start : min(start + _OWN, 4 * done)], order[:start]
            distances = np.square(points[earlier] - points[own].mean(0)).sum(1)
            given = earlier[np.argpartition(distances, _BLOCK - len(own))[: _BLOCK - len(own)]]
            blocks.append(np.r_[given, own])
            counts.append(len(own))
        done *= 4
    return np.array(blocks), np.arange(counts[0])[::-1] < np.array(counts)[:, None]


class Tiling:
    """Cuts all of space into tiles, each of whose places are kriged from the same stations.

    A tile is the largest cell of a halving grid that is small beside the distance to its nearest
    stations. So it depends on the stations alone. With few of those, there is one tile.
    """

    def __init__(self, points: Float[np.ndarray, "N 3"]) -> None:
        self.count, self.is_exact = len(points), is_dense("map", len(points))
        if not self.is_exact:
            self.order, sizes = coarse_to_fine(points), [len(points)]
            while sizes[-1] > _THINNING * _AT_A_SCALE:
                sizes.append(sizes[-1] // _THINNING)
            self.trees = [KDTree(points[self.order[:size]]) for size in [*sizes, _AT_A_SCALE]]
            self.half_diagonal = np.sqrt(2 + points[:, 2].any()) / 2

    def tiles(self, places: Float[np.ndarray, "P 3"]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each tile that holds a place: its stations, and which places it holds."""
        if self.is_exact:
            yield np.arange(self.count), np.arange(len(places))
            return
        left, counts = np.arange(len(places)), [min(_NEAREST, self.count)]
        counts += [_AT_A_SCALE] * (len(self.trees) - 1)
        for level in range(-2, 2 * _BITS):
            cells = np.rint(places[left] * 2.0**level)
            by_cell = np.lexsort(cells.T)
            left, cells = left[by_cell], cells[by_cell]
            firsts = np.flatnonzero(np.diff(cells, axis=0, prepend=np.nan).any(1))
            centres, ends = cells[firsts] / 2.0**level, np.append(firsts[1:], len(left))
            reach = self.trees[0].query(centres, counts[:1])[0][:, 0]
            is_tile = self.half_diagonal / 2.0**level <= _TILE_REACH * reach
            is_tile |= level == 2 * _BITS - 1  # Very many stations at one point.
            pairs = zip(self.trees, counts, strict=True)
            near = np.hstack([tree.query(centres[is_tile], count)[1] for tree, count in pairs])
            for stations, first, end in zip(near, firsts[is_tile], ends[is_tile], strict=True):
                yield self.order[np.unique(stations)], left[first:end]
            if not (left := left[~is_tile.repeat(ends - firsts)]).size:
                return

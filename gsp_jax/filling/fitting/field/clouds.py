"""Held-out readings on a large graph, in the shape of its clouds."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from gsp_jax.filling.fitting.held_out import HELD_SHARE, stretches_of
from gsp_jax.filling.fitting.stations.priors import SHORT_RECORD

_IMITATED_ROWS = 4  # Each takes several searches of the graph.
_WHOLE_SHARES = (0.05, 0.1)  # Of the vertices. Each is one example, however long its record.
_DEEPEST = 0.95  # The quantile of the gaps' depths that the largest discs reach.


def hold_out_clouds(L: csr_array, seen: np.ndarray) -> np.ndarray:
    """Other rows' clouds. If they hide too little, as in one image, discs as deep as the real."""
    rng, edges, quota = np.random.default_rng(0), abs(L), HELD_SHARE * seen.sum()
    held = _borrowed(rng, seen, quota)
    if held.sum() < HELD_SHARE * min(quota, seen.sum(1).max()):
        for row in rng.permutation(np.flatnonzero(seen.sum(1) > 1))[:_IMITATED_ROWS]:
            held[row] = _discs(rng, edges, seen[row], HELD_SHARE)
    return held


def hold_out_vertices(L: csr_array, seen: np.ndarray) -> np.ndarray:
    """All the readings of some vertices, if a long record has others that were never read."""
    read = np.asarray(seen.any(0))
    if len(seen) <= SHORT_RECORD or read.all() or read.sum() < 2:
        return np.zeros_like(seen)
    share = np.clip(np.mean(~read), *_WHOLE_SHARES)
    return seen & _discs(np.random.default_rng(1), abs(L), read, share)


def number_clouds(L: csr_array, held: np.ndarray) -> np.ndarray:
    """(T, N): each connected patch of a row's held-out readings has a number of its own."""
    numbers, taken = np.zeros(held.shape, np.int32), 0
    for row in np.flatnonzero(held.any(1)):
        count, labels = connected_components(L[held[row]][:, held[row]], directed=False)
        numbers[row, held[row]] = taken + labels
        taken += count
    return numbers


def _borrowed(rng: np.random.Generator, seen: np.ndarray, quota: float) -> np.ndarray:
    """The gaps of half a record away, in stretches of rows that are taken at random."""
    borrowed = np.roll(~seen, len(seen) // 2, 0) & seen
    if len(seen) <= SHORT_RECORD:  # Each of a few rows keeps some readings.
        borrowed &= (borrowed.sum(1) < seen.sum(1))[:, None]
    stretch = stretches_of(~seen & seen.any(0))
    order = rng.permutation(stretch[-1] + 1)
    counts = np.bincount(stretch, borrowed.sum(1))[order]
    return borrowed & np.isin(stretch, order[counts.cumsum() - counts < quota])[:, None]


def _discs(
    rng: np.random.Generator, edges: csr_array, seen: np.ndarray, share: float
) -> np.ndarray:
    """Discs of halving radius, until the same share of them as of the gaps lies at each depth."""

    def hops(sources: np.ndarray, limit: float = np.inf) -> np.ndarray:
        return dijkstra(edges, indices=sources, unweighted=True, limit=limit, min_only=True)

    quota, depths = share * seen.sum(), hops(np.flatnonzero(seen))[~seen]
    depths, held = depths[np.isfinite(depths)], np.zeros_like(seen)
    radius = int(np.quantile(depths, _DEEPEST)) if len(depths) else 0
    while radius > 1:
        deep = hops(np.flatnonzero(seen & ~held), radius) > radius / 2
        wanted = quota * np.mean(depths > radius / 2) - np.sum(held & deep)
        centres = rng.permutation(np.flatnonzero(seen & ~held))
        core = np.isfinite(hops(centres[:1], radius / 2)).sum()
        if (count := round(wanted / core)) > 0:
            grown = held | (seen & (hops(centres[:count], radius) < radius))
            held = grown if grown.sum() < 2 * quota else held
        radius //= 2
    singles = rng.permutation(np.flatnonzero(seen & ~held))
    shallow = held & (hops(np.flatnonzero(seen & ~held), 1) == 1)
    wanted = quota * (np.mean(depths == 1) if len(depths) else 1) - shallow.sum()
    held[singles[: max(int(wanted), 0)]] = True
    return held

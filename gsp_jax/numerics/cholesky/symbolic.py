"""The symbolic factorisation: which entries the factor has, and where the numeric work finds them.

The rows of a dense *front* are its own vertices, the *pivots*, and then its *border*: the later
vertices that eliminating its subtree touches. Every shape of front is compiled apart, so the fronts
are padded to a few shapes, whatever their depth. The factor itself is a stack of square tiles.

References:
    Duff and Reid (1983), "The multifrontal solution of indefinite sparse symmetric linear
        equations". https://doi.org/10.1145/356044.356047
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import csr_array

from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.cholesky.dissection import Tree, rank_within
from gsp_jax.numerics.cholesky.schedule import (
    PIVOTS,
    Schedule,
    common_borders,
    operations,
    schedule,
)
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.tracing import pytree, static


@serialisable
class Fronts(NamedTuple):
    """The n fronts of one shape, in their order. Each has f rows, of which the last is padding.

    Their square matrices pass through one flat workspace, in which entry (i, j) of a block lies at
    starts[i] + columns[j].
    """

    entries: Int[Table, "n e"]  # The matrix's in the pivots' columns; E is a 0, and E + 1 a 1,
    places: Int[Table, "n e"]  # and where they lie among those f×PIVOTS numbers.
    children: Int[Table, " n"]  # How many.
    of_children: Int[Table, "n 2 2 f"]  # The front's starts and columns in each child's update.
    of_parent: Int[Table, "n 2 border"]  # The border's, in the parent's front.
    home: Int[Table, " n"]  # Where its own square begins,
    first_tile: Int[Table, " n"]  # and its columns of the factor.


@serialisable
class Tiles(NamedTuple):
    """The vertices of each tile, with N for padding. A front's first tile is on the diagonal."""

    rows: Int[Table, "tiles PIVOTS"]
    columns: Int[Table, "tiles PIVOTS"]
    is_first: Bool[Table, " tiles"]


@pytree
class Symbolic:
    fronts: tuple[Fronts, ...]
    rounds: Int[Table, "rounds+1 shapes"]  # How many of each are done. A round's are independent.
    tiles: Tiles
    mirrors: Int[Table, " E"]  # The entry across the diagonal from each,
    sources: Int[Table, " E"]  # and the one of the two that a front holds.
    workspace: int = static()

    @property
    def operations(self) -> float:
        """About those of one factorisation."""
        return sum(len(f.home) * float(operations(f.of_parent.shape[-1])) for f in self.fronts)

    @property
    def numbers_held(self) -> int:
        return self.workspace + self.tiles.rows.size * PIVOTS


class _Ragged(NamedTuple):
    """Some values for each front, in the order of the fronts' numbers."""

    fronts: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, fronts: np.ndarray, values: np.ndarray) -> "_Ragged":
        order = np.argsort(fronts, kind="stable")
        return cls(fronts[order], values[order])

    def padded(
        self, chosen: np.ndarray, padding: int, width: int = 0, skipped: np.ndarray | int = 0
    ) -> np.ndarray:
        """A row for each chosen front, without its first `skipped` values."""
        starts, ends = (np.searchsorted(self.fronts, chosen, side) for side in ("left", "right"))
        places = (starts + skipped)[:, None] + np.arange(width or (ends - starts).max(initial=1))
        values = np.concatenate([self.values, [padding]]).astype(np.int32)
        return values[np.where(places < ends[:, None], places, -1)]


def analyse(tree: Tree, pattern: csr_array) -> Symbolic:
    """Does the symbolic factorisation of a symmetric pattern that holds its diagonal.

    The pattern's entries are numbered row by row.
    """
    size, (rows, columns), plan = pattern.shape[0], pattern.tocoo().coords, schedule(tree)
    pivots, lower = _Ragged.of(plan.owner, np.arange(size)), plan.owner[rows] >= plan.owner[columns]
    entries = _Ragged.of(plan.owner[columns[lower]], np.flatnonzero(lower))
    border = _borders(plan, entries._replace(values=rows[entries.values]))
    own_count, border_count = (
        np.bincount(a.fronts, minlength=len(plan.parent)) for a in (pivots, border)
    )

    # The row that a vertex has in a front.
    as_pivot = rank_within(pivots.fronts)[np.argsort(pivots.values)]
    keys, earlier = border.fronts * size + border.values, border_count.cumsum() - border_count

    def row_in(fronts: np.ndarray, vertices: np.ndarray) -> np.ndarray:
        in_border = PIVOTS + np.searchsorted(keys, fronts * size + vertices) - earlier[fronts]
        return np.where(plan.owner[vertices] == fronts, as_pivot[vertices], in_border)

    in_parent = border._replace(values=row_in(plan.parent[border.fronts], border.values))
    places = (
        row_in(entries.fronts, rows[entries.values]) * PIVOTS + as_pivot[columns[entries.values]]
    )
    # A pivot that is only padding gets a 1 on the diagonal.
    front, spare = np.nonzero(own_count[:, None] <= np.arange(PIVOTS))
    places = _Ragged.of(np.r_[entries.fronts, front], np.r_[places, spare * (PIVOTS + 1)])
    entries = _Ragged.of(
        np.r_[entries.fronts, front], np.r_[entries.values, 0 * spare + len(rows) + 1]
    )

    borders = common_borders(border_count[1:] + 1)
    shape = np.searchsorted(borders, border_count + 1)
    shelves = np.zeros(plan.shelf.max() + 1, int)
    np.maximum.at(shelves, plan.shelf, (PIVOTS + borders[shape]) ** 2)
    home = (1 + shelves.cumsum() - shelves)[plan.shelf]  # The workspace's first entry stays 0.
    order = 1 + np.lexsort((shape[1:], plan.round[1:]))
    tiles, first_tile = _tiles(order, pivots, border, borders[-1])

    def addresses(fronts: np.ndarray, rows: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Of rows of those fronts' squares. Row −1 is the last, which is zeros, as is front 0."""
        fronts = fronts[..., None]
        rows = rows % widths[fronts] * (fronts > 0)
        return np.stack([home[fronts] * (fronts > 0) + rows * widths[fronts], rows], -2)

    def fronts_of(chosen: np.ndarray, width: int) -> Fronts:
        children, up = plan.children[chosen], in_parent.padded(chosen, -1, width)
        taken = in_parent.padded(children.ravel(), -1).reshape(len(chosen), 2, -1)
        front, side, rank = np.nonzero(taken >= 0)
        in_children = np.full((len(chosen), 2, PIVOTS + width), -1)
        in_children[front, side, taken[front, side, rank]] = rank
        fields = Fronts(
            entries=entries.padded(chosen, len(rows)),
            places=places.padded(chosen, 0),
            children=(children > 0).sum(1),
            of_children=addresses(children, in_children, borders[shape]),
            of_parent=addresses(plan.parent[chosen], up, PIVOTS + borders[shape]),
            home=home[chosen],
            first_tile=first_tile[chosen],
        )
        return Fronts(*(field.astype(np.int32) for field in fields))

    members = [order[shape[order] == k] for k in range(len(borders))]
    fronts = tuple(map(fronts_of, members, borders))
    done = [np.searchsorted(plan.round[m], np.arange(plan.round.max() + 2)) for m in members]
    rounds, mirrors = (
        np.stack(done, 1, dtype=np.int32),
        np.argsort(columns, kind="stable").astype(np.int32),
    )
    sources = np.where(lower, np.arange(len(rows), dtype=np.int32), mirrors)
    return Symbolic(fronts, rounds, tiles, mirrors, sources, workspace=int(1 + shelves.sum()))


def _borders(plan: Schedule, touched: _Ragged) -> _Ragged:
    """What a front's own entries touch and what its children's borders hold, less its pivots."""
    size, waiting, waves = len(plan.owner), np.zeros(0, int), []
    for end in np.searchsorted(plan.wave, np.unique(plan.wave), "right"):
        own, is_due = slice(np.searchsorted(touched.fronts, end)), waiting < end * size
        pairs = np.unique(np.r_[touched.fronts[own] * size + touched.values[own], waiting[is_due]])
        fronts, vertices = np.divmod(pairs, size)
        is_border = plan.owner[vertices] != fronts
        waves.append(_Ragged(fronts[is_border], vertices[is_border]))
        waiting = np.r_[waiting[~is_due], (plan.parent[fronts] * size + vertices)[is_border]]
        touched = _Ragged(*(part[own.stop :] for part in touched))
    return _Ragged(*map(np.concatenate, zip(*waves, strict=True)))


def _tiles(
    order: np.ndarray, pivots: _Ragged, border: _Ragged, widest: int
) -> tuple[Tiles, np.ndarray]:
    """Lays out the factor's tiles, and returns them with the position of each front's first.

    They lie in the order of the work, without a shape's padding.

    A front writes its padding over the tiles of later ones, and at the end over some of front 0.
    """
    size, order = len(pivots.values), np.concatenate([order, [0]])
    counts = np.bincount(border.fronts, minlength=len(order))[order]
    counts[-1] = widest
    counts = 1 + -(-counts // PIVOTS)
    turns = np.arange(len(order)).repeat(counts)
    fronts, rank = order[turns], rank_within(turns)
    columns = pivots.padded(fronts, size, PIVOTS)
    below = border.padded(fronts, size, PIVOTS, skipped=(rank - 1).clip(0) * PIVOTS)
    tiles = Tiles(np.where(rank[:, None] == 0, columns, below), columns, (rank == 0) & (fronts > 0))
    return tiles, (counts.cumsum() - counts)[np.argsort(order)]

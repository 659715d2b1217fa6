"""The assembly tree of the multifrontal method: the order of its fronts, and their padded shapes.

References:
    Duff and Reid (1983), "The multifrontal solution of indefinite sparse symmetric linear
        equations". https://doi.org/10.1145/356044.356047
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from gsp_jax.numerics.cholesky.dissection import Tree, rank_within

PIVOTS = 63
"""Of every front, with its padding. A longer separator is a chain of fronts. LAPACK then stays
under the size at which OpenBLAS starts its threads, which would spin beside XLA's."""

# Subtrees of so many levels are done a level at a time, so that a round has many fronts. Above them
# the order is depth first, so that few updates wait at any time.
_LEVELS_ABREAST = 4

_MOVING_AN_ENTRY = 100  # It takes as long as so many operations of a matrix product.
# Each shape of front takes half a second to compile, so it must save so many operations, and such a
# share of them all.
_WORTH_A_SHAPE, _WORTH_A_SHARE = 7e8, 0.03


class Schedule(NamedTuple):
    """Fronts are numbered after their descendants. Front 0 is none, and is the root's parent."""

    owner: Int[np.ndarray, " N"]  # The front in which each vertex is a pivot.
    parent: Int[np.ndarray, " fronts"]
    children: Int[np.ndarray, "fronts 2"]
    wave: Int[np.ndarray, " fronts"]  # It ascends. No front descends from another of its wave,
    round: Int[np.ndarray, " fronts"]  # or of its round.
    shelf: Int[np.ndarray, " fronts"]  # Fronts that share one never need their squares together.


def schedule(tree: Tree) -> Schedule:
    """Cuts the separators into fronts, and orders those in waves that can be worked on together.

    In the tree's own numbering, the root is 1 and the children of k are 2k and 2k + 1.
    """
    height, separator = int(tree.depth.max()), 2**tree.depth + tree.node
    counts = np.bincount(separator, minlength=2 ** (height + 1))
    links = (-(-counts // PIVOTS)).clip(1)
    node = np.arange(len(links)).repeat(links)
    link, first = rank_within(node), links.cumsum() - links
    by_node = np.argsort(separator, kind="stable")
    rank = rank_within(separator[by_node])[np.argsort(by_node)]
    owner = first[separator] + rank * links[separator] // counts[separator]
    is_last = link == links[node] - 1
    parent = np.where(is_last, first[node // 2], np.arange(len(node)) + 1)

    depth = np.frexp(node.clip(1))[1].astype(int) - 1
    abreast = 2 ** (depth - height + _LEVELS_ABREAST).clip(0, depth)
    wave = ((height - depth) * links.max() + link + 1) * (node > 0)
    last_leaf = (node // abreast + 1) * abreast * 2 ** (height - depth)
    rounds = np.unique(last_leaf * (wave.max() + 1) + wave, return_inverse=True)[1]
    shelf = 2**depth + (node - 2**depth) % abreast.clip(2)

    order = np.argsort(wave, kind="stable")
    number, children = np.argsort(order), np.zeros((len(node), 2), int)
    children[number[parent], is_last * node % 2] = number
    return Schedule(
        number[owner], number[parent][order], children, *(a[order] for a in (wave, rounds, shelf))
    )


def operations(border: np.ndarray | int) -> np.ndarray | float:
    """About the work on a front with a border of so many rows."""
    return (2.0 * PIVOTS + _MOVING_AN_ENTRY) * (PIVOTS + border) ** 2


def common_borders(needed: Int[np.ndarray, " fronts"]) -> Int[np.ndarray, " shapes"]:
    """The few sizes, ascending, that all borders are padded to, by dynamic programming."""
    sizes, counts = np.unique(needed, return_counts=True)
    up_to, each = counts.cumsum(), np.asarray(operations(sizes))
    # The work on the fronts above one size and up to another, when all are padded to the second.
    between = np.where(sizes[:, None] < sizes, (up_to - up_to[:, None]) * each, np.inf)
    least = up_to * each
    choices: list[np.ndarray] = []
    while True:
        totals = least[:, None] + between
        if least[-1] - totals[:, -1].min() < max(_WORTH_A_SHAPE, _WORTH_A_SHARE * least[-1]):
            break
        least = totals.min(0)
        choices.append(totals.argmin(0))
    chosen = [len(sizes) - 1]
    for below in reversed(choices):
        chosen.append(below[chosen[-1]])
    return sizes[chosen[::-1]]

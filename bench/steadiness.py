"""How far `fill` moves under changes that should not matter, on each table under its first mask.

    python bench/steadiness.py DATA

The changes are another order of the stations, a relative change of 1e-6 in every reading, and
another seed for the held-out readings and the networks. The seed is no argument of `fill`, so
NumPy's is shifted here. sets.py describes DATA.
"""

import argparse
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from station_tables import OWN_MASKS, Table, load_table
from timing import header, row

import gsp_jax as gsp

CHANGES = "order", "rounding", "seed"


def filled(table: Table, change: str | None) -> tuple[float, np.ndarray]:
    """The RMSE, and each station's mean deviation."""
    given, size, seeded = table.given, table.truth.shape[1], np.random.default_rng
    order = seeded(1).permutation(size) if change == "order" else np.arange(size)
    if change == "rounding":
        # Equal readings stay equal, since a stuck run is told by that.
        which = np.unique(given, return_inverse=True)[1]
        given = given * np.float32(1 + 1e-6 * seeded(1).choice([-1, 1], given.size))[which]
    L = gsp.laplacian(table.graph[np.ix_(order, order)])
    with mock.patch("numpy.random.default_rng", lambda seed: seeded(seed + (change == "seed"))):
        values, std = (a[:, order.argsort()] for a in gsp.fill(L, given[:, order]))
    counts = table.scored.sum(0)
    errors = np.float64(values - table.truth)[table.scored]
    return np.sqrt(np.mean(errors**2)), np.sum(std * table.scored, 0)[counts > 0] / counts[
        counts > 0
    ]


def main(data: Path, names: list[str]) -> None:
    header("table", "mask", *(f"{change}: RMSE / bars" for change in CHANGES))
    moves = []
    for name in names:
        table = load_table(data, name, mask := OWN_MASKS[name][0])
        (error, bars), *others = (filled(table, change) for change in (None, *CHANGES))
        moves.append([(abs(a / error - 1), np.max(abs(b / bars - 1))) for a, b in others])
        row(name, mask, *(f"{a:.2%} / {b:.1%}" for a, b in moves[-1]))
    for title, summary in (("median", np.median(moves, 0)), ("largest", np.max(moves, 0))):
        row(title, "", *(f"{a:.2%} / {b:.1%}" for a, b in summary))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=OWN_MASKS, default=list(OWN_MASKS))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    main(options.data, options.only)

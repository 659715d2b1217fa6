"""Every station table in a folder DATA, under its own masks and two made-up ones.

sets.py describes the folder.
"""

import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gsp_jax as gsp

_MASKS = ("random", "quarter", "outage")
OWN_MASKS = {
    "us_weather": _MASKS,
    "ostia_sst": _MASKS,
    "molene": _MASKS,
    "aqi36": ("own",),
    "la_week": ("point", "block", "krige"),
    "hangzhou": ("rm30", "nm30", "bm30"),
    "rain_trentino": ("own",),
    "french_rivers": ("own",),
    "electricity": ("own",),
    "beijing_multi/PM2.5": ("own",),
    "tharandt/NEE": ("own",),
    "irish_wind": ("own",),
    "colorado_tmax": ("own",),
    "beijing_multi/NO2": ("own",),
}
SET_ASIDE = ("irish_wind", "colorado_tmax", "beijing_multi/NO2")
"""No choice in the model was made on these."""

_OUTAGE_SHARE, _OUTAGE_LENGTHS = 0.2, (0.005, 0.1)  # Both as shares of the record.
_ABSENT = (0.3, 0.85)  # The share of the record that a late or an early station misses.


class Table(NamedTuple):
    truth: np.ndarray
    hidden: np.ndarray
    scored: np.ndarray
    adjacency: np.ndarray | None
    latlon: np.ndarray | None

    @property
    def given(self) -> np.ndarray:
        return np.where(self.hidden, np.nan, self.truth)

    @property
    def graph(self) -> np.ndarray:
        """The set's own adjacency matrix; or that of its places; or else the complete graph."""
        if self.adjacency is not None:
            return self.adjacency
        if self.latlon is not None:
            return np.asarray(gsp.geographic_graph(self.latlon))
        return 1 - np.eye(self.truth.shape[1], dtype=np.float32)


def masks_of(name: str) -> tuple[str, ...]:
    return (*OWN_MASKS[name], "outages", "ends")


def outages(rng: np.random.Generator, length: int, size: int) -> np.ndarray:
    """Each station loses a fifth of the record, in runs whose log lengths are uniform."""
    hidden = np.zeros((length, size), bool)
    for column in hidden.T:
        while column.mean() < _OUTAGE_SHARE:
            run = int(np.ceil(length * np.exp(rng.uniform(*np.log(_OUTAGE_LENGTHS)))))
            first = rng.integers(length - run + 1)
            column[first : first + run] = True
    return hidden


def ends(rng: np.random.Generator, length: int, size: int) -> np.ndarray:
    """A quarter of the stations start late, and a quarter end early."""
    fate, absent = rng.permutation(size) % 4, length * rng.uniform(*_ABSENT, size)
    row = np.arange(length)[:, None]
    return (fate == 0) & (row < absent) | (fate == 2) & (row[::-1] < absent)


def load_table(data: Path, name: str, mask: str) -> Table:
    stem, _, variable = name.partition("/")
    made_up = {"outages": outages, "ends": ends}.get(mask)
    own = mask if made_up is None else OWN_MASKS[name][0]
    if own in _MASKS:
        file = np.load(data / f"{stem}.npz")
        truth, hidden = file["values"], file[f"hide_{own}"]
        scored = hidden
    else:
        file = np.load(
            data / "benchmarks" / (f"{stem}.npz" if own == "own" else f"{stem}_{own}.npz")
        )
        truth, hidden, scored = file["values"], file["hide"], file["score"]
    if variable:
        index = file["variables"].tolist().index(variable)
        truth, hidden, scored = (a[..., index] for a in (truth, hidden, scored))
    if made_up is not None:
        hidden = scored = made_up(np.random.default_rng(zlib.crc32(name.encode())), *truth.shape)
    scored = scored & ~np.isnan(truth)
    return Table(truth, hidden, scored, file.get("adjacency"), file.get("latlon"))

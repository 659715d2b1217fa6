"""The rows of Tables II and III, ours beside the paper's."""

import csv
import functools
import math
from importlib import resources
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from gsp_jax.signals.kernels import BandlimitedKernel, FullbandKernel

BANDS, DOMAINS = ("bandlimited", "fullband"), ("vertex", "spectral")
PAPER_NAMES = {
    "wiener_unc": ("Stochastic", "UNC"),
    "wiener_pre": ("Stochastic", "PRE"),
    "smooth_unc": ("Smoothness", "UNC"),
    "smooth_ls": ("Smoothness", "PRE LS"),
    "smooth_mx": ("Smoothness", "PRE MX"),
} | {name: ("", name.upper()) for name in ("bl", "mkvv", "mkvd", "nlpd", "gsod", "nlpi")}
"""Each method's prior and name in the paper's tables."""


class Interpretation(NamedTuple):
    """A way to read the paper's settings. docs/paper.md says how the default was inferred."""

    noise: float  # The variance in the noisy cells.
    lowpass: bool  # Which full-band kernel.
    natural_log: bool  # Whether its decibels are 10·ln, and not 10·log10.
    gspbox_weights: bool  # On the sensor graph.

    @property
    def scale(self) -> str:
        return "10·ln" if self.natural_log else "10·log10"

    def on_paper_scale(self, decibels: float) -> float:
        return decibels * math.log(10) if self.natural_log else decibels


AS_FITTED = Interpretation(noise=0.3**2, lowpass=True, natural_log=True, gspbox_weights=True)
AS_PRINTED = Interpretation(noise=0.3, lowpass=False, natural_log=False, gspbox_weights=False)


class Row(NamedTuple):
    """One cell. Decibels are 10·log10 of the MSE per vertex; the paper's scale is the reading's."""

    graph: str
    noise: str
    band: str
    domain: str
    method: str
    mse_db: float  # Of the mean over the runs.
    deviation_db: float  # Of the runs' own decibels.
    expected_db: float
    mse_on_paper_scale: float
    paper: float
    paper_deviation: float


class Study(NamedTuple):
    """A study's table, and one example for its pictures."""

    rows: list[Row]
    coordinates: np.ndarray
    adjacency: np.ndarray
    eigenvalues: np.ndarray
    signals: dict[str, np.ndarray]


def band_kernels(lam: Array, count: int, lowpass: bool) -> Array:
    """The sampling kernels, in the order of `BANDS`."""
    return jnp.stack([BandlimitedKernel(count)(lam), FullbandKernel(lowpass=lowpass)(lam)])


def summarise(
    reading: Interpretation,
    cell: tuple[str, ...],
    errors: np.ndarray,
    expected: np.ndarray | float = np.nan,
) -> list[Row]:
    """The row for (graph, noise, band, domain, method), or none where the paper has a dash."""
    if cell not in _paper():
        return []
    mean, deviation = _decibels(errors.mean()), _decibels(errors).std()
    scaled = reading.on_paper_scale(float(mean))
    figures = (mean, deviation, _decibels(np.mean(expected)), scaled, *_paper()[cell])
    return [Row._make((*cell, *map(float, figures)))]


def in_paper_order(rows: list[Row]) -> list[Row]:
    position = {cell: index for index, cell in enumerate(_paper())}
    return sorted(rows, key=lambda row: position[row[:5]])


def _decibels(mse: ArrayLike) -> np.ndarray:
    return 10 * np.log10(np.maximum(mse, 1e-300))


@functools.cache
def _paper() -> dict[tuple[str, ...], tuple[float, float]]:
    text = resources.files(__package__).joinpath("data/paper_tables.csv").read_text()
    return {tuple(r[:5]): (float(r[5]), float(r[6])) for r in csv.reader(text.splitlines()[1:])}

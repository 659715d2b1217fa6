"""What every kind of file is read into."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from gsp_jax.labelled.readings import Layout, Readings


class Result(NamedTuple):
    """Tables like `Readings.values`."""

    values: np.ndarray
    extras: Mapping[str, np.ndarray]  # By name, beginning with "std".
    wanted: np.ndarray  # The entries that may differ from the input's.


class Source(Protocol):
    """Files of readings, and the way back to files like them."""

    notes: list[str]  # How they were understood.

    def names(self) -> set[str]:
        """The keys of its stations' names."""

    def own_stations(self) -> pd.DataFrame | None:
        """Their coordinates, if a table holds them beside its readings."""

    def lay_out(self, layout: Layout) -> Readings: ...

    def outputs(self, out: Path, extras: list[str]) -> list[Path]:
        """The files that the values and the extras go to."""

    def rehearse(self, path: Path, result: Result) -> None:
        """`write` for the values alone, so that what would fail does so before the fit."""

    def write(self, paths: list[Path], result: Result) -> None:
        """Writes, reads back, and raises if anything that was measured or carried has changed."""

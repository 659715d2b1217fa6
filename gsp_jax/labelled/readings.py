"""Labelled readings as a (time, station) table on a graph, whatever held them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
import scipy.sparse

from gsp_jax.labelled.clock import Clock, lay_out_times, unordered_clock
from gsp_jax.model.model import Labels

Labelled = TypeVar("Labelled")

MOST_CELLS, MOST_STATIONS = 30_000_000, 1_100_000
SAMPLED_ROWS = 200  # A table's layout is told from so many.
_SUNDAY, _SMALL_HOURS = 6, (1, 2, 3)  # When the clocks go back.


class Layout(NamedTuple):
    """How to take a labelled table. The fields are `fill_labelled`'s arguments."""

    stations: pd.DataFrame | None = None
    edges: pd.DataFrame | None = None
    neighbors: int = 5
    ordered: bool = True
    add_times: bool = False
    time: str | None = None
    station: str | None = None
    value: str | None = None
    all_cells: bool = False
    labels: Labels | None = None  # A fitted model's.
    where: Callable[[int], str] = "row {}".format  # Names a row of the table in a message.

    def clock(self, times: pd.Index, series: np.ndarray | None = None) -> Clock:
        if not self.ordered:
            return unordered_clock(times, merge=series is not None)
        like = None if self.labels is None else self.labels.steps
        clock = lay_out_times(times, series, like, whole=self.add_times)
        owners = 0 if series is None else series
        if (twice := pd.Index(owners * len(clock.times) + clock.rows).duplicated()).any():
            row = int(twice.argmax())
            raise ValueError(f"{self.where(row)}: duplicate time {times[row]}{_advice(times[row])}")
        return clock


class Places(NamedTuple):
    xy: np.ndarray  # (N, 2): longitude and latitude, or projected.
    geographic: bool


class Image(NamedTuple):
    """The grid that the stations are cells of."""

    measured: np.ndarray  # (rows, columns): which cells are stations.
    y: pd.Index
    x: pd.Index


@dataclasses.dataclass
class Readings(Generic[Labelled]):
    values: np.ndarray  # (T, N), in time order, with a row for each time that was skipped.
    names: Sequence[str]
    clock: Clock
    restore: Callable[[np.ndarray], Labelled]  # Gives a table like `values` the labels back.
    where: Callable[[int, int], str]  # Names an entry of `values` in a message.
    notes: list[str]
    quantity: str = "reading"
    adjacency: scipy.sparse.csr_array | None = None
    places: Places | None = None
    image: Image | None = None

    def restored_by(self, last_step: Callable[[Labelled], Labelled]) -> Self:
        """For readings that were taken from a rearranged table."""
        return dataclasses.replace(self, restore=lambda table: last_step(self.restore(table)))

    @property
    def given(self) -> np.ndarray:
        """(T,): whether a row's time was in the table."""
        return np.isin(np.arange(len(self.values)), self.clock.rows)


def check_size(times: int, stations: int) -> None:
    if stations > MOST_STATIONS or times * stations > MOST_CELLS:
        raise ValueError(
            f"the readings have {times:,} times and {stations:,} stations; the limits are "
            f"{MOST_STATIONS:,} stations and {MOST_CELLS:,} values: split them by period or region"
        )


def _advice(time: object) -> str:
    """For a time that comes twice."""
    if not isinstance(time, pd.Timestamp) or time.tz is not None:
        return ""
    if time.day_of_week == _SUNDAY and time.hour in _SMALL_HOURS:
        return "; if the clocks went back then, give the zone with --timezone or tz_localize"
    return ""

"""Labelled readings as a (time, station) table on a graph, whatever held them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
import scipy.sparse

from gsp_jax.filling.model.model import Labels, Steps
from gsp_jax.labelled.columns import Stated
from gsp_jax.labelled.places import Places
from gsp_jax.labelled.ranges import ValidRange
from gsp_jax.labelled.times.clock import Clock, lay_out_times, unordered_clock

Labelled = TypeVar("Labelled")

MOST_CELLS, MOST_STATIONS = 30_000_000, 1_100_000


class Layout(NamedTuple):
    """How to take a labelled table. Most fields are `fill_labelled`'s arguments."""

    stations: pd.DataFrame | None = None
    edges: pd.DataFrame | None = None
    neighbors: int = 5
    ordered: bool = True
    add_times: bool = False
    inside: bool = False
    all_cells: bool = False
    stated: Stated = Stated()
    time_format: str | None = None
    selected: Sequence[str] = ()  # The columns by which the lines were picked.
    labels: Labels | None = None  # A fitted model's.
    where: Callable[[int], str] = "row {}".format  # Names a row of the table in a message.

    @property
    def steps(self) -> Steps | None:
        return None if self.labels is None else self.labels.steps

    @property
    def counts_steps(self) -> bool:
        """Whether a model has settled that numbers are no dates."""
        return self.steps is not None and self.steps.unit == ""

    def clock(self, times: pd.Index, stations: int, series: np.ndarray | None = None) -> Clock:
        """The grid of times, if it is within the limits. `series` is each time's station."""
        if not self.ordered:
            clock = unordered_clock(times, merge=series is not None)
        else:
            check_size(1, stations)
            most_rows = MOST_CELLS // max(stations, 1)
            clock = lay_out_times(times, series, self.steps, self.add_times, most_rows)
        check_size(len(clock.times), stations)
        return clock


class Image(NamedTuple):
    """The grid that the stations are cells of."""

    measured: np.ndarray  # (rows, columns): which cells are stations.
    y: pd.Index
    x: pd.Index


@dataclasses.dataclass
class Readings(Generic[Labelled]):
    # In time order, with a row for each time that was skipped; a station's variables side by side.
    values: np.ndarray  # (T, N·V).
    names: Sequence[str]
    clock: Clock
    restore: Callable[[np.ndarray], Labelled]  # Gives a table like `values` the labels back.
    where: Callable[[int, int], str]  # Names an entry of `values` in a message.
    notes: list[str]
    quantity: str = "reading"
    caveats: Sequence[str] = ()  # Notes that Python gives as a warning.
    headed: bool = False  # Whether each station is a column.
    valid: Sequence[ValidRange] = (ValidRange(),)  # Each variable's. Estimates are held to it.
    restore_deviation: Callable[[np.ndarray], Labelled] | None = None  # If `restore` will not do.
    adjacency: scipy.sparse.csr_array | None = None
    by_distance: bool = False  # Whether that only stands for the places.
    places: Places | None = None
    image: Image | None = None
    variables: Sequence[str] = ()  # Their names, if the table tells them.
    covariates: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # Each (T, N).
    attributes: dict[str, object] = dataclasses.field(default_factory=dict)  # CF's, as `units`.
    absent: np.ndarray | None = None  # (N·V,): the columns that the table does not have.

    def stacked(self, table: np.ndarray) -> np.ndarray:
        """Reshapes a table like `values` to (T, N, V)."""
        return table.reshape(len(table), len(self.names), -1)

    def where_of(self, variable: int, row: int, station: int) -> str:
        return self.where(row, station * self.variable_count + variable)

    @property
    def variable_count(self) -> int:
        return max(len(self.variables), 1)

    def restored_by(self, last_step: Callable[[Labelled], Labelled]) -> Self:
        """Adds a last step to `restore`, for readings that were taken from a rearranged table."""
        of_deviation = self.restore_deviation or self.restore
        return dataclasses.replace(
            self,
            restore=lambda table: last_step(self.restore(table)),
            restore_deviation=lambda table: last_step(of_deviation(table)),
        )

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

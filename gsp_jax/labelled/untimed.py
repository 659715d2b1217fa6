"""A survey: a table with a line for each sample, which makes one map.

It is given a column of one time and a column of names, and is then read as any long table is.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from gsp_jax.labelled import names as usual
from gsp_jax.labelled.cells import Cells, count_repeats
from gsp_jax.labelled.columns import EACH_LINE, ONE_TIME, Stated, station_columns
from gsp_jax.labelled.names import is_listed, key, keys_of
from gsp_jax.labelled.times.columns import first_roles

_FEWEST_FOR_A_DATE = 20  # Samples that are never repeated. With fewer, a date is no map's time.

_REPLICATES = 0.1  # The share of the lines that may repeat a place all the same.


class Untimed(NamedTuple):
    columns: dict[str, np.ndarray]  # To be added to the table.
    stated: Stated
    caveats: list[str]  # What might have been meant as times.


def as_one_time(
    cells: Cells, stated: Stated, known: Collection[str], coordinates: list[int]
) -> Untimed | None:
    """How to read a survey, or None if the table has times.

    Args:
        cells: The table.
        stated: What the user has said.
        known: The keys of the stations' names, if their places are given apart.
        coordinates: The table's own columns of those, if not.
    """
    if not stated.for_map or stated.time:
        return None
    if not (where := coordinates or station_columns(cells, stated, known)):
        return None
    spoken_for = [*stated.values, *stated.ignored, *stated.covariates]
    free = [c for c, heading in enumerate(cells.header) if not is_listed(heading, spoken_for)]
    parameter, when = (cells.headed(free, words) for words in (usual.PARAMETER, usual.TIME))
    repeats = count_repeats(cells.groups(where if parameter is None else [*where, parameter]))
    caveats = []
    if repeats and not coordinates:
        return None
    if when is not None:
        dates = len(cells.distinct(when))
        is_repeated = repeats > _REPLICATES * len(cells)
        if is_repeated or dates == 1 or len(cells) >= _FEWEST_FOR_A_DATE * dates:
            return None
        caveats.append(f"Each sample has its own {cells.header[when]!r}, and all make one map.")
    elif 2 * repeats >= len(cells) and first_roles(
        cells, [c for c in free if c not in where], where
    ):
        return None
    if repeats:
        caveats.append(f"Lines that repeat a place, and count as further readings: {repeats:,}.")

    columns = {ONE_TIME: np.full(len(cells), "0", object)}
    if coordinates:
        column = cells.headed(free, usual.NAME)
        column = column if stated.station is None else cells.position(stated.station)
        names = pd.Series("" if column is None else cells.text(column), range(len(cells)), object)
        is_own = (names != "") & ~names.map(key).duplicated(keep=False)
        numbered = names + " #" + np.arange(1, len(cells) + 1).astype(str)
        columns[EACH_LINE] = names.where(is_own, numbered.str.strip()).to_numpy()
        labels = [cells.header[c] for c in (*coordinates, column) if c is not None]
        ignored = [*stated.ignored, *(h for h in labels if key(h) not in keys_of(spoken_for))]
        stated = stated._replace(station=EACH_LINE, ignored=ignored)
    return Untimed(columns, stated._replace(time=[ONE_TIME]), caveats)

"""How large a table's file may be. Each format asks before it loads anything."""

from pathlib import Path

from gsp_jax.labelled.readings import MOST_CELLS

MOST_BYTES = 10**9


def check_bytes(source: Path | str, size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{source}: there are {size / 1e6:,.0f} MB to read, and the limit is "
            f"{MOST_BYTES / 1e6:,.0f} MB: split them by period"
        )


def check_cells(path: Path, cells: int, readings: int = 0) -> None:
    """Refuses too many readings or cells. Labels may take as many cells again as the readings."""
    for count, most, noun in ((readings, MOST_CELLS, "values"), (cells, 2 * MOST_CELLS, "cells")):
        if count > most:
            raise ValueError(
                f"{path} has {count:,} {noun} or more, and the limit is {most:,}: split it"
            )

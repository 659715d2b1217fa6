"""Prints a study in the layout of the paper's tables."""

import itertools
import math
from collections.abc import Iterator

from gsp_jax.experiments.tables import PAPER_NAMES, Interpretation, Row

_LABELS = {
    "sensor": "Sensor",
    "er": "ER",
    "grid": "2D grid",
    "sst": "Sea",
    "noisy": "Noisy",
    "clean": "Clean",
    "bandlimited": "BL",
    "fullband": "FB",
    "vertex": "VS",
    "spectral": "SS",
}
_MARGIN, _COLUMN = 27, 7
_CLOSE = 0.5  # On the paper's scale: about twice the standard error of its means of 20 runs.


def table_lines(rows: list[Row], reading: Interpretation) -> Iterator[str]:
    """Yields each cell's exact expected error if it is known, our runs' mean, and the paper's."""
    yield f"MSE per vertex, as {reading.scale}. BL, FB: bandlimited, full-band."
    yield "VS, SS: vertex, spectral sampling. exact: the expectation over signal and noise.\n"
    priors = itertools.groupby(prior for prior, _ in PAPER_NAMES.values())
    spans = "".join(f"{prior:^{_COLUMN * len(list(group))}}" for prior, group in priors)
    yield (" " * (_MARGIN + 1) + spans).rstrip()
    yield " " * _MARGIN + "".join(f"{name:>{_COLUMN}}" for _, name in PAPER_NAMES.values())
    for cell, group in itertools.groupby(rows, lambda row: row[:4]):
        members = list(group)
        lines = {
            "exact": {row.method: reading.on_paper_scale(row.expected_db) for row in members},
            "runs": {row.method: row.mse_on_paper_scale for row in members},
            "paper": {row.method: row.paper for row in members},
        }
        label = "{:8}{:6}{:3}{:3}".format(*(_LABELS[part] for part in cell))
        for kind, figures in lines.items():
            if not all(map(math.isnan, figures.values())):
                cells = (_figure(figures.get(method, math.nan)) for method in PAPER_NAMES)
                yield f"{label:{_MARGIN - 6}}{kind:6}" + "".join(cells)
                label = ""


def misses_line(rows: list[Row], reading: Interpretation) -> str:
    """How many of each graph's Wiener cells have their expected error near the paper's figure."""
    parts = []
    for graph, group in itertools.groupby(rows, lambda row: row.graph):
        misses = [
            abs(reading.on_paper_scale(row.expected_db) - row.paper)
            for row in group
            if row.method.startswith("wiener")
        ]
        close = sum(miss <= _CLOSE for miss in misses)
        parts.append(f"{_LABELS[graph]} {close} of {len(misses)} (worst {max(misses):.2f})")
    return f"Stochastic cells within {_CLOSE} of the paper's: {', '.join(parts)}."


def _figure(value: float) -> str:
    if math.isnan(value):
        return f"{'-':>{_COLUMN}}"
    decimals = 2 if abs(value) < 10 else 1 if abs(value) < 100 else 0
    return f"{value:{_COLUMN}.{decimals}f}"

"""Halves and doubles each hand-set number of fitting and screening, to see which of them matter.

    python bench/constants.py DATA

sets.py describes DATA. Each number is tried on small cuts of real tables that reach its code. The
changes are of the RMSE, as a geometric mean and at the extremes; of the coverage; and of the count
of suspect readings. A number whose code those cuts do not reach changes nothing at all.
"""

import argparse
import ast
import contextlib
import importlib
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from station_tables import load_table
from timing import ROOT, header, row

import gsp_jax as gsp

FILLING = ROOT / "gsp_jax" / "filling"
STATION_CUTS = (  # A table, its mask, and how many of its first rows and columns are taken.
    ("us_weather", "ends", 365, 16),
    ("molene", "outages", 400, 12),
    ("rain_trentino", "outages", 400, 12),
    ("hangzhou", "outages", 650, 8),
    ("french_rivers", "ends", 700, 8),
)


class Case(NamedTuple):
    L: object
    given: np.ndarray
    truth: np.ndarray  # NaN where it is not scored.
    covariates: np.ndarray | None = None


def station_cases(data: Path) -> list[Case]:
    cases = []
    for name, mask, rows, columns in STATION_CUTS:
        table = load_table(data, name, mask)
        step = len(table.truth) // rows if mask == "ends" else 1  # Both ends must be in the cut.
        cut = np.s_[: rows * step : step, :columns]
        adjacency = 1 - np.eye(columns)
        if table.latlon is not None:
            adjacency = gsp.geographic_graph(table.latlon[:columns])
        truth = np.where(table.scored, table.truth, np.nan)[cut]
        cases.append(Case(gsp.laplacian(adjacency), table.given[cut], truth))
    return cases


def network_cases(data: Path) -> list[Case]:
    """Enough traffic for a network to be kept, and a small table."""
    table, cut = load_table(data, "la_week", "point"), np.s_[:1200, :60]
    truth = np.where(table.scored, table.truth, np.nan)[cut]
    L = gsp.laplacian(table.adjacency[:60, :60])
    return [Case(L, table.given[cut], truth), station_cases(data)[1]]


def field_cases(data: Path) -> list[Case]:
    """A tile of one real image, and sixteen as a series, under other tiles' clouds."""
    file = np.load(data / "benchmarks" / "modis_image.npz")
    image, clouds = (file[name].reshape(300, 500) for name in ("values", "hide"))
    cases = []
    for height, width, count in ((50, 60, 1), (24, 24, 16)):
        tiles = [np.s_[100 + 2 * i :, 200 + i :] for i in range(count)]
        skies = [np.s_[20 + 15 * i :, 150 + 20 * i :] for i in range(count)]
        truth = np.array([image[tile][:height, :width].ravel() for tile in tiles])
        hidden = np.array([clouds[sky][:height, :width].ravel() for sky in skies])
        L = gsp.laplacian(gsp.grid_graph(height, width, sparse=True))
        cases.append(Case(L, np.where(hidden, np.nan, truth), np.where(hidden, truth, np.nan)))
    return cases


def variable_cases(data: Path) -> list[Case]:
    file = np.load(data / "benchmarks" / "beijing_multi.npz")
    truth, hidden = (file[name][:1000, :3, :3] for name in ("values", "hide"))
    given, scored = np.where(hidden, np.nan, truth), np.where(hidden, truth, np.nan)
    return [Case(None, given, scored), Case(None, given[..., 0], scored[..., 0], truth[..., 1:])]


def fills(cases: list[Case]) -> np.ndarray:
    """Each one's RMSE and coverage."""
    figures = []
    for L, given, truth, covariates in cases:
        values, std = gsp.fill(L, given, covariates)
        errors, scored = values - truth, ~np.isnan(truth)
        figures.append([np.nanmean(errors**2) ** 0.5, np.mean((abs(errors) <= 1.96 * std)[scored])])
    return np.array(figures)


def of_fills(cases: list[Case]) -> Callable[[], str]:
    usual = fills(cases)

    def change() -> str:
        errors, coverage = fills(cases).T
        ratios, shift = errors / usual[:, 0], np.mean(coverage - usual[:, 1])
        if np.all(ratios == 1) and not shift:
            return "none"
        mean = np.exp(np.log(ratios).mean())
        return f"{mean - 1:+.1%} ({ratios.min() - 1:+.1%}, {ratios.max() - 1:+.1%}); {shift:+.1%}"

    return change


def of_screening(data: Path) -> Callable[[], str]:
    """Real tables with some faults put in: spikes of all sizes, stuck runs, and a code."""
    rng, cases = np.random.default_rng(0), []
    for L, given, truth, _ in station_cases(data):
        table = np.where(np.isnan(given), truth, given)
        entries = rng.integers(table.shape, size=(4, 2)).T
        table[*entries] += np.nanstd(table) * np.array([3, 6, 12, 24])
        for column, length in enumerate((8, 16, 32)):
            table[100 : 100 + length, column] = np.nanquantile(table[:, column], 0.8)
        table[::90, -1] = np.nanmax(table[:, -1]) + 5 * np.ptp(np.nan_to_num(table[:, -1]))
        cases += [(L, table), (None, table)]

    def count() -> int:
        return sum(int(gsp.find_suspects(*case).sum()) for case in cases)

    usual = count()
    return lambda: "none" if (found := count()) == usual else f"{found} suspects for {usual}"


def constants_of(path: Path) -> Iterator[tuple[str, float]]:
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    for statement in ast.parse(path.read_text()).body:
        targets = statement.targets if isinstance(statement, ast.Assign) else []
        for node in (node for target in targets for node in ast.walk(target)):
            if isinstance(node, ast.Name) and type(getattr(module, node.id)) in (int, float):
                yield node.id, getattr(module, node.id)


def changed(name: str, value: float, factor: float) -> contextlib.ExitStack:
    """In every module of `filling` that holds that very number under that name."""
    new = max(round(value * factor), 1) if isinstance(value, int) else value * factor
    patches = contextlib.ExitStack()
    for title, module in list(sys.modules.items()):
        if title.startswith("gsp_jax.filling") and getattr(module, name, None) is value:
            patches.enter_context(mock.patch.object(module, name, new))
    return patches


def main(data: Path, only: list[str]) -> None:
    trials = {
        "screening/": lambda: of_screening(data),
        "fitting/field/": lambda: of_fills(field_cases(data)),
        "fitting/calibration": lambda: of_fills(network_cases(data)),
        "fitting/grouping": lambda: of_fills(variable_cases(data)),
        "fitting/regression": lambda: of_fills(variable_cases(data)),
        "fitting/": lambda: of_fills(station_cases(data)),
    }
    header("file", "constant", "value", "halved", "doubled")
    for path in sorted(FILLING.rglob("*.py")):
        file = path.relative_to(FILLING).as_posix()
        kind = next((prefix for prefix in trials if file.startswith(prefix)), None)
        if kind is None or not file.startswith(tuple(only)):
            continue
        constants = list(constants_of(path))
        change = trials[kind]() if constants else None
        for name, value in constants:
            changes = []
            for factor in (0.5, 2):
                with changed(name, value, factor):
                    try:
                        changes.append(change())
                    except (ValueError, IndexError, ZeroDivisionError):
                        changes.append("out of its range")
            row(file, name, f"{value:g}", *changes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], help="beginnings of files' paths")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    main(options.data, options.only)

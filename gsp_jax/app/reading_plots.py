"""The pictures of a user's readings: their fill, and a plan for sensors."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gsp_jax.labelled.readings import Image, Readings

_MOST_NAMED = 24
_TITLES = ("As read", "Filled", "Standard deviation")
_COLOURS = ("viridis", "viridis", "magma_r")


def fill_figure(readings: Readings, values: np.ndarray, std: np.ndarray) -> Figure:
    tables = (readings.values, values, std)
    if readings.image is None:
        return _table_figure(readings, tables)
    return _map_figure(readings, readings.image, tables)


def _map_figure(readings: Readings, image: Image, tables: tuple[np.ndarray, ...]) -> Figure:
    """Draws the image with the most gaps, of those that have a reading."""
    gaps = np.isnan(readings.values)
    row = int((gaps.sum(1) * ~gaps.all(1)).argmax())
    aspect = np.clip(len(image.y) / len(image.x), 0.15, 1.5)
    wide = aspect < 0.6  # Such maps are stacked, and others stand side by side.
    inches = (10, 1.5 + 24 * aspect) if wide else (14, 1.5 + 4 * aspect)
    figure = Figure(inches, dpi=100, layout="constrained")
    axes = figure.subplots(*((3, 1) if wide else (1, 3)), sharex=True, sharey=True)
    north, east = image.y.argsort(), image.x.argsort()
    for ax, title, colours, table, norm in zip(
        axes, _TITLES, _COLOURS, tables, _norms(tables, row), strict=True
    ):
        grid = np.full(image.measured.shape, np.nan)
        grid[image.measured] = table[row]
        mesh = ax.pcolormesh(
            image.x[east],
            image.y[north],
            grid[north][:, east],
            cmap=colours,
            norm=norm,
            rasterized=True,
        )
        ax.set(title=title, facecolor="0.85")
        figure.colorbar(mesh, ax=ax, label=_literal(readings.quantity), pad=0.01)
    figure.supxlabel(_literal(str(image.x.name)))
    figure.supylabel(_literal(str(image.y.name)))
    figure.suptitle(_literal(str(readings.clock.times[row])) if len(gaps) > 1 else "")
    return figure


def _table_figure(readings: Readings, tables: tuple[np.ndarray, ...]) -> Figure:
    """The whole table before and after, and the measured station with the most gaps."""
    figure, gaps = Figure((10, 10), dpi=100, layout="constrained"), np.isnan(readings.values)
    axes = figure.subplots(4, sharex=True)
    quantity, x = _literal(readings.quantity), _time_axis(readings.clock.times)
    stations = np.arange(gaps.shape[1])
    named = stations[:: -(-len(stations) // (_MOST_NAMED // 2))]
    for ax, title, colours, table, norm in zip(
        axes[:3], _TITLES, _COLOURS, tables, _norms(tables, np.s_[:]), strict=True
    ):
        mesh = ax.pcolormesh(x, stations, table.T, cmap=colours, norm=norm, rasterized=True)
        ax.set_yticks(named, [_literal(readings.names[i][:20]) for i in named])
        ax.set_title(title)
        ax.invert_yaxis()
        figure.colorbar(mesh, ax=ax, label=quantity, aspect=10, pad=0.01)
    station = (gaps.sum(0) * ~gaps.all(0)).argmax()
    _draw_series(axes[3], x, *(table[:, station] for table in tables))
    axes[3].set(title=f"Station {_literal(readings.names[station])}", ylabel=quantity)
    if x.dtype.kind == "M":
        axes[3].xaxis.set_major_formatter(ConciseDateFormatter(axes[3].xaxis.get_major_locator()))
    return figure


def _time_axis(times: pd.Index) -> np.ndarray:
    """The times, if they are numbers or dates in order; else the rows' numbers."""
    if times.dtype.kind == "M":
        times = times.tz_localize(None)
    if times.dtype.kind in "Miuf" and times.is_monotonic_increasing:
        return times.to_numpy()
    return np.arange(len(times))


def _norms(tables: tuple[np.ndarray, ...], rows: int | slice) -> list[Normalize]:
    shared = Normalize(*np.nanquantile(tables[1][rows], [0.001, 0.999]))
    return [shared, shared, Normalize(0)]


def _draw_series(
    ax: Axes, x: np.ndarray, measured: np.ndarray, filled: np.ndarray, std: np.ndarray
) -> None:
    ax.fill_between(
        x,
        filled - 1.96 * std,
        filled + 1.96 * std,
        alpha=0.3,
        color="C1",
        linewidth=0,
        label="±1.96 deviations",
    )
    ax.plot(x, filled, "C1", linewidth=0.8, label="filled")
    ax.plot(x, measured, "C0.", markersize=3, label="measured")
    ax.legend(ncols=3)


def plan_figure(
    readings: Readings, chosen: np.ndarray, rmse: np.ndarray, keep: np.ndarray, exclude: np.ndarray
) -> Figure:
    """The error after each pick, and where there are coordinates, the map."""
    figure = Figure((11, 4.5), dpi=100, layout="constrained")
    *maps, curve = figure.subplots(1, 1 if readings.places is None else 2, squeeze=False)[0]
    curve.plot(np.arange(1, len(rmse) + 1), rmse, "o-")
    curve.set(
        xlabel="stations added",
        ylabel=f"expected RMSE of {_literal(readings.quantity)}",
        ylim=(0, None),
    )
    curve.xaxis.set_major_locator(MaxNLocator(integer=True))
    if readings.places is not None:
        points = readings.places.xy
        groups = {
            "others": (points, ".", "0.6"),
            "excluded": (points[exclude], "x", "C3"),
            "kept": (points[keep], "s", "C2"),
            "chosen": (points[chosen], "o", "C0"),
        }
        for label, (members, marker, colour) in groups.items():
            if len(members):
                maps[0].scatter(*members.T, marker=marker, color=colour, label=label)
        for number, station in enumerate(chosen[:_MOST_NAMED], 1):
            name = "" if readings.image else f" {_literal(readings.names[station])}"
            maps[0].annotate(f"{number}{name}", points[station], (4, 4), textcoords="offset points")
        labels = ("longitude (°E)", "latitude (°N)") if readings.places.geographic else ("x", "y")
        maps[0].set(xlabel=labels[0], ylabel=labels[1])
        maps[0].legend()
    return figure


def _literal(text: str) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")

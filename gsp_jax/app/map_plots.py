"""The picture of a map: its values, their deviation, the stations and the variogram."""

from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from gsp_jax.labelled.survey import Survey
from gsp_jax.mapping.report import variogram

_CROWDED = 500  # Stations. The dots of more are smaller, so that the map shows between them.


def map_figure(result: Survey, values: Any, std: Any, name: str) -> Figure:
    """Draws the map of the time at which the readings differ most."""
    row = np.nanstd(result.fitted.table, 1).argmax()
    time, times = np.flatnonzero(result.is_read)[row], result.inputs.seen.times
    tables = [np.asarray(a)[time] for a in (values, std)]
    x, y = (a.reshape(tables[0].shape) for a in result.inputs.places.cells().xy.T)
    stations = result.stations.turned_towards(np.nanmean(x)).xy
    figure = Figure((16, 5), dpi=100, layout="constrained")
    *axes, last = figure.subplots(1, 3, width_ratios=(3, 3, 2))
    title = f"{name}, {times.astype(str)[time]}" if len(times) > 1 else name
    panels = zip(axes, tables, (title, "Standard deviation"), ("viridis", "magma_r"), strict=True)
    for ax, table, heading, colours in panels:
        style: dict[str, Any] = {"cmap": colours, "norm": Normalize()}
        if table.ndim == 1:
            drawn = ax.scatter(x, y, c=table, marker="s", **style)
        else:
            drawn = ax.pcolormesh(x, y, table, **style)
        own = {"c": result.fitted.table[row], **style} if table is tables[0] else {"c": "white"}
        size = 18 * min(1, _CROWDED / len(result.stations.xy))
        ax.scatter(*stations.T, s=size, edgecolors="black", linewidths=size / 30, **own)
        figure.colorbar(drawn, ax=ax, shrink=0.8)
        squeeze = np.cos(np.radians(np.nanmean(y))) if result.stations.geographic else 1
        ax.set(title=heading, aspect=1 / max(squeeze, 0.1))

    curves = variogram(result.fitted.model)
    last.plot(curves.lags, curves.empirical, "o", label="empirical")
    last.plot(curves.distances, curves.fitted, label="fitted")
    of = " of the square root" if curves.is_rooted else ""
    last.set(
        title=f"Variogram{of}",
        xlabel=f"distance{curves.unit and ',' + curves.unit}",
        xlim=0,
        ylim=0,
    )
    last.legend()
    return figure

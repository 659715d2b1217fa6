"""The picture of a map: its values, their deviation, and the stations."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from gsp_jax.labelled.grids import Grid
from gsp_jax.labelled.names import coordinate_headings
from gsp_jax.labelled.survey import Survey


def map_figure(result: Survey, places: Any, name: str) -> Figure:
    """Of the last time that has a reading."""
    filled: Any = result.filled
    tables = [np.asarray(a) for a in filled]
    time = np.flatnonzero(~np.isnan(tables[0]).reshape(len(tables[0]), -1).all(1))[-1:].sum()
    if isinstance(places, pd.DataFrame):
        found = coordinate_headings(places.columns)
        assert found is not None
        (x, y), label = places.iloc[:, list(found.columns)].to_numpy().T, filled.values.index[time]
    else:
        space, label = Grid.of(filled.values).space, filled.values.indexes["time"][time]
        x, y = np.asarray(space.x), np.asarray(space.y)
    figure = Figure((12, 5), dpi=100, layout="constrained")
    axes, readings = figure.subplots(1, 2, sharex=True, sharey=True), result.table[-1]
    title = f"{name}, {label}" if len(tables[0]) > 1 else name
    panels = zip(axes, tables, (title, "Standard deviation"), ("viridis", "magma_r"), strict=True)
    for ax, table, heading, colours in panels:
        style: dict[str, Any] = {"cmap": colours, "norm": Normalize()}
        if table[time].ndim == 1:
            drawn = ax.scatter(x, y, c=table[time], marker="s", **style)
        else:
            drawn = ax.pcolormesh(x, y, table[time], **style)
        own = {"c": readings, **style} if table is tables[0] else {"c": "white"}
        ax.scatter(*result.stations.xy.T, s=18, edgecolors="black", linewidths=0.6, **own)
        figure.colorbar(drawn, ax=ax, shrink=0.8)
        squeeze = np.cos(np.radians(np.mean(y))) if result.stations.geographic else 1
        ax.set(title=heading, aspect=1 / max(squeeze, 0.1))
    return figure

"""Any of pandas', polars', Arrow's or xarray's containers as readings on a graph."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gsp_jax.filling.model.model import Labels
from gsp_jax.labelled import covariates
from gsp_jax.labelled.arrow import from_pandas, is_arrow, to_pandas
from gsp_jax.labelled.columns import Stated
from gsp_jax.labelled.frames import from_frame
from gsp_jax.labelled.names import coordinate_headings, is_listed
from gsp_jax.labelled.network import connect
from gsp_jax.labelled.places import has_geometry, with_coordinates
from gsp_jax.labelled.readings import Layout, Readings


def lay_out(
    table: object,
    layout: Layout,
    others: Mapping[str, object] | None = None,
    may_lack: Sequence[str] = (),
    known: pd.DataFrame | None = None,
) -> Readings:
    """A DataFrame, a DataArray or a Dataset as readings on a graph. `others` hold covariates.

    The `known` stations serve if neither the layout nor the table has any.
    """
    edges = pd.DataFrame(layout.edges) if has_geometry(layout.edges) else layout.edges
    layout = layout._replace(
        stations=_as_frame(layout.stations, "stations"), edges=_as_frame(edges, "edges")
    )
    readings = _read(table, layout, "table")
    if layout.stations is None and readings.places is None:
        layout = layout._replace(stations=known)
    readings = on_graph(readings, layout)
    for name, other in (others or {}).items():
        other = other.to_frame() if isinstance(other, pd.Series) else other
        beside = _read(other, for_covariates(readings, layout), f"the covariate {name!r}")
        readings.covariates |= covariates.from_table(readings, beside, name)
    covariates.require(readings, layout.stated.covariates, layout.stations, may_lack)
    return readings


def for_covariates(readings: Readings, layout: Layout) -> Layout:
    """How to take another table, which has some of the same stations and times."""
    labels, stated = Labels(tuple(readings.names), None), Stated(any_values=True)
    return Layout(
        ordered=layout.ordered, time_format=layout.time_format, labels=labels, stated=stated
    )


def _read(table: Any, layout: Layout, name: str) -> Readings:
    if isinstance(table, pd.DataFrame):
        return from_frame(table, layout)
    if is_arrow(table):
        return from_frame(to_pandas(table), layout).restored_by(lambda f: from_pandas(f, table))
    if hasattr(table, "data_vars"):
        from gsp_jax.labelled.datasets import from_dataset  # A DataFrame needs no xarray.

        return from_dataset(table, layout)
    if hasattr(table, "dims") and hasattr(table, "dtype"):
        from gsp_jax.labelled.datasets import joined

        beside = [table[c] for c in table.coords if is_listed(c, layout.stated.covariates)]
        return joined([table], beside, layout).restored_by(operator.itemgetter(0))  # type: ignore[arg-type]
    raise TypeError(f"{name} must be a DataFrame or a DataArray, not a {_type_name(table)}")


def on_graph(readings: Readings, layout: Layout) -> Readings:
    if (
        layout.labels is None
        and (empty := np.isnan(readings.stacked(readings.values)).all((0, 1))).any()
    ):
        of = f" of {readings.variables[empty.argmax()]!r}" if len(empty) > 1 else ""
        raise ValueError(f"the table holds no readings{of}: every value is missing")
    connect(readings, layout)
    return readings


def as_plain_frame(table: Any, name: str) -> Any:
    """An Arrow table or a GeoDataFrame as a DataFrame, and anything else as it is.

    A GeoDataFrame's own columns of coordinates prevail, unless they only repeat its geometry.
    """
    if has_geometry(table):
        table = table if isinstance(table, pd.DataFrame) else table.to_frame("geometry")
        found = coordinate_headings(table.columns)
        if not found or np.array_equal(table.iloc[:, found.columns[0]], table.bounds["minx"]):
            return with_coordinates(table, name)
    return to_pandas(table) if is_arrow(table) and not isinstance(table, pd.DataFrame) else table


def _as_frame(given: object, name: str) -> pd.DataFrame | None:
    frame = as_plain_frame(given, name)
    if not isinstance(frame, pd.DataFrame | None):
        raise TypeError(f"{name} must be a DataFrame, not a {_type_name(given)}")
    return frame


def _type_name(thing: object) -> str:
    return f"{type(thing).__module__.partition('.')[0]}.{type(thing).__name__}"

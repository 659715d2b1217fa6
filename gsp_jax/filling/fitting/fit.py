"""Learns a `Model` from a history, and fills a table with its own."""

import dataclasses
import warnings

import numpy as np
from jaxtyping import ArrayLike

from gsp_jax.filling.fitting.component import fit_component
from gsp_jax.filling.fitting.scoring import score
from gsp_jax.filling.fitting.table import canonical_order, warn_of_disorder
from gsp_jax.filling.fitting.transform import (
    Bounds,
    circle_of,
    looks_circular,
)
from gsp_jax.filling.model import remarks
from gsp_jax.filling.model.filling import Filled, condition
from gsp_jax.filling.model.model import Labels, Model
from gsp_jax.filling.model.readings import column_names
from gsp_jax.filling.screening.faults import screened
from gsp_jax.graphs.fourier import Graph
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.numerics.threads import serial_lapack
from gsp_jax.numerics.tracing import own_settings


@takes_graph
def fit_model(
    L: Graph,
    history: ArrayLike,
    ordered: bool = True,
    bounds: Bounds = (None, None),
    circular: float | None = None,
) -> Model:
    """Learns how a table's stations move together and in time, and how sure that makes a fill.

    Some readings are held out, in the shape of the real gaps. They make every choice and calibrate
    the errors. Those that `find_suspects` names are left out, with a warning. The result is
    deterministic. This runs on the host and cannot be traced.

    Args:
        L: A Laplacian or its basis. A sparse one of over 500 vertices gets a stationary field with
            some learned patterns, in place of a full covariance.
        history: (T, N) or (N,), with NaN where nothing was measured. The model keeps a DataFrame's
            column names.
        ordered: Whether the rows are evenly spaced times, in order. If not, their order is ignored.
        bounds: The least and the greatest possible reading, or None. A lower one is assumed if
            the readings rest on it, or are skewed against 0; pass `-np.inf` to prevent that.
        circular: For angles, the size of a whole turn: 360 for degrees.

    Returns:
        The model, a pytree, for `fill_with`, `fill_quantiles`, `draw_fills` and `save_model`.
    """
    table, trusted = screened(L, history, "history", ordered, bounds, circular)
    _warn_of_directions(table, circular)
    model = learn(L, trusted, ordered, bounds, circular)
    _warn(remarks.of_model(model))
    if (names := column_names(history)) is not None and len(set(names)) == len(names):
        return dataclasses.replace(model, labels=Labels(tuple(names), None))
    return model


@takes_graph
def fill(
    L: Graph,
    readings: ArrayLike,
    *,
    ordered: bool = True,
    bounds: Bounds = (None, None),
    circular: float | None = None,
) -> Filled:
    """Estimates every missing reading from the others: `fit_model`, then `fill_with`.

    Suspect readings inform no estimate, and come back untouched like the rest.

    Args:
        L: As in `fit_model`.
        readings: (T, N) or (N,), with NaN where nothing was measured.
        ordered: As in `fit_model`.
        bounds: As in `fit_model`.
        circular: As in `fit_model`.

    Returns:
        The values and their standard deviations, as NumPy arrays.
    """
    if ordered:
        warn_of_disorder(readings)
    table, trusted = screened(L, readings, "readings", ordered, bounds, circular)
    _warn_of_directions(table, circular)
    gaps, values, std = np.isnan(table), table.copy(), np.zeros_like(table)
    if gaps.any():
        rows = np.arange(len(table)) if ordered else canonical_order(trusted)
        model = learn(L, trusted, ordered, bounds, circular)
        _warn(remarks.of_model(model))
        values[rows], std[rows] = condition(model, trusted[rows]).filled()
    values, std = np.where(gaps, values, table), np.where(gaps, std, 0)  # Suspects stay as read.
    return Filled(values.reshape(np.shape(readings)), std.reshape(np.shape(readings)))


def _warn(lines: list[str]) -> None:
    if lines:
        warnings.warn("\n".join(lines), stacklevel=4)


def _warn_of_directions(table: np.ndarray, circular: float | None) -> None:
    if circular is None and looks_circular(table):
        warnings.warn("these look like directions: if they are, pass circular=360", stacklevel=4)


@own_settings
def learn(
    L: Graph, table: np.ndarray, ordered: bool, bounds: Bounds, circular: float | None
) -> Model:
    """`fit_model` for a table that has been checked, and whose readings are all trusted."""
    ordered = bool(ordered) and len(table) > 1
    if not ordered:
        table = table[canonical_order(table)]
    circle = None if circular is None else circle_of(table, circular)
    with serial_lapack():
        if circle is None:
            fits = [fit_component(L, table, ordered, bounds)]
        else:
            coordinates = map(np.asarray, circle.components(table))
            fits = [fit_component(L, coordinate, ordered, None) for coordinate in coordinates]
    components, trials = zip(*fits, strict=True)
    return Model(components, circle, score(table, list(trials), circle, ordered), table.shape[1])

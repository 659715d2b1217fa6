"""From checked and trusted readings to a `Model`: series, their groups, and their submodels."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from gsp_jax.filling.fitting import grouping
from gsp_jax.filling.fitting.regression import FEWEST_EXAMPLES, fit_regressor, forgetting_rows
from gsp_jax.filling.fitting.scoring import score
from gsp_jax.filling.fitting.selection import (
    FieldSeries,
    Selected,
    host_graph,
    is_large,
    select_station_priors,
)
from gsp_jax.filling.fitting.series import Series, prepare_series
from gsp_jax.filling.fitting.submodel import TrialFill, fit_submodel
from gsp_jax.filling.fitting.transform import circle_of
from gsp_jax.filling.history.quantities import Bounds, Quantity
from gsp_jax.filling.history.table import canonical_order
from gsp_jax.filling.model.model import Model, as_series, by_variable
from gsp_jax.filling.model.regression import Regressor
from gsp_jax.graphs.fourier import Graph
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.learning import kriging
from gsp_jax.numerics.threads import serial_lapack
from gsp_jax.numerics.tracing import own_settings
from gsp_jax.recovery.conditioning import LARGEST_DENSE, is_dense

_NEARLY_WHOLE = 0.05  # The share of gaps up to which a series may serve as a covariate,
_FAR_MORE = 3  # if another has so many times as many.
_FEWEST_FOR_HELPERS = 5000  # Entries. In fewer, what a series says linearly is about all there is.


@own_settings
def learn(
    L: Graph | None,
    table: np.ndarray,
    ordered: bool,
    quantities: list[Quantity],
    covariates: np.ndarray | None = None,
) -> Model:
    """The table is (T, N, V), and the covariates are (T, N, C)."""
    length, size, _ = table.shape
    covariates = table[..., :0] if covariates is None else covariates
    if not (ordered := bool(ordered) and length > 1):
        order = row_order(table, covariates)
        table, covariates = table[order], covariates[order]
    circles = tuple(
        None if turn is None else circle_of(table[..., v], turn)
        for v, (_, turn) in enumerate(quantities)
    )
    tables = [np.asarray(series) for series in as_series(table, circles)]
    bounds = [b for q in quantities for b in ([q.bounds] if q.circular is None else [None, None])]

    groups: list[tuple[int, ...]]
    with serial_lapack():
        if isinstance(L, SparseLaplacian) and is_large(L):
            regressor, groups, selections = _on_large_graph(L, tables, bounds, covariates, ordered)
        else:
            graph = _everyone(size) if L is None else host_graph(L)
            series = prepare_series(graph, tables, bounds)
            regressor, guesses = _guesses(series, covariates, ordered)
            numbers = {target: len(series) + j for j, target in enumerate(guesses)}
            series += guesses.values()
            groups = grouping.grouped(series, numbers, ordered)
            selections = (
                select_station_priors(graph, [series[n] for n in group], ordered)
                for group in groups
            )
        fits = [
            fit_submodel(selected, sum(n >= len(tables) for n in group) if covariates.size else 0)
            for selected, group in zip(selections, groups, strict=True)
        ]

    tried: dict[int, TrialFill] = {}
    for group, (_, trials) in zip(groups, fits, strict=True):
        tried |= zip(group, trials, strict=False)  # An offset is not filled.
    trials_by_variable = by_variable([tried[number] for number in range(len(tables))], circles)
    return Model(
        submodels=tuple(submodel for submodel, _ in fits),
        circles=circles,
        scores=tuple(
            score(table[..., v], trials, circles[v], ordered)
            for v, trials in enumerate(trials_by_variable)
        ),
        size=size,
        groups=tuple(groups),
        regressor=regressor,
        covariate_count=covariates.shape[-1],
    )


def _on_large_graph(
    L: SparseLaplacian,
    tables: list[np.ndarray],
    bounds: list[Bounds | None],
    covariates: np.ndarray,
    ordered: bool,
) -> tuple[Regressor | None, list[tuple[int, ...]], Iterator[Selected]]:
    """A field for each series. The covariates' guess is its mean, as in regression kriging."""
    fields = [FieldSeries.of(L, *pair) for pair in zip(tables, bounds, strict=True)]
    regressor = None
    guesses: dict[int, Series] = {}
    if covariates.size:
        regressor, guesses = _guesses([field.series for field in fields], covariates, ordered)
    offsets = {}
    if regressor is not None:
        anomalies = [a.latent() - regressor.level[:, j] for j, a in enumerate(guesses.values())]
        slopes = [fields[n].slope_on(a) for n, a in zip(guesses, anomalies, strict=True)]
        shares = np.clip(slopes, np.finfo(np.float32).eps, 1).astype(regressor.spread.dtype)
        offsets = {n: share * a for n, share, a in zip(guesses, shares, anomalies, strict=True)}
        regressor = dataclasses.replace(
            regressor, level=0 * regressor.level, spread=shares * regressor.spread
        )
    numbers = {target: (len(fields) + j,) for j, target in enumerate(guesses)}
    groups = [(n, *numbers.get(n, ())) for n in range(len(fields))]
    return regressor, groups, (a.selected(ordered, offsets.get(n)) for n, a in enumerate(fields))


def row_order(table: np.ndarray, covariates: np.ndarray | None) -> np.ndarray:
    """Returns an order of unordered rows that depends only on what they hold."""
    both = table if covariates is None else np.concatenate([table, covariates], -1)
    return canonical_order(both.reshape(len(table), -1))


def _everyone(size: int) -> kriging.Graph:
    """The complete graph, on which no two stations are nearer than any others."""
    if not is_dense(purpose := "table without a graph", size):
        raise ValueError(
            f"over {LARGEST_DENSE[purpose]:,} stations need a graph, and there are {size:,}"
        )
    return kriging.Graph(*np.linalg.eigh(size * np.eye(size) - 1))


def _guesses(
    series: list[Series], covariates: np.ndarray, ordered: bool
) -> tuple[Regressor | None, dict[int, Series]]:
    """Regresses the series on the covariates, and returns the guess at each one that they help."""
    missing = np.array([np.isnan(one.table).mean() for one in series])
    is_helper = (missing < _NEARLY_WHOLE) & (_FAR_MORE * missing < missing.max())
    is_worth_it = missing.max() > _NEARLY_WHOLE and series[0].table.size >= _FEWEST_FOR_HELPERS
    helpers = tuple(np.flatnonzero(is_helper & is_worth_it).tolist())
    targets = [
        number
        for number, one in enumerate(series)
        if number not in helpers and np.sum(~np.isnan(one.table[:, one.inside])) >= FEWEST_EXAMPLES
    ]
    inputs = np.dstack([covariates, *(series[number].table for number in helpers)])
    if not (targets and inputs.size):
        return None, {}
    latent = np.dstack([series[number].latent() for number in targets])
    regressor = fit_regressor(inputs, latent, helpers, ordered)
    guessed = np.moveaxis(np.asarray(regressor(inputs, 0)), -1, 0)
    guesses = {n: series[n].with_guess(guess) for n, guess in zip(targets, guessed, strict=True)}
    useful = [grouping.helps(series[n], guess, ordered) for n, guess in guesses.items()]
    if not any(useful):
        return None, {}
    kept = {n: guess for (n, guess), helps in zip(guesses.items(), useful, strict=True) if helps}
    return forgetting_rows(regressor.only(np.array(useful))), kept

"""Fits the model of one real quantity: a trial without some readings, and then with them all."""

from typing import NamedTuple

import numpy as np

from gsp_jax.filling.fitting.selection import Choice, choose_priors
from gsp_jax.filling.fitting.stations.priors import Fitted, Trial
from gsp_jax.filling.fitting.training import USUAL, Examples, calibrate, features_at
from gsp_jax.filling.fitting.transform import Bounds
from gsp_jax.filling.model.calibration import Calibration
from gsp_jax.filling.model.features import roughness
from gsp_jax.filling.model.inference import gather_evidence
from gsp_jax.filling.model.model import Component, Core
from gsp_jax.filling.model.units import Units
from gsp_jax.graphs.fourier import Graph
from gsp_jax.numerics import progress
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.tracing import RUN_ONCE, compiled_by_size

# The variance is estimated from draws. A large table gets fewer, since each costs a solve.
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWN_ENTRIES = 4, 32, 2**21


class TrialFill(NamedTuple):
    """(T, N) tables. The estimates are NaN but at readings that decided nothing."""

    held: np.ndarray
    mean: np.ndarray
    std: np.ndarray


def fit_component(
    L: Graph, table: np.ndarray, ordered: bool, bounds: Bounds | None
) -> tuple[Component, TrialFill]:
    choice, core, fitted = choose_priors(L, table, ordered, bounds), None, None
    unknown = np.full_like(table, np.nan)
    tried = TrialFill(held=np.zeros(table.shape, bool), mean=unknown, std=unknown.copy())
    if (trial := choice.trial) is not None:
        tried.held[:, choice.stations] = choice.split.held
        progress.report("trying the model on held-out readings", progress.TRIED)
        calibration = _calibrated(choice, trial, table, tried)
        fitted = trial.refit()
        core = _core(choice, trial, fitted, np.isnan(table), calibration)
    constant = np.isin(np.arange(table.shape[1]), choice.constant)
    value = np.where(constant, np.fmin.reduce(table), 0).astype(np.float64)
    return Component(choice.units, core, choice.outside(fitted), constant, value), tried


def _core(
    choice: Choice, trial: Trial, fitted: Fitted, gaps: np.ndarray, calibration: Calibration
) -> Core:
    z, error_prior = fitted.completion.mean, trial.fitted.priors[0]
    total, count = roughness(z, gaps[:, choice.stations], bool(error_prior.lags))
    return Core(
        stations=choice.stations,
        levels=fitted.completion.levels,
        usual_step=np.asarray(total.sum() / count.sum() if total.any() else 1, z.dtype),
        priors=fitted.priors,
        error_prior=error_prior,
        neighbours=choice.neighbours,
        calibration=calibration,
        periods=trial.periods,
        draws=int(np.clip(_DRAWN_ENTRIES // z.size, _FEWEST_DRAWS, _MOST_DRAWS)),
    )


def _calibrated(choice: Choice, trial: Trial, table: np.ndarray, tried: TrialFill) -> Calibration:
    """Fills the held-out readings as `fill_with` would into `tried`, and learns from the errors."""
    units, training = choice.units, np.where(tried.held, np.nan, table)
    core = _core(choice, trial, trial.fitted, np.isnan(training), USUAL)
    evidence = gather_evidence(units, core, units.centre(training), 0)

    column, row = np.nonzero(choice.split.held.T)
    truth = table[row, choice.stations[column]]
    level, spread = np.asarray(evidence.level)[row, column], np.asarray(evidence.spread)[column]
    low, high = (truth == bound.astype(truth.dtype) for bound in (units.low, units.high))
    examples = Examples(
        features=features_at(choice.split.held, evidence, core),
        truth=((units.to_latent(units.centre(truth)) - level) / spread).astype(level.dtype),
        unit=spread * abs(level) ** (units.root - 1),
        side=np.subtract(high, low, dtype=level.dtype) if (low | high).any() else None,
    )
    clouds = None if choice.clouds is None else choice.clouds[row, column]
    calibration = calibrate(examples, choice.split, clouds)

    if len(scored := np.flatnonzero(choice.split.scored[row, column])):
        padded = np.resize(scored, 1 << len(scored).bit_length())  # Like tables share a program.
        moments = _moments(units, calibration, examples.take(padded), level[padded], spread[padded])
        mean, std = (np.asarray(a, table.dtype)[: len(scored)] for a in moments)
        entries = row[scored], choice.stations[column[scored]]
        tried.mean[entries], tried.std[entries] = units.restore(mean), units.unit * std
    return calibration


@compiled_by_size(RUN_ONCE)
def _moments(
    units: Units, calibration: Calibration, examples: Examples, level: Table, spread: Table
) -> tuple[Table, Table]:
    law = calibration(examples.features)
    latent = law._replace(location=level + spread * law.location, scale=spread * law.scale)
    return latent.moments(units)

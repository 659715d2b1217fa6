"""Fits the model of a group of series: a trial without some readings, and then with them all."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from gsp_jax.filling.fitting.calibration import calibrate, features_at, usual_calibration
from gsp_jax.filling.fitting.examples import Examples
from gsp_jax.filling.fitting.held_out import Split
from gsp_jax.filling.fitting.selection import Selected
from gsp_jax.filling.fitting.stations.em import standardised
from gsp_jax.filling.fitting.stations.priors import Fitted, Trial
from gsp_jax.filling.fitting.transform import Latent, working_type
from gsp_jax.filling.model.calibration import Calibration
from gsp_jax.filling.model.features import MemberPosteriors, roughness
from gsp_jax.filling.model.inference import condition_members
from gsp_jax.filling.model.law import Marginals
from gsp_jax.filling.model.model import Core, Member, StoredPrior, Submodel
from gsp_jax.filling.model.units import Levels
from gsp_jax.numerics import progress
from gsp_jax.numerics.threads import LARGE, in_parallel, side_by_side
from gsp_jax.priors.tables.field import Field
from gsp_jax.priors.tables.spectrum import JointSpectrum
from gsp_jax.recovery.conditioning import condition

_NEARLY = 0.3  # The tolerance of a solve that starts near its end. An energy errs by the square.
_LEAST_ENERGY = 0.01
_TRIED = 0.02  # Of a solve from 0, whose errors at held-out readings are all that counts.
_FAR_OUT = 5  # In spreads from the middle of a station's range; or if more, that whole range.
_MOST_WEIGHT = 4  # Of a large station's reading in the network's loss, over a typical one's.


class TrialFill(NamedTuple):
    """One series' estimates at held-out readings that decided nothing, and NaN elsewhere."""

    held: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    covariate_gain: float = 0.0  # The share of the first member's RMSE that the guesses save.


def fit_submodel(selected: Selected, guesses: int) -> tuple[Submodel, list[TrialFill]]:
    """The last `guesses` of the series are the covariates' guesses, whose gain is measured."""
    table, core, gains = selected.table, None, [0.0] * len(selected.ends)
    unknown = np.full_like(table, np.nan)
    tried = TrialFill(held=np.zeros(table.shape, bool), mean=unknown, std=unknown.copy())
    familiar = np.array([[-np.inf], [np.inf]]).repeat(table.shape[1], 1)
    if (trial := selected.trial) is not None:
        tried.held[:, selected.stations] = selected.split.held
        progress.report("trying the model on held-out readings", progress.TRIED)
        threads = table.size >= LARGE and not isinstance(trial.fitted.members[0].prior, Field)
        calibrations, fitted = side_by_side(
            lambda: _calibrated(selected, trial, tried), trial.plan.refit, threads
        )
        if guesses:
            gains = _gains(selected, trial, guesses)
        core = _core(selected, trial, fitted, np.isnan(table), calibrations)
        familiar[:, selected.stations] = _usual_range(selected, fitted)
    value = np.where(selected.constant, np.fmin.reduce(table), 0).astype(np.float64)
    by_series = zip(*(np.hsplit(a, len(gains)) for a in tried[:3]), gains, strict=True)
    submodel = Submodel(selected.units, core, None, selected.constant, value, familiar)
    return submodel, list(itertools.starmap(TrialFill, by_series))


def _gains(selected: Selected, trial: Trial, guesses: int) -> list[float]:
    """Fills the held-out readings with the guesses, and again with them hidden."""
    leader, units = trial.fitted.members[0], selected.units.of(selected.stations)
    table = selected.table[selected.rows][:, selected.stations]
    centred, z = units.centre(table), standardised(Latent.of(table, units).table, leader.levels)
    held, prior = selected.split.held[selected.rows], leader.prior.over(len(z))

    def squared_errors(hidden: np.ndarray, offset: np.ndarray | float) -> np.ndarray:
        known = np.where(hidden, 0, z - offset / leader.levels.spread).astype(z.dtype)
        mean = condition(prior, hidden).estimate(known, _TRIED).table
        latent = trial.fitted.completion._replace(mean=np.asarray(mean)).latent + offset
        errors = np.where(held, units.unit * (units.from_latent(latent) - centred), 0)
        return np.add.reduceat(np.sum(errors**2, 0), [0, *selected.ends[:-1]])

    gaps = np.isnan(z) | held
    if selected.offset is not None:
        with_them, without = (
            squared_errors(gaps, a) for a in (selected.offset[:, selected.stations], 0)
        )
    else:
        both = gaps, gaps | (np.arange(z.shape[1]) >= selected.ends[-guesses - 1])
        with_them, without = in_parallel(lambda a: squared_errors(a, 0), both, z.size >= LARGE)
    return [1 - (a / b) ** 0.5 if b else 0.0 for a, b in zip(with_them, without, strict=True)]


def _usual_range(selected: Selected, fitted: Fitted) -> np.ndarray:
    """Each station's least and greatest reading that would be no surprise, (2, N)."""
    latent, spread = fitted.completion.latent, fitted.completion.levels.spread
    latent = latent if selected.offset is None else latent + selected.offset[:, selected.stations]
    units = selected.units.of(selected.stations)
    low, high = latent.min(0), latent.max(0)
    uncertainty = 0 if fitted.uncertainty is None else fitted.uncertainty.level
    reach = np.maximum(high - low, _FAR_OUT * spread * np.sqrt(1 + uncertainty))
    ends = (low + high) / 2 + np.array([[-1], [1]]) * reach
    return units.origin + units.unit * ends * np.where(units.rooted, abs(ends), 1)


def _from_row(member: Member, first: int) -> Member:
    """A member whose cycle began at that row, with it beginning at row 0."""
    levels = Levels(np.roll(member.levels.profile, first, 0), member.levels.spread)
    return dataclasses.replace(member, levels=levels)


def _usual_energy(prior: StoredPrior, z: np.ndarray, gaps: np.ndarray) -> np.ndarray | None:
    """Returns the mean of z∘Qz over the readings of the history.

    It would be 1 under the true prior. A fitted one finds its own history less surprising.
    """
    if not isinstance(prior, JointSpectrum):
        return None
    solution = condition(prior.over(len(z)), gaps).estimate(z, _NEARLY)
    return np.asarray(max(np.sum(solution.energy) / np.sum(~gaps), _LEAST_ENERGY), z.dtype)


def _core(
    selected: Selected,
    trial: Trial,
    fitted: Fitted,
    gaps: np.ndarray,
    calibrations: tuple[Calibration, ...],
) -> Core:
    z, leader = fitted.completion.mean, trial.fitted.members[0].prior
    gaps = gaps[selected.rows][:, selected.stations]
    total, count = roughness(z, gaps, bool(leader.lags))
    return Core(
        stations=selected.stations,
        members=tuple(_from_row(member, selected.rows.start) for member in fitted.members),
        # A field's patterns fit the rows that they came from, so only the trial's errors are known.
        error_prior=leader if isinstance(leader, Field) else None,
        uncertainty=fitted.uncertainty,
        usual_step=np.asarray(total.sum() / count.sum() if total.any() else 1, z.dtype),
        neighbours=selected.neighbours,
        calibrations=calibrations,
        ends=selected.ends,
        periods=trial.periods,
        usual_energy=_usual_energy(fitted.members[0].prior, z, gaps),
        tempered=bool(selected.units.rooted.any()),
        takes_offset=selected.offset is not None,
    )


def _calibrated(selected: Selected, trial: Trial, tried: TrialFill) -> tuple[Calibration, ...]:
    """Fills the held-out readings as `fill_with` would into `tried`, and learns from the errors."""
    training = np.where(tried.held, np.nan, selected.table)
    core = _core(selected, trial, trial.fitted, np.isnan(training), ())
    posteriors = condition_members(
        selected.units, core, selected.units.centre(training), 0, selected.offset
    )
    return tuple(_of_series(selected, core, posteriors, part, tried) for part in core.series)


def _of_series(
    selected: Selected, core: Core, posteriors: MemberPosteriors, part: range, tried: TrialFill
) -> Calibration:
    table, is_own = selected.table, np.isin(np.arange(len(core.stations)), part)
    split = Split(*(mask * is_own for mask in selected.split))
    column, row = np.nonzero(split.held.T)
    if not len(row):
        return usual_calibration(len(core.members), working_type(table))
    truth, units = (
        table[row, selected.stations[column]],
        selected.units.of(selected.stations[column]),
    )
    level, spread = np.asarray(posteriors.level)[row, column], np.asarray(posteriors.spread)[column]
    low, high = (truth == bound.astype(truth.dtype) for bound in (units.low, units.high))
    features = features_at(split.held, posteriors, core, part)
    size = units.unit * spread * np.where(units.rooted, abs(level + spread * features.mean), 1)
    size /= size.mean() if size.any() else 1
    examples = Examples(
        features=features,
        truth=((units.to_latent(units.centre(truth)) - level) / spread).astype(level.dtype),
        weight=size.clip(1 / _MOST_WEIGHT, _MOST_WEIGHT).astype(level.dtype),
        outage=split.outages[row, column],
        side=np.subtract(high, low, dtype=level.dtype) if (low | high).any() else None,
    )
    calibrations = calibrate(len(core.members), examples, split)

    if len(scored := np.flatnonzero(split.scored[row, column])):
        entries, units = (row[scored], selected.stations[column[scored]]), units.of(scored)
        location, scale, tail = calibrations.tried(examples.take(scored).features)
        latent = Marginals(level[scored] + spread[scored] * location, spread[scored] * scale, tail)
        mean, std = (a.astype(table.dtype) for a in latent.tempered(units, spread[scored]))
        tried.mean[entries], tried.std[entries] = units.restore(mean), units.unit * std
    return calibrations.final

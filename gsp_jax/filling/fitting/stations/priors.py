"""Chooses and fits the priors of a network of stations. Tables here are on the latent scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gsp_jax.filling.fitting.cycles import candidate_periods, cyclic_share, longer_period
from gsp_jax.filling.fitting.levels import memory, pooled_levels, station_levels
from gsp_jax.filling.fitting.stations import em
from gsp_jax.filling.fitting.stations.autoregression import Setting, with_memory
from gsp_jax.filling.model.autoregression import SHORT_LAGS
from gsp_jax.filling.model.prior import TablePrior
from gsp_jax.filling.model.units import Levels
from gsp_jax.priors.kriging import Graph, likeliest_covariance

SHORT_RECORD = 12
"""With no more readings than this for a typical station, a Matérn prior competes."""

_FEWEST_ROWS_IN_TIME = 8
_LONG_RECORD = 4  # With this many rows for each station, EM forgets where it started.
_FURTHER_STEPS = 2  # Of EM, from a completion that is nearly right already.
_WEAK_CYCLE, _STRONG_CYCLE = 0.02, 0.2  # As shares of the variance.
_CYCLE_GAIN = 0.01  # The share of the first guess's error that a longer cycle must save.
_CLEAR_GAIN = 0.005  # The share of the error that a second prior must save, to be kept.


class Fitted(NamedTuple):
    priors: tuple[TablePrior, ...]
    completion: em.Completion  # By the first.


class Trial(NamedTuple):
    fitted: Fitted  # Without the held-out readings.
    refit: Callable[[], Fitted]  # With them, and the same choices and spreads.
    periods: tuple[int, ...] = ()
    is_learned: bool = False  # Whether the covariance is a shrunk sample covariance.


def matern_trial(graph: Graph, table: np.ndarray, held: np.ndarray, ordered: bool) -> Trial:
    """One level for all, and a stationary covariance."""
    spread = pooled_levels(table).spread

    def fit(table: np.ndarray) -> Fitted:
        levels = Levels(pooled_levels(table).profile, spread)
        z = em.standardised(table, levels)
        lags = SHORT_LAGS if ordered else ()
        persistence = memory(z) if ordered else 0.0
        prior = with_memory(likeliest_covariance(graph, z), persistence, lags, table.dtype)
        start = em.Completion(levels, np.nan_to_num(z), np.zeros_like(z))
        return Fitted((prior,), em.complete(prior, start, np.isnan(z), 0))

    return Trial(fit(np.where(held, np.nan, table)), lambda: fit(table))


def learned_trial(
    graph: Graph, table: np.ndarray, held: np.ndarray, tuning: np.ndarray, ordered: bool
) -> Trial:
    """Each station's own level, and an autoregression by EM, stopped by the `tuning` readings."""
    training = np.where(held, np.nan, table)
    levels, gaps = station_levels(training), np.isnan(training)
    timed = ordered and len(table) >= _FEWEST_ROWS_IN_TIME
    start = em.first_completion(training, levels, 1, timed)
    if timed:
        start = with_best_cycle(start, training, table, tuning)
    period, periods = len(start.levels.profile), _periods(start, gaps)
    lags = tuple(sorted({*SHORT_LAGS, *(p + d for p in periods for d in (0, 1))})) if timed else ()
    setting = Setting(graph.U, np.sum(~gaps, 0), lags)

    count, shared = em.best_step(em.path(start, gaps, setting, em.WEIGHTS, period), table, tuning)
    recipe = _Recipe(setting, em.WEIGHTS[:count], period)
    steps = {False: shared}  # By whether each station has a filter of its own.
    if timed:
        steps[True] = recipe.further(shared.completion, gaps, own_past=True)
    kinds = _worth_keeping(steps, table, tuning)

    def refit() -> Fitted:
        if len(table) >= _LONG_RECORD * table.shape[1]:
            return _fitted(recipe.resumed(steps[kinds[0]].completion, table, kinds))
        whole = Levels(station_levels(table).profile, levels.spread)
        return _fitted(recipe.anew(em.first_completion(table, whole, period, timed), table, kinds))

    return Trial(_fitted([steps[own] for own in kinds]), refit, periods, is_learned=True)


class _Recipe(NamedTuple):
    """What the trial chose. `kinds` tell for each prior whether it has `Setting.own_past`."""

    setting: Setting
    weights: list[float]
    period: int

    def further(
        self, start: em.Completion, gaps: np.ndarray, own_past: bool, new_levels: bool = False
    ) -> em.Step:
        """A few more steps at the last weight."""
        setting, weights = self.setting._replace(own_past=own_past), self.weights[-1:]
        period = self.period if new_levels else None
        return em.last_step(em.path(start, gaps, setting, _FURTHER_STEPS * weights, period))

    def resumed(self, trial: em.Completion, table: np.ndarray, kinds: list[bool]) -> list[em.Step]:
        """From the trial's end, with the held-out readings put back."""
        gaps, z = np.isnan(table), em.standardised(table, trial.levels)
        start = em.Completion(trial.levels, np.where(gaps, trial.mean, z), gaps * trial.error)
        leader = self.further(start, gaps, kinds[0], new_levels=True)
        return [leader, *(self.further(leader.completion, gaps, own) for own in kinds[1:])]

    def anew(self, start: em.Completion, table: np.ndarray, kinds: list[bool]) -> list[em.Step]:
        """The whole path again."""
        gaps = np.isnan(table)
        shared = em.last_step(em.path(start, gaps, self.setting, self.weights, self.period))
        return [self.further(shared.completion, gaps, own) if own else shared for own in kinds]


def _periods(start: em.Completion, gaps: np.ndarray) -> tuple[int, ...]:
    """The levels' cycle, if they have one, and any longer one that it leaves."""
    if (period := len(start.levels.profile)) == 1:
        return ()
    longer = longer_period(np.where(gaps, np.nan, start.mean), period)
    return (period,) if longer is None else (period, longer)


def with_best_cycle(
    plain: em.Completion, training: np.ndarray, table: np.ndarray, tuning: np.ndarray
) -> em.Completion:
    """The first guess under the shortest cycle that does as well as any on held-out readings.

    A strong cycle is kept even if it does not help there, since a forecast will need it.
    """
    candidates = candidate_periods(np.where(np.isnan(training), np.nan, plain.mean))
    shares = {period: cyclic_share(plain.mean, period) for period in candidates}
    starts = [plain] if max(shares.values(), default=0) < _STRONG_CYCLE else []
    starts += [
        em.first_completion(training, plain.levels, period, True)
        for period, share in shares.items()
        if share > max(_WEAK_CYCLE, max(shares.values()) / 2)
    ]
    errors = np.array([em.held_out_error(start, table, tuning) for start in starts])
    return starts[np.argmax(errors <= (1 + _CYCLE_GAIN) * errors.min())]


def _worth_keeping(steps: dict[bool, em.Step], table: np.ndarray, held: np.ndarray) -> list[bool]:
    """The better prior, and the other too if a mix of their means does clearly better."""
    errors = {
        own: np.asarray((step.completion.latent - table)[held], np.float64)
        for own, step in steps.items()
    }
    kinds = sorted(errors, key=lambda own: np.linalg.norm(errors[own]))
    best, move = errors[kinds[0]], errors[kinds[-1]] - errors[kinds[0]]
    mixed = best + move * np.clip(-best @ move / (move @ move or 1), 0, 1)
    helps = np.linalg.norm(mixed) < (1 - _CLEAR_GAIN) * np.linalg.norm(best)
    return kinds if helps else kinds[:1]


def _fitted(steps: list[em.Step]) -> Fitted:
    return Fitted(tuple(step.prior for step in steps), steps[0].completion)

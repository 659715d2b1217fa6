"""Chooses and fits the priors of a network of stations.

If the rows are times, the estimate is an ensemble of up to three members, which err differently.
The first is the joint PSD. The second is a joint PSD of the readings with no square root and no
cycle taken out, in case either was a poor guess. The third is an autoregression, which gives
volatile times less weight.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from gsp_jax.filling.fitting.cycles import candidate_periods, cyclic_share, longer_period
from gsp_jax.filling.fitting.levels import memory
from gsp_jax.filling.fitting.stations import em
from gsp_jax.filling.fitting.stations.autoregression import (
    Setting,
    estimate_autoregression,
    with_memory,
)
from gsp_jax.filling.fitting.stations.levels import LevelEstimate, estimate_levels
from gsp_jax.filling.fitting.stations.spectrum import estimate_spectrum, stationary_weight
from gsp_jax.filling.fitting.stations.start import Start, find_start
from gsp_jax.filling.fitting.transform import Latent
from gsp_jax.filling.model.model import Member
from gsp_jax.filling.model.parameter_variance import ParameterVariance
from gsp_jax.learning.kriging import likeliest_joint_covariance
from gsp_jax.learning.shrinkage import Columns
from gsp_jax.priors.tables.autoregression import SHORT_LAGS, Autoregression

SHORT_RECORD = 12
"""With no more readings than this for a typical station, a Matérn prior competes."""

_FEWEST_ROWS_IN_TIME = 8
_FURTHER_STEPS = 2  # Of EM, from a completion that is nearly right already.
# EM keeps what a first guess made of a station that was seldom read, unless the graph overrules it.
_BURN_IN = [np.inf, np.inf]
_GUESSED_COVARIANCE = 0.4  # What guessing its covariances adds to an unread station's variance.
_WEAK_CYCLE, _STRONG_CYCLE = 0.02, 0.2  # As shares of the variance.
_CYCLE_GAIN = 0.01  # The share of the first guess's error that a longer cycle must save.


class Fitted(NamedTuple):
    members: tuple[Member, ...]
    completion: em.Completion  # By the first.
    uncertainty: ParameterVariance | None = None


class Plan(Protocol):
    """The choices that a trial made, and where it ended."""

    def refit(self) -> Fitted:
        """Fits the chosen priors again, with the held-out readings put back."""


class Trial(NamedTuple):
    fitted: Fitted  # Without the held-out readings.
    plan: Plan
    periods: tuple[int, ...] = ()


class MaternPlan(NamedTuple):
    """One level for all stations, and a stationary covariance."""

    columns: Columns
    latent: Latent
    ordered: bool

    def refit(self) -> Fitted:
        return self.fitted_to(self.latent)

    def fitted_to(self, training: Latent) -> Fitted:
        columns, spread = self.columns, self._pooled(np.nanstd, self.latent)
        spread = np.where(spread > 0, spread, training.factor)
        levels = training.levels(self._pooled(np.nanmean, training), spread)
        z = em.standardised(training.table, levels)
        whole = np.full((len(z), len(columns.reduced), len(columns.graph.U)), np.nan)
        whole.reshape(len(z), -1)[:, columns.numbers] = z
        covariance = likeliest_joint_covariance(columns.graph, whole.swapaxes(0, 1))
        covariance = covariance[np.ix_(columns.numbers, columns.numbers)]
        lags = SHORT_LAGS if self.ordered else ()
        prior = with_memory(covariance, memory(z) if self.ordered else 0.0, lags, z.dtype)
        start = em.Completion(levels, np.nan_to_num(z), np.zeros_like(z))
        return Fitted((Member(prior, levels),), em.complete(prior, start, np.isnan(z)))

    def _pooled(self, statistic: Callable[[np.ndarray], np.floating], latent: Latent) -> np.ndarray:
        """Computes a statistic over each whole series, and repeats it for each of its columns."""
        series = [latent.common[:, part] for part, _ in self.columns.series()]
        return np.hstack([np.full(table.shape[1], statistic(table)) for table in series])


def matern_trial(columns: Columns, latent: Latent, held: np.ndarray, ordered: bool) -> Trial:
    plan = MaternPlan(columns, latent, ordered)
    return Trial(plan.fitted_to(latent.without(held)), plan)


class _EmChoices(NamedTuple):
    """What the trial has chosen so far."""

    columns: Columns
    ordered: bool
    periods: tuple[int, ...]
    shrinkage: float = np.inf

    def path(
        self, start: em.Completion, levels: LevelEstimate, gaps: np.ndarray, shrinkages: list[float]
    ) -> Iterator[em.Step]:
        """Yields the steps of EM for a joint PSD, or for one covariance of unordered rows."""
        if not self.ordered:
            return self.autoregression_path(start, gaps, shrinkages)
        estimate = functools.partial(
            estimate_spectrum,
            columns=self.columns,
            period=min(self.periods, default=1),
            level_root=levels.level_root,
        )
        return em.path(start, gaps, estimate, shrinkages, keep_levels=True)

    def autoregression_path(
        self, start: em.Completion, gaps: np.ndarray, shrinkages: list[float]
    ) -> Iterator[em.Step]:
        lags = {*SHORT_LAGS, *self.periods, *(period + 1 for period in self.periods)}
        in_order = tuple(sorted(lags)) if self.ordered else ()
        setting = Setting(self.columns, np.sum(~gaps, 0), in_order)

        def estimate(tables: np.ndarray, shrinkage: float) -> Autoregression:
            weight = stationary_weight(shrinkage, gaps.shape[1], len(gaps))
            return estimate_autoregression(tables, setting, weight)

        return em.path(start, gaps, estimate, shrinkages, keep_levels=False)

    def autoregression(self, start: em.Completion, gaps: np.ndarray) -> em.Step:
        return em.last_step(self.autoregression_path(start, gaps, self.further))

    @property
    def further(self) -> list[float]:
        return _FURTHER_STEPS * [self.shrinkage]


class _MemberFit(NamedTuple):
    """A member that has levels of its own, at the end of its path of EM."""

    view: Latent
    levels: LevelEstimate
    step: em.Step


class LearnedPlan(NamedTuple):
    """A shrunk sample covariance. EM goes on from the trial's end."""

    choices: _EmChoices
    fits: list[_MemberFit]
    weights: np.ndarray  # As in `Start`.

    def refit(self) -> Fitted:
        choices, fits = self.choices, list(map(self._resumed, self.fits))
        leader, gaps = fits[0].step.completion, np.isnan(fits[0].view.table)
        return _fitted(fits, choices.autoregression(leader, gaps) if choices.ordered else None)

    def _resumed(self, member: _MemberFit) -> _MemberFit:
        choices, view, last = self.choices, member.view, member.step.completion
        gaps = np.isnan(view.table)
        mean = np.where(gaps, last.mean, em.standardised(view.table, last.levels))
        last = last._replace(mean=mean, error=gaps * last.error)
        guess = last.latent + last.levels.spread * last.error
        levels = estimate_levels(choices.columns, view, guess, self.weights)
        first = em.recentred(last.on(levels.levels), len(last.levels.profile))
        return _MemberFit(
            view, levels, em.last_step(choices.path(first, levels, gaps, choices.further))
        )


def learned_trial(
    columns: Columns,
    latent: Latent,
    linear: Latent,
    held: np.ndarray,
    tuning: np.ndarray,
    ordered: bool,
) -> Trial:
    """Learns the priors by EM, which stops when the error at the `tuning` readings stops falling.

    `linear` is `latent` itself if no square root is taken.
    """
    ordered = ordered and len(held) >= _FEWEST_ROWS_IN_TIME
    start = find_start(columns, latent.without(held), ordered)
    gaps, first = np.isnan(start.table), start.completion(1)
    if ordered:
        first = with_best_cycle(first, start.completion, gaps, latent.table, tuning)
    choices, ladder = (
        _EmChoices(columns, ordered, _periods(first, gaps)),
        em.shrinkages(*gaps.shape),
    )
    first = em.last_step(choices.path(first, start.estimate, gaps, _BURN_IN)).completion
    steps = choices.path(first, start.estimate, gaps, ladder)
    count, leader = em.best_step(steps, latent.table, tuning)
    choices = choices._replace(shrinkage=ladder[count - 1])

    # EM lags behind a falling shrinkage. Calibrated on that, the refit's bars would be too narrow.
    leader = next(choices.path(leader.completion, start.estimate, gaps, choices.further))

    fits = [_MemberFit(latent, start.estimate, leader)]
    if ordered and (linear is not latent or choices.periods):
        training, levels = linear.without(held), start.estimate
        if linear is not latent:
            guess = leader.completion.latent
            guess = np.where(latent.rooted, guess * abs(guess), guess)
            levels = estimate_levels(columns, training, guess, start.weights)
        first = Start(columns, training.table, levels, start.weights, ordered).completion(1)
        steps = choices.path(first, levels, gaps, [*_BURN_IN[:1], *choices.further])
        fits.append(_MemberFit(linear, levels, em.last_step(steps)))
    lagged = choices.autoregression(leader.completion, gaps) if ordered else None
    plan = LearnedPlan(choices, fits, start.weights)
    return Trial(_fitted(fits, lagged), plan, choices.periods)


def _fitted(fits: list[_MemberFit], lagged: em.Step | None) -> Fitted:
    (view, levels, leader), *linear = fits
    members = [Member(leader.prior, leader.completion.levels)]
    members += [Member(step.prior, step.start.levels, is_linear=True) for *_, step in linear]
    if lagged is not None:
        members.append(Member(lagged.prior, lagged.start.levels))
    z = leader.completion.mean
    time = np.arange(len(z), dtype=z.dtype) - (len(z) - 1) / 2
    trend = time @ z / (time @ time or 1)
    of_level = np.sum(levels.level_root**2, 0)
    guessed = _GUESSED_COVARIANCE * np.isnan(view.table).mean(0, dtype=z.dtype) ** 2
    uncertainty = ParameterVariance(
        of_level, levels.log_spread_variance, guessed, trend**2, len(z) * trend**2
    )
    return Fitted(tuple(members), leader.completion, uncertainty)


def _periods(start: em.Completion, gaps: np.ndarray) -> tuple[int, ...]:
    """The levels' cycle, if they have one, and any longer one that it leaves."""
    if (period := len(start.levels.profile)) == 1:
        return ()
    longer = longer_period(np.where(gaps, np.nan, start.mean), period)
    return (period,) if longer is None else (period, longer)


def with_best_cycle(
    plain: em.Completion,
    with_cycle: Callable[[int], em.Completion],
    gaps: np.ndarray,
    table: np.ndarray,
    tuning: np.ndarray,
) -> em.Completion:
    """The first guess under the shortest cycle that does as well as any on held-out readings.

    A strong cycle is kept even if it does not help there, since a forecast will need it.
    """
    candidates = candidate_periods(np.where(gaps, np.nan, plain.mean))
    in_read_rows = np.where(gaps.all(1, keepdims=True), np.nan, plain.mean)
    shares = {period: cyclic_share(in_read_rows, period) for period in candidates}
    starts = [plain] if max(shares.values(), default=0) < _STRONG_CYCLE else []
    starts += [
        with_cycle(period)
        for period, share in shares.items()
        if share > max(_WEAK_CYCLE, max(shares.values()) / 2)
    ]
    errors = np.array([em.standard_error(start, table, tuning) for start in starts])
    return starts[np.argmax(errors <= (1 + _CYCLE_GAIN) * errors.min())]

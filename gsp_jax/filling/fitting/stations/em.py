"""Stochastic EM for the autoregression: a loop on the host over compiled solves."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from gsp_jax.filling.fitting.cycles import cycle_profile
from gsp_jax.filling.fitting.levels import first_fill
from gsp_jax.filling.fitting.stations.autoregression import Setting, estimate
from gsp_jax.filling.model.autoregression import Autoregression
from gsp_jax.filling.model.conditioning import NOT_CONVERGED, draw_error, fixed_key, posterior_mean
from gsp_jax.filling.model.units import Levels
from gsp_jax.numerics import checks, progress

WEIGHTS = [weight for weight in (1, 0.7, 0.5, 0.35, 0.2, 0.1, 0.05, 0.02, 0.01) for _ in range(2)]
"""Of the stationary part, step by step. EM starts where it cannot overfit."""

_TOLERANCE = 0.05  # Of what the last step's mean leaves unsolved.
_PATIENCE, _CLEAR_GAIN = 3, 0.003  # EM stops when so many steps have not gained this share.


class Completion(NamedTuple):
    """A table with its gaps filled in, on the standard scale of its levels."""

    levels: Levels
    mean: np.ndarray
    error: np.ndarray  # A draw of the mean's error.

    @property
    def latent(self) -> np.ndarray:
        return level_table(self.levels, len(self.mean)) + self.levels.spread * self.mean


class Step(NamedTuple):
    prior: Autoregression
    completion: Completion  # By that prior.


def level_table(levels: Levels, length: int) -> np.ndarray:
    return levels.profile[np.arange(length) % len(levels.profile)]


def standardised(table: np.ndarray, levels: Levels) -> np.ndarray:
    return (table - level_table(levels, len(table))) / levels.spread


def first_completion(table: np.ndarray, levels: Levels, period: int, ordered: bool) -> Completion:
    """A rough start. The cycle comes out of the readings before the gaps are bridged again."""
    gaps = np.isnan(table)
    z = first_fill(standardised(table, levels), ordered)
    start = Completion(levels, z, np.zeros_like(table))
    if period > 1:
        start = _recentred(start, period)
        start = start._replace(mean=first_fill(np.where(gaps, np.nan, start.mean), ordered))
    return start


def path(
    start: Completion,
    gaps: np.ndarray,
    setting: Setting,
    weights: Iterable[float],
    period: int | None,
) -> Iterator[Step]:
    """One step for each weight. With a `period`, the levels are estimated anew in each."""
    completion = start
    for seed, weight in enumerate(weights):
        progress.report("learning the covariance", progress.TRIED * seed / len(WEIGHTS))
        if period is not None:
            completion = _recentred(completion, period)
        prior = estimate(np.stack([completion.mean, completion.error], 1), setting, weight)
        completion = complete(prior, completion, gaps, seed)
        yield Step(prior, completion)


def last_step(steps: Iterable[Step]) -> Step:
    return deque(steps, maxlen=1)[0]


def complete(prior: Autoregression, start: Completion, gaps: np.ndarray, seed: int) -> Completion:
    """The E-step."""
    mean = posterior_mean(prior, start.mean, gaps, np.ones_like(start.mean[:, 0]), _TOLERANCE)
    error = draw_error(prior, fixed_key(1, seed), gaps).table
    mean, error = jax.device_get((mean, error))
    checks.screen(mean, np.isfinite(mean + error), NOT_CONVERGED)
    return Completion(start.levels, mean, error)


def held_out_error(completion: Completion, table: np.ndarray, held: np.ndarray) -> float:
    return float(np.linalg.norm((completion.latent - table)[held]))


def best_step(steps: Iterable[Step], table: np.ndarray, held: np.ndarray) -> tuple[int, Step]:
    """Follows a path while the held-out error falls. Returns the count of steps to its lowest."""
    errors: list[float] = []
    for step in steps:
        errors.append(held_out_error(step.completion, table, held))
        if errors[-1] <= min(errors):
            best = len(errors), step
        earlier = min(errors[:-_PATIENCE], default=np.inf)
        if min(errors) >= (1 - _CLEAR_GAIN) * earlier:
            break
    return best


def _recentred(completion: Completion, period: int) -> Completion:
    spread, latent = completion.levels.spread, completion.latent
    levels = Levels(spread * cycle_profile(latent / spread, period), spread)
    return Completion(levels, standardised(latent, levels), completion.error)

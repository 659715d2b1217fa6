"""Stochastic EM for a table's prior.

The E-step is the posterior mean of the gaps and one draw of its error. The M-step estimates a prior
from both. The shrinkage falls from step to step, until the held-out error stops falling.

References:
    Nielsen (2000), "The stochastic EM algorithm: estimation and asymptotic results".
        https://doi.org/10.2307/3318671
"""

import dataclasses
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gsp_jax.filling.fitting.cycles import cycle_profile
from gsp_jax.filling.model.units import Levels
from gsp_jax.learning.comparison import is_better
from gsp_jax.numerics import checks, progress
from gsp_jax.numerics.threads import side_by_side
from gsp_jax.priors.tables.autoregression import Autoregression
from gsp_jax.priors.tables.noise import Rademacher, RotatedRademacher
from gsp_jax.priors.tables.spectrum import JointSpectrum
from gsp_jax.recovery.conditioning import condition
from gsp_jax.recovery.routes.table import NOT_CONVERGED

_FIRST_SHRINKAGE, _FIRST_WEIGHT, _MOST_STEPS = 12, 0.8, 10  # EM starts where it cannot overfit.
_TOLERANCE = 0.1  # Of what the last step's mean leaves unsolved.
_LOOSE_DRAW = 0.5  # Its strictness. A second moment over all gaps needs less than each variance.
# The level of a station that was never read is a slow mode, which the residual hardly shows.
# A loose draw would leave it to the step at which the solver happened to stop.
_STRICT_DRAW = 10
_FIRST_STREAM = 1000  # Of noise. A variance from the streams that made the prior would be too low.
_PATIENCE, _CLEAR_GAIN = 2, 0.003  # EM stops when so many steps have not gained this share.

StationPrior = JointSpectrum | Autoregression


class Completion(NamedTuple):
    """A table with its gaps filled in, on the standard scale of its levels."""

    levels: Levels
    mean: np.ndarray
    error: np.ndarray  # A draw of the mean's error.
    draws: int = 0  # How many led here. EM would learn one by heart if it came again.

    @property
    def latent(self) -> np.ndarray:
        return self.levels.at(0, len(self.mean)) + self.levels.spread * self.mean

    @property
    def tables(self) -> np.ndarray:
        return np.stack([self.mean, self.error], 1)

    def on(self, levels: Levels) -> "Completion":
        error = self.error * self.levels.spread / levels.spread
        return Completion(levels, standardised(self.latent, levels), error, self.draws)


@dataclasses.dataclass
class Step:
    """An M-step's prior. Its E-step is taken only if something needs it."""

    prior: StationPrior
    start: Completion
    gaps: np.ndarray
    _completed: Completion | None = None

    @property
    def completion(self) -> Completion:
        self._completed = self._completed or complete(self.prior, self.start, self.gaps)
        return self._completed


Estimator = Callable[[np.ndarray, float], StationPrior]
"""An M-step, from a completion's tables and a shrinkage."""


def shrinkages(rows: int, size: int) -> list[float]:
    """The graph's worth in rows a station, for each step."""
    first = min(_FIRST_SHRINKAGE, _FIRST_WEIGHT / (1 - _FIRST_WEIGHT) * rows / size)
    return [first / 2**step for step in range(_MOST_STEPS)]


def standardised(table: np.ndarray, levels: Levels) -> np.ndarray:
    return (table - levels.at(0, len(table))) / levels.spread


def recentred(completion: Completion, period: int, keep_levels: bool = True) -> Completion:
    """Re-estimates the cycle from a completed table.

    A prior that holds the variance of the stations' levels needs those levels kept.
    """
    old = completion.levels
    profile = old.spread * cycle_profile(completion.latent / old.spread, period)
    if keep_levels:
        profile += old.profile.mean(0) - profile.mean(0)
    return completion.on(Levels(profile.astype(old.spread.dtype), old.spread))


def path(
    start: Completion,
    gaps: np.ndarray,
    estimate: Estimator,
    shrinkages: Iterable[float],
    keep_levels: bool,
) -> Iterator[Step]:
    """Yields one step of EM for each shrinkage."""
    step, period = None, len(start.levels.profile)
    for done, shrinkage in enumerate(shrinkages):
        progress.report("learning the covariance", progress.TRIED * done / _MOST_STEPS)
        last = recentred(step.completion if step else start, period, keep_levels)
        prior = estimate(_with_unread_pinned(last.tables, gaps), shrinkage)
        yield (step := Step(prior, last, gaps))


def _with_unread_pinned(tables: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Scales each station that was never read to the variance of a typical one that was.

    The likelihood is flat in that variance. Stochastic EM would estimate it from its own last
    draw, and so let it take a random walk that depends on the seed and on rounding.
    """
    if not (unread := gaps.all(0)).any():
        return tables
    deviation = np.sqrt(tables.var(0).sum(0))
    typical = np.median(deviation[~unread]) or 1
    return tables / np.where(unread & (deviation > 0), deviation / typical, 1)


def last_step(steps: Iterable[Step]) -> Step:
    return deque(steps, maxlen=1)[0]


def complete(prior: StationPrior, start: Completion, gaps: np.ndarray) -> Completion:
    """The E-step: the posterior mean, and one draw of its error."""
    wiener, signs = (
        condition(prior.over(len(gaps)), gaps),
        Rademacher.numbered(_FIRST_STREAM + start.draws),
    )
    whitener = prior.whiteners[-1] if isinstance(prior, JointSpectrum) else prior.mixing
    noise = RotatedRademacher.along(whitener, signs)
    strictness = _STRICT_DRAW if gaps.all(0).any() else _LOOSE_DRAW
    error, mean = side_by_side(
        lambda: np.asarray(wiener.draw(noise, strictness=strictness).table),
        lambda: np.asarray(wiener.estimate(start.mean, _TOLERANCE).table),
        wiener.gains_by_threads,
    )
    checks.screen(mean, np.isfinite(mean + error), NOT_CONVERGED)
    return Completion(start.levels, mean, error, start.draws + 1)


def held_out_error(completion: Completion, table: np.ndarray, held: np.ndarray) -> float:
    return float(np.linalg.norm((completion.latent - table)[held]))


def standard_error(completion: Completion, table: np.ndarray, held: np.ndarray) -> float:
    """The same on the standard scale, so that no few large stations decide."""
    return float(np.linalg.norm((completion.mean - standardised(table, completion.levels))[held]))


def best_step(steps: Iterable[Step], table: np.ndarray, held: np.ndarray) -> tuple[int, Step]:
    """Follows a path while the held-out error falls.

    Returns:
        The count of steps to its lowest, and the last step, in which EM has come farthest.
    """
    errors: list[float] = []
    for step in steps:
        errors.append(standard_error(step.completion, table, held))
        earlier = min(errors[:-_PATIENCE], default=None)
        if earlier is not None and not is_better(earlier - min(errors), _CLEAR_GAIN * earlier):
            break
    return int(np.argmin(errors)) + 1, step

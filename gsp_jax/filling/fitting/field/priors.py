"""Chooses the `Field` of a large graph, by a coordinate search on the held-out error.

References:
    Beckers and Rixen (2003), "EOF calculations and data filling from incomplete oceanographic
        datasets".
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gsp_jax.filling.fitting.field.anisotropy import (
    Squares,
    find_squares,
    stretched,
    with_room_for_diagonals,
)
from gsp_jax.filling.fitting.field.candidates import Candidate, Images, Shape
from gsp_jax.filling.fitting.field.graph import LargeGraph
from gsp_jax.filling.fitting.levels import first_fill, pooled_levels, station_levels
from gsp_jax.filling.fitting.stations import em
from gsp_jax.filling.fitting.stations.priors import SHORT_RECORD, Fitted, Trial, with_best_cycle
from gsp_jax.filling.history.table import never_read
from gsp_jax.filling.model.model import Member
from gsp_jax.filling.model.parameter_variance import ParameterVariance
from gsp_jax.filling.model.units import Levels
from gsp_jax.learning.comparison import is_better
from gsp_jax.learning.search import climb, climb_ladder
from gsp_jax.numerics import progress

_CLEAR_GAIN = 0.002  # The share of the held-out error that a step of the search must save.
_SETTLING_STEPS = 6

Ladders = Mapping[str, Sequence[float]]
"""The values that each of a shape's fields may take, in the order in which they are chosen."""

LADDERS: Ladders = {
    "smoothness": (0.0, 1.0, 4.0, 16.0, 64.0, 256.0, 1024.0),
    "memory": (0.0, 0.4, 0.65, 0.8, 0.9, 0.96),
    "nugget": (1e-3, 0.3, 3.0, 30.0, 300.0),
    "decay": (1e-7, 1e-4, 1e-3, 1e-2, 0.1, 1.0),
}


class Validation(NamedTuple):
    """Held-out readings."""

    truth: np.ndarray
    tuning: np.ndarray

    def error(self, candidate: Candidate) -> float:
        return em.held_out_error(candidate.completion, self.truth, self.tuning)

    def prefers(self, tried: Candidate, best: Candidate) -> bool:
        new, old = (em.standard_error(a.completion, *self) for a in (tried, best))
        return is_better(old - new, _CLEAR_GAIN * old)


class FieldPlan(NamedTuple):
    whole: Images
    best: Candidate
    level_variance: float

    def refit(self) -> Fitted:
        """Own spreads rest on few readings, and gain from those that were held out."""
        whole, best, (levels, mean, error, _) = self.whole, self.best, self.best.completion
        if np.ptp(levels.spread):
            spread = _own_levels(whole.table, best).spread
            levels, mean = Levels(levels.profile, spread), mean * levels.spread / spread
        start = best._replace(completion=em.Completion(levels, mean, error))
        return _fitted(whole.candidate(best.shape, start), whole.table, self.level_variance)


def field_trial(
    graph: LargeGraph, table: np.ndarray, held: np.ndarray, tuning: np.ndarray, ordered: bool
) -> Trial:
    """A stationary field; then, if the record allows, levels and patterns; then a stretch."""
    if (squares := find_squares(graph)) is not None:
        graph = with_room_for_diagonals(graph)
    images, validation = (
        Images(graph, np.where(held, np.nan, table), ordered),
        Validation(table, tuning),
    )
    ladders = {name: rungs for name, rungs in LADDERS.items() if ordered or name != "memory"}
    midway = progress.TRIED / 2 if images.most_patterns else progress.TRIED

    start = images.first_candidate(Shape(), pooled_levels(images.table))
    best = search(images, validation, start, ladders, (0, midway))
    if most := images.most_patterns:
        counts = sorted({0, -(-most // 4), -(-most // 2), most})
        start, ladders = _with_own_levels(images, validation, best), {"patterns": counts, **ladders}
        learned = search(images, validation, start, ladders, (midway, progress.TRIED))
        best = min(best, learned, key=validation.error)
    if squares is not None:
        images, best = _best_stretch(images, validation, best, squares)

    uncertainty = _level_variance(best, images.table, table)
    plan = FieldPlan(images._replace(table=table), best, uncertainty)
    periods = (best.shape.period,) if best.shape.period > 1 else ()
    return Trial(_fitted(best, images.table, uncertainty), plan, periods)


def search(
    images: Images,
    validation: Validation,
    best: Candidate,
    ladders: Ladders,
    shares_done: tuple[float, float] = (0, progress.TRIED),
) -> Candidate:
    """Climbs each ladder in turn, up or else down, while the error falls."""

    def move(last: Candidate, shape: Shape) -> Candidate:
        return images.candidate(shape, last)

    if best.shape.own_levels:  # Each candidate refines them, which would pass for its own gain.
        best = climb(best, _SETTLING_STEPS * [best.shape], move, validation.prefers)
    shares = np.linspace(*shares_done, len(ladders), endpoint=False).tolist()
    for share, (name, rungs) in zip(shares, ladders.items(), strict=True):
        progress.report(f"choosing the field's {name}", share)
        shapes = [best.shape.changed(name, rung) for rung in rungs]
        best = climb_ladder(best, shapes, best.shape, move, validation.prefers)
    return best


def _with_own_levels(images: Images, validation: Validation, stationary: Candidate) -> Candidate:
    """Levels are read from the best fill without them, and take over from memory and trend."""
    shape = stationary.shape._replace(own_levels=True, memory=0.0, trend=0.0)
    if len(images.table) <= SHORT_RECORD:
        return images.candidate(shape, stationary)
    levels = _own_levels(images.table, stationary)
    if images.ordered:
        guess = functools.partial(_first_completion, images.table, levels)
        levels = with_best_cycle(guess(1), guess, np.isnan(images.table), *validation).levels
    period = len(levels.profile)
    shared_spread = images.candidate(shape._replace(period=period), stationary)
    # Stations, unlike pixels, may each have a scale of their own.
    own_spreads = images.first_candidate(Shape(own_levels=True, period=period, trend=0.0), levels)
    return min(shared_spread, own_spreads, key=validation.error)


def _best_stretch(
    images: Images, validation: Validation, best: Candidate, squares: Squares
) -> tuple[Images, Candidate]:
    """Smoothness is then chosen anew: what looked rough may only have been running one way."""
    unstretched = best
    anomalies = np.where(np.isnan(images.table), np.nan, best.completion.mean)

    def move(last: tuple[Images, Candidate], graph: LargeGraph) -> tuple[Images, Candidate]:
        other = images._replace(graph=graph)
        return other, other.candidate(last[1].shape, last[1])

    graphs = stretched(images.graph, squares, anomalies)
    images, best = climb((images, best), graphs, move, lambda a, b: validation.prefers(a[1], b[1]))
    if best is not unstretched:
        ladder = {"smoothness": LADDERS["smoothness"]}
        best = search(images, validation, best, ladder, (progress.TRIED, progress.TRIED))
    return images, best


def _level_variance(candidate: Candidate, training: np.ndarray, table: np.ndarray) -> float:
    """Estimates the variance of an unread vertex's level, from those that were held out whole."""
    whole = never_read(training) & ~never_read(table)
    if not (candidate.shape.own_levels and whole.any()):
        return 0.0
    errors = candidate.completion.mean - em.standardised(table, candidate.completion.levels)
    return float(np.mean(np.nanmean(errors[:, whole], 0) ** 2))


def _fitted(candidate: Candidate, table: np.ndarray, level_variance: float) -> Fitted:
    level = np.asarray(never_read(table) * level_variance, table.dtype)
    uncertainty = ParameterVariance.of_levels(level) if level.any() else None
    return Fitted(
        (Member(candidate.prior, candidate.completion.levels),), candidate.completion, uncertainty
    )


def _first_completion(table: np.ndarray, levels: Levels, period: int) -> em.Completion:
    """A rough fill. The cycle comes out of the readings before the gaps are bridged again."""
    z = first_fill(em.standardised(table, levels), True)
    start = em.Completion(levels, z, np.zeros_like(z))
    if period == 1:
        return start
    start = em.recentred(start, period, keep_levels=False)
    return start._replace(mean=first_fill(np.where(np.isnan(table), np.nan, start.mean), True))


def _own_levels(table: np.ndarray, last: Candidate) -> Levels:
    """A vertex with no reading gets its level from the last fill, and the typical spread."""
    read = ~never_read(table)
    own = station_levels(table[:, read])
    profile, spread = last.completion.latent.mean(0), np.full_like(table[0], np.median(own.spread))
    profile[read], spread[read] = own.profile[0], own.spread
    return Levels(profile[None], spread)

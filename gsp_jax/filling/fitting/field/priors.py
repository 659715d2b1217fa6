"""Chooses the `Field` of a large graph, by the error at held-out readings."""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gsp_jax.filling.fitting.field.anisotropy import (
    Squares,
    find_squares,
    stretched,
    with_room_for_diagonals,
)
from gsp_jax.filling.fitting.field.attempts import Attempt, Images, Shape
from gsp_jax.filling.fitting.field.graph import LargeGraph
from gsp_jax.filling.fitting.levels import first_fill, pooled_levels, station_levels
from gsp_jax.filling.fitting.stations import em
from gsp_jax.filling.fitting.stations.priors import SHORT_RECORD, Fitted, Trial, with_best_cycle
from gsp_jax.filling.model.doubt import Doubt
from gsp_jax.filling.model.model import Member
from gsp_jax.filling.model.units import Levels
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


class Judge(NamedTuple):
    """Held-out readings."""

    truth: np.ndarray
    tuning: np.ndarray

    def error(self, attempt: Attempt) -> float:
        return em.held_out_error(attempt.completion, self.truth, self.tuning)

    def prefers(self, tried: Attempt, best: Attempt) -> bool:
        new, old = (em.standard_error(a.completion, *self) for a in (tried, best))
        return new < (1 - _CLEAR_GAIN) * old


def field_trial(
    graph: LargeGraph, table: np.ndarray, held: np.ndarray, tuning: np.ndarray, ordered: bool
) -> Trial:
    """A stationary field; then, if the record allows, levels and patterns; then a stretch."""
    if (squares := find_squares(graph)) is not None:
        graph = with_room_for_diagonals(graph)
    images, judge = Images(graph, np.where(held, np.nan, table), ordered), Judge(table, tuning)
    ladders = {name: rungs for name, rungs in LADDERS.items() if ordered or name != "memory"}
    midway = progress.TRIED / 2 if images.most_patterns else progress.TRIED

    start = images.first_attempt(Shape(), pooled_levels(images.table))
    best = search(images, judge, start, ladders, (0, midway))
    if most := images.most_patterns:
        counts = sorted({0, -(-most // 4), -(-most // 2), most})
        start, ladders = _with_own_levels(images, judge, best), {"patterns": counts, **ladders}
        learned = search(images, judge, start, ladders, (midway, progress.TRIED))
        best = min(best, learned, key=judge.error)
    if squares is not None:
        images, best = _best_stretch(images, judge, best, squares)

    doubt = _level_variance(best, images.table, table)
    refit = functools.partial(_refit, images._replace(table=table), best, doubt)
    periods = (best.shape.period,) if best.shape.period > 1 else ()
    return Trial(_fitted(best, images.table, doubt), refit, periods)


def search(
    images: Images,
    judge: Judge,
    best: Attempt,
    ladders: Ladders,
    shares_done: tuple[float, float] = (0, progress.TRIED),
) -> Attempt:
    """Climbs each ladder in turn, up or else down, while the error falls."""

    def climbed(best: Attempt, shapes: Iterable[Shape]) -> Attempt:
        for shape in shapes:
            if not judge.prefers(tried := images.attempt(shape, best), best):
                break
            best = tried
        return best

    if best.shape.own_levels:  # Each attempt refines them, which would pass for its own gain.
        best = climbed(best, itertools.repeat(best.shape, _SETTLING_STEPS))
    shares = np.linspace(*shares_done, len(ladders), endpoint=False).tolist()
    for share, (name, rungs) in zip(shares, ladders.items(), strict=True):
        progress.report(f"choosing the field's {name}", share)
        shapes = [best.shape.changed(name, rung) for rung in rungs]
        here = shapes.index(best.shape)
        higher = climbed(best, shapes[here + 1 :])
        best = climbed(best, reversed(shapes[:here])) if higher is best else higher
    return best


def _with_own_levels(images: Images, judge: Judge, stationary: Attempt) -> Attempt:
    """Levels are read from the best fill without them, and take over from memory and trend."""
    shape = stationary.shape._replace(own_levels=True, memory=0.0, trend=0.0)
    if len(images.table) <= SHORT_RECORD:
        return images.attempt(shape, stationary)
    levels = _own_levels(images.table, stationary)
    if images.ordered:
        guess = functools.partial(_first_completion, images.table, levels)
        levels = with_best_cycle(guess(1), guess, np.isnan(images.table), *judge).levels
    period = len(levels.profile)
    shared_spread = images.attempt(shape._replace(period=period), stationary)
    # Stations, unlike pixels, may each have a scale of their own.
    own_spreads = images.first_attempt(Shape(own_levels=True, period=period, trend=0.0), levels)
    return min(shared_spread, own_spreads, key=judge.error)


def _best_stretch(
    images: Images, judge: Judge, best: Attempt, squares: Squares
) -> tuple[Images, Attempt]:
    """Smoothness is then chosen anew: what looked rough may only have been running one way."""
    unstretched = best
    anomalies = np.where(np.isnan(images.table), np.nan, best.completion.mean)
    for graph in stretched(images.graph, squares, anomalies):
        other = images._replace(graph=graph)
        if not judge.prefers(tried := other.attempt(best.shape, best), best):
            break
        images, best = other, tried
    if best is not unstretched:
        ladder = {"smoothness": LADDERS["smoothness"]}
        best = search(images, judge, best, ladder, (progress.TRIED, progress.TRIED))
    return images, best


def _refit(whole: Images, best: Attempt, level_variance: float) -> Fitted:
    """With the held-out readings back. Own spreads rest on few readings, and gain from them."""
    levels, mean, error = best.completion
    if np.ptp(levels.spread):
        spread = _own_levels(whole.table, best).spread
        levels, mean = Levels(levels.profile, spread), mean * levels.spread / spread
    final = whole.attempt(best.shape, best._replace(completion=em.Completion(levels, mean, error)))
    return _fitted(final, whole.table, level_variance)


def _level_variance(attempt: Attempt, training: np.ndarray, table: np.ndarray) -> float:
    """Of a vertex that was never read, as those show that were held out whole."""
    whole = np.isnan(training).all(0) & ~np.isnan(table).all(0)
    if not (attempt.shape.own_levels and whole.any()):
        return 0.0
    errors = attempt.completion.mean - em.standardised(table, attempt.completion.levels)
    return float(np.mean(np.nanmean(errors[:, whole], 0) ** 2))


def _fitted(attempt: Attempt, table: np.ndarray, level_variance: float) -> Fitted:
    level = np.asarray(np.isnan(table).all(0) * level_variance, table.dtype)
    doubt = Doubt(level, *4 * [0 * level]) if level.any() else None
    return Fitted((Member(attempt.prior, attempt.completion.levels),), attempt.completion, doubt)


def _first_completion(table: np.ndarray, levels: Levels, period: int) -> em.Completion:
    """A rough fill. The cycle comes out of the readings before the gaps are bridged again."""
    z = first_fill(em.standardised(table, levels), True)
    start = em.Completion(levels, z, np.zeros_like(z))
    if period == 1:
        return start
    start = em.recentred(start, period, keep_levels=False)
    return start._replace(mean=first_fill(np.where(np.isnan(table), np.nan, start.mean), True))


def _own_levels(table: np.ndarray, last: Attempt) -> Levels:
    """A vertex with no reading gets its level from the last fill, and the typical spread."""
    read = ~np.isnan(table).all(0)
    own = station_levels(table[:, read])
    profile, spread = last.completion.latent.mean(0), np.full_like(table[0], np.median(own.spread))
    profile[read], spread[read] = own.profile[0], own.spread
    return Levels(profile[None], spread)

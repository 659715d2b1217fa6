"""Chooses and fits the `Field` of a large graph. Tables here are on the latent scale."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gsp_jax.learning import em
from gsp_jax.learning.anisotropy import find_squares, stretched, with_room_for_diagonals
from gsp_jax.learning.coarsening import LargeGraph
from gsp_jax.learning.levels import pooled_levels, station_levels
from gsp_jax.learning.station_priors import SHORT_RECORD, Fitted, Trial
from gsp_jax.model.conditioning import NOT_CONVERGED, posterior_mean
from gsp_jax.model.field import Field
from gsp_jax.model.multilevel import Polynomial
from gsp_jax.model.units import Levels
from gsp_jax.numerics import checks, progress

_TOLERANCE = 3e-4
_CLEAR_GAIN = 0.002  # The share of the held-out error that a step of the search must save.
_SETTLING_STEPS = 6
_MOST_PATTERNS, _ROWS_A_PATTERN = 48, 2
_FEWEST_ROWS_TO_LEARN = 6  # For a level at each vertex, or patterns.


class Shape(NamedTuple):
    """The PSD is 1/((decay + λ)·(1 + smoothness·λ)), up to a scale, with λ's mean at 1."""

    smoothness: float = 4.0
    memory: float = 0.0
    nugget: float = 1e-3  # As a share of a vertex's variance given all the others.
    decay: float = 1e-4
    own_levels: bool = False  # Whether each vertex has a mean of its own.
    patterns: int = 0
    trend: float = 1.0  # The size of a linear trend, which carries on into a cloud at the edge.


LADDERS = {
    "smoothness": (0.0, 1.0, 4.0, 16.0, 64.0, 256.0, 1024.0),
    "memory": (0.0, 0.4, 0.65, 0.8, 0.9, 0.96),
    "nugget": (1e-3, 0.3, 3.0, 30.0, 300.0),
    "decay": (1e-7, 1e-4, 1e-3, 1e-2, 0.1, 1.0),
}


class Attempt(NamedTuple):
    shape: Shape
    prior: Field  # Scaled to the readings.
    completion: em.Completion


class Images(NamedTuple):
    """A table to fit."""

    graph: LargeGraph
    table: np.ndarray
    ordered: bool

    @property
    def most_patterns(self) -> int:
        length = len(self.table)
        return min(length // _ROWS_A_PATTERN, _MOST_PATTERNS) * (length >= _FEWEST_ROWS_TO_LEARN)

    def first_attempt(self, shape: Shape, levels: Levels) -> Attempt:
        """From gaps that lie at these levels. Every attempt that follows keeps their spreads."""
        zeros = np.zeros_like(self.table)
        return self._attempt(shape, em.Completion(levels, zeros, zeros), 1.0)

    def attempt(self, shape: Shape, last: Attempt) -> Attempt:
        """Fills the table under this shape. Levels and patterns are read from the `last` fill."""
        return self._attempt(shape, last.completion, variance_scale(last))

    def _attempt(self, shape: Shape, last: em.Completion, variance: float) -> Attempt:
        gaps, level, spread = np.isnan(self.table), np.nanmean(self.table), last.levels.spread
        filled = np.where(gaps, last.latent, self.table)
        profile = np.full_like(filled[:1], level)
        if shape.own_levels:
            profile = np.average(filled, 0, _row_weights(gaps))[None].astype(filled.dtype)
        z = (filled - profile) / spread
        patterns = np.zeros((z.shape[1], self.most_patterns))
        if shape.patterns:
            patterns[:, : shape.patterns] = leading_patterns(z, gaps, shape.patterns)
        patterns = np.hstack([patterns, shape.trend * self.graph.slopes])
        prior = assemble_field(self.graph, shape, variance, patterns, self.ordered)
        mean = np.asarray(posterior_mean(prior, z, gaps, np.ones_like(z[:, 0]), _TOLERANCE))
        checks.screen(mean, np.isfinite(mean), NOT_CONVERGED)
        if not shape.patterns:
            variance = _likeliest_variance(self.graph, shape, mean, gaps)
            prior = assemble_field(self.graph, shape, variance, patterns, self.ordered)
        return Attempt(shape, prior, em.Completion(Levels(profile, spread), mean, 0 * mean))


def field_trial(
    graph: LargeGraph, table: np.ndarray, held: np.ndarray, tuning: np.ndarray, ordered: bool
) -> Trial:
    """Climbs each parameter's ladder while the error at the `tuning` readings falls."""
    if (squares := find_squares(graph)) is not None:
        graph = with_room_for_diagonals(graph)
    images = Images(graph, np.where(held, np.nan, table), ordered)
    ladders = [(name, rungs) for name, rungs in LADDERS.items() if ordered or name != "memory"]
    midway = progress.TRIED / 2 if images.most_patterns else progress.TRIED
    start = images.first_attempt(Shape(), pooled_levels(images.table))
    best = search(images, start, ladders, table, tuning, (0, midway))

    def error(attempt: Attempt) -> float:
        return em.held_out_error(attempt.completion, table, tuning)

    if most := images.most_patterns:
        # Levels and patterns are read from the best fill without them, and take over from memory.
        shape = best.shape._replace(own_levels=True, memory=0.0, trend=0.0)
        start = images.attempt(shape, best)
        if (
            len(table) > SHORT_RECORD
        ):  # Stations, unlike pixels, may each have a scale of their own.
            apart = images.first_attempt(
                Shape(own_levels=True, trend=0.0), _own_levels(images.table)
            )
            start = min(start, apart, key=error)
        counts = (0, *sorted({-(-most // 4), -(-most // 2), most}))
        learned = search(
            images, start, [("patterns", counts), *ladders], table, tuning, (midway, progress.TRIED)
        )
        best = min(best, learned, key=error)
    if squares is not None:
        readings = np.where(np.isnan(images.table), np.nan, best.completion.mean)
        for other in stretched(graph, squares, readings):
            tried = images._replace(graph=other).attempt(best.shape, best)
            if error(tried) >= (1 - _CLEAR_GAIN) * error(best):
                break
            images, best = images._replace(graph=other), tried

    def refit() -> Fitted:
        last, levels = best, best.completion.levels
        if np.ptp(levels.spread):  # Own spreads rest on few readings, and gain from the held ones.
            spread = _own_levels(table).spread
            mean = best.completion.mean * levels.spread / spread
            last = best._replace(
                completion=em.Completion(Levels(levels.profile, spread), mean, 0 * mean)
            )
        final = images._replace(table=table).attempt(best.shape, last)
        return Fitted((final.prior,), final.completion)

    return Trial(Fitted((best.prior,), best.completion), refit)


def _own_levels(table: np.ndarray) -> Levels:
    """A vertex with no reading gets the typical level and spread."""
    read = ~np.isnan(table).all(0)
    own = station_levels(table[:, read])
    profile, spread = (np.full_like(table[0], np.median(a)) for a in (own.profile, own.spread))
    profile[read], spread[read] = own.profile[0], own.spread
    return Levels(profile[None], spread)


def search(
    images: Images,
    best: Attempt,
    ladders: Sequence[tuple[str, Sequence[float]]],
    truth: np.ndarray,
    tuning: np.ndarray,
    shares: tuple[float, float] = (0, progress.TRIED),
) -> Attempt:
    def error_of(attempt: Attempt) -> float:
        """On the standard scale, so that no few large stations decide."""
        errors = (attempt.completion.latent - truth) / attempt.completion.levels.spread
        return float(np.linalg.norm(errors[tuning]))

    lowest = error_of(best)
    # Each attempt refines the levels too, which would pass for a gain of whatever it tried.
    for _ in range(_SETTLING_STEPS * best.shape.own_levels):
        again = images.attempt(best.shape, best)
        if (error := error_of(again)) >= (1 - _CLEAR_GAIN) * lowest:
            break
        best, lowest = again, error
    for done, (name, rungs) in enumerate(ladders):
        progress.report(
            f"choosing the field's {name}", np.interp(done, [0, len(ladders)], shares).item()
        )
        rungs = list(rungs)
        here = rungs.index(getattr(best.shape, name))
        for way in (rungs[here + 1 :], rungs[:here][::-1]):
            before = best
            for rung in way:
                tried = images.attempt(
                    Shape._make((best.shape._asdict() | {name: rung}).values()), best
                )
                error = error_of(tried)
                if error >= (1 - _CLEAR_GAIN) * lowest:
                    break
                best, lowest = tried, error
            if best is not before:
                break
    return best


def variance_scale(attempt: Attempt) -> float:
    """The factor on the PSD of its shape."""
    return attempt.shape.decay / float(attempt.prior.q.constant)


def _polynomial(shape: Shape, variance: float = 1.0) -> np.ndarray:
    return np.array([shape.decay, 1 + shape.decay * shape.smoothness, shape.smoothness]) / variance


def _applied(graph: LargeGraph, q: np.ndarray, x: np.ndarray) -> np.ndarray:
    return q[0] * x + graph.matrix @ (q[1] * x + q[2] * (graph.matrix @ x))


def assemble_field(
    graph: LargeGraph, shape: Shape, variance: float, patterns: np.ndarray, ordered: bool
) -> Field:
    q, dtype = _polynomial(shape, variance), graph.moments.dtype
    pulled = _applied(graph, q, patterns)
    strengths, rotation = np.linalg.eigh(patterns.T @ pulled)
    nugget = shape.nugget / (q @ graph.moments.mean(1))
    return Field(
        L=graph.L,
        moments=graph.moments,
        levels=graph.levels,
        q=Polynomial(*(np.asarray(c, dtype) for c in q)),
        patterns=(patterns @ rotation).astype(dtype),
        pulled=(pulled @ rotation).astype(dtype),
        capacitance=(1 + strengths.clip(0)).astype(dtype),
        memory=np.asarray(shape.memory, dtype),
        nugget=np.asarray(nugget, dtype),
        lags=(1,) if ordered else (),
    )


def _likeliest_variance(
    graph: LargeGraph, shape: Shape, mean: np.ndarray, gaps: np.ndarray
) -> float:
    """zᵀQz at the posterior mean, over the number of readings: maximum likelihood with no nugget.

    A nugget's share of each innovation's energy is taken out.
    """
    fresh = (mean[1:] - shape.memory * mean[:-1]) / np.sqrt(1 - shape.memory**2)
    innovations = np.vstack([mean[:1], fresh]).T
    energy = np.sum(innovations * _applied(graph, _polynomial(shape), innovations))
    return float(energy / np.sum(~gaps) / (1 + shape.nugget)) or 1.0


def _row_weights(gaps: np.ndarray) -> np.ndarray:
    """A row that is mostly filled in would only repeat the last guess, so it counts for little."""
    return (1 - gaps.mean(1)) ** 2


def leading_patterns(z: np.ndarray, gaps: np.ndarray, count: int) -> np.ndarray:
    """The leading columns of a root of the rows' covariance, (N, count)."""
    weights = _row_weights(gaps)
    rows = z * np.sqrt(weights / weights.sum())[:, None].astype(z.dtype)
    if len(rows) > len(rows.T):
        powers, vectors = np.linalg.eigh(rows.T @ rows)
        return vectors[:, -count:] * np.sqrt(powers[-count:].clip(0))
    return rows.T @ np.linalg.eigh(rows @ rows.T)[1][:, -count:]

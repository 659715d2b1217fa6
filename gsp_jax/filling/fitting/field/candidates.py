"""Fills a large graph's table under one `Field`, and scales that field to the readings.

Tables here are on the latent scale, and in the graph's internal order.
"""

from typing import NamedTuple

import numpy as np

from gsp_jax.filling.fitting.cycles import cycle_profile
from gsp_jax.filling.fitting.field.graph import LargeGraph
from gsp_jax.filling.fitting.stations import em
from gsp_jax.filling.model.units import Levels
from gsp_jax.numerics import checks
from gsp_jax.priors.tables.field import Field, Polynomial
from gsp_jax.recovery.conditioning import condition
from gsp_jax.recovery.routes.table import NOT_CONVERGED

_TOLERANCE = 2e-3  # Of a solve. It must not blur the small gains by which shapes are chosen.
_MOST_PATTERNS, _ROWS_A_PATTERN = 48, 2
_FEWEST_ROWS_TO_LEARN = 6  # For a level at each vertex, or patterns.


class Shape(NamedTuple):
    """The PSD is 1/((decay + λ)·(1 + smoothness·λ)), up to a scale, with λ's mean at 1."""

    smoothness: float = 4.0
    memory: float = 0.0
    nugget: float = 1e-3  # As a share of a vertex's variance given all the others.
    decay: float = 1e-4
    own_levels: bool = False  # Whether each vertex has a mean of its own.
    period: int = 1  # Of the cycle in those means.
    patterns: int = 0
    trend: float = 1.0  # The size of a linear trend, which carries on into a cloud at the edge.

    def changed(self, name: str, value: float) -> "Shape":
        return Shape._make((self._asdict() | {name: value}).values())


class Candidate(NamedTuple):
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
        if len(self.table) < _FEWEST_ROWS_TO_LEARN:
            return 0
        return min(len(self.table) // _ROWS_A_PATTERN, self.table.shape[1], _MOST_PATTERNS)

    def first_candidate(self, shape: Shape, levels: Levels) -> Candidate:
        """Starts with the gaps at these levels. Every later candidate keeps their spreads."""
        zeros = np.zeros_like(self.table)
        return self._candidate(shape, em.Completion(levels, zeros, zeros), 1.0)

    def candidate(self, shape: Shape, last: Candidate) -> Candidate:
        """Fills the table under this shape. Levels and patterns are read from the `last` fill."""
        return self._candidate(shape, last.completion, variance_scale(last))

    def _candidate(self, shape: Shape, last: em.Completion, variance: float) -> Candidate:
        gaps = np.isnan(self.table)
        filled = np.where(gaps, last.latent, self.table)
        levels = self._levels(shape, filled, last.levels.spread)
        z = em.standardised(filled, levels)
        patterns = np.zeros((z.shape[1], self.most_patterns))  # Padded: one program serves all.
        if shape.patterns:
            patterns[:, : shape.patterns] = leading_patterns(z, gaps, shape.patterns)
        patterns = np.hstack([patterns, shape.trend * self.graph.slopes])
        prior = assemble_field(self.graph, shape, variance, patterns, self.ordered)
        mean = np.asarray(condition(prior, gaps).estimate(z, _TOLERANCE).table)
        checks.screen(mean, np.isfinite(mean), NOT_CONVERGED)
        if not shape.patterns:
            variance = _likeliest_variance(self.graph, shape, mean, gaps)
            prior = assemble_field(self.graph, shape, variance, patterns, self.ordered)
        return Candidate(shape, prior, em.Completion(levels, mean, np.zeros_like(mean)))

    def _levels(self, shape: Shape, filled: np.ndarray, spread: np.ndarray) -> Levels:
        if not shape.own_levels:
            profile = np.full_like(filled[:1], np.nanmean(self.table))
        elif shape.period == 1:
            profile = np.average(filled, 0, _row_weights(np.isnan(self.table)))[None]
        else:
            profile = spread * cycle_profile(filled / spread, shape.period)
        return Levels(profile.astype(filled.dtype), spread)


def variance_scale(candidate: Candidate) -> float:
    """The factor on the PSD of its shape."""
    return candidate.shape.decay / float(candidate.prior.q.constant)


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

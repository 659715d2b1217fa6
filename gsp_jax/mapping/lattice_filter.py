"""A map from many stations, by the information route.

On a lattice, Matérn's prior with ν = 1 has the precision (κ² + L)², and each reading is a sample
whose weights in S are those of bilinear interpolation. No matrix of stations × stations is formed.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from gsp_jax.graphs.laplacian import laplacian
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.learning.calibration import log_widening
from gsp_jax.learning.search import climb_ladder
from gsp_jax.mapping.lattice import Lattice
from gsp_jax.mapping.likelihood import likeliest, telling_rows
from gsp_jax.mapping.member import Moments, Samples
from gsp_jax.priors.places import Frame, Sites
from gsp_jax.recovery.queries import draw_posterior, error_variance, reconstruct
from gsp_jax.recovery.result import Recovery
from gsp_jax.recovery.wiener import wiener_filter
from gsp_jax.signals.kernels import PrecisionKernel

_CELLS_A_STATION = 4
_KAPPA_SQUARED = 2.0  # 2ν, in reaches.
_HELD_EVERY, _TRIED_TIMES = 10, 3
_NUGGET_RATIO, _RUNGS = 3.0, 100  # Between the nuggets that are tried; and more than are needed.
_DRAWS, _ROUNDS = 16, 3  # Of so many draws, which put a deviation within about 10%.


class _Prior(NamedTuple):
    """The field has a variance of 1."""

    lattice: Lattice
    L: Array | SparseLaplacian
    S: scipy.sparse.csr_array  # (vertices, N).
    nugget: float

    @property
    def precision(self) -> np.ndarray:
        scale = self.lattice.steps.prod() / (4 * np.pi * _KAPPA_SQUARED)
        return scale * np.array([_KAPPA_SQUARED**2, 2 * _KAPPA_SQUARED, 1])

    @property
    def least_nugget(self) -> float:
        """About what happens within a cell, which the lattice cannot hold."""
        return 1 / float(np.polyval(self.precision[::-1], 2 * np.sum(self.lattice.steps**-2.0)))

    def filter(self, seen: np.ndarray) -> Recovery:
        """A gap's column of S is zero. It keeps its entries, so that one program serves all."""
        S = scipy.sparse.csc_array(self.S, copy=True)
        S.data *= seen.repeat(np.diff(S.indptr))
        return wiener_filter(self.L, PrecisionKernel(self.precision), self.nugget, S)


class _Solved(NamedTuple):
    """Of one time, or with a leading axis of all."""

    field: Float[np.ndarray, "*T vertices"]
    level: Float[np.ndarray, "*T"]
    slopes: Float[np.ndarray, "*T C+D"]
    power: Float[np.ndarray, "*T"]  # The likeliest factor on the prior.


class LatticeFilter(NamedTuple):
    """A `Member`."""

    prior: _Prior
    seen: np.ndarray
    solved: _Solved
    variance: Float[np.ndarray, "T vertices"]

    def at(self, places: Sites, varying: np.ndarray) -> Moments:
        """Beyond the lattice the field fades, and its variance rises to the prior's."""
        lattice, (field, level, slopes, power) = self.prior.lattice, self.solved
        weights, kept = lattice.weights(places.points), _correlation(lattice, places)
        mean = level[:, None] + np.einsum("tpc,tc->tp", _covariates(places, varying), slopes)
        variance = kept**2 * _interpolated(self.variance, weights) + 1 - kept**2
        mean += kept * _interpolated(field, weights)
        return Moments(mean, power[:, None] * (variance + self.prior.nugget))

    def error_field(self, key: Array) -> "_Drawn":
        keys, zeros = jax.random.split(key, len(self.seen) + 1), np.zeros(self.seen.shape[1])
        with jax.enable_x64():
            pairs = zip(keys[1:], self.seen, strict=True)
            fields = [draw_posterior(k, self.prior.filter(seen), zeros, 1)[0] for k, seen in pairs]
            far = np.asarray(jax.random.normal(keys[0], (len(self.seen), 1)))
        field, S, power = np.array(fields), self.prior.S, self.solved.power
        # Interpolation smooths some of the variance away. It is what happens within a cell.
        nugget = self.prior.nugget + np.mean(field**2 @ S - (field @ S) ** 2, 1)
        size = np.sqrt(power)[:, None]
        return _Drawn(self.prior.lattice, size * field, size * far, power * nugget)


class _Drawn(NamedTuple):
    """An `ErrorField`. Far beyond the lattice, it is one number."""

    lattice: Lattice
    field: Float[np.ndarray, "T vertices"]
    far: Float[np.ndarray, "T 1"]
    nugget: Float[np.ndarray, " T"]

    def at(self, places: Sites, varying: np.ndarray) -> np.ndarray:
        weights, kept = self.lattice.weights(places.points), _correlation(self.lattice, places)
        return kept * _interpolated(self.field, weights) + np.sqrt(1 - kept**2) * self.far


def _correlation(lattice: Lattice, places: Sites) -> np.ndarray:
    """With the nearest point of the lattice."""
    return np.exp(-lattice.distance_beyond(places.points))


def _interpolated(fields: np.ndarray, weights: scipy.sparse.csr_array) -> np.ndarray:
    return np.add.reduceat(fields[:, weights.indices] * weights.data, weights.indptr[:-1], 1)


def _covariates(sites: Sites, varying: np.ndarray) -> np.ndarray:
    return np.dstack([np.broadcast_to(sites.fixed, (len(varying), *sites.fixed.shape)), varying])


def _solved(prior: _Prior, samples: Samples) -> _Solved:
    """The slopes come from what the filter leaves of the readings and of each covariate."""

    def of_time(readings: np.ndarray, covariates: np.ndarray) -> _Solved:
        seen, level = ~np.isnan(readings), np.nanmean(readings)
        columns = seen * np.vstack([np.nan_to_num(readings - level), covariates.T])
        fields = np.asarray(reconstruct(prior.filter(seen), columns))
        left = seen * (columns - fields @ prior.S)
        gram = left @ left.T
        slopes = np.linalg.solve(gram[1:, 1:] + prior.nugget * np.eye(len(gram) - 1), gram[0, 1:])
        mix = np.r_[1, -slopes]
        energy = max((mix @ columns) @ (mix @ left) / prior.nugget, 0)
        return _Solved(np.float32(mix @ fields), level, slopes, energy / seen.sum())  # type: ignore[arg-type]

    times = map(of_time, samples.readings, _covariates(samples.sites, samples.varying))
    return _Solved(*map(np.array, zip(*times, strict=True)))


def _conditioned(prior: _Prior, samples: Samples, rounds: int) -> LatticeFilter:
    """Times with the same gaps share a variance. With no rounds of draws, it is left at 0."""
    seen = ~np.isnan(samples.readings)
    variance = np.zeros((len(seen), prior.L.shape[0]), np.float32)
    patterns, number = np.unique(np.packbits(seen, 1), axis=0, return_inverse=True)
    for pattern, seed in itertools.product(range(len(patterns)), range(rounds)):
        wiener, key = prior.filter(seen[np.argmax(number == pattern)]), jax.random.key(seed)
        variance[number == pattern] += error_variance(wiener, key=key, draws=_DRAWS) / rounds
    return LatticeFilter(prior, seen, _solved(prior, samples), variance)


class _Trial(NamedTuple):
    prior: _Prior
    samples: Samples
    factor: float  # On the variances, so that they cover the errors at stations left out.
    left_out: Moments

    def member(self) -> LatticeFilter:
        member = _conditioned(self.prior, self.samples, _ROUNDS)
        return member._replace(
            solved=member.solved._replace(power=self.factor * member.solved.power)
        )


def trials(frame: Frame, samples: Samples) -> list[_Trial]:
    """The reach and the stretch come from a few stations; the nugget, from a tenth left out."""
    sites, size = samples.sites, samples.readings.shape[1]
    parameters, points = likeliest(samples, is_smooth=True).parameters, sites.points
    lattice = Lattice.around(frame, points, parameters, _CELLS_A_STATION * size)
    prior = _Prior(lattice, laplacian(lattice.adjacency()), lattice.weights(points).T, 0.0)

    rows = telling_rows(samples.readings, _TRIED_TIMES)
    rows = rows if len(rows) else np.zeros(1, int)
    tried = samples.some(rows, np.arange(size))
    rank = np.cumsum(~np.isnan(tried.readings), 1)
    held = np.isin(rank, 2 + np.random.default_rng(0).permutation(size)[: size // _HELD_EVERY])
    truth = np.where(held, tried.readings, np.nan)
    training = tried._replace(readings=np.where(held, np.nan, tried.readings))

    def with_nugget(rung: int) -> _Prior:
        return prior._replace(nugget=prior.least_nugget * _NUGGET_RATIO**rung)

    def predicted(rung: int, rounds: int) -> Moments:
        return _conditioned(with_nugget(rung), training, rounds).at(sites, tried.varying)

    @functools.cache
    def error(rung: int) -> float:
        return float(np.nansum((predicted(rung, 0).mean - truth) ** 2))

    rung = max(round((parameters.nugget - np.log(prior.least_nugget)) / np.log(_NUGGET_RATIO)), 0)
    rung = climb_ladder(rung, range(_RUNGS), rung, lambda _, a: a, lambda a, b: error(a) < error(b))

    mean, variance = (np.where(np.isnan(truth), np.nan, a) for a in predicted(rung, 1))
    scores = (mean - truth) / np.sqrt(variance + np.finfo(float).tiny)
    factor = np.exp(2 * log_widening(scores, np.sum(~np.isnan(scores))))
    left_out = np.full((2, *samples.readings.shape), np.nan)
    left_out[:, rows] = mean, factor * variance
    return [_Trial(with_nugget(rung), samples, factor, Moments(*left_out))]

"""A map by the host route: Theorem 2 with an unknown mean, which is ordinary kriging.

One filter serves all times. A gap, or a covariate that changes, is a small correction to it.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, Int

from gsp_jax.learning.calibration import log_widening
from gsp_jax.mapping.likelihood import likeliest
from gsp_jax.mapping.member import Moments, Samples
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.compiling import compiled
from gsp_jax.priors.places import MaternOnPlaces, Parameters, Sites
from gsp_jax.recovery.conditioning import condition
from gsp_jax.recovery.routes.host import Gains

_POOLED_READINGS = 4  # What the other times say of one's scale.
_ROUNDING = 0.04  # The share of a variance by which float32 may be off: 2% of a deviation.
_PROBED = 256  # Stations at which that is tried. All of 3,000 would take as long as the fit.
_NO_POWER = 1e-30  # Readings that all agree have none.
# Matérn's covariance is a mix of Gaussian ones, whose squared widths follow a gamma law. Each wave
# stands for one slice of that law, so the short waves, which make the error, are never left out.
_WIDTHS = np.geomspace(1e-9, 20, 1025)


class Times(NamedTuple):
    """What each time adds: columns of unknown coefficient, for its gaps and then its covariates."""

    readings: Float[Table, "T N"]  # On the latent scale, with 0 in the gaps.
    missing: Int[Table, "T M"]
    shifts: Float[Table, "T M+D"]  # The coefficients' estimates,
    roots: Float[Table, "T M+D M+D"]  # and a root of their covariance.
    power: Float[Table, " T"]  # The factor on the prior.


class Kriging(NamedTuple):
    """A `Member`."""

    gains: Gains
    varying: Float[Table, "T N D"]
    times: Times
    needs_float64: Table  # With little noise, the weights cancel beyond float32's digits.

    @property
    def parameters(self) -> Parameters:
        return self.gains.prior.parameters

    def at(self, places: Sites, varying: np.ndarray) -> Moments:
        with self.precision():
            return _moments(self, places, varying)

    def precision(self) -> AbstractContextManager[object]:
        """The caller's where that is enough, since float32 takes half the time."""
        return jax.enable_x64() if self.needs_float64 else nullcontext()

    def error_field(self, key: Array) -> "_Waves":
        rng, length = np.random.default_rng(jax.random.key_data(key).tolist()), len(self.varying)
        is_smooth, (points, fixed) = self.gains.prior.is_smooth, self.gains.points
        shares = np.diff(scipy.special.gammainc(1.5 if is_smooth else 0.5, _WIDTHS))
        widths = np.sqrt(_WIDTHS[1:] * _WIDTHS[:-1]) / (3 if is_smooth else 1)
        axes, covariates = points.shape[1], fixed.shape[1]
        slopes = np.exp(self.parameters.slopes / 2)
        return _Waves(
            member=self,
            frequencies=rng.normal(size=(axes + covariates, len(widths))) / np.sqrt(2 * widths),
            phases=rng.uniform(0, 2 * np.pi, len(widths)),
            heights=rng.normal(
                0, np.r_[np.sqrt(2 * shares), slopes], (length, len(widths) + covariates)
            ),
            noise=rng.normal(0, np.exp(self.parameters.nugget / 2), self.times.readings.shape),
            white=rng.normal(size=self.times.shifts.shape),
        )


def _unexplained(weights: Array, missing: Table, at_stations: Array, at_places: Array) -> Array:
    """What the weights miss of a time's columns, (M + D, P)."""
    return jnp.vstack([-weights[missing], at_places.T - at_stations.T @ weights])


@compiled(optimised_above=0)  # It runs once for each chunk of places.
def _moments(member: Kriging, places: Sites, varying: Table) -> Moments:
    (weights, explained), prior = member.gains.at(places), member.gains.prior
    variance = jnp.maximum(prior.variances(places) - explained, jnp.exp(prior.parameters.nugget))

    def correction(time: tuple[Times, Array, Array]) -> tuple[Table, Array]:
        own, *covariates = time
        unexplained = _unexplained(weights, own.missing, *covariates)
        return own.shifts @ unexplained, jnp.sum((own.roots.T @ unexplained) ** 2, 0)

    shift, doubt = jax.lax.map(correction, (member.times, member.varying, varying))
    mean = member.times.readings @ weights + shift
    return Moments(mean, member.times.power[:, None] * (variance + doubt))


class _Waves(NamedTuple):
    """An `ErrorField`, by Matheron's rule: a draw of the prior, less the filter's estimate of it.

    The draw is a sum of cosines, and so has a value at any place, whichever others are asked for.
    """

    member: Kriging
    frequencies: Float[Table, "3+C F"]
    phases: Float[Table, " F"]
    heights: Float[Table, "T F+C"]  # The last are the fixed covariates' slopes.
    noise: Float[Table, "T N"]
    white: Float[Table, "T M+D"]  # For each time's own columns.

    @property
    def nugget(self) -> np.ndarray:
        return np.exp(self.member.parameters.nugget) * np.asarray(self.member.times.power)

    def at(self, places: Sites, varying: np.ndarray) -> Table:
        with self.member.precision():
            return _error(self, places, varying)


@compiled(optimised_above=0)  # It runs once for each chunk of places.
def _error(waves: _Waves, places: Sites, varying: Table) -> Array:
    member, times = waves.member, waves.member.times
    weights, _ = member.gains.at(places)

    def prior(sites: Sites) -> Table:
        cosines = jnp.cos(member.parameters.scaled(sites) @ waves.frequencies + waves.phases)
        return waves.heights @ jnp.hstack([cosines, sites.fixed]).T

    def of_columns(time: tuple[Times, Array, Array, Array]) -> Table:
        own, white, *covariates = time
        return own.roots @ white @ _unexplained(weights, own.missing, *covariates)

    error = prior(places) - (prior(member.gains.points) + waves.noise) @ weights
    error += jax.lax.map(of_columns, (times, waves.white, member.varying, varying))
    return jnp.sqrt(times.power[:, None]) * error


class _Trial(NamedTuple):
    """Each station is left out in turn, which takes no filter but the final one."""

    kriging: Kriging
    left_out: Moments

    def member(self) -> Kriging:
        return self.kriging


def trials(samples: Samples) -> list[_Trial]:
    """A rough prior and a smooth one."""
    return [_conditioned(samples, likeliest(samples, smooth)) for smooth in (False, True)]


def _needs_float64(gains: Gains, nugget: np.ndarray) -> np.ndarray:
    """Float32 is tried at the stations themselves, where the variance is least."""
    covariance = np.asarray(gains.prior.cross(gains.points, gains.points))

    def explained(dtype: type) -> np.ndarray:
        W: np.ndarray = covariance[:: math.ceil(len(covariance) / _PROBED)].astype(dtype)
        return np.sum(W * (W @ gains.H.astype(dtype)), 1)

    return np.asarray(abs(explained(np.float32) - explained(np.float64)).max() > _ROUNDING * nugget)


def _conditioned(samples: Samples, prior: MaternOnPlaces) -> _Trial:
    (sites, latent, varying), nugget = samples, np.exp(prior.parameters.nugget)
    gains, gaps = condition(prior, sites, nugget).with_unknown_mean(), np.isnan(latent)
    of_slopes = np.exp(-prior.parameters.varying_slopes)
    missing = np.argsort(~gaps, 1, kind="stable")[:, : gaps.sum(1).max()]
    widest = missing.shape[1] + len(of_slopes)
    shifts, roots = np.zeros((len(latent), widest)), np.zeros((len(latent), widest, widest))
    y, pulls, precisions = np.nan_to_num(latent), *np.zeros((2, *latent.shape))
    for row, own in enumerate(missing):
        used = np.r_[gaps[row, own], np.ones(len(of_slopes), bool)]
        adjusted = gains.adjusted(y[row], np.flatnonzero(gaps[row]), varying[row], of_slopes)
        shifts[row, used], roots[row][np.ix_(used, used)], pulls[row], precisions[row] = adjusted

    energy, freedom = np.sum(y * pulls * ~gaps, 1).clip(0), np.sum(~gaps, 1) - 1
    pooled = energy.sum() / freedom.sum() if freedom.any() else 1.0
    power = (energy + _POOLED_READINGS * pooled) / (freedom + _POOLED_READINGS)
    # A scale from few readings is itself in doubt, as in Student's law.
    power *= 1 + 2 / max(freedom.sum() - 2, 1)
    precisions = np.where(gaps | (freedom[:, None] == 0), np.nan, precisions)
    scores = pulls / np.sqrt(precisions * (power[:, None] + _NO_POWER))
    power *= np.exp(2 * log_widening(scores, np.sum(~np.isnan(scores))))
    times = Times(y, missing, shifts, roots, power)
    member = Kriging(gains, varying, times, _needs_float64(gains, nugget))
    return _Trial(member, Moments(y - pulls / precisions, power[:, None] / precisions))

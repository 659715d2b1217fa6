"""A map by the dense route: Theorem 2 with an unknown mean, which is ordinary kriging.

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

from gsp_jax.mapping.likelihood import likeliest, with_unknown_mean
from gsp_jax.mapping.member import Moments, Samples
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.compiling import RUN_ONCE, compiled
from gsp_jax.priors.places import Parameters, Sites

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

    parameters: Parameters
    is_smooth: Table
    stations: Sites
    varying: Float[Table, "T N D"]
    H: Float[Table, "N N"]
    of_mean: Float[Table, " N"]  # The stations' weights in the estimate of the mean.
    mean_variance: Float[Table, ""]
    times: Times
    needs_float64: Table  # With little noise, the weights cancel beyond float32's digits.

    def at(self, places: Sites, varying: np.ndarray) -> Moments:
        with self.precision():
            return _moments(self, places, varying)

    def precision(self) -> AbstractContextManager[object]:
        """The caller's where that is enough, since float32 takes half the time."""
        return jax.enable_x64() if self.needs_float64 else nullcontext()

    def error_field(self, key: Array) -> "_Waves":
        rng, length = np.random.default_rng(jax.random.key_data(key).tolist()), len(self.varying)
        shares = np.diff(scipy.special.gammainc(1.5 if self.is_smooth else 0.5, _WIDTHS))
        widths = np.sqrt(_WIDTHS[1:] * _WIDTHS[:-1]) / (3 if self.is_smooth else 1)
        axes, covariates = self.stations.points.shape[1], self.stations.fixed.shape[1]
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

    def weights_at(self, places: Sites) -> tuple[Array, Array]:
        """The stations' weights, (N, P), and the variance that they explain."""
        cross = self.parameters.covariance(self.stations, places, self.is_smooth)  # S*Γx.
        of_anomaly = self.H @ cross
        explained = jnp.sum(cross * of_anomaly, 0) + 2 * self.of_mean @ cross - self.mean_variance
        return of_anomaly + self.of_mean[:, None], explained


def _unexplained(weights: Array, missing: Table, at_stations: Array, at_places: Array) -> Array:
    """What the weights miss of a time's columns, (M + D, P)."""
    return jnp.vstack([-weights[missing], at_places.T - at_stations.T @ weights])


@compiled(optimised_above=0)  # It runs once for each chunk of places.
def _moments(member: Kriging, places: Sites, varying: Table) -> Moments:
    (weights, explained), parameters = member.weights_at(places), member.parameters
    variance = jnp.maximum(parameters.variance(places) - explained, jnp.exp(parameters.nugget))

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
    weights, _ = member.weights_at(places)

    def prior(sites: Sites) -> Table:
        cosines = jnp.cos(member.parameters.scaled(sites) @ waves.frequencies + waves.phases)
        return waves.heights @ jnp.hstack([cosines, sites.fixed]).T

    def of_columns(time: tuple[Times, Array, Array, Array]) -> Table:
        own, white, *covariates = time
        return own.roots @ white @ _unexplained(weights, own.missing, *covariates)

    error = prior(places) - (prior(member.stations) + waves.noise) @ weights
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
    return [_conditioned(samples, likeliest(samples, smooth), smooth) for smooth in (False, True)]


class _Gains(NamedTuple):
    """As in `Kriging`."""

    H: Array
    of_mean: Array
    mean_variance: Array
    needs_float64: Array


@compiled(optimised_above=RUN_ONCE)
def _gains(parameters: Parameters, sites: Sites, is_smooth: Table) -> _Gains:
    """Float32 is tried at the stations themselves, where the variance is least."""
    covariance, nugget = parameters.covariance(sites, sites, is_smooth), jnp.exp(parameters.nugget)
    wiener = with_unknown_mean(covariance, nugget)
    H, of_mean = wiener.H[:-1], wiener.W[0, -1] * wiener.H[-1]
    mean_variance = of_mean @ covariance @ of_mean + nugget * of_mean @ of_mean

    def explained(dtype: type) -> Array:
        W = covariance[:: math.ceil(len(covariance) / _PROBED)].astype(dtype)
        return jnp.sum(W * (W @ H.astype(dtype)), 1)

    rounding = abs(explained(np.float32) - explained(np.float64)).max()
    return _Gains(H, of_mean, mean_variance, rounding > _ROUNDING * nugget)


def _conditioned(samples: Samples, parameters: Parameters, is_smooth: bool) -> _Trial:
    sites, latent, varying = samples
    smooth = np.asarray(is_smooth)
    H, of_mean, mean_variance, needs_float64 = jax.device_get(_gains(parameters, sites, smooth))
    gaps, prior = np.isnan(latent), np.diag(np.exp(-parameters.varying_slopes))
    widest = gaps.sum(1).max() + varying.shape[-1]
    shifts, roots = np.zeros((len(latent), widest)), np.zeros((len(latent), widest, widest))
    missing = np.argsort(~gaps, 1, kind="stable")[:, : gaps.sum(1).max()]
    y, pulls, precisions = np.nan_to_num(latent), *np.zeros((2, *latent.shape))
    for row, own in enumerate(missing):
        # Each is a column of unknown coefficient: a gap's has a flat prior, and is 1 at the gap.
        used = np.r_[gaps[row, own], np.ones(len(prior), bool)]
        pulled = np.hstack([H[:, own], H @ varying[row]])[:, used]
        information = np.vstack([pulled[own], varying[row].T @ pulled])[used]
        information[len(information) - len(prior) :, len(information) - len(prior) :] += prior
        root = np.linalg.inv(np.linalg.cholesky(information)).T
        roots[row][np.ix_(used, used)] = root
        shifts[row, used] = root @ root.T @ pulled.T @ y[row]
        pulls[row] = H @ y[row] - pulled @ shifts[row, used]
        precisions[row] = H.diagonal() - np.sum((pulled @ root) ** 2, 1)

    energy, freedom = np.sum(y * pulls * ~gaps, 1).clip(0), np.sum(~gaps, 1) - 1
    pooled = energy.sum() / freedom.sum() if freedom.any() else 1.0
    power = (energy + _POOLED_READINGS * pooled) / (freedom + _POOLED_READINGS)
    # A scale from few readings is itself in doubt, as in Student's law.
    power *= 1 + 2 / max(freedom.sum() - 2, 1)
    precisions = np.where(gaps | (freedom[:, None] == 0), np.nan, precisions)
    # A prior of the wrong shape can be likeliest at a scale that is too small for its errors.
    if not np.isnan(precisions).all():
        power *= max(np.nanmean(pulls**2 / precisions / (power[:, None] + _NO_POWER)), 1)
    times = Times(y, missing, shifts, roots, power)
    member = Kriging(
        parameters, smooth, sites, varying, H, of_mean, mean_variance, times, needs_float64
    )
    return _Trial(member, Moments(y - pulls / precisions, power[:, None] / precisions))

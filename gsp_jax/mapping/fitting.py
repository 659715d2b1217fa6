"""Learns a map's priors by restricted likelihood, and weighs them by the stations left out.

Each time is a draw of one prior with an unknown mean and a scale of its own. There are up to four
priors: a rough and a smooth one, each with and without a square root. A few stations seldom tell
which is right, so all are kept.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from gsp_jax.mapping.covariance import Frame, Parameters, Sites
from gsp_jax.mapping.model import Map, Member, Scale, Scaling, Times
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.threads import serial_lapack
from gsp_jax.numerics.tracing import compiled, own_settings
from gsp_jax.recovery.result import Recovery, log_likelihood
from gsp_jax.recovery.sampling import VertexSampling
from gsp_jax.recovery.wiener import wiener_filter

MOST_STATIONS = 4000

# The means and deviations of the parameters, which decide when the stations are few.
_USUAL = {
    "reach": (0.0, 1.5),
    "nugget": (-2.5, 1.5),
    "stretch": (0.0, 0.3),
    "distances": (-2.5, 1.0),
    "slopes": (-1.0, 3.0),
    "varying_slopes": (-1.0, 3.0),
}
_FARTHEST = 4  # Deviations from those means. Farther out the covariance could be singular.
_FITTED_TIMES, _FITTED_STATIONS = 6, 500  # Each time costs a factorisation in every step.
_STEPS, _SETTLED = 40, 1e-5
_UNREAD = 1e8  # The noise variance of a gap.
_POOLED_READINGS = 4  # What the other times say of one's scale.
_SHARPNESS = 10  # A prior whose squared error is 7% higher gets half the weight.
_LEAST_WEIGHT = 0.05  # A prior with less is not worth its time.


class LeftOut(NamedTuple):
    """Each reading as the other stations predict it, (T, N)."""

    mean: np.ndarray
    std: np.ndarray


@own_settings
def fit_map(
    xy: np.ndarray,
    geographic: bool,
    table: np.ndarray,
    fixed: np.ndarray,
    varying: np.ndarray,
    bounds: tuple[float, float],
) -> tuple[Map, LeftOut]:
    """The table is (T, N), with a reading in every row. Covariates are (N, C) and (T, N, D)."""
    if len(xy) > MOST_STATIONS:
        raise ValueError(f"a map takes at most {MOST_STATIONS:,} stations, not {len(xy):,}")
    frame, scalings = Frame.around(xy, geographic), (Scaling.of(fixed), Scaling.of(varying))
    sites, varying = Sites(frame.points(xy), scalings[0](fixed)), scalings[1](varying)
    members, predictions = [], []
    with jax.enable_x64(), serial_lapack():
        for scale in _scales(table, bounds[0]):
            for is_smooth in (False, True):
                latent = scale.to_latent(table)
                parameters = _likeliest(sites, latent, varying, is_smooth)
                member, mean, variance = _conditioned(
                    parameters, is_smooth, scale, sites, latent, varying
                )
                members.append(member)
                predictions.append(jax.device_get(scale.moments(mean, variance)))
    means, variances = np.stack(predictions, 1)
    is_judged = ~np.isnan(table) & (np.sum(~np.isnan(table), 1, keepdims=True) > 1)
    errors = np.sum(np.where(is_judged, means - table, 0) ** 2, (1, 2)) + np.finfo(float).tiny
    weights = (errors.min() / errors) ** _SHARPNESS
    weights *= weights > _LEAST_WEIGHT * weights.sum()
    weights /= weights.sum()

    mean = np.tensordot(weights, means, 1)
    std = np.sqrt(np.tensordot(weights, variances + (means - mean) ** 2, 1))
    kept = tuple(member for member, weight in zip(members, weights, strict=True) if weight)
    fitted = Map(frame, *scalings, sites, varying, kept, weights[weights > 0], bounds)
    return fitted, LeftOut(*(np.where(is_judged, a, np.nan) for a in (mean.clip(*bounds), std)))


def _scales(table: np.ndarray, low: float) -> list[Scale]:
    """A root is tried on readings that are skewed to the right."""
    middle, mean, least = np.nanmedian(table), np.nanmean(table), np.nanmin(table)
    plain = Scale(mean, np.nanstd(table) or abs(mean) or 1.0, False)
    floor = low if np.isfinite(low) else least - plain.unit
    return [plain, Scale(floor, mean - floor, True)] if mean > middle else [plain]


def _likeliest(
    sites: Sites, latent: np.ndarray, varying: np.ndarray, is_smooth: bool
) -> Parameters:
    """On some times that are spread over the record, and at which the readings differ."""
    varies = np.flatnonzero(np.nanmax(latent, 1) > np.nanmin(latent, 1))
    shapes = {"stretch": 2, "distances": sites.fixed.shape[1], "varying_slopes": varying.shape[-1]}
    shapes["slopes"] = shapes["distances"]
    usual, widths = (
        Parameters(
            **{name: np.full(shapes.get(name, ()), pair[i]) for name, pair in _USUAL.items()}
        )
        for i in (0, 1)
    )
    if not len(varies):
        return usual
    rng = np.random.default_rng(0)
    rows = [rng.choice(part) for part in np.array_split(varies, min(_FITTED_TIMES, len(varies)))]
    some = np.sort(rng.permutation(latent.shape[1])[:_FITTED_STATIONS])
    data = Sites(*(a[some] for a in sites)), latent[rows][:, some], varying[rows][:, some]
    objective = functools.partial(_objective, usual, widths, *data, np.asarray(is_smooth))
    count = sum(map(np.size, usual))
    found = scipy.optimize.minimize(
        lambda steps: jax.device_get(objective(steps)),
        np.zeros(count),
        method="L-BFGS-B",
        jac=True,
        bounds=count * [(-_FARTHEST, _FARTHEST)],
        options={"maxiter": _STEPS, "ftol": _SETTLED},
    )
    return jax.device_get(_stepped(usual, widths, found.x))


@compiled
def _stepped(usual: Parameters, widths: Parameters, steps: Table) -> Parameters:
    (centre, unravel), (width, _) = ravel_pytree(usual), ravel_pytree(widths)
    return unravel(centre + width * steps)


@compiled
def _objective(
    usual: Parameters,
    widths: Parameters,
    sites: Sites,
    latent: Table,
    varying: Table,
    is_smooth: Table,
    steps: Table,
) -> tuple[Array, Array]:
    """Minus the log posterior of parameters that lie so many deviations out, and its gradient."""

    def loss(steps: Array) -> Array:
        parameters = _stepped(usual, widths, steps)
        covariance = parameters.covariance(sites, sites, is_smooth)

        def of_time(time: tuple[Array, Array]) -> Array:
            readings, covariates = time
            seen, y = ~jnp.isnan(readings), jnp.nan_to_num(readings)
            own = covariance + (covariates * jnp.exp(parameters.varying_slopes)) @ covariates.T
            noise = jnp.where(seen, jnp.exp(parameters.nugget), _UNREAD)
            at_zero, at_y = log_likelihood(_filter(own, noise), jnp.stack([0 * y, y]))
            return (seen.sum() - 1) * jnp.log(at_zero - at_y) / 2 - at_zero  # At the best scale.

        return jax.lax.map(of_time, (latent, varying)).sum() + steps @ steps / 2

    return jax.value_and_grad(loss)(jnp.asarray(steps))


def _filter(covariance: Table, noise: Table) -> Recovery:
    """Theorem 2 with an unknown mean. A covariance matrix needs no edges."""
    size = len(covariance)
    no_graph, everywhere = jnp.zeros_like(covariance), VertexSampling(np.arange(size))
    return wiener_filter(no_graph, covariance, noise, everywhere, drift=jnp.ones((size, 1)))


@compiled
def _gains(parameters: Parameters, sites: Sites, is_smooth: Table) -> tuple[Array, Array, Array]:
    """H's rows for the signal and for the mean, and the variance of that mean."""
    covariance, nugget = parameters.covariance(sites, sites, is_smooth), jnp.exp(parameters.nugget)
    wiener = _filter(covariance, nugget)
    of_mean = wiener.W[0, -1] * wiener.H[-1]
    return wiener.H[:-1], of_mean, of_mean @ covariance @ of_mean + nugget * of_mean @ of_mean


def _conditioned(
    parameters: Parameters,
    is_smooth: bool,
    scale: Scale,
    sites: Sites,
    latent: np.ndarray,
    varying: np.ndarray,
) -> tuple[Member, np.ndarray, np.ndarray]:
    """The member, and each reading's mean and variance given the others.

    One filter serves all times. A gap or a covariate that changes is a small correction to it.
    """
    H, of_mean, mean_variance = jax.device_get(_gains(parameters, sites, np.asarray(is_smooth)))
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
    precisions = np.where(gaps | (freedom[:, None] == 0), 1, precisions)
    times = Times(y, missing, shifts, roots, power)
    member = Member(parameters, np.asarray(is_smooth), scale, H, of_mean, mean_variance, times)
    return member, y - pulls / precisions, power[:, None] / precisions

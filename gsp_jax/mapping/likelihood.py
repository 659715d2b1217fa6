"""Learns a Matérn prior by restricted likelihood.

Each time is a draw of that prior, with an unknown mean and a scale of its own.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from scipy.spatial import KDTree

from gsp_jax.mapping.member import UNREAD, Samples
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.compiling import RUN_ONCE, compiled
from gsp_jax.priors.places import Parameters
from gsp_jax.recovery.result import Recovery, log_likelihood
from gsp_jax.recovery.sampling import VertexSampling
from gsp_jax.recovery.wiener import wiener_filter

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
_CLUSTER = 10
_STEPS, _SETTLED = 40, 1e-5
_NO_ENERGY = 1e-9  # The stations that were drawn may all agree at a time, as on a dry day.


def with_unknown_mean(covariance: Table, noise: Table) -> Recovery:
    """Theorem 2 at the stations. A covariance matrix needs no edges."""
    size = len(covariance)
    no_graph, everywhere = jnp.zeros_like(covariance), VertexSampling(np.arange(size))
    return wiener_filter(no_graph, covariance, noise, everywhere, drift=jnp.ones((size, 1)))


def telling_rows(readings: np.ndarray, most: int) -> np.ndarray:
    """Some times that are spread over the record, and at which the readings differ."""
    varies = np.flatnonzero(np.nanmax(readings, 1) > np.nanmin(readings, 1))
    parts = np.array_split(varies, min(most, len(varies))) if len(varies) else []
    return np.array(list(map(np.random.default_rng(0).choice, parts)), int)


def _in_clusters(points: np.ndarray) -> np.ndarray:
    """Some stations with their nearest. Scattered ones would take short ranges for a nugget."""
    if len(points) <= _FITTED_STATIONS:
        return np.arange(len(points))
    centres = np.random.default_rng(0).permutation(points)[: _FITTED_STATIONS // _CLUSTER]
    return np.unique(KDTree(points).query(centres, _CLUSTER)[1])


def likeliest(samples: Samples, is_smooth: bool) -> Parameters:
    fixed, varying = samples.sites.fixed.shape[-1], samples.varying.shape[-1]
    shapes = {"stretch": 2, "distances": fixed, "slopes": fixed, "varying_slopes": varying}
    usual, widths = (
        Parameters(
            **{name: np.full(shapes.get(name, ()), pair[i]) for name, pair in _USUAL.items()}
        )
        for i in (0, 1)
    )
    if not len(rows := telling_rows(samples.readings, _FITTED_TIMES)):
        return usual
    read = np.flatnonzero(~np.isnan(samples.readings[rows]).all(0))
    some = samples.some(rows, read[_in_clusters(samples.sites.points[read])])
    objective = functools.partial(_objective, usual, widths, some, np.asarray(is_smooth))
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


@compiled()
def _stepped(usual: Parameters, widths: Parameters, steps: Table) -> Parameters:
    (centre, unravel), (width, _) = ravel_pytree(usual), ravel_pytree(widths)
    return unravel(centre + width * steps)


@compiled(optimised_above=RUN_ONCE)
def _objective(
    usual: Parameters, widths: Parameters, samples: Samples, is_smooth: Table, steps: Table
) -> tuple[Array, Array]:
    """Minus the log posterior of parameters that lie so many deviations out, and its gradient."""

    def loss(steps: Array) -> Array:
        parameters = _stepped(usual, widths, steps)
        covariance = parameters.covariance(samples.sites, samples.sites, is_smooth)

        def of_time(time: tuple[Array, Array]) -> Array:
            readings, covariates = time
            seen, y = ~jnp.isnan(readings), jnp.nan_to_num(readings)
            own = covariance + (covariates * jnp.exp(parameters.varying_slopes)) @ covariates.T
            noise = jnp.where(seen, jnp.exp(parameters.nugget), UNREAD)
            at_zero, at_y = log_likelihood(with_unknown_mean(own, noise), jnp.stack([0 * y, y]))
            energy = jnp.maximum(at_zero - at_y, _NO_ENERGY)
            return (seen.sum() - 1) * jnp.log(energy) / 2 - at_zero  # At the best scale.

        return jax.lax.map(of_time, (samples.readings, samples.varying)).sum() + steps @ steps / 2

    return jax.value_and_grad(loss)(jnp.asarray(steps))

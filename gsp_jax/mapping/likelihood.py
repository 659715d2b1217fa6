"""Learns a Matérn prior by restricted likelihood.

Each time is a draw of that prior, with an unknown mean and a scale of its own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.spatial import KDTree

from gsp_jax.learning.likelihood import evidence_of_row
from gsp_jax.learning.search import Belief, most_probable
from gsp_jax.mapping.member import Samples
from gsp_jax.numerics.arrays import Table
from gsp_jax.priors.places import MaternOnPlaces, Parameters

_FITTED_TIMES, _FITTED_STATIONS = 6, 500  # Each time costs a factorisation in every step.
_CLUSTER = 10
_NO_ENERGY = 2e-9  # The stations that were drawn may all agree at a time, as on a dry day.


def _beliefs(fixed: int, varying: int) -> dict[str, Belief]:
    """About the `Parameters`, for so many covariates of each kind."""
    return {
        "reach": Belief(0.0, 1.5),
        "nugget": Belief(-2.5, 1.5),
        "stretch": Belief(np.zeros(2), 0.3),
        "distances": Belief(np.full(fixed, -2.5), 1.0),
        "slopes": Belief(np.full(fixed, -1.0), 3.0),
        "varying_slopes": Belief(np.full(varying, -1.0), 3.0),
    }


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


def likeliest(samples: Samples, is_smooth: bool) -> MaternOnPlaces:
    beliefs, smooth = (
        _beliefs(samples.sites.fixed.shape[-1], samples.varying.shape[-1]),
        np.asarray(is_smooth),
    )
    found = {name: np.asarray(belief.mean) for name, belief in beliefs.items()}
    if len(rows := telling_rows(samples.readings, _FITTED_TIMES)):
        read = np.flatnonzero(~np.isnan(samples.readings[rows]).all(0))
        some = samples.some(rows, read[_in_clusters(samples.sites.points[read])])
        found = most_probable(_loss, beliefs, some, smooth)
    return MaternOnPlaces(Parameters(**found), smooth)


def _loss(parameters: dict[str, Array], samples: Samples, is_smooth: Table) -> Array:
    """Minus the restricted log-likelihood, with each time at its likeliest scale."""
    p = Parameters(**parameters)
    covariance = MaternOnPlaces(p, is_smooth).cross(samples.sites, samples.sites)

    def of_time(time: tuple[Array, Array]) -> Array:
        readings, covariates = time
        own = covariance + (covariates * jnp.exp(p.varying_slopes)) @ covariates.T
        evidence = evidence_of_row(own, jnp.exp(p.nugget), readings, drift=np.ones((len(own), 1)))
        return evidence._replace(energy=jnp.maximum(evidence.energy, _NO_ENERGY)).profiled / 2

    return jax.lax.map(of_time, (samples.readings, samples.varying)).sum()

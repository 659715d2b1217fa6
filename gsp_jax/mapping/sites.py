"""Chooses new sites among a map's places, by the error over all of them."""

import jax
import numpy as np

from gsp_jax.design.placement import select_vertices
from gsp_jax.mapping.covariance import Sites
from gsp_jax.mapping.model import Map

MOST_CANDIDATES = 3000
"""Their errors' covariance is a full matrix."""

_JITTER = 1e-4  # Of the nugget: it keeps that matrix definite where two places coincide.


def choose_sites(
    fitted: Map, xy: np.ndarray, fixed: np.ndarray, count: int, refine: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The picks, and the RMSE of the whole map before any and after each, by the best prior."""
    member = fitted.members[fitted.weights.argmax()]
    places, prior = Sites(fitted.frame.points(xy), fitted.fixed_scaling(fixed)), member.parameters
    with jax.enable_x64():
        W, among = (
            np.asarray(prior.covariance(places, sites, member.is_smooth))
            for sites in (fitted.stations, places)
        )
        of_mean, nugget = W @ member.of_mean, np.exp(prior.nugget)
        errors = among - W @ member.H @ W.T - of_mean - of_mean[:, None] + member.mean_variance
        errors = (errors + errors.T) / 2 + _JITTER * nugget * np.eye(len(xy))

        # A root's error counts by the slope of the square.
        values = fitted.at(xy, fixed, np.zeros((len(fitted.varying), len(xy), 0)), errors.dtype)[0]
        heights = ((values - member.scale.origin) / member.scale.unit).clip(_JITTER)
        slopes = 4 * heights if member.scale.rooted else np.ones_like(heights)
        size = member.scale.unit * np.sqrt(np.mean(member.times.power[:, None] * slopes, 0))
        errors, noise = errors * np.outer(size, size), nugget * size**2
        picks, mse = select_vertices(
            0 * errors, errors, noise, count, return_mse=True, refine=refine
        )
    return np.asarray(picks), np.sqrt(np.r_[errors.diagonal().mean(), mse] + noise.mean())

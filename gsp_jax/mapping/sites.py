"""Chooses new sites among a map's places, by the error over all of them."""

import jax
import numpy as np

from gsp_jax.design.placement import select_vertices
from gsp_jax.mapping.kriging import Kriging
from gsp_jax.mapping.model import Map
from gsp_jax.numerics.linalg import JITTER
from gsp_jax.recovery.conditioning import LARGEST_DENSE

MOST_CANDIDATES = 3000
"""Their errors' covariance is a full matrix."""


def choose_sites(
    fitted: Map, xy: np.ndarray, fixed: np.ndarray, count: int, refine: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The picks, and the RMSE of the whole map before any and after each, by the best prior."""
    _, scale, member = fitted.parts[fitted.weights.argmax()]
    if not isinstance(member, Kriging):
        raise ValueError(f"new sites are chosen beside {LARGEST_DENSE['map']:,} stations at most")
    with jax.enable_x64():
        errors = member.gains.error_covariance(fitted.sites(xy, fixed))
        nugget = np.exp(member.parameters.nugget)
        errors = (errors + errors.T) / 2 + JITTER * nugget * np.eye(len(xy))

        # A root's error counts by the slope of the square.
        values = fitted.at(xy, fixed, np.zeros((fitted.length, len(xy), 0)), errors.dtype)[0]
        heights = ((values - scale.origin) / scale.unit).clip(JITTER)
        slopes = 4 * heights if scale.rooted else np.ones_like(heights)
        size = scale.unit * np.sqrt(np.mean(member.times.power[:, None] * slopes, 0))
        errors, noise = errors * np.outer(size, size), nugget * size**2
        picks, mse = select_vertices(
            0 * errors, errors, noise, count, return_mse=True, refine=refine
        )
    return np.asarray(picks), np.sqrt(np.r_[errors.diagonal().mean(), mse] + noise.mean())

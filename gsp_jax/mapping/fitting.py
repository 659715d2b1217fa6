"""Fits a map: several priors, weighed by how well they predict stations left out.

A few stations seldom tell whether a field is rough or smooth, or wants a root. So all are kept.
"""

from typing import NamedTuple

import jax
import numpy as np

from gsp_jax.learning.mixture import mixed, weights_by_error
from gsp_jax.mapping import kriging, lattice_filter
from gsp_jax.mapping.member import Samples, Trial
from gsp_jax.mapping.model import Map, Part
from gsp_jax.mapping.scales import Scale, Scaling, scales_for
from gsp_jax.numerics.threads import serial_lapack
from gsp_jax.numerics.tracing import own_settings
from gsp_jax.priors.places import Frame, Sites
from gsp_jax.recovery.conditioning import is_dense


class LeftOut(NamedTuple):
    """Readings as other stations predict them, (T, N); NaN for those that were not tried."""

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
    frame, scalings = Frame.around(xy, geographic), (Scaling.of(fixed), Scaling.of(varying))
    sites = Sites(frame.points(xy), scalings[0](fixed))
    tried: list[tuple[Scale, Trial]] = []
    with jax.enable_x64(), serial_lapack():
        for scale in scales_for(table, bounds[0]):
            samples = Samples(sites, scale.to_latent(table), scalings[1](varying))
            if is_dense("map", len(xy)):
                tried += [(scale, trial) for trial in kriging.trials(samples)]
            else:
                tried += [(scale, trial) for trial in lattice_filter.trials(frame, samples)]

        predictions = np.array([scale.moments(*trial.left_out) for scale, trial in tried])
        weights = weights_by_error(np.nansum((predictions[:, 0] - table) ** 2, (1, 2)))
        pairs = zip(weights, tried, strict=True)
        parts = [Part(weight, scale, trial.member()) for weight, (scale, trial) in pairs if weight]
    mean, std = mixed(weights, predictions)
    return Map(frame, *scalings, tuple(parts), len(table), bounds), LeftOut(mean.clip(*bounds), std)

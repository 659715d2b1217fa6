"""Fits how the stations without a prior follow those that have one."""

from typing import NamedTuple

import numpy as np

from gsp_jax.filling.fitting.levels import memory
from gsp_jax.filling.fitting.stations.em import Completion
from gsp_jax.filling.fitting.stations.roles import Roles
from gsp_jax.filling.model.outside import Outside, dispersion
from gsp_jax.priors.kriging import Graph, Kriging, krige

_SHARES = (0.0, 0.2, 0.4, 0.6, 0.8)  # Neighbours that agree never make a station certain.


class _Anomalies(NamedTuple):
    """How the unknown stations move about their levels. The fields are `Outside`'s."""

    weights: np.ndarray
    variance: np.ndarray
    memory: float = 0.0
    variance_per_dispersion: float = 0.0
    dispersed_share: float = 0.0


def fit_outside(
    graph: Graph, table: np.ndarray, roles: Roles, completion: Completion | None
) -> Outside | None:
    """Kriges the unknown stations' levels and anomalies from the completed inside ones."""
    inside, unknown, constant = roles
    if not len(unknown) + len(constant):
        return None
    filled = table[:, :0] if completion is None else completion.latent
    inside_level, level = filled.mean(0), np.fmin.reduce(table[:, constant]).astype(np.float64)
    # That n readings agree leaves a chance of about 1/n that the next will not.
    typical_spread = np.median(filled.std(0)) if len(inside) else 1
    level_variance = (typical_spread / np.sum(~np.isnan(table[:, constant]), 0)) ** 2
    anomalies = _Anomalies(np.zeros((len(inside), len(unknown))), np.zeros(len(unknown)))

    if len(unknown):
        known, levels = (inside, inside_level) if len(inside) else (constant, level)
        centred = levels - levels.mean()
        of_levels = krige(graph, known, unknown, centred[None])
        level = np.r_[levels.mean() + centred @ of_levels.weights, level]
        level_variance = np.r_[of_levels.variance, level_variance]
        if completion is not None:
            anomalies = _anomalies(graph, roles, completion, of_levels)

    def typed(a: np.ndarray | float) -> np.ndarray:
        return np.asarray(a, table.dtype)

    none_for_constants = (0, len(constant))
    return Outside(
        stations=np.r_[unknown, constant].astype(np.int32),
        level=typed(level),
        level_variance=typed(level_variance),
        anomaly_variance=typed(np.pad(anomalies.variance, none_for_constants)),
        memory=typed(anomalies.memory),
        variance_per_dispersion=typed(anomalies.variance_per_dispersion),
        dispersed_share=typed(anomalies.dispersed_share),
        weights=typed(np.pad(anomalies.weights, ((0, 0), none_for_constants))),
        inside_level=typed(inside_level),
    )


def _anomalies(
    graph: Graph, roles: Roles, completion: Completion, of_levels: Kriging
) -> _Anomalies:
    """The errors are judged by those of the inside stations, each left out in turn.

    A gap's mean is easier to predict than its truth, so the gaps get a draw of their error too.
    """
    filled = np.asarray(completion.latent, np.float64)
    level = completion.latent.mean(0)
    anomalies = filled - level + completion.levels.spread * completion.error
    weights, variance, left_out = krige(graph, roles.inside, roles.unknown, anomalies)
    errors = anomalies - anomalies @ left_out
    level_errors = level - level @ of_levels.left_out
    squares, local = (errors + level_errors) ** 2, dispersion(filled, left_out)
    if len(roles.inside) <= 2 or not (local.any() and squares.any()):
        return _Anomalies(weights, variance, memory(errors))

    def log_loss(share: float) -> float:
        factor = 1 + share * (local / local.mean() - 1)
        return np.mean(np.log(factor) + squares / (factor * squares.mean()))

    slope, share = squares.mean() / local.mean(), min(_SHARES, key=log_loss)
    return _Anomalies(weights, variance, memory(errors), slope, share)

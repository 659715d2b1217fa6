"""Trains the networks that predict each series from the covariates, by cross-fitting."""

import dataclasses

import numpy as np
import scipy.sparse

from gsp_jax.filling.fitting.cycles import candidate_periods, cyclic_share
from gsp_jax.filling.fitting.held_out import stretches_of
from gsp_jax.filling.history.table import mean_of_readings
from gsp_jax.filling.model.features import squashed, station_groups
from gsp_jax.filling.model.regression import (
    Regressor,
    Scaling,
    Weights,
    inputs_of,
    is_unseen,
    lots,
    standardised,
)
from gsp_jax.learning.comparison import is_better
from gsp_jax.learning.networks import Arrays, Hidden, train
from gsp_jax.numerics import progress
from gsp_jax.recovery.conditioning import is_dense

FEWEST_EXAMPLES = 100
_NETWORKS, _HIDDEN = 8, (48, 24)
_MOST_EXAMPLES, _CHECKED = 200_000, 8192
_BATCH, _ROUNDS, _EPOCHS, _STEPS = 128, 10, 40, (20, 160)  # The last is a round's least and most.
_RATE, _DECAY = 0.01, 0.05
_STRETCHES = 64  # Of the record. Shorter ones would show a network most of each storm.
_ELSEWHERE = 0.382  # Of the record: a shift that no cycle is likely to divide.
_CLEAR_LOSS = 0.02  # In some target's squared error, for a covariate to matter.


def fit_regressor(
    covariates: np.ndarray, targets: np.ndarray, helpers: tuple[int, ...], ordered: bool
) -> Regressor:
    """Both are (T, N, ·), and the targets are on the latent scale.

    A covariate that may as well be from other times and stations is only noise to learn by heart,
    so the networks are trained again without it. The result knows the history's rows, even if they
    are unordered: see `forgetting_rows`.
    """
    everything = tuple(range(covariates.shape[-1]))
    regressor = _trained_on(covariates, everything, targets, helpers, ordered)

    def errors(covariates: np.ndarray) -> np.ndarray:
        return np.nansum((np.asarray(regressor(covariates, 0)) - targets) ** 2, (0, 1), float)

    def matters(number: int, usual: np.ndarray) -> bool:
        moved = covariates.copy()
        moved[..., number] = np.roll(
            covariates[..., number], (int(_ELSEWHERE * len(moved)), 1), (0, 1)
        )
        return any(map(is_better, errors(moved) - usual, _CLEAR_LOSS * usual))

    usual = errors(covariates)
    used = tuple(number for number in everything if matters(number, usual))
    if used in ((), everything):
        return regressor
    return _trained_on(covariates, used, targets, helpers, ordered)


def _trained_on(
    given: np.ndarray,
    used: tuple[int, ...],
    targets: np.ndarray,
    helpers: tuple[int, ...],
    ordered: bool,
) -> Regressor:
    covariates = given[..., list(used)]
    progress.report("learning from the covariates", 0)
    (length, size, _), dtype, rng = targets.shape, targets.dtype, np.random.default_rng(0)
    is_long = length >= _STRETCHES
    level, spread = _levels(targets if is_long else targets.reshape(-1, 1, targets.shape[-1]))
    z, scaling = (targets - level) / spread, _scaling(covariates)
    flat = z.reshape(length, -1)
    period = _period(flat) if ordered else 1
    stretch = max(np.sum(stretches_of(np.isnan(flat)) == 0), length // _STRETCHES) * is_long
    stretch = int(min(stretch, length // _NETWORKS))

    x, read = standardised(covariates, scaling, dtype), ~np.isnan(z).all(-1)
    chosen = read & (rng.random(read.shape) < _MOST_EXAMPLES / read.sum())
    parts = []
    for stations in station_groups(length, size):
        here = chosen[:, stations] & (stations >= stations[0])  # The last group wraps around.
        row, column = np.nonzero(here)
        parts.append((inputs_of(x, stations, 0, ordered, period)[here], row, stations[column]))
    inputs, row, station = (np.concatenate(a) for a in zip(*parts, strict=True))
    input_scaling = _scaling(inputs)
    inputs = np.asarray(squashed(standardised(inputs, input_scaling, dtype)))

    unseen = is_unseen(
        lots(row, station, stretch, _NETWORKS), np.arange(_NETWORKS)[:, None], _NETWORKS
    )
    steps = int(np.clip(_EPOCHS * len(row) / (_BATCH * _ROUNDS), *_STEPS))
    batches = [_some(rng, ~mask, (_ROUNDS, steps, _BATCH)) for mask in unseen]
    checked = [_some(rng, mask, min(_CHECKED, len(row))) for mask in unseen]
    owners = size if is_dense("table", size) else 1  # Of weights of their own.
    start = _untrained(rng, inputs.shape[1], owners, z.shape[-1], dtype)
    examples = inputs, station % owners, z[row, station]
    weights = _trained(start, examples, np.stack(batches, 2), np.stack(checked))
    level, spread = (np.broadcast_to(a, z.shape[1:]).copy() for a in (level, spread))
    return Regressor(
        scaling,
        input_scaling,
        weights,
        level,
        spread,
        helpers,
        used,
        ordered,
        period,
        length,
        stretch,
    )


def forgetting_rows(regressor: Regressor) -> Regressor:
    """Drops the index of the training rows if they were unordered, since it then says nothing."""
    return regressor if regressor.ordered else dataclasses.replace(regressor, rows=0)


def _some(rng: np.random.Generator, among: np.ndarray, shape: int | tuple[int, ...]) -> np.ndarray:
    return rng.choice(np.flatnonzero(among | ~among.any()), shape).astype(np.int32)


def _levels(targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    level = mean_of_readings(targets, 0)
    spread = np.sqrt(mean_of_readings((targets - level) ** 2, 0))
    return level, np.where(spread > 0, spread, 1)


def _scaling(table: np.ndarray) -> Scaling:
    return Scaling(*_levels(table.reshape(-1, table.shape[-1]).astype(np.float64)))


def _period(z: np.ndarray) -> int:
    shares = {period: cyclic_share(z, period) for period in candidate_periods(z)}
    return min((p for p, share in shares.items() if share > max(shares.values()) / 2), default=1)


def _untrained(
    rng: np.random.Generator, inputs: int, size: int, targets: int, dtype: np.dtype
) -> Weights:
    wide, narrow = _HIDDEN

    def drawn(*shape: int, scale: float = 0) -> np.ndarray:
        return rng.normal(0, scale, (_NETWORKS, *shape)).astype(dtype)

    return Weights(
        first=drawn(inputs, wide, scale=inputs**-0.5),
        own_bias=drawn(size, wide),
        second=drawn(wide, narrow, scale=wide**-0.5),
        bias=drawn(1, narrow),
        last=drawn(narrow, targets),
        own_last=drawn(size, narrow, targets),
    )


def _trained(
    start: Weights, examples: tuple[np.ndarray, ...], batches: np.ndarray, checked: np.ndarray
) -> Weights:
    """Trains the weights, and returns those that did best on the examples that each had not seen.

    All the networks are trained at once, along a leading axis, for the least squared error.
    """
    inputs, stations, truth = examples
    networks, size = np.arange(_NETWORKS)[:, None], start.own_bias.shape[1]

    def forward(weights: Arrays, chosen: np.ndarray) -> tuple[Hidden, np.ndarray, np.ndarray]:
        first, own_bias, second, bias, shared_last, own_last = weights
        own = networks, stations[chosen]
        hidden, last = (
            Hidden.of(inputs[chosen], (first, own_bias[own], second, bias)),
            own_last[own],
        )
        last += shared_last[:, None]
        errors = (hidden.second[:, :, None] @ last)[:, :, 0] - truth[chosen]
        return hidden, last, np.where(np.isnan(errors), 0, errors)

    def gradients(parameters: Arrays, batch: np.ndarray) -> Arrays:
        hidden, last, errors = forward(parameters, batch)
        errors /= errors[0].size
        first, own_bias, second, bias = hidden.gradients((last @ errors[..., None])[..., 0])
        own_last = (hidden.second[..., None] * errors[:, :, None]).reshape(batch.size, -1)
        owners = (networks * size + stations[batch]).ravel()
        ones = np.ones(batch.size, errors.dtype), owners, np.arange(batch.size + 1)
        by_station = scipy.sparse.csc_array(ones, (_NETWORKS * size, batch.size))
        own_bias = by_station @ own_bias.reshape(batch.size, -1)
        return first, own_bias, second, bias, hidden.second.mT @ errors, by_station @ own_last

    def loss(parameters: Arrays) -> float:
        return float(np.sum(forward(parameters, checked)[2] ** 2))

    return Weights(*train(gradients, loss, list(map(np.asarray, start)), batches, _RATE, _DECAY))

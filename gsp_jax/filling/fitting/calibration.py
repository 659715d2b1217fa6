"""Fits the `Calibration` to held-out readings, by their likelihood."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from gsp_jax.filling.fitting.examples import Examples
from gsp_jax.filling.fitting.held_out import Split
from gsp_jax.filling.fitting.network import with_network
from gsp_jax.filling.model.calibration import Adjustments, Calibration
from gsp_jax.filling.model.features import Features, MemberPosteriors, features_of, station_groups
from gsp_jax.filling.model.model import Core
from gsp_jax.learning.calibration import log_widening
from gsp_jax.learning.mixture import stacked_shares
from gsp_jax.learning.search import Hyperprior, Named, posterior_mode
from gsp_jax.numerics import progress
from gsp_jax.numerics.arrays import Table

FEWEST_FOR_A_NETWORK = 8000  # Held-out readings: about three for each of its weights.
_MOST_EXAMPLES = 200_000

# A fit to few readings is somewhat too sure of itself.
_HYPERPRIORS = {
    "disagreement": Hyperprior(0.7, 0.4),
    "log_factor": Hyperprior(0.05, 0.3),
    "volatility_power": Hyperprior(0.3, 0.3),
    "surprise_power": Hyperprior(1.15, 0.15),
    "height_slope": Hyperprior(0.0, 0.2),
    "depth_power": Hyperprior(0.1, 0.2, least=0.0),
    "bound_push": Hyperprior(0.0, 1.5),
    "bound_widening": Hyperprior(0.0, 0.3),
    "tail_logit": Hyperprior(-1.0, 1.0),
}
_NUDGE = 1e-4  # Of an adjustment, in float64.
_SHARE_DEVIATION = 0.2  # Of the prior on the members' shares, about equal ones.


def features_at(
    held: np.ndarray, posteriors: MemberPosteriors, core: Core, part: range
) -> Features:
    """The held entries' features, in the order of `table.T[held.T]`."""
    neighbours = core.neighbours if held.sum() >= FEWEST_FOR_A_NETWORK else None
    groups = part.start + station_groups(len(held), len(part))
    parts = []
    for stations in groups:
        is_new = stations >= stations[0]  # The last group wraps around.
        column, row = np.nonzero((held[:, stations] & is_new).T)
        entries = row * len(stations) + column
        parts.append(
            features_of(stations, posteriors, neighbours, core.ordered, core.periods, entries)
        )
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, -1), *parts)


def usual_calibration(members: int, dtype: np.dtype) -> Calibration:
    shares, one = np.full(max(members - 1, 1), 1 / members, dtype), np.ones((), dtype)
    means = {name: np.asarray(hyperprior.mean, dtype) for name, hyperprior in _HYPERPRIORS.items()}
    return Calibration(Adjustments(shares, 0 * shares, **means), one, one)


class Calibrations(NamedTuple):
    tried: Calibration  # It has not seen the scored readings.
    final: Calibration


def calibrate(members: int, examples: Examples, split: Split) -> Calibrations:
    """The adjustments; and on top of them a network, as far as it helps on outages new to it."""
    progress.report("calibrating", progress.CALIBRATED)
    rng = np.random.default_rng(0)
    training, checking, tuning, held = (
        rng.permutation(np.flatnonzero(part.T[split.held.T]))
        for part in (split.training, split.checking, split.tuning, split.held)
    )

    def adjusted(chosen: np.ndarray) -> Calibration:
        if not len(chosen):
            return usual_calibration(members, examples.truth.dtype)
        some = examples.take(chosen[:FEWEST_FOR_A_NETWORK])
        return _covering(_adjusted(members, some), some)

    plain = adjusted(tuning)
    if examples.features.inputs is not None and len(training) and len(checking):
        trained_on, checked_on = (examples.take(a[:_MOST_EXAMPLES]) for a in (training, checking))
        if (fitted := with_network(plain, trained_on, checked_on, rng)) is not plain:
            unseen = rng.permutation(np.setdiff1d(held, training))[:_MOST_EXAMPLES]
            return Calibrations(*(_covering(fitted, examples.take(a)) for a in (checking, unseen)))
    return Calibrations(plain, adjusted(held))


def _covering(calibration: Calibration, examples: Examples) -> Calibration:
    """Widened until the bars cover: the likeliest law is too narrow for heavier tails."""
    law = calibration(examples.features)
    errors = (examples.truth - law.location) / law.scale
    if examples.side is not None:
        errors = np.where(examples.side * errors < 0, 0, errors)
    wider = log_widening(errors, examples.effective_counts().sum())
    log_factor = calibration.adjustments.log_factor + wider
    return _with_adjustments(calibration, {"log_factor": np.asarray(log_factor, errors.dtype)})


def _adjusted(members: int, examples: Examples) -> Calibration:
    """The most probable adjustments. There are so few that their slopes are central differences."""
    plain, dtype = examples.features._replace(inputs=None), examples.truth.dtype
    examples = examples._replace(features=plain._replace(moves=plain.moves[: max(members - 1, 1)]))
    usual, deviation = usual_calibration(members, dtype).adjustments, plain.deviation
    if members > 1:  # They are settled first, for the least squared error.
        moves, errors = examples.features.moves, examples.truth - plain.mean
        moves, errors = examples.weight * moves, examples.weight * errors
        equal = np.asarray(usual.shares)
        shares = stacked_shares(moves, errors, examples.outage, equal, _SHARE_DEVIATION)
        usual = usual._replace(shares=shares.astype(dtype))
    start = Calibration(usual, np.exp(np.log(deviation).mean()), deviation.max())
    weights = examples.effective_counts()
    nudges = _NUDGE * np.kron(np.eye(len(_HYPERPRIORS)), [[1], [-1]])

    def loss(point: Named) -> tuple[float, Named]:
        """All the nudged points at once, along a leading axis."""
        nudged = {name: point[name] + nudges[:, [i]] for i, name in enumerate(point)}
        law = _with_adjustments(start, nudged)(examples.features)
        losses = -law.log_likelihood(examples.truth, examples.side) @ weights
        slopes = (losses[::2] - losses[1::2]) / (2 * _NUDGE)
        return float(losses.mean()), dict(zip(point, slopes, strict=True))

    hyperpriors = {name: a._replace(mean=getattr(usual, name)) for name, a in _HYPERPRIORS.items()}
    return _with_adjustments(start, posterior_mode(loss, hyperpriors, size=1 + weights.sum() / 10))


def _with_adjustments(calibration: Calibration, changed: Mapping[str, Table]) -> Calibration:
    return dataclasses.replace(calibration, adjustments=calibration.adjustments._replace(**changed))

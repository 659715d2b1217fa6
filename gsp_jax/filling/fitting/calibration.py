"""Fits the `Calibration` to held-out readings, by their likelihood."""

import dataclasses
import itertools
import operator
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from gsp_jax.filling.fitting.held_out import Split
from gsp_jax.filling.model.calibration import Adjustments, Calibration, Layer, Network
from gsp_jax.filling.model.features import Evidence, Features, features_of, station_groups
from gsp_jax.filling.model.model import Core
from gsp_jax.learning.calibration import log_widening
from gsp_jax.learning.comparison import design_effect, is_better
from gsp_jax.learning.mixture import stacked_shares
from gsp_jax.learning.search import Belief, most_probable, train
from gsp_jax.numerics import progress
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.compiling import RUN_OFTEN, compiled

FEWEST_FOR_A_NETWORK = 8000  # Held-out readings: about three for each of its weights.
_MOST_EXAMPLES = 200_000
_HIDDEN = (48, 24)
_BATCH, _STEPS_A_ROUND, _ROUNDS = 512, 50, 20
_RATE = 0.01
_DECAY = 10  # The precision of the prior on each of the network's weights.
_FEWEST_INDEPENDENT = 2000  # What they must be worth, since those of one outage err together.
_CLEAR_GAIN = 0.01  # In log-likelihood for each reading: about 1% of the error.
_CLEAR_MOVE = 0.02  # The share of the squared error that its moves must save.
_LEAST_SPREAD = 0.05  # Of an input, so that a constant one is not magnified.
_RARE = 0.001  # The share of inputs, at each end, that counts as outside the training range.

# A fit to few readings is somewhat too sure of itself.
_BELIEFS = {
    "disagreement": Belief(0.7, 0.4),
    "log_factor": Belief(0.05, 0.3),
    "volatility_power": Belief(0.3, 0.3),
    "surprise_power": Belief(1.15, 0.15),
    "height_slope": Belief(0.0, 0.2),
    "depth_power": Belief(0.1, 0.2, least=0.0),
    "bound_push": Belief(0.0, 1.5),
    "bound_widening": Belief(0.0, 0.3),
    "tail_logit": Belief(-1.0, 1.0),
}
_SHARE_DEVIATIONS = 0.2, 0.15  # About equal shares, and about the same at any depth.


class Examples(NamedTuple):
    """Held-out entries, along the last axis."""

    features: Features
    truth: Table  # On the standard scale.
    weight: Table  # The network takes more care where that scale is large in the user's units.
    outage: Table  # Its number.
    side: Table | None  # −1 or 1 where the reading lies on a bound, if any does.

    def take(self, index: Table) -> "Examples":
        return jax.tree.map(lambda a: a[..., index], self)


def features_at(held: np.ndarray, evidence: Evidence, core: Core, part: range) -> Features:
    """The held entries' features, in the order of `table.T[held.T]`."""
    neighbours = core.neighbours if held.sum() >= FEWEST_FOR_A_NETWORK else None
    groups = part.start + station_groups(len(held), len(part))
    parts = []
    for stations in groups:
        features = features_of(stations, evidence, neighbours, core.ordered, core.periods)
        is_new = stations >= stations[0]  # The last group wraps around.
        column, row = np.nonzero((held[:, stations] & is_new).T)
        at_held = operator.itemgetter((..., row * len(stations) + column))
        parts.append(jax.tree.map(at_held, jax.device_get(features)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, -1), *parts)


def usual_calibration(members: int, dtype: np.dtype) -> Calibration:
    shares, one = np.full(max(members - 1, 1), 1 / members, dtype), np.ones((), dtype)
    means = {name: np.asarray(belief.mean, dtype) for name, belief in _BELIEFS.items()}
    return Calibration(Adjustments(shares, 0 * shares, **means), one, one)


class Calibrations(NamedTuple):
    tried: Calibration  # It has not seen the scored readings.
    final: Calibration


def calibrate(members: int, examples: Examples, split: Split) -> Calibrations:
    """The adjustments; and on top of them a network, if it clearly helps on outages new to it."""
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
        return _covering(_adjusted(members, some, min(len(held), FEWEST_FOR_A_NETWORK)), some)

    plain = adjusted(tuning)
    if examples.features.inputs is not None and len(training) and len(checking):
        trained_on, checked_on = (examples.take(a[:_MOST_EXAMPLES]) for a in (training, checking))
        if (fitted := _with_network(plain, trained_on, checked_on, rng)) is not plain:
            unseen = rng.permutation(np.setdiff1d(held, training))[:_MOST_EXAMPLES]
            return Calibrations(*(_covering(fitted, examples.take(a)) for a in (checking, unseen)))
    return Calibrations(plain, adjusted(held))


def _with_network(
    plain: Calibration, training: Examples, checking: Examples, rng: np.random.Generator
) -> Calibration:
    """It must make the checking outages likelier, and may move the estimates only if they gain."""
    if _effective_counts(training).sum() < _FEWEST_INDEPENDENT:
        return plain
    shape = _ROUNDS, _STEPS_A_ROUND, _BATCH
    batches = rng.integers(len(training.truth), size=shape, dtype=np.int32)
    start = _untrained(training.features, rng)
    network = jax.device_get(_trained(plain, start, training, checking, batches))

    def squared_error(calibration: Calibration) -> float:
        errors = calibration(checking.features).location - checking.truth
        return float(np.sum((checking.weight * errors) ** 2))

    *hidden, last = network.layers
    unmoved = Layer(*(np.vstack([a[:1], 0 * a[1:]]) for a in last))
    still = dataclasses.replace(network, layers=(*hidden, unmoved))
    moving, best = (dataclasses.replace(plain, network=a) for a in (network, still))
    if is_better(squared_error(best) - squared_error(moving), _CLEAR_MOVE * squared_error(best)):
        best = moving
    gains = _weighted_losses(plain, checking) - _weighted_losses(best, checking)
    return best if is_better(gains, _CLEAR_GAIN, checking.outage) else plain


def _covering(calibration: Calibration, examples: Examples) -> Calibration:
    """Widened until the bars cover: the likeliest law is too narrow for heavier tails."""
    law = calibration(examples.features)
    errors = (examples.truth - law.location) / law.scale
    if examples.side is not None:
        errors = np.where(examples.side * errors < 0, 0, errors)
    wider = log_widening(errors, _effective_counts(examples).sum())
    log_factor = calibration.adjustments.log_factor + wider
    return _with_adjustments(calibration, {"log_factor": np.asarray(log_factor, errors.dtype)})


def _log_losses(calibration: Calibration, examples: Examples) -> Table:
    """Minus the log-likelihood of each."""
    return -calibration(examples.features).log_likelihood(examples.truth, examples.side)


def _weighted_losses(calibration: Calibration, examples: Examples) -> Table:
    return _log_losses(calibration, examples) * examples.weight / examples.weight.mean()


def _effective_counts(examples: Examples) -> np.ndarray:
    """What each example says of the errors' size, as a share of an independent one.

    A few long outages may agree by chance, so k of them never count for more than k².
    """
    sizes = np.abs((examples.truth - examples.features.mean) / examples.features.deviation)
    lengths = np.bincount(examples.outage)[examples.outage].astype(float)
    correlation = (design_effect(sizes, examples.outage) - 1) / (lengths.mean() - 1 or 1)
    return 1 / np.maximum(1 + correlation * (lengths - 1), lengths**2 / len(lengths))


def _adjusted(members: int, examples: Examples, most: int) -> Calibration:
    """The examples are padded beyond `most`, so that like tables share one program."""
    count, plain = len(examples.truth), examples.features._replace(inputs=None)
    padded, dtype = np.arange(1 << most.bit_length()), examples.truth.dtype
    examples = examples._replace(features=plain._replace(moves=plain.moves[: max(members - 1, 1)]))
    weights = np.asarray((padded < count) * _effective_counts(examples)[padded % count], dtype)
    usual, deviation = usual_calibration(members, dtype).adjustments, plain.deviation
    if members > 1:  # They are settled first, for the least squared error.
        shares = np.split(_shares(examples, usual).astype(dtype), 2)
        usual = usual._replace(shares=shares[0], depth_shares=shares[1])
    start = Calibration(usual, np.exp(np.log(deviation).mean()), deviation.max())
    beliefs = {name: a._replace(mean=getattr(usual, name)) for name, a in _BELIEFS.items()}
    found = most_probable(_loss, beliefs, start, examples.take(padded % count), weights)
    return _with_adjustments(start, found)


def _with_adjustments(calibration: Calibration, changed: Mapping[str, Table]) -> Calibration:
    return dataclasses.replace(calibration, adjustments=calibration.adjustments._replace(**changed))


def _loss(
    changed: dict[str, Table], start: Calibration, examples: Examples, weights: Table
) -> Table:
    return _log_losses(_with_adjustments(start, changed), examples) @ weights


def _shares(examples: Examples, usual: Adjustments) -> np.ndarray:
    """The members' shares, and how those change with the depth of a gap."""
    features, logs = examples.features, np.log(examples.features.deviation)
    moves = np.vstack([features.moves, features.moves * np.tanh(logs - logs.mean())])
    return stacked_shares(
        examples.weight * moves,
        examples.weight * (examples.truth - features.mean),
        examples.outage,
        means=np.r_[usual.shares, usual.depth_shares],
        deviations=np.repeat(_SHARE_DEVIATIONS, len(usual.shares)),
    )


def _untrained(features: Features, rng: np.random.Generator) -> Network:
    """Its last layer is 0, so it starts from the adjusted Gaussian estimate."""
    inputs = np.asarray(features.inputs)
    widths, dtype = (len(inputs), *_HIDDEN), inputs.dtype
    weights = [rng.normal(0, a**-0.5, (b, a)) for a, b in itertools.pairwise(widths)]
    weights.append(np.zeros((1 + len(features.moves), widths[-1])))
    layers = tuple(Layer(w.astype(dtype), np.zeros((len(w), 1), dtype)) for w in weights)
    low, high = np.quantile(inputs, [_RARE, 1 - _RARE], 1, keepdims=True).astype(dtype)
    spread = inputs.std(1, keepdims=True).clip(_LEAST_SPREAD)
    return Network(inputs.mean(1, keepdims=True), spread, low, high, layers, stays_within=True)


@compiled(optimised_above=RUN_OFTEN)
def _trained(
    plain: Calibration, start: Network, training: Examples, checking: Examples, batches: Table
) -> Network:
    """As it was when it did best on the checking examples."""
    initial, unravel = ravel_pytree(start.layers)
    schedule = optax.linear_schedule(_RATE, 0, _ROUNDS * _STEPS_A_ROUND)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))

    def with_layers(*layers: Layer) -> Calibration:
        return dataclasses.replace(plain, network=dataclasses.replace(start, layers=layers))

    def loss(theta: Array, batch: Table) -> Table:
        prior = _DECAY * jnp.sum(theta**2) / 2 / len(training.truth)
        return _weighted_losses(with_layers(*unravel(theta)), training.take(batch)).mean() + prior

    def checked_loss(theta: Array) -> Table:
        return _weighted_losses(with_layers(*unravel(theta)), checking).mean()

    best = train(loss, checked_loss, optimiser, initial, batches)
    return dataclasses.replace(start, layers=unravel(best))

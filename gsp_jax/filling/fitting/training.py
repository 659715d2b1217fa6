"""Fits the `Calibration` to held-out readings, by their likelihood."""

import dataclasses
import itertools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from gsp_jax.filling.fitting.held_out import Split
from gsp_jax.filling.model.calibration import Adjustments, Calibration, Layer, Network
from gsp_jax.filling.model.features import Evidence, Features, features_of, station_groups
from gsp_jax.filling.model.model import Core
from gsp_jax.numerics import progress
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.tracing import RUN_OFTEN, compiled_by_size

FEWEST_FOR_A_NETWORK = 8000  # Held-out readings: about three for each of its weights.
_MOST_EXAMPLES = 200_000
_HIDDEN = (48, 24)
_BATCH, _STEPS_A_ROUND, _ROUNDS = 512, 50, 20
_NETWORK_RATE, _ADJUSTMENT_RATE = 0.01, 0.1
_DECAY = 10  # The precision of the prior on each of the network's weights.
_CLEAR_GAIN = 0.02  # In log-likelihood for each reading: about 2% of the error.
_ADJUSTMENT_STEPS = 100
_LEAST_SPREAD = 0.05  # Of an input, so that a constant one is not magnified.
_RARE = 0.001  # The share of inputs, at each end, that counts as outside the training range.

# Each adjustment's prior mean and deviation, which decide when few readings are held out. A fit to
# so few is somewhat too sure of itself.
_PRIORS = {
    "second_share": (0.3, 0.3),
    "log_factor": (0.15, 0.3),
    "volatility_power": (0.3, 0.3),
    "depth_power": (0.1, 0.1),
    "bound_push": (0.0, 1.5),
    "bound_widening": (0.0, 0.3),
    "tail_logit": (-1.0, 1.0),
}
# An image may be smoother than any field, and its errors then grow much faster with depth.
_IMAGE_PRIORS = _PRIORS | {"depth_power": (0.3, 0.3)}
USUAL = Calibration(Adjustments(**{name: mean for name, (mean, _) in _PRIORS.items()}), 1.0, 1.0)
_Carry = tuple[Array, optax.OptState]


class Examples(NamedTuple):
    """Held-out entries, along the last axis."""

    features: Features
    truth: Table  # On the standard scale.
    unit: Table  # Of that scale, in the user's: the network takes more care where it is large.
    side: Table | None  # −1 or 1 where the reading lies on a bound, if any does.

    def take(self, index: Table) -> "Examples":
        return jax.tree.map(lambda a: a[..., index], self)


def features_at(held: np.ndarray, evidence: Evidence, core: Core) -> Features:
    """The held entries' features, in the order of `table.T[held.T]`."""
    neighbours = core.neighbours if held.sum() >= FEWEST_FOR_A_NETWORK else None
    groups = station_groups(*held.shape)
    parts = []
    for stations in groups:
        features = features_of(stations, evidence, neighbours, core.ordered, core.periods)
        is_new = stations >= stations[0]  # The last group wraps around.
        column, row = np.nonzero((held[:, stations] & is_new).T)
        at_held = operator.itemgetter((..., row * len(stations) + column))
        parts.append(jax.tree.map(at_held, jax.device_get(features)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, -1), *parts)


def calibrate(examples: Examples, split: Split, clouds: np.ndarray | None) -> Calibration:
    """The adjustments, and then on top of them a network, if there are inputs for one.

    Examples that share one of the `clouds` are not taken for independent.
    """
    progress.report("calibrating", progress.CALIBRATED)
    rng = np.random.default_rng(0)
    training, checking, tuning = (
        rng.permutation(np.flatnonzero(part.T[split.held.T]))
        for part in (split.training, split.checking, split.tuning)
    )
    plain = jax.tree.map(lambda a: np.asarray(a, examples.truth.dtype), USUAL)
    if len(tuning):
        some = tuning[:FEWEST_FOR_A_NETWORK]
        plain = _adjusted(examples.take(some), None if clouds is None else clouds[some])
    if examples.features.inputs is None or not (len(training) and len(checking)):
        return plain

    trained_on = examples.take(training[:_MOST_EXAMPLES])
    checked_on = examples.take(checking[:_MOST_EXAMPLES])
    shape = _ROUNDS, _STEPS_A_ROUND, _BATCH
    batches = rng.integers(len(trained_on.truth), size=shape, dtype=np.int32)
    network = _untrained(trained_on.features, rng)
    trained = jax.device_get(_trained(plain, network, trained_on, checked_on, batches))
    return trained.moving if trained.gain > _CLEAR_GAIN else trained.still


def _log_losses(calibration: Calibration, examples: Examples) -> Table:
    """Minus the log-likelihood of each."""
    return -calibration(examples.features).log_likelihood(examples.truth, examples.side)


def _mean_loss(calibration: Calibration, examples: Examples) -> Table:
    return jnp.average(_log_losses(calibration, examples), weights=examples.unit)


def _worth(examples: Examples, clouds: np.ndarray) -> float:
    """What one example counts for, as the errors under a cloud go together: 1/(design effect)."""
    sizes = np.abs((examples.truth - examples.features.mean) / examples.features.deviation)
    sizes -= sizes.mean()
    apart, together = np.sum(sizes**2), np.sum(np.bincount(clouds, sizes) ** 2)
    return float(apart / together) if together > apart else 1.0


def _adjusted(examples: Examples, clouds: np.ndarray | None) -> Calibration:
    """The examples are padded, so that like tables share one program."""
    count, plain = len(examples.truth), examples.features._replace(inputs=None)
    padded = np.arange(1 << count.bit_length())
    examples = examples._replace(features=plain._replace(moves=plain.moves[:1]))
    worth, priors = (1.0, _PRIORS) if clouds is None else (_worth(examples, clouds), _IMAGE_PRIORS)
    weights = np.where(padded < count, worth, 0).astype(examples.truth.dtype)
    usual, widths = np.array([priors[name] for name in Adjustments._fields], weights.dtype).T
    return jax.device_get(_most_probable(examples.take(padded % count), weights, usual, widths))


@compiled_by_size(RUN_OFTEN)
def _most_probable(examples: Examples, weights: Table, usual: Array, widths: Array) -> Calibration:
    deviation = examples.features.deviation
    typical, largest = jnp.exp(jnp.log(deviation).mean()), deviation.max()
    optimiser = optax.adam(optax.linear_schedule(_ADJUSTMENT_RATE, 0, _ADJUSTMENT_STEPS))

    def loss(theta: Array) -> Table:
        prior = jnp.sum(((theta - usual) / widths) ** 2) / 2
        calibration = Calibration(Adjustments(*theta), typical, largest)
        return _log_losses(calibration, examples) @ weights + prior

    def step(_: int, carry: _Carry) -> _Carry:
        theta, state = carry
        updates, state = optimiser.update(jax.grad(loss)(theta), state)
        return optax.apply_updates(theta, updates), state

    theta, _ = lax.fori_loop(0, _ADJUSTMENT_STEPS, step, (usual, optimiser.init(usual)))
    return Calibration(Adjustments(*theta), typical, largest)


def _untrained(features: Features, rng: np.random.Generator) -> Network:
    """Its last layer is 0, so it starts from the adjusted Gaussian estimate."""
    inputs = np.asarray(features.inputs)
    widths, dtype = (len(inputs), *_HIDDEN), inputs.dtype
    weights = [rng.normal(0, a**-0.5, (b, a)) for a, b in itertools.pairwise(widths)]
    weights.append(np.zeros((1 + len(features.moves), widths[-1])))
    layers = tuple(Layer(w.astype(dtype), np.zeros((len(w), 1), dtype)) for w in weights)
    low, high = np.quantile(inputs, [_RARE, 1 - _RARE], 1, keepdims=True).astype(dtype)
    spread = inputs.std(1, keepdims=True).clip(_LEAST_SPREAD)
    return Network(inputs.mean(1, keepdims=True), spread, low, high, layers)


class _Trained(NamedTuple):
    moving: Calibration  # With the network as it was when it did best on the checking examples.
    still: Calibration  # The same without its moves, so that it sets the deviations alone.
    gain: Table  # The log-likelihood that the moves add.


@compiled_by_size(RUN_OFTEN)
def _trained(
    plain: Calibration, start: Network, training: Examples, checking: Examples, batches: Table
) -> _Trained:
    initial, unravel = ravel_pytree(start.layers)
    schedule = optax.linear_schedule(_NETWORK_RATE, 0, _ROUNDS * _STEPS_A_ROUND)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))

    def with_layers(*layers: Layer) -> Calibration:
        return dataclasses.replace(plain, network=dataclasses.replace(start, layers=layers))

    def loss(theta: Array, batch: Table) -> Table:
        prior = _DECAY * jnp.sum(theta**2) / 2 / len(training.truth)
        return _mean_loss(with_layers(*unravel(theta)), training.take(batch)) + prior

    def step(carry: _Carry, batch: Table) -> tuple[_Carry, None]:
        theta, state = carry
        updates, state = optimiser.update(jax.grad(loss)(theta, batch), state)
        return (optax.apply_updates(theta, updates), state), None

    def a_round(carry: _Carry, batches: Table) -> tuple[_Carry, tuple[Array, Table]]:
        (theta, state), _ = lax.scan(step, carry, batches)
        return (theta, state), (theta, _mean_loss(with_layers(*unravel(theta)), checking))

    first: _Carry = initial, optimiser.init(initial)
    thetas, losses = lax.scan(a_round, first, batches)[1]
    *hidden, last = unravel(thetas[jnp.nanargmin(losses)])
    still = with_layers(*hidden, Layer(*(a.at[1:].set(0) for a in last)))
    gain = _mean_loss(still, checking) - jnp.nanmin(losses)
    return _Trained(with_layers(*hidden, last), still, gain)

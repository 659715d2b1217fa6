"""Trains the calibration's network by the likelihood of held-out readings.

No test decides whether it is used. Its outputs are scaled by how much they help on other outages,
so that a gain near some threshold cannot tip the result one way or the other.
"""

import dataclasses
import itertools

import numpy as np

from gsp_jax.filling.fitting.examples import Examples
from gsp_jax.filling.model.calibration import Calibration, Layer, Network
from gsp_jax.filling.model.features import Features
from gsp_jax.filling.model.law import Marginals
from gsp_jax.learning.comparison import graded_significance
from gsp_jax.learning.mixture import stacked_shares
from gsp_jax.learning.networks import Arrays, Hidden, train

_HIDDEN = (48, 24)
_BATCHES = 20, 50, 512  # Rounds, steps in each, and examples in each of those.
_RATE = 0.01
_PRECISION = 10  # Of the prior on each weight.
_ENOUGH = 2000  # Independent examples. With half as many, it is not used at all.
_CLEAR_GAIN = 0.01  # In log-likelihood for each reading: about 1% of the error.
_SHARE_DEVIATION = 0.5  # Of the prior on the share of its moves that is taken, about 0.
_LEAST_SPREAD = 0.05  # Of an input, so that a constant one is not magnified.
_RARE = 0.001  # The share of inputs, at each end, that counts as outside the training range.


def with_network(
    plain: Calibration, training: Examples, checking: Examples, rng: np.random.Generator
) -> Calibration:
    """`plain` itself, if the examples are too few or the network gains nothing."""
    if (trust := min(2 * training.effective_counts().sum() / _ENOUGH - 1, 1)) <= 0:
        return plain
    network = _trained(plain, _untrained(training.features, rng), training, checking, rng)

    def scaled(of_scale: float, of_moves: float) -> Calibration:
        *hidden, last = network.layers
        factors = np.r_[of_scale, np.full(len(last.bias) - 1, of_moves)][:, None]
        last = Layer(*((factors * a).astype(a.dtype) for a in last))
        return dataclasses.replace(
            plain, network=dataclasses.replace(network, layers=(*hidden, last))
        )

    before, after = (a(checking.features).location for a in (plain, scaled(1, 1)))
    moves, errors = (checking.weight * (a - before) for a in (after, checking.truth))
    shares = stacked_shares(moves[None], errors, checking.outage, np.zeros(1), _SHARE_DEVIATION)
    share = shares.clip(0, 1).item()
    gains = _losses(plain, checking) - _losses(scaled(1, share), checking)
    trust *= graded_significance(gains, _CLEAR_GAIN, checking.outage)
    return scaled(trust, trust * share) if trust else plain


def _losses(calibration: Calibration, examples: Examples) -> np.ndarray:
    """Minus the weighted log-likelihood of each."""
    law = calibration(examples.features)
    weights = examples.weight / examples.weight.mean()
    return np.asarray(-law.log_likelihood(examples.truth, examples.side) * weights)


def _untrained(features: Features, rng: np.random.Generator) -> Network:
    """Initialises a network. Its last layer is 0, so it starts from the Gaussian estimate."""
    inputs = np.asarray(features.inputs)
    widths, dtype = (len(inputs), *_HIDDEN), inputs.dtype
    weights = [rng.normal(0, a**-0.5, (b, a)) for a, b in itertools.pairwise(widths)]
    weights.append(np.zeros((1 + len(features.moves), widths[-1])))
    layers = tuple(Layer(w.astype(dtype), np.zeros((len(w), 1), dtype)) for w in weights)
    low, high = np.quantile(inputs, [_RARE, 1 - _RARE], 1, keepdims=True).astype(dtype)
    spread = inputs.std(1, keepdims=True).clip(_LEAST_SPREAD)
    return Network(inputs.mean(1, keepdims=True), spread, low, high, layers, stays_within=True)


class Objective:
    """The loss of `Calibration` as a function of its network's layers, each transposed."""

    def __init__(self, plain: Calibration, network: Network, examples: Examples) -> None:
        features, self.examples = examples.features, examples
        assert features.inputs is not None
        self.law, self.in_range_weight = plain(features), network.in_range_weight(features.inputs)
        self.inputs = np.ascontiguousarray(network.standardised(features.inputs).T)
        self.moves = np.ascontiguousarray((self.in_range_weight * features.moves).T)
        reach = features.mean + np.vstack([features.moves, -features.deviation])
        self.low, self.high = reach.min(0), reach.max(0)
        self.weights = examples.weight / examples.weight.mean()

    def _at(self, layers: Arrays, batch: np.ndarray | slice) -> tuple[Hidden, Marginals]:
        hidden = Hidden.of(self.inputs[batch], layers[:4])
        outputs = hidden.second @ layers[4] + layers[5]
        location = self.law.location[batch] + np.vecdot(outputs[:, 1:], self.moves[batch])
        scale = self.law.scale[batch] * np.exp(self.in_range_weight[batch] * outputs[:, 0])
        return hidden, Marginals(
            location.clip(self.low[batch], self.high[batch]), scale, self.law.tail
        )

    def loss(self, layers: Arrays) -> float:
        law, examples = self._at(layers, slice(None))[1], self.examples
        return float(np.mean(-law.log_likelihood(examples.truth, examples.side) * self.weights))

    def gradients(self, layers: Arrays, batch: np.ndarray) -> Arrays:
        """Returns the gradients of the batch's mean loss, with its share of the prior's."""
        (hidden, law), (_, truth, _, _, side) = self._at(layers, batch), self.examples
        by_location, by_log_scale = law.scores(truth[batch], None if side is None else side[batch])
        by_location *= (self.low[batch] < law.location) & (law.location < self.high[batch])
        slope = np.c_[
            by_log_scale * self.in_range_weight[batch], by_location[:, None] * self.moves[batch]
        ]
        slope *= -self.weights[batch, None] / len(batch)
        slopes = [
            *hidden.gradients(slope @ layers[4].T),
            hidden.second.T @ slope,
            slope.sum(0)[None],
        ]
        slopes[1] = slopes[1].sum(0)[None]
        return [a + _PRECISION / len(truth) * own for a, own in zip(slopes, layers, strict=True)]


def _trained(
    plain: Calibration,
    start: Network,
    training: Examples,
    checking: Examples,
    rng: np.random.Generator,
) -> Network:
    """Trains the network, and returns it as it was when it did best on the checking examples."""
    objective, check = (Objective(plain, start, examples) for examples in (training, checking))
    batches = rng.integers(len(training.truth), size=_BATCHES)
    layers = [np.asarray(a).T for layer in start.layers for a in layer]
    best = [a.T.copy() for a in train(objective.gradients, check.loss, layers, batches, _RATE)]
    return dataclasses.replace(start, layers=tuple(map(Layer, best[::2], best[1::2])))

"""Turns the Gaussian estimate into the final law of each entry. It is fitted on held-out readings.

A few numbers serve a small table. A larger one has a network too, which moves the estimate toward
other guesses where the readings are not Gaussian, as at the edge of a traffic jam.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from gsp_jax.filling.model.features import LAYOUT_INPUTS, Features
from gsp_jax.filling.model.law import Marginals
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.tracing import pytree

LIGHTEST_TAIL, _HEAVIEST_TAIL = 0.05, 0.5  # Beyond the last, the variance is all in rare errors.


@serialisable
class Layer(NamedTuple):
    weights: Float[Table, "out in"]
    bias: Float[Table, "out 1"]


@pytree
class Network:
    """From an entry's inputs to a share of each move, and the log of a factor on its deviation."""

    centre: Float[Table, "inputs 1"]  # Of the inputs that it was trained on,
    spread: Float[Table, "inputs 1"]
    low: Float[Table, "inputs 1"]  # and their range.
    high: Float[Table, "inputs 1"]
    layers: tuple[Layer, ...]

    def __call__(self, inputs: Float[Table, "inputs E"]) -> Float[Table, "outputs E"]:
        x = (inputs.clip(self.low, self.high) - self.centre) / self.spread
        for layer in self.layers[:-1]:
            x = _soft_ramp(layer.weights @ x + layer.bias)
        return self.layers[-1].weights @ x + self.layers[-1].bias

    def familiarity(self, inputs: Float[Table, "inputs E"]) -> Float[Table, " E"]:
        """1 at gaps like those it was trained on, and near 0 at others, such as a long forecast."""
        beyond = jnp.abs(inputs - inputs.clip(self.low, self.high)) / self.spread
        return jnp.exp(-sum(beyond[row] for row in range(LAYOUT_INPUTS)))


@serialisable
class Adjustments(NamedTuple):
    second_share: ArrayLike  # Of the second prior in the mean.
    log_factor: ArrayLike  # On the deviation.
    volatility_power: ArrayLike  # The deviation follows this power of the row's volatility.
    depth_power: ArrayLike  # It also grows faster than the prior says, deep in a gap; never slower.
    # A reading on a bound stands for one beyond it, so an estimate near it moves on, and widens.
    bound_push: ArrayLike
    bound_widening: ArrayLike
    tail_logit: ArrayLike


@pytree
class Calibration:
    adjustments: Adjustments
    typical_deviation: ArrayLike  # Of the held-out readings, by the prior.
    largest_deviation: ArrayLike  # Beyond it, as in a forecast, the power of depth fades out.
    network: Network | None = None

    @property
    def tail(self) -> Table:
        heaviness = jax.nn.sigmoid(self.adjustments.tail_logit)
        return LIGHTEST_TAIL + (_HEAVIEST_TAIL - LIGHTEST_TAIL) * heaviness

    def __call__(self, features: Features) -> Marginals:
        adjust = self.adjustments
        location = features.mean + features.moves[0] * adjust.second_share
        location += features.at_bound * features.deviation * adjust.bound_push
        log_factor = jnp.log(features.volatility) * adjust.volatility_power + adjust.log_factor
        log_factor += jnp.abs(features.at_bound) * adjust.bound_widening
        depth = jnp.log(features.deviation / self.typical_deviation)
        known = jnp.minimum(1, self.largest_deviation / features.deviation) ** 2
        log_factor += known * depth * jnp.abs(adjust.depth_power)
        if self.network is not None and features.inputs is not None:
            outputs = self.network(features.inputs)
            weight = self.network.familiarity(features.inputs)
            location += weight * (outputs[1:] * features.moves).sum(0)
            log_factor += weight * outputs[0]
        return Marginals(location, features.deviation * jnp.exp(log_factor), self.tail)


def _soft_ramp(x: Table) -> Table:
    """Squareplus: a smooth ReLU that needs no exponential."""
    return (x + jnp.sqrt(x**2 + 1)) / 2

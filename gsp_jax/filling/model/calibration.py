"""Turns the Gaussian estimate into each entry's predictive distribution.

It is fitted on held-out readings. A few parameters serve a small table: they stack the members'
means, and scale the deviation. A larger table has a network too, which moves the estimate toward
other predictions where the readings are not Gaussian, as at the edge of a traffic jam.

References:
    Wolpert (1992), "Stacked generalization". https://doi.org/10.1016/S0893-6080(05)80023-1
"""

from typing import NamedTuple

from jaxtyping import ArrayLike, Float

from gsp_jax.filling.model.features import LAYOUT_INPUTS, Features
from gsp_jax.filling.model.law import Marginals
from gsp_jax.learning.networks import squareplus
from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.tracing import pytree, static

LIGHTEST_TAIL, _HEAVIEST_TAIL = 0.05, 0.5  # Beyond the last, the variance is all in rare errors.


@serialisable
class Layer(NamedTuple):
    weights: Float[Table, "out in"]
    bias: Float[Table, "out 1"]


@pytree
class Network:
    """Maps an entry's inputs to a share of each move, and the log of a factor on its deviation."""

    centre: Float[Table, "inputs 1"]  # Of the inputs that it was trained on,
    spread: Float[Table, "inputs 1"]
    low: Float[Table, "inputs 1"]  # and their range.
    high: Float[Table, "inputs 1"]
    layers: tuple[Layer, ...]
    stays_within: bool = static(default=False)  # Whether it may go no farther than some guess.

    def __call__(self, inputs: Float[Table, "inputs E"]) -> Float[Table, "outputs E"]:
        x = self.standardised(inputs)
        for layer in self.layers[:-1]:
            x = squareplus(layer.weights @ x + layer.bias)
        return self.layers[-1].weights @ x + self.layers[-1].bias

    def standardised(self, inputs: Float[Table, "inputs E"]) -> Float[Table, "inputs E"]:
        return (inputs.clip(self.low, self.high) - self.centre) / self.spread

    def in_range_weight(self, inputs: Float[Table, "inputs E"]) -> Float[Table, " E"]:
        """1 at gaps like those it was trained on, and near 0 at others, such as a long forecast."""
        beyond = namespace(inputs).abs(inputs - inputs.clip(self.low, self.high)) / self.spread
        return namespace(inputs).exp(-sum(beyond[row] for row in range(LAYOUT_INPUTS)))


@serialisable
class Adjustments(NamedTuple):
    shares: Float[Table, " others"]  # In the mean, of the members after the first,
    depth_shares: Float[Table, " others"]  # and how much more deep in a gap, if saved.
    disagreement: Float[Table, ""]  # The factor on it, in the deviation.
    log_factor: Float[Table, ""]  # On the deviation.
    volatility_power: Float[Table, ""]  # The deviation follows this power of the row's volatility,
    surprise_power: Float[Table, ""]  # and this one of the surprise over a longer time.
    height_slope: Float[Table, ""]  # Its log rises so with the estimate, as in a flood.
    # It also grows faster than the prior says, deep in a gap; never slower.
    depth_power: Float[Table, ""]
    # A reading on a bound stands for one beyond it, so an estimate near it moves on, and widens.
    bound_push: Float[Table, ""]
    bound_widening: Float[Table, ""]
    tail_logit: Float[Table, ""]


@pytree
class Calibration:
    adjustments: Adjustments
    typical_deviation: ArrayLike  # Of the held-out readings, by the prior.
    largest_deviation: ArrayLike  # Beyond it, as in a forecast, the power of depth fades out.
    network: Network | None = None

    @property
    def tail(self) -> Table:
        logit = self.adjustments.tail_logit
        heaviness = (1 + namespace(logit).tanh(logit / 2)) / 2
        return LIGHTEST_TAIL + (_HEAVIEST_TAIL - LIGHTEST_TAIL) * heaviness

    def __call__(self, features: Features) -> Marginals:
        xp, adjust = namespace(features.mean), self.adjustments
        depth = xp.log(features.deviation / self.typical_deviation)
        to_others = features.moves[: len(adjust.shares)]
        shares = adjust.shares[:, None] + adjust.depth_shares[:, None] * xp.tanh(depth)
        location = features.mean + (shares * to_others).sum(0)
        location = location + features.at_bound * features.deviation * adjust.bound_push

        log_factor = xp.log(features.volatility) * adjust.volatility_power + adjust.log_factor
        log_factor += xp.log(features.surprise) * adjust.surprise_power
        log_factor += features.height * adjust.height_slope
        log_factor += xp.abs(features.at_bound) * adjust.bound_widening
        known = xp.minimum(1, self.largest_deviation / features.deviation) ** 2
        log_factor += known * depth * xp.abs(adjust.depth_power)
        disagreement = adjust.disagreement**2 * (to_others**2).mean(0)
        scale = xp.sqrt((features.deviation * xp.exp(log_factor)) ** 2 + disagreement)

        if self.network is not None and features.inputs is not None:
            outputs = self.network(features.inputs)
            weight = self.network.in_range_weight(features.inputs)
            location += weight * (outputs[1:] * features.moves).sum(0)
            if self.network.stays_within:
                reach = xp.vstack([features.moves, -features.deviation[None]])
                location = location.clip(features.mean + reach.min(0), features.mean + reach.max(0))
            scale *= xp.exp(weight * outputs[0])
        return Marginals(location, scale, self.tail)

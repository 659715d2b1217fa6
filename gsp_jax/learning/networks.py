"""Trains small multilayer perceptrons in NumPy, by backpropagation and Adam.

A few thousand steps on a few thousand weights end before XLA would have compiled them.

References:
    Kingma and Ba (2015), "Adam: a method for stochastic optimization".
    Barron (2021), "Squareplus: a softplus-like algebraic rectifier".
        https://arxiv.org/abs/2112.11687
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gsp_jax.numerics.arrays import Table, namespace

_MEMORIES = 0.9, 0.999  # Adam's, of the gradient and of its square.

Arrays = Sequence[np.ndarray]


def squareplus(x: Table) -> Table:
    """(x + √(x² + 1))/2, a smooth ReLU that needs no exponential (Barron 2021)."""
    return (x + namespace(x).sqrt(x**2 + 1)) / 2


class Hidden(NamedTuple):
    """Two hidden layers, with the examples in rows. Leading axes are of several networks."""

    inputs: np.ndarray
    first: np.ndarray
    second: np.ndarray
    between: np.ndarray  # The weights from the first to the second.

    @classmethod
    def of(cls, inputs: np.ndarray, parameters: Arrays) -> "Hidden":
        weights, bias, between, second_bias = parameters
        first = np.asarray(squareplus(inputs @ weights + bias))
        return cls(inputs, first, np.asarray(squareplus(first @ between + second_bias)), between)

    def gradients(self, slope: np.ndarray) -> list[np.ndarray]:
        """Backpropagates the loss's slope in the second layer.

        The gradient of the first bias is not summed over the examples.
        """
        at_second = slope * _slope_at(self.second)
        at_first = at_second @ self.between.mT * _slope_at(self.first)
        second_bias = at_second.sum(-2, keepdims=True)
        return [self.inputs.mT @ at_first, at_first, self.first.mT @ at_second, second_bias]


def _slope_at(height: np.ndarray) -> np.ndarray:
    """Returns the slope of `squareplus` where it has this value."""
    square = height**2
    return square / (square + 0.25)


def train(
    gradients: Callable[[Arrays, np.ndarray], Arrays],
    checked_loss: Callable[[Arrays], float],
    start: Arrays,
    batches: np.ndarray,
    rate: float,
    decay: float = 0.0,
) -> Arrays:
    """Descends at a rate that falls to 0, with early stopping.

    Args:
        gradients: Of the loss in each parameter, for a batch.
        checked_loss: On examples that are in no batch.
        start: The parameters.
        batches: (rounds, steps, …) of examples' numbers.
        rate: The first step's.
        decay: Of the weights, apart from the gradient, as in AdamW.

    Returns:
        The parameters at the end of the round with the least checked loss.
    """
    theta, ends = np.concatenate([a.ravel() for a in start]), np.cumsum([a.size for a in start])
    views = [part.reshape(a.shape) for part, a in zip(np.split(theta, ends), start, strict=False)]
    (mean, square), (short, long) = np.zeros((2, len(theta)), theta.dtype), _MEMORIES
    steps, least, best = batches.shape[0] * batches.shape[1], np.inf, start
    for step, batch in enumerate(batches.reshape(steps, *batches.shape[2:]), 1):
        slope = np.concatenate([a.ravel() for a in gradients(views, batch)])
        mean += (1 - short) * (slope - mean)
        square += (1 - long) * (slope**2 - square)
        unbiasing = (1 - long**step) ** 0.5 / (1 - short**step)
        direction = unbiasing * mean / (np.sqrt(square) + np.finfo(np.float32).eps ** 1.5)
        theta -= rate * (1 - (step - 1) / steps) * (direction + decay * theta)
        if not step % batches.shape[1] and (loss := checked_loss(views)) < least:
            least, best = loss, [view.copy() for view in views]
    return best

"""Mixes the estimates of several priors, by their errors at held-out readings.

A map draws from one prior at a time, so its weights are probabilities. A table mixes the means
alone, so its shares may be any numbers.

References:
    Wolpert (1992), "Stacked generalization". https://doi.org/10.1016/S0893-6080(05)80023-1
"""

from collections.abc import Sequence

import numpy as np

from gsp_jax.learning.comparison import design_effect
from gsp_jax.numerics.arrays import Table

_SHARPNESS = 10  # A prior whose squared error is 7% higher gets half the weight.
_LEAST_WEIGHT = 0.05  # A prior with less is not worth its time.


def weights_by_error(squared_errors: np.ndarray) -> np.ndarray:
    """Probabilities that fall with a power of each prior's error. The smallest become 0."""
    errors = squared_errors + np.finfo(float).tiny
    weights = (errors.min() / errors) ** _SHARPNESS
    weights *= weights > _LEAST_WEIGHT * weights.sum()
    return weights / weights.sum()


def stacked_shares(
    moves: Table, errors: Table, outages: Table, means: np.ndarray, deviation: float
) -> np.ndarray:
    """Stacking (Wolpert 1992): ridge regression of one estimate's errors on its moves to others.

    Args:
        moves: (shares, readings).
        errors: The truth less the first estimate, at each reading.
        outages: Each reading's. Those of one outage err together, and count for less.
        means: Of a Gaussian prior on the shares,
        deviation: and its width.
    """
    pulls = (errors - means @ moves) * moves
    effect = max(design_effect(pull, outages) for pull in pulls)
    noise = effect * np.sum(pulls**2) / (np.sum(moves**2) or 1) or 1
    ridge = noise / deviation**2 * np.eye(len(means))
    return means + np.linalg.solve(moves @ moves.T + ridge, pulls.sum(1))


def mixed(
    weights: np.ndarray, moments: np.ndarray | Sequence[tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the deviation of a mixture, which its parts' disagreement widens."""
    parts = list(zip(weights, moments, strict=True))
    mean = np.asarray(sum(weight * own for weight, (own, _) in parts))
    return mean, np.sqrt(sum(weight * (var + (own - mean) ** 2) for weight, (own, var) in parts))

"""A paired test of two methods' held-out losses, with cluster-robust standard errors."""

import numpy as np

from gsp_jax.numerics.arrays import Table


def is_better(
    gains: Table | float, least: float, outages: Table | None = None, sure: float = 2
) -> bool:
    """A paired test, with errors that are clustered by outage.

    Args:
        gains: At each reading, the old loss less the new; or one number for them all.
        least: The smallest mean gain that is worth having.
        outages: Each reading's. With them, the mean gain must also be beyond chance,
        sure: by so many standard errors.
    """
    gains, chance = np.asarray(gains), 0.0
    if outages is not None:
        chance = sure * _standard_error(gains, outages)
    return bool(gains.mean() > max(least, chance))


def graded_significance(gains: np.ndarray, least: float, outages: Table) -> float:
    """Returns 1 where `is_better` would pass, and falls linearly to 0 at half of that gain."""
    needed = max(least, 2 * _standard_error(gains, outages))
    return float(np.clip(2 * gains.mean() / needed - 1, 0, 1))


def _standard_error(gains: np.ndarray, outages: Table) -> float:
    return np.sqrt(gains.var() * design_effect(gains, outages) / gains.size)


def design_effect(values: np.ndarray, outages: Table) -> float:
    """Returns the variance of a mean of clustered values, over that of independent ones."""
    centred = values - values.mean()
    apart, together = np.sum(centred**2), np.sum(np.bincount(outages, centred) ** 2)
    return max(together / (apart or 1), 1.0)

"""Split conformal calibration: widens error bars until they cover the held-out errors.

References:
    Lei et al. (2018), "Distribution-free predictive inference for regression".
        https://doi.org/10.1080/01621459.2017.1307116
"""

import numpy as np

from gsp_jax.numerics.arrays import Table

COVERAGE, Z95 = 0.95, 1.96
_FEW = 20  # Independent errors, whose highest twentieth is one.


def log_widening(scores: Table, count: float, least: float = 1) -> float:
    """The log of the factor on the deviations with which ±1.96 of them cover 95% of the errors.

    A likelihood matches the errors' mean square, which leaves the bars too narrow for heavy tails
    or a prior of the wrong shape. This is split conformal prediction, except that it narrows a
    bar only so far, and goes only part of the way when the errors are few.

    Args:
        scores: Held-out errors over their stated deviations. NaN is no reading.
        count: How many independent ones they are worth.
        least: The smallest factor.
    """
    needed = np.nanquantile(np.abs(scores), COVERAGE) / Z95 if count else 1
    return float(np.log(max(needed, least)) * count / (count + _FEW))

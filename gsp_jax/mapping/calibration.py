"""Calibrates a map's variances by cross-validation: at each time, and at each distance.

Each time's variance is moderated by empirical Bayes. A conformal factor, which depends on the
kriging variance, then makes the bars cover held-out stations.

References:
    Smyth (2004), "Linear models and empirical Bayes methods for assessing differential expression
        in microarray experiments". https://doi.org/10.2202/1544-6115.1027
    Lei et al. (2018), "Distribution-free predictive inference for regression".
        https://doi.org/10.1080/01621459.2017.1307116
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from gsp_jax.learning.calibration import log_widening
from gsp_jax.mapping.kriging import Moments

_NO_VARIANCE = 1e-20  # Readings that all agree leave no more.
_USUAL_FREEDOM, _FREEDOM_RANGE = 4.0, (0.5, 50.0)
_PARAMETERS = 4  # About so many were fitted to the very readings that are held out.
_LEAST_FACTOR = 0.9  # On a deviation, which a few wild readings may have inflated.
_MOST_BINS, _TESTS_A_BIN = 10, 150


def _squares(readings: np.ndarray, left_out: Moments) -> tuple[np.ndarray, np.ndarray]:
    """At each time: the sum of the squared standardised errors, and their number."""
    squares = (readings - left_out.mean) ** 2 / left_out.variance
    return np.nansum(squares, 1), np.sum(~np.isnan(squares), 1)


class VariancePrior(NamedTuple):
    """An inverse gamma law for the variance of one time, by empirical Bayes (Smyth 2004).

    Temperatures vary about as much each day, and rain does not.
    """

    variance: float
    freedom: float  # Its degrees of freedom.

    @classmethod
    def of(cls, readings: np.ndarray, left_out: Moments) -> Self:
        sums, counts = _squares(readings, left_out)
        if not (varies := sums > _NO_VARIANCE * counts).any():
            return cls(_NO_VARIANCE if counts.any() else 1.0, _USUAL_FREEDOM)
        logs, freedom = np.log(sums[varies] / counts[varies]), _USUAL_FREEDOM
        if len(logs) > 2:  # The log of a χ² over its n degrees of freedom has the variance 2/n.
            beyond_chance = logs.var(ddof=1) - np.mean(2 / counts[varies])
            freedom = np.clip(2 / max(beyond_chance, _NO_VARIANCE), *_FREEDOM_RANGE)
        return cls(float(np.exp(logs.mean())), float(freedom))

    def variances(self, readings: np.ndarray, left_out: Moments) -> Float[np.ndarray, "T 1"]:
        """Each rests on its own time's readings and on this law, and on no other time."""
        sums, counts = _squares(readings, left_out)
        return ((sums + self.freedom * self.variance) / (counts + self.freedom))[:, None]


class ConformalFactor(NamedTuple):
    """A factor on the variance that depends on the kriging variance, and so on the distance.

    It is found by conformal calibration within bins. A covariance that suits the nearest neighbours
    may be too smooth across a gap.
    """

    levels: Float[np.ndarray, " bins"]  # Logs of kriging variances, ascending,
    factors: Float[np.ndarray, " bins"]  # and the logs of their factors.

    @classmethod
    def of(cls, readings: np.ndarray, held_out: Moments, variances: np.ndarray) -> Self:
        """Calibrates on several held-out predictions of each reading, (designs, T, N)."""
        scores = (readings - held_out.mean) / np.sqrt(held_out.variance * variances)
        scores[:, np.nanmax(readings, 1) == np.nanmin(readings, 1)] = np.nan  # As on a dry day.
        if not (is_tested := ~np.isnan(scores)).any():
            return cls(np.zeros(1), np.zeros(1))
        scores, levels, designs = (
            scores[is_tested],
            np.log(held_out.variance[is_tested]),
            len(scores),
        )
        bins = np.array_split(
            np.argsort(levels), np.clip(len(levels) // _TESTS_A_BIN, 1, _MOST_BINS)
        )
        factors = np.array(
            [2 * log_widening(scores[own], len(own) / designs, _LEAST_FACTOR) for own in bins]
        )
        # Akaike's final prediction error: new readings are missed by more than those of the fit.
        optimism = 2 * _PARAMETERS / max(len(scores) / designs - _PARAMETERS, 2)
        return cls(np.array([np.median(levels[own]) for own in bins]), factors + np.log1p(optimism))

    def __call__(self, variance: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(np.log(variance), self.levels, self.factors))

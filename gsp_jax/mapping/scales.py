"""The scales on which a map's covariates are standard, and its readings Gaussian."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

_TINY = 1e-12
_SKEWED = 0.03  # Deviations from the median up to the mean. With less, a root changes nothing.


class Scaling(NamedTuple):
    """Standardises covariates by their values at the stations."""

    centre: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, covariates: np.ndarray) -> "Scaling":
        axes = tuple(range(covariates.ndim - 1))
        spread = np.where(np.ptp(covariates, axis=axes) > 0, covariates.std(axes), np.inf)
        return cls(covariates.mean(axes), spread, covariates.min(axes), covariates.max(axes))

    def __call__(self, covariates: np.ndarray) -> np.ndarray:
        return (covariates - self.centre) / self.spread


class Scale(NamedTuple):
    """The one on which a prior is Gaussian."""

    origin: float
    unit: float
    rooted: bool

    @property
    def latent_unit(self) -> float:
        """The length of one latent unit, in the readings' unit or in its square root."""
        return self.unit**0.5 if self.rooted else self.unit

    def to_latent(self, readings: np.ndarray) -> np.ndarray:
        centred = (readings - self.origin) / self.unit
        return np.sqrt(centred.clip(0)) if self.rooted else centred

    def from_latent(self, latent: np.ndarray) -> np.ndarray:
        return self.origin + self.unit * (latent.clip(0) ** 2 if self.rooted else latent)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of a reading, in the user's units."""
        mean, variance = _of_square(mean, variance) if self.rooted else (mean, variance)
        return self.origin + self.unit * mean, self.unit**2 * variance


def _of_square(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the mean and the variance of the square of a Gaussian's positive part.

    The variance is a bound, which is exact far from 0.
    """
    std = np.sqrt(variance + _TINY)
    above, edge = ndtr(mean / std), std * np.exp(-((mean / std) ** 2) / 2) / np.sqrt(2 * np.pi)
    square = (mean**2 + variance) * above + mean * edge
    return square.clip(0), (4 * mean.clip(0) ** 2 + 2.5 * variance) * variance * above


def scales_for(table: np.ndarray, low: float) -> list[Scale]:
    """A root is tried on readings that are skewed to the right."""
    middle, mean, least = np.nanmedian(table), np.nanmean(table), np.nanmin(table)
    plain = Scale(float(mean), float(np.nanstd(table) or abs(mean) or 1), False)
    floor = low if np.isfinite(low) else least - plain.unit
    is_skewed = mean - middle > _SKEWED * plain.unit
    return [plain, Scale(float(floor), float(mean - floor), True)] if is_skewed else [plain]

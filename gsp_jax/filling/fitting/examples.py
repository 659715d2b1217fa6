"""Held-out readings with their features, from which the calibration is learned."""

from typing import NamedTuple

import jax
import numpy as np

from gsp_jax.filling.model.features import Features
from gsp_jax.learning.comparison import design_effect
from gsp_jax.numerics.arrays import Table


class Examples(NamedTuple):
    """Held-out entries, along the last axis."""

    features: Features
    truth: Table  # On the standard scale.
    weight: Table  # The network takes more care where that scale is large in the user's units.
    outage: Table  # Its number.
    side: Table | None  # −1 or 1 where the reading lies on a bound, if any does.

    def take(self, index: Table) -> "Examples":
        return jax.tree.map(lambda a: a[..., index], self)

    def effective_counts(self) -> np.ndarray:
        """What each says of the errors' size, as a share of an independent one.

        A few long outages may agree by chance, so k of them never count for more than k².
        """
        sizes = np.abs((self.truth - self.features.mean) / self.features.deviation)
        lengths = np.bincount(self.outage)[self.outage].astype(float)
        correlation = (design_effect(sizes, self.outage) - 1) / (lengths.mean() - 1 or 1)
        return 1 / np.maximum(1 + correlation * (lengths - 1), lengths**2 / len(lengths))

"""Priors that give the covariance between any points, which the host route conditions."""

import abc
from typing import Any

import numpy as np
from jaxtyping import Float

from gsp_jax.numerics.arrays import Table


class PointCovariance(abc.ABC):
    @abc.abstractmethod
    def cross(self, a: Any, b: Any) -> Float[Table, "A B"]:
        """The covariance between two sets of its own kind of point."""


class HostMatrix(PointCovariance):
    """A NumPy matrix. Its points are indices, a mask or a slice."""

    def __init__(self, matrix: Float[np.ndarray, "N N"]) -> None:
        self.matrix = matrix

    def cross(self, a: np.ndarray | slice, b: np.ndarray | slice) -> np.ndarray:
        return self.matrix[a][:, b]

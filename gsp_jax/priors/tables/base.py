"""What conditioning asks of a prior."""

import abc
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float

from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.conjugate_gradients import Operator
from gsp_jax.priors.tables.noise import Noise


class TablePrior(abc.ABC):
    """A zero-mean Gaussian law of tables, given by its precision Q."""

    lags: tuple[int, ...]
    """How many rows back a row depends on. With none, the rows are independent."""

    draw_tolerance: ClassVar[float] = 1e-2
    """The residual at which a draw's variance is within a few percent, even in a wide gap."""

    runs_in_numpy: ClassVar[bool] = True
    """Whether its methods take NumPy's arrays as well as JAX's."""

    margin: int
    """How many empty rows must follow the table, to give a transform a quick length."""

    nugget: Float[Table, ""] | None
    """The variance of white noise on top of what Q describes, if there is any."""

    @abc.abstractmethod
    def precision(self, z: Float[Table, "T N"], weights: Float[Table, " T"]) -> Table:
        """Qz, with each row's innovation counted by its weight."""

    @abc.abstractmethod
    def perturbation(self, noise: Noise, length: int) -> Float[Table, "T N"]:
        """A random table whose covariance is Q."""

    @abc.abstractmethod
    def diagonal(self, length: int) -> Float[Table, "T N"]:
        """Q's diagonal."""

    def exact_rows(self, length: int) -> Bool[Table, "T 1"]:
        """The rows in which `diagonal` is exact."""
        return np.ones((1, 1), bool)

    @abc.abstractmethod
    def preconditioner(self, gaps: Bool[Table, "T N"]) -> Operator:
        """A rough inverse of Q's block on the gaps; with a nugget, of Q plus the trust."""

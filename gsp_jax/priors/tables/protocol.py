"""What conditioning asks of a prior."""

from typing import ClassVar, Protocol

from jaxtyping import Bool, Float

from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.conjugate_gradients import Operator
from gsp_jax.priors.tables.noise import Noise


class TablePrior(Protocol):
    """A zero-mean Gaussian law of tables, given by its precision Q."""

    draw_tolerance: ClassVar[float]
    """The residual at which a draw's variance is within a few percent, even in a wide gap."""

    runs_in_numpy: ClassVar[bool]
    """Whether its methods take NumPy's arrays as well as JAX's."""

    @property
    def lags(self) -> tuple[int, ...]:
        """How many rows back a row depends on. With none, the rows are independent."""

    @property
    def margin(self) -> int:
        """How many empty rows must follow the table, to give a transform a quick length."""

    @property
    def nugget(self) -> Float[Table, ""] | None:
        """The variance of white noise on top of what Q describes, if there is any."""

    def precision(self, z: Float[Table, "T N"], weights: Float[Table, " T"]) -> Table:
        """Qz, with each row's innovation counted by its weight."""

    def perturbation(self, noise: Noise, length: int) -> Float[Table, "T N"]:
        """A random table whose covariance is Q."""

    def diagonal(self, length: int) -> Float[Table, "T N"]:
        """Q's diagonal."""

    def exact_rows(self, length: int) -> Bool[Table, "T 1"]:
        """The rows in which `diagonal` is exact."""

    def preconditioner(self, gaps: Bool[Table, "T N"]) -> Operator:
        """A rough inverse of Q's block on the gaps; with a nugget, of Q plus the trust."""

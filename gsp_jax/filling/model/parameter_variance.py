"""The uncertainty of each station's fitted mean, spread and trend, and what it adds to the bars."""

from typing import NamedTuple

from jaxtyping import Bool, Float

from gsp_jax.filling.model.nearest_readings import nearest_readings
from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.exporting import serialisable

_REACH = 0.125  # A station's readings tell of its level for this share of their number, in rows.


class Variance(NamedTuple):
    total: Float[Table, "T N"]
    lasting: Float[Table, "T N"]  # The part that is one error for all of a station's entries.


@serialisable
class ParameterVariance(NamedTuple):
    """The variances of each station's fitted parameters, on the standard scale."""

    level: Float[Table, " N"]
    log_spread: Float[Table, " N"]
    covariance: Float[Table, " N"]  # Of how it follows the others, as a share of its variance.
    # The history's trend may go on, or may have been a random walk. Each is for one row ahead.
    trend: Float[Table, " N"]
    walk: Float[Table, " N"]

    @classmethod
    def of_levels(cls, level: Table) -> "ParameterVariance":
        """Returns the variances of a model in which only the levels are uncertain."""
        zeros = 0 * level
        return cls(level, log_spread=zeros, covariance=zeros, trend=zeros, walk=zeros)

    def added_to(self, variance: Table, mean: Table, gaps: Table, ordered: bool) -> Variance:
        """Near a reading an error in the level cancels, and one in the spread scales a change."""
        change, remoteness, drift = mean, namespace(mean).ones_like(self.level), 0 * self.trend
        if ordered:
            nearest, readings = nearest_readings(mean, gaps), (~gaps).sum(0, dtype=mean.dtype)
            change = mean - nearest.between
            remoteness = 1 / (1 + _REACH * readings * nearest.nearness)
            ahead = rows_ahead(gaps)
            drift = (self.trend * ahead**2 + self.walk * ahead) / 2
        lasting = gaps * (remoteness * self.level + self.log_spread * change**2 + drift)
        # A lognormal spread's mean square is exp(2·variance) times its median's.
        wider = remoteness * (2 * self.log_spread + self.covariance)
        return Variance(variance * (1 + wider) + lasting, lasting)


def rows_ahead(gaps: Bool[Table, "T N"]) -> Float[Table, "T 1"]:
    """How far each row lies after the table's last reading, or before its first."""
    xp = namespace(gaps)
    read = xp.any(~gaps, 1)
    row = xp.arange(len(gaps))
    ahead = xp.maximum(read.argmax() - row, read[::-1].argmax() - row[::-1])
    return ahead.clip(0).astype("float32")[:, None]

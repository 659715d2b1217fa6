"""What the calibration sees of an entry: the Gaussian estimate, and how its surroundings differ.

All is on the standard scale, so that one network serves every station.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jax import lax
from jaxtyping import Bool, Float, Int

from gsp_jax.filling.model.nearest_readings import nearest_readings
from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.compiling import RUN_ONCE, compiled
from gsp_jax.numerics.tracing import pytree
from gsp_jax.priors.tables.autoregression import delayed

LAYOUT_INPUTS = 3
"""How many of the first inputs tell where the gaps lie, whatever the readings are."""

_NEAR, _FAR, _SEASON = 3, 12, 48  # The reach of the running means, in rows to either side.
_NO_READING = 1000  # The distance, in rows, that stands for none at all.
_USUAL_STEPS = 10  # Counted among each row's own, so that a row with few readings is usual.
_NEAR_A_BOUND = 1.5  # In deviations.
_QUIET = 0.01  # A roughness below this is as good as 0.
_ENTRIES_AT_ONCE = 2**19  # Their features and hidden layers take about 300 MB.


@pytree
class Neighbours:
    """Each station's strongest edges, with weights that add up to 1."""

    index: Int[Table, "slots N"]
    weight: Float[Table, "slots N"]

    def mean(self, table: Float[Table, "T N"], stations: Table) -> Float[Table, "T B"]:
        return (self.weight[:, stations] * table[:, self.index[:, stations]]).sum(1)


class MemberPosteriors(NamedTuple):
    """Every member's posterior mean, and the first one's variance, on the standard scale."""

    means: tuple[Float[Table, "T N"], ...]  # By each member, with the readings where they exist.
    variance: Float[Table, "T N"]
    lasting: Float[Table, "T N"]  # The part of it that is the station's parameters'.
    gaps: Bool[Table, "T N"]
    volatility: Float[Table, " T"]
    surprise: Float[Table, " T"]
    level: Float[Table, "T N"]  # With the spread, this gives the latent scale.
    spread: Float[Table, " N"]
    middle: Float[Table, " N"]  # The level's mean over a cycle.
    bounds: Float[Table, "2 N"]  # On the latent scale.


class Features(NamedTuple):
    mean: Float[Table, " E"]
    deviation: Float[Table, " E"]
    volatility: Float[Table, " E"]
    surprise: Float[Table, " E"]
    height: Float[Table, " E"]  # Above the station's mean, with its cycle; squashed.
    at_bound: Float[Table, " E"]  # Near −1 close to the lower bound, 1 close to the upper, else 0.
    moves: Float[Table, "moves E"]  # To other guesses; first, to the other members' means.
    inputs: Float[Table, "inputs E"] | None  # The network's.


def roughness(z: Table, gaps: Table, ordered: bool) -> tuple[Table, Table]:
    """Each row's summed steps from the last, or unordered, from its own mean; and their number."""
    counted = ~gaps & ~delayed(gaps) if ordered else ~gaps
    count = counted.sum(1, dtype=z.dtype)
    reference = delayed(z) if ordered else ((z * counted).sum(1) / count.clip(1))[:, None]
    return (counted * namespace(z).abs(z - reference)).sum(1), count


def row_volatility(z: Table, gaps: Table, usual: Table, ordered: bool) -> Float[Table, " T"]:
    """How rough the readings are about each row, as a multiple of the `usual` step."""
    total, count = roughness(z, gaps, ordered)
    if ordered:
        total, count = ((2 * _NEAR + 1) * _running(a, _NEAR) for a in (total, count))
    return (total / usual + _USUAL_STEPS) / (count + _USUAL_STEPS)


def row_surprise(energy: Table, gaps: Table) -> Float[Table, " T"]:
    """Returns the root of the normalised innovation χ² about each row, which is 1 for the history.

    `energy` is z∘Qz at the posterior mean, over the history's mean for each reading. Its
    expectation does not depend on where the gaps lie.
    """
    xp, counts = namespace(energy), (~gaps).sum(1, dtype=energy.dtype)
    total, count = (
        (2 * _SEASON + 1) * _running(xp.pad(a, 1), _SEASON)[1:-1] for a in (energy.sum(1), counts)
    )
    return xp.sqrt((total.clip(0) + _SEASON) / (count + _SEASON))


def station_groups(length: int, size: int) -> Int[np.ndarray, "groups B"]:
    """The stations in equal groups whose features fit in memory. The last wraps around."""
    count = min(-(-length * size // _ENTRIES_AT_ONCE), size)
    return np.resize(np.arange(size, dtype=np.int32), (count, -(-size // count)))


@compiled("ordered", "periods", optimised_above=RUN_ONCE, or_numpy=True)
def features_of(
    stations: Int[Table, " B"],
    posteriors: MemberPosteriors,
    neighbours: Neighbours | None,
    ordered: bool,
    periods: tuple[int, ...],
    entries: Int[Table, " E"] | None = None,
) -> Features:
    """Computes the features of some stations' entries, row by row, or of those `entries` alone.

    With no `neighbours`, a network gets no inputs.
    """
    xp, mean = namespace(posteriors.gaps), posteriors.means[0][:, stations]

    def stacked(tables: list[Table]) -> Float[Table, "tables E"]:
        return xp.stack(
            [table.ravel() if entries is None else table.take(entries) for table in tables]
        )

    others = [other[:, stations] for other in posteriors.means[1:]] or [mean]
    gaps, level = posteriors.gaps[:, stations], posteriors.level[:, stations]
    deviation = xp.sqrt(xp.where(gaps, posteriors.variance[:, stations], 1))
    volatility = xp.broadcast_to(posteriors.volatility[:, None], mean.shape)
    surprise = xp.broadcast_to(posteriors.surprise[:, None], mean.shape)
    spread = posteriors.spread[stations]
    latent = level + spread * mean
    height = squashed((latent - posteriors.middle[stations]) / spread)
    room = (latent - posteriors.bounds[:, None, stations]) / (_NEAR_A_BOUND * spread * deviation)
    floor, ceiling = xp.exp(-xp.square(room))
    plain = stacked([mean, deviation, volatility, surprise, height, ceiling - floor])
    features = Features._make((*plain, stacked(others) - plain[0], None))
    if neighbours is None:
        return features

    around = neighbours.mean(posteriors.means[0], stations)
    guesses: list[Table] = [*others, around, xp.zeros_like(mean)]
    sizes: list[Table] = [volatility]
    distances: list[Table] = [xp.ones_like(mean), xp.ones_like(mean)]
    if ordered:
        nearest = nearest_readings(mean, gaps)
        distances = [a.clip(1, _NO_READING) for a in (nearest.since, nearest.until)]
        before = xp.where(nearest.since < _NO_READING, nearest.before, mean)
        after = xp.where(nearest.until < _NO_READING, nearest.after, mean)
        guesses += [before, after, *(shifted(mean, lag) for lag in (-2, -1, 1, 2))]
        guesses += [_running(mean, _NEAR), _running(mean, _FAR)]
        guesses += [mean + around - _running(around, _NEAR)]
        sizes += [_running(_steps(mean), reach) + _QUIET for reach in (_NEAR, _FAR)]
        sizes += [_running(_steps(around), 1) + _QUIET]
        sizes += [xp.broadcast_to(_running(posteriors.volatility, _SEASON)[:, None], mean.shape)]
    for period in periods:
        guesses += [(shifted(mean, period) + shifted(mean, -period)) / 2]
    moves, logs = stacked(guesses) - features.mean, xp.log(stacked([deviation, *distances, *sizes]))
    inputs = xp.vstack([logs, stacked([latent]), squashed(moves / features.deviation)])
    # The last move shifts by the deviation itself.
    return features._replace(moves=xp.vstack([moves, features.deviation]), inputs=inputs)


def _steps(x: Table) -> Table:
    return namespace(x).abs(x - shifted(x, 1))


def squashed(x: Table) -> Table:
    """x near 0, and its square root far out."""
    xp = namespace(x)
    return x / xp.sqrt(xp.sqrt(1 + x**2))


def shifted(x: Table, lag: int) -> Table:
    """x_{t−lag}, or x_t where that lies outside the record."""
    lag = max(min(lag, len(x)), -len(x))
    return namespace(x).concat([x[:lag], x[: len(x) - lag]] if lag > 0 else [x[-lag:], x[lag:]])


def _running(x: Table, reach: int) -> Table:
    """The mean over `reach` rows to either side."""
    window, ones = 2 * reach + 1, (1,) * (x.ndim - 1)
    if isinstance(x, np.ndarray):
        return scipy.ndimage.uniform_filter1d(x, window, 0, mode="nearest")
    padded = x[np.arange(-reach, len(x) + reach).clip(0, len(x) - 1)]
    return lax.reduce_window(padded, 0.0, lax.add, (window, *ones), (1, *ones), "VALID") / window

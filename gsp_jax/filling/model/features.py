"""What the calibration sees of an entry: the Gaussian estimate, and how its surroundings differ.

All is on the standard scale, so that one network serves every station.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from gsp_jax.filling.model.autoregression import delayed
from gsp_jax.numerics import loops
from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.tracing import RUN_ONCE, compiled_by_size, pytree

_Pair = tuple[Table, Table]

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


class Evidence(NamedTuple):
    """The result of conditioning."""

    means: tuple[Float[Table, "T N"], ...]  # By each prior, with the readings where they exist.
    variance: Float[Table, "T N"]
    gaps: Bool[Table, "T N"]
    volatility: Float[Table, " T"]
    level: Float[Table, "T N"]  # With the spread, this gives the latent scale.
    spread: Float[Table, " N"]
    bounds: Float[Table, " 2"]  # On the latent scale.


class Features(NamedTuple):
    mean: Float[Table, " E"]
    deviation: Float[Table, " E"]
    volatility: Float[Table, " E"]
    at_bound: Float[Table, " E"]  # Near −1 close to the lower bound, 1 close to the upper, else 0.
    moves: Float[Table, "moves E"]  # To other guesses; first, to the second prior's mean.
    inputs: Float[Table, "inputs E"] | None  # The network's.


def roughness(z: Table, gaps: Table, ordered: bool) -> tuple[Table, Table]:
    """Each row's summed steps from the last, or unordered, from its own mean; and their number."""
    if ordered:
        counted, reference = ~gaps & ~delayed(gaps), delayed(z)
    else:
        counted = ~gaps
        reference = (z * counted).sum(1, keepdims=True) / counted.sum(1, keepdims=True).clip(1)
    return (counted * namespace(z).abs(z - reference)).sum(1), counted.sum(1, dtype=z.dtype)


def row_volatility(z: Table, gaps: Table, usual: Table, ordered: bool) -> Float[Table, " T"]:
    """How rough the readings are about each row, as a multiple of the `usual` step."""
    total, count = roughness(z, gaps, ordered)
    if ordered:
        total, count = ((2 * _NEAR + 1) * _running(a, _NEAR) for a in (total, count))
    return (total / usual + _USUAL_STEPS) / (count + _USUAL_STEPS)


def station_groups(length: int, size: int) -> Int[np.ndarray, "groups B"]:
    """The stations in equal groups whose features fit in memory. The last wraps around."""
    count = min(-(-length * size // _ENTRIES_AT_ONCE), size)
    return np.resize(np.arange(size, dtype=np.int32), (count, -(-size // count)))


@compiled_by_size(RUN_ONCE, "ordered", "periods")
def features_of(
    stations: Int[Table, " B"],
    evidence: Evidence,
    neighbours: Neighbours | None,
    ordered: bool,
    periods: tuple[int, ...],
) -> Features:
    """Of some stations' entries, row by row. With no `neighbours`, a network gets no inputs."""
    mean, second = evidence.means[0][:, stations], evidence.means[-1][:, stations]
    gaps, level = evidence.gaps[:, stations], evidence.level[:, stations]
    deviation = jnp.sqrt(jnp.where(gaps, evidence.variance[:, stations], 1))
    volatility = jnp.broadcast_to(evidence.volatility[:, None], mean.shape)
    spread = evidence.spread[stations]
    latent = level + spread * mean
    room = (latent - evidence.bounds[:, None, None]) / (_NEAR_A_BOUND * spread * deviation)
    floor, ceiling = jnp.exp(-jnp.square(room))
    at_bound = ceiling - floor
    if neighbours is None:
        return _flat(Features(mean, deviation, volatility, at_bound, (second - mean)[None], None))

    around = neighbours.mean(evidence.means[0], stations)
    guesses: list[Table] = [second, around, jnp.zeros_like(mean)]
    sizes: list[Table] = [volatility]
    distances: list[Table] = [jnp.ones_like(mean), jnp.ones_like(mean)]
    if ordered:
        (before, since), (after, until) = (_nearest(mean, gaps, back) for back in (True, False))
        distances = [since, until]
        guesses += [before, after, *(_shifted(mean, lag) for lag in (-2, -1, 1, 2))]
        guesses += [_running(mean, _NEAR), _running(mean, _FAR)]
        guesses += [mean + around - _running(around, _NEAR)]
        sizes += [_running(_steps(mean), reach) + _QUIET for reach in (_NEAR, _FAR)]
        sizes += [_running(_steps(around), 1) + _QUIET]
        sizes += [jnp.broadcast_to(_running(evidence.volatility, _SEASON)[:, None], mean.shape)]
    for period in periods:
        guesses += [(_shifted(mean, period) + _shifted(mean, -period)) / 2]
    moves = jnp.stack(guesses) - mean
    logs = jnp.log(jnp.stack([deviation, *distances, *sizes]))
    inputs = jnp.concatenate([logs, latent[None], _squashed(moves / deviation)])
    moves = jnp.vstack([moves, deviation[None]])  # The last one shifts by the deviation itself.
    return _flat(Features(mean, deviation, volatility, at_bound, moves, inputs))


def _flat(features: Features) -> Features:
    return jax.tree.map(lambda a: a.reshape(*a.shape[:-2], -1), features)


def _steps(x: Table) -> Table:
    return jnp.abs(x - _shifted(x, 1))


def _squashed(x: Table) -> Table:
    """x near 0, and its square root far out."""
    return x * (1 + x**2) ** -0.25


def _shifted(x: Table, lag: int) -> Table:
    """x_{t−lag}, or x_t where that lies outside the record."""
    lag = max(min(lag, len(x)), -len(x))
    return jnp.concatenate([x[:lag], x[: len(x) - lag]] if lag > 0 else [x[-lag:], x[lag:]])


def _running(x: Table, reach: int) -> Table:
    """The mean over `reach` rows to either side."""
    window, ones = 2 * reach + 1, (1,) * (x.ndim - 1)
    padded = x[np.arange(-reach, len(x) + reach).clip(0, len(x) - 1)]
    return lax.reduce_window(padded, 0.0, lax.add, (window, *ones), (1, *ones), "VALID") / window


def _nearest(mean: Table, gaps: Table, backward: bool) -> tuple[Table, Table]:
    """The last or the next reading, and how many rows away it is."""

    def step(carry: _Pair, row: _Pair) -> tuple[_Pair, _Pair]:
        (value, distance), (x, gap) = carry, row
        return (jnp.where(gap, value, x), jnp.where(gap, distance + 1, 1)), carry

    none: _Pair = jnp.zeros_like(mean[0]), jnp.full_like(mean[0], _NO_READING)
    value, distance = loops.scan(step, none, (mean, gaps), reverse=not backward)[1]
    return jnp.where(distance < _NO_READING, value, mean), distance.clip(max=_NO_READING)

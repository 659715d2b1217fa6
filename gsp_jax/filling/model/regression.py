"""Predicts each series from the covariates. That guess then joins it as a series with no gaps.

The prediction is cross-fitted. Each of several small networks was trained without some stretches of
the history, and an entry's guess comes from those that did not see it. So the guess errs at a
reading just as it does in a gap.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from gsp_jax.filling.model.features import shifted, squashed, station_groups
from gsp_jax.filling.model.nearest_readings import nearest_readings
from gsp_jax.learning.networks import squareplus
from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.compiling import RUN_ONCE, compiled
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.loops import stacked_map
from gsp_jax.numerics.tracing import is_traced, pytree, static

_LAGS, _WINDOWS = (-1, 1, 2), (4, 16, 64, 256)  # In rows: single ones, and means of the last.
_HARMONICS = (1, 2, 3)
_UNSEEN_LOTS = 2  # Of each network, so that every guess is the mean of as many.


@serialisable
class Weights(NamedTuple):
    """The weights of one network, or of several along a leading axis. Stations share most."""

    first: Float[Table, "*nets inputs H"]
    own_bias: Float[Table, "*nets N H"]
    second: Float[Table, "*nets H G"]
    bias: Float[Table, "*nets 1 G"]
    last: Float[Table, "*nets G targets"]
    own_last: Float[Table, "*nets N G targets"]

    def __call__(self, x: Float[Table, "E inputs"], station: Int[Table, " E"]) -> Table:
        station = station % len(self.own_bias)  # The vertices of a large graph share all.
        hidden = squareplus(
            squareplus(x @ self.first + self.own_bias[station]) @ self.second + self.bias
        )
        return hidden @ self.last + (hidden[:, :, None] * self.own_last[station]).sum(1)


@serialisable
class Scaling(NamedTuple):
    centre: Float[np.ndarray, " count"]
    spread: Float[np.ndarray, " count"]


@pytree
class Regressor:
    covariates: Scaling  # Of those that are used.
    inputs: Scaling
    weights: Weights
    level: Float[Table, "N targets"]  # With the spread, this gives each target's latent scale.
    spread: Float[Table, "N targets"]
    helpers: tuple[int, ...] = static()  # Series that are nearly whole, and serve as covariates.
    used: tuple[int, ...] = static()  # Among the covariates that were given, and then the helpers.
    ordered: bool = static()
    period: int = static()
    rows: int = static()  # Of the history, if its rows can be known again; else 0.
    stretch: int = static()  # Of rows that share a lot. With 0, lots are of stations.

    def __call__(self, covariates: Float[Table, "T N C"], start: ArrayLike) -> Table:
        """Each target's guess, (T, N, targets)."""
        x = standardised(covariates[..., list(self.used)], self.covariates, self.level.dtype)
        groups, (length, size, _) = station_groups(*x.shape[:2]), x.shape
        parts = stacked_map(
            lambda group: _guesses(self, x, group, start), groups, is_traced((self, x, start))
        )
        guesses = parts.swapaxes(0, 1).reshape(length, -1, self.level.shape[1])[:, :size]
        return self.level + self.spread * guesses

    def only(self, targets: np.ndarray) -> "Regressor":
        last, own_last = self.weights.last[..., targets], self.weights.own_last[..., targets]
        weights = self.weights._replace(last=last, own_last=own_last)
        level, spread = self.level[:, targets], self.spread[:, targets]
        return dataclasses.replace(self, weights=weights, level=level, spread=spread)


def standardised(covariates: Table, scaling: Scaling, dtype: np.dtype) -> Table:
    centre, spread = (a.astype(covariates.dtype) for a in scaling)
    return ((covariates - centre) / spread).astype(dtype)


def lots(row: Table, station: Table, stretch: int, count: int) -> Table:
    return (row // stretch + 0 * station if stretch else station + 0 * row) % count


def is_unseen(lot: Table, network: Table | int, count: int) -> Table:
    return (lot - network) % count < _UNSEEN_LOTS


def inputs_of(
    x: Float[Table, "T N C"], stations: Table, start: ArrayLike, ordered: bool, period: int
) -> Float[Table, "T B inputs"]:
    """A covariate's gap is the other stations' mean, plus what its own had over that nearby."""
    xp, length = namespace(x), len(x)
    gaps = xp.isnan(x)
    x, counts = xp.where(gaps, 0, x), (~gaps).sum(1, dtype=x.dtype)
    shared = _bridged(x.sum(1) / counts.clip(1), counts == 0, ordered)[:, None]
    gaps, own = gaps[:, stations], x[:, stations] - shared
    flat = own.reshape(length, -1), gaps.reshape(length, -1)
    x = shared + _bridged(*flat, ordered).reshape(own.shape)

    inputs = [x, gaps.astype(x.dtype), shared + 0 * x]
    if ordered:
        total, count = x.cumsum(0), xp.arange(1, length + 1, dtype=x.dtype)[:, None, None]
        inputs += [shifted(x, lag) for lag in _LAGS]
        for window in _WINDOWS:
            earlier = xp.concat([0 * total[:window], total[:-window]])
            inputs.append((total - earlier) / count.clip(max=window))
    if period > 1:
        phase = ((start + xp.arange(length)) % period).astype(x.dtype) * (2 * np.pi / period)
        waves = [wave(k * phase) for k in _HARMONICS for wave in (xp.cos, xp.sin)]
        inputs.append(xp.stack(waves, 1)[:, None] + 0 * x[..., :1])
    return xp.concat(inputs, axis=-1)


def _bridged(table: Table, gaps: Table, ordered: bool) -> Table:
    return nearest_readings(table, gaps).between.astype(table.dtype) if ordered else table * ~gaps


@compiled(optimised_above=RUN_ONCE, or_numpy=True)
def _guesses(regressor: Regressor, x: Table, stations: Table, start: ArrayLike) -> Table:
    xp, count = namespace(x, start, regressor.level), len(regressor.weights.first)
    inputs = inputs_of(x, stations, start, regressor.ordered, regressor.period)
    inputs = squashed(standardised(inputs, regressor.inputs, x.dtype)).reshape(-1, inputs.shape[-1])
    row, station = xp.repeat(start + xp.arange(len(x)), len(stations)), xp.tile(stations, len(x))
    lot = lots(row, station, regressor.stretch, count)
    is_new = ((row < 0) | (row >= regressor.rows)) & (regressor.stretch > 0)

    def share(network: int) -> Table:
        weights = jax.tree.map(lambda a: a[network], regressor.weights)
        weight = xp.where(is_new, 1 / count, is_unseen(lot, network, count) / _UNSEEN_LOTS)
        weight = weight.astype(x.dtype)[:, None]
        if xp is not np:
            return weight * weights(inputs, station)
        some, guesses = (
            np.flatnonzero(weight),
            np.zeros((len(inputs), weights.last.shape[1]), x.dtype),
        )
        guesses[some] = weight[some] * weights(inputs[some], station[some])
        return guesses

    return sum(map(share, range(1, count)), share(0)).reshape(len(x), len(stations), -1)

"""The stages from centred readings to each entry's law, and to joint draws.

Each stage is compiled apart, so that a fill after a fit finds the solver compiled already.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from gsp_jax.filling.model.calibration import LIGHTEST_TAIL, Calibration
from gsp_jax.filling.model.conditioning import draw_error, posterior_mean, posterior_variance
from gsp_jax.filling.model.features import (
    Evidence,
    Features,
    features_of,
    row_volatility,
    station_groups,
)
from gsp_jax.filling.model.law import Marginals
from gsp_jax.filling.model.model import Component, Core
from gsp_jax.filling.model.units import Levels, Units
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.tracing import RUN_OFTEN, RUN_ONCE, compiled_by_size, is_traced, mapped

_TOLERANCES = {"float32": 1e-4, "float64": 1e-8}  # Of the mean's residual.
_FAR_OFF = 1e6  # Stands for an infinite bound, which would put NaN in a gradient.
_FOR_TOTALS = 10  # A total's error is in the slow modes, which a solve reaches last.


class Standard(NamedTuple):
    z: Float[Table, "T N"]  # 0 in the gaps.
    gaps: Bool[Table, "T N"]
    level: Float[Table, "T N"]
    volatility: Float[Table, " T"]
    weights: Float[Table, " T"]  # A rough row's innovation counts for less.
    bounds: Float[Table, " 2"]


class Inference(NamedTuple):
    """What the readings say of the core's stations."""

    evidence: Evidence
    grouped: Marginals  # On the standard scale, (groups, T·B).


def infer(units: Units, core: Core, centred: Table, start: ArrayLike) -> Inference:
    evidence = gather_evidence(units, core, centred, start)
    neighbours = None if core.calibration.network is None else core.neighbours

    def of_group(stations: Table) -> Marginals:
        features = features_of(stations, evidence, neighbours, core.ordered, core.periods)
        return _calibrated(core.calibration, features)

    groups = station_groups(*evidence.gaps.shape)
    return Inference(evidence, mapped(of_group, groups, is_traced((core, evidence))))


@compiled_by_size(RUN_OFTEN)
def _calibrated(calibration: Calibration, features: Features) -> Marginals:
    return calibration(features)


def gather_evidence(units: Units, core: Core, centred: Table, start: ArrayLike) -> Evidence:
    """Conditions each prior on the readings."""
    z, gaps, level, volatility, weights, bounds = standardise(
        units, core.levels, core.usual_step, core.stations, centred, start, core.ordered
    )
    tolerance = _TOLERANCES[z.dtype.name]
    means = tuple(posterior_mean(prior, z, gaps, weights, tolerance) for prior in core.priors)
    variance = posterior_variance(core.error_prior, gaps, core.draws)
    return Evidence(means, variance, gaps, volatility, level, core.levels.spread, bounds)


@compiled_by_size(RUN_ONCE, "ordered")
def standardise(
    units: Units,
    levels: Levels,
    usual_step: Table,
    stations: Table,
    centred: Table,
    start: ArrayLike,
    ordered: bool,
) -> Standard:
    centred = centred[:, stations].astype(levels.spread.dtype)
    gaps, level = jnp.isnan(centred), levels.at(start, len(centred))
    latent = units.to_latent(jnp.where(gaps, 0, centred))
    z = jnp.where(gaps, 0, (latent - level) / levels.spread)
    volatility = row_volatility(z, gaps, usual_step, ordered)
    bounds = units.centre(jnp.stack([units.low, units.high])).clip(-_FAR_OFF, _FAR_OFF)
    bounds = units.to_latent(bounds).astype(z.dtype)
    return Standard(z, gaps, level, volatility, 1 / volatility, bounds)


def marginals(component: Component, inferred: Inference | None, length: int) -> Marginals:
    """The law of every entry on the latent scale. At a reading it means nothing."""
    inside = _inside(component, inferred, length)
    outside = inside if component.outside is None else component.outside.marginals(inside)
    location = _joined(component, inside.location, outside.location)
    return Marginals(location, _joined(component, inside.scale, outside.scale), inside.tail)


def draws(
    key: Array, component: Component, inferred: Inference | None, length: int, count: int
) -> Table:
    """Latent tables, (count, T, N): the prior's joint errors, each given its own law."""
    inside = _inside(component, inferred, length)
    inside_keys, outside_keys = jax.random.split(key, (2, count))
    tables: Table = jnp.zeros((count, *inside.location.shape), inside.location.dtype)
    if component.core is not None and inferred is not None:
        evidence = inferred.evidence
        prior, known = component.core.error_prior, component.core.draws
        errors = lax.map(
            lambda key: draw_error(prior, key, evidence.gaps, strictness=_FOR_TOTALS), inside_keys
        )
        # These draws sharpen the estimate of the variance that they are divided by.
        variance = (known * evidence.variance + errors.variance.sum(0)) / (known + count)
        tables = inside.at(errors.table / jnp.sqrt(jnp.where(evidence.gaps, variance, 1)))
    if component.outside is None:
        return _joined(component, tables, tables)
    return _joined(component, tables, jax.vmap(component.outside.draw)(outside_keys, tables))


def _inside(component: Component, inferred: Inference | None, length: int) -> Marginals:
    """The calibrated laws of the core's stations. A reading is certain."""
    core = component.core
    if core is None or inferred is None:
        assert component.outside is not None
        nothing = jnp.zeros((length, 0), component.outside.level.dtype)
        return Marginals(nothing, nothing, jnp.asarray(LIGHTEST_TAIL, nothing.dtype))
    evidence, grouped = inferred

    def ungrouped(groups: Table) -> Table:
        side_by_side = groups.reshape(len(groups), length, -1).swapaxes(0, 1).reshape(length, -1)
        return side_by_side[:, : len(core.stations)]

    location = jnp.where(evidence.gaps, ungrouped(grouped.location), evidence.means[0])
    scale = jnp.where(evidence.gaps, ungrouped(grouped.scale), 0)
    spread = evidence.spread
    return Marginals(evidence.level + spread * location, spread * scale, core.calibration.tail)


def _joined(component: Component, inside: Table, outside: Table) -> Table:
    """The stations of both parts, or of the one that exists, in the user's order."""
    table = jnp.zeros((*inside.shape[:-1], component.size), inside.dtype)
    for part, columns in ((component.core, inside), (component.outside, outside)):
        if part is not None:
            table = table.at[..., part.stations].set(columns)
    return table

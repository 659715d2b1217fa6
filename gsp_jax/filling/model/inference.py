"""The stages from centred readings to each entry's law, and to joint draws.

Each stage is compiled apart, so that a fill after a fit finds the solver compiled already.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from gsp_jax.filling.model.calibration import LIGHTEST_TAIL, Calibration
from gsp_jax.filling.model.features import (
    Features,
    MemberPosteriors,
    features_of,
    row_surprise,
    row_volatility,
    station_groups,
)
from gsp_jax.filling.model.law import Marginals, stretched
from gsp_jax.filling.model.model import Core, Submodel
from gsp_jax.filling.model.nearest_readings import nearest_readings
from gsp_jax.filling.model.parameter_variance import ParameterVariance, rows_ahead
from gsp_jax.filling.model.units import Levels, Units
from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.compiling import RUN_OFTEN, RUN_ONCE, compiled
from gsp_jax.numerics.linalg import sqrt_or_zero
from gsp_jax.numerics.loops import stacked_map
from gsp_jax.numerics.threads import in_parallel
from gsp_jax.numerics.tracing import is_traced
from gsp_jax.priors.tables.noise import Gaussian
from gsp_jax.recovery.conditioning import condition
from gsp_jax.recovery.routes.table import Solution

_TOLERANCES = {"float32": 1e-4, "float64": 1e-8}  # Of the mean's residual.
_FAR_OFF = 1e6  # Stands for an infinite bound, which would put NaN in a gradient.
_HORIZON, _CYCLE_HORIZON = 5, 0.05  # In rows, and in cycles: where half of a share is gone.
# The variance is estimated from draws. A large table gets fewer, since each costs a solve.
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWN_ENTRIES = 8, 48, 600_000
_FOR_TOTALS = 10  # A total's error is in the slow modes, which a solve reaches last.


class Standard(NamedTuple):
    tables: tuple[Float[Table, "T N"], ...]  # On each member's scale, with 0 in the gaps.
    gaps: Bool[Table, "T N"]
    volatility: Float[Table, " T"]
    weights: Float[Table, " T"]  # A rough row's innovation counts for less.


class Conditioned(NamedTuple):
    means: tuple[Float[Table, "T N"], ...]  # On each member's scale.
    variance: Float[Table, "T N"]
    energy: Float[Table, "T N"] | None  # The first member's, if its surprise counts.


class Scale(NamedTuple):
    """A `Member` without its prior."""

    levels: Levels
    is_linear: ArrayLike
    offset: Float[Table, "T N"] | None

    def level(self, start: ArrayLike, length: int) -> Float[Table, "T N"]:
        level = self.levels.at(start, length)
        return level if self.offset is None else level + self.offset


class Inference(NamedTuple):
    """What the readings say of the core's stations."""

    posteriors: MemberPosteriors
    laws: tuple[Marginals, ...]  # Of each series, on the standard scale: (groups, T·B).


def infer(
    units: Units, core: Core, centred: Table, start: ArrayLike, offset: Table | None
) -> Inference:
    posteriors = condition_members(units, core, centred, start, offset)

    def of_series(part: range, calibration: Calibration) -> Marginals:
        neighbours = None if calibration.network is None else core.neighbours

        def of_group(stations: Table) -> Marginals:
            arguments = stations, posteriors, neighbours, core.ordered, core.periods
            if namespace(*jax.tree.leaves((core, posteriors))) is not np:
                return _calibrated(calibration, features_of(*arguments))
            gaps = np.flatnonzero(posteriors.gaps[:, stations])  # NumPy can skip the readings.
            law = calibration(features_of(*arguments, gaps))
            whole = np.ones((2, len(centred) * len(stations)), law.scale.dtype)
            whole[:, gaps] = law[:2]
            return Marginals(whole[0], whole[1], law.tail)

        groups = part.start + station_groups(len(centred), len(part))
        return stacked_map(of_group, groups, is_traced((core, posteriors)))

    return Inference(posteriors, tuple(map(of_series, core.series, core.calibrations)))


@compiled(optimised_above=RUN_OFTEN, or_numpy=True)
def _calibrated(calibration: Calibration, features: Features) -> Marginals:
    return calibration(features)


def _draw_count(core: Core, length: int) -> int:
    affordable = _DRAWN_ENTRIES // (length * len(core.stations))
    return core.gaussian_draws or min(max(affordable, _FEWEST_DRAWS), _MOST_DRAWS)


def condition_members(
    units: Units,
    core: Core,
    centred: Table,
    start: ArrayLike,
    offset: Table | None,
) -> MemberPosteriors:
    """Conditions each member on the readings.

    An `offset` is a latent table that adds to the levels.
    """
    own = None if offset is None else offset[:, core.stations].astype(core.usual_step.dtype)
    scales = tuple(Scale(member.levels, member.is_linear, own) for member in core.members)
    standard = _standard(
        units, scales, core.usual_step, core.stations, centred, start, core.ordered
    )
    length, residual = len(centred), _TOLERANCES[standard.weights.dtype.name]
    errors = condition(core.errors_over(length), standard.gaps)

    def solve(number: int) -> Solution:
        wiener = condition(core.members[number].prior.over(length), standard.gaps)
        return wiener.estimate(standard.tables[number], residual, standard.weights)

    threads = errors.gains_by_threads and not is_traced(standard)
    solutions = in_parallel(solve, range(len(core.members)), threads)
    variance = errors.variance(_draw_count(core, length), core.gaussian_draws > 0)
    energy = None if core.usual_energy is None else solutions[0].energy / core.usual_energy
    conditioned = Conditioned(tuple(solution.table for solution in solutions), variance, energy)
    if namespace(*jax.tree.leaves((core, centred, start))) is np and not is_traced(conditioned):
        conditioned = jax.device_get(conditioned)  # A field is solved by JAX all the same.
    return _evidence(
        units, scales, core.uncertainty, core.stations, standard, conditioned, start, core.ordered
    )


@compiled("ordered", optimised_above=RUN_ONCE, or_numpy=True)
def _standard(
    units: Units,
    scales: tuple[Scale, ...],
    usual_step: Table,
    stations: Table,
    centred: Table,
    start: ArrayLike,
    ordered: bool,
) -> Standard:
    xp, centred = namespace(centred), centred[:, stations].astype(usual_step.dtype)
    gaps = xp.isnan(centred)
    centred = xp.where(gaps, 0, centred)
    latent = units.of(stations).to_latent(centred)

    def standardised(scale: Scale) -> Table:
        anomaly = xp.where(scale.is_linear, centred, latent) - scale.level(start, len(gaps))
        return xp.where(gaps, 0, anomaly / scale.levels.spread)

    tables = tuple(map(standardised, scales))
    volatility = row_volatility(tables[0], gaps, usual_step, ordered)
    return Standard(tables, gaps, volatility, 1 / volatility)


@compiled("ordered", optimised_above=RUN_ONCE, or_numpy=True)
def _evidence(
    units: Units,
    scales: tuple[Scale, ...],
    uncertainty: ParameterVariance | None,
    stations: Table,
    standard: Standard,
    conditioned: Conditioned,
    start: ArrayLike,
    ordered: bool,
) -> MemberPosteriors:
    """Puts every member's mean on the first one's scale, and adds the parameters' variance."""
    (means, variance, energy), xp = conditioned, namespace(conditioned.variance)
    units, gaps, leader = units.of(stations), standard.gaps, scales[0].levels
    level, lasting = scales[0].level(start, len(gaps)), xp.zeros_like(variance)
    if uncertainty is not None:
        variance, lasting = uncertainty.added_to(variance, means[0], gaps, ordered)

    def converted(scale: Scale, mean: Table) -> Table:
        own = scale.level(start, len(gaps)) + scale.levels.spread * mean
        # A square's mean exceeds its root's square by the variance. This root takes that off.
        root = own / xp.sqrt(xp.abs(own) + leader.spread**2 * xp.where(gaps, variance, 1))
        latent = xp.where(scale.is_linear & units.rooted, root, own)
        weight = (
            1.0
            if uncertainty is None
            else distance_weight(gaps, scale.is_linear, len(leader.profile))
        )
        return means[0] + gaps * weight * ((latent - level) / leader.spread - means[0])

    means = means[0], *map(converted, scales[1:], means[1:])
    bounds = units.centre(xp.stack([units.low, units.high])).clip(-_FAR_OFF, _FAR_OFF)
    bounds = units.to_latent(bounds).astype(level.dtype)
    surprise = xp.ones_like(standard.volatility) if energy is None else row_surprise(energy, gaps)
    return MemberPosteriors(
        means,
        variance,
        lasting,
        gaps,
        standard.volatility,
        surprise,
        level,
        leader.spread,
        leader.profile.mean(0),
        bounds,
    )


def distance_weight(gaps: Table, is_linear: ArrayLike, period: int) -> Float[Table, "T N"]:
    """Returns the factor on a later member's share of the estimate, which falls far from readings.

    The factor is 1/(1 + a/5 + d). Here a counts the rows beyond the table's first or last reading,
    since only the first member models drift. For the linear member, which knows the cycle only from
    the rows that are read, d is the squared distance to such a row, in twentieths of a cycle. For
    the autoregression, which takes a level for known however few readings it rests on, d is the
    distance to the station's nearest reading over the number of its readings.
    """
    xp = namespace(gaps)
    empty = xp.all(gaps, 1, keepdims=True)
    in_cycles = (period > 1) * nearest_readings(empty, empty).distance / (_CYCLE_HORIZON * period)
    in_records = nearest_readings(gaps, gaps).distance / (~gaps).sum(0, dtype=np.float32).clip(1)
    return 1 / (1 + rows_ahead(gaps) / _HORIZON + xp.where(is_linear, in_cycles**2, in_records))


def marginals(submodel: Submodel, inferred: Inference | None, length: int) -> Marginals:
    """The law of every entry on the latent scale. At a reading it means nothing."""
    of_core = _of_core(submodel, inferred, length)
    unobserved = of_core if submodel.unobserved is None else submodel.unobserved.marginals(of_core)
    location = _joined(submodel, of_core.location, unobserved.location, 0)
    return Marginals(
        location, _joined(submodel, of_core.scale, unobserved.scale, 1), _tails(submodel, of_core)
    )


def moments(submodel: Submodel, inferred: Inference | None, length: int) -> tuple[Table, Table]:
    """Each entry's estimate and the deviation of its error, as centred readings."""
    law = marginals(submodel, inferred, length)
    if inferred is None or not (submodel.core and submodel.core.tempered):
        return law.moments(submodel.units)
    return law.tempered(
        submodel.units, _joined(submodel, inferred.posteriors.spread, np.inf, np.inf)
    )


def draws(
    key: Array, submodel: Submodel, inferred: Inference | None, length: int, count: int
) -> Table:
    """Latent tables, (count, T, N): the prior's joint errors, each given its own law."""
    of_core = _of_core(submodel, inferred, length)
    core_keys, unobserved_keys = jax.random.split(key, (2, count))
    tables: Table = jnp.zeros((count, *of_core.location.shape), of_core.location.dtype)
    still = jax.random.normal(
        jax.random.fold_in(key, 2 * count), (count, 1, submodel.size), tables.dtype
    )
    if submodel.core is not None and inferred is not None:
        posteriors, core = inferred.posteriors, submodel.core
        wiener, known = (
            condition(core.errors_over(length), posteriors.gaps),
            _draw_count(core, length),
        )
        errors = lax.map(lambda key: wiener.draw(Gaussian(key), strictness=_FOR_TOTALS), core_keys)
        # These draws sharpen the estimate of the variance that they are divided by.
        passing = known * (posteriors.variance - posteriors.lasting) + errors.variance.sum(0)
        variance = passing / (known + count) + posteriors.lasting
        error = errors.table + sqrt_or_zero(posteriors.lasting) * still[..., core.stations]
        tables = of_core.at(error / jnp.sqrt(jnp.where(posteriors.gaps, variance, 1)))
    unobserved = tables
    if submodel.unobserved is not None:
        unobserved = jax.vmap(submodel.unobserved.draw)(unobserved_keys, tables)
    return _joined(submodel, tables, unobserved, stretched(still, _tails(submodel, of_core)))


def _of_core(submodel: Submodel, inferred: Inference | None, length: int) -> Marginals:
    """The calibrated laws of the core's stations. A reading is certain."""
    xp, core = namespace(submodel.constant), submodel.core
    if core is None or inferred is None:
        nothing = xp.zeros((length, 0), submodel.units.unit.dtype)
        return Marginals(nothing, nothing, nothing[0])
    posteriors, laws = inferred

    def ungrouped(law: Marginals, part: range) -> Marginals:
        location, scale = (
            a.reshape(len(a), length, -1).swapaxes(0, 1).reshape(length, -1)[:, : len(part)]
            for a in law[:2]
        )
        return Marginals(location, scale, xp.broadcast_to(law.tail[0], len(part)))

    whole = jax.tree.map(lambda *parts: xp.hstack(parts), *map(ungrouped, laws, core.series))
    location = xp.where(posteriors.gaps, whole.location, posteriors.means[0])
    scale, spread = xp.where(posteriors.gaps, whole.scale, 0), posteriors.spread
    return Marginals(posteriors.level + spread * location, spread * scale, whole.tail)


def _tails(submodel: Submodel, of_core: Marginals) -> Float[Table, " N"]:
    """The columns outside the core take its first one's."""
    usual = of_core.tail[0] if len(of_core.tail) else LIGHTEST_TAIL
    return _joined(submodel, of_core.tail, usual, usual)


def _joined(
    submodel: Submodel, of_core: Table, unobserved: ArrayLike, otherwise: ArrayLike
) -> Table:
    """The stations of the parts that exist, in the user's order."""
    xp = namespace(submodel.constant)
    table = xp.zeros((*of_core.shape[:-1], submodel.size), of_core.dtype) + otherwise
    for part, columns in ((submodel.core, of_core), (submodel.unobserved, unobserved)):
        if part is not None and isinstance(table, np.ndarray):
            table[..., part.stations] = columns
        elif part is not None:
            table = table.at[..., part.stations].set(columns)
    return table

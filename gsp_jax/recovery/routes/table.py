"""Conditions any prior on a table's readings, by the filter's information form.

A reading is exact, so that only the gaps are unknown; or if the prior has a nugget σ², it is a
sample with that noise.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.compiling import RUN_OFTEN, compiled
from gsp_jax.numerics.information import Information, variance_from
from gsp_jax.numerics.tracing import is_traced
from gsp_jax.priors.tables.noise import Gaussian, Noise, Signs
from gsp_jax.priors.tables.protocol import TablePrior

MOST_STEPS = 5000
NOT_CONVERGED = (
    f"the gaps could not be solved for in {MOST_STEPS} steps: they are too wide for a model this "
    "smooth, or a reading is absurdly large"
)


class _Forcing(NamedTuple):
    coloured: Float[Table, "T N"]  # Of covariance Q.
    white: Float[Table, "T N"]  # For the nugget.


class Solution(NamedTuple):
    table: Float[Table, "T N"]  # NaN if the solve did not converge.
    variance: Float[Table, "T N"]  # For a draw of the error, an unbiased estimate of its variance.
    energy: Float[Table, "T N"]  # For a mean, z∘Qz.


def posterior_mean(
    prior: TablePrior, z: Table, gaps: Table, weights: Table, tolerance: float
) -> Float[Table, "T N"]:
    """z with the mean in its gaps. What they hold now is the solver's start."""
    return solve_for_mean(prior, z, gaps, weights, tolerance).table


def solve_for_mean(
    prior: TablePrior, z: Table, gaps: Table, weights: Table, tolerance: float
) -> Solution:
    zeros = np.zeros((len(z) + prior.margin, z.shape[1]), z.dtype)
    return _solve(prior, z, _placed(prior, gaps), _Forcing(zeros, zeros), weights, tolerance)


def draw_error(
    prior: TablePrior, noise: Noise, gaps: Table, rows_alike: bool = False, strictness: float = 1
) -> Solution:
    """A draw of the mean's error. With `rows_alike`, independent rows all get the same noise."""
    gaps = jax.numpy.asarray(gaps) if isinstance(noise, Gaussian) else _placed(prior, gaps)
    forcing = _forcing(prior, noise, gaps, rows_alike)
    zeros, ones = np.zeros(gaps.shape, forcing.white.dtype), np.ones(len(gaps), forcing.white.dtype)
    return _solve(prior, zeros, gaps, forcing, ones, prior.draw_tolerance / strictness)


def posterior_variance(
    prior: TablePrior, gaps: Table, draws: int, gaussian: bool = False
) -> Float[Table, "T N"]:
    """Every entry's variance, from a fixed set of draws. It depends on the gaps' places alone."""

    def estimate(seed: Table) -> Table:
        noise = Gaussian(seed) if gaussian else Signs(seed[1:])
        return draw_error(prior, noise, gaps, rows_alike=not prior.lags).variance

    seeds = np.array([[0, number] for number in range(draws)], np.uint32)
    if is_traced((prior, gaps)):
        return jax.lax.map(estimate, seeds).mean(0)
    return functools.reduce(np.add, (np.asarray(estimate(seed)) for seed in seeds)) / draws


def _placed(prior: TablePrior, gaps: Table) -> Table:
    return gaps if prior.runs_in_numpy else jax.numpy.asarray(gaps)


@compiled("rows_alike", optimised_above=RUN_OFTEN, or_numpy=True)
def _forcing(prior: TablePrior, noise: Noise, gaps: Table, rows_alike: bool) -> _Forcing:
    xp, shape = namespace(gaps), (len(gaps) + prior.margin, gaps.shape[1])
    for_prior, for_nugget = (noise, None) if prior.nugget is None else noise.split()
    coloured = prior.perturbation(for_prior, 1 if rows_alike else shape[0])
    white = xp.zeros_like(coloured)
    if for_nugget is not None:
        white = for_nugget.draw(coloured.shape, coloured.dtype)
    return _Forcing(xp.broadcast_to(coloured, shape), xp.broadcast_to(white, shape))


@compiled(optimised_above=RUN_OFTEN, or_numpy=True)
def _solve(
    prior: TablePrior,
    z: Float[Table, "T N"],
    gaps: Bool[Table, "T N"],
    forcing: _Forcing,
    weights: Float[Table, " T"],
    tolerance: float,
) -> Solution:
    """Changes z until Qz equals the forcing wherever z is unknown."""
    xp, length, margin = namespace(z), len(z), ((0, prior.margin), (0, 0))
    z, gaps = xp.pad(z, margin), xp.pad(gaps, margin, constant_values=True)
    unknown, b = gaps, xp.asarray(forcing.coloured - prior.precision(z, weights))
    nugget = trust = xp.zeros((), z.dtype)
    if prior.nugget is not None:
        unknown, nugget = xp.ones_like(gaps), prior.nugget
        trust = xp.where(gaps, 0, 1 / nugget)
        b += trust * nugget**0.5 * forcing.white
    alone = unknown / (prior.diagonal(len(z)) + trust)
    information = Information(
        lambda x: prior.precision(x, weights) + trust * x, prior.preconditioner(gaps), alone
    )
    x = information.solve(b, tolerance, MOST_STEPS)
    variance = variance_from(x, x - alone * b, alone, xp.asarray(prior.exact_rows(len(z)))) + nugget
    table = z + gaps * (x + nugget**0.5 * forcing.white)
    energy = table * prior.precision(table, weights)
    return Solution(table[:length], (gaps * variance)[:length], energy[:length])

"""Conditions any prior on a table's readings, by the filter's information form.

A reading is exact, so that only the gaps are unknown; or if the prior has a nugget σ², it is a
sample with that noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from gsp_jax.filling.model.prior import TablePrior
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.tracing import (
    RUN_OFTEN,
    RUN_ONCE,
    compiled_by_size,
    is_traced,
    mapped,
)
from gsp_jax.recovery.information import Information, variance_from

MOST_STEPS = 5000
NOT_CONVERGED = (
    f"the gaps could not be solved for in {MOST_STEPS} steps: they are too wide for a model this "
    "smooth, or a reading is absurdly large"
)


class _Noise(NamedTuple):
    forcing: Float[Table, "T N"]  # Of covariance Q.
    white: Float[Table, "T N"]  # For the nugget.


class Solution(NamedTuple):
    table: Float[Table, "T N"]  # NaN if the solve did not converge.
    variance: Float[Table, "T N"]  # For a draw of the error, an unbiased estimate of its variance.


def fixed_key(use: int, number: int) -> np.ndarray:
    """A raw key that takes no compiling, and is the same whatever generator JAX is set to."""
    return np.array([use, number], np.uint32)


def posterior_mean(
    prior: TablePrior, z: Table, gaps: Table, weights: Table, tolerance: float
) -> Float[Table, "T N"]:
    """z with the mean in its gaps. What they hold now is the solver's start."""
    zeros = np.zeros(z.shape, z.dtype)
    return _solve(prior, z, gaps, _Noise(zeros, zeros), weights, tolerance).table


def draw_error(
    prior: TablePrior, key: Table, gaps: Table, rows_alike: bool = False, strictness: float = 1
) -> Solution:
    """A draw of the mean's error. With `rows_alike`, independent rows all get the same noise."""
    noise = _noise(prior, key, gaps, rows_alike)
    zeros, ones = np.zeros(gaps.shape, noise.white.dtype), np.ones(len(gaps), noise.white.dtype)
    return _solve(prior, zeros, gaps, noise, ones, prior.draw_tolerance / strictness)


def posterior_variance(prior: TablePrior, gaps: Table, draws: int) -> Float[Table, "T N"]:
    """Every entry's variance, from a fixed set of draws. It depends on the gaps' places alone."""

    def estimate(key: Table) -> Table:
        return draw_error(prior, key, gaps, rows_alike=not prior.lags).variance

    keys = np.stack([fixed_key(0, number) for number in range(draws)])
    return _average(mapped(estimate, keys, is_traced((prior, gaps))))


@compiled_by_size(RUN_ONCE)
def _average(tables: Table) -> Table:
    return tables.mean(0)


@compiled_by_size(RUN_OFTEN, "rows_alike")
def _noise(prior: TablePrior, key: Table, gaps: Table, rows_alike: bool) -> _Noise:
    if key.dtype == np.uint32:
        key = jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")
    prior_key, nugget_key = (key, None) if prior.nugget is None else jax.random.split(key)
    forcing = prior.perturbation(jnp.asarray(prior_key), 1 if rows_alike else len(gaps))
    white = jnp.zeros_like(forcing)
    if nugget_key is not None:
        white = jax.random.normal(nugget_key, forcing.shape, forcing.dtype)
    return _Noise(jnp.broadcast_to(forcing, gaps.shape), jnp.broadcast_to(white, gaps.shape))


@compiled_by_size(RUN_OFTEN)
def _solve(
    prior: TablePrior,
    z: Float[Table, "T N"],
    gaps: Bool[Table, "T N"],
    noise: _Noise,
    weights: Float[Table, " T"],
    tolerance: float,
) -> Solution:
    """Changes z until Qz equals the forcing wherever z is unknown."""
    unknown, forcing = gaps, noise.forcing
    nugget = trust = jnp.zeros((), z.dtype)
    if prior.nugget is not None:
        unknown, nugget = jnp.ones_like(gaps), jnp.asarray(prior.nugget)
        trust = jnp.where(gaps, 0, 1 / nugget)
        forcing += trust * jnp.sqrt(nugget) * noise.white
    alone = jnp.asarray(unknown / (prior.diagonal(len(z)) + trust))
    information = Information(
        lambda x: jnp.asarray(prior.precision(x, weights) + trust * x),
        prior.preconditioner(gaps),
        alone,
    )
    b = jnp.asarray(forcing - prior.precision(z, weights))
    x = information.solve(b, tolerance, MOST_STEPS)
    variance = (
        variance_from(x, x - alone * b, alone, jnp.asarray(prior.exact_rows(len(z)))) + nugget
    )
    return Solution(z + gaps * (x + nugget**0.5 * noise.white), gaps * variance)

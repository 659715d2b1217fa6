"""Theorem 2 for a table of times × stations, in the information form, by conjugate gradients.

A reading is exact, so that only the gaps are unknown; or if the prior has a nugget σ², it is a
sample with that noise. Draws come from solving with a perturbed right-hand side, and variances from
a Rao–Blackwellised mean of the draws' squares.

References:
    Papandreou and Yuille (2010), "Gaussian sampling by local perturbations". NeurIPS 23.
    Sidén, Lindgren, Bolin and Villani (2018), "Efficient covariance approximations for large sparse
        precision matrices". https://arxiv.org/abs/1705.08656
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from gsp_jax.numerics import loops
from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.compiling import RUN_OFTEN, compiled
from gsp_jax.numerics.conjugate_gradients import Operator, conjugate_gradients
from gsp_jax.numerics.threads import LARGE, MOST_THREADS, in_parallel
from gsp_jax.numerics.tracing import is_traced, nan_unless
from gsp_jax.priors.tables.base import TablePrior
from gsp_jax.priors.tables.noise import Gaussian, Noise, Rademacher
from gsp_jax.recovery.routes.information import variance_from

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


class TableWiener:
    """A table's prior, conditioned on the entries that are not gaps."""

    def __init__(self, prior: TablePrior, gaps: Bool[Table, "T N"]) -> None:
        self.prior, self.gaps = prior, gaps if prior.runs_in_numpy else jax.numpy.asarray(gaps)

    @property
    def gains_by_threads(self) -> bool:
        """Whether its solves run in NumPy, on tables so large that Python's lock is mostly free."""
        leaves = jax.tree.leaves((self.prior, self.gaps))
        return namespace(*leaves) is np and self.gaps.size >= LARGE

    def estimate(self, z: Table, tolerance: float, weights: Table | None = None) -> Solution:
        """z with the posterior mean in its gaps. What they hold now is the solver's start."""
        zeros = np.zeros((len(z) + self.prior.margin, z.shape[1]), z.dtype)
        weights = np.ones(len(z), z.dtype) if weights is None else weights
        return _solve(self.prior, z, self.gaps, _Forcing(zeros, zeros), weights, tolerance)

    def draw(self, noise: Noise, rows_alike: bool = False, strictness: float = 1) -> Solution:
        """A draw of the mean's error. With `rows_alike`, independent rows get the same noise."""
        prior = self.prior
        gaps = jax.numpy.asarray(self.gaps) if isinstance(noise, Gaussian) else self.gaps
        forcing = _forcing(prior, noise, gaps, rows_alike)
        zeros, ones = (
            np.zeros(gaps.shape, forcing.white.dtype),
            np.ones(len(gaps), forcing.white.dtype),
        )
        return _solve(prior, zeros, gaps, forcing, ones, prior.draw_tolerance / strictness)

    def variance(self, draws: int, gaussian: bool = False) -> Float[Table, "T N"]:
        """Estimates every entry's variance, which depends only on the gaps, from fixed draws."""

        def estimate(seed: Table) -> Table:
            noise = Gaussian(seed) if gaussian else Rademacher(seed[1:])
            return self.draw(noise, rows_alike=not self.prior.lags).variance

        seeds = np.array([[0, number] for number in range(draws)], np.uint32)
        if is_traced((self.prior, self.gaps)):
            return jax.lax.map(estimate, seeds).mean(0)
        threads = self.gains_by_threads and not gaussian

        def total(group: np.ndarray) -> np.ndarray:
            return functools.reduce(np.add, (np.asarray(estimate(seed)) for seed in group))

        # The groups are the same on any machine, so that the sum is rounded alike.
        groups = np.array_split(seeds, min(draws, MOST_THREADS))
        return functools.reduce(np.add, in_parallel(total, groups, threads)) / draws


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

    def information_times(x: Array) -> Array:
        return trust * x + prior.precision(x, weights)

    x = _unit_diagonal_solve(information_times, prior.preconditioner(gaps), alone, b, tolerance)
    variance = variance_from(x, x - alone * b, alone, xp.asarray(prior.exact_rows(len(z)))) + nugget
    table = z + gaps * (x + nugget**0.5 * forcing.white)
    energy = table * prior.precision(table, weights)
    return Solution(table[:length], (gaps * variance)[:length], energy[:length])


def _unit_diagonal_solve(
    times: Operator, rough_inverse: Operator, alone: Array, b: Array, tolerance: float
) -> Array:
    """J⁻¹b to a relative residual, or NaN. `alone` is 1/Jᵢᵢ, or 0 for an entry that is known.

    J is scaled to a unit diagonal, so that the tolerance means the same at every entry.
    """
    xp, unknown = namespace(b), alone > 0
    scale = unknown * xp.where(unknown, alone, 1) ** 0.5
    unscale = unknown / xp.where(unknown, scale, 1)

    def on_column(f: Operator) -> Operator:
        return lambda column: f(column.reshape(b.shape)).reshape(-1, 1)

    def inverse(matvec: Operator, rhs: Array) -> Array:
        precondition = on_column(lambda r: unscale * rough_inverse(unscale * r))
        column = (unknown * rhs).reshape(-1, 1)
        x, converged, _ = conjugate_gradients(
            on_column(matvec), precondition, column, tolerance, MOST_STEPS
        )
        x = x.reshape(b.shape)
        return xp.where(converged, x, np.nan) if xp is np else nan_unless(converged, x)

    def scaled(x: Array) -> Array:
        return scale * times(scale * x)

    if xp is np:
        return scale * inverse(scaled, scale * b)
    return scale * loops.linear_solve(scaled, scale * b, inverse, symmetric=True)

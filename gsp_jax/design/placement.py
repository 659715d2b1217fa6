"""Chooses where to measure: optimal design by greedy picks, pivoted QR and exchanges.

References:
    Manohar, Brunton, Kutz and Brunton (2018), "Data-driven sparse sensor placement for
        reconstruction". https://doi.org/10.1109/MCS.2018.2810460
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from gsp_jax.design.criteria import (
    Criterion,
    CriterionName,
    Entropy,
    MeanError,
    WorstError,
    criterion_of,
)
from gsp_jax.design.error import Error, Picks, error_of
from gsp_jax.design.low_rank import Factor, low_rank
from gsp_jax.design.search import Choices, Plan, greedy, is_picked, tabu_search
from gsp_jax.graphs.basis import FastBasis
from gsp_jax.graphs.fourier import Graph, fourier_basis, vertex_count
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics import checks, loops
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import is_traced
from gsp_jax.priors.covariance import covariance_matrix, is_psd
from gsp_jax.recovery.conditioning import is_dense
from gsp_jax.recovery.posterior import Conditional
from gsp_jax.recovery.problem import checked_noise
from gsp_jax.recovery.sampling import Indices
from gsp_jax.signals.kernels import Kernel, PatternedKernel

_COST_EXPONENTS = (0.0, 0.25, 0.5, 1.0, 2.0)  # Under a budget: from the most gain to the cheapest.


@takes_graph
def select_vertices(
    L: Graph,
    cov_x: Kernel,
    cov_noise: ArrayLike,
    count: int,
    *,
    installed: Indices = (),
    forbidden: Indices = (),
    return_mse: bool = False,
    refine: bool = False,
    costs: ArrayLike | None = None,
    budget: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    criterion: CriterionName = "mse",
) -> Array | tuple[Array, Array]:
    """Chooses the vertices at which to measure, so that the Wiener filter's error is least.

    The picks are greedy. With Σ the error's covariance so far, the default criterion takes the
    vertex j with the largest sum over i of |Σᵢⱼ|²/(Σⱼⱼ + σⱼ²), and updates Σ by rank one. Greedy
    picks are seldom the best set, so pass `refine=True` once their number is settled.

    On a sparse graph or a fast basis of over 4,096 vertices, no N×N matrix is formed. The leading
    modes of a PSD or a posterior stand for it, and the rest counts as noise.

    Args:
        L: The (N, N) Laplacian, dense or sparse, or its basis.
        cov_x: A PSD, an (N, N) covariance, or a posterior's covariance.
        cov_noise: A sensor's noise variance: one for all, or one for each of the N vertices.
        count: How many vertices to add. Under a budget, the most.
        installed: Vertices that are measured already. They are not picked again.
        forbidden: Vertices that are never picked.
        return_mse: Whether to return the errors too.
        refine: Whether then to search among swaps, from those picks and from pivoted QR's. The
            whole set is better, but its first few are no longer the greedy plan for that many.
        costs: What a new sensor costs, one number or (N,). Installed ones are paid for.
        budget: The most that the picks may cost together. Several trades of gain against cost are
            tried, and the best set is kept.
        weights: How much each vertex's variance counts, (N,). Any vertex may still be picked.
        criterion: What to minimise: "mse", the weighted mean of the variances; "worst", the largest
            weighted variance; or "entropy", that of the posterior, which takes no weights.

    Returns:
        The new vertices in order, (count,), and if asked, the weighted mean of the variances after
        each, whatever the criterion. They are fewer if the budget runs out. Under a trace, a pick
        that cannot be made is −1, with an error of NaN.

    Raises:
        ValueError: If too few vertices are free, only one of `costs` and `budget` is given, an
            argument is bad, or the work would not fit in memory.

    Examples:
        >>> path = gsp.laplacian(gsp.grid_graph(1, 9))
        >>> picks = gsp.select_vertices(path, gsp.HeatKernel(2.0), 0.01, 3, refine=True)
        >>> sorted(picks.tolist())
        [1, 4, 7]
    """
    size, count = vertex_count(L), checks.integer(count, "count", 0)
    kept = checks.indices(installed, "installed", size)
    barred = checks.indices(forbidden, "forbidden", size)
    free = size if is_traced((kept, barred)) else size - len(np.union1d(kept, barred))
    if count > free and budget is None:
        raise ValueError(
            f"count is {count}, but only {free} vertices are neither installed nor forbidden"
        )
    purpose = criterion_of(criterion, None if weights is None else _weights(weights, size))
    prior: Factor | Array
    is_kernel = isinstance(L, SparseLaplacian | FastBasis) and callable(cov_x)
    if (is_kernel or isinstance(cov_x, Conditional)) and not is_dense("design", size):
        prior = low_rank(L, cov_x, count + len(kept))
        noise = _sensor_noise(cov_noise, size, prior.F.dtype)
    else:
        prior = _covariance(L, cov_x)
        noise = _sensor_noise(cov_noise, size, prior.dtype)
    prices = _prices(costs, budget, size)
    plan = _search(prior, noise, purpose, kept, barred, prices, count, bool(refine))
    if prices is not None and not is_traced(plan):
        made = int((np.asarray(plan.picks) >= 0).sum())
        plan = Plan(plan.picks[:made], plan.errors[:made])
    return (plan.picks, plan.errors) if return_mse else plan.picks


def _weights(given: ArrayLike, size: int) -> Array:
    """Checks the vertices' weights, and scales them to a mean of 1."""
    weights = checks.nonnegative(given, "weights", "a weight")
    if weights.shape != (size,):
        raise ValueError(f"weights must have shape ({size},), not {weights.shape}")
    weights = checks.screen(weights, checks.host(weights).max() > 0, "weights must not all be 0")
    return weights / weights.mean()


def _prices(
    costs: ArrayLike | None, budget: ArrayLike | None, size: int
) -> tuple[Array, Array] | None:
    if costs is None and budget is None:
        return None
    if costs is None or budget is None:
        raise ValueError("costs and budget go together: give both")
    costs = checks.nonnegative(costs, "costs", "a cost")
    if costs.shape not in ((), (size,)) or np.ndim(budget):
        raise ValueError(f"costs must be one number or have shape ({size},), and budget one number")
    return costs, checks.nonnegative(budget, "budget", "a budget")


def _sensor_noise(cov_noise: ArrayLike, size: int, dtype: np.dtype) -> Array:
    noise = checked_noise(cov_noise, size, dtype)
    if noise.ndim == 2:
        raise ValueError("cov_noise must be a scalar or one variance for each vertex")
    return noise


def _covariance(L: Graph, cov_x: Kernel) -> Array:
    size = vertex_count(L)
    step = f"choosing among {size:,} vertices"
    require_memory(3 * size**2, float, step, "give a sparse L and a PSD that is a function")
    cov = covariance_matrix(fourier_basis(L) if is_psd(cov_x) else L, cov_x)
    if isinstance(cov_x, PatternedKernel):
        patterns = checks.matrix(cov_x.patterns, "the patterns of cov_x", size)
        return cov_x.share * cov + patterns @ patterns.T
    return cov


@compiled("count", "refine")
def _search(
    prior: Factor | Array,
    noise: Array,
    criterion: Criterion,
    installed: Array,
    forbidden: Array,
    prices: tuple[Array, Array] | None,
    count: int,
    refine: bool,
) -> Plan:
    error = error_of(prior, noise)
    size, taken = len(error.noise), jnp.concatenate([installed, forbidden])
    error, _ = loops.scan(lambda error, vertex: (error.measured(vertex), None), error, installed)
    criterion = jax.tree.map(lambda weights: weights.astype(error.noise.dtype), criterion)
    free = ~is_picked(taken, size) & ((taken >= 0) & (taken < size)).all()
    zero = jnp.zeros_like(error.noise[0])
    choices = Choices.of(free, *(prices or (zero, zero)))
    if count and (prices or refine or isinstance(criterion, WorstError)):
        cost_exponents = jnp.array(
            _COST_EXPONENTS if prices else _COST_EXPONENTS[:1], choices.costs.dtype
        )
        best = _best_set(
            *lax.stop_gradient((error, criterion, choices)), count, cost_exponents, refine
        )
        choices = Choices.of(is_picked(best, size), zero, zero)  # To put the most useful first.
    return greedy(error, criterion, choices, count)


def _best_set(
    error: Error,
    criterion: Criterion,
    choices: Choices,
    count: int,
    cost_exponents: Array,
    refine: bool,
) -> Picks:
    def by(guide: Criterion) -> Array:
        return lax.map(
            lambda cost_exponent: greedy(error, guide, choices, count, cost_exponent).picks,
            cost_exponents,
        )

    sets = by(criterion)
    if isinstance(criterion, WorstError):  # Neither greedy rule is always the better one for it.
        sets = jnp.vstack([sets, by(MeanError(criterion.weights))])
    if refine:
        # The largest variance of exact samples of the strongest modes is the pivot of their QR.
        by_qr = greedy(error.leading(count), Entropy(), choices, count).picks
        search = functools.partial(tabu_search, error, criterion, choices)
        sets = lax.map(search, jnp.vstack([sets, by_qr]))

    def loss(picks: Picks) -> Array:
        left, innovations = error.measured_at_all(picks)
        return criterion.loss(left, innovations, picks)

    return sets[lax.map(loss, sets).argmin()]

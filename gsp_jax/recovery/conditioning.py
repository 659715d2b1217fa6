"""`condition` conditions any prior on samples, by the route that suits them.

Every estimate of a signal, a table or a map is Theorem 2, x̃ = ΓS·(S*ΓS + Γη)⁺·y, and a route is a
method of computing it. The sizes at which methods change are all here. The choice rests on types
and shapes. It reads a value only to find a quicker way; where that value is traced, it takes a
route that serves whatever the value turns out to be.

References:
    Hara, Tanaka and Eldar, "Graph signal sampling under stochastic priors".
        https://arxiv.org/abs/2206.00382
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, TypeAlias, cast, get_args, overload

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from gsp_jax.graphs.assembly import Plan
from gsp_jax.graphs.basis import FastBasis
from gsp_jax.graphs.coarsening import SMALLEST_COARSENED
from gsp_jax.numerics import checks
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.fixed import Fixed
from gsp_jax.numerics.tracing import is_traced, number_type
from gsp_jax.priors.covariance import Covariance, SparseStationary, Stationary
from gsp_jax.priors.points import PointCovariance
from gsp_jax.priors.tables.base import TablePrior
from gsp_jax.recovery.drift import UNDETERMINED, WienerWithMean, with_mean
from gsp_jax.recovery.operators import Folding, Sampler, Selection, is_pointwise
from gsp_jax.recovery.problem import Problem
from gsp_jax.recovery.result import Recovery
from gsp_jax.recovery.routes.cholesky import CholeskyWiener, SparseProblem, cholesky_wiener, plan_of
from gsp_jax.recovery.routes.dense import dense_wiener
from gsp_jax.recovery.routes.host import HostWiener
from gsp_jax.recovery.routes.information import (
    information_wiener,
    product_wiener,
)
from gsp_jax.recovery.routes.iterative import FIT_WITHOUT, SIMULATE, IterativeWiener
from gsp_jax.recovery.routes.samples import sample_wiener
from gsp_jax.recovery.routes.spectral import spectral_wiener
from gsp_jax.recovery.routes.table import TableWiener
from gsp_jax.recovery.updated import Updated
from gsp_jax.signals.expansion import TOLERANCE

RouteName: TypeAlias = Literal["dense", "spectral", "information", "sparse", "product", "cholesky"]
Route: TypeAlias = Callable[[Problem], Any]
"""It designs the filter for a problem."""

MAX_STEPS = 2000

LARGEST_DENSE = {
    "entries": 2**22,  # N·K, of a fast basis's rows. Beyond this its transforms are quicker.
    "moments": 256,  # Samples. Their Chebyshev moments take up to 2,049 matrices of K×K.
    "design": 4096,  # Vertices to choose among. The eigenvectors of more take minutes.
    "posterior": 4096,  # Vertices of a fast basis. Each update of its square root takes N³.
    "map": 1000,  # Stations. The cost at each place grows with their square,
    "map's likelihood": 400,  # and that of each step of the fit with their cube.
    "table without a graph": 3000,  # Stations, whose covariance is learned as a full matrix,
    "prior": 1500,  # as it is by `fit_prior` on a sparse graph of so many,
    "table": 500,  # and by `fill`, which takes N³ for each of many steps.
}

_LEAST_COVER = 0.05  # With a smaller share of the vertices sampled, a solve among them is quick.
_SMALLEST_MULTILEVEL = 20_000  # Fewer vertices are solved for sooner than the levels would compile.
# A column's whole Chebyshev series or solve takes about as long, for each entry of L, as this many
# operations of a factorisation. A fit by scoring takes about as many columns as the moments may.
_OPERATIONS_A_COLUMN = 10_000
_EASY_CONDITION = 500  # The two iterative routes take about as long at this condition number.
_EVEN_NOISE = 100  # The ratio of variances up to which one constant stands for all the samples.


@overload
def condition(prior: TablePrior, S: Table) -> TableWiener: ...
@overload
def condition(prior: PointCovariance, S: object, noise: ArrayLike = ...) -> HostWiener: ...
@overload
def condition(
    prior: Covariance | SparseStationary,
    S: Sampler,
    noise: ArrayLike,
    W: Sampler | None = ...,
    *,
    mean: ArrayLike | None = ...,
    drift: ArrayLike | None = ...,
    route: RouteName | None = ...,
    tolerance: float = ...,
    max_steps: int = ...,
) -> Recovery: ...
def condition(
    prior: Any,
    S: Any,
    noise: Any = 0.0,
    W: Sampler | None = None,
    *,
    mean: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    route: RouteName | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Recovery | TableWiener | HostWiener:
    """The Wiener filter of a prior for these samples: Theorem 2, or with W, Theorem 1.

    Args:
        prior: On a graph, on points, or on a table of times × stations.
        S: For those in turn: a sampler, the points that were read, or the table's gaps.
        noise: The samples' variance. A table's prior holds its own.
        W: This and the rest are as in `wiener_filter`, and are for a prior on a graph.
    """
    null = None
    if isinstance(prior, Stationary) and prior.null_precision is not None:
        prior, null = prior.without_null_space()
        if W is not None:
            noise, null = checks.screen(noise, checks.host(null.precision) > 0, UNDETERMINED), None
    problem = Problem(prior, S, noise, W)
    wiener = choose_route(problem, route, tolerance, max_steps)(problem)
    if mean is None and drift is None and null is None:
        return wiener
    return with_mean(wiener, mean, drift, null)


def is_dense(purpose: str, size: int) -> bool:
    """Whether a problem is small enough for full matrices. The purposes are in `LARGEST_DENSE`."""
    return size <= LARGEST_DENSE[purpose]


def has_dense_posterior(p: Problem) -> bool:
    if isinstance(p.prior, Stationary) and isinstance(p.prior.graph, FastBasis):
        return is_dense("posterior", p.S.size)
    return not isinstance(p.prior, SparseStationary)


def choose_route(
    p: Problem,
    asked: RouteName | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Route:
    """The route that is asked for, or else the quickest that can serve.

    Raises:
        ValueError: If the route cannot serve. It says why.
    """
    if isinstance(p.prior, TablePrior):
        return lambda p: TableWiener(p.prior, p.S)
    if isinstance(p.prior, PointCovariance):
        return lambda p: HostWiener(p.prior, p.S, p.noise)
    if asked not in (None, *get_args(RouteName)):
        raise ValueError(f"route must be one of {get_args(RouteName)}, or None, not {asked!r}")
    name = asked or quickest_route(p)
    accuracy: dict[str, Any] = {"tolerance": tolerance, "max_steps": max_steps}
    if obstacle := _obstacle(name, p):
        raise ValueError(f"the {name} route cannot serve: {obstacle}")
    match name:
        case "dense":
            return dense_wiener
        case "spectral":
            return functools.partial(spectral_wiener, simulates=_is_large_fast_basis(p))
        case "information":
            suits = _suits_precision(p)
            is_white = ~suits if is_traced(suits) else False
            return functools.partial(information_wiener, is_white=is_white, **accuracy)
        case "cholesky":
            plan = plan_of(p, "leave the route to be chosen")
            return functools.partial(cholesky_wiener, plan=plan, **accuracy)
        case "product" if _is_evenly_sampled(p):
            return functools.partial(product_wiener, **accuracy)
    return functools.partial(sample_wiener, **accuracy)


def quickest_route(p: Problem) -> RouteName:
    if not isinstance(p.prior, SparseStationary):
        if not _obstacle("spectral", p):
            return "spectral"
        return "product" if _is_large_fast_basis(p) and not _obstacle("product", p) else "dense"
    if _obstacle("information", p):
        return "sparse"
    if is_traced(suits := _suits_precision(p)):
        return "information"
    assert p.prior.form is not None
    is_large = p.S.size >= _SMALLEST_MULTILEVEL and _is_covered(p.S)
    is_worth_it = p.prior.form.is_polynomial or (is_large and not _is_well_conditioned(p))
    return "information" if suits and is_worth_it else "sparse"


def _obstacle(name: RouteName, p: Problem) -> str | None:
    """What keeps a route from serving, if anything does."""
    prior, sides = p.prior, [p.S, p.W or p.S]
    is_sparse = isinstance(prior, SparseStationary)
    needs_sparse = "it needs a sparse L, as gsp.laplacian makes of a SciPy matrix, and a kernel"
    needs: dict[str, object] = {}
    match name:
        case "spectral":
            needs = {
                "S must be a SpectralSampling, and so must any W": all(
                    isinstance(s, Folding) for s in sides
                ),
                "cov_x must be a PSD, and not a matrix": isinstance(prior, Stationary),
                "cov_noise must be variances, and not a matrix": p.noise.ndim < 2,
                "W must have as many columns as S": sides[0].count == sides[1].count,
            }
        case "product":
            needs = {
                "L must be a path_basis, a ring_basis or a product_basis": isinstance(
                    prior.graph, FastBasis
                ),
                "cov_x must be a PSD, and not a matrix": isinstance(prior, Stationary),
                "S and W must be vertices or sparse matrices": all(
                    isinstance(s, Selection) for s in sides
                ),
                "L, cov_noise and a sparse matrix must be real": not jnp.issubdtype(
                    number_type(
                        (prior.graph, p.noise, [getattr(s, "weights", None) for s in sides])
                    ),
                    jnp.complexfloating,
                ),
            }
        case "information" | "cholesky":
            needs = {
                needs_sparse: is_sparse,
                "cov_x must be a MaternKernel, a PrecisionKernel or a product of those": is_sparse
                and prior.form,
                "S must have no kernel, and cov_noise be no matrix": not p.S.kernel
                and p.noise.ndim < 2,
            }
            if name == "cholesky" and all(needs.values()):
                needs = _needs_of_a_factor(p)
        case "sparse":
            needs = {
                needs_sparse: is_sparse,
                'cov_x is infinite at λ = 0: pass route="dense", or give a PrecisionKernel with '
                "variances for cov_noise and no kernel in S": not is_sparse
                or is_traced(prior.psd)
                or np.isfinite(prior.psd.values).all(),
            }
    return next((need for need, is_met in needs.items() if not is_met), None)


def _needs_of_a_factor(p: SparseProblem) -> dict[str, object]:
    L, form = p.prior.graph, p.prior.form
    assert form is not None
    is_large = L.shape[0] > SMALLEST_COARSENED
    return {
        "a MaternKernel's nu must be a whole number, from 1 to 6": all(
            isinstance(exponent, Fixed) or is_traced(exponent) for _, exponent in form.powers
        ),
        "L must come from a matrix whose pattern is not traced": L.pattern or not is_large,
        "a sparse S must have a pattern that is not traced: close over it, or pass a filter that "
        'was made with route="cholesky"': not (is_large and p.S.samples is not None)
        or not is_traced((p.S.vertices, p.S.samples)),
    }


def cheap_plan(p: SparseProblem) -> Plan | None:
    """Plans a factorisation, if one surely exists and is quicker than solving column by column."""
    if _obstacle("cholesky", p) or not (p.prior.form and p.prior.form.is_whole):
        return None
    try:
        plan = plan_of(p, "")
    except ValueError:
        return None
    L, columns = p.prior.graph, min(p.S.count, LARGEST_DENSE["moments"])
    entries = L.shape[0] + L.slot_values.size + L.list_values.size
    is_quicker = plan.symbolic.operations <= _OPERATIONS_A_COLUMN * entries * columns
    return plan if is_quicker or plan.is_dense or p.prior.may_be_intrinsic else None


def plan_for_likelihood(recovery: Recovery) -> Plan | None:
    """Plans the likelihood's factorisation, or returns None if the recovery's own route serves.

    On a sparse graph, that route takes N×K numbers.
    """
    if (p := _unfactorised(recovery)) is None or _obstacle("cholesky", p):
        return None
    return cheap_plan(p) if is_dense("entries", p.S.size * p.S.count) else plan_of(p, FIT_WITHOUT)


def plan_for_variances(recovery: Recovery) -> Plan | None:
    """Plans the variances' factorisation, or returns None if the recovery's own route serves."""
    if (p := _unfactorised(recovery)) is None or p.W is not None:
        return None
    if obstacle := _obstacle("cholesky", p):
        raise TypeError(f"for an exact error on a sparse graph, {obstacle}; or else {SIMULATE}")
    return plan_of(p, SIMULATE, for_likelihood=False)


def factorised(recovery: Recovery, plan: Plan | None) -> Recovery:
    """The same filter by the Cholesky route, if there is a plan for that."""
    if plan is None:
        return recovery
    if isinstance(recovery, Updated):
        return dataclasses.replace(recovery, whole=cast(Any, factorised(recovery.whole, plan)))
    wiener = unwrapped(recovery)
    exact = cholesky_wiener(wiener.problem, plan, wiener.tolerance, wiener.max_steps)
    return recovery.around(exact) if isinstance(recovery, WienerWithMean) else exact


def with_fewer(recovery: WienerWithMean, kept: np.ndarray) -> WienerWithMean:
    """The same filter with W free and no known mean, and with only those samples present."""
    wiener, drift = unwrapped(recovery), recovery.drift
    prior, S, noise = wiener.problem.prior, wiener.problem.S, wiener.problem.noise
    mask = kept if S.mask is None else kept & S.mask
    noise = checks.masked(noise, kept if noise.ndim == 1 else np.outer(kept, kept))
    p = Problem(prior, dataclasses.replace(S, mask=mask), noise)
    if isinstance(wiener, CholeskyWiener):
        wiener = cholesky_wiener(p, wiener.plan, wiener.tolerance, wiener.max_steps)
    else:
        wiener = choose_route(p)(p)
    drift = drift and drift._replace(samples=checks.masked(drift.samples, mask))
    return WienerWithMean(wiener, None, None, drift, recovery.given).around(wiener)


def unwrapped(recovery: Recovery) -> Any:
    """The route's own filter, without what is wrapped around it."""
    whole = recovery.whole if isinstance(recovery, Updated) else recovery
    return whole.wiener if isinstance(whole, WienerWithMean) else whole


def _unfactorised(recovery: Recovery) -> SparseProblem | None:
    """The problem of a filter that solves on a sparse graph by iteration."""
    wiener = unwrapped(recovery)
    iterates = isinstance(wiener, IterativeWiener) and not isinstance(wiener, CholeskyWiener)
    is_sparse = iterates and isinstance(wiener.problem.prior, SparseStationary)
    return wiener.problem if is_sparse else None


def _is_large_fast_basis(p: Problem) -> bool:
    return isinstance(p.prior.graph, FastBasis) and not is_dense("entries", p.S.size * p.S.count)


def _is_covered(S: Selection) -> bool:
    return len(S.vertices) >= _LEAST_COVER * S.size


def _suits_precision(p: Problem[SparseStationary, Selection]) -> Any:
    """Whether the multilevel solver takes fewer steps than one among the samples. It may be traced.

    It does up to the second power of L. With enough samples it does up to the third, or for a
    polynomial the fourth; and for an intrinsic prior there is no other way.
    """
    form, psd = p.prior.form, checks.host(p.prior.psd.values)
    assert form is not None
    suits = checks.host(form.degree) <= (3 + form.is_polynomial if _is_covered(p.S) else 2)
    if is_traced(suits) or not is_traced(psd):
        suits &= psd.min() > 0  # A PSD of 0 has no precision.
    if p.prior.may_be_intrinsic and (is_traced(suits) or not suits):
        suits |= psd[0] == np.inf
    return suits


def _is_well_conditioned(p: Problem[SparseStationary, Selection]) -> bool:
    """Whether the covariance of the samples is known to be so. A solve with it is then quick."""
    psd, noise = map(checks.host, (p.prior.psd.values, p.noise))
    if is_traced((psd, noise)):
        return False
    return bool(psd.max() < _EASY_CONDITION * (psd.min() + noise.min()))


def _is_evenly_sampled(p: Problem) -> bool:
    """Whether the samples are many plain vertices with about equal noise, as far as can be seen."""
    if not is_pointwise(p.S) or p.S.kernel or p.noise.ndim == 2 or not _is_covered(p.S):
        return False
    if is_traced((p.noise, p.S.mask)):
        return p.noise.ndim == 0
    noise = np.asarray(p.noise)
    noise = noise if p.S.mask is None or not noise.ndim else noise[np.asarray(p.S.mask)]
    return bool(noise.size and 0 < noise.max() <= _EVEN_NOISE * noise.min())

"""What can be asked of a recovery."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from gsp_jax.graphs.assembly import Plan
from gsp_jax.graphs.laplacian import Sparse
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled, is_outermost
from gsp_jax.numerics.linalg import hermitian_part, one_if_zero
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import is_traced, nan_unless, number_type, own_settings
from gsp_jax.recovery.conditioning import factorised, plan_for_likelihood, plan_for_variances
from gsp_jax.recovery.operators import Sampler, padded_to
from gsp_jax.recovery.result import LeftOut, Recovery
from gsp_jax.recovery.routes.cholesky import CholeskyWiener
from gsp_jax.recovery.sampling import VertexSampling, resolve


@own_settings
def reconstruct(recovery: Recovery, y: ArrayLike) -> Inexact[Array, "*batch N"]:
    """The recovered signals WHy; or with a mean m, m + WH·(y − S*m).

    Args:
        recovery: From `wiener_filter` or another linear method.
        y: Samples, (..., K). One that the sampling's mask marks absent may hold anything.

    Returns:
        Signals, (..., N).
    """
    y = checked_samples(recovery, y)
    is_concrete = is_outermost() and not is_traced((recovery, y))
    if is_concrete and (rounded := recovery._rounded_up()) is not recovery:
        recovery, y = rounded, padded_to(rounded._count, y, -1)
    return reported(_reconstruct(recovery, y), recovery)


@own_settings
def draw_posterior(
    key: PRNGKeyArray, wiener: Recovery, y: ArrayLike, count: int
) -> Inexact[Array, "count *batch N"]:
    """Draws signals from their Gaussian distribution given the samples.

    Their mean is `reconstruct`'s and their variance `error_variance`, for W free: the posterior
    does not depend on W. They are circular complex if anything in the problem or y is complex.

    Args:
        key: A random key.
        wiener: From `wiener_filter`.
        y: Samples, (..., K).
        count: How many draws for each vector of samples. All are independent.

    Returns:
        Signals, (count, ..., N).
    """
    y, count = checked_samples(wiener, y), checks.integer(count, "count")
    return reported(_draw(wiener, key, y, count), wiener)


@own_settings
def log_likelihood(wiener: Recovery, y: ArrayLike) -> Float[Array, "*batch"]:
    """log p(y) for Gaussian samples of covariance S*ΓxS + Γη, which can be differentiated.

    It is circular complex if that covariance or y is complex. A singular covariance gives the
    density within its range, and −∞ outside.

    On a sparse graph it is exact too, and that covariance must be regular. If the PSD is 1/q(λ) for
    a polynomial q, it comes from sparse Cholesky factors, and its gradient from their selected
    inverses. Any other PSD is applied to each sample's column of S, which takes N×K numbers.

    With a drift F it is the restricted likelihood: p(y) integrated over F's coefficients, with a
    flat prior of density 1. It compares priors that have the same F.

    Args:
        wiener: From `wiener_filter`.
        y: Samples, (..., K).

    Returns:
        One value for each vector of samples, (...).
    """
    y, plan = checked_samples(wiener, y), plan_for_likelihood(wiener)
    result = _log_likelihood(wiener, plan, y)
    if is_traced(result):
        return result
    return checks.screen(result, checks.host(result) < jnp.inf, _failure(wiener, plan))


@own_settings
def error_variance(
    recovery: Recovery, *, key: PRNGKeyArray | None = None, draws: int = 64
) -> Float[Array, " N"]:
    """E|x̃ − x|² at each vertex, under the prior that the filter was designed for.

    Args:
        recovery: From `wiener_filter`.
        key: Without one, the result is exact. On a sparse graph that takes a Cholesky factor, and
            so a PSD whose inverse is a polynomial. With one, the iterative routes simulate the
            error instead, for any PSD and any W, and so does a large fast basis.
        draws: How many signals are simulated. Each variance has a relative standard error of
            √(2/draws), and its square root half of that.

    Returns:
        The variances, (N,).
    """
    return _error(_variance, _checked(recovery), key, draws)


@own_settings
def expected_mse(
    recovery: Recovery, *, key: PRNGKeyArray | None = None, draws: int = 64
) -> Float[Array, ""]:
    """The mean of `error_variance` over the vertices.

    Args:
        recovery: From `wiener_filter`.
        key: As in `error_variance`.
        draws: As in `error_variance`.

    Returns:
        The mean squared error per vertex.
    """
    return _error(_mse, _checked(recovery), key, draws)


@own_settings
def error_covariance(
    recovery: Recovery, of: ArrayLike | Sparse | None = None
) -> Inexact[Array, "P P"]:
    """The joint error of chosen vertices, or of linear functionals such as a region's total.

    With e = x̃ − x and the functionals as the columns of A, it is A*·E[ee*]·A. It takes one or two
    solves for each, on any route, and forms no N×N matrix unless that is asked for.

    Args:
        recovery: From `wiener_filter`.
        of: Vertices, (P,); or A, (N, P), which may be sparse. None is every vertex.

    Returns:
        The covariance, (P, P). For vertices, its diagonal is their `error_variance`.
    """
    size, dtype = _checked(recovery)._size, number_type(recovery)
    given: Any = (
        of if isinstance(of, Sparse) else checks.as_array(range(size) if of is None else of)
    )
    if given.ndim == 1 and given.dtype.kind not in "iu":
        raise TypeError("of must be vertices, or (N, P): for one functional, pass of[:, None]")
    functionals = resolve(VertexSampling(given) if given.ndim == 1 else given, None, size, "of")
    step = f"the joint error of {functionals.count:,} functionals"
    require_memory(8 * size * functionals.count, dtype, step, "ask for fewer, with of=")
    return reported(_error_covariance(recovery, functionals), recovery)


@own_settings
def left_out(recovery: Recovery, y: ArrayLike) -> LeftOut:
    y, plan = checked_samples(recovery, y), plan_for_likelihood(recovery)
    residuals, variances = _left_out(recovery, plan, y)
    return LeftOut(reported(residuals, recovery, plan), variances)


def _error(
    measure: Callable[..., Array], recovery: Recovery, key: PRNGKeyArray | None, draws: int
) -> Array:
    """Without a key it is exact, by a factor if the recovery's own route has no other way."""
    draws = checks.integer(draws, "draws")
    plan = plan_for_variances(recovery) if key is None else None
    return reported(measure(recovery, plan, key, draws), recovery, plan)


def _checked(recovery: Recovery) -> Recovery:
    if not isinstance(recovery, Recovery):
        raise TypeError(
            f"recovery must come from gsp.wiener_filter, not be a {type(recovery).__name__}"
        )
    return recovery


def checked_samples(recovery: Recovery, y: ArrayLike) -> Array:
    """`y`, checked, with 0 for absent samples."""
    count, y = _checked(recovery)._count, checks.numbers(y, "y")
    if y.shape[-1:] == (count,):
        y = checks.masked(y, recovery._mask)
    return checks.signals(y, "y", count)


def _failure(recovery: Recovery, plan: Plan | None) -> str:
    return recovery._failure if plan is None else CholeskyWiener._failure


def reported(x: Array, recovery: Recovery, plan: Plan | None = None) -> Array:
    if is_traced(x):
        return x
    return checks.screen(x, abs(checks.host(x)) < jnp.inf, _failure(recovery, plan))


@compiled()
def _reconstruct(recovery: Recovery, y: Array) -> Array:
    return recovery._estimate(y)


@compiled("draws")
def _variance(recovery: Recovery, plan: Plan | None, key: PRNGKeyArray | None, draws: int) -> Array:
    return factorised(recovery, plan)._variance(key, draws)


@compiled("draws")
def _mse(recovery: Recovery, plan: Plan | None, key: PRNGKeyArray | None, draws: int) -> Array:
    return factorised(recovery, plan)._mse(key, draws)


@compiled()
def _error_covariance(recovery: Recovery, functionals: Sampler) -> Array:
    rows = functionals.rows(None).astype(number_type((recovery, functionals)))
    return hermitian_part(rows @ recovery._error_times(rows.conj()).T)


@compiled("count")
def _draw(recovery: Recovery, key: PRNGKeyArray, y: Array, count: int) -> Array:
    return recovery._draw(key, y, count)


@compiled()
def _log_likelihood(recovery: Recovery, plan: Plan | None, y: Array) -> Array:
    return factorised(recovery, plan)._evidence(y).log_density


@compiled()
def _left_out(recovery: Recovery, plan: Plan | None, y: Array) -> LeftOut:
    recovery = factorised(recovery, plan)
    weights, precisions = recovery._left_out(y)
    present = True if recovery._mask is None else recovery._mask
    variances = jnp.where(present, nan_unless(precisions > 0, 1 / one_if_zero(precisions)), 0)
    return LeftOut(weights * variances, variances)

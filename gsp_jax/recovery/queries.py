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
    """Returns the recovered signals x̃ = WHy; or with a known mean m, m + WH·(y − S*m).

    Args:
        recovery: From `wiener_filter` or another linear method.
        y: Samples, (..., K). One that the sampling's mask marks absent may hold anything.

    Returns:
        Signals, (..., N).

    Raises:
        TypeError: If `recovery` is no `Recovery`.
        ValueError: If y is not finite or has another length, or if a solve fails.

    Examples:
        >>> cov = np.array([[1.0, 0.5], [0.5, 1.0]])
        >>> L, S = gsp.laplacian(gsp.grid_graph(1, 2)), gsp.VertexSampling([0])
        >>> wiener = gsp.wiener_filter(L, cov, 1.0, S)
        >>> print(gsp.reconstruct(wiener, [4.0]))
        [2. 1.]
    """
    y = checked_samples(recovery, y)
    is_concrete = is_outermost() and not is_traced((recovery, y))
    if is_concrete and (rounded := recovery._rounded_up()) is not recovery:
        recovery, y = rounded, padded_to(rounded._count, y, -1)
    return finite_or_raise(_reconstruct(recovery, y), recovery)


@own_settings
def draw_posterior(
    key: PRNGKeyArray, wiener: Recovery, y: ArrayLike, count: int
) -> Inexact[Array, "count *batch N"]:
    """Draws signals from their Gaussian distribution given the samples.

    By Matheron's rule a draw is x + ΓxS·(S*ΓxS + Γη)⁺·(y − S*x − η), for an x and an η from their
    priors. The draws' mean is `reconstruct`'s and their variance is `error_variance`, for W free:
    the posterior does not depend on W. They are circular complex if anything in the problem or y is
    complex.

    Args:
        key: A random key.
        wiener: From `wiener_filter`.
        y: Samples, (..., K).
        count: How many draws for each vector of samples. All are independent.

    Returns:
        Signals, (count, ..., N).

    Raises:
        TypeError: If the recovery assumes no covariance.
        ValueError: If y is not finite or has another length, or if a solve fails.

    Examples:
        >>> cov = np.array([[1.0, 0.5], [0.5, 1.0]])
        >>> L, S = gsp.laplacian(gsp.grid_graph(1, 2)), gsp.VertexSampling([0])
        >>> wiener = gsp.wiener_filter(L, cov, 1.0, S)
        >>> draws = gsp.draw_posterior(jax.random.key(0), wiener, [4.0], 20_000)
        >>> print(draws.mean(0).round(1), draws.var(0).round(1))
        [2. 1.] [0.5 0.9]
    """
    y, count = checked_samples(wiener, y), checks.integer(count, "count")
    return finite_or_raise(_draw(wiener, key, y, count), wiener)


@own_settings
def log_likelihood(wiener: Recovery, y: ArrayLike) -> Float[Array, "*batch"]:
    """Returns the log marginal likelihood of the samples, which can be differentiated.

    With C = S*ΓxS + Γη it is −½·(y*C⁻¹y + log det C + K·log 2π), or its circular complex form if C
    or y is complex. A singular C gives the density within its range, and −∞ outside.

    On a sparse graph it is exact too, and C must be regular. If the PSD is 1/q(λ) for a polynomial
    q, it comes from sparse Cholesky factors, and its gradient from their selected inverses. Any
    other PSD is applied to each sample's column of S, which takes N×K numbers.

    With a drift F it is the restricted likelihood (REML): p(y) integrated over F's coefficients,
    with a flat prior of density 1. It compares priors that have the same F.

    Args:
        wiener: From `wiener_filter`.
        y: Samples, (..., K).

    Returns:
        One value for each vector of samples, (...).

    Raises:
        TypeError: If the recovery assumes no covariance.
        ValueError: If y is not finite, a factor would not fit in memory, or it loses too many
            digits.

    Examples:
        >>> cov = np.array([[1.0, 0.5], [0.5, 1.0]])
        >>> L, S = gsp.laplacian(gsp.grid_graph(1, 2)), gsp.VertexSampling([0])
        >>> wiener = gsp.wiener_filter(L, cov, 1.0, S)
        >>> exact = -(4.0**2 / 2 + np.log(2 * 2 * np.pi)) / 2
        >>> np.allclose(gsp.log_likelihood(wiener, [4.0]), exact)
        True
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
    """Returns E|x̃ − x|² at each vertex, under the prior that the filter was designed for.

    With W free it is the posterior variance, the diagonal of Γx − ΓxS·(S*ΓxS + Γη)⁺·S*Γx. It does
    not depend on the samples' values, and does not include the noise of a new sample.

    Args:
        recovery: From `wiener_filter`.
        key: Without one, the result is exact. On a sparse graph that takes a Cholesky factor, and
            so a PSD whose inverse is a polynomial. With one, the iterative routes simulate the
            error instead, for any PSD and any W, and so does a large fast basis.
        draws: How many signals are simulated. Each variance has a relative standard error of
            √(2/draws), and its square root half of that.

    Returns:
        The variances, (N,).

    Raises:
        TypeError: If the recovery assumes no covariance, or if there is no `key` and no exact
            method.
        ValueError: If a factor would not fit in memory, or a solve fails.

    Examples:
        >>> cov = np.array([[1.0, 0.5], [0.5, 1.0]])
        >>> L, S = gsp.laplacian(gsp.grid_graph(1, 2)), gsp.VertexSampling([0])
        >>> wiener = gsp.wiener_filter(L, cov, 1.0, S)
        >>> print(gsp.error_variance(wiener))
        [0.5   0.875]
    """
    return _error(_variance, _checked(recovery), key, draws)


@own_settings
def expected_mse(
    recovery: Recovery, *, key: PRNGKeyArray | None = None, draws: int = 64
) -> Float[Array, ""]:
    """Returns E‖x̃ − x‖²/N, (21), which is the mean of `error_variance` over the vertices.

    Args:
        recovery: From `wiener_filter`.
        key: Without one, the result is exact. With one, the iterative routes simulate it.
        draws: How many signals are simulated.

    Returns:
        The mean squared error per vertex, a scalar.

    Raises:
        TypeError: If the recovery assumes no covariance, or if there is no `key` and no exact
            method.
        ValueError: If a factor would not fit in memory, or a solve fails.

    Examples:
        >>> cov = np.array([[1.0, 0.5], [0.5, 1.0]])
        >>> L, S = gsp.laplacian(gsp.grid_graph(1, 2)), gsp.VertexSampling([0])
        >>> wiener = gsp.wiener_filter(L, cov, 1.0, S)
        >>> print(f"{gsp.expected_mse(wiener):.4f}")
        0.6875
    """
    return _error(_mse, _checked(recovery), key, draws)


@own_settings
def error_covariance(
    recovery: Recovery, of: ArrayLike | Sparse | None = None
) -> Inexact[Array, "P P"]:
    """Returns the joint error of chosen vertices, or of linear functionals such as a total.

    With e = x̃ − x and the functionals as the columns of A, it is A*·E[ee*]·A. It takes one or two
    solves for each, on any route, and forms no N×N matrix unless that is asked for.

    Args:
        recovery: From `wiener_filter`.
        of: Vertices, (P,); or A, (N, P), which may be sparse. None is every vertex.

    Returns:
        The covariance, (P, P). For vertices, its diagonal is their `error_variance`.

    Raises:
        TypeError: If the recovery assumes no covariance, or `of` is a vector of other numbers than
            integers.
        ValueError: If N×P numbers would not fit in memory, or a solve fails.

    Examples:
        >>> cov = np.array([[1.0, 0.5], [0.5, 1.0]])
        >>> L, S = gsp.laplacian(gsp.grid_graph(1, 2)), gsp.VertexSampling([0])
        >>> wiener = gsp.wiener_filter(L, cov, 1.0, S)
        >>> print(gsp.error_covariance(wiener, of=np.ones((2, 1))))
        [[1.875]]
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
    return finite_or_raise(_error_covariance(recovery, functionals), recovery)


@own_settings
def left_out(recovery: Recovery, y: ArrayLike) -> LeftOut:
    y, plan = checked_samples(recovery, y), plan_for_likelihood(recovery)
    residuals, variances = _left_out(recovery, plan, y)
    return LeftOut(finite_or_raise(residuals, recovery, plan), variances)


def _error(
    measure: Callable[..., Array], recovery: Recovery, key: PRNGKeyArray | None, draws: int
) -> Array:
    """Measures the error: exactly without a key, by a factor if the route has no other way."""
    draws = checks.integer(draws, "draws")
    plan = plan_for_variances(recovery) if key is None else None
    return finite_or_raise(measure(recovery, plan, key, draws), recovery, plan)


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


def finite_or_raise(x: Array, recovery: Recovery, plan: Plan | None = None) -> Array:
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

"""What every linear recovery is, and what can be asked of one."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, PRNGKeyArray

from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.linalg import power
from gsp_jax.numerics.tracing import is_traced, nan_unless, own_settings
from gsp_jax.numerics.whitening import Evidence
from gsp_jax.recovery.problem import Problem

_INDEFINITE = 0.05  # No rounding makes a variance more negative than this share of the prior.
_BLOCK_ENTRIES = 2**23  # Simulated signals are recovered in blocks of about this many numbers.
_WIDEST_BLOCK = 16  # Enough signals for them to share the cost of reading L.


class Optimum(NamedTuple):
    """The best recovery, in terms of the samples' K uncorrelated components of unit variance."""

    prior: Float[Array, " N"]  # The signal's variance.
    components: Inexact[Array, "K K"]  # Each row is the samples that one component makes,
    gains: Inexact[Array, "K N"]  # and the best signal to recover from those.

    def error(self, achieved: Inexact[Array, "K N"]) -> Float[Array, " N"]:
        """The error variance of any linear recovery, given what it makes of the components.

        The best gains take their power off the prior, and any others add their distance from those.
        """
        variance = self.prior - power(self.gains).sum(0) + power(self.gains - achieved).sum(0)
        indefinite = variance < -_INDEFINITE * self.prior.max()
        return nan_unless(~indefinite.any(), jnp.maximum(variance, 0))


class Extent(NamedTuple):
    """What a recovery maps to and from."""

    size: int  # N.
    count: int  # type: ignore[assignment]  # K.
    present: Bool[Array, " K"] | None = None  # Which samples are, or None for all.


class Recovery(abc.ABC):
    """A linear map from samples to signals, x̃ = WHy. It is a pytree.

    Attributes:
        H: The (K, K) correction, formed when asked for.
        W: The (N, K) reconstruction, formed when asked for. With a drift, W gains P columns
            that span it, and H as many rows.
    """

    _kind: ClassVar[str]
    _failure = "the recovery is not finite: a covariance is indefinite, or the values overflow"

    @property
    @abc.abstractmethod
    def H(self) -> Inexact[Array, "K K"]: ...

    @property
    @abc.abstractmethod
    def W(self) -> Inexact[Array, "N K"]: ...

    @property
    @abc.abstractmethod
    def _extent(self) -> Extent: ...

    _size = property(lambda self: self._extent.size)
    _count = property(lambda self: self._extent.count)
    _mask = property(lambda self: self._extent.present)

    @abc.abstractmethod
    def _apply(self, y: Array) -> Array:
        """WHy along the last axis."""

    def _estimate(self, y: Array) -> Array:
        """The same, with any known mean taken off the samples first and added to the result."""
        return self._apply(y)

    def _variance(self, key: PRNGKeyArray | None, draws: int) -> Array:
        """The error variance. An exact route ignores the arguments."""
        _without_prior("error of its own: use gsp.error_variance_under(L, cov_x, cov_noise, S, it)")

    def _mse(self, key: PRNGKeyArray | None, draws: int) -> Array:
        return self._variance(key, draws).mean()

    def _draw(self, key: PRNGKeyArray, y: Array, count: int) -> Array:
        """Posterior draws, (count, ..., N), by Matheron's rule.

        A signal from the prior is moved by the free filter's answer to y less its own samples.
        """
        _without_prior("posterior: use gsp.wiener_filter")

    def _evidence(self, y: Array) -> Evidence:
        _without_prior("likelihood: use gsp.wiener_filter")

    def __repr__(self) -> str:
        if not all(hasattr(leaf, "shape") for leaf in jax.tree.leaves(self)):
            return f"<Recovery: {self._kind}>"  # JAX fills pytrees with other things too.
        return f"<Recovery: {self._kind}, {self._size} vertices from {self._count} samples>"


class Conditioned(NamedTuple):
    """What Theorem 2 makes of samples y, whose covariance is C = S*ΓS + Γη."""

    signal: Inexact[Array, "*batch N"]  # ΓS·weights.
    weights: Inexact[Array, "*batch K"]  # C⁺y.
    outside: Inexact[Array, "*batch K"] | None  # y's part outside C's range, if the route can tell.


class Wiener(Recovery):
    """A Wiener filter for a signal of zero mean, by any route."""

    problem: Problem
    _route: ClassVar[str]

    @property
    def _kind(self) -> str:  # type: ignore[override]
        return f"Wiener filter, {self._route} route"

    @property
    def _extent(self) -> Extent:
        S = self.problem.S
        return Extent(S.size, S.count, S.present)

    @property
    def _sampling_error(self) -> float:
        """Of `_sampled`, beyond rounding."""
        return 0.0

    def _sampled(self, x: Array) -> Array:
        """S*x."""
        return self.problem.S.analyse(self.problem.prior.graph, x)

    @abc.abstractmethod
    def _conditioned(self, y: Array) -> Conditioned: ...

    @abc.abstractmethod
    def _projected(self, x: Array) -> Array:
        """Signals, projected onto the range of W if that was given."""


class ExactWiener(Wiener):
    """A Wiener filter that has factorised the covariance of its samples."""

    @abc.abstractmethod
    def _optimum(self) -> Optimum: ...


def averaged(
    estimates: Callable[[PRNGKeyArray, int], Array], key: PRNGKeyArray, draws: int, size: int
) -> Array:
    """The mean of at least `draws` columns, which `estimates` makes a block at a time."""
    blocks = math.ceil(draws / max(1, min(_WIDEST_BLOCK, _BLOCK_ENTRIES // size)))
    width = math.ceil(draws / blocks)
    return jax.lax.map(
        lambda key: estimates(key, width).mean(1), jax.random.split(key, blocks)
    ).mean(0)


def _without_prior(what: str) -> NoReturn:
    raise TypeError(f"this recovery assumes no covariance, so it has no {what}")


@own_settings
def reconstruct(recovery: Recovery, y: ArrayLike) -> Inexact[Array, "*batch N"]:
    """The recovered signals WHy; or with a mean m, m + WH·(y − S*m).

    Args:
        recovery: From `wiener_filter` or another linear method.
        y: Samples, (..., K). One that the sampling's mask marks absent may hold anything.

    Returns:
        Signals, (..., N).
    """
    return _reported(_reconstruct(recovery, _samples(recovery, y)), recovery)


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
    y, count = _samples(wiener, y), checks.integer(count, "count")
    return _reported(_draw(wiener, key, y, count), wiener)


@own_settings
def log_likelihood(wiener: Recovery, y: ArrayLike) -> Float[Array, "*batch"]:
    """log p(y) for Gaussian samples of covariance S*ΓxS + Γη, which can be differentiated.

    It is circular complex if that covariance or y is complex. A singular covariance gives the
    density within its range, and −∞ outside. A sparse L gives no determinant, and refuses.

    With a drift F it is the restricted likelihood: p(y) integrated over F's coefficients, with a
    flat prior of density 1. It compares priors that have the same F.

    Args:
        wiener: From `wiener_filter`.
        y: Samples, (..., K).

    Returns:
        One value for each vector of samples, (...).
    """
    result = _log_likelihood(wiener, _samples(wiener, y))
    if is_traced(result):
        return result
    return checks.screen(result, checks.host(result) < jnp.inf, wiener._failure)


@own_settings
def error_variance(
    recovery: Recovery, *, key: PRNGKeyArray | None = None, draws: int = 64
) -> Float[Array, " N"]:
    """E|x̃ − x|² at each vertex, under the prior that the filter was designed for.

    Args:
        recovery: From `wiener_filter`.
        key: Needed on a sparse graph, where the error is simulated. So it is on a large fast basis,
            if a key is given. Elsewhere it is exact.
        draws: How many signals are simulated. Each variance has a relative standard error of
            √(2/draws), and its square root half of that.

    Returns:
        The variances, (N,).
    """
    draws = checks.integer(draws, "draws")
    return _reported(_variance(_checked(recovery), key, draws), recovery)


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
    draws = checks.integer(draws, "draws")
    return _reported(_mse(_checked(recovery), key, draws), recovery)


def _checked(recovery: Recovery) -> Recovery:
    if not isinstance(recovery, Recovery):
        raise TypeError(
            f"recovery must come from gsp.wiener_filter, not be a {type(recovery).__name__}"
        )
    return recovery


def _samples(recovery: Recovery, y: ArrayLike) -> Array:
    """`y`, checked, with 0 for absent samples."""
    count, y = _checked(recovery)._count, checks.numbers(y, "y")
    if y.shape[-1:] == (count,):
        y = checks.masked(y, recovery._mask)
    return checks.signals(y, "y", count)


def _reported(x: Array, recovery: Recovery) -> Array:
    return x if is_traced(x) else checks.screen(x, abs(checks.host(x)) < jnp.inf, recovery._failure)


@compiled()
def _reconstruct(recovery: Recovery, y: Array) -> Array:
    return recovery._estimate(y)


@compiled("draws")
def _variance(recovery: Recovery, key: PRNGKeyArray | None, draws: int) -> Array:
    return recovery._variance(key, draws)


@compiled("draws")
def _mse(recovery: Recovery, key: PRNGKeyArray | None, draws: int) -> Array:
    return recovery._mse(key, draws)


@compiled("count")
def _draw(recovery: Recovery, key: PRNGKeyArray, y: Array, count: int) -> Array:
    return recovery._draw(key, y, count)


@compiled()
def _log_likelihood(recovery: Recovery, y: Array) -> Array:
    return recovery._evidence(y).log_density

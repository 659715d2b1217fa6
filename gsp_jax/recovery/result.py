"""The interface of a linear recovery, and what all Wiener filters share whatever their route.

References:
    Hara, Tanaka and Eldar, "Graph signal sampling under stochastic priors".
        https://arxiv.org/abs/2206.00382
    Dubrule (1983), "Cross validation of kriging in a unique neighborhood". Math. Geol. 15, 687–699.
"""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, PRNGKeyArray

from gsp_jax.numerics import checks
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.linalg import power
from gsp_jax.numerics.tracing import nan_unless, number_type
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


@serialisable
class LeftOut(NamedTuple):
    """The result of `Recovery.left_out`. Both are 0 for a sample that is absent."""

    residuals: Inexact[Array, "*batch K"]
    variances: Float[Array, " K"]


class Extent(NamedTuple):
    """What a recovery maps to and from."""

    size: int  # N.
    count: int  # type: ignore[assignment]  # K.
    present: Bool[Array, " K"] | None = None  # Which samples are, or None for all.


class Recovery(abc.ABC):
    """A linear map from samples to signals, x̃ = WHy. It is a pytree.

    Attributes:
        H: The (K, K) correction, formed when asked for. It has a row for each column of W.
        W: The (N, K) reconstruction, formed when asked for. With a drift, W gains P columns
            that span it, and H as many rows.

    Examples:
        >>> cov = np.array([[1.0, 0.5], [0.5, 1.0]])
        >>> L, S = gsp.laplacian(gsp.grid_graph(1, 2)), gsp.VertexSampling([0])
        >>> wiener = gsp.wiener_filter(L, cov, 1.0, S)
        >>> print(wiener.H, wiener.W.ravel())
        [[0.5]] [1.  0.5]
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

    def left_out(self, y: ArrayLike) -> LeftOut:
        """Leave-one-out cross-validation, without designing any filter again.

        With C the samples' covariance, sample k misses the others' prediction of it by
        (C⁻¹y)ₖ/(C⁻¹)ₖₖ, which has the variance 1/(C⁻¹)ₖₖ (Dubrule 1983). A drift is estimated anew
        without that sample. C must be regular. A sparse L is treated as in `log_likelihood`.

        Args:
            y: Samples, (..., K).

        Returns:
            The `residuals`, (..., K), and their `variances`, (K,), which include the noise.

        Raises:
            TypeError: If the recovery assumes no covariance.
            ValueError: If y is not finite, or C is singular.

        Examples:
            >>> cov = np.array([[1.0, 0.5], [0.5, 1.0]])
            >>> L = gsp.laplacian(gsp.grid_graph(1, 2))
            >>> wiener = gsp.wiener_filter(L, cov, 0.0, gsp.VertexSampling([0, 1]))
            >>> residuals, variances = wiener.left_out([4.0, 6.0])
            >>> print(residuals, variances)
            [1. 4.] [0.75 0.75]
        """
        from gsp_jax.recovery.queries import left_out  # That module needs this one.

        return left_out(self, y)

    def _left_out(self, y: Array) -> tuple[Array, Array]:
        """C⁻¹y, and the diagonal of C⁻¹."""
        _without_prior("prediction of a sample: use gsp.wiener_filter")

    @abc.abstractmethod
    def _apply(self, y: Array) -> Array:
        """WHy along the last axis."""

    def _estimate(self, y: Array) -> Array:
        """The same, with any known mean taken off the samples first and added to the result."""
        return self._apply(y)

    def _rounded_up(self) -> "Recovery":
        """A concrete recovery with the same `_estimate`, and perhaps more samples, all absent.

        An iterative solver takes seconds to compile for each number of samples. Absent ones cost
        it almost nothing, so that one program can serve many numbers.
        """
        return self

    def _variance(self, key: PRNGKeyArray | None, draws: int) -> Array:
        """The error variance. An exact route ignores the arguments."""
        _without_prior("error of its own: use gsp.error_variance_under(L, cov_x, cov_noise, S, it)")

    def _mse(self, key: PRNGKeyArray | None, draws: int) -> Array:
        return self._variance(key, draws).mean()

    def _error_times(self, x: Array) -> Array:
        """The error's covariance times each row."""
        _without_prior("error of its own: use gsp.wiener_filter")

    def _posterior_mean(self, y: Array) -> Array:
        """The estimate that a free W would give."""
        _without_prior("posterior: use gsp.wiener_filter")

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
        """The error of `_sampled`, beyond rounding."""
        return 0.0

    def _sampled(self, x: Array) -> Array:
        """S*x."""
        return self.problem.S.analyse(self.problem.prior.graph, x)

    def _spread(self, c: Array) -> Array:
        """Sc."""
        return self.problem.S.synthesise(self.problem.prior.graph, c)

    def _prior_times(self, x: Array) -> Array:
        """Γx."""
        return self.problem.prior.times(x)  # type: ignore[union-attr]

    @abc.abstractmethod
    def _conditioned(self, y: Array) -> Conditioned: ...

    def _posterior_mean(self, y: Array) -> Array:
        return self._conditioned(y).signal

    def _error_times(self, x: Array) -> Array:
        """Applies the error's covariance in Joseph's form, (I − RS*)Γ(I − RS*)* + RΓηR*, R = WH.

        An error in either of its two solves then counts only to second order.
        """
        c = self._conditioned(self._sampled(self._prior_times(self._projected(x)))).weights
        missed, noise = self._prior_times(x - self._spread(c)), self.problem.sample_noise
        seen = self._sampled(missed) - (c * noise if noise.ndim == 1 else c @ noise.T)
        return missed - self._apply(checks.masked(seen, self._mask))

    def _sample_precisions(self) -> Float[Array, " K"]:
        """The diagonal of C⁻¹, or NaN if C is singular."""
        identity = jnp.eye(self._count, dtype=number_type(self.problem))
        _, weights, outside = self._conditioned(checks.masked(identity, self._mask))
        return nan_unless(outside is None or ~outside.any(), weights.diagonal().real)

    def _left_out(self, y: Array) -> tuple[Array, Array]:
        return self._conditioned(y).weights, self._sample_precisions()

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

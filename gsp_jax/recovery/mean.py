"""A signal that also holds a known mean m, and an unknown mix β of some columns F.

β has a flat prior, so it is estimated by generalised least squares, and the filter recovers what
that leaves: x̃ = m + Fβ + WH·(y − S*m − S*Fβ). This is universal kriging. It wraps any route.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from gsp_jax.graphs.fourier import Graph
from gsp_jax.numerics import checks
from gsp_jax.numerics.batching import deadlock_free
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.linalg import (
    adjoint,
    cutoff,
    eigh,
    inverse,
    matrix_sqrt,
    one_if_zero,
    pseudo_inverse,
)
from gsp_jax.numerics.tracing import is_traced, own_settings, pytree
from gsp_jax.recovery.operators import sample
from gsp_jax.recovery.problem import number_type
from gsp_jax.recovery.result import Wiener, WrappedWiener
from gsp_jax.recovery.sampling import Sampling

_MARGIN = 100  # On the tolerance of a mean's samples: a mean may dwarf the signal.

_log_det = deadlock_free(lambda a: jnp.linalg.slogdet(a)[1])
_singular_values = deadlock_free(lambda a: jnp.linalg.svd(a, compute_uv=False))


@serialisable
class Drift(NamedTuple):
    """For orthonormal columns with the same span as the user's. They are rows here."""

    columns: Inexact[Array, "P N"]
    samples: Inexact[Array, "P K"]
    estimator: Inexact[Array, "P K"]  # From the samples to β.
    covariance: Inexact[Array, "P P"]  # Of β's error.
    missed: Inexact[Array, "P N"]  # What Theorem 2's filter misses of each column,
    projected_away: Inexact[Array, "P N"]  # and what a given W loses besides.
    log_det: Float[Array, ""]  # Of the information on the user's own coefficients,
    unknowns: Float[Array, ""]  # of which so many are not known exactly.


@pytree
class WienerWithMean(WrappedWiener):
    wiener: Wiener
    mean: Inexact[Array, " N"] | None
    mean_samples: Inexact[Array, " K"] | None
    drift: Drift | None

    @property
    def _kind(self) -> str:  # type: ignore[override]
        return f"{self.wiener._kind}, with a {'mean' if self.drift is None else 'drift'}"

    @property
    def _failure(self) -> str:  # type: ignore[override]
        return self.wiener._failure

    @property
    @own_settings
    def H(self) -> Array:
        H, drift = self.wiener.H, self.drift
        return (
            H
            if drift is None
            else jnp.vstack([H - H @ drift.samples.T @ drift.estimator, drift.estimator])
        )

    @property
    @own_settings
    def W(self) -> Array:
        return (
            self.wiener.W
            if self.drift is None
            else jnp.hstack([self.wiener.W, self.drift.columns.T])
        )

    def _centred(self, y: Array) -> Array:
        return y if self.mean_samples is None else y - self.mean_samples

    def _shifted(self, x: Array) -> Array:
        return x if self.mean is None else x + self.mean

    def _detrended(self, y: Array) -> tuple[Array, Array | int]:
        """What the drift leaves of centred samples, and the drift itself."""
        if self.drift is None:
            return y, 0
        beta = y @ self.drift.estimator.T
        return y - beta @ self.drift.samples, beta @ self.drift.columns

    def _apply(self, y: Array) -> Array:
        rest, trend = self._detrended(y)
        return trend + self.wiener._apply(rest)

    def _estimate(self, y: Array) -> Array:
        return self._shifted(self._apply(self._centred(y)))

    def _doubt(self) -> Array | int:
        """What β's error adds to the variance. Part of it cancels what a given W loses."""
        if (drift := self.drift) is None:
            return 0
        added, cancelled = (
            (rows * (drift.covariance @ rows.conj())).real.sum(0)
            for rows in (drift.missed, drift.projected_away)
        )
        return added - cancelled

    def _variance(self, key: PRNGKeyArray | None, draws: int) -> Array:
        return jnp.maximum(self.wiener._variance(key, draws) + self._doubt(), 0)

    def _mse(self, key: PRNGKeyArray | None, draws: int) -> Array:
        return self.wiener._mse(key, draws) + jnp.mean(self._doubt() + jnp.zeros((), np.float32))

    def _draw(self, key: PRNGKeyArray, y: Array, count: int) -> Array:
        rest, trend = self._detrended(self._centred(y))
        if self.drift is None:
            return self._shifted(self.wiener._draw(key, rest, count))
        key, drift_key = jax.random.split(key)
        drawn = trend + self.wiener._draw(key, rest, count)
        white = jax.random.normal(
            drift_key, (*drawn.shape[:-1], len(self.drift.missed)), drawn.dtype
        )
        return self._shifted(
            drawn + white @ matrix_sqrt(self.drift.covariance).T @ self.drift.missed
        )

    def _log_likelihood(self, y: Array) -> Array:
        rest, _ = self._detrended(self._centred(y))
        density = self.wiener._log_likelihood(rest)
        if self.drift is None:
            return density
        dimensions = 2 if jnp.iscomplexobj(rest) else 1
        constant = self.drift.unknowns * np.log(2 * np.pi / dimensions).item()
        return density - dimensions / 2 * (self.drift.log_det - constant)


def with_mean(
    wiener: Wiener,
    L: Graph,
    S: Sampling,
    mean: ArrayLike | None,
    drift: ArrayLike | None,
    tolerance: float,
) -> WienerWithMean:
    """Checks both, and works out all that does not depend on the samples."""
    size, real = wiener._size, jnp.finfo(number_type(wiener)).dtype
    known = seen = fitted = None
    if mean is not None:
        mean = np.asarray(mean, real) if isinstance(mean, int | float) else mean
        known = checks.finite(checks.numbers(mean, "mean"), "mean")
        if known.shape not in ((), (size,)):
            raise ValueError(f"mean must be a number or have shape ({size},), not {known.shape}")
        known = jnp.broadcast_to(known, (size,)).astype(jnp.result_type(known, real))
        seen = sample(L, S, known, tolerance=tolerance / _MARGIN)
    if drift is not None:
        given = checks.numbers(drift, "drift")
        if given.ndim != 2 or len(given) != size or not 0 < given.shape[1] <= wiener._count:
            raise ValueError(
                f"drift must have shape ({size}, P), with P from 1 to the {wiener._count} samples, "
                f"not {given.shape}"
            )
        columns, log_det, spread = _orthonormal(
            checks.finite(given, "drift").astype(jnp.result_type(given, real))
        )
        columns = _independent(
            columns, spread, "drift's columns must be independent: remove one that the others make"
        )
        samples = sample(L, S, columns, tolerance=tolerance / _MARGIN)
        message = (
            "the samples cannot tell the columns of drift apart: sample more, or use fewer columns"
        )
        samples = _independent(samples, _singular_values(lax.stop_gradient(samples)), message)
        fitted = _drift(wiener, columns, samples, log_det)
    return WienerWithMean(wiener, known, seen, fitted)


@compiled()
def _orthonormal(F: Array) -> tuple[Array, Array, Array]:
    """Rows with F's span; log det F*F; and the singular values of F with its columns evened."""
    lengths = lax.stop_gradient(one_if_zero(abs(F).max(0)))
    Q, R = deadlock_free(lambda a: tuple(jnp.linalg.qr(a)))(F / lengths)
    log_det = 2 * jnp.log(abs(R.diagonal()) * lengths).sum()
    return Q.T, log_det, _singular_values(lax.stop_gradient(R))


def _independent(rows: Array, singular_values: Array, message: str) -> Array:
    sizes = singular_values if is_traced(singular_values) else np.asarray(singular_values)
    return checks.screen(rows, sizes[-1] > cutoff(sizes) * sizes[0], message)


@compiled()
def _drift(wiener: Wiener, columns: Array, samples: Array, log_det: Array) -> Drift:
    """A mix whose samples reach outside the range of a singular S*ΓS + Γη is known exactly."""
    recovered, weights, outside = wiener._conditioned(samples)
    information = weights.conj() @ samples.T
    identity = jnp.eye(len(columns), dtype=information.dtype)
    exact, known = jnp.zeros_like(weights), jnp.zeros_like(identity)
    if outside is not None:
        reach, mixes = eigh(lax.stop_gradient(outside.conj() @ outside.T))
        known = mixes * (reach > cutoff(reach) * jnp.vdot(samples, samples).real) @ adjoint(mixes)
        outside = outside.T @ known
        exact = pseudo_inverse(outside)
        log_det += _log_det(adjoint(outside) @ outside + identity - known)
    unknown, level = identity - known, lax.stop_gradient(one_if_zero(abs(information).max()))
    padded = unknown @ information @ unknown + level * known
    covariance = unknown @ inverse(padded) @ unknown
    log_det += _log_det(padded) - known.trace().real * jnp.log(level)
    return Drift(
        columns=columns,
        samples=samples,
        estimator=exact + covariance @ (weights.conj() - information @ exact),
        covariance=(covariance + adjoint(covariance)) / 2,
        missed=columns - recovered,
        projected_away=recovered - wiener._projected(recovered),
        log_det=log_det,
        unknowns=unknown.trace().real,
    )

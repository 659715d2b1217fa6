"""A signal that also holds a known mean m, and an unknown mix β of some columns F.

β has a flat prior, so it is estimated by generalised least squares, and the filter recovers what
that leaves: x̃ = m + Fβ + WH·(y − S*m − S*Fβ). This is universal kriging. It wraps any route.

An intrinsic prior on a basis is one too: its null space joins F, behind the user's own columns.

References:
    Patterson and Thompson (1971), "Recovery of inter-block information when block sizes are
        unequal". https://doi.org/10.1093/biomet/58.3.545
"""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from gsp_jax.numerics import checks
from gsp_jax.numerics.arrays import namespace
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.decompositions import (
    eigh,
    inverse,
    log_determinant,
    matrix_sqrt,
    pseudo_inverse,
    qr,
    svd,
)
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.linalg import (
    adjoint,
    cutoff,
    epsilon,
    hermitian_part,
    one_if_zero,
    power,
    probe,
)
from gsp_jax.numerics.tracing import is_traced, number_type, own_settings, pytree, static
from gsp_jax.numerics.whitening import Evidence
from gsp_jax.priors.covariance import NullSpace, SparseStationary
from gsp_jax.recovery.operators import padded_to
from gsp_jax.recovery.result import Conditioned, Extent, Recovery, Wiener

UNDETERMINED = (
    "cov_x is intrinsic, and the samples do not determine its null space: sample each connected "
    "part of the graph, leave W free, and leave what is in that space out of drift"
)
_UNSEEN = "the samples cannot tell the columns of drift apart: sample more, or use fewer columns"
_DEPENDENT = (
    "drift's columns must be independent, and their digits must show it: remove one that the "
    "others make, subtract each one's mean, or give them as a NumPy array of float64"
)

_ROUNDING_ALLOWED = 5e-3  # The share of a column's own part that may be rounding.
_VISIBLE = 10  # A column's samples must exceed their error by this factor.
_PROBES = 4  # Random signals, whose samples show each sample's unit.
_WELL_SPREAD = 30  # The samples' condition number beyond which the columns are made anew for them.


@serialisable
class Drift(NamedTuple):
    """The generalised least-squares fit of a drift's coefficients β, as in universal kriging.

    It is stated for well-conditioned columns with the same span as those given. They are rows here.
    """

    columns: Inexact[Array, "P N"]
    samples: Inexact[Array, "P K"]
    estimator: Inexact[Array, "P K"]  # From the samples to β.
    covariance: Inexact[Array, "P P"]  # Of β's error.
    missed: Inexact[Array, "P N"]  # What Theorem 2's filter misses of each column,
    projected_away: Inexact[Array, "P N"]  # and what a given W loses besides.
    precision: Inexact[Array, "P P"]  # β's own: 0, but where a null space turns out not to be one.
    log_det: Float[Array, ""]  # Of the information on these columns' coefficients,
    unknowns: Float[Array, ""]  # of which so many are not known exactly.
    rescaling: Float[Array, ""] | float = 0.0  # What the given columns add to that `log_det`.


@pytree
class WienerWithMean(Recovery):
    wiener: Wiener
    mean: Inexact[Array, " N"] | None
    mean_samples: Inexact[Array, " K"] | None
    drift: Drift | None
    given: int = static()  # How many of the drift's columns are the user's.

    @property
    def _extent(self) -> Extent:
        return self.wiener._extent

    @property
    def _kind(self) -> str:  # type: ignore[override]
        has = "drift" if self.given else None if self.mean is None else "mean"
        return self.wiener._kind + (f", with a {has}" if has else "")

    @property
    def _failure(self) -> str:  # type: ignore[override]
        return self.wiener._failure

    @property
    @own_settings
    def H(self) -> Array:
        H = self.wiener.H
        if self.drift is None:
            return H
        samples, estimator = self.drift.samples[: self.given], self.drift.estimator[: self.given]
        return jnp.vstack([H - H @ samples.T @ estimator, estimator])

    @property
    @own_settings
    def W(self) -> Array:
        """The user's columns stand beside it. Those of a null space are folded into it."""
        W, drift, given = self.wiener.W, self.drift, self.given
        if drift is None:
            return W
        of_null_space = drift.missed[given:].T @ drift.covariance[given:] @ drift.samples.conj()
        return jnp.hstack([W + of_null_space, drift.columns[:given].T])

    def _rounded_up(self) -> Recovery:
        if self.drift is not None or (wiener := self.wiener._rounded_up()) is self.wiener:
            return self
        seen = None if self.mean_samples is None else padded_to(wiener._count, self.mean_samples)
        return dataclasses.replace(self, wiener=cast(Wiener, wiener), mean_samples=seen)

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

    def _conditioned(self, y: Array) -> Conditioned:
        rest, trend = self._detrended(y)
        of_rest = self.wiener._conditioned(rest)
        return of_rest._replace(signal=trend + of_rest.signal)

    def _posterior_mean(self, y: Array) -> Array:
        return self._shifted(self._conditioned(self._centred(y)).signal)

    def _error_times(self, x: Array) -> Array:
        if (drift := self.drift) is None:
            return self.wiener._error_times(x)
        added, cancelled = (
            x @ adjoint(rows) @ drift.covariance.T @ rows
            for rows in (drift.missed, drift.projected_away)
        )
        return self.wiener._error_times(x) + added - cancelled

    def _drift_variance(self) -> Array:
        """What β's error adds to the variance. Part of it cancels what a given W loses."""
        if (drift := self.drift) is None:
            return jnp.zeros((), np.float32)
        added, cancelled = (
            (rows * (drift.covariance @ rows.conj())).real.sum(0)
            for rows in (drift.missed, drift.projected_away)
        )
        return added - cancelled

    def _variance(self, key: PRNGKeyArray | None, draws: int) -> Array:
        return jnp.maximum(self.wiener._variance(key, draws) + self._drift_variance(), 0)

    def _mse(self, key: PRNGKeyArray | None, draws: int) -> Array:
        return self.wiener._mse(key, draws) + self._drift_variance().mean()

    def _draw(self, key: PRNGKeyArray, y: Array, count: int) -> Array:
        rest, trend = self._detrended(self._centred(y))
        signal_key, drift_key = jax.random.split(key)
        drawn = trend + self.wiener._draw(signal_key if self.given else key, rest, count)
        if self.drift is None:
            return self._shifted(drawn)
        # The user's columns get the same numbers, whether or not a null space follows them.
        keys, counts = (
            (drift_key, jax.random.fold_in(key, 2)),
            (self.given, len(self.drift.missed) - self.given),
        )
        white = [
            jax.random.normal(k, (*drawn.shape[:-1], n), drawn.dtype)
            for k, n in zip(keys, counts, strict=True)
        ]
        error = (
            jnp.concatenate(white, -1) @ matrix_sqrt(self.drift.covariance).T @ self.drift.missed
        )
        return self._shifted(drawn + error)

    def _evidence(self, y: Array) -> Evidence:
        """The restricted likelihood of Patterson and Thompson."""
        evidence = self.wiener._evidence(self._detrended(self._centred(y))[0])
        if self.drift is None:
            return evidence
        log_det = evidence.log_det + self.drift.log_det + self.drift.rescaling
        return evidence._replace(log_det=log_det, rank=evidence.rank - self.drift.unknowns)

    def _left_out(self, y: Array) -> tuple[Array, Array]:
        weights, precisions = self.wiener._left_out(self._detrended(self._centred(y))[0])
        if (drift := self.drift) is None:
            return weights, precisions
        of_drift = self.wiener._conditioned(drift.samples).weights * drift.estimator
        left = precisions - of_drift.real.sum(0)
        # A sample that alone determines a coefficient cannot be predicted.
        return weights, jnp.where(left > cutoff(left) ** 0.5 * precisions, left, 0)

    def around(self, wiener: Wiener) -> "WienerWithMean":
        """Puts the same mean and drift around another filter, which has the same samples."""
        drift = self.drift
        if drift is not None:
            refitted = _least_squares(wiener, drift.columns, drift.samples, drift.precision)
            drift = refitted._replace(rescaling=drift.rescaling)
        return dataclasses.replace(self, wiener=wiener, drift=drift)


def with_mean(
    wiener: Wiener, mean: ArrayLike | None, drift: ArrayLike | None, null: NullSpace | None
) -> WienerWithMean:
    """Checks both, and works out all that does not depend on the samples."""
    size, real = wiener._size, jnp.finfo(number_type(wiener)).dtype
    known = seen = fitted = None
    if mean is not None:
        known = checked_mean(mean, size, real)
        seen = wiener._sampled(known)
    columns, log_det = checks.host(np.zeros((0, size), real)), checks.host(np.zeros((), real))
    if drift is not None:
        columns, log_det = checked_columns(drift, size, wiener._count, real)
    if len(columns) or null:
        fitted, is_visible = _fitted(wiener, columns, log_det, null)
        message = UNDETERMINED if null else _UNSEEN
        fitted = jax.tree.map(lambda part: checks.screen(part, is_visible, message), fitted)
    return WienerWithMean(wiener, known, seen, fitted, len(columns))


def checked_mean(mean: ArrayLike, size: int, real: np.dtype) -> Inexact[Array, " N"]:
    mean = np.asarray(mean, real) if isinstance(mean, int | float) else mean
    known = checks.finite(checks.numbers(mean, "mean"), "mean")
    if known.shape not in ((), (size,)):
        raise ValueError(f"mean must be a number or have shape ({size},), not {known.shape}")
    return jnp.broadcast_to(known, (size,)).astype(jnp.result_type(known, real))


def checked_columns(drift: ArrayLike, size: int, count: int, real: np.dtype) -> tuple[Array, Array]:
    """Orthonormal rows with the span of F, and log det F*F.

    Concrete columns are orthogonalised in float64 before they are rounded, so that times since 1970
    or the metres of a map projection keep their digits.
    """
    checked = checks.finite(checks.numbers(drift, "drift"), "drift")
    if checked.ndim != 2 or len(checked) != size or not 0 < checked.shape[1] <= count:
        raise ValueError(
            f"drift must have shape ({size}, P), with P from 1 to the {count} "
            f"samples, not {checked.shape}"
        )
    dtype, given = jnp.result_type(checked, real), checks.host(drift)
    F = checked.astype(dtype) if is_traced(drift) else given.astype(np.result_type(dtype, float))
    xp, factorise = namespace(F), qr if is_traced(F) else np.linalg.qr
    lengths = abs(lax.stop_gradient(F) if is_traced(F) else F).max(0)
    Q, R = factorise(F / (lengths + (lengths == 0)))
    sizes: Any = svd(jnp.asarray(R))[1] if is_traced(R) else np.linalg.svdvals(R)
    digits = epsilon(F if is_traced(F) or given.dtype.kind in "biu" else given)
    columns = checks.screen(Q.T, sizes[-1] * _ROUNDING_ALLOWED > sizes[0] * digits, _DEPENDENT)
    log_det = 2 * xp.log(xp.abs(R.diagonal()) * lengths).sum()
    return columns.astype(dtype), log_det.astype(real)


@compiled()
def _fitted(
    wiener: Wiener, columns: Array, log_det: Array, null: NullSpace | None
) -> tuple[Drift, Array]:
    """The drift, and whether the samples determine it."""
    precision = jnp.zeros(len(columns), log_det.dtype)
    if null is not None:
        columns, precision = (
            jnp.vstack([columns, null.columns]),
            jnp.append(precision, null.precision),
        )
    samples, has_prior = wiener._sampled(jnp.asarray(columns)), precision > 0

    # A sample's rounding is relative to what it makes of a typical signal of the columns' length.
    count, size = samples.shape[1], wiener._size
    probes = probe(_PROBES * size).reshape(_PROBES, size).astype(columns.dtype) / size**0.5
    units = one_if_zero(jnp.sqrt(power(wiener._sampled(probes)).mean(0)))
    stand_ins = count**0.5 * jnp.diag(has_prior).astype(samples.dtype)
    R = qr(lax.stop_gradient(jnp.vstack([(samples / units).T, stand_ins])))[1]
    sizes, error = svd(R)[1], max(cutoff(samples), wiener._sampling_error)
    is_visible = sizes[-1] > _VISIBLE * error * jnp.maximum(sizes[0], count**0.5)
    if isinstance(prior := wiener.problem.prior, SparseStationary) and prior.may_be_intrinsic:
        roughness = svd((prior.graph @ columns.T).T)[1][-1]
        is_visible &= jnp.isfinite(prior.psd.values[0]) | (
            roughness > cutoff(samples) * prior.graph.bound
        )

    # The normal equations square the samples' condition number, so a large one is taken out.
    identity = jnp.eye(len(R), dtype=R.dtype)
    mix = jnp.where(sizes[0] > _WELL_SPREAD * sizes[-1], inverse(R / sizes[0]), identity).T
    prior_precision, log_det = mix.conj() * precision @ mix.T, log_det - 2 * log_determinant(mix)
    drift = _least_squares(wiener, mix @ columns, mix @ samples, prior_precision)
    return drift._replace(rescaling=log_det, unknowns=drift.unknowns - has_prior.sum()), is_visible


@compiled()
def _least_squares(wiener: Wiener, columns: Array, samples: Array, precision: Array) -> Drift:
    """A mix whose samples reach outside the range of a singular S*ΓS + Γη is known exactly."""
    recovered, weights, outside = wiener._conditioned(samples)
    information = weights.conj() @ samples.T + precision
    identity = jnp.eye(len(columns), dtype=information.dtype)
    exact, known = jnp.zeros_like(weights), jnp.zeros_like(identity)
    log_det: Array | float = 0.0
    if outside is not None:
        reach, mixes = eigh(lax.stop_gradient(outside.conj() @ outside.T))
        known = mixes * (reach > cutoff(reach) * jnp.vdot(samples, samples).real) @ adjoint(mixes)
        outside = outside.T @ known
        exact = pseudo_inverse(outside)
        log_det = log_determinant(adjoint(outside) @ outside + identity - known)
    unknown, level = identity - known, lax.stop_gradient(one_if_zero(abs(information).max()))
    padded = unknown @ information @ unknown + level * known
    covariance = unknown @ inverse(padded) @ unknown
    return Drift(
        columns=columns,
        samples=samples,
        estimator=exact + covariance @ (weights.conj() - information @ exact),
        covariance=hermitian_part(covariance),
        missed=columns - recovered,
        projected_away=recovered - wiener._projected(recovered),
        precision=precision,
        log_det=log_det + log_determinant(padded) - known.trace().real * jnp.log(level),
        unknowns=unknown.trace().real,
    )

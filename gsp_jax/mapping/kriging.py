"""Universal kriging from one set of stations, by the host route.

One factorisation serves all times. A time's drift is some columns F of unknown coefficient, and so
is each of its gaps: a column with a 1 at that station, under a flat prior, takes its reading out.

References:
    Dubrule (1983), "Cross validation of kriging in a unique neighborhood". Math. Geol. 15, 687–699.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import lapack

from gsp_jax.mapping.samples import FieldPrior, Samples, Sites
from gsp_jax.numerics.linalg import JITTER
from gsp_jax.recovery.conditioning import condition

# With a nugget over this, float32 takes half the time. It typically moves an estimate and its
# deviation by under 0.1% of the latter, and the deviation by about 1% among very dense stations.
_SINGLE_ABOVE = 1e-3


class Moments(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray  # Of a new reading, over the prior's `variance`.


class _Columns(NamedTuple):
    """Z = [F, the gaps], for the times that share it."""

    rows: Int[np.ndarray, " t"]
    gaps: Int[np.ndarray, " m"]
    F: Float[np.ndarray, "n p"]
    pulled: Float[np.ndarray, "n p"]  # HF.
    whitening: Float[np.ndarray, "p+m p+m"]  # Its square is (Z*HZ + the priors' precisions)⁻¹.


class Kriging:
    def __init__(self, prior: FieldPrior, samples: Samples) -> None:
        self.prior, self.samples = prior, samples
        self.wiener = condition(prior.covariance, samples.sites.points, prior.noise(samples.noise))
        self.has_gaps = bool(np.isnan(samples.readings).any())

    @functools.cached_property
    def H(self) -> Float[np.ndarray, "n n"]:
        return self.wiener.correction()

    def pulled(self, readings: Float[np.ndarray, "*sets T n"]) -> Float[np.ndarray, "*sets T n"]:
        """Hy, for any readings with these gaps."""
        y = np.nan_to_num(readings).reshape(-1, readings.shape[-1])
        return self.wiener.weights(y.T).T.reshape(readings.shape)

    def at(self, places: Sites, pulled: Float[np.ndarray, "*sets T n"]) -> Moments:
        """The mean, (*sets, T, P), and the variance, (T, P)."""
        dtype = np.float32 if self.prior.nugget > _SINGLE_ABOVE else float
        rounded = self.prior.covariance.cross(self.samples.sites.points, places.points, dtype)
        cross = rounded.astype(float, copy=False)
        columns = cross if self.has_gaps else rounded
        white = self.wiener.whitening.astype(columns.dtype, copy=False) @ columns
        mean = pulled @ cross
        unexplained = 1 - np.einsum("np,np->p", white, white).astype(float)
        variance = np.tile(unexplained.clip(0) + self.prior.nugget, (pulled.shape[-2], 1))
        for own, missed in self._missed(places, cross, white):
            of_rows = pulled[..., own.rows, :]
            products = np.concatenate([of_rows @ own.F, of_rows[..., own.gaps]], -1)
            mean[..., own.rows, :] += products @ own.whitening.T @ missed
            variance[own.rows] += np.einsum("cp,cp->p", missed, missed)
        return Moments(mean, variance)

    def error_covariances(
        self, places: Sites, nugget: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Some rows, Σ and U: at those times, the errors have the covariance Σ + U*U."""
        cross = self.prior.covariance.cross(self.samples.sites.points, places.points)
        white = self.wiener.whitening @ cross
        shared = self.prior.covariance.cross(places.points, places.points) - white.T @ white
        shared.flat[:: len(shared) + 1] += self.prior.nugget * (1 if nugget else JITTER)
        return ((own.rows, shared, U) for own, U in self._missed(places, cross, white))

    def held_out(
        self, holes: Int[np.ndarray, "tests k"], is_in: Bool[np.ndarray, "tests k"]
    ) -> Moments:
        """The reading at the first station of each hole, from the stations outside it, (T, tests).

        With H the precision of the readings, those of a hole h miss their prediction by
        H[h, h]⁻¹·(Hy)[h], with the covariance H[h, h]⁻¹ (Dubrule 1983). The result is NaN where no
        prediction can be made.
        """
        readings, tested, width = self.samples.readings, holes[:, 0], holes.shape[1]
        mean, variance = np.full((2, len(readings), len(holes)), np.nan)
        within, identity = self.H[holes[..., None], holes[:, None]], np.eye(width)
        for own in self._columns():
            explained = np.hstack([own.pulled, self.H[:, own.gaps]]) @ own.whitening.T
            y, is_read = np.nan_to_num(readings[own.rows]), ~np.isnan(readings[own.rows[0]])
            is_out = is_in & is_read[holes]
            is_tested = is_out[:, 0] & (is_out.sum(1) < is_read.sum())
            is_out &= is_tested[:, None]
            blocks = within - explained[holes] @ explained[holes].mT
            blocks = np.where(is_out[..., None] & is_out[:, None], blocks, identity)
            firsts = np.linalg.solve(blocks, identity[0])
            firsts[~is_tested] = np.nan
            pulled = y @ self.H - y @ explained @ explained.T
            mean[own.rows] = y[:, tested] - np.sum(pulled[:, holes] * firsts, 2)
            variance[own.rows] = firsts[:, 0]
        return Moments(mean, variance.clip(self.prior.nugget))

    def _columns(self) -> Iterator[_Columns]:
        sites, size = self.samples.sites, len(self.samples.noise)
        for shared, read in self.samples.by_gaps():
            gaps = np.delete(np.arange(size), read)
            for rows in shared[:, None] if sites.varying.size else [shared]:
                F = sites.drift(rows[0])
                pulled, p = self.pulled(F.T).T, F.shape[1]
                information = np.zeros(2 * (p + len(gaps),))
                information[:p, :p] = F.T @ pulled + np.diag(self.prior.drift_precisions)
                if len(gaps):
                    information[p:] = np.hstack([pulled[gaps], self.H[gaps][:, gaps]])
                root = np.linalg.cholesky(information)
                yield _Columns(rows, gaps, F, pulled, lapack.dtrtri(root, lower=1)[0])

    def _missed(
        self, places: Sites, cross: np.ndarray, white: np.ndarray
    ) -> Iterator[tuple[_Columns, np.ndarray]]:
        """What simple kriging misses of each time's columns at the places, whitened."""
        weights = self.wiener.whitening.T @ white if self.has_gaps else white
        for own in self._columns():
            of_drift = places.drift(own.rows[0]).T - own.pulled.T @ cross
            yield own, own.whitening @ np.vstack([of_drift, -weights[own.gaps]])

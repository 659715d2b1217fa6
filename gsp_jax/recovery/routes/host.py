"""Theorem 2 in NumPy, for the many small problems of a fit and for priors on any points.

It works in float64 and compiles nothing. S*ΓS + Γη must be definite.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Array, ArrayLike, Float

from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.whitening import Evidence
from gsp_jax.priors.points import HostMatrix, PointCovariance


class HostWiener:
    """A prior, conditioned on noisy values at some of its points."""

    def __init__(self, prior: PointCovariance, points: Any, noise: ArrayLike) -> None:
        self.prior, self.points, self.noise = prior, points, noise
        covariance = np.array(prior.cross(points, points), np.float64)
        covariance.flat[:: len(covariance) + 1] += np.asarray(noise)
        self.root = scipy.linalg.cholesky(covariance.T, overwrite_a=True, check_finite=False)

    def evidence(self, y: Float[np.ndarray, " K"]) -> Evidence:
        white = scipy.linalg.solve_triangular(self.root, y, "T", check_finite=False)
        return Evidence(white @ white, 2 * np.log(self.root.diagonal()).sum(), len(y))

    def correction(self) -> Float[np.ndarray, "K K"]:
        """H = (S*ΓS + Γη)⁻¹. It is accurate however its rows are scaled."""
        upper = scipy.linalg.lapack.dpotri(self.root)[0]
        return upper + np.triu(upper, 1).T

    def left_out(self) -> Float[np.ndarray, "K K"]:
        """The map from a row of samples to the error of each, when the others predict it."""
        H = self.correction()
        return H / H.diagonal()

    def with_unknown_mean(self) -> "Gains":
        """Ordinary kriging: a drift of one constant column."""
        H = self.correction()
        pulled = H.sum(0)
        of_mean = pulled / pulled.sum()
        return Gains(
            self.prior, self.points, H - np.outer(pulled, of_mean), of_mean, 1 / pulled.sum()
        )


def information_form(
    prior: HostMatrix, noise: Float[np.ndarray, " N"], y: Float[np.ndarray, " N"]
) -> tuple[np.ndarray, np.ndarray]:
    """For a sample at every point: the posterior mean less y, and the posterior covariance.

    A noise may be infinite. This form stays accurate however much the samples' noises differ.
    """
    precision = HostWiener(prior, np.s_[:], 0.0).correction()
    covariance = HostWiener(HostMatrix(precision), np.s_[:], 1 / noise).correction()
    return -covariance @ (precision @ y), covariance


class Adjustment(NamedTuple):
    """What a row's own columns of unknown coefficient change."""

    coefficients: Float[np.ndarray, " P"]
    root: Float[np.ndarray, "P P"]  # Of their covariance.
    weights: Float[np.ndarray, " K"]  # H·y, without the columns. Over `precisions`, they are
    precisions: Float[np.ndarray, " K"]  # the leave-one-out residuals, and these their precisions.


class Gains(NamedTuple):
    """The filter with an unknown mean, as a pytree that answers at any points."""

    prior: Any
    points: Any
    H: Float[Table, "K K"]
    of_mean: Float[Table, " K"]  # The samples' weights in the estimate of the mean.
    mean_variance: Float[Table, ""]

    def at(self, places: Any) -> tuple[Float[Array, "K P"], Float[Array, " P"]]:
        """The samples' weights, and the variance that they explain."""
        cross = self.prior.cross(self.points, places)
        of_anomaly = self.H @ cross
        explained = (cross * of_anomaly).sum(0) + 2 * self.of_mean @ cross - self.mean_variance
        return of_anomaly + self.of_mean[:, None], explained

    def error_covariance(self, places: Any) -> Float[np.ndarray, "P P"]:
        cross, among = (np.asarray(self.prior.cross(a, places)) for a in (self.points, places))
        of_mean = self.of_mean @ cross
        return among - cross.T @ self.H @ cross - of_mean - of_mean[:, None] + self.mean_variance

    def adjusted(
        self, y: np.ndarray, absent: np.ndarray, columns: np.ndarray, precisions: np.ndarray
    ) -> Adjustment:
        """Without the `absent` samples, and with a drift whose coefficients have those precisions.

        An absent sample is a column too, with a 1 at that sample and a flat prior. So one H serves
        rows whose gaps differ. The absent samples' coefficients come first.
        """
        H = np.asarray(self.H)
        pulled = np.hstack([H[:, absent], H @ columns])
        information = np.vstack([pulled[absent], columns.T @ pulled])
        information += np.diag(np.r_[0 * absent, precisions])
        root = np.linalg.inv(np.linalg.cholesky(information)).T
        coefficients = root @ root.T @ pulled.T @ y
        explained = np.sum((pulled @ root) ** 2, 1)
        return Adjustment(
            coefficients, root, H @ y - pulled @ coefficients, H.diagonal() - explained
        )

"""Theorem 2 in NumPy, for the many small problems of a fit and for priors on any points.

It works in float64 and compiles nothing. S*ΓS + Γη must be definite.
"""

import functools
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import ArrayLike, Float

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

    def weights(self, columns: Float[np.ndarray, "K B"]) -> Float[np.ndarray, "K B"]:
        """Hb for each column b, by two triangular solves."""
        return scipy.linalg.cho_solve((self.root, False), columns, check_finite=False)

    @functools.cached_property
    def whitening(self) -> Float[np.ndarray, "K K"]:
        """The triangular T with H = T*T.

        A product with it serves many columns in threads. SciPy's solves hold Python's lock.
        """
        return scipy.linalg.lapack.dtrtri(self.root)[0].T


def information_form(
    prior: HostMatrix, noise: Float[np.ndarray, " N"], y: Float[np.ndarray, " N"]
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the posterior mean less y, and the posterior covariance, with every point sampled.

    A noise may be infinite. This form stays accurate however much the samples' noises differ.
    """
    precision = HostWiener(prior, np.s_[:], 0.0).correction()
    covariance = HostWiener(HostMatrix(precision), np.s_[:], 1 / noise).correction()
    return -covariance @ (precision @ y), covariance

"""The exact likelihoods that `fit_psd` descends, each as a function of a kernel and a noise.

References:
    Weiße, Wellein, Alvermann and Fehske (2006), "The kernel polynomial method".
        https://doi.org/10.1103/RevModPhys.78.275
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from gsp_jax.graphs.assembly import Plan
from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.learning.likelihood import evidence_of_row
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.linalg import power, rounding
from gsp_jax.numerics.tracing import pytree, static
from gsp_jax.numerics.whitening import independent_evidence
from gsp_jax.priors.covariance import Stationary, sparse_prior
from gsp_jax.recovery.conditioning import MAX_STEPS
from gsp_jax.recovery.drift import with_mean
from gsp_jax.recovery.operators import Folding, Sampler, Selection, fold
from gsp_jax.recovery.problem import Problem
from gsp_jax.recovery.routes.cholesky import cholesky_wiener
from gsp_jax.recovery.routes.gram import gram
from gsp_jax.signals.chebyshev import moments
from gsp_jax.signals.expansion import TOLERANCE, coefficients, tabulate
from gsp_jax.signals.kernels import Kernel
from gsp_jax.signals.spectrum import Spectrum, values_on


@pytree
class Observed:
    """Independent rows of samples, less their known mean."""

    S: Sampler
    y: Inexact[Array, "rows K"]  # With NaN for a missing one.
    drift: Inexact[Array, "N P"] | None
    drift_samples: Inexact[Array, "K P"] | None
    has_gaps: bool = static()

    @property
    def energy(self) -> Float[Array, ""]:
        return jnp.nanmean(power(self.y))

    def summed(self, log_density: Callable[[Array], Array], y: Array) -> Array:
        """Rows without gaps share one covariance, and are passed together."""
        return (lax.map(log_density, y) if self.has_gaps else log_density(y)).sum()


class Objective(abc.ABC):
    least_gain: ClassVar[float] = 0.0  # In 2·log p. A step that gains no more ends the search.

    @abc.abstractmethod
    def log_likelihood(self, kernel: Kernel, noise: Array, data: Observed) -> Array:
        """Sums over the rows, up to a constant. With a drift, it is the restricted likelihood."""


def psd_on(graph: Basis | SparseLaplacian, kernel: Kernel) -> Array:
    """Evaluates the PSD at the eigenvalues, or at a sparse graph's Chebyshev nodes."""
    if isinstance(graph, SparseLaplacian):
        return tabulate(kernel, graph, "cov_x", psd=True, intrinsic=True)
    return 0 * jnp.asarray(graph.eigenvalues) + values_on(kernel, graph)


def _from_gram(G: Array, noise: Array, data: Observed) -> Array:
    """Computes the log-likelihood from the samples' covariance G and their noise.

    Both are in units of the samples' mean power.
    """
    noise += 2 * rounding(G) * G.diagonal().real.max()  # So that Cholesky's method succeeds.

    def log_density(y: Array) -> Array:
        return evidence_of_row(G, noise, y, data.has_gaps, data.drift_samples).log_density

    of_rows = jax.checkpoint(log_density) if data.has_gaps else log_density
    return data.summed(of_rows, data.y / jnp.sqrt(data.energy))


@pytree
class OnBasis(Objective):
    """Bin by bin for spectral samples where that can be, and else by their covariance matrix."""

    basis: Basis

    def log_likelihood(self, kernel: Kernel, noise: Array, data: Observed) -> Array:
        S, energy, seen = data.S, data.energy, ~jnp.isnan(data.y)
        psd, noise = psd_on(self.basis, kernel) / energy, noise / energy
        if (
            isinstance(S, Folding)
            and data.drift is None
            and (S.reduced_basis is None or not data.has_gaps)
        ):
            bins = S.to_bins(jnp.where(seen, data.y, 0) / jnp.sqrt(energy))
            whitening = seen * lax.rsqrt(fold(psd * power(S.gains), S.count) + noise)
            return independent_evidence(bins, whitening).log_density.sum()
        return _from_gram(gram(Stationary(self.basis, Spectrum(psd)), S), noise, data)


@pytree
class ByMoments(Objective):
    """The likelihood of few samples under any PSD = Σ cₖTₖ, whose covariance is Σ cₖ·S*Tₖ(L)S.

    The graph is visited once, for those K×K moments. This is the kernel polynomial method.
    """

    L: SparseLaplacian
    moments: Float[Array, "terms K K"]

    @staticmethod
    @compiled("order")
    def up_to(L: SparseLaplacian, S: Selection, order: int) -> "ByMoments":
        impulses = S.spread(jnp.eye(S.count, dtype=L.dtype))
        return ByMoments(L, moments(L, impulses, order + 1, S.select))

    def log_likelihood(self, kernel: Kernel, noise: Array, data: Observed) -> Array:
        series = coefficients(psd_on(self.L, kernel) * power(data.S.gains) / data.energy)
        G = jnp.tensordot(series[: len(self.moments)], self.moments, 1)
        return _from_gram(G, noise / data.energy, data)


@pytree
class ByFactor(Objective):
    """The likelihood under a PSD whose inverse is a polynomial, by the Cholesky route."""

    L: SparseLaplacian
    plan: Plan

    least_gain = 0.002  # A thousandth of a nat. Each step takes two factorisations.

    def log_likelihood(self, kernel: Kernel, noise: Array, data: Observed) -> Array:
        prior = sparse_prior(kernel, self.L, intrinsic=True)

        def log_density(y: Array) -> Array:
            seen = ~jnp.isnan(y)
            S: Any = dataclasses.replace(data.S, mask=seen if data.has_gaps else None)  # type: ignore[call-arg]
            wiener = cholesky_wiener(Problem(prior, S, noise), self.plan, TOLERANCE, MAX_STEPS)
            recovery = with_mean(wiener, None, data.drift, None)
            return recovery._evidence(jnp.where(seen, y, 0)).log_density

        return data.summed(log_density, data.y)

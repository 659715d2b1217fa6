"""Theorems 1 and 2 by conjugate gradients among the samples, for any PSD.

S*ΓS, ΓS, W and W*W are each one function of L between selections of vertices. On a sparse graph
that function is a Chebyshev series, and on a product of graphs it is applied factor by factor.

References:
    Hammond, Vandergheynst and Gribonval (2011), "Wavelets on graphs via spectral graph theory".
        https://doi.org/10.1016/j.acha.2010.04.005
    Hestenes and Stiefel (1952), "Methods of conjugate gradients for solving linear systems".
        https://doi.org/10.6028/jres.049.044
"""

import dataclasses
from typing import Self

from jaxtyping import Array

from gsp_jax.numerics import checks
from gsp_jax.numerics.tracing import pytree
from gsp_jax.priors.covariance import SparseStationary
from gsp_jax.recovery.operators import padded_to
from gsp_jax.recovery.routes.gram import sampled_psd
from gsp_jax.recovery.routes.iterative import IterativeWiener, LocalProblem, frame_of
from gsp_jax.recovery.routes.sample_system import System, gram_system
from gsp_jax.signals.filtering import Filter, apply_filter, prepared


@pytree
class SampleWiener(IterativeWiener):
    system: System  # S*ΓS + Γη. Its own tolerance bounds the weights' error too.
    cross: Filter  # Γ·G*.

    _free_share = 0.1

    @property
    def _route(self) -> str:  # type: ignore[override]
        return "sparse" if isinstance(self.problem.prior, SparseStationary) else "product"

    def _with_absent(self, padded: LocalProblem) -> Self:
        # As in `gram_system`, an absent sample is as noisy as another, so that it sets no floor.
        own = self.system.noise, self.system.lengths
        noise, lengths = (padded_to(padded.S.count, a, mode="edge") for a in own)
        system = dataclasses.replace(self.system, S=padded.S, noise=noise, lengths=lengths)
        return dataclasses.replace(self, problem=padded, system=system)

    def _best(self, c: Array) -> Array:
        return apply_filter(self.problem.prior.graph, self.cross, self.system.S.spread(c))

    def _posterior(self, y: Array) -> tuple[Array, Array]:
        c = self.system.solve(self.problem.prior.graph, y)
        return self._best(c), c


def sample_wiener(p: LocalProblem, tolerance: float, max_steps: int) -> SampleWiener:
    """Prepares the kernels. The work on the graph waits for the samples."""
    graph, psd, name = p.prior.graph, p.prior.psd, "cov_x with S.kernel" if p.S.kernel else "cov_x"
    gram = sampled_psd(psd, p.S)
    system, accuracy = gram_system(graph, gram, p.noise, p.S, tolerance, max_steps, name)
    cross = p.S.after(psd).conjugate_kernel
    applied = prepared(graph, cross, accuracy * abs(checks.host(cross.values)).max(), name)
    return SampleWiener(p, frame_of(p, tolerance, max_steps), tolerance, max_steps, system, applied)

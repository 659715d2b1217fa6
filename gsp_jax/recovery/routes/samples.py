"""Theorems 1 and 2 by conjugate gradients among the samples, for any PSD.

S*ΓS, ΓS, W and W*W are each one function of L between selections of vertices. On a sparse graph
that function is a Chebyshev series, and on a product of graphs it is applied factor by factor.
"""

import dataclasses
from typing import Self

from jaxtyping import Array

from gsp_jax.numerics.linalg import power
from gsp_jax.numerics.tracing import is_traced, pytree
from gsp_jax.recovery.guide import SMALLEST_GUIDED, guide_for
from gsp_jax.recovery.routes.iterative import IterativeWiener, Posed, cross_of, frame_of
from gsp_jax.recovery.routes.saddle import LEAST_COVER
from gsp_jax.recovery.routes.sample_system import System, gram_system
from gsp_jax.signals.engines import BySeries, Filter


@pytree
class SampleWiener(IterativeWiener):
    system: System  # S*ΓS + Γη.
    cross: Filter  # Γ·G*.

    @property
    def _kind(self) -> str:  # type: ignore[override]
        return f"Wiener filter, {'sparse' if self.posed.exact is None else 'product'} route"

    def _best(self, c: Array) -> Array:
        return self.posed.engine.apply(self.cross, self.system.S.spread(c))

    def _posterior(self, y: Array) -> tuple[Array, Array]:
        c = self.system.solve(self.posed.engine, y)
        return self._best(c), c

    def _with_tolerance(self, tolerance: float) -> Self:
        """Without a guide, the system's own tolerance bounds the weights' error already."""
        if self.system.guide is None:
            return self
        return dataclasses.replace(
            self, system=dataclasses.replace(self.system, tolerance=tolerance)
        )


def sample_wiener(
    posed: Posed, tolerance: float, max_steps: int, is_matern: bool = False
) -> SampleWiener:
    """Prepares the kernels. The work on the graph waits for the samples."""
    engine, psd, noise, (selection, gain), *_ = posed
    gram = psd if gain is None else psd.map(lambda psd, g: psd * power(g), gain)
    name = "cov_x" if gain is None else "cov_x with S.kernel"
    system, accuracy = gram_system(engine, gram, noise, selection, tolerance, max_steps, name)
    if is_matern and isinstance(engine, BySeries) and _repays_a_guide(posed, system):
        system = dataclasses.replace(
            system, guide=guide_for(engine.L, psd.values, noise, selection)
        )
    cross = cross_of(posed)
    applied = engine.prepared(cross, accuracy * abs(cross.values).max(), name)
    frame = frame_of(posed, tolerance, max_steps)
    return SampleWiener(posed, frame, tolerance, max_steps, system, applied)


def _repays_a_guide(posed: Posed, system: System) -> bool:
    selection, kernel = posed.S
    is_large = (
        selection.size >= SMALLEST_GUIDED
        and len(selection.vertices) >= LEAST_COVER * selection.size
    )
    if not is_large or kernel is not None or posed.noise.ndim == 2:
        return False
    return is_traced(is_hard := system.is_hard) or bool(is_hard)

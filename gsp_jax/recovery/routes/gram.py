"""The covariance of the samples, S*ΓS + Γη, and its factorisation."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Inexact, Int

from gsp_jax.graphs.basis import Basis
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.gathering import block_at
from gsp_jax.numerics.linalg import adjoint, power, semidefinite_root, sqrt_or_zero
from gsp_jax.numerics.tracing import pytree, static
from gsp_jax.numerics.whitening import Whitener, whitener
from gsp_jax.priors.covariance import Covariance
from gsp_jax.recovery.operators import sampled_rows
from gsp_jax.recovery.sampling import Resolved, Vertices, mask_of
from gsp_jax.signals.spectrum import Spectrum, sandwich


@pytree
class SampledSignal:
    """S*x for a signal of covariance Γ. None is the identity, which gives W*W for W."""

    basis: Basis | None
    cov: Covariance | None
    S: Resolved
    size: int = static()

    def at(self, vertices: Int[Array, " K"]) -> "SampledSignal":
        """The same kernel's samples at other vertices, with none absent."""
        assert isinstance(self.S, Vertices)
        return dataclasses.replace(self, S=Vertices(vertices, self.S.kernel))

    @property
    def anywhere(self) -> "SampledSignal":
        """What every set of vertices shares, so that a `vmap` over the sets does not vary it."""
        return self.at(jnp.zeros(0, int))


def factorise(signal: SampledSignal, noise: Array) -> Whitener:
    """Factorises S*ΓS + Γη."""
    return whitener(gram(signal), noise, Partial(gram_root, signal), mask_of(signal.S))


@compiled()
def gram(signal: SampledSignal) -> Inexact[Array, "K K"]:
    """S*ΓS, with whatever it would hold for an absent sample."""
    basis, cov, S, size = signal.basis, signal.cov, signal.S, signal.size
    if isinstance(S, Vertices):
        return block_at(_vertex_gram, signal.anywhere, S.vertices, size)
    rows = sampled_rows(basis, S, size)
    columns = S if isinstance(S, jax.Array) else adjoint(rows)
    if not isinstance(cov, Spectrum):
        return rows @ (columns if cov is None else cov @ columns)
    if basis and isinstance(S, jax.Array):
        spectra = basis._forward(rows.conj()).conj()
        return sandwich(basis, cov, spectra, spectra)
    return sampled_rows(basis, S, size, cov) @ columns


def _vertex_gram(signal: SampledSignal, vertices: Array) -> Array:
    basis, cov, S = signal.basis, signal.cov, signal.at(vertices).S
    assert isinstance(S, Vertices)
    if basis and isinstance(cov, Spectrum):
        U = basis._rows(vertices)
        f = cov if S.kernel is None else cov.map(lambda psd, g: psd * power(g), S.kernel)
        return sandwich(basis, f, U, U)
    cross = sampled_rows(basis, S, signal.size, cov)
    if S.kernel is None:
        return checks.take(cross, vertices, 1)
    return cross @ adjoint(sampled_rows(basis, S, signal.size))


def gram_root(signal: SampledSignal) -> tuple[Array, Array | None]:
    """A square root of S*ΓS that never forms it, and how much of it is rounding."""
    basis, cov, S, size = signal.basis, signal.cov, signal.S, signal.size
    if basis and isinstance(cov, Spectrum) and isinstance(S, Vertices):
        gains = sqrt_or_zero(cov.values) * (1 if S.kernel is None else S.kernel.values)
        return adjoint(basis._rows(S.vertices) * gains), None
    if cov is None or isinstance(cov, Spectrum):
        root = None if cov is None else Spectrum(sqrt_or_zero(cov.values))
        return adjoint(sampled_rows(basis, S, size, root)), None
    matrix = adjoint(sampled_rows(basis, S, size))
    Q, R = jnp.linalg.qr(matrix.astype(jnp.result_type(matrix, cov)))
    inner, rounding = semidefinite_root(adjoint(Q) @ cov @ Q)
    return inner @ R, rounding * R

"""The covariance of the samples, S*ΓS + Γη, and its factorisation."""

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Inexact

from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.decompositions import semidefinite_root
from gsp_jax.numerics.gathering import block_at, rows_at
from gsp_jax.numerics.linalg import adjoint, one_if_zero, power, sqrt_or_zero
from gsp_jax.numerics.whitening import Root, Whitener, whitener
from gsp_jax.priors.covariance import (
    Covariance,
    CovarianceMatrix,
    CovarianceRoot,
    Stationary,
    White,
)
from gsp_jax.recovery.operators import Columns, Sampler, Selection, is_pointwise
from gsp_jax.signals.spectrum import Spectrum, sandwich

_Shared = tuple[Covariance | White, Selection]  # All but the vertices.


def factorise(prior: Covariance | White, S: Sampler, noise: Array) -> Whitener:
    """Factorises S*ΓS + Γη."""
    is_well_posed = isinstance(prior, CovarianceMatrix) and prior.is_well_posed
    root = None if is_well_posed else Partial(gram_root, prior, S)
    return whitener(gram(prior, S), noise, root, S.present)


def cross(prior: Covariance | White, S: Sampler) -> Inexact[Array, "K N"]:
    """S*Γ."""
    if isinstance(prior, CovarianceRoot):
        return S.analyse(prior.graph, prior.rows).T @ prior.rows.conj()
    if not isinstance(prior, CovarianceMatrix):
        return S.after(prior.psd).rows(prior.graph)
    if is_pointwise(S):
        return S.masked(rows_at(_vertex_cross, (prior, S.anywhere), S.vertices, S.size))
    return S.rows(prior.graph) @ prior.matrix


def _vertex_cross(shared: tuple[CovarianceMatrix, Selection], vertices: Array) -> Array:
    prior, S = shared
    if S.kernel is None:
        return checks.take(prior.matrix, vertices)
    rows = S.at(vertices).rows(prior.graph)
    # JAX 0.8 warns if the gradient must cast.
    return rows @ prior.matrix.astype(jnp.result_type(rows, prior.matrix))


@compiled()
def gram(prior: Covariance | White, S: Sampler) -> Inexact[Array, "K K"]:
    """S*ΓS, with whatever it would hold for an absent sample."""
    if isinstance(prior, CovarianceRoot):
        samples = S.analyse(prior.graph, prior.rows)
        return samples.T @ samples.conj()
    if is_pointwise(S):
        return block_at(_vertex_gram, (prior, S.anywhere), S.vertices, S.size)
    if not isinstance(S, Columns):
        return cross(prior, S) @ adjoint(S.rows(prior.graph))
    if isinstance(prior, Stationary):
        spectra = prior.graph._forward(S.rows(prior.graph).conj()).conj()
        return sandwich(prior.graph, prior.psd, spectra, spectra)
    return cross(prior, S) @ S.matrix


def _vertex_gram(shared: _Shared, vertices: Array) -> Array:
    prior, S = shared[0], shared[1].at(vertices)
    if isinstance(prior, Stationary):
        U = prior.graph._rows(vertices)
        return sandwich(prior.graph, sampled_psd(prior.psd, S), U, U)
    if S.kernel is None:
        return checks.take(cross(prior, S), vertices, 1)
    return cross(prior, S) @ adjoint(S.rows(prior.graph))


def sampled_psd(psd: Spectrum, S: Sampler) -> Spectrum:
    """The PSD of the signal after the sampling's filter."""
    return psd.map(lambda psd, g: psd * power(g), S.kernel) if S.kernel else psd


def gram_root(prior: Covariance | White, S: Sampler) -> Root:
    """A square root of S*ΓS that never forms it."""
    P = adjoint(S.rows(prior.graph))
    if isinstance(prior, CovarianceMatrix):
        deviations = _deviations(prior.matrix)
        P, correlation = deviations[:, None] * P, prior.matrix / deviations / deviations[:, None]
        Q, R = jnp.linalg.qr(P.astype(jnp.result_type(P, correlation)))
        inner, error = semidefinite_root(adjoint(Q) @ correlation @ Q)
        B, rounding = inner @ R, error * R
    elif isinstance(prior, CovarianceRoot):
        B, rounding = prior.rows.conj() @ P, None
    else:
        coloured, rounding = S.after(prior.psd and Spectrum(sqrt_or_zero(prior.psd.values))), None
        if isinstance(prior, Stationary) and is_pointwise(S):
            B = adjoint(prior.graph._rows(S.vertices) * coloured.gains)
        else:
            B = adjoint(coloured.rows(prior.graph))
    # What a filter takes from a sample is no change of its unit.
    sizes = jnp.ones(S.count) if S.kernel else jnp.linalg.norm(P, axis=0)
    return Root(B, rounding, sizes.astype(B.real.dtype))


def _deviations(covariance: Array) -> Array:
    """Returns each vertex's deviation; or ones, if the small entries are only rounding."""
    variances = covariance.diagonal().real
    deviations = jnp.sqrt(jnp.where(variances > 0, variances, one_if_zero(variances.max())))
    are_correlations = (
        abs(covariance / deviations / deviations[:, None]).max() <= 1 + checks.ASYMMETRY
    )
    return jnp.where(are_correlations & (variances >= 0).all(), deviations, 1)

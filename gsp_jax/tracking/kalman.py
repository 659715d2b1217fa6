"""The Kalman filter and its smoother, for one block of a state and in any coordinates.

A step is x' = Ax + w and y = Hx' + η. The filter is in covariance form. The smoother is the
modified Bryson–Frazier recursion, which inverts no covariance of the state, and so serves a
singular one too.

References:
    Kalman (1960), "A new approach to linear filtering and prediction problems".
        https://doi.org/10.1115/1.3662552
    Bierman (1973), "Fixed interval smoothing with discrete measurements". Int. J. Control 18,
        65–75.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Inexact, Int

from gsp_jax.numerics import checks, loops
from gsp_jax.numerics.linalg import adjoint, epsilon, hermitian_part, power, rounding, rsqrt_or_zero
from gsp_jax.numerics.whitening import Whitener, whitener
from gsp_jax.priors.covariance import CovarianceMatrix
from gsp_jax.recovery.operators import Columns
from gsp_jax.recovery.routes.gram import gram_root


class State(NamedTuple):
    mean: Inexact[Array, " M"]
    covariance: Inexact[Array, "M M"]

    def moved(self, A: Inexact[Array, "M M"] | Inexact[Array, " M"]) -> "State":
        """Returns the mean and the covariance of Ax. A vector stands for a diagonal matrix."""
        if A.ndim == 1:
            return State(A * self.mean, jnp.outer(A, A.conj()) * self.covariance)
        return State(A @ self.mean, hermitian_part(A @ self.covariance @ adjoint(A)))


class System(NamedTuple):
    transition: Inexact[Array, "M M"] | Inexact[Array, " M"]
    cov_step: Inexact[Array, "M M"]
    rows: Inexact[Array, "R M"]  # Every row that H ever has,
    chosen: Int[Array, "T K"]  # and those that it has at each time.
    noise: Array  # (K,) or (K, K).


class Innovation(NamedTuple):
    """What the samples of one time add, whitened by the root of their covariance HPH* + Γη."""

    rows: Inexact[Array, "K M"]  # H,
    cross: Inexact[Array, "K M"]  # HP,
    residual: Inexact[Array, " K"]  # and y − H·mean.


class Estimates(NamedTuple):
    mean: Inexact[Array, "T M"]
    variance: Float[Array, "T N"]
    log_likelihood: Float[Array, ""]
    last: State


def estimate(
    system: System,
    start: State,
    y: Inexact[Array, "T K"],
    variances: Callable[[Array], Array],
    smooth: bool,
) -> Estimates:
    """Runs the Kalman filter, and the smoother if asked, from the state before the first sample.

    `variances` reads the vertices' variances from a covariance.
    """

    @jax.checkpoint  # A gradient then keeps one covariance for each time, and nothing else.
    def forward(state: State, now: tuple[Array, Array]) -> tuple[State, tuple]:
        mean, covariance = state.moved(system.transition)
        predicted, rows = (
            State(mean, covariance + system.cov_step),
            checks.take(system.rows, now[0]),
        )
        state, innovation, log_density = _updated(predicted, rows, system.noise, now[1])
        kept = (state, innovation) if smooth else (state.mean, variances(state.covariance))
        return state, (kept, log_density)

    def backward(later: State, now: tuple[State, Innovation]) -> tuple[State, tuple[Array, Array]]:
        """`later` is the score of the later samples in this time's state, and its covariance."""
        (mean, P), (rows, cross, residual) = now
        filtered = variances(P)
        variance = jnp.maximum(variances(P - P @ later.covariance @ P), rounding(P) * filtered)
        score = later.mean + (residual - cross @ later.mean) @ rows.conj()
        half = later.covariance - adjoint(rows) @ (cross @ later.covariance)
        information = half + (adjoint(rows) - half @ adjoint(cross)) @ rows
        earlier = State(score, information).moved(adjoint(system.transition))
        return earlier, (mean + P @ later.mean, variance)

    last, (kept, log_densities) = loops.scan(forward, start, (system.chosen, y))
    if smooth:
        _, kept = loops.scan(backward, jax.tree.map(jnp.zeros_like, last), kept, reverse=True)
    means, marginals = kept
    return Estimates(means, marginals, log_densities.sum(), last)


def _updated(state: State, H: Array, noise: Array, y: Array) -> tuple[State, Innovation, Array]:
    """Theorem 2 for one time's samples, of which NaN is absent; and their log-density.

    The subtraction rounds each entry of P by about ε·√(PᵢᵢPⱼⱼ), and random errors of that size move
    the eigenvalues of the correlation matrix by up to about 2ε√M. Each variance gets that share
    back, so P stays semidefinite, and the rounding is in the error bar.
    """
    (mean, P), present = state, ~jnp.isnan(y)
    H = jnp.where(present[:, None], H, 0)
    cross, residual = H @ P, jnp.where(present, y, 0) - H @ mean
    samples = _factorised(cross @ adjoint(H), noise, present, P, H)
    new = Innovation(*(adjoint(samples.T) @ part for part in (H, cross, residual)))
    allowance = 2 * math.sqrt(len(P)) * epsilon(P) * jax.lax.stop_gradient(P).diagonal().real
    P = P - adjoint(new.cross) @ new.cross + jnp.diag(allowance)
    log_density = samples.evidence(residual).log_density
    return State(mean + new.residual @ new.cross.conj(), P), new, log_density


def _factorised(G: Array, noise: Array, present: Array, P: Array, H: Array) -> Whitener:
    if len(G) > 1:
        S = Columns(len(P), len(H), None, adjoint(H))
        return whitener(G, noise, Partial(gram_root, CovarianceMatrix(P), S), present)
    variance = (G + noise).real * present
    T = rsqrt_or_zero(variance)
    rank = (T != 0).sum(dtype=T.dtype)
    return Whitener(T, T * variance, -jnp.log(jnp.where(T != 0, power(T), 1)).sum(), rank)

"""Maximises a likelihood whose covariance is too large to factorise, by Newton's steps.

With C = S*ΓS + σ²I and α = C⁻¹y, the slope of −log p(y) in a parameter is ½·(tr C⁻¹C′ − αᵀC′α). The
trace is estimated from fixed random probes, and the curvature is the average information
½·(C′α)ᵀC⁻¹(C′α) of Gilmour, Thompson and Cullis (1995). Each takes only solves with C. With a drift
whose samples are X, P = C⁻¹ − C⁻¹X(XᵀC⁻¹X)⁻¹XᵀC⁻¹ takes the place of C⁻¹.

References:
    Gilmour, Thompson and Cullis (1995), "Average information REML: an efficient algorithm for
        variance parameter estimation in linear mixed models". https://doi.org/10.2307/2533274
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.learning.objectives import Observed, psd_on
from gsp_jax.learning.parameters import Parameters
from gsp_jax.numerics import loops
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.decompositions import inverse
from gsp_jax.numerics.linalg import power
from gsp_jax.numerics.tracing import nan_unless
from gsp_jax.priors.covariance import SparseStationary, Stationary
from gsp_jax.priors.precision import precision_form
from gsp_jax.recovery.conditioning import RouteName, condition
from gsp_jax.signals.expansion import TOLERANCE
from gsp_jax.signals.spectrum import Spectrum

# With p probes for each row, their error adds 1/p to the variance that the samples' own leaves.
# Many rows leave little of that, and get fewer.
_PROBES_A_ROW, _PROBES = 8, 32
_LONGEST_STEP = 1.0  # In a parameter's logarithm. The curvature is local.
_DAMPING = 1.0  # In nats: it holds still a parameter that the samples say nothing of.
_SETTLED = 0.01  # The gain in nats that the next step promises.


class _Search(NamedTuple):
    solved: Float[Array, " P"]  # The last point at which the solves succeeded,
    theta: Float[Array, " P"]  # and the one that they led to,
    gain: Float[Array, ""]  # with this promise.
    steps: Array


@compiled()
def maximise_by_scoring(
    key: PRNGKeyArray,
    start: Parameters,
    graph: Basis | SparseLaplacian,
    data: Observed,
    max_steps: int,
) -> tuple[Float[Array, " P"], Array]:
    """The parameters, NaN if the first solves failed, and whether they have settled."""
    keys, gains = jax.random.split(key, len(data.y)), power(data.S.gains)

    def model(theta: Array) -> tuple[Array, Array]:
        """The PSD after the sampling's filter, and the noise."""
        kernel, noise = start.at(theta)
        return psd_on(graph, kernel) * gains, noise

    def step(at: _Search) -> _Search:
        (psd, noise), slopes = model(at.theta), jax.jacfwd(model)(at.theta)
        prior: Stationary | SparseStationary
        if isinstance(graph, SparseLaplacian):
            form = None if data.S.kernel else precision_form(start.at(at.theta)[0], psd.dtype)
            prior = SparseStationary(graph, Spectrum(psd), form, may_be_intrinsic=False)
        else:
            prior = Stationary(graph, Spectrum(psd))
        by_row = lax.map(
            lambda row: _score(row[0], row[1], prior, noise, slopes, data), (keys, data.y)
        )
        slope, curvature = (parts.sum(0) for parts in by_row)
        move = -inverse(curvature + _DAMPING * jnp.eye(len(slope), dtype=slope.dtype)) @ slope
        gain = -slope @ move / 2
        theta = at.theta + move * jnp.minimum(1, _LONGEST_STEP / abs(move).max())
        return _Search(
            jnp.where(jnp.isfinite(gain), at.theta, at.solved), theta, gain, at.steps + 1
        )

    origin = start.origin
    first = _Search(
        nan_unless(False, origin), origin, jnp.asarray(jnp.inf, origin.dtype), jnp.array(0)
    )
    end = loops.while_loop(lambda at: (at.gain > _SETTLED) & (at.steps < max_steps), step, first)
    return jnp.where(jnp.isfinite(end.gain), end.theta, end.solved), end.gain <= _SETTLED


def _score(
    key: PRNGKeyArray,
    y: Float[Array, " K"],
    prior: Stationary | SparseStationary,
    noise: Array,
    slopes: tuple[Float[Array, "frequencies P"], Float[Array, " P"]],
    data: Observed,
) -> tuple[Float[Array, " P"], Float[Array, "P P"]]:
    """One row's slope of −log p(y), and its average information."""
    seen, X = ~jnp.isnan(y), data.drift_samples
    S: Any = dataclasses.replace(data.S, kernel=None, mask=seen)  # type: ignore[call-arg]
    route: RouteName | None = None if isinstance(prior, SparseStationary) else "product"
    wiener: Any = condition(prior, S, noise, route=route)

    def solved(v: Array) -> tuple[Array, Array]:
        """ΓS·Pv and Pv."""
        if X is None:
            return wiener._posterior(v)
        signals, weights = wiener._posterior(S.masked(jnp.hstack([v, X])))
        of_v, of_drift = jnp.split(X.T @ weights, [v.shape[1]], 1)
        mix = jnp.vstack([jnp.eye(v.shape[1], dtype=v.dtype), -inverse(of_drift) @ of_v])
        return signals @ mix, weights @ mix

    count = min(max(1, _PROBES // len(data.y)), _PROBES_A_ROW)
    probes = jax.random.rademacher(key, (len(y), count), y.dtype)
    columns = S.masked(jnp.column_stack([y, probes]))
    signals, weights = solved(columns)

    def moved_by(psd_slope: Array, noise_slope: Array) -> Array:
        """C′α, with Γ′Sα as f·(ΓSα + σ²Sα): the solver has the first best where Γ is strong."""
        f = Spectrum(psd_slope / (prior.psd.values + noise))
        filtered = wiener._filtered(f, signals + noise * S.spread(weights), TOLERANCE)
        return S.select(filtered) + noise_slope * weights

    moved = jax.vmap(moved_by, -1, -1)(*slopes)
    trace = jnp.einsum("kb,kbp->p", columns[:, 1:], moved[:, 1:]) / count
    return (trace - weights[:, 0] @ moved[:, 0]) / 2, moved[:, 0].T @ solved(moved[:, 0])[1] / 2

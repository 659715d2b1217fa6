"""Maximises a likelihood whose covariance is too large to factorise, by Newton's steps.

With C = S*ΓS + σ²I and α = C⁻¹y, the slope of −log p(y) in a parameter is ½·(tr C⁻¹C′ − αᵀC′α). The
trace is estimated from fixed random probes, and the curvature is the average information
½·(C′α)ᵀC⁻¹(C′α) of Gilmour, Thompson and Cullis. Each takes only solves with C.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from gsp_jax.graphs.basis import Basis
from gsp_jax.numerics import loops
from gsp_jax.numerics.tracing import nan_unless
from gsp_jax.priors.precision import spectral_precision
from gsp_jax.recovery.operators import Selection
from gsp_jax.recovery.routes.saddle import Saddle
from gsp_jax.signals.spectrum import Spectrum

_PROBES = 8  # Their error adds an eighth to the variance that the samples' own leaves.
_TOLERANCE, _MOST_SOLVER_STEPS = 1e-3, 2000
_LONGEST_STEP = 1.0  # In a parameter's logarithm. The curvature is local.
_DAMPING = 1.0  # In nats: it holds still a parameter that the samples say nothing of.
_SETTLED = 0.01  # The gain in nats that the next step promises.

# From the parameters to the PSD of the sampled signal, (N,), and the noise's variance.
Model = Callable[[Float[Array, " P"]], tuple[Array, Array]]


def maximise_by_scoring(
    model: Model,
    start: Float[Array, " P"],
    basis: Basis,
    S: Selection,
    y: Float[Array, "rows K"],
    max_steps: int,
) -> tuple[Float[Array, " P"], Array]:
    """The parameters, NaN if a solve failed, and whether they have settled. NaN in y is a gap."""
    keys = jax.random.split(jax.random.key(0), len(y))
    probe_count, seen = max(1, _PROBES // len(y)), ~jnp.isnan(y)
    y = jnp.where(seen, y, 0)

    def slope_and_curvature(theta: Array) -> tuple[Array, Array]:
        (psd, noise), (psd_slopes, noise_slopes) = model(theta), jax.jacfwd(model)(theta)

        def of_row(row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            key, samples, mask = row
            Q = spectral_precision(basis, Spectrum(psd))
            saddle = Saddle.of(Q, dataclasses.replace(S, mask=mask), noise)

            def solved(y: Array) -> tuple[Array, Array]:
                """C⁻¹y; and the spectrum of S·C⁻¹y, whose strong part the signal holds better."""
                spectra, c = saddle.solve(None, y, _TOLERANCE, _MOST_SOLVER_STEPS)
                is_strong = (psd > noise)[:, None]
                return c, jnp.where(is_strong, Q.unit * Q.times(spectra), saddle.spread(c))

            probes = saddle.S.masked(
                jax.random.rademacher(key, (len(mask), probe_count), psd.dtype)
            )
            weights, spectra = solved(jnp.column_stack([samples, probes]))
            by_frequency = (spectra[:, 1:] * saddle.spread(probes)).mean(1) - spectra[:, 0] ** 2
            of_noise = (weights[:, 1:] * probes).mean(1).sum() - weights[:, 0] @ weights[:, 0]
            moved = saddle.select(psd_slopes * spectra[:, :1]) + noise_slopes * weights[:, :1]
            slope = by_frequency @ psd_slopes + of_noise * noise_slopes
            return slope / 2, moved.T @ solved(moved)[0] / 2

        return jax.tree.map(lambda parts: parts.sum(0), lax.map(of_row, (keys, y, seen)))

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        theta, _, count = state
        slope, curvature = slope_and_curvature(theta)
        move = -jnp.linalg.solve(
            curvature + _DAMPING * jnp.eye(len(theta), dtype=theta.dtype), slope
        )
        gain = -slope @ move / 2
        move *= jnp.minimum(1, _LONGEST_STEP / abs(move).max())
        return nan_unless(jnp.isfinite(gain), theta + move), gain, count + 1

    unbounded = jnp.asarray(jnp.inf, start.dtype)
    theta, gain, _ = loops.while_loop(
        lambda s: (s[1] > _SETTLED) & (s[2] < max_steps), step, (start, unbounded, jnp.array(0))
    )
    return theta, gain <= _SETTLED

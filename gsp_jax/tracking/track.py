"""Filters or smooths a whole record."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact

from gsp_jax.graphs.fourier import Graph, vertex_count
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.decompositions import matrix_sqrt
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.linalg import one_if_zero, sqrt_or_zero
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.meshes import is_manual
from gsp_jax.numerics.tracing import is_traced, number_type
from gsp_jax.priors.covariance import CovarianceRoot
from gsp_jax.recovery.operators import Folding
from gsp_jax.recovery.posterior import Posterior
from gsp_jax.recovery.problem import Problem, checked_noise, widened
from gsp_jax.recovery.sampling import Sampling, SpectralSampling, needs_basis, resolve
from gsp_jax.signals.kernels import Kernel
from gsp_jax.tracking.coordinates import Coordinates, in_coordinates, separates
from gsp_jax.tracking.dynamics import Law, checked_dynamics, stationary_covariance
from gsp_jax.tracking.kalman import State, System, estimate
from gsp_jax.tracking.sensors import sensors_of

_FAILURE = (
    "the track is not finite: a covariance is indefinite, or what the samples do not see grows "
    "until it overflows"
)


@serialisable
class Track(NamedTuple):
    """The result of `track`."""

    mean: Inexact[Array, "T N"]
    variance: Float[Array, "T N"]
    log_likelihood: Float[Array, ""]
    last: Posterior


@takes_graph
def track(
    L: Graph,
    transition: Kernel,
    cov_step: Kernel,
    cov_noise: ArrayLike,
    S: Sampling,
    y: ArrayLike,
    *,
    start: Law | None = None,
    smooth: bool = False,
) -> Track:
    """Runs the Kalman filter or smoother for xₜ = transition(L)·xₜ₋₁ + wₜ and yₜ = Sₜ*xₜ + ηₜ.

    Each step is `advance`, and then the Wiener filter of that time's samples. It takes O(N³)
    operations; or with kernels and a `SpectralSampling`, O(N³/K).

    Args:
        L: The (N, N) Laplacian, dense or sparse, or its basis.
        transition: A function of λ, its (N,) values, a number or an (N, N) matrix.
        cov_step: The covariance of w: a PSD, a number or an (N, N) matrix.
        cov_noise: One variance, (K,) variances or a (K, K) covariance. It is the same at every
            time.
        S: A sampling, an (N, K) matrix, or a list of those. To change with time, the vertices or
            the mask of a `VertexSampling` may be (T, K), and a matrix (T, N, K).
        y: Samples, (T, K), with NaN for one that is missing. A row of NaN is a forecast.
        start: What is known one step before y[0]: the `last` of an earlier call, or any pair of a
            mean and a `cov_x`. None is the stationary law, whose mean is 0.
        smooth: Whether each estimate uses the later samples too. That keeps T covariances.

    Returns:
        The signal's `mean` and `variance`, (T, N); the `log_likelihood` of all of y, whose gradient
        fits the dynamics; and `last`, the `Posterior` at the last time.

    Raises:
        ValueError: If there is no `start` and no stationary law, or the work would not fit in
            memory.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> y = np.array([[8.0], [np.nan], [np.nan]])
        >>> tracked = gsp.track(L, 0.5, 0.75, 1.0, gsp.VertexSampling([0]), y)
        >>> print(tracked.mean[:, 0], tracked.variance[:2, 0])
        [4. 2. 1.] [0.5   0.875]
    """
    size, y = vertex_count(L), checks.numbers(y, "y")
    if y.ndim != 2 or not y.size:
        raise ValueError(f"y must have shape (T, K), not {y.shape}; batch with jax.vmap")
    dynamics = checked_dynamics(L, transition, cov_step, start, needs_basis(S))
    sensors = sensors_of(S, dynamics.basis, size, len(y))
    if sensors.chosen.shape != y.shape:
        raise ValueError(f"y must have shape {sensors.chosen.shape}, as S has, not {y.shape}")
    y = (jnp if is_traced((y, sensors.present)) else np).where(sensors.present, y, np.nan)
    y = checks.screen(y, abs(y) != np.inf, "y holds infinite values: NaN marks a missing sample")
    noise = checked_noise(cov_noise, y.shape[1], number_type((dynamics, sensors)))
    folding = resolve(S, dynamics.basis, size, "S") if isinstance(S, SpectralSampling) else None
    noise = Problem(dynamics.step, folding, noise).sample_noise if folding else noise
    dynamics, sensors, noise, y = widened((dynamics, sensors, noise, y))

    is_folded = isinstance(folding, Folding) and folding.reduced_basis is None and noise.ndim < 2
    times, count = y.shape
    bins = count if is_folded and separates(dynamics, count) else 0
    for_smoothing = (size + 2 * count) // max(bins, 1) if smooth else 0
    advice = "track it in parts, each with the last one's `last` as its start"
    require_memory(
        times * size * (3 + for_smoothing), y.dtype, f"a record of {times:,} times", advice
    )

    coordinates, system, first = in_coordinates(dynamics, sensors, noise, bins)
    if first is None:
        covariance = stationary_covariance(system.transition, system.cov_step)
        first = State(jnp.zeros_like(covariance[..., 0]), covariance)
    result = _track(coordinates, system, first, y, bool(smooth))
    if not is_traced(result):
        checks.screen(y, np.isfinite(result.mean + result.variance), _FAILURE)
    return result


@compiled("smooth")
def _track(coordinates: Coordinates, system: System, start: State, y: Array, smooth: bool) -> Track:
    start = start._replace(mean=start.mean.astype(number_type((system, start, y))))
    bins = coordinates.bins
    # Adding up the bins' variances at each time saves memory. Inside `shard_map` they must wait
    # until the end, since JAX takes the axis of any `psum` there for one of the mesh's.
    adds_early = bins and not is_manual()

    def in_block(own: Coordinates, system: System, start: State, y: Array) -> tuple[Array, ...]:
        def variances(P: Array) -> Array:
            return lax.psum(own.variances(P), "bins") if adds_early else own.variances(P)

        mean, variance, log_likelihood, last = estimate(system, start, y, variances, smooth)
        return mean, variance, log_likelihood, own.signals(_graded_root(last.covariance))

    if bins:
        in_each = jax.vmap(in_block, (0, 0, 0, 1), (1, None if adds_early else 0, 0, 1), "bins")
        spectra, variance, log_likelihood, rows = in_each(coordinates, system, start, y[..., None])
        variance = variance if adds_early else variance.sum(0)
        size = variance.shape[1]
        mean, rows = (
            jnp.tensordot(spectra, cast(Array, coordinates.modes)),
            rows.reshape(-1, size)[:size],
        )
    else:
        z, variance, log_likelihood, rows = in_block(coordinates, system, start, y)
        mean = coordinates.signals(z)
    return Track(mean, variance, log_likelihood.sum(), Posterior(mean[-1], CovarianceRoot(rows)))


def _graded_root(P: Array) -> Array:
    """The rows of a square root, by way of the correlations: small variances keep their digits."""
    deviations = lax.stop_gradient(one_if_zero(sqrt_or_zero(P.diagonal().real)))
    return matrix_sqrt(P / deviations / deviations[:, None]).T * deviations

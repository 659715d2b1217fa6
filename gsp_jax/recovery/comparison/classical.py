"""The time-domain Wiener correction, (7) and (8), which the graph filter generalises.

The paper takes it from Eldar and Unser (2006).

References:
    Hara, Tanaka and Eldar, "Graph signal sampling under stochastic priors".
        https://arxiv.org/abs/2206.00382
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact

from gsp_jax.numerics import checks
from gsp_jax.numerics.devices import refused_on_tpu
from gsp_jax.numerics.linalg import power, rsqrt_or_zero
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import own_settings, pytree
from gsp_jax.recovery.operators import unfold
from gsp_jax.recovery.result import Extent, Recovery
from gsp_jax.signals.spectrum import evaluate

Response = Callable[[Array], Array]


@own_settings
def classical_response(
    omega: ArrayLike,
    period: ArrayLike,
    cov_x: Response,
    cov_noise: Response | ArrayLike,
    S: Response,
    W: Response | None = None,
    *,
    aliases: int = 32,
) -> Inexact[Array, " F"]:
    """Returns the classical Wiener correction H(e^jω) for a continuous-time signal.

    With Σ the sum over the frequencies (ω + 2πk)/T that alias to ω, it is

        H = 1/(Γη + Σ Γx·|S|²)                           if W is free, (8), and
        H = Σ Γx·S·W̄ / (Σ |W|² · (Γη + Σ Γx·|S|²))       if it is given, (7).

    The sums are as the paper prints them, without the factor 1/T that sampling brings.

    Args:
        omega: Frequencies in radians per sample, (F,).
        period: The sampling period T.
        cov_x: The signal's PSD, as a function of frequency.
        cov_noise: The noise's PSD, as a function of `omega` or a constant.
        S: The Fourier transform of the sampling kernel.
        W: That of the reconstruction kernel, or None to choose the best.
        aliases: How many copies of the spectrum are summed on either side.

    Returns:
        The response at `omega`, (F,).

    Raises:
        ValueError: If `period` is not positive, or a PSD is negative or not finite.

    Examples:
        >>> ideal = lambda omega: 1.0 * (abs(omega) < np.pi)
        >>> print(gsp.classical_response([0.5], 1.0, ideal, 0.25, ideal))
        [0.8]
    """
    omega = jnp.atleast_1d(checks.finite(checks.numbers(omega, "omega", real=True), "omega"))
    aliases = checks.integer(aliases, "aliases", 0)
    omega = checks.screen(omega, checks.host(period) > 0, "period must be positive")
    copies = 2 * jnp.pi * jnp.arange(-aliases, aliases + 1, dtype=omega.dtype)
    return _correction(jnp.add.outer(copies, omega) / period, cov_x, _noise(cov_noise, omega), S, W)


@own_settings
def classical_recovery(
    size: int,
    period: int,
    cov_x: Response,
    cov_noise: Response | ArrayLike,
    S: Response,
    W: Response | None = None,
) -> Recovery:
    """Designs the classical Wiener correction for a periodic sequence.

    The samples are y[n] = ⟨s(· − nT), x⟩ + η[n], and H has the response of `classical_response`,
    with the factor 1/T. This equals the graph filter on a ring.

    Args:
        size: The length N of the sequence.
        period: The sampling period T, a divisor of N.
        cov_x: The signal's PSD, as a function of frequency in [−π, π).
        cov_noise: The noise's PSD, likewise, or its variance.
        S: The DTFT of the sampling kernel.
        W: That of the reconstruction kernel, or None to choose the best.

    Returns:
        The recovery, with a circulant H, for `reconstruct` and `error_variance_under`.

    Raises:
        ValueError: If `period` does not divide `size`, or a PSD is negative or not finite.

    Examples:
        >>> flat = lambda omega: 1 + 0 * omega
        >>> recovery = gsp.classical_recovery(4, 2, flat, 1.0, flat)
        >>> np.allclose(gsp.reconstruct(recovery, [2.0, 4.0]), [1, 0, 2, 0], atol=1e-5)
        True
    """
    size, period = checks.integer(size, "size"), checks.integer(period, "period")
    if size % period:
        raise ValueError(f"period must divide size, and {period} does not divide {size}")
    count = size // period
    omega, sampled = (2 * jnp.pi * jnp.fft.fftfreq(n) for n in (size, count))
    noise = period * _noise(cov_noise, sampled)
    response = period * _correction(omega.reshape(period, count), cov_x, noise, S, W)
    kernel = (cov_x(omega) * S(omega) if W is None else W(omega)) * jnp.ones(size)
    return _Circulant(kernel, response)


@pytree
class _Circulant(Recovery):
    """Both filters are diagonal in the ring's complex Fourier basis, and are applied by FFT."""

    kernel: Inexact[Array, " N"]  # W's response,
    response: Inexact[Array, " K"]  # and H's.

    _kind = "fixed W and H"

    @property
    def H(self) -> Array:
        return _shifts(self.response, 1, "H")

    @property
    def W(self) -> Array:
        return _shifts(self.kernel, self._size // self._count, "W")

    @property
    def _extent(self) -> Extent:
        return Extent(self.kernel.shape[-1], self.response.shape[-1])

    def _apply(self, y: Array) -> Array:
        y = refused_on_tpu(y.astype(jnp.result_type(y, self.kernel, self.response)))
        return jnp.fft.ifft(self.kernel * unfold(self.response * jnp.fft.fft(y), self._size))


@own_settings
def _shifts(response: Array, step: int, name: str) -> Array:
    """The matrix whose columns are the impulse response, each `step` later than the last."""
    size = len(response)
    require_memory(
        4 * size**2 // step, response.dtype, f"forming {name}", "apply it with gsp.reconstruct"
    )
    return jnp.fft.ifft(refused_on_tpu(response))[
        (jnp.arange(size)[:, None] - jnp.arange(0, size, step)) % size
    ]


def _noise(cov_noise: Response | ArrayLike, omega: Array) -> Array:
    psd = cov_noise if callable(cov_noise) else lambda _: cov_noise
    return evaluate(psd, omega, "cov_noise", psd=True)


def _correction(
    omega: Array, cov_x: Response, noise: Array, S: Response, W: Response | None
) -> Array:
    """(7) or (8), where each column of `omega` holds the frequencies that alias together."""
    psd, s = evaluate(cov_x, omega, "cov_x", psd=True), evaluate(S, omega, "S")
    unconstrained = rsqrt_or_zero(noise + (psd * power(s)).sum(0)) ** 2
    if W is None:
        return unconstrained
    w = evaluate(W, omega, "W")
    return (psd * s * w.conj()).sum(0) * rsqrt_or_zero(power(w).sum(0)) ** 2 * unconstrained

"""The bases of a path and of a ring, by one real FFT.

Both are made of sinusoids, Re(w·exp(2πi·bin·t/n)), once the vertices t are put in a suitable order.
For the path that is Makhoul's: the even vertices upwards, and then the odd ones downwards.

References:
    Makhoul (1980), "A fast cosine transform in one and two dimensions".
        https://doi.org/10.1109/TASSP.1980.1163351
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gsp_jax.graphs.basis import Basis, FastBasis
from gsp_jax.numerics import checks
from gsp_jax.numerics.devices import refused_on_tpu
from gsp_jax.numerics.gathering import along_last
from gsp_jax.numerics.tracing import pytree


@pytree
class FftBasis(FastBasis):
    eigenvalues: Float[Array, " N"]
    bins: Int[Array, " N"]  # Each eigenvector's, of the FFT;
    weights: Float[Array, "2 N"]  # and its w, as real and imaginary parts.
    sharers: Int[Array, "2 bins"]  # The eigenvectors of each bin. One that is alone comes twice.
    order: Int[Array, " N"]  # The vertex at each t,
    position: Int[Array, " N"]  # and the reverse.

    def __repr__(self) -> str:
        lam = self.eigenvalues  # JAX fills pytrees with other things than arrays too.
        return f"<basis by FFT: {self._size} vertices, {lam.dtype}>" if np.ndim(lam) else "<basis>"

    def _for_fft(self, x: Array) -> Array:
        """x in at least the basis's precision. A TPU refuses it if that is double."""
        return refused_on_tpu(x.astype(jnp.result_type(x, self._dtype)))

    def _forward(self, x: Array) -> Array:
        if jnp.iscomplexobj(x):
            return self._forward(x.real) + 1j * self._forward(x.imag)
        x = along_last(self._for_fft(x), self.order)
        waves = along_last(jnp.fft.rfft(x), self.bins)
        return waves.real * self.weights[0] + waves.imag * self.weights[1]

    def _backward(self, spectrum: Array) -> Array:
        if jnp.iscomplexobj(spectrum):
            return self._backward(spectrum.real) + 1j * self._backward(spectrum.imag)
        spectrum = self._for_fft(spectrum)
        first, second = (self._waves(spectrum, sharer) for sharer in self.sharers)
        return along_last(jnp.fft.irfft(first + second, self._size), self.position)

    def _waves(self, spectrum: Array, sharer: Int[Array, " bins"]) -> Array:
        """What one eigenvector of each bin adds to it.

        The parts of w are gathered one at a time. Gathering both at once from a constant basis
        gives wrong numbers on JAX 0.8.0 and 0.8.1.
        """
        # The inverse FFT counts a bin twice, but for those whose eigenvector is alone.
        heights = self._size / 2 * along_last(spectrum, sharer)
        return jax.lax.complex(*(heights * along_last(part, sharer) for part in self.weights))

    def _variances(self, psd: Array) -> Array:
        """A sinusoid's square is a constant, and one of twice the frequency."""
        psd, w = self._for_fft(psd), jax.lax.complex(*self.weights)
        doubled = jnp.zeros_like(psd * w).at[..., 2 * self.bins % self._size].add(psd * w**2)
        ripple = along_last(self._size * jnp.fft.ifft(doubled).real, self.position)
        return (ripple + (psd * (self.weights**2).sum(0)).sum(-1, keepdims=True)) / 2


def path_basis(n: int) -> Basis:
    """Returns the Fourier basis of a path with unit weights, which is the DCT-II.

    Eigenvector k is cos(πk·(t + ½)/n) at vertex t, at unit length. A transform takes O(n log n).
    The basis stands wherever L does.

    Args:
        n: The number of vertices.

    Returns:
        The basis, with the frequencies 2 − 2·cos(πk/n).

    Raises:
        ValueError: If n is below 1.

    Examples:
        >>> print(gsp.path_basis(3).eigenvalues)
        [0. 1. 3.]
    """
    k = np.arange(checks.integer(n, "n"))
    size, turn = np.sqrt(np.where(k == 0, 1, 2) / n), np.pi * k / (2 * n)
    bins = np.minimum(k, n - k)
    weights = size * np.exp(1j * np.where(k == bins, turn, -turn))
    return _basis(4 * np.sin(turn) ** 2, bins, weights, np.r_[k[::2], k[1::2][::-1]])


def ring_basis(n: int) -> Basis:
    """Returns the Fourier basis of `ring_graph(n)`, which transforms by the FFT.

    It is real: the constant, and then a cosine and a sine of each frequency. A transform takes O(n
    log n). The basis stands wherever L does.

    Args:
        n: The number of vertices, at least 3.

    Returns:
        The basis, with the frequencies 2 − 2·cos(2πk/n), ascending.

    Raises:
        ValueError: If n is below 3.

    Examples:
        >>> print(gsp.ring_basis(4).eigenvalues)
        [0. 2. 2. 4.]
    """
    k = np.arange(checks.integer(n, "n", least=3))
    bins = (k + 1) // 2
    size = np.sqrt(np.where(2 * bins % n == 0, 1, 2) / n)
    weights = size * np.where((k % 2 == 1) | (k == 0), 1, -1j)
    return _basis(4 * np.sin(np.pi * bins / n) ** 2, bins, weights, k)


def _basis(lam: np.ndarray, bins: np.ndarray, weights: np.ndarray, order: np.ndarray) -> FftBasis:
    # Where a bin's wave is real, so that only the real part of w counts, the rest is dropped.
    weights = np.where(2 * bins % len(lam) == 0, weights.real, weights)
    first = np.unique(bins, return_index=True)[1]
    last = len(lam) - 1 - np.unique(bins[::-1], return_index=True)[1]
    parts = np.stack([weights.real, weights.imag])
    indices = (a.astype(np.int32) for a in (bins, np.stack([first, last]), order, order.argsort()))
    bins, sharers, order, position = indices
    with jax.ensure_compile_time_eval():
        return FftBasis(*map(jnp.asarray, (lam, bins, parts, sharers, order, position)))

"""Theorems 1 and 2 without eigenvectors, for vertex samples on a sparse graph.

S*ΓS, ΓS, W and W*W are each one function of L between selections of vertices, so each is one
Chebyshev series. The two inverses are conjugate-gradient solves.
"""

import math
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics.linalg import power, sqrt_or_zero
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import compiled, pytree, static
from gsp_jax.recovery.problem import checked_noise, draw_noise, number_type, require_matching
from gsp_jax.recovery.result import Recovery
from gsp_jax.recovery.sampling import VertexSampling, checked_vertices
from gsp_jax.recovery.sparse_system import System, gram_system
from gsp_jax.signals.chebyshev import Series, apply_series
from gsp_jax.signals.expansion import expand, filter_error, tabulate
from gsp_jax.signals.filtering import as_columns
from gsp_jax.signals.kernels import Kernel

_BLOCK_ENTRIES = 2**23  # Simulated signals are recovered in blocks of about this many numbers.
_WIDEST_BLOCK = 16  # Enough signals for them to share the cost of reading L.
_FRAME_MARGIN = 10  # W is applied twice, with a solve between that magnifies its error.
_SIMULATED = 1e-2  # The tolerance of a simulated signal, which is small beside the sampling error.


@pytree
class Frame:
    """A given W."""

    system: System  # W*W.
    kernel: Series


@pytree
class SparseWiener(Recovery):
    """The filter as polynomials in L. Its methods work on columns, in L's internal order."""

    L: SparseLaplacian
    system: System  # S*ΓS + Γη.
    cross: Series  # Γ·G*.
    frame: Frame | None
    psd: Array  # Tabulated, like the sampling kernel, for simulating the error.
    gain: Array | None
    tolerance: float = static()

    _kind = "Wiener filter, sparse route"
    _failure = (
        "the solve did not converge, or the PSD's square root is too sharp to simulate: raise "
        "cov_noise, tolerance or max_steps, use float64, or pass gsp.fourier_basis(L)"
    )

    @property
    def H(self) -> Array:
        return _correction(self, self._identity("H"))

    @property
    def W(self) -> Array:
        return _reconstruction(self, self._identity("W"))

    @property
    def _count(self) -> int:
        return self.system.positions.shape[-1]

    @property
    def _size(self) -> int:
        return self.L.shape[0]

    @property
    def _mask(self) -> Array | None:
        return self.system.mask

    def _identity(self, name: str) -> Array:
        entries, mend = 8 * self.L.shape[0] * self._count, "apply it with gsp.reconstruct"
        require_memory(entries, self.L.dtype, f"forming {name} for {self._count:,} samples", mend)
        return jnp.eye(self._count, dtype=self.L.dtype)

    def _best(self, c: Array) -> Array:
        """ΓSc."""
        return apply_series(self.L, self.cross, self.system.spread(self.L, c))

    def _correct(self, y: Array) -> Array:
        """Hy."""
        c = self.system.solve(self.L, y)
        if self.frame is None:
            return c
        analysed = apply_series(self.L, self.frame.kernel, self._best(c).conj()).conj()
        return self.frame.system.solve(self.L, self.frame.system.select(analysed))

    def _synthesise(self, c: Array) -> Array:
        """Wc."""
        if self.frame is None:
            return self._best(c)
        return apply_series(self.L, self.frame.kernel, self.frame.system.spread(self.L, c))

    def _apply(self, y: Array) -> Array:
        x = self._synthesise(self._correct(as_columns(y)))[self.L.position]
        return x.T.reshape(*y.shape[:-1], len(x))

    def _variance(self, key: PRNGKeyArray | None, draws: int) -> Array:
        if key is None:
            raise TypeError(
                "on a sparse graph the error is simulated: pass key=jax.random.key(...)"
            )
        L, tolerance = self.L, max(self.tolerance, _SIMULATED)
        blocks = -(-draws // max(1, min(_WIDEST_BLOCK, _BLOCK_ENTRIES // L.shape[0])))
        width = -(-draws // blocks)

        def add_block(total: Array, key: PRNGKeyArray) -> tuple[Array, None]:
            x, y = self._simulate(key, width, L.dtype, tolerance)
            return total + power(self._synthesise(self._correct(y)) - x).mean(1), None

        start = jnp.zeros(L.shape[0], jnp.result_type(L.dtype, self.psd, self.system.noise))
        total, _ = jax.lax.scan(add_block, start, jax.random.split(key, blocks))
        return total[L.position] / blocks

    def _simulate(
        self, key: PRNGKeyArray, count: int, dtype: np.dtype, tolerance: float
    ) -> tuple[Array, Array]:
        """Signals from the prior, and their noisy samples."""
        signal_key, noise_key = jax.random.split(key)
        white = jax.random.normal(signal_key, (self._size, count), dtype)

        def filtered(values: Array) -> Array:
            series = expand(values, filter_error(values, tolerance), "cov_x")
            return apply_series(self.L, series, white)

        root = sqrt_or_zero(self.psd)
        x = filtered(root)
        seen = x if self.gain is None else filtered(root * self.gain)
        noise = draw_noise(noise_key, self.system.noise, (count,), dtype).T
        return x, self.system.select(seen) + noise

    def _draw(self, key: PRNGKeyArray, y: Array, count: int) -> Array:
        shape, dtype = (count, *y.shape[:-1]), number_type((self.psd, self.gain, y))
        x, own = self._simulate(key, math.prod(shape), dtype, self.tolerance)
        missed = jnp.tile(as_columns(y), count) - own
        drawn = x + self._best(self.system.solve(self.L, missed))
        return drawn[self.L.position].T.reshape(*shape, self._size)

    def _log_likelihood(self, y: Array) -> NoReturn:
        raise ValueError(
            "the likelihood needs a determinant, and L is sparse: pass gsp.fourier_basis(L)"
        )


@compiled
def _correction(wiener: SparseWiener, y: Array) -> Array:
    return wiener._correct(y)


@compiled
def _reconstruction(wiener: SparseWiener, c: Array) -> Array:
    return wiener._synthesise(c)[wiener.L.position]


def sparse_wiener(
    L: SparseLaplacian,
    cov_x: Kernel,
    cov_noise: ArrayLike,
    S: VertexSampling,
    W: VertexSampling | None,
    tolerance: float,
    max_steps: int,
) -> SparseWiener:
    """Expands the kernels. The work on the graph waits for the samples."""
    samples = checked_vertices(S, L.shape[0], "S")
    noise = checked_noise(cov_noise, len(samples.vertices), L.dtype, samples.mask)
    psd = jnp.asarray(tabulate(cov_x, L, "cov_x", psd=True))
    gain = None if S.kernel is None else jnp.asarray(tabulate(S.kernel, L, "S.kernel"))
    cross, gram = (psd, psd) if gain is None else (psd * gain.conj(), psd * power(gain))
    name = "cov_x" if gain is None else "cov_x with S.kernel"
    system, accuracy = gram_system(L, gram, noise, samples, tolerance, max_steps, name)

    frame = None
    if W is not None:
        columns = checked_vertices(W, L.shape[0], "W")
        require_matching(columns, samples)
        w = jnp.asarray(tabulate(jnp.ones_like if W.kernel is None else W.kernel, L, "W.kernel"))
        zero = jnp.zeros((), L.dtype)
        normal, relative = gram_system(L, power(w), zero, columns, tolerance, max_steps, "W")
        error = jnp.sqrt(relative * tolerance) * abs(w).max() / _FRAME_MARGIN
        frame = Frame(normal, expand(w, error, "W.kernel"))
    cross_series = expand(cross, accuracy * abs(cross).max(), name)
    return SparseWiener(L, system, cross_series, frame, psd, gain, tolerance)

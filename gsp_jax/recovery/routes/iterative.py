"""What the routes share that form no matrix: a given W, and errors and draws by simulation.

Their methods work on columns, in the engine's order of the vertices.
"""

import abc
import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, PRNGKeyArray

from gsp_jax.graphs.fourier import required
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.linalg import epsilon, power, sqrt_or_zero
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import pytree, static
from gsp_jax.recovery.problem import (
    Problem,
    checked_noise,
    draw_noise,
    number_type,
    require_matching,
)
from gsp_jax.recovery.result import Conditioned, Wiener, averaged
from gsp_jax.recovery.routes.dense import dense_wiener
from gsp_jax.recovery.routes.sample_system import System, gram_system
from gsp_jax.recovery.sampling import (
    Sampling,
    VertexSampling,
    Vertices,
    as_selection,
    checked_vertices,
    sample_count,
)
from gsp_jax.recovery.selection import Selection, checked_selection
from gsp_jax.signals.engines import BySeries, ByTransforms, Engine, Filter
from gsp_jax.signals.expansion import filter_error, tabulate
from gsp_jax.signals.filtering import as_columns
from gsp_jax.signals.kernels import Kernel
from gsp_jax.signals.spectrum import Spectrum

_FRAME_MARGIN = 10  # W is applied twice, with a solve between that magnifies its error.
_WEIGHTS_MARGIN = 100  # The samples' weights are rougher than the signal that they make.
_ROUNDINGS = 1000  # No solve is asked for a relative error of fewer, unless the user asks.

SIMULATED = 1e-2
"""The tolerance of a simulated signal, which is small beside the sampling error."""


@serialisable
class Side(NamedTuple):
    """S* = selection*·kernel(L), or likewise W*."""

    selection: Selection
    kernel: Spectrum | None


@serialisable
class Posed(NamedTuple):
    """A problem as an engine takes it."""

    engine: Engine
    psd: Spectrum
    noise: Array  # (K,) or (K, K).
    S: Side
    W: Side | None
    exact: Problem | None = None  # On a basis, for what takes the dense route's factorisation.


def on_sparse_graph(
    L: SparseLaplacian, cov_x: Kernel, cov_noise: ArrayLike, S: Sampling, W: Sampling | None
) -> Posed:
    """Checks the arguments, and tabulates the kernels."""

    def side(given: Sampling, name: str) -> Side:
        if not isinstance(given, VertexSampling):
            selection = checked_selection(given, L.shape[0], name)
            if jnp.iscomplexobj(selection.weights):
                raise TypeError(f"{name} must be real when L is sparse: pass gsp.fourier_basis(L)")
            return Side(selection.renumbered(L.position), None)
        selection = as_selection(checked_vertices(given, L.shape[0], name), L.shape[0])
        if given.kernel is None:
            return Side(selection.renumbered(L.position), None)
        values = jnp.asarray(tabulate(given.kernel, L, f"{name}.kernel"))
        return Side(
            selection.renumbered(L.position), Spectrum(values.conj() if name == "W" else values)
        )

    samples, frame = side(S, "S"), None if W is None else side(W, "W")
    if frame is not None:
        require_matching(frame.selection, samples.selection)
    count, mask = sample_count(samples.selection), samples.selection.mask
    noise = checked_noise(cov_noise, count, L.dtype, mask)
    if jnp.iscomplexobj(noise):
        raise TypeError("cov_noise must be real when L is sparse: pass gsp.fourier_basis(L)")
    psd = Spectrum(jnp.asarray(tabulate(cov_x, L, "cov_x", psd=True)))
    return Posed(BySeries(L), psd, _each(noise, count), samples, frame)


def on_fast_basis(p: Problem) -> Posed:
    def side(given: object) -> Side:
        assert isinstance(given, Vertices | Selection)
        return Side(
            as_selection(given, p.size), given.kernel if isinstance(given, Vertices) else None
        )

    assert isinstance(p.cov, Spectrum)
    noise, frame = _each(p.noise, sample_count(p.S)), None if p.W is None else side(p.W)
    return Posed(ByTransforms(required(p.basis)), p.cov, noise, side(p.S), frame, p)


def _each(noise: Array, count: int) -> Array:
    return jnp.asarray(noise) if noise.ndim else jnp.broadcast_to(noise, (count,))


@pytree
class Frame:
    """A given W."""

    system: System  # W*W.
    kernel: Filter | None

    def coefficients(self, engine: Engine, x: Array) -> Array:
        """W⁺x."""
        analysed = x if self.kernel is None else engine.apply(self.kernel, x.conj()).conj()
        return self.system.solve(engine, self.system.S.select(analysed))

    def synthesise(self, engine: Engine, c: Array) -> Array:
        """Wc."""
        x = self.system.S.spread(c)
        return x if self.kernel is None else engine.apply(self.kernel, x)


def frame_of(posed: Posed, tolerance: float, max_steps: int) -> Frame | None:
    if posed.W is None:
        return None
    engine, (selection, kernel) = posed.engine, posed.W
    w = Spectrum(jnp.ones_like(posed.psd.values)) if kernel is None else kernel.map(jnp.conj)
    zero = jnp.zeros((), posed.psd.values.dtype)
    normal, relative = gram_system(engine, w.map(power), zero, selection, tolerance, max_steps, "W")
    error = jnp.sqrt(relative * tolerance) * abs(w.values).max() / _FRAME_MARGIN
    return Frame(normal, kernel and engine.prepared(w, error, "W.kernel"))


@pytree
class IterativeWiener(Wiener):
    posed: Posed
    frame: Frame | None
    tolerance: float = static()
    max_steps: int = static()

    _failure = (
        "the solve did not converge, or the PSD's square root is too sharp to simulate: raise "
        "cov_noise, tolerance or max_steps, use float64, or pass gsp.fourier_basis(L)"
    )

    @abc.abstractmethod
    def _posterior(self, y: Inexact[Array, "K B"]) -> tuple[Array, Array]:
        """Theorem 2's signals ΓSc, and the weights c = (S*ΓS + Γη)⁺y."""

    def _with_tolerance(self, tolerance: float) -> Self:
        return dataclasses.replace(self, tolerance=tolerance)

    @property
    def H(self) -> Array:
        return _correction(self, self._identity("H"))

    @property
    def W(self) -> Array:
        return _reconstruction(self, self._identity("W"))

    @property
    def _count(self) -> int:
        return self.posed.S.selection.count

    @property
    def _size(self) -> int:
        return self.posed.S.selection.size

    @property
    def _mask(self) -> Array | None:
        return self.posed.S.selection.mask

    @property
    def _strict(self) -> Self:
        """For when the weights themselves are wanted."""
        finest = min(self.tolerance, _ROUNDINGS * epsilon(self.posed.psd.values))
        return self._with_tolerance(max(self.tolerance / _WEIGHTS_MARGIN, finest))

    def _identity(self, name: str) -> Array:
        dtype, mend = self.posed.engine.dtype, "apply it with gsp.reconstruct"
        require_memory(
            8 * self._size * self._count, dtype, f"forming {name} for {self._count:,} samples", mend
        )
        return jnp.eye(self._count, dtype=dtype)

    def _as_signals(self, x: Inexact[Array, "N B"], shape: tuple[int, ...]) -> Array:
        """(*shape, N), in the user's order."""
        position = self.posed.engine.position
        return (x if position is None else x[position]).T.reshape(*shape, self._size)

    def _filtered(self, f: Spectrum, x: Array, tolerance: float) -> Array:
        engine = self.posed.engine
        error = filter_error(f.values, tolerance) if isinstance(engine, BySeries) else f.values
        return engine.apply(engine.prepared(f, error, "cov_x"), x)

    def _best(self, c: Array) -> Array:
        """ΓSc."""
        return self._filtered(
            cross_of(self.posed), self.posed.S.selection.spread(c), self.tolerance
        )

    def _achieved(self, y: Array) -> Array:
        """WHy."""
        return self._in_frame(self._posterior(y)[0])

    def _in_frame(self, x: Array) -> Array:
        frame, engine = self.frame, self.posed.engine
        return x if frame is None else frame.synthesise(engine, frame.coefficients(engine, x))

    def _projected(self, x: Array) -> Array:
        position, columns = self.posed.engine.position, as_columns(x)
        if position is not None:
            columns = jnp.zeros_like(columns).at[position].set(columns)
        return self._as_signals(self._in_frame(columns), x.shape[:-1])

    def _apply(self, y: Array) -> Array:
        return self._as_signals(self._achieved(as_columns(y)), y.shape[:-1])

    def _conditioned(self, y: Array) -> Conditioned:
        x, c = self._strict._posterior(as_columns(y))
        return Conditioned(self._as_signals(x, y.shape[:-1]), c.T.reshape(y.shape), None)

    def _variance(self, key: PRNGKeyArray | None, draws: int) -> Array:
        if key is None and self.posed.exact is not None:
            advice = "pass key=jax.random.key(...) to simulate the error"
            return dense_wiener(self.posed.exact, advice)._variance(key, draws)
        if key is None:
            raise TypeError(
                "on a sparse graph the error is simulated: pass key=jax.random.key(...)"
            )
        total = averaged(self._squared_errors, key, draws, self._size)
        return self._as_signals(total[:, None], ())

    def _squared_errors(self, key: PRNGKeyArray, count: int) -> Array:
        """Unbiased estimates of the error variance, (N, count)."""
        x, y = self._simulate(
            key, count, self.posed.psd.values.dtype, max(self.tolerance, SIMULATED)
        )
        return power(self._achieved(y) - x)

    def _simulate(
        self, key: PRNGKeyArray, count: int, dtype: np.dtype, tolerance: float
    ) -> tuple[Array, Array]:
        """Signals from the prior, and their noisy samples."""
        (signal_key, noise_key), (selection, gain) = jax.random.split(key), self.posed.S
        white = jax.random.normal(signal_key, (self._size, count), dtype)
        root = self.posed.psd.map(sqrt_or_zero)
        x = self._filtered(root, white, tolerance)
        seen = x if gain is None else self._filtered(root.map(jnp.multiply, gain), white, tolerance)
        noise = draw_noise(noise_key, self.posed.noise, (count,), dtype).T
        return x, selection.select(seen) + noise

    def _draw(self, key: PRNGKeyArray, y: Array, count: int) -> Array:
        shape, dtype = (count, *y.shape[:-1]), number_type((self.posed.psd, self.posed.S, y))
        drawn = self._draw_columns(key, jnp.tile(as_columns(y), count).astype(dtype))
        return self._as_signals(drawn, shape)

    def _draw_columns(self, key: PRNGKeyArray, y: Array) -> Array:
        x, own = self._simulate(key, y.shape[1], y.dtype, self.tolerance)
        return x + self._posterior(y - own)[0]

    def _log_likelihood(self, y: Array) -> Array:
        if self.posed.exact is not None:
            advice = "the likelihood needs it, but gsp.fit_psd does not"
            return dense_wiener(self.posed.exact, advice)._log_likelihood(y)
        raise ValueError(
            "the likelihood needs a determinant, and L is sparse: pass gsp.fourier_basis(L)"
        )


def cross_of(posed: Posed) -> Spectrum:
    """Γ·G*."""
    gain = posed.S.kernel
    return posed.psd if gain is None else posed.psd.map(lambda psd, g: psd * g.conj(), gain)


@compiled()
def _correction(wiener: IterativeWiener, y: Array) -> Array:
    if wiener.frame is None:
        return wiener._strict._posterior(y)[1]
    return wiener.frame.coefficients(wiener.posed.engine, wiener._posterior(y)[0])


@compiled()
def _reconstruction(wiener: IterativeWiener, c: Array) -> Array:
    x = wiener._best(c) if wiener.frame is None else wiener.frame.synthesise(wiener.posed.engine, c)
    return wiener._as_signals(x, c.shape[1:]).T

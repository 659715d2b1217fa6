"""What the routes share that form no matrix: a given W, and errors and draws by simulation.

Their methods work on columns, which on a sparse graph are in its internal order of the vertices.
"""

import abc
import dataclasses
import math
from typing import ClassVar, NamedTuple, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PRNGKeyArray

from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.exporting import serialisable
from gsp_jax.numerics.linalg import epsilon, power, sqrt_or_zero
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import nan_unless, number_type, pytree, static
from gsp_jax.numerics.whitening import Evidence, whitener
from gsp_jax.priors.covariance import SparseStationary, Stationary
from gsp_jax.recovery.operators import Selection, is_pointwise, padded_to
from gsp_jax.recovery.problem import Problem, draw_noise
from gsp_jax.recovery.result import Conditioned, Wiener, averaged
from gsp_jax.recovery.routes.dense import dense_wiener
from gsp_jax.recovery.routes.gram import sampled_psd
from gsp_jax.recovery.routes.sample_system import LENIENCE, System, gram_system
from gsp_jax.signals.chebyshev import MAX_ORDER
from gsp_jax.signals.expansion import expand, filter_error, finest
from gsp_jax.signals.filtering import Filter, apply_filter, as_columns, prepared
from gsp_jax.signals.spectrum import Spectrum

_FRAME_MARGIN = 10  # W is applied twice, with a solve between that magnifies its error.
_STRICT_MARGIN = 100  # Weights are rougher than the signal that they make, and a mean may dwarf it.
_ROUNDINGS = 1000  # No solve is asked for a relative error of fewer, unless the user asks.
_COUNT_RATIO = 1.5  # A count of samples is rounded up to a power of this.

SIMULATED = 1e-2
"""The tolerance of a simulated signal, which is small beside the sampling error."""

SIMULATE = "pass key=jax.random.key(...) to simulate the error"
FIT_WITHOUT = "the likelihood needs it, but gsp.fit_psd does not"

LocalProblem: TypeAlias = Problem[Stationary | SparseStationary, Selection]


@serialisable
class Frame(NamedTuple):
    """A given W."""

    system: System  # W*W.
    kernel: Filter | None


def frame_of(p: LocalProblem, tolerance: float, max_steps: int) -> Frame | None:
    if p.W is None:
        return None
    graph, psd = p.prior.graph, p.prior.psd.values
    w = p.W.conjugate_kernel if p.W.kernel else Spectrum(jnp.ones_like(psd))
    zero = jnp.zeros((), psd.dtype)
    normal, relative = gram_system(graph, w.map(power), zero, p.W, tolerance, max_steps, "W")
    error = jnp.sqrt(relative * tolerance) * abs(w.values).max() / _FRAME_MARGIN
    return Frame(normal, p.W.kernel and prepared(graph, w, error, "W.kernel"))


@pytree
class IterativeWiener(Wiener):
    problem: LocalProblem
    frame: Frame | None
    tolerance: float = static()
    max_steps: int = static()

    _free_share: ClassVar[float]  # Of the vertices. So many samples add little to a solve's time.
    _failure = (
        "the solve did not converge, exact samples contradict each other, or the PSD's square root "
        "is too sharp to simulate: raise cov_noise, tolerance or max_steps, use float64, or pass "
        "gsp.fourier_basis(L)"
    )

    @abc.abstractmethod
    def _posterior(self, y: Inexact[Array, "K B"]) -> tuple[Array, Array]:
        """Theorem 2's signals ΓSc, and the weights c = (S*ΓS + Γη)⁺y."""

    def _rounded_up(self) -> Self:
        p = self.problem
        if not is_pointwise(p.S) or p.noise.ndim == 2 or not isinstance(p.prior, SparseStationary):
            return self
        least = max(p.S.count, p.S.size * self._free_share)
        count = math.ceil(_COUNT_RATIO ** math.ceil(math.log(least, _COUNT_RATIO)))
        noise = padded_to(count, p.noise) if p.noise.ndim else p.noise
        return self._with_absent(dataclasses.replace(p, S=p.S.padded(count), noise=noise))

    @abc.abstractmethod
    def _with_absent(self, padded: LocalProblem) -> Self:
        """Returns the filter of this problem with absent samples appended to its own."""

    def _with_tolerance(self, tolerance: float) -> Self:
        return dataclasses.replace(self, tolerance=tolerance)

    @property
    @compiled()
    def H(self) -> Array:
        if self.frame is None:
            return self._strict._posterior(self._identity("H"))[1]
        return self._coefficients(self.frame, self._posterior(self._identity("H"))[0])

    @property
    @compiled()
    def W(self) -> Array:
        c = self._identity("W", self.problem.W)
        x = self._synthesised(self.frame, c) if self.frame else self._best(c)
        return self._as_signals(x, c.shape[1:]).T

    @property
    def _strict(self) -> Self:
        """Returns the filter with a finer tolerance, for when the weights themselves are wanted."""
        finest = min(self.tolerance, _ROUNDINGS * epsilon(self.problem.prior.psd.values))
        return self._with_tolerance(max(self.tolerance / _STRICT_MARGIN, finest))

    @property
    def _sampling_error(self) -> float:
        is_series = isinstance(self.problem.prior, SparseStationary) and self.problem.S.kernel
        return self.tolerance / _STRICT_MARGIN if is_series else 0.0

    def _identity(
        self, name: str, of: Selection | None = None, advice: str = "apply it with gsp.reconstruct"
    ) -> Array:
        """Returns an identity with a column for each of `of`, or else of S, if memory allows."""
        dtype, count = number_type(self.problem.prior), (of or self.problem.S).count
        require_memory(
            8 * self._size * count, dtype, f"forming {name} for {count:,} samples", advice
        )
        return jnp.eye(count, dtype=dtype)

    def _sample_precisions(self) -> Array:
        advice = "only a precision that is a polynomial in L does without it"
        return self._strict._posterior(self._identity("H", advice=advice))[1].diagonal()

    def _as_columns(self, x: Inexact[Array, "*batch N"]) -> Inexact[Array, "N B"]:
        L = self.problem.prior.graph
        return as_columns(x)[L.order] if isinstance(L, SparseLaplacian) else as_columns(x)

    def _as_signals(self, x: Inexact[Array, "N B"], shape: tuple[int, ...]) -> Array:
        L = self.problem.prior.graph
        return (x[L.position] if isinstance(L, SparseLaplacian) else x).T.reshape(
            *shape, self._size
        )

    def _filtered(self, f: Spectrum | None, x: Array, tolerance: float) -> Array:
        graph, applied = self.problem.prior.graph, cast(Filter | None, f)
        if f and isinstance(graph, SparseLaplacian):
            applied = expand(f.values, filter_error(f.values, tolerance), "cov_x")
        return apply_filter(graph, applied, x)

    @compiled()
    def _sampled(self, x: Array) -> Array:
        S = self.problem.S
        y = S.select(self._filtered(S.kernel, self._as_columns(x), self._sampling_error))
        return y.T.reshape(*x.shape[:-1], S.count)

    def _spread(self, c: Array) -> Array:
        S = self.problem.S
        x = S.spread(as_columns(c))
        x = self._filtered(S.kernel and S.conjugate_kernel, x, self._sampling_error)
        return self._as_signals(x, c.shape[:-1])

    def _prior_times(self, x: Array) -> Array:
        tolerance = self._strict.tolerance / _STRICT_MARGIN
        columns = self._filtered(self.problem.prior.psd, self._as_columns(x), tolerance)
        return self._as_signals(columns, x.shape[:-1])

    def _best(self, c: Array) -> Array:
        """ΓSc."""
        p = self.problem
        return self._filtered(
            p.S.after(p.prior.psd).conjugate_kernel, p.S.spread(c), self.tolerance
        )

    def _coefficients(self, frame: Frame, x: Array) -> Array:
        """W⁺x."""
        graph, system = self.problem.prior.graph, frame.system
        return system.solve(
            graph, system.S.select(apply_filter(graph, frame.kernel, x.conj()).conj())
        )

    def _synthesised(self, frame: Frame, c: Array) -> Array:
        """Wc."""
        return apply_filter(self.problem.prior.graph, frame.kernel, frame.system.S.spread(c))

    def _in_frame(self, x: Array) -> Array:
        frame = self.frame
        return self._synthesised(frame, self._coefficients(frame, x)) if frame else x

    def _projected(self, x: Array) -> Array:
        return self._as_signals(self._in_frame(self._as_columns(x)), x.shape[:-1])

    def _apply(self, y: Array) -> Array:
        return self._as_signals(self._in_frame(self._posterior(as_columns(y))[0]), y.shape[:-1])

    def _conditioned(self, y: Array) -> Conditioned:
        x, c = self._strict._posterior(as_columns(y))
        return Conditioned(self._as_signals(x, y.shape[:-1]), c.T.reshape(y.shape), None)

    def _variance(self, key: PRNGKeyArray | None, draws: int) -> Array:
        if key is not None:
            return self._as_signals(
                averaged(self._squared_errors, key, draws, self._size)[:, None], ()
            )
        if isinstance(self.problem.prior, SparseStationary):
            raise TypeError(f"with W given, no error is exact on a sparse graph: {SIMULATE}")
        return dense_wiener(self.problem, SIMULATE)._variance(key, draws)

    def _squared_errors(self, key: PRNGKeyArray, count: int) -> Array:
        """Unbiased estimates of the error variance, (N, count)."""
        dtype = self.problem.prior.psd.values.dtype
        x, y = self._simulate(key, count, dtype, max(self.tolerance, SIMULATED))
        return power(self._in_frame(self._posterior(y)[0]) - x)

    def _simulate(
        self, key: PRNGKeyArray, count: int, dtype: np.dtype, tolerance: float
    ) -> tuple[Array, Array]:
        """Signals from the prior, and their noisy samples."""
        p, (signal_key, noise_key) = self.problem, jax.random.split(key)
        white = jax.random.normal(signal_key, (self._size, count), dtype)
        root = p.prior.psd.map(sqrt_or_zero)
        x = self._filtered(root, white, tolerance)
        seen = self._filtered(p.S.after(root).kernel, white, tolerance) if p.S.kernel else x
        return x, p.S.select(seen) + draw_noise(noise_key, p.sample_noise, (count,), dtype).T

    def _draw(self, key: PRNGKeyArray, y: Array, count: int) -> Array:
        dtype = number_type((self.problem.prior.psd, self.problem.S, y))
        drawn = self._draw_columns(key, jnp.tile(as_columns(y), count).astype(dtype))
        return self._as_signals(drawn, (count, *y.shape[:-1]))

    def _draw_columns(self, key: PRNGKeyArray, y: Array) -> Array:
        x, own = self._simulate(key, y.shape[1], y.dtype, self.tolerance)
        return x + self._posterior(y - own)[0]

    def _evidence(self, y: Array) -> Evidence:
        """Computes the evidence by forming the covariance of the samples as a matrix."""
        p = self.problem
        if not isinstance(p.prior, SparseStationary):
            return dense_wiener(p, FIT_WITHOUT)._evidence(y)
        series = finest(sampled_psd(p.prior.psd, p.S).values, MAX_ORDER)
        impulses = p.S.spread(self._identity("the covariance", advice=FIT_WITHOUT))
        gram = p.S.select(apply_filter(p.prior.graph, series, impulses))
        samples = whitener(gram, p.sample_noise, mask=p.S.mask)
        # An error E in the covariance moves each sample's share of its log-determinant by this.
        squares = p.S.with_lengths(gram.dtype)[1] ** 2
        moved = series.error * jnp.mean(squares * power(samples.T).sum(1))
        is_sound = moved <= LENIENCE * self.tolerance
        return samples._replace(log_det=nan_unless(is_sound, samples.log_det)).evidence(y)

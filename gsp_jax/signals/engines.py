"""The two ways to apply f(L) without U: a Chebyshev series, or a fast basis's transforms.

Signals are columns, in the engine's own order of the vertices.
"""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.linalg import epsilon
from gsp_jax.numerics.tracing import pytree
from gsp_jax.signals.chebyshev import Series, apply_series
from gsp_jax.signals.expansion import coefficients, expand
from gsp_jax.signals.spectrum import Spectrum, apply_spectrum

_INVERSE_ORDER = 4  # These cost a fraction of f's terms, and save a fifth of the steps or more.
_WEAKEST_INVERSE = 0.02  # The short series is raised until it is nowhere below this.
_CHECKED_POINTS = 257  # At which that is tested.

Filter: TypeAlias = Series | Spectrum


@pytree
class BySeries:
    """Its kernels are tabulated at the Chebyshev nodes."""

    L: SparseLaplacian

    @property
    def size(self) -> int:
        return self.L.shape[0]

    @property
    def dtype(self) -> np.dtype:
        return self.L.dtype

    @property
    def position(self) -> Int[Array, " N"]:
        """Of each of the user's vertices."""
        return self.L.position

    def prepared(self, f: Spectrum, error: Array, name: str) -> Filter:
        return expand(f.values, error, name)

    def apply(self, f: Filter, x: Inexact[Array, "N B"]) -> Inexact[Array, "N B"]:
        assert isinstance(f, Series)
        return apply_series(self.L, f, x)

    def rough_inverse(self, values: Array, least: Array) -> Filter:
        """A short, positive series shaped like 1/(f + a level), and at most about 1."""
        return _short_inverse(values, least)

    def work(self, f: Filter) -> Array:
        """About how many numbers one product reads."""
        assert isinstance(f, Series)
        return f.order * float(self.size + self.L.slot_values.size + self.L.list_values.size)


@pytree
class ByTransforms:
    """Its kernels are values at the eigenvalues, and are applied exactly."""

    basis: Basis

    @property
    def size(self) -> int:
        return self.basis._size

    @property
    def dtype(self) -> np.dtype:
        return self.basis._dtype

    @property
    def position(self) -> None:
        return None

    def prepared(self, f: Spectrum, error: Array, name: str) -> Filter:
        return f

    def apply(self, f: Filter, x: Inexact[Array, "N B"]) -> Inexact[Array, "N B"]:
        assert isinstance(f, Spectrum)
        return apply_spectrum(self.basis, f, x.T).T

    def rough_inverse(self, values: Array, least: Array) -> Filter:
        return Spectrum(_resolvent(values, least))

    def work(self, f: Filter) -> float:
        return 4.0 * self.size * np.log2(self.size + 1).item()


Engine: TypeAlias = BySeries | ByTransforms


def error_of(f: Filter) -> Array:
    """No value of the filter differs from its kernel's by more."""
    if isinstance(f, Series):
        return f.error
    return lax.stop_gradient(epsilon(f.values) * abs(f.values).max())


@compiled()
def _short_inverse(values: Array, least: Array) -> Series:
    inverse = _resolvent(values, least)
    c = coefficients(inverse)[: _INVERSE_ORDER + 1]
    angles = jnp.linspace(0, jnp.pi, _CHECKED_POINTS, dtype=c.dtype)[:, None]
    lowest = (c * jnp.cos(angles * jnp.arange(len(c), dtype=c.dtype))).sum(1).min()
    c = c.at[0].add(jnp.maximum(jnp.maximum(inverse.min(), _WEAKEST_INVERSE) - lowest, 0))
    return Series(c, jnp.array(_INVERSE_ORDER), jnp.zeros_like(lowest))


def _resolvent(values: Array, least: Array) -> Array:
    values = lax.stop_gradient(values)
    level = values.mean() + 4 * least
    return level / (values + level)

"""White noise of unit variance, from which a prior makes its perturbations."""

import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from gsp_jax.numerics.arrays import Table, namespace

# Wellons's "lowbias32" hash, and an odd step that sets the streams far apart.
_ROUNDS = (16, np.uint32(0x7FEB352D)), (15, np.uint32(0x846CA68B))
_STEP = np.uint32(0x9E3779B9)


class Gaussian(NamedTuple):
    key: Table  # A raw one is Threefry's, whatever generator JAX is set to.

    def split(self) -> tuple["Gaussian", "Gaussian"]:
        first, second = jax.random.split(self._typed())
        return Gaussian(first), Gaussian(second)

    def draw(self, shape: tuple[int, ...], dtype: np.dtype) -> Table:
        return jax.random.normal(self._typed(), shape, dtype)

    def _typed(self) -> jax.Array:
        key = jnp.asarray(self.key)
        return jax.random.wrap_key_data(key, impl="threefry2x32") if key.dtype == np.uint32 else key


class Rademacher(NamedTuple):
    """Random ±1, the same in NumPy and JAX. They estimate a variance better than Gaussians."""

    stream: Table  # One uint32, of shape (1,).

    @classmethod
    def numbered(cls, number: int) -> "Rademacher":
        return cls(np.array([number], np.uint32))

    def split(self) -> tuple["Rademacher", "Rademacher"]:
        return self, Rademacher(~self.stream)

    def draw(self, shape: tuple[int, ...], dtype: np.dtype) -> Table:
        bits = namespace(self.stream).arange(math.prod(shape), dtype=np.uint32)
        bits += self.stream * _STEP
        for shift, factor in _ROUNDS:
            bits = (bits ^ (bits >> shift)) * factor
        return (1 - 2 * (bits >> 31).astype(dtype)).reshape(shape)


class RotatedRademacher(NamedTuple):
    """Rademacher noise at the stations, expressed in a prior's principal components.

    Rounding rotates components whose variances are nearly equal. Noise that rotates with them gives
    the same perturbation whichever way they lie.
    """

    signs: Rademacher
    axes: Table  # (N, N), orthogonal.

    @classmethod
    def along(cls, whitener: Table, signs: Rademacher) -> "RotatedRademacher":
        axes, triangle = np.linalg.qr(whitener)
        return cls(signs, axes * np.sign(triangle.diagonal()))

    def split(self) -> tuple["RotatedRademacher", Rademacher]:
        return self, self.signs.split()[1]

    def draw(self, shape: tuple[int, ...], dtype: np.dtype) -> Table:
        return self.signs.draw(shape, dtype) @ self.axes


Noise: TypeAlias = Gaussian | Rademacher | RotatedRademacher

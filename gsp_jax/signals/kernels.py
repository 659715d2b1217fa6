"""Functions of the graph frequency, for use as filters or as PSDs.

Each is a pytree whose parameters are leaves. Those with a field `lmax` take the graph's largest
eigenvalue for it unless it is given.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from gsp_jax.numerics.linalg import one_if_zero
from gsp_jax.numerics.tracing import pytree, static

Kernel: TypeAlias = Callable[[Array], ArrayLike] | ArrayLike


class RelativeKernel:
    """A kernel that is stated relative to λmax."""

    lmax: ArrayLike | None

    def _lmax(self, lam: Array) -> Array:
        return one_if_zero(jnp.max(lam) if self.lmax is None else self.lmax)


@pytree
class HeatKernel:
    """`HeatKernel(tau=1.0, scale=1.0)`: scale·exp(−τλ)."""

    tau: ArrayLike = 1.0
    scale: ArrayLike = 1.0

    def __call__(self, lam: Array) -> Array:
        return jnp.exp(-1 * self.tau * lam) * self.scale


@pytree
class MaternKernel:
    """`MaternKernel(length=1.0, nu=1.5, scale=1.0)`: scale·(1 + length²·λ/2ν)^(−ν).

    It tends to a heat kernel as ν grows.
    """

    length: ArrayLike = 1.0
    nu: ArrayLike = 1.5
    scale: ArrayLike = 1.0

    def __call__(self, lam: Array) -> Array:
        return jnp.exp(-jnp.log1p(lam * self.length**2 / (2 * self.nu)) * self.nu) * self.scale


@pytree
class PatternedKernel(MaternKernel):
    """A Matérn PSD Γ, which knows a finer covariance for choosing vertices: VVᵀ + share·Γ."""

    patterns: ArrayLike = 0.0  # V, (N, k).
    share: ArrayLike = 1.0


@pytree
class BandpassKernel(RelativeKernel):
    """`BandpassKernel(lmax=None)`: exp(−(2λ − λmax)²/λmax), the paper's PSD, (43).

    Here and in the paper's other kernels, λmax is the graph's own unless it is given.
    """

    lmax: ArrayLike | None = None

    def __call__(self, lam: Array) -> Array:
        lmax = self._lmax(lam)
        return jnp.exp(-((2 * lam - lmax) ** 2) / lmax)


@pytree
class FullbandKernel(RelativeKernel):
    """`FullbandKernel(lmax=None, lowpass=False)`: the paper's full-band sampling kernel, (44).

    As printed, it falls from 2 to 1 at λmax/2 and stays there. With `lowpass`, the other reading,
    it stays at 1 up to λmax/2 and then falls to 0.
    """

    lmax: ArrayLike | None = None
    lowpass: bool = static(default=False)

    def __call__(self, lam: Array) -> Array:
        ramp = 2 - 2 * lam / self._lmax(lam)
        return jnp.minimum(ramp, 1) if self.lowpass else jnp.maximum(ramp, 1)


@pytree
class BandlimitedKernel:
    """`BandlimitedKernel(bandwidth)`: 1 on so many of the lowest frequencies, and else 0, (45).

    It needs a basis.
    """

    bandwidth: ArrayLike

    def __call__(self, lam: Array) -> Array:
        return (jnp.arange(lam.shape[-1]) < self.bandwidth).astype(lam.dtype)


@pytree
class CosineKernel(RelativeKernel):
    """`CosineKernel(lmax=None)`: cos(πλ/2λmax), the paper's reconstruction kernel, (46)."""

    lmax: ArrayLike | None = None

    def __call__(self, lam: Array) -> Array:
        return jnp.sin(jnp.pi / 2 * (1 - lam / self._lmax(lam)))  # Exactly 0 at λmax.


@pytree
class SmoothnessKernel(RelativeKernel):
    """`SmoothnessKernel(offset=0.1, lmax=None)`: λ/λmax + offset, the paper's roughness, (47)."""

    offset: ArrayLike = 0.1
    lmax: ArrayLike | None = None

    def __call__(self, lam: Array) -> Array:
        return lam / self._lmax(lam) + self.offset

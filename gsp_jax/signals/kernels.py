"""Functions of the graph frequency, for use as filters or as PSDs.

Each is a pytree whose parameters are leaves. Those with a field `lmax` take the graph's largest
eigenvalue for it unless it is given.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from gsp_jax.graphs.basis import require_ascending
from gsp_jax.numerics import checks
from gsp_jax.numerics.linalg import one_if_zero, polynomial
from gsp_jax.numerics.tracing import as_pytree, is_traced, own_settings, pytree, static

Kernel: TypeAlias = Callable[[Array], ArrayLike] | ArrayLike

# Beyond these, the multilevel solver takes more steps than the Chebyshev route does.
_HIGHEST_NU, _HIGHEST_DEGREE = 3, 4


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
class PrecisionKernel:
    """`PrecisionKernel(coefficients)`: 1/Σ cₖ·λᵏ, from k = 0 up.

    Its inverse is a polynomial in L, so on a sparse graph the filter solves with that directly. The
    polynomial must be positive all over the spectrum, at 0 too.
    """

    coefficients: ArrayLike | Sequence[ArrayLike]

    def __post_init__(self) -> None:
        # JAX fills pytrees with other things than numbers too, and those stay as they are.
        if isinstance(self.coefficients, list | tuple):
            object.__setattr__(self, "coefficients", checks.as_array(self.coefficients))

    @own_settings
    def __call__(self, lam: Array) -> Array:
        return 1 / polynomial(_coefficients(self, lam.dtype), lam)


def precision_of(kernel: Kernel, dtype: np.dtype) -> Array | None:
    """The coefficients of 1/kernel, if it is a polynomial of low degree."""
    if isinstance(kernel, PrecisionKernel):
        coefficients = _coefficients(kernel, dtype)
        return coefficients if len(coefficients) <= _HIGHEST_DEGREE + 1 else None
    if (
        not isinstance(kernel, MaternKernel)
        or type(kernel).__call__ is not MaternKernel.__call__
        or is_traced(kernel.nu)
    ):
        return None
    nu = next((n for n in range(1, _HIGHEST_NU + 1) if np.array_equal(kernel.nu, n)), None)
    if nu is None or (not is_traced(kernel.scale) and np.array_equal(kernel.scale, 0)):
        return None
    slope = jnp.asarray(kernel.length, jnp.result_type(kernel.length, dtype)) ** 2 / (2 * nu)
    return jnp.stack([math.comb(nu, k) * slope**k for k in range(nu + 1)]) / kernel.scale


def _coefficients(kernel: PrecisionKernel, dtype: np.dtype) -> Array:
    coefficients = checks.numbers(kernel.coefficients, "coefficients", real=True)
    if coefficients.ndim != 1 or not coefficients.size:
        raise ValueError(
            f"coefficients must be a non-empty vector, not of shape {coefficients.shape}"
        )
    return jnp.asarray(coefficients, dtype)


@pytree
class JointKernel:
    """`JointKernel(f)`: f(λ₁, λ₂, …), of one frequency for each factor of a `product_basis`.

    `f` gets arrays of one shape, and works entry by entry. If it is a pytree, `fit_psd` can fit it.
    """

    f: Callable[..., ArrayLike]

    def __post_init__(self) -> None:
        object.__setattr__(self, "f", as_pytree(self.f))

    def __call__(self, *lams: Array) -> ArrayLike:
        try:
            inspect.signature(self.f).bind(*lams)
        except TypeError:
            raise TypeError(
                f"a JointKernel's function needs one frequency for each factor, and L has "
                f"{len(lams)}: make L with gsp.product_basis"
            ) from None
        return self.f(*lams)

    def _on_mesh(self, lams: Sequence[Array]) -> ArrayLike:
        """For frequencies that are shaped to broadcast against each other."""
        return self(*jnp.broadcast_arrays(*lams))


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
        passed = (jnp.arange(lam.shape[-1]) < self.bandwidth).astype(lam.dtype)
        return require_ascending(passed, lam, "BandlimitedKernel")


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

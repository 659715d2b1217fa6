"""Functions of the graph frequency, for use as filters or as PSDs.

Each is a pytree whose parameters are leaves, unless they are `fixed`. Those with a field `lmax`
take the graph's largest eigenvalue for it unless it is given. They add and multiply.

References:
    Hara, Tanaka and Eldar, "Graph signal sampling under stochastic priors".
        https://arxiv.org/abs/2206.00382
    Borovitskiy et al. (2021), "Matérn Gaussian processes on graphs".
        https://arxiv.org/abs/2010.15538
"""

import dataclasses
import inspect
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from gsp_jax.graphs.basis import require_ascending
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.fixed import Fixed, plain
from gsp_jax.numerics.linalg import one_if_zero, polynomial
from gsp_jax.numerics.tracing import as_pytree, own_settings, pytree, static

if TYPE_CHECKING:
    from gsp_jax.graphs.fourier import Graph

Kernel: TypeAlias = Callable[[Array], ArrayLike] | ArrayLike


class BuiltInKernel:
    """What every kernel of this module can do. The other operand may be any kernel, or a number."""

    __array_ufunc__ = None  # So that a NumPy number on the left leaves the operation to us.

    def __call__(self, lam: Array, /) -> ArrayLike:
        raise NotImplementedError

    def __add__(self, other: Kernel) -> "BuiltInKernel":
        is_start_of_sum = type(other) is int and other == 0
        return self if is_start_of_sum else Sum(self, other)

    def __mul__(self, other: Kernel) -> "BuiltInKernel":
        return Product(self, other)

    def __truediv__(self, number: ArrayLike) -> "BuiltInKernel":
        return self * (1 / number)

    __radd__, __rmul__ = __add__, __mul__

    @own_settings
    def with_variance(self, L: "Graph", variance: ArrayLike = 1.0) -> "BuiltInKernel":
        """This PSD, scaled so that the signal's variance has that mean over the vertices.

        The mean variance is the mean of the PSD over the eigenvalues, tr Γ/N. On a sparse graph of
        over 1,448 vertices it is Hutchinson's estimate from m = max(16, 2²¹/N) fixed probes. Its
        relative standard error is √(2/mn), for a PSD whose power lies in about n frequencies.

        Args:
            L: The (N, N) Laplacian, dense or sparse, or its basis.
            variance: The mean variance that is wanted.

        Returns:
            The kernel with another `scale` if it has one, and else its product with a number.

        Raises:
            ValueError: If `variance` is negative, or the kernel has no power.

        Examples:
            >>> L = gsp.laplacian(gsp.ring_graph(8))
            >>> psd = gsp.HeatKernel(2.0).with_variance(L, 3.0)
            >>> print(f"{gsp.covariance_matrix(L, psd)[0, 0]:.2f}")
            3.00
        """
        from gsp_jax.signals.psd import mean_variance  # That module needs this one.

        factor = checks.nonnegative(plain(variance), "variance", "it") / mean_variance(L, self)
        if isinstance(self, HeatKernel | MaternKernel):
            return dataclasses.replace(self, scale=plain(self.scale) * factor)
        return self * factor


class Combination(BuiltInKernel):
    """Two kernels or numbers, joined frequency by frequency."""

    left: Kernel
    right: Kernel
    operation: ClassVar[Callable[..., Array]]

    def __post_init__(self) -> None:
        object.__setattr__(self, "right", as_pytree(self.right))

    @own_settings
    def __call__(self, lam: Array) -> Array:
        return self.of(lambda kernel: kernel(lam))

    def of(self, values: Callable[..., ArrayLike]) -> Array:
        """Its values, given a function that finds those of a kernel."""
        parts = (values(a) if callable(a) else plain(a) for a in (self.left, self.right))
        return self.operation(*parts)


@pytree
class Sum(Combination):
    """The PSD of the sum of two independent signals. A number is white noise."""

    left: Kernel
    right: Kernel
    operation = operator.add


@pytree
class Product(Combination):
    """Two filters, one after the other; or a kernel that is scaled by a number."""

    left: Kernel
    right: Kernel
    operation = operator.mul


class RelativeKernel(BuiltInKernel):
    """A kernel that is stated relative to λmax."""

    lmax: ArrayLike | None

    def _lmax(self, lam: Array) -> Array:
        return one_if_zero(jnp.max(lam) if self.lmax is None else plain(self.lmax))


@pytree
class HeatKernel(BuiltInKernel):
    """The heat kernel scale·exp(−τλ), which is the squared exponential of a graph.

    Attributes:
        tau: The time of diffusion τ, by default 1. A larger one is smoother.
        scale: The value at λ = 0, by default 1. The variance is smaller, and depends on the graph:
            `with_variance(L, v)` sets that.

    Examples:
        >>> print(gsp.HeatKernel(tau=2.0)(np.array([0.0, 0.5])))
        [1.    0.368]
    """

    tau: ArrayLike = 1.0
    scale: ArrayLike = 1.0

    def __call__(self, lam: Array) -> Array:
        return _heat(lam, plain(self.tau), plain(self.scale))


@compiled()
def _heat(lam: Array, tau: ArrayLike, scale: ArrayLike) -> Array:
    return jnp.exp(-1 * tau * lam) * scale


@pytree
class MaternKernel(BuiltInKernel):
    """The Matérn kernel of a graph, scale·(1 + length²·λ/2ν)^(−ν).

    At ν = ∞ it is the heat kernel with τ = length²/2. At a whole ν its inverse is a polynomial in
    L, so that the signal is a Markov field.

    Attributes:
        length: The length scale, by default 1. On a graph with unit weights it counts edges.
        nu: The smoothness ν, by default 1.5.
        scale: The value at λ = 0, by default 1. The variance is smaller, and depends on the graph:
            `with_variance(L, v)` sets that.

    Examples:
        >>> print(gsp.MaternKernel(length=2.0, nu=2.0)(np.arange(2.0)))
        [1.   0.25]
    """

    length: ArrayLike = 1.0
    nu: ArrayLike = 1.5
    scale: ArrayLike = 1.0

    def __call__(self, lam: Array) -> Array:
        return _matern(lam, plain(self.length), plain(self.nu), plain(self.scale))


@compiled()
def _matern(lam: Array, length: ArrayLike, nu: ArrayLike, scale: ArrayLike) -> Array:
    heat, is_heat = lam * ((1.0 * length) ** 2 / 2), nu == np.inf
    nu = jnp.where(is_heat, 1, nu)
    return jnp.exp(-jnp.where(is_heat, heat, nu * jnp.log1p(heat / nu))) * scale


@pytree
class PrecisionKernel(BuiltInKernel):
    """The PSD 1/Σ cₖ·λᵏ, whose inverse is the polynomial Σ cₖ·Lᵏ.

    On a sparse graph the filter solves with that polynomial directly. It must be positive all over
    the spectrum, but for λ = 0. With c₀ = 0 the prior is intrinsic: it leaves the level of each
    connected part to the samples. `[0, 1]` gives Tikhonov regression, the x of least xᵀLx + ‖y −
    S*x‖²/σ².

    Attributes:
        coefficients: The cₖ from k = 0 up, (degree + 1,).

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> ends = gsp.VertexSampling([0, 2])
        >>> wiener = gsp.wiener_filter(L, gsp.PrecisionKernel([0, 1]), 0.0, ends)
        >>> print(gsp.reconstruct(wiener, [10.0, 20.0]).round(2))
        [10. 15. 20.]
    """

    coefficients: ArrayLike | Sequence[ArrayLike]

    def __post_init__(self) -> None:
        # JAX fills pytrees with other things than numbers too, and those stay as they are.
        if isinstance(given := self.coefficients, list | tuple):
            has_fixed = any(isinstance(c, Fixed) for c in given)
            tidy = tuple(given) if has_fixed else checks.as_array(given)
            object.__setattr__(self, "coefficients", tidy)

    @own_settings
    def __call__(self, lam: Array) -> Array:
        precision = polynomial(self._checked().astype(jnp.result_type(lam)), lam)
        return jnp.where(precision == 0, jnp.inf, 1 / one_if_zero(precision))

    def _checked(self) -> Array:
        given = jax.tree.map(plain, self.coefficients, is_leaf=lambda c: isinstance(c, Fixed))
        coefficients = checks.numbers(given, "coefficients", real=True)
        if coefficients.ndim != 1 or not coefficients.size:
            raise ValueError(
                f"coefficients must be a non-empty vector, not of shape {coefficients.shape}"
            )
        return coefficients


@pytree
class JointKernel(BuiltInKernel):
    """A kernel f(λ₁, λ₂, …), of one frequency for each factor of a `product_basis`.

    Attributes:
        f: A function of arrays of one shape, which works entry by entry. If it is a pytree,
            `fit_psd` can fit it.

    Examples:
        >>> grid = gsp.product_basis(gsp.path_basis(2), gsp.path_basis(2))
        >>> row_means = gsp.JointKernel(lambda down, along: 1.0 * (along == 0))
        >>> print(gsp.filter_signals(grid, row_means, [1.0, 3, 5, 9]))
        [2. 2. 7. 7.]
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
        """Evaluates the kernel at frequencies that are shaped to broadcast against each other."""
        return self(*jnp.broadcast_arrays(*lams))


def parts_of(kernel: object) -> list[object]:
    """The kernels and numbers that sums and products were made of."""
    if isinstance(kernel, Combination):
        return parts_of(kernel.left) + parts_of(kernel.right)
    return [kernel]


@pytree
class PatternedKernel(MaternKernel):
    """A Matérn PSD Γ, which knows a finer covariance for choosing vertices: VVᵀ + share·Γ."""

    patterns: ArrayLike = 0.0  # V, (N, k).
    share: ArrayLike = 1.0


@pytree
class BandpassKernel(RelativeKernel):
    """The paper's PSD, exp(−(2λ − λmax)²/λmax), (43). It peaks in the middle of the spectrum.

    Attributes:
        lmax: λmax. With None it is the largest eigenvalue of the graph.

    Examples:
        >>> print(gsp.BandpassKernel()(np.array([0.0, 0.5, 1.0])))
        [0.368 1.    0.368]
    """

    lmax: ArrayLike | None = None

    def __call__(self, lam: Array) -> Array:
        lmax = self._lmax(lam)
        return jnp.exp(-((2 * lam - lmax) ** 2) / lmax)


@pytree
class FullbandKernel(RelativeKernel):
    """The paper's full-band sampling kernel, max(2 − 2λ/λmax, 1), (44).

    Attributes:
        lmax: λmax. With None it is the largest eigenvalue of the graph.
        lowpass: Whether to take min(2 − 2λ/λmax, 1) instead, which is what the paper's tables fit.

    Examples:
        >>> lam = np.array([0.0, 2.0, 4.0])
        >>> print(gsp.FullbandKernel()(lam), gsp.FullbandKernel(lowpass=True)(lam))
        [2. 1. 1.] [1. 1. 0.]
    """

    lmax: ArrayLike | None = None
    lowpass: bool = static(default=False)

    def __call__(self, lam: Array) -> Array:
        ramp = 2 - 2 * lam / self._lmax(lam)
        return jnp.minimum(ramp, 1) if self.lowpass else jnp.maximum(ramp, 1)


@pytree
class BandlimitedKernel(BuiltInKernel):
    """The ideal low-pass kernel, (45): 1 on the lowest frequencies, and 0 on the others.

    It counts eigenvalues, so it needs a basis.

    Attributes:
        bandwidth: How many frequencies pass.

    Examples:
        >>> print(gsp.BandlimitedKernel(2)(np.array([0.0, 1.0, 3.0])))
        [1. 1. 0.]
    """

    bandwidth: ArrayLike

    @own_settings
    def __call__(self, lam: Array) -> Array:
        passed = (jnp.arange(lam.shape[-1]) < plain(self.bandwidth)).astype(jnp.result_type(lam))
        return require_ascending(passed, lam, "BandlimitedKernel")


@pytree
class CosineKernel(RelativeKernel):
    """The paper's reconstruction kernel, cos(πλ/2λmax), (46).

    Attributes:
        lmax: λmax. With None it is the largest eigenvalue of the graph.

    Examples:
        >>> print(gsp.CosineKernel()(np.array([0.0, 2.0, 3.0])))
        [1.  0.5 0. ]
    """

    lmax: ArrayLike | None = None

    def __call__(self, lam: Array) -> Array:
        return jnp.sin(jnp.pi / 2 * (1 - lam / self._lmax(lam)))  # Exactly 0 at λmax.


@pytree
class SmoothnessKernel(RelativeKernel):
    """The paper's measure of roughness, λ/λmax + offset, (47), for `smoothness_recovery`.

    Attributes:
        offset: The value at λ = 0, by default 0.1.
        lmax: λmax. With None it is the largest eigenvalue of the graph.

    Examples:
        >>> print(gsp.SmoothnessKernel()(np.array([0.0, 2.0, 4.0])))
        [0.1 0.6 1.1]
    """

    offset: ArrayLike = 0.1
    lmax: ArrayLike | None = None

    def __call__(self, lam: Array) -> Array:
        return lam / self._lmax(lam) + plain(self.offset)

"""The optimal sampling matrix under a constraint on its energy, by water-filling."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.fourier import Graph, dense_basis, fourier_basis, vertex_count
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.linalg import sqrt_or_zero
from gsp_jax.numerics.memory import require_memory
from gsp_jax.priors.covariance import is_psd
from gsp_jax.recovery.problem import checked_noise
from gsp_jax.signals.kernels import Kernel
from gsp_jax.signals.spectrum import spectrum_of


@takes_graph
def optimal_sampling(
    L: Graph, cov_x: Kernel, cov_noise: ArrayLike, count: int, energy: ArrayLike
) -> Inexact[Array, "N count"]:
    """Returns the S of least expected error among all with ‖S‖²_F = energy.

    No design of that energy can do better. Each sample measures one of the signal's strongest
    modes, and the energy is shared out by water-filling: a mode of power γ gets max(level −
    cov_noise/γ, 0).

    Args:
        L: The dense (N, N) Laplacian, or its basis.
        cov_x: A PSD, or an (N, N) covariance.
        cov_noise: The variance of white noise.
        count: The number of samples.
        energy: The sum of |S|². Plain samples of vertices have `count`.

    Returns:
        S, (N, count), with the strongest mode first. A mode not worth any energy has zeros.

    Raises:
        ValueError: If `count` exceeds N, or the noise or the energy is not one number of at least
            0.

    Examples:
        >>> L = gsp.laplacian(gsp.grid_graph(1, 3))  # A path of three vertices.
        >>> S = gsp.optimal_sampling(L, [1.0, 0.5, 0.1], 1.0, 2, energy=3.0)
        >>> print((S**2).sum(0))  # The level is 3.
        [2. 1.]
    """
    size = vertex_count(L)
    count = checks.integer(count, "count", 1, size)
    require_memory(4 * size * count, float, f"S as a {size:,}×{count:,} matrix", "lower count")
    if is_psd(cov_x):
        modes = dense_basis(L, "optimal_sampling")
        powers = spectrum_of(cov_x, modes, "cov_x", psd=True).values
    else:
        modes = fourier_basis(checks.covariance(cov_x, "cov_x", size))
        powers = modes.eigenvalues
    if jnp.ndim(cov_noise) or jnp.ndim(energy):
        raise ValueError("cov_noise and energy must be one number each: the noise must be white")
    noise = checked_noise(cov_noise, count, powers.dtype)
    energy = checks.nonnegative(energy, "energy", "a sum of squares").astype(powers.dtype)
    return _scaled_modes(modes, powers, noise, energy, count)


@compiled("count")
def _scaled_modes(modes: Basis, powers: Array, noise: Array, energy: Array, count: int) -> Array:
    strongest = jnp.argsort(-powers)[:count]
    gains = sqrt_or_zero(_water_filled(powers[strongest], noise, energy)) + 0 * powers.sum()
    spectra = jax.nn.one_hot(strongest, len(powers), dtype=gains.dtype) * gains[:, None]
    return modes._backward(spectra).T


def _water_filled(powers: Float[Array, " K"], noise: Array, energy: Array) -> Float[Array, " K"]:
    """The energies that minimise Σ 1/(1/γ + e/noise), for powers γ that descend."""
    is_first = jnp.arange(len(powers)) == 0
    # Below this power, a mode's floor lies over the water even if the first holds it all.
    wet = powers * (energy * powers[0] + noise) > noise * powers[0]
    floors = noise / jnp.where(wet, powers, 1)
    floors -= floors[0]  # So that little energy is not lost beside much noise.
    levels = (energy + floors.cumsum()) / jnp.arange(1, len(powers) + 1, dtype=floors.dtype)
    level = jnp.where(wet | is_first, levels, jnp.inf).min()
    return jnp.where(wet | is_first, jnp.maximum(level - floors, 0), 0)

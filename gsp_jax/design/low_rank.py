"""A randomised Nyström approximation of a covariance: FFᵀ, plus a rest that counts as noise.

References:
    Halko, Martinsson and Tropp (2011), "Finding structure with randomness".
        https://doi.org/10.1137/090771806
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from gsp_jax.graphs.fourier import Graph, vertex_count
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.decompositions import eigh
from gsp_jax.numerics.linalg import rounding, rsqrt_or_zero
from gsp_jax.numerics.memory import require_memory
from gsp_jax.numerics.tracing import number_type
from gsp_jax.priors.covariance import PosteriorCovariance
from gsp_jax.signals.filtering import filter_signals
from gsp_jax.signals.kernels import Kernel, PatternedKernel

_BLOCK = 64  # Signals filtered at once.
_COPIES_HELD = 5  # Of the modes, while they are found.
_MODES_A_SENSOR, _FEWEST_MODES = 3, 256  # So that the sensors cannot explain all the modes.


class Factor(NamedTuple):
    F: Float[Array, "N modes"]
    rest: Float[Array, ""]  # The mean variance that F leaves out.


def low_rank(L: Graph, cov_x: Kernel | PosteriorCovariance, sensors: int) -> Factor:
    """Nyström's approximation of the covariance, on a random range (Halko et al. 2011)."""
    size, dtype = vertex_count(L), getattr(L, "_dtype", None) or number_type(L)
    modes = min(max(_MODES_A_SENSOR * sensors, _FEWEST_MODES), size // 2) // _BLOCK * _BLOCK
    step = f"choosing {sensors:,} of {size:,} vertices"
    require_memory(_COPIES_HELD * size * (modes + _BLOCK), dtype, step, "choose fewer")

    def times(rows: Array) -> Array:
        if isinstance(cov_x, PosteriorCovariance):
            return cov_x.checked(size).times(rows)
        return filter_signals(L, cov_x, rows)

    def covariance_times(rows: Array) -> Array:
        return lax.map(times, rows.reshape(-1, _BLOCK, size)).reshape(rows.shape)

    probes = jax.random.normal(jax.random.key(0), (modes + _BLOCK, size), dtype)
    tests = _range_and_beyond(covariance_times(probes[:modes]), probes[modes:])
    F, rest = _nystrom(tests, covariance_times(tests))
    if isinstance(cov_x, PatternedKernel):
        patterns = checks.matrix(cov_x.patterns, "the patterns of cov_x", size)
        share = cov_x.share
        return Factor(jnp.hstack([patterns, share**0.5 * F]), jnp.multiply(share, rest))
    return Factor(F, rest)


@compiled()
def _range_and_beyond(sketch: Array, probes: Array) -> Array:
    """An orthonormal basis of the sketch's rows, and then the probes without their part in it."""
    basis = jnp.linalg.qr(sketch.T)[0].T
    return jnp.vstack([basis, probes - probes @ basis.T @ basis])


@compiled()
def _nystrom(tests: Array, images: Array) -> Factor:
    (basis, probes), (image, of_probes) = (jnp.split(a, [len(a) - _BLOCK]) for a in (tests, images))
    powers, vectors = eigh(basis @ image.T)
    F = image.T @ (vectors * rsqrt_or_zero(powers, rounding(powers) * powers.max()))
    rest = (jnp.vdot(probes, of_probes) - jnp.sum((probes @ F) ** 2)) / probes.size
    return Factor(F, rest.clip(0))

"""The prior for a network of stations in time: a joint time-vertex PSD.

It is diagonal in the basis of principal components × cosines. Each component has a spectrum in
time, which is a smooth curve times a comb. The comb peaks at a cycle's harmonics, and its width
lets the cycle's size drift. The components differ a little between bands of frequencies, since
stations that share their seasons need not share their gusts. Frequency 0 holds the stations'
levels, and its covariance includes their uncertainty.

References:
    Grassi, Loukas, Perraudin and Ricaud (2017), "A time-vertex signal processing framework".
        https://arxiv.org/abs/1705.02307
"""

import dataclasses
import functools
import itertools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Bool, Float

from gsp_jax.graphs.fft_bases import path_basis
from gsp_jax.numerics.arrays import Table, namespace
from gsp_jax.numerics.conjugate_gradients import Operator
from gsp_jax.numerics.tracing import pytree, static, with_real_type
from gsp_jax.numerics.tridiagonal import tridiagonal_inverse
from gsp_jax.priors.tables.ar1 import Ar1Preconditioner, leading, with_patterns
from gsp_jax.priors.tables.base import TablePrior
from gsp_jax.priors.tables.noise import Noise

SLOWEST_COSINES = 4
"""The slowest band has at least so many."""

BAND_RATIO = 4
"""Of a band's highest frequency to its lowest."""

RESOLUTION = 0.3
"""The width of a spectrum's windows, in the log of the frequency."""

_MARGIN = 32  # Empty rows after a table. The cosines mirror its end, which doubles the variance.
# QR takes each row's sign from its pivot, which is 0 between stations that share nothing. This bias
# then decides in place of rounding, which would otherwise change the random draws.
_PIVOT_BIAS = 1e-4
_HARMONICS = (1, 2, 3, 5)  # From each of these on, the harmonics have teeth of another shape.


class Windows(NamedTuple):
    """Weights that add up to 1 in each row, which is a frequency."""

    smooth: Float[np.ndarray, "T knots"]
    comb: Float[np.ndarray, "T teeth"]


def log_windows(index: np.ndarray, width: float) -> np.ndarray:
    """Gaussian windows, evenly spaced in log(index)."""
    position = np.log(index + 1.5, dtype=np.float32) / width
    centres = np.arange(position.min(), position.max() + 1, dtype=np.float32)
    weights = np.exp(-(((position[:, None] - centres) ** 2).clip(max=30)))  # No subnormals.
    return weights / weights.sum(1, keepdims=True)


@functools.lru_cache(maxsize=2)
def windows(rows: int, period: int) -> Windows:
    """Evaluates the windows at the cosines of a history.

    The comb's first column is what lies below the cycle's frequency.
    """
    k = np.arange(rows)
    if period == 1:
        return Windows(log_windows(k, RESOLUTION), np.ones((rows, 1), np.float32))
    spacing = 2 * rows / period
    teeth = log_windows(abs((k + spacing / 2) % spacing - spacing / 2), RESOLUTION)
    harmonic = np.floor(k / spacing + 0.5)
    groups = np.searchsorted(_HARMONICS, harmonic, "right")[:, None]
    combs = [teeth * (groups == group) for group in range(1, groups.max() + 1)]
    return Windows(log_windows(k, RESOLUTION), np.hstack([groups == 0, *combs], dtype=np.float32))


def band_count(rows: int) -> int:
    """Counts the bands of frequencies in a history of so many rows."""
    return 1 + int(np.log2(rows / SLOWEST_COSINES) / np.log2(BAND_RATIO))


def band_edges(rows: int, bands: int) -> list[int]:
    """Where each band begins and the last one ends, among that many cosines."""
    return [0, *(-(-rows // BAND_RATIO**j) for j in reversed(range(bands)))]


@pytree
class JointSpectrum:
    """A prior for tables of any length."""

    whiteners: Float[Table, "bands N N"]  # From stations to components, the slowest band first.
    smooth: Float[Table, "knots N"]
    comb: Float[Table, "teeth N"]
    level_root: Float[Table, "N N"]  # RᵀR is the covariance of the levels' errors.
    rows: int = static()  # Of the history.
    period: int = static()

    lags: ClassVar[tuple[int, ...]] = (1,)

    def with_known_levels(self) -> "JointSpectrum":
        return dataclasses.replace(self, level_root=0 * self.level_root)

    def over(self, length: int) -> "CosinePrior":
        """The precision of `length` rows. Each cosine gets the mean power of its frequencies."""
        xp, dtype = namespace(*jax.tree.leaves(self)), self.smooth.dtype
        rows = scipy.fft.next_fast_len(length + min(length // 8, _MARGIN), real=True)
        bands = len(self.whiteners)
        power = self._mean_power(np.arange(1, rows + 1) / rows)

        # The slower bands may lie within the first cosine, all of which is then a level.
        inside = np.minimum(np.r_[0, float(BAND_RATIO) ** np.arange(1 - bands, 1)], 1 / rows)
        shares = self._mean_power(inside) * (rows * np.diff(inside)).astype(dtype)[:, None]
        components = xp.linalg.inv(self.whiteners)
        roots = xp.sqrt(shares)[:, :, None] * components
        stacked = xp.vstack([*roots, rows**0.5 * self.level_root])
        stacked += _PIVOT_BIAS * abs(roots[0]).max(0) * xp.eye(*stacked.shape, dtype=dtype)
        root = xp.linalg.qr(stacked, mode="r")
        whiteners = xp.concatenate([xp.linalg.inv(root)[None], self.whiteners])
        gain = xp.vstack([xp.ones_like(root[:1]), power**-0.5])

        edges = (0, 1, *band_edges(rows, bands)[1:])
        patterns = leading(components[-1])
        own = xp.vstack(
            [
                gain[k] ** 2 @ with_patterns(patterns, W).T ** 2
                for k, W in _by_band(edges, whiteners)
            ]
        )
        diagonal, chain = _in_time(own[:, : len(root)]), Ar1Preconditioner.fitted(patterns, own)
        in_margin = Ar1Preconditioner.fitted(components[-1], gain**2)
        return CosinePrior(whiteners, gain, diagonal, chain, in_margin, edges, rows - length)

    def _mean_power(self, edges: np.ndarray) -> Float[Table, "bins N"]:
        """Averages the power between each two edges, which are shares of the highest frequency."""
        smooth, comb = (
            _mean_between(weights, edges * self.rows).astype(self.smooth.dtype)
            for weights in windows(self.rows, self.period)
        )
        return (smooth @ self.smooth) * (comb @ self.comb)


def _mean_between(steps: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Averages a staircase between edges. Its step k spans k to k + 1. An empty span gives 0."""
    step = edges.astype(int).clip(max=len(steps) - 1)
    area = steps.cumsum(0, np.float64)[step] - (step + 1 - edges)[:, None] * steps[step]
    return np.diff(area, axis=0).clip(0) / np.diff(edges).clip(np.finfo(float).tiny)[:, None]


def _in_time(by_frequency: Float[Table, "T N"]) -> Float[Table, "T N"]:
    """Returns the diagonal in time of an operator that is diagonal in the cosines.

    That is a sum over the squared cosines, each of which is a constant plus a cosine twice as fast.
    """
    xp, rows = namespace(by_frequency), len(by_frequency)
    phases = np.r_[0, np.exp(1j * np.pi * np.arange(1, rows) / rows)][:, None]
    if xp is not np:  # Float32 stays float32 with x64 on, so that a TPU can serve it.
        phases = phases.astype(np.result_type(by_frequency.dtype, np.complex64))
    ripple = xp.fft.ifft(by_frequency * phases, axis=0).real
    return (by_frequency.mean(0) + ripple).astype(by_frequency.dtype)


def _cosines(z: Table, inverse: bool = False) -> Table:
    """The Fourier transform on the path of rows, the DCT-II. The inverse may overwrite z."""
    if isinstance(z, np.ndarray):
        transform = scipy.fft.idct if inverse else scipy.fft.dct
        return transform(z, axis=0, norm="ortho", overwrite_x=inverse)
    basis = with_real_type(path_basis(len(z)), z.dtype)
    return (basis._backward if inverse else basis._forward)(z.T).T.astype(z.dtype)


def _by_band(edges: tuple[int, ...], whiteners: Table) -> list[tuple[slice, Table]]:
    spans = enumerate(itertools.pairwise(edges))
    return [(slice(first, end), whiteners[band]) for band, (first, end) in spans if end > first]


@pytree
class CosinePrior(TablePrior):
    """White noise is gain ∘ (DCT(z)·whitener)."""

    whiteners: Float[Table, "bands N N"]
    gain: Float[Table, "T N"]
    entries: Float[Table, "T N"]  # The precision's diagonal.
    chain: Ar1Preconditioner
    in_margin: Ar1Preconditioner | None  # Of every component, and no station.
    edges: tuple[int, ...] = static()
    margin: int = static()

    lags = (1,)
    nugget = None

    def precision(self, z: Float[Table, "T N"], weights: Float[Table, " T"]) -> Table:
        """Applies the precision. The prior is stationary in time, so the weights are not used."""
        white = self._by_bands(_cosines(z), self.whiteners)
        white *= self.gain
        return self._transposed(white)

    def perturbation(self, noise: Noise, length: int) -> Float[Table, "T N"]:
        return self._transposed(noise.draw(self.gain.shape, self.gain.dtype))

    def diagonal(self, length: int) -> Float[Table, "T N"]:
        return self.entries

    def preconditioner(self, gaps: Bool[Table, "T N"]) -> Operator:
        """Block Jacobi between the table and its margin.

        No station is read in the margin, so there every component moves freely, and gets a chain.
        """
        if self.in_margin is None or not self.margin:
            return self.chain.inverse_on(gaps)
        length, (components, constant, linear) = (
            len(gaps) - self.margin,
            jax.tree.leaves(self.in_margin),
        )
        sides = np.r_[np.full(self.margin - 1, 2), 1].astype(linear.dtype)[:, None]
        in_table = self.chain.inverse_on(gaps[:length])
        in_time = tridiagonal_inverse(constant + sides * linear, -linear)
        return lambda r: namespace(r).vstack(
            [in_table(r[:length]), in_time(r[length:] @ components.T) @ components]
        )

    def _transposed(self, white: Table) -> Table:
        white *= self.gain
        return _cosines(self._by_bands(white, self.whiteners.swapaxes(1, 2)), inverse=True)

    def _by_bands(self, waves: Table, matrices: Table) -> Table:
        """Each band's rows times its matrix."""
        bands = _by_band(self.edges, matrices)
        if namespace(waves, matrices) is not np:
            return jnp.vstack([waves[k] @ W for k, W in bands])
        product = np.empty_like(waves)
        for k, W in bands:
            np.matmul(waves[k], W, out=product[k])
        return product

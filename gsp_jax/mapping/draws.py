"""Draws of a map's prior by the spectral method, as sums of random Fourier features.

Such a draw has a value at any place, whichever others are asked for. So it is coherent over any
number of cells, and can be made a chunk at a time.

References:
    Shinozuka (1971), "Simulation of multivariate and multidimensional random processes". J. Acoust.
        Soc. Am. 49, 357–368.
    Rahimi and Recht (2007), "Random features for large-scale kernel machines".
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt64
from scipy.special import gammainc, ndtri

from gsp_jax.mapping.samples import FieldPrior, Samples, Sites
from gsp_jax.numerics.threads import in_parallel

# Matérn's covariance is a mix of Gaussian ones, whose squared widths follow a gamma law. Each wave
# stands for one slice of that law, so the short waves, which make the error, are never left out.
_WIDTHS = np.geomspace(1e-13, 20, 1025)
_SHARING = 8  # So many draws have the same waves, at heights of their own.
_AT_ONCE = 256  # Places.


class _Waves(NamedTuple):
    frequencies: Float[np.ndarray, "3+C F"]  # In turns.
    phases: Float[np.ndarray, " F"]
    heights: Float[np.ndarray, "draws T F"]

    def at(self, rows: np.ndarray, points: np.ndarray) -> Float[np.ndarray, "draws t P"]:
        heights = self.heights[:, rows]

        def at(some: np.ndarray) -> np.ndarray:
            turns = some @ self.frequencies + self.phases
            turns -= np.rint(turns)  # Float32 then has the digits, and its cosine is far quicker.
            return heights @ np.cos(np.float32(2 * np.pi) * turns.astype(np.float32)).T

        return np.dstack(in_parallel(at, np.array_split(points, 1 + len(points) // _AT_ONCE)))


class Draws(NamedTuple):
    numbers: Int[np.ndarray, " draws"]  # Among all the map's.
    waves: list[_Waves]
    slopes: Float[np.ndarray, "draws T C+D"]
    seeds: UInt64[np.ndarray, "draws T"]  # Of the nuggets.
    readings: Float[np.ndarray, "draws T N"]

    def fields(self, rows: np.ndarray, sites: Sites) -> Float[np.ndarray, "draws t P"]:
        """Evaluates the drawn fields, with no nugget. The sites' covariates are for these rows."""
        fixed, varying = np.dsplit(self.slopes[:, rows], [sites.points.shape[1] - 3])
        drift = fixed @ sites.points[:, 3:].T + np.einsum("ktd,tpd->ktp", varying, sites.varying)
        return drift + np.vstack([waves.at(rows, sites.points) for waves in self.waves])


def draws_of(
    rng: np.random.Generator, prior: FieldPrior, samples: Samples, numbers: np.ndarray
) -> Draws:
    c, (times, size), count = prior.covariance, samples.readings.shape, len(numbers)
    shares = np.ravel(c.sills[:, None] * np.diff(gammainc(c.smoothness[:, None], _WIDTHS)))
    widths = np.sqrt(_WIDTHS[1:] * _WIDTHS[:-1])
    wavenumbers = np.ravel(np.sqrt(c.smoothness[:, None] / widths) / c.ranges[:, None])
    axes = c.axes / (2 * np.pi)
    waves = [
        _Waves(
            axes @ rng.normal(size=(len(axes), len(shares))) * wavenumbers,
            rng.random(len(shares)),
            rng.normal(0, np.sqrt(2 * shares), (len(some), times, len(shares))).astype(np.float32),
        )
        for some in np.array_split(numbers, -(-count // _SHARING))
    ]
    slopes = rng.normal(0, np.sqrt(prior.slopes), (count, times, len(prior.slopes)))
    noise = rng.normal(0, np.sqrt(prior.noise(samples.noise)), (count, times, size))
    draws = Draws(
        numbers, waves, slopes, rng.integers(2**63, size=(count, times), dtype=np.uint64), noise
    )
    fields = draws.fields(np.arange(times), samples.sites)
    return draws._replace(readings=np.where(np.isnan(samples.readings), np.nan, fields + noise))


def white_noise(
    seeds: UInt64[np.ndarray, "draws t"], xy: np.ndarray
) -> Float[np.ndarray, "draws t P"]:
    """Standard normal numbers that are a hash of each seed and of the bits of each place."""
    x, y = np.ascontiguousarray(xy.T, np.float64).view(np.uint64)
    return ndtri(((_mixed(seeds[..., None] ^ _mixed(x ^ _mixed(y))) >> 12) + 0.5) / 2**52)


def _mixed(bits: np.ndarray) -> np.ndarray:
    """The finaliser of the SplitMix64 generator."""
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> 31

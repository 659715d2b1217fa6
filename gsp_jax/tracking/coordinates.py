"""The coordinates in which a signal is tracked: its vertices, its frequencies, or their bins.

A transition that is a kernel is diagonal in the Fourier basis. If the steps are stationary too, and
the samples spectral, each bin mixes only its own frequencies, as in the paper's (31) and (33). The
state is then K independent blocks, and every array has a leading axis of bins.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.eigen import repeated
from gsp_jax.graphs.fourier import required
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.derivatives import no_derivative
from gsp_jax.numerics.linalg import rounding
from gsp_jax.numerics.tracing import is_traced, number_type
from gsp_jax.priors.covariance import Covariance, Stationary
from gsp_jax.signals.spectrum import Spectrum
from gsp_jax.tracking.dynamics import Dynamics
from gsp_jax.tracking.kalman import State, System
from gsp_jax.tracking.sensors import Sensors


class Coordinates(NamedTuple):
    modes: Inexact[Array, "*bins M N"] | None  # The eigenvectors, as rows; or None for vertices.

    @classmethod
    def of(cls, basis: Basis, bins: int) -> Self:
        return cls(jnp.moveaxis(_binned(basis.eigenvectors, bins), 0, -1))

    @property
    def bins(self) -> int:
        """How many, or 0 if the state is one block."""
        return 0 if self.modes is None or self.modes.ndim == 2 else len(self.modes)

    def covariance(self, of: Covariance) -> Inexact[Array, "*bins M M"]:
        if self.modes is None:
            return of.todense()
        if isinstance(of, Stationary):
            powers = _binned(of.psd.values, self.bins)
            return powers[..., None] * jnp.eye(powers.shape[-1], dtype=powers.dtype)
        spectra = self.modes.conj() @ of.root().rows.T
        return spectra @ spectra.conj().mT

    def signals(self, z: Inexact[Array, "*bins rows M"]) -> Inexact[Array, "*bins rows N"]:
        return z if self.modes is None else z @ self.modes

    def variances(self, P: Inexact[Array, "M M"]) -> Float[Array, " N"]:
        """Returns the variances at the vertices, from the covariance of one block."""
        if self.modes is None:
            return P.diagonal().real
        return (P @ self.modes.conj() * self.modes).real.sum(0)


def separates(dynamics: Dynamics, bins: int) -> bool:
    """Whether frequencies of different bins are independent, as far as can be seen."""
    basis, transition, step, _, start = dynamics
    if not (isinstance(transition, Spectrum) and isinstance(step, Stationary)):
        return False
    if start is None or isinstance(start, Stationary):
        return True
    if is_traced(P := Coordinates.of(required(basis), 0).covariance(start)):
        return False
    labels, P = np.arange(len(P)) % bins, abs(checks.host(P))
    return bool((P * (labels[:, None] != labels)).max() <= rounding(P) * P.max())


@compiled("bins")
def in_coordinates(
    dynamics: Dynamics, sensors: Sensors, noise: Array, bins: int
) -> tuple[Coordinates, System, State | None]:
    """The model, and the state if one is given. With 0 bins it is one block."""
    (basis, transition, step, mean, start), (rows, chosen, _) = dynamics, sensors
    coordinates, dtype = (
        Coordinates(None),
        number_type((basis, transition, step, start, rows, noise)),
    )
    noise = noise if noise.ndim else jnp.broadcast_to(noise, chosen.shape[1])
    if isinstance(transition, Spectrum):
        coordinates = Coordinates.of(required(basis), bins)
        transition = _binned(transition.values + _no_derivative_at_repeats(required(basis)), bins)
        modes = coordinates.modes
        assert modes is not None
        rows = (rows[:, None] if bins else rows) @ modes.mT
        mean = None if mean is None else modes.conj() @ mean
    if bins:  # Each has one sample.
        chosen, noise = jnp.zeros((bins, len(chosen), 1), chosen.dtype), noise[:, None]
    system = System(transition, coordinates.covariance(step).astype(dtype), rows, chosen, noise)
    if start is None or mean is None:
        return coordinates, system, None
    return coordinates, system, State(mean, coordinates.covariance(start).astype(dtype))


def _binned(x: Inexact[Array, "*batch N"], bins: int) -> Inexact[Array, "*batch bins M"]:
    """Frequency i goes to bin i mod `bins`, and zeros fill the shorter ones."""
    if not bins:
        return x
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % bins)])
    return padded.reshape(*x.shape[:-1], -1, bins).mT


def _no_derivative_at_repeats(basis: Basis) -> Array | int:
    """0, but with the derivative NaN in L where eigenvalues repeat.

    A change of L turns the eigenvectors within their eigenspace, which a diagonal cannot follow.
    """
    return sum(
        no_derivative(L.real.sum(), repeated(factor.eigenvalues).sum() > len(L))
        for factor in basis._factors
        if (L := getattr(factor, "laplacian", None)) is not None
    )

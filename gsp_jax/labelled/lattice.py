"""The graph of a grid: each measured cell is joined to the four beside it."""

import numpy as np
import scipy.sparse

from gsp_jax.graphs.lattices import lattice
from gsp_jax.graphs.neighbors import on_sphere

_SEAM = 1.5  # A grid goes round the globe if its seam is at most this many of its widest steps.


def regular_lattice(
    y: np.ndarray, x: np.ndarray, measured: np.ndarray, geographic: bool
) -> scipy.sparse.csr_array:
    """Joins each measured cell to its four neighbours. The axes may have any order and spacing."""
    east, wraps = np.argsort(x), False
    if geographic:
        east = np.argsort(x % 360)
        steps = np.diff(x[east] % 360, append=x[east[0]] % 360 + 360)
        east = np.roll(east, -1 - steps.argmax())  # The widest step lies outside a region.
        wraps = len(x) > 2 and steps.max() <= _SEAM * np.sort(steps)[-2]
    return lattice(_numbered(measured)[np.argsort(y)][:, east], wraps)


def curvilinear_lattice(latlon: np.ndarray | None, measured: np.ndarray) -> scipy.sparse.csr_array:
    """Joins the measured cells that are stored side by side. `latlon` is (rows, columns, 2)."""
    wraps = False
    if latlon is not None and measured.shape[1] > 2 and np.isfinite(latlon).all():
        points = on_sphere(latlon.reshape(-1, 2)).reshape(*measured.shape, 3)
        steps = np.median(np.linalg.norm(points - np.roll(points, -1, 1), axis=-1), 0)
        wraps = steps[-1] <= _SEAM * steps[:-1].max()
    return lattice(_numbered(measured), wraps)


def _numbered(measured: np.ndarray) -> np.ndarray:
    return np.where(measured, measured.cumsum().reshape(measured.shape) - 1, -1)

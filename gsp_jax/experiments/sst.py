"""The paper's study on sea surface temperature, Table III."""

import itertools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from gsp_jax.experiments.methods import paper_methods
from gsp_jax.experiments.monte_carlo import samplings
from gsp_jax.experiments.sea import SAMPLES, Sea, sea_graph
from gsp_jax.experiments.tables import (
    BANDS,
    DOMAINS,
    Interpretation,
    Study,
    band_kernels,
    in_paper_order,
    summarise,
)
from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.fourier import fourier_basis
from gsp_jax.graphs.laplacian import laplacian
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.compiling import compiled
from gsp_jax.recovery.queries import reconstruct
from gsp_jax.recovery.result import Recovery
from gsp_jax.recovery.sampling import sample
from gsp_jax.signals.kernels import CosineKernel
from gsp_jax.signals.psd import estimate_psd

MONTHS, HISTORY = 24, 12


def sst_study(
    sea: Sea, seed: int, runs: int, reading: Interpretation, tick: Callable[[int], object]
) -> Study:
    """Recovers the last 24 months, each about the year before's mean, on `runs` vertex sets."""
    adjacency = sea_graph(sea)
    basis = fourier_basis(laplacian(adjacency))
    values = np.asarray(sea.values[-MONTHS - HISTORY :], basis.eigenvalues.dtype)
    years = np.stack([values[month : month + HISTORY] for month in range(MONTHS)])
    means, truth = years.mean(1), values[HISTORY:]
    psds = _psds(basis, years - means[:, None])
    kernels = band_kernels(basis.eigenvalues, SAMPLES, reading.lowpass)
    rows, example = [], {"original": truth[-1]}

    for domain in DOMAINS:
        errors: dict[str, list[np.ndarray]] = {}
        for run in range(runs if domain == "vertex" else 1):
            key = jax.random.fold_in(jax.random.key(seed), run)
            signals = jax.device_get(_recover_all(key, basis, kernels, psds, truth - means, domain))
            for name in filter(signals.__contains__, paper_methods()):
                errors.setdefault(name, []).append(((signals[name] + means - truth) ** 2).mean(-1))
                example.setdefault(name, signals[name][BANDS.index("fullband"), -1] + means[-1])
            if domain == "vertex":
                tick(1)
        for (b, band), name in itertools.product(enumerate(BANDS), errors):
            cell = ("sst", "clean", band, domain, name)
            rows += summarise(reading, cell, np.array(errors[name])[:, b])
    eigenvalues = np.asarray(basis.eigenvalues)
    return Study(in_paper_order(rows), sea.latlon[:, ::-1], adjacency, eigenvalues, example)


@compiled()
def _psds(basis: Basis, years: Table) -> Array:
    return jax.vmap(lambda year: estimate_psd(basis, year)(basis.eigenvalues))(years)


@compiled("domain")
def _recover_all(
    key: PRNGKeyArray, basis: Basis, kernels: Array, psds: Array, x: Table, domain: str
) -> dict[str, Array]:
    """Each method's recoveries on one vertex set, (kernels, months, N)."""

    def month(kernel: Array, psd: Array, x: Table) -> dict[str, Array]:
        S, W = samplings(key, domain, SAMPLES, kernel, CosineKernel()(basis.eigenvalues))
        y, signals = sample(basis, S, x), {}
        for name, method in paper_methods().items():
            design = method(basis, psd, 0.0, S, W)
            if isinstance(design, Recovery):
                signals[name] = reconstruct(design, y)
            elif callable(design):
                signals[name] = design(y)
        return signals

    return jax.vmap(jax.vmap(month, (None, 0, 0)), (0, None, None))(kernels, psds, x)

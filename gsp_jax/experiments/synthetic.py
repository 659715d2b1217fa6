"""The paper's study on synthetic signals, Table II."""

import itertools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from gsp_jax.experiments.methods import paper_methods
from gsp_jax.experiments.monte_carlo import Plan, Results, Setting, chunk_width, run_all
from gsp_jax.experiments.tables import (
    BANDS,
    DOMAINS,
    Interpretation,
    Row,
    Study,
    band_kernels,
    in_paper_order,
    summarise,
)
from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.fourier import fourier_basis
from gsp_jax.graphs.generators import (
    erdos_renyi_graph,
    grid_graph,
    gspbox_sensor_graph,
    sensor_graph,
    sensor_points,
)
from gsp_jax.graphs.laplacian import laplacian
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.devices import default_platform
from gsp_jax.numerics.threads import serial_lapack
from gsp_jax.signals.kernels import BandpassKernel, CosineKernel

NOISES = ("noisy", "clean")
ROUNDS = 6  # Three graphs in two domains.
_SENSOR_GRAPHS = 6  # One graph's cells scatter by 0.3 to 0.6 on the paper's scale.
_BRIEF = 2**22  # Runs times N², below which optimising takes longer than it saves.
_EDGE_CHANCE = 0.3  # In the Erdős–Rényi graph.
_VERTICES_PER_SAMPLE = 4


def synthetic_study(
    seed: int, size: int, runs: int, reading: Interpretation, tick: Callable[[int], object]
) -> Study:
    """`tick` is told of the runs as they finish, in each of `ROUNDS`."""
    graphs, count = paper_graphs(seed, size, reading), size // _VERTICES_PER_SAMPLE
    settings = {name: [setting_for(A, reading) for A in draws] for name, draws in graphs.items()}
    key, methods = _keys(seed)[-1], tuple(paper_methods().items())
    optimise, x64 = runs * size**2 > _BRIEF, jax.config.read("jax_enable_x64")
    platform = default_platform()
    width = chunk_width(size, math.ceil(runs / _SENSOR_GRAPHS))

    def run_round(graph: str, domain: str) -> Results:
        plan = Plan(domain, count, methods, width)
        with jax.enable_x64(x64), jax.default_device(platform):  # Settings belong to a thread.
            return run_all(key, settings[graph], plan, runs, tick, optimise)

    rounds = list(itertools.product(graphs, DOMAINS))
    # One program compiles while the other runs.
    with serial_lapack(), ThreadPoolExecutor(len(DOMAINS)) as pool:
        results = dict(zip(rounds, pool.map(run_round, *zip(*rounds, strict=True)), strict=True))
    rows = [row for cell in rounds for row in rows_of(results[cell], reading, *cell)]

    pictured = BANDS.index("fullband"), NOISES.index("noisy")  # As in the paper's figure.
    return Study(
        in_paper_order(rows),
        np.asarray(sensor_points(_keys(seed)[0], size)),
        np.asarray(graphs["sensor"][0]),
        np.asarray(settings["sensor"][0].basis.eigenvalues),
        {name: np.asarray(x[pictured]) for name, x in results["sensor", "vertex"].signals.items()},
    )


def paper_graphs(seed: int, size: int, reading: Interpretation) -> dict[str, list[Array]]:
    """The adjacency matrices of each kind. The grid is as near a square as `size` allows."""
    *sensor_keys, random_key, _ = _keys(seed)
    sensor = gspbox_sensor_graph if reading.gspbox_weights else sensor_graph
    height = max(h for h in range(1, math.isqrt(size) + 1) if size % h == 0)
    return {
        "sensor": [sensor(key, size) for key in sensor_keys],
        "er": [erdos_renyi_graph(random_key, size, _EDGE_CHANCE)],
        "grid": [grid_graph(height, size // height)],
    }


def setting_for(adjacency: Array, reading: Interpretation) -> Setting:
    return _setting(fourier_basis(laplacian(adjacency)), reading)


def rows_of(results: Results, reading: Interpretation, graph: str, domain: str) -> list[Row]:
    rows = []
    for (b, band), (n, noise) in itertools.product(enumerate(BANDS), enumerate(NOISES)):
        for name, scores in results.scores.items():
            cell = (graph, noise, band, domain, name)
            rows += summarise(reading, cell, *np.array(scores)[..., b, n])
    return rows


def _keys(seed: int) -> PRNGKeyArray:
    """Returns a key for each sensor graph, one for the Erdős–Rényi graph, and one for the runs."""
    return jax.random.split(jax.random.key(seed), _SENSOR_GRAPHS + 2)


@compiled("reading")
def _setting(basis: Basis, reading: Interpretation) -> Setting:
    lam, noises = basis.eigenvalues, jnp.array([reading.noise, 0.0])
    kernels = band_kernels(lam, len(lam) // _VERTICES_PER_SAMPLE, reading.lowpass)
    return Setting(basis, BandpassKernel()(lam), noises, kernels, CosineKernel()(lam))

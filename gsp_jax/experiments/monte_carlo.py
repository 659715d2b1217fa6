"""Compares methods on random signals, vertex sets and noise, vmapped over the runs.

References:
    Hara, Tanaka and Eldar, "Graph signal sampling under stochastic priors".
        https://arxiv.org/abs/2206.00382
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from gsp_jax.experiments.methods import Design, Method, paper_methods
from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.fourier import Graph, fourier_basis
from gsp_jax.graphs.laplacian import takes_graph
from gsp_jax.numerics import checks
from gsp_jax.numerics.compiling import least_effort
from gsp_jax.numerics.devices import default_platform
from gsp_jax.numerics.linalg import epsilon, power
from gsp_jax.numerics.threads import serial_lapack
from gsp_jax.numerics.tracing import nan_unless, own_settings
from gsp_jax.priors.covariance import Stationary, covariance_of, draw_signals
from gsp_jax.recovery.mismatch import check_shape, exact_wiener
from gsp_jax.recovery.queries import reconstruct
from gsp_jax.recovery.result import ExactWiener, Recovery
from gsp_jax.recovery.sampling import Sampling, SpectralSampling, VertexSampling, sample
from gsp_jax.signals.kernels import CosineKernel, Kernel
from gsp_jax.signals.spectrum import evaluate

# Runs in a chunk times N², of which a run needs about twenty arrays. A CPU's stay in its cache.
_CHUNK_ENTRIES, _CHUNK_ENTRIES_ON_CPU = 2**20, 2**18
_MOST_RUNS = 256
_SIDE_BY_SIDE = 2  # Chunks. Each spends much of its time in LAPACK, on one core.
_COSINE = CosineKernel()


class Setting(NamedTuple):
    """What stays the same from run to run. The study's cells are all kernels by all noises."""

    basis: Basis
    cov_x: Array
    noises: Array  # (noises,).
    kernels: Array  # (kernels, N).
    reconstruction: Array  # (N,).


class Scores(NamedTuple):
    """The MSE per vertex, and its expectation over signal and noise: (runs, kernels, noises)."""

    measured: Array
    expected: Array


class Results(NamedTuple):
    scores: dict[str, Scores]
    signals: dict[str, Array]  # The original, and each method's recovery.


@takes_graph
def compare_methods(
    key: PRNGKeyArray,
    L: Graph,
    cov_x: Kernel,
    cov_noise: ArrayLike,
    count: int,
    *,
    domain: Literal["vertex", "spectral"] = "vertex",
    kernel: Kernel | None = None,
    reconstruction: Kernel = _COSINE,
    methods: Mapping[str, Method] | None = None,
    runs: int = 20,
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Runs one row of the paper's Table II, on any graph and PSD and with any methods.

    Each run draws a signal, its noise and, in the vertex domain, the sampled vertices. It scores
    each method by ‖x̃ − x‖²/N. The runs are vmapped, a chunk at a time.

    Args:
        key: A random key.
        L: The (N, N) Laplacian, dense or sparse, or its basis.
        cov_x: A PSD, or an (N, N) covariance.
        cov_noise: The variance of the noise.
        count: The number of samples, K.
        domain: "vertex" or "spectral".
        kernel: The sampling kernel. None is no filter.
        reconstruction: The kernel of W, for the methods that take one. By default `CosineKernel`.
        methods: Named methods, as `paper_methods` describes them. By default, those.
        runs: How many runs.

    Returns:
        A dictionary with two arrays, (runs,), for each method that applies. They hold the MSE per
        vertex, and its exact expectation over signal and noise. The second is NaN for a function
        that is not linear, or that `jax.linear_transpose` refuses.

    Raises:
        ValueError: If the domain is unknown, `count` exceeds N, or a method returns another shape.

    Examples:
        >>> L = gsp.laplacian(gsp.ring_graph(8))
        >>> methods = {"wiener": gsp.paper_methods()["wiener_unc"]}
        >>> methods["zeros"] = lambda L, cov_x, noise, S, W: np.zeros((8, 4))
        >>> scores = gsp.compare_methods(
        ...     jax.random.key(0), L, np.eye(8), 1.0, 4, methods=methods, runs=2
        ... )
        >>> print(scores["wiener"][1], scores["zeros"][1])
        [0.75 0.75] [1. 1.]
    """
    basis = fourier_basis(L)
    lam = basis.eigenvalues
    if domain not in ("vertex", "spectral"):
        raise ValueError(f"domain must be 'vertex' or 'spectral', not {domain!r}")
    if np.ndim(cov_noise):
        raise ValueError("cov_noise must be one variance")
    cov = covariance_of(cov_x, basis, len(lam))
    setting = Setting(
        basis,
        cov.psd.values if isinstance(cov, Stationary) else cov.todense(),
        checks.nonnegative(cov_noise, "cov_noise", "a variance").astype(lam.dtype)[None],
        evaluate(jnp.ones_like if kernel is None else kernel, lam, "kernel")[None],
        evaluate(reconstruction, lam, "reconstruction"),
    )
    chosen = paper_methods() if methods is None else methods
    count, runs = checks.integer(count, "count", 1, len(lam)), checks.integer(runs, "runs")
    plan = Plan(domain, count, tuple(chosen.items()), chunk_width(len(lam), runs))
    scores = run_all(key, [setting], plan, runs).scores
    return {
        name: (np.asarray(mse)[:, 0, 0], np.asarray(expected)[:, 0, 0])
        for name, (mse, expected) in scores.items()
    }


def samplings(key: PRNGKeyArray, domain: str, count: int, *kernels: Array) -> list[Sampling]:
    """A description for each kernel, all on the same random vertices."""
    if domain == "spectral":
        return [SpectralSampling(count, kernel) for kernel in kernels]
    vertices = jax.random.permutation(key, len(kernels[0]))[:count]
    return [VertexSampling(vertices, kernel) for kernel in kernels]


class Plan(NamedTuple):
    """What decides a study's program."""

    domain: str
    samples: int
    methods: tuple[tuple[str, Method], ...]
    width: int  # How many runs are vmapped at once.


@own_settings
def run_all(
    key: PRNGKeyArray,
    settings: Sequence[Setting],
    plan: Plan,
    runs: int,
    tick: Callable[[int], object] = lambda runs: None,
    optimise: bool = True,
) -> Results:
    """Every run, a chunk at a time so that memory is bounded, and the first run's signals.

    The settings take the runs in turn. Without `optimise`, the program compiles in a third of the
    time and runs half as long again.
    """
    each, turns = math.ceil(runs / len(settings)), range(min(len(settings), runs))
    starts = itertools.product(range(0, each, plan.width), turns)
    order = [(start + np.arange(plan.width)) * len(settings) + turn for start, turn in starts]
    placed = jax.device_put(list(settings))
    inputs = [(key, jnp.asarray(numbers), placed[numbers[0] % len(placed)]) for numbers in order]
    # It is compiled here, since JAX's settings belong to a thread.
    program = _chunk_program(optimise).lower(*inputs[0], plan).compile()

    def run(index: int) -> Results:
        chunk = program(*inputs[index])
        return jax.device_get(chunk._replace(signals={}) if index else chunk)

    chunks = []
    with serial_lapack(), ThreadPoolExecutor(_SIDE_BY_SIDE) as pool:
        for numbers, chunk in zip(order, pool.map(run, range(len(order))), strict=True):
            chunks.append(chunk)
            tick(int((numbers < runs).sum()))

    wanted, names = np.concatenate(order).argsort()[:runs], ("original", *dict(plan.methods))
    scores = jax.tree.map(lambda *parts: np.concatenate(parts)[wanted], *(c.scores for c in chunks))
    return Results(
        {name: scores[name] for name in names if name in scores},
        {name: chunks[0].signals[name][0] for name in names if name in chunks[0].signals},
    )


def chunk_width(size: int, runs: int) -> int:
    """Returns the runs in a chunk: the fewest chunks that fit in memory, filled evenly."""
    entries = _CHUNK_ENTRIES_ON_CPU if default_platform() == "cpu" else _CHUNK_ENTRIES
    most = min(max(entries // size**2, 1), _MOST_RUNS)
    return math.ceil(runs / math.ceil(runs / most))


def _run_chunk(key: PRNGKeyArray, runs: Array, setting: Setting, plan: Plan) -> Results:
    basis, cov_x, (domain, count, methods, _) = setting.basis, setting.cov_x, plan

    def cell(run: Array, kernel: Array, noise: Array) -> Results:
        vertex_key, signal_key, noise_key = jax.random.split(jax.random.fold_in(key, run), 3)
        S, W = samplings(vertex_key, domain, count, kernel, setting.reconstruction)
        x = draw_signals(signal_key, basis, cov_x)
        y = sample(basis, S, x) + jnp.sqrt(noise) * jax.random.normal(noise_key, (count,), x.dtype)
        designs = {name: method(basis, cov_x, noise, S, W) for name, method in methods}
        return _score(designs, exact_wiener(basis, cov_x, noise, S), x, y)

    # Nested, so that a design which ignores the noise or the kernel is made once for all of them.
    over_noises = jax.vmap(cell, (None, None, 0))
    over_kernels = jax.vmap(over_noises, (None, 0, None))
    return jax.vmap(over_kernels, (0, None, None))(runs, setting.kernels, setting.noises)


@functools.cache
def _chunk_program(optimise: bool) -> jax.stages.Wrapped:
    options = None if optimise else least_effort()
    return jax.jit(_run_chunk, static_argnames="plan", compiler_options=options)


def _score(designs: dict[str, Design | None], truth: ExactWiener, x: Array, y: Array) -> Results:
    """A linear design recovers the samples' K components along with y, for `Optimum.error`."""
    optimum = truth._optimum()
    least = optimum.error(optimum.gains).mean()
    samples = jnp.vstack([y, optimum.components])
    results = Results({}, {"original": x})
    for name, design in designs.items():
        if design is None:
            continue
        recovered, from_components = _recovered(name, design, truth, samples)
        excess = power(from_components - optimum.gains).mean(1).sum()
        results.signals[name] = recovered
        results.scores[name] = Scores(power(recovered - x).mean(), least + excess)
    return results


def _recovered(
    name: str, design: Design, truth: ExactWiener, samples: Array
) -> tuple[Array, Array]:
    """What a design makes of the first row of samples; and of the rest, or NaN if not linear."""
    if isinstance(design, Recovery):
        check_shape(design, truth)
        signals = reconstruct(design, samples)
    elif not callable(design):
        signals = samples @ checks.matrix(design, f"{name}'s result", truth._size, truth._count).T
    elif _is_transposable(design, samples[0]):
        signals, of_sum = jax.vmap(design)(samples), design(samples.sum(0))
        slack = epsilon(of_sum) ** 0.5 * abs(signals).max(1).sum()
        adds_up = abs(signals.sum(0) - of_sum).max() <= slack
        return signals[0], nan_unless(adds_up, signals[1:])
    else:
        return design(samples[0]), jnp.full((1, 1), jnp.nan, samples.real.dtype)
    return signals[0], signals[1:]


def _is_transposable(function: Callable[[Array], Array], y: Array) -> bool:
    """A test of linearity that costs no arithmetic. A function that adds a constant may pass."""
    try:
        jax.eval_shape(lambda y: jax.linear_transpose(function, y)(function(y)), y)
    except Exception:  # Each primitive refuses in a way of its own.
        return False
    return True

"""Each prior and the one conditioning routine, against the same law as a dense matrix."""

import jax
import numpy as np
import oracle
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse
from oracle import assert_close

import gsp_jax as gsp
from gsp_jax.filling.fitting.field.candidates import Shape, assemble_field
from gsp_jax.filling.fitting.field.graph import prepare
from gsp_jax.filling.fitting.stations.autoregression import Setting, estimate_autoregression
from gsp_jax.filling.fitting.stations.spectrum import estimate_spectrum
from gsp_jax.learning.kriging import Graph
from gsp_jax.learning.shrinkage import Columns
from gsp_jax.priors.tables.noise import Gaussian
from gsp_jax.recovery.conditioning import condition
from gsp_jax.recovery.routes import table

T, N = 14, 20
A = np.asarray(gsp.grid_graph(4, 5))
GRAPH = Columns.of(Graph(*np.linalg.eigh(oracle.laplacian(A))))


def autoregression(rng):
    """The module's three equations, as block matrices."""
    history = rng.normal(size=(300, 2, N)) + 0.3 * rng.normal(size=(300, 2, N)).cumsum(0)
    lags = (1, 2, 12)
    prior = estimate_autoregression(history, Setting(GRAPH, np.full(N, 300), lags), 0.5)

    def back(lag):
        row = np.arange(T) - lag
        return np.eye(T)[row.clip(0)] * (row >= -10)[:, None]

    def whitening(coefficients):
        terms = (np.kron(back(lag), np.diag(c)) for lag, c in zip(lags, coefficients, strict=True))
        return np.eye(T * N) - sum(terms)

    across = np.kron(np.eye(T), prior.mixing.T) - np.kron(back(1), prior.carried.T)
    root = np.tile(prior.gain, T)[:, None] * whitening(prior.shared) @ across @ whitening(prior.own)
    root[:N] = np.kron(np.eye(T)[:1], prior.marginal.T)
    return prior, np.linalg.inv(root.T @ root)


def joint_spectrum(rng, level_doubt=0.3):
    history = rng.normal(size=(300, 2, N)) + 0.1 * rng.normal(size=(300, 2, 1)).cumsum(0)
    return estimate_spectrum(history, 1, GRAPH, 6, level_doubt * np.eye(N))


def cosines(rng):
    """One covariance for each cosine of 15 rows, the last of which lies beyond the table."""
    prior = joint_spectrum(rng).over(T)
    band = np.searchsorted(prior.edges, np.arange(15), "right") - 1
    roots = [
        np.linalg.inv(prior.whiteners[b] * gain) for b, gain in zip(band, prior.gain, strict=True)
    ]
    U = np.kron(scipy.fft.idct(np.eye(15), norm="ortho", axis=0)[:T], np.eye(N))
    return prior, U @ scipy.linalg.block_diag(*(root.T @ root for root in roots)) @ U.T


def field(rng):
    graph = prepare(gsp.laplacian(scipy.sparse.csr_array(A)), np.dtype(float))
    patterns, shape = rng.normal(size=(N, 2)), Shape(smoothness=3, memory=0.6, nugget=2, decay=0.1)
    prior = assemble_field(graph, shape, 1.5, patterns, True)
    order = graph.L.order
    L = oracle.laplacian(A)[np.ix_(order, order)] / A.sum(1).mean() + 0.1 / N * np.eye(N)
    row = 1.5 * np.linalg.inv((0.1 * np.eye(N) + L) @ (np.eye(N) + 3 * L)) + patterns @ patterns.T
    in_time = scipy.linalg.toeplitz(0.6 ** np.arange(T))
    return prior, np.kron(in_time, row) + prior.nugget * np.eye(T * N)


@pytest.fixture(params=[autoregression, cosines, field])
def problem(request, rng):
    prior, cov = request.param(rng)
    gaps = rng.random((T, N)) < np.linspace(0.1, 1, T)[:, None]
    g = gaps.ravel()
    gain = cov[np.ix_(g, ~g)] @ np.linalg.inv(cov[np.ix_(~g, ~g)])
    return prior, gaps, gain, cov[np.ix_(g, g)] - gain @ cov[np.ix_(~g, g)]


@pytest.mark.parametrize("rows", [1, 14, 1000])
def test_a_joint_spectrum_gives_a_row_one_covariance_at_any_length(rows, rng):
    def of_a_row(prior):
        band = np.searchsorted(prior.edges, np.arange(len(prior.gain)), "right") - 1
        roots = np.linalg.inv(prior.whiteners)[band] / prior.gain[:, :, None]
        return np.einsum("kci,kcj->ij", roots, roots) / len(roots)

    certain = joint_spectrum(np.random.default_rng(0), 0.0)
    want = of_a_row(certain.over(300)) + 0.09 * np.eye(N)
    assert oracle.relative(of_a_row(joint_spectrum(rng).over(rows)), want) < 0.03


@pytest.mark.parametrize("kind", [np.asarray, jax.numpy.asarray], ids=["NumPy", "JAX"])
def test_the_mean_is_the_wiener_filters(problem, kind, rng):
    (prior, gaps, gain, _), z = problem, rng.normal(size=(T, N))
    mean = np.asarray(condition(prior, gaps).estimate(kind(z), 1e-12).table)
    assert_close(mean[gaps], gain @ z[~gaps])
    np.testing.assert_array_equal(mean[~gaps], z[~gaps])


@pytest.mark.sampled(3)
def test_the_variance_and_the_draws_have_the_error_covariance(problem):
    prior, gaps, _, error = problem
    variance = np.asarray(condition(prior, gaps).variance(1000))
    np.testing.assert_allclose(variance[gaps], error.diagonal(), rtol=0.15)
    keys = jax.random.split(jax.random.key(0), 4000)
    draws = np.asarray(
        jax.lax.map(lambda key: condition(prior, gaps).draw(Gaussian(key)).table, keys)
    )[:, gaps]
    assert abs(np.corrcoef(draws.T) - error / np.outer(*[error.diagonal() ** 0.5] * 2)).max() < 0.1
    assert draws.sum(1).var() == pytest.approx(error.sum(), rel=0.1)


@pytest.fixture
def steps(monkeypatch):
    """Counts the steps that the mean takes."""
    counts, solve = [], table.conjugate_gradients

    def counted(*arguments):
        result = solve(*arguments)
        jax.debug.callback(counts.append, result[2])
        return result

    def count(prior, z, gaps):
        condition(prior, gaps).estimate(z, 1e-6).table.block_until_ready()
        jax.effects_barrier()
        return counts.pop()

    monkeypatch.setattr(table, "conjugate_gradients", counted)
    return count


def lattice(side):
    return prepare(gsp.laplacian(gsp.grid_graph(side, side, sparse=True)), np.dtype(float))


def test_the_steps_barely_grow_with_a_clouds_width(steps, rng):
    graph = lattice(160)
    prior = assemble_field(graph, Shape(16.0), 1.0, np.zeros((160**2, 0)), False)
    row, column = np.divmod(graph.L.order[None], 160)
    clouds = [np.hypot(row - 80, column - 80) < radius for radius in (16, 64)]
    narrow, wide = (steps(prior, rng.normal(size=cloud.shape), cloud) for cloud in clouds)
    assert wide < 1.6 * narrow  # Jacobi's would grow at least fourfold.


def test_solving_through_time_halves_the_steps_of_a_long_memory(steps, rng):
    graph, z = lattice(30), rng.normal(size=(12, 900))
    gaps = np.broadcast_to(graph.L.order < 450, z.shape)
    through_time, by_jacobi = (
        steps(assemble_field(graph, Shape(memory=0.9), 1.0, np.zeros((900, 0)), ordered), z, gaps)
        for ordered in (True, False)  # The precision is the same.
    )
    assert through_time < by_jacobi / 2


def test_lakes_with_no_reading_cost_no_steps(steps, rng):
    """A small connected part is one bump, which nothing holds but its anchor."""
    sea = gsp.grid_graph(40, 40, sparse=True)
    lakes = [gsp.grid_graph(1 + size // 3, size, sparse=True) for size in range(2, 10)]
    counts = []
    for parts in ([sea], [sea, *lakes]):
        graph = prepare(gsp.laplacian(scipy.sparse.block_diag(parts, "csr")), np.dtype(float))
        size = len(graph.L.order)
        prior = assemble_field(graph, Shape(1024.0), 1.0, np.zeros((size, 0)), False)
        gaps = (rng.random((1, size)) < 0.75) | (graph.L.order >= 1600)
        counts.append(steps(prior, rng.normal(size=gaps.shape), gaps))
    assert counts[1] < 1.25 * counts[0]

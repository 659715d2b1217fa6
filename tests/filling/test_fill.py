"""`fill` and `fit_prior` on tables whose true law is known."""

import jax
import numpy as np
import oracle
import pandas as pd
import pytest
import scipy.signal
import scipy.sparse
from oracle import assert_close
from tables import COV, MEAN, A, L, N, T, coverage, draw, hide, ideal, points, rmse

import gsp_jax as gsp
from gsp_jax.filling.fitting.held_out import hold_out
from gsp_jax.filling.fitting.selection import host_graph
from gsp_jax.filling.history.table import distance_to_reading
from gsp_jax.learning.kriging import krige
from gsp_jax.recovery.routes import table as table_route

pytestmark = pytest.mark.usefixtures("float32")


def test_held_out_readings_are_shaped_like_the_gaps(rng):
    start = rng.integers(0, T - 40, N)
    seen = (np.arange(T)[:, None] < start) | (np.arange(T)[:, None] >= start + 40)
    held = hold_out(seen)
    assert not (held & ~seen).any() and np.median(distance_to_reading(seen & ~held)[held]) > 5


def test_near_the_ideal_with_honest_bars_and_the_readings_untouched(rng):
    table = hide(truth := draw(rng), rng)
    before, gaps, filled = table.copy(), np.isnan(table), gsp.fill(L, table)
    assert rmse(filled.values, truth, gaps) < 1.08 * rmse(ideal(table)[0], truth, gaps)
    assert 0.92 < coverage(filled, truth, gaps) < 0.98
    assert (filled.values == table)[~gaps].all() and not filled.std[~gaps].any()
    np.testing.assert_array_equal(table, before)


@pytest.mark.slow
def test_time_is_used_unless_the_rows_are_unordered(rng):
    table = hide(truth := draw(rng, memory=0.95), rng, 0.5)
    table[70] = np.nan
    gaps, filled, order = np.isnan(table), gsp.fill(L, table), rng.permutation(T)
    in_time = pd.DataFrame(table).interpolate(limit_direction="both").to_numpy()
    assert rmse(filled.values, truth, gaps) < 0.8 * min(
        rmse(a, truth, gaps) for a in (in_time, ideal(table)[0])
    )
    assert_close(
        gsp.fill(L, table[order], ordered=False).values,
        gsp.fill(L, table, ordered=False).values[order],
    )

    covered = [coverage(filled, truth, gaps)]  # One table's has a standard error of 1%.
    for _ in range(3):
        table = hide(truth := draw(rng, memory=0.95), rng, 0.5)
        covered.append(coverage(gsp.fill(L, table), truth, np.isnan(table)))
    assert 0.92 < np.mean(covered) < 0.98


def test_a_station_never_read_a_constant_one_and_an_empty_row(rng):
    truth = draw(rng)
    truth[:, 5] = 7.0
    table = hide(truth, rng)
    table[:, 3] = table[50] = np.nan
    filled = gsp.fill(L, table)
    assert np.corrcoef(filled.values[:, 3], truth[:, 3])[0, 1] > 0.7
    assert coverage(filled, truth, np.s_[:, 3]) > 0.9 and coverage(filled, truth, 50) > 0.8
    least = np.sqrt(1 / np.linalg.inv(COV)[3, 3])  # Given every other station, and the true law.
    assert least < np.median(filled.std[:, 3])
    assert np.mean(filled.std[:, 3]) < 1.5 * rmse(filled.values, truth, np.s_[:, 3])
    assert (filled.values[:, 5] == 7).all()


@pytest.mark.precision
def test_a_disconnected_graph_and_large_offsets_in_float32(rng):
    apart = A * np.equal.outer(points[:, 0] < 0.5, points[:, 0] < 0.5)
    apart[0] = apart[:, 0] = 0
    table = hide(truth := draw(rng), rng)
    filled, gaps = (
        gsp.fill(gsp.laplacian(apart), np.float32(101_325 + 100 * table)),
        np.isnan(table),
    )
    assert filled.values.dtype == np.float32
    assert rmse((filled.values - 101_325) / 100, truth, gaps) < 1.15 * rmse(
        ideal(table)[0], truth, gaps
    )


@pytest.mark.slow
def test_a_single_row(rng):
    tables = hide(truth := draw(rng, 30), rng)
    filled, gaps = gsp.Filled(*np.stack([gsp.fill(L, row) for row in tables], 1)), np.isnan(tables)
    assert rmse(filled.values, truth, gaps) < 1.3 * rmse(ideal(tables)[0], truth, gaps)
    assert coverage(filled, truth, gaps) > 0.88


def test_a_small_sparse_graph_gets_the_dense_result(rng):
    table, sparse = hide(draw(rng), rng), gsp.laplacian(scipy.sparse.csr_array(A))
    assert_close(
        gsp.fill(sparse, table, ordered=False).values,
        gsp.fill(L, table, ordered=False).values,
        1e-4,
    )
    np.testing.assert_array_equal(
        *(gsp.select_vertices(g, gsp.HeatKernel(), 0.1, 5) for g in (sparse, L))
    )


@pytest.mark.slow
def test_a_large_sparse_graph_gets_a_stationary_prior(rng):
    side = 39
    adjacency = gsp.grid_graph(side, side, sparse=True)
    cov = np.linalg.matrix_power(
        np.linalg.inv(np.eye(side**2) + 6 * oracle.laplacian(adjacency.toarray())), 2
    )
    cov += 1e-4 * np.eye(side**2)
    truth = 5 + rng.normal(size=(1, side**2)) @ np.linalg.cholesky(cov).T
    table, graph = hide(truth, rng, 0.5), gsp.laplacian(adjacency)
    filled, gaps = gsp.fill(graph, table), np.isnan(table)
    assert rmse(filled.values, truth, gaps) < 1.05 * rmse(ideal(table, 5, cov)[0], truth, gaps)
    assert 0.9 < coverage(filled, truth, gaps) < 0.99
    prior, seen = gsp.fit_prior(graph, table), np.flatnonzero(~gaps)
    wiener = gsp.wiener_filter(graph, prior.covariance, prior.noise, gsp.VertexSampling(seen))
    again = prior.mean + gsp.reconstruct(wiener, (table - prior.mean)[:, seen])
    assert rmse(again, truth, gaps) < 1.05 * rmse(ideal(table, 5, cov)[0], truth, gaps)


def test_fit_prior_finds_the_law(rng):
    prior = gsp.fit_prior(L, hide(draw(rng, 3000), rng))
    assert abs(prior.mean - MEAN).max() < 0.1
    assert oracle.relative(prior.covariance + prior.noise * np.eye(N), COV) < 0.1
    assert prior.noise == pytest.approx(np.linalg.eigvalsh(COV)[0], rel=0.3)


@pytest.mark.parametrize("length", [1, 3])
def test_a_short_history_gives_a_usable_prior(length, rng):
    prior, truth, seen = (
        gsp.fit_prior(L, hide(draw(rng, length), rng, 0.1)),
        draw(rng),
        np.arange(0, N, 2),
    )
    wiener = gsp.wiener_filter(L, prior.covariance, prior.noise, gsp.VertexSampling(seen))
    got, others = (
        prior.mean + gsp.reconstruct(wiener, (truth - prior.mean)[:, seen]),
        np.s_[:, 1::2],
    )
    assert rmse(got, truth, others) < 0.7 * rmse(MEAN, truth, others)


@pytest.mark.parametrize("function", [gsp.fill, gsp.fit_prior])
@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (np.full((3, N), np.nan), "no readings"),
        (np.full((3, N), np.inf), "infinite"),
        (np.ones((N, 3)), "shape"),
    ],
)
def test_bad_tables(function, table, cause):
    with pytest.raises(ValueError, match=cause):
        function(L, table)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(function)(L, table)


def test_an_unread_stations_bar_does_not_depend_on_the_stations_order(rng):
    noise = np.where(np.isin(np.arange(N), [3, 5]), np.inf, 1e-8)
    for levels in (MEAN, 1e-3 * rng.normal(size=N)):
        variances = [
            krige(
                host_graph(L[np.ix_(order, order)]), levels[order], noise[order], 1e-8
            ).covariance.diagonal()[order.argsort()][3]
            for order in (np.arange(N), rng.permutation(N))
        ]
        assert variances[0] > 0 and variances[0] == pytest.approx(variances[1], rel=1e-3)


def test_a_late_start_is_held_out_as_a_late_start():
    seen = np.ones((400, 12), bool)
    seen[:150, :3] = False
    held = hold_out(seen)
    assert held[:150].sum() > 0.9 * held.sum() > 0


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.precision
def test_a_float32_table_is_solved_to_a_tolerance_that_float32_can_reach(ordered, rng, monkeypatch):
    """NumPy divides float32 by a count in float64, where JAX does not."""
    tolerances, solve = [], table_route.conjugate_gradients

    def recorded(times, precondition, b, tolerance, max_steps):
        tolerances.append(tolerance)
        assert b.dtype == np.float32
        return solve(times, precondition, b, tolerance, max_steps)

    monkeypatch.setattr(table_route, "conjugate_gradients", recorded)
    gsp.fill(L, np.float32(hide(draw(rng, 60), rng)), ordered=ordered)
    assert min(tolerances) > np.finfo(np.float32).eps

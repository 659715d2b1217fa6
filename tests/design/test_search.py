"""Swaps and budgets, against every set there is."""

import itertools

import jax
import numpy as np
import oracle
import pytest
from oracle import assert_close

import gsp_jax as gsp
from gsp_jax.recovery.conditioning import LARGEST_DENSE

N = 14


def mse(cov, noise, vertices):
    M = list(vertices)
    gram = cov[np.ix_(M, M)] + np.diag(np.broadcast_to(noise, len(cov))[M])
    return np.trace(cov - cov[:, M] @ oracle.pinv(gram) @ cov[M]).real / len(cov)


def case(seed, size=N):
    L = oracle.laplacian(np.asarray(gsp.sensor_graph(jax.random.key(seed), size)))
    return L, oracle.function(oracle.eigh(L), gsp.HeatKernel(1.0 + seed % 3))


@pytest.mark.parametrize("noise", [0.0, 0.01, np.linspace(0, 0.1, N)])
@pytest.mark.parametrize("phase", [0, 1j])
def test_no_swap_is_left_that_helps(noise, phase):
    L, cov = case(1)
    cov = cov * np.exp(phase * np.subtract.outer(np.arange(N), np.arange(N)))
    picks, errors = gsp.select_vertices(
        L, cov, noise, 4, installed=[2], forbidden=[0, 5], refine=True, return_mse=True
    )
    picks = picks.tolist()
    assert len({0, 2, 5, *picks}) == 7
    assert_close(errors, [mse(cov, noise, [2, *picks[:k]]) for k in range(1, 5)])
    for out, new in itertools.product(picks, set(range(N)) - {0, 2, 5, *picks}):
        assert mse(cov, noise, {2, new, *picks} - {out}) > errors[-1] * (1 - 1e-9)


def test_refined_picks_are_within_a_hundredth_of_the_optimum():
    sets, ratios = np.array(list(itertools.combinations(range(24), 5))), []
    for L, cov in (case(seed, 24) for seed in range(20)):
        block = sets[:, :, None], sets[:, None]
        explained = np.linalg.solve(cov[block] + 0.01 * np.eye(5), (cov @ cov)[block])
        least = (cov.trace() - explained.trace(axis1=1, axis2=2).max()) / 24
        picks = [gsp.select_vertices(L, cov, 0.01, 5, refine=r).tolist() for r in (False, True)]
        ratios.append([mse(cov, 0.01, chosen) / least for chosen in picks])
    greedy, refined = np.mean(ratios, 0)
    assert refined < 1.01 < greedy


@pytest.mark.precision
def test_the_readmes_example_in_float32(float32):
    L, psd = gsp.laplacian(gsp.sensor_graph(jax.random.key(0), 200)), gsp.HeatKernel(8.0)
    picks = gsp.select_vertices(L, psd, 1e-4, 40, refine=True).tolist()
    assert mse(oracle.function(oracle.eigh(np.float64(L)), psd), 1e-4, picks) <= 9.4e-5


@pytest.mark.slow
def test_swaps_with_no_square_matrix(monkeypatch):
    monkeypatch.setitem(LARGEST_DENSE, "design", 100)
    L, psd = gsp.laplacian(gsp.grid_graph(20, 20, sparse=True)), gsp.HeatKernel(8.0)
    cov = oracle.function(oracle.eigh(np.asarray(L.todense())), psd)
    greedy = gsp.select_vertices(L, psd, 1e-4, 16).tolist()
    picks, errors = jax.jit(
        lambda L: gsp.select_vertices(L, psd, 1e-4, 16, refine=True, return_mse=True)
    )(L)
    assert errors[-1] == pytest.approx(mse(cov, 1e-4, picks.tolist()), rel=0.01)
    assert errors[-1] < 0.9 * mse(cov, 1e-4, greedy)


def test_the_best_set_that_can_be_afforded():
    ratios = []
    for seed in range(8):
        (L, cov), costs = case(seed), np.random.default_rng(seed).uniform(1, 4, N)
        picks = gsp.select_vertices(L, cov, 0.01, 6, costs=costs, budget=6.5, refine=True).tolist()
        assert costs[picks].sum() <= 6.5 and min(picks) >= 0 and len(set(picks)) == len(picks)
        sets = (list(M) for k in range(1, 7) for M in itertools.combinations(range(N), k))
        least = min(mse(cov, 0.01, M) for M in sets if costs[M].sum() <= 6.5)
        ratios.append(mse(cov, 0.01, picks) / least)
    assert np.mean(ratios) < 1.01


def test_a_budget_that_runs_out():
    L, cov = case(0)

    def plan(budget, costs=0.1):
        return gsp.select_vertices(L, cov, 0.01, 5, costs=costs, budget=budget, return_mse=True)

    three = gsp.select_vertices(L, cov, 0.01, 3).tolist()
    assert plan(0.3)[0].tolist() == three
    assert plan(0.05)[0].tolist() == []
    assert sorted(plan(0.0, 1.0 * (np.arange(N) > 1))[0].tolist()) == [0, 1]
    picks, errors = jax.jit(plan)(0.3)
    assert picks.tolist() == [*three, -1, -1] and np.isnan(errors).tolist() == [0, 0, 0, 1, 1]
    assert (jax.jit(plan)(-1.0)[0] == -1).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"costs": 1.0}, "go together"),
        ({"budget": 1.0}, "go together"),
        ({"costs": -np.ones(N), "budget": 1.0}, "negative"),
        ({"costs": np.ones(3), "budget": 1.0}, "shape"),
        ({"costs": 1.0, "budget": np.nan}, "NaN"),
    ],
)
def test_bad_prices(options, cause):
    with pytest.raises(ValueError, match=cause):
        gsp.select_vertices(*case(0), 0.01, 2, **options)

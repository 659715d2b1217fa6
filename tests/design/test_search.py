"""Swaps and budgets, against every set there is."""

import itertools

import jax
import networks
import numpy as np
import oracle
import pytest
import scipy.linalg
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


def variances(cov, noise, sets):
    """(sets, N)."""
    gram = cov[sets[:, :, None], sets[:, None]] + noise * np.eye(sets.shape[1])
    return cov.diagonal() - (np.linalg.solve(gram, cov[sets]) * cov[sets]).sum(1)


def losses(criterion, cov, noise, sets, weights=1):
    if criterion == "entropy":  # The geometric mean of the posterior's eigenvalues, in proportion.
        gram = cov[sets[:, :, None], sets[:, None]] + noise * np.eye(sets.shape[1])
        return np.linalg.det(gram) ** (-1 / sets.shape[1])
    return (np.mean if criterion == "mse" else np.max)(weights * variances(cov, noise, sets), 1)


def families(size=20):
    for seed, tau in enumerate((1.0, 2.0, 4.0)):
        key = jax.random.key(seed)
        for A in (
            gsp.sensor_graph(key, size),
            gsp.erdos_renyi_graph(key, size, 0.15),
            gsp.grid_graph(4, size // 4),
            gsp.ring_graph(size),
            networks.citations(size).todense(),
        ):
            yield oracle.function(oracle.eigh(oracle.laplacian(A)), gsp.HeatKernel(tau))


@pytest.mark.sampled(5)
@pytest.mark.parametrize(
    ("criterion", "is_weighted", "excess"),
    [
        ("mse", 0, 0.005),
        ("mse", 1, 0.005),
        ("entropy", 0, 0.005),
        ("worst", 0, 0.02),
        ("worst", 1, 0.02),
    ],
)
def test_refined_picks_are_near_the_optimum_and_no_worse_than_qr(criterion, is_weighted, excess):
    sets, ratios = np.array(list(itertools.combinations(range(20), 4))), []
    weights = np.arange(20) % 4 if is_weighted else None
    for cov in families():
        options = {"criterion": criterion, "weights": weights}
        picks = [
            gsp.select_vertices(0 * cov, cov, 1e-3, 4, refine=r, **options) for r in (True, False)
        ]
        picks.append(scipy.linalg.qr(np.linalg.eigh(cov)[1][:, -4:].T, pivoting=True)[2][:4])
        scores = losses(
            criterion, cov, 1e-3, np.vstack([*picks, sets]), weights if is_weighted else 1
        )
        assert scores[0] <= scores[1:3].min() * (1 + 1e-9)
        ratios.append(scores[0] / scores.min())
    assert np.mean(ratios) < 1 + excess


@pytest.mark.sampled(3)
@pytest.mark.parametrize("criterion", ["worst", "entropy", "mse"])
def test_each_criterion_with_installed_and_forbidden_vertices_and_a_budget(criterion):
    (L, cov), rng = case(2), np.random.default_rng(0)
    costs, weights = rng.uniform(1, 1.3, N), None if criterion == "entropy" else rng.random(N)
    options = {"criterion": criterion, "weights": weights, "costs": costs, "budget": 3.4}
    picks, errors = gsp.select_vertices(
        L, cov, 0.01, 4, installed=[2], forbidden=[0, 5], refine=True, return_mse=True, **options
    )
    free, weights = set(range(N)) - {0, 2, 5}, np.ones(N) if weights is None else weights
    sets = np.array([[2, *M] for M in itertools.combinations(free, 3) if costs[[*M]].sum() <= 3.4])
    best = sets[losses(criterion, cov, 0.01, sets, weights).argmin()]
    assert sorted(picks.tolist()) == sorted(best[1:])
    assert_close(errors[-1], np.average(variances(cov, 0.01, best[None])[0], weights=weights))


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["mse", "entropy", "worst"])
def test_each_criterion_with_no_square_matrix_after_a_posterior(monkeypatch, criterion):
    L, psd = gsp.laplacian(gsp.grid_graph(20, 20, sparse=True)), gsp.HeatKernel(8.0)
    S, weights = (
        gsp.VertexSampling([42, 300]),
        None if criterion == "entropy" else np.arange(400) < 150,
    )
    cov = oracle.posterior(oracle.eigh(L.todense()), psd, 1e-4, S)[1]
    options = {"criterion": criterion, "weights": weights, "refine": True}
    exact = gsp.select_vertices(L, cov, 1e-4, 8, **options)
    monkeypatch.setitem(LARGEST_DENSE, "design", 100)
    state = gsp.posterior(gsp.wiener_filter(L, psd, 1e-4, S), np.zeros(2))
    picks = gsp.select_vertices(L, state.covariance, 1e-4, 8, **options)
    ours, best = losses(
        criterion, cov, 1e-4, np.array([picks, exact]), 1 if weights is None else weights
    )
    assert ours < 1.05 * best


def test_a_budget_loses_no_sensor_to_rounding(float32):
    L = gsp.laplacian(gsp.grid_graph(6, 10))
    for cost, budget, count in ((0.3, 15.0, 50), (0.1, 5.7, 57), (1000.0, 56_999.0, 56)):
        assert len(gsp.select_vertices(L, np.eye(60), 0.01, 60, costs=cost, budget=budget)) == count


def test_a_selection_that_cannot_fit_is_refused():
    basis = gsp.product_basis(gsp.path_basis(1000), gsp.path_basis(1000))
    with pytest.raises(ValueError, match="choosing 100,000 of 1,000,000 vertices needs about"):
        gsp.select_vertices(basis, gsp.MaternKernel(5.0, 2.0), 0.01, 100_000)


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
        ({"weights": np.ones(3)}, "shape"),
        ({"weights": np.zeros(N)}, "not all be 0"),
        ({"criterion": "best"}, "one of"),
        ({"criterion": "entropy", "weights": np.ones(N)}, "takes no weights"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        gsp.select_vertices(*case(0), 0.01, 2, **options)

"""What a table leaves unknown reaches the error bars, and no guess outlives the evidence."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st
from tables import coverage, hide, rmse

import gsp_jax as gsp
from gsp_jax.learning import kriging

pytestmark = [
    pytest.mark.usefixtures("float32"),
    pytest.mark.filterwarnings("ignore:The 95% bars covered"),
]
SIZE = 8
PLACES = np.random.default_rng(0).random((SIZE, 2))
A = gsp.knn_graph(PLACES, sparse=True).toarray()
L = np.diag(A.sum(1)) - A
SEEDS = st.integers(0, 1000).map(np.random.default_rng)


def slow(rng, rows, width, memory):
    white = rng.normal(size=(rows + 100, width))
    return scipy.signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], white, 0)[100:]


def weather(rng, rows=240):
    return 3 * slow(rng, rows, 1, 0.9) + 0.5 * slow(rng, rows, SIZE, 0.7)


def year(rng):
    """From winter to winter, at stations whose levels and seasons differ a little."""
    season = -np.cos(2 * np.pi * np.arange(365) / 365)[:, None] * (12 + PLACES[:, 0])
    local = slow(rng, 365, SIZE, 0.5) * (1.2 - season / 20)
    return 7 + 2 * PLACES[:, 1] + season + 2 * slow(rng, 365, 1, 0.8) + local


@settings(max_examples=6)
@given(SEEDS, st.floats(-12, 12), st.floats(-1e4, 1e4), st.booleans())
@pytest.mark.slow
def test_a_change_of_unit_or_origin_changes_nothing(rng, digits, origin, is_rain):
    truth = weather(rng)
    table = hide((truth - 1).clip(0) ** 2 if is_rain else truth, rng, 0.2)
    unit, plain = 10**digits, gsp.fill(L, table)
    values, std = gsp.fill(L, (table + origin) * unit)
    assert rmse(values / unit - origin, plain.values, ...) < 0.01 * plain.std.mean()
    assert rmse(std / unit, plain.std, ...) < 0.01 * plain.std.mean()


@settings(max_examples=6)
@given(SEEDS, st.integers(0, SIZE - 1))
@pytest.mark.slow
def test_more_readings_of_a_station_do_not_make_it_clearly_worse(rng, station):
    truth, errors, winter = year(rng)[:240], [], np.s_[:120, station]
    for count in (0, 1, 5, 30, 120):
        table = truth.copy()
        table[: 240 - count, station] = np.nan
        filled = gsp.fill(L, table)
        errors.append(rmse(filled.values, truth, winter))
        assert coverage(filled, truth, winter) > 0.85
    assert np.all(errors < 1.35 * np.minimum.accumulate(errors))


def test_noisy_levels_are_kriged_as_the_formula_says(rng, monkeypatch):
    graph, shape = kriging.Graph(*np.linalg.eigh(L)), kriging.Shape(10, 0.05, 1)
    monkeypatch.setattr(kriging, "best_shape", lambda loss: shape)
    values, noise = rng.normal(size=SIZE), np.array([0.01] * 4 + [1, 2, 3, np.inf])
    mean, covariance = kriging.krige(graph, values, noise, 0.3)

    lam = np.linalg.eigvalsh(L) / L.diagonal().mean()
    smooth = np.linalg.inv(np.eye(SIZE) + 10 * L / L.diagonal().mean())
    prior = smooth / np.mean(lam / (1 + 10 * lam)) + 0.05 * np.eye(SIZE)
    prior = (prior + 100 * prior.diagonal().mean()) / 1.05
    y = values[:7] - values[:4].mean()
    prior *= (y[:4] @ np.linalg.solve(prior[:4, :4], y[:4]) + 0.3) / 3
    gain = prior[:, :7] @ np.linalg.inv(prior[:7, :7] + np.diag(noise[:7]))
    np.testing.assert_allclose(mean, values[:4].mean() + gain @ y, atol=1e-8)
    np.testing.assert_allclose(covariance, prior - gain @ prior[:7], atol=1e-8)


def test_a_summer_model_in_winter_assumes_no_bound_widens_and_warns(rng):
    truth = year(rng)
    assert truth[130:235].min() > 0 > truth[-45:].mean()
    model, table = gsp.fit_model(L, truth[130:235]), hide(truth[-45:], rng, 0.3)
    with pytest.warns(UserWarning, match="far outside the model's history"):
        filled = gsp.fill_with(model, table)
    gaps = np.isnan(table)
    assert filled.values[gaps].min() < -2 and coverage(filled, truth[-45:], gaps) > 0.88


def test_a_reading_beyond_an_assumed_bound_is_named(rng):
    rain = (weather(rng) - 1).clip(0) ** 2
    model = gsp.fit_model(L, rain)
    rain[17, 3] = -2
    with pytest.warns(UserWarning, match="bounds, 0 to inf: 1, such as -2 at row 17, column 3"):
        gsp.fill_with(model, rain)


def test_bars_that_fail_on_held_out_readings_are_reported(rng, monkeypatch):
    from gsp_jax.filling.fitting import submodel

    def too_sure(*arguments, calibrate=submodel.calibrate):
        tried, _ = fitted = calibrate(*arguments)
        narrower = tried.adjustments._replace(log_factor=tried.adjustments.log_factor - 1)
        return fitted._replace(tried=dataclasses.replace(tried, adjustments=narrower))

    monkeypatch.setattr(submodel, "calibrate", too_sure)
    with pytest.warns(UserWarning, match=r"bars covered only [3-7]\d%"):
        gsp.fill(L, hide(weather(rng, 600), rng))


@pytest.mark.slow
def test_a_cycle_whose_size_changes_is_followed(rng):
    busy = np.exp(0.1 * rng.normal(size=(50, 1)) + 0.03 * rng.normal(size=(50, SIZE)))
    busy[20:31, 0] /= 3
    day = np.sin(np.pi * np.arange(24) / 24)[:, None] ** 4
    truth = rng.poisson(100 + 2000 * busy[:, None] * day).reshape(-1, SIZE).astype(float)
    hidden = rng.random(busy.shape) < 0.15
    hidden[19:32, 0] = np.arange(13) % 3 == 0
    hidden[[19, 31], 0] = False
    gaps = hidden.repeat(24, 0)
    filled, quiet = gsp.fill(L, np.where(gaps, np.nan, truth)), np.zeros_like(gaps)
    quiet[480:744, 0] = gaps[480:744, 0]
    usual_day = np.tile(100 + 2000 * day, (50, SIZE))
    assert rmse(filled.values, truth, quiet) < 0.25 * rmse(usual_day, truth, quiet)
    assert coverage(filled, truth, quiet) > 0.88


def test_a_forecast_allows_for_a_trend(rng):
    truth = weather(rng, 300) / 3 + 0.05 * np.arange(300)[:, None]
    table = hide(truth, rng, 0.15)
    table[-60:] = np.nan
    assert coverage(gsp.fill(L, table), truth, np.s_[-60:]) > 0.88


@pytest.mark.slow
def test_an_unread_station_in_a_blackout_has_one_answer(rng):
    truth, dark = weather(rng, 600), np.arange(600) % 150 >= 110
    table = hide(truth, rng, 0.15)
    table[:, 3] = table[dark] = np.nan
    model = gsp.fit_model(L, table)
    filled, draws = (
        gsp.fill_with(model, table),
        gsp.draw_fills(jax.random.key(0), model, table, 200),
    )
    low, high = gsp.fill_quantiles(model, table, [0.025, 0.975])
    for std in (draws.std(0), (high - low) / (2 * 1.96)):
        assert std[dark, 3].mean() == pytest.approx(filled.std[dark, 3].mean(), rel=0.1)
    assert coverage(filled, truth, (dark, 3)) > 0.88


def test_a_part_of_the_graph_that_was_never_read_copies_no_other(rng):
    truth = np.c_[weather(rng)[:, :4], weather(rng)[:, :4]]
    table = hide(truth, rng, 0.15)
    table[:, 4:] = np.nan
    filled = gsp.fill(np.kron(np.eye(2), 4 * np.eye(4) - 1), table)
    assert filled.values[:, 4].std() < 0.3 * truth[:, 0].std()
    assert 0.9 < filled.std[:, 4:].mean() / truth[:, :4].std() < 1.5  # Their level is unknown too.


def test_rounding_does_not_move_the_bars_of_a_part_that_was_never_read(rng):
    table = hide(np.c_[weather(rng)[:, :4], weather(rng)[:, :4]], rng, 0.15)
    table[:, 4:] = np.nan
    islands = np.kron(np.eye(2), 4 * np.eye(4) - 1)
    changes = 1 + 1e-6 * rng.normal(size=(6, *table.shape))
    bars = [gsp.fill(islands, table * change).std[:, 4:].mean() for change in changes]
    assert max(bars) / min(bars) < 1.02


@pytest.mark.parametrize(
    "graph", [L, np.kron(np.eye(2), 4 * np.eye(4) - 1)], ids=["knn", "cliques"]
)
def test_neither_the_order_of_the_stations_nor_rounding_moves_the_bars(graph, rng):
    """Cliques repeat every eigenvalue, so rounding alone would choose their eigenvectors."""
    table = hide(weather(rng), rng, 0.15)
    table[:, 4:] = np.nan
    want = gsp.fill(graph, table).std.mean(0)
    for order in (rng.permutation(SIZE) for _ in range(3)):
        rounded = table * (1 + 1e-7 * rng.normal(size=table.shape))
        got = gsp.fill(graph[np.ix_(order, order)], rounded[:, order]).std.mean(0)
        np.testing.assert_allclose(got, want[order], rtol=0.03)


def test_a_station_that_was_never_read_varies_about_a_strong_cycle_as_the_others_do(rng):
    """All stations have one level and one spread, so the anomalies alone are in doubt."""
    truth = 10 * np.sin(np.arange(240) * np.pi / 6)[:, None] + rng.normal(size=(240, SIZE))
    table = np.where(np.arange(SIZE) == 2, np.nan, truth)
    assert gsp.fill(L, table).std[:, 2].mean() < 2


def test_stations_of_any_magnitude_are_filled_as_if_each_were_rescaled(rng):
    table = hide(truth := weather(rng), rng, 0.15)
    units, origins = np.repeat([100, 1e-4], [5, 3]), np.repeat([101_325, 0], [5, 3])
    mixed, gaps = gsp.fill(L, table * units + origins), np.isnan(table)
    rescaled = gsp.Filled((mixed.values - origins) / units, mixed.std / units)
    assert rmse(rescaled.values, truth, gaps) < 1.05 * rmse(gsp.fill(L, table).values, truth, gaps)
    assert coverage(rescaled, truth, gaps) > 0.9


def test_dry_spells_regulated_flows_and_large_units_are_no_faults(rng):
    drive = weather(rng, 720)
    rain, flow = ((drive - 3).clip(0) ** 2).round(1), np.exp(drive / 4 + 2).round(2)
    rain[5, 0], flow[:, 3] = -0.1, rng.choice([5.0, 8, 12, 20], 30).repeat(24)
    molecules = np.float32(9e18 + 3e17 * drive + 2e18)
    assert not any(gsp.find_suspects(L, table).any() for table in (rain, flow, molecules))
    molecules[7, 2] = 9.97e36
    assert np.argwhere(gsp.find_suspects(L, molecules)).tolist() == [[7, 2]]
    with warnings.catch_warnings(action="ignore"):
        filled = gsp.fill(L, hide(molecules, rng).astype(np.float32))
    assert np.isfinite(filled).all()

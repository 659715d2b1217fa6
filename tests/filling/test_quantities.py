"""Quantities that are not Gaussian, and readings that are not true."""

import jax
import numpy as np
import pytest
from tables import COV, MEAN, L, N, coverage, draw, hide, rmse

import gsp_jax as gsp
from gsp_jax.filling.screening.fill_codes import find_fill_codes

pytestmark = pytest.mark.usefixtures("float32")
SPREAD = COV.diagonal() ** 0.5


def rain(rng):
    return 8 * ((draw(rng, memory=0.5) - MEAN) / SPREAD - 0.4).clip(0) ** 2


@pytest.mark.slow
def test_rain_is_never_negative_adds_up_and_has_lopsided_intervals(rng):
    table = hide(truth := rain(rng), rng)
    model, gaps = gsp.fit_model(L, table), np.isnan(table)
    values, _ = gsp.fill_with(model, table)
    low, median, high = gsp.fill_quantiles(model, table, [0.025, 0.5, 0.975])
    draws = gsp.draw_fills(jax.random.key(0), model, table, 20)
    assert min(values.min(), low.min(), draws.min()) == 0
    assert values[gaps].sum() == pytest.approx(truth[gaps].sum(), rel=0.1)
    assert np.mean(draws[:, gaps] == 0) == pytest.approx(np.mean(truth[gaps] == 0), abs=0.08)
    wet = gaps & (values > 5)
    assert np.mean((low <= truth)[wet] & (truth <= high)[wet]) > 0.88
    assert (high - median)[wet].mean() > 1.2 * (median - low)[wet].mean()


def test_minus_infinity_lifts_the_bound_at_zero(rng):
    table = hide(rain(rng), rng)
    assert (
        gsp.fill_quantiles(gsp.fit_model(L, table, bounds=(-np.inf, None)), table, 0.01).min() < 0
    )


def test_a_declared_ceiling_holds_and_a_reading_above_it_is_named(rng):
    table = hide(truth := (96 + 8 * (draw(rng) - MEAN)).clip(max=100), rng)
    model, gaps = gsp.fit_model(L, table, bounds=(None, 100)), np.isnan(table)
    filled, draws = gsp.fill_with(model, table), gsp.draw_fills(jax.random.key(0), model, table, 20)
    assert filled.values.max() == draws.max() == 100 and coverage(filled, truth, gaps) > 0.92
    assert np.mean(draws[:, gaps] == 100) == pytest.approx(np.mean(truth[gaps] == 100), abs=0.04)
    table[7, 2] = 100.5
    with pytest.raises(ValueError, match=r"100\.5 at row 7, column 2, outside the bounds"):
        gsp.fill(L, table, bounds=(None, 100))


@pytest.mark.parametrize(
    "options",
    [{"bounds": (1, 0)}, {"bounds": 3}, {"circular": 0}, {"circular": 9, "bounds": (0, 9)}],
)
def test_bad_options(options):
    with pytest.raises((TypeError, ValueError), match=r"bounds|circular"):
        gsp.fill(L, np.ones(N), **options)


@pytest.mark.slow
def test_northerly_winds_stay_northerly(rng):
    turn = 40 * (draw(rng, memory=0.7) - MEAN)
    table = hide(turn % 360, rng)
    model, gaps = gsp.fit_model(L, table, circular=360), np.isnan(table)
    values, std = gsp.fill_with(model, table)
    low, high = gsp.fill_quantiles(model, table, [0.05, 0.95])
    draws = gsp.draw_fills(jax.random.key(0), model, table, 20)
    error, low_turn, high_turn = ((a - turn + 180) % 360 - 180 for a in (values, low, high))
    unwrapped = gsp.fill(L, np.where(gaps, np.nan, turn)).values
    assert rmse(error, 0, gaps) < 1.2 * rmse(unwrapped, turn, gaps)
    assert all(a.min() >= 0 and a.max() < 360 for a in (values, low, draws))
    assert 0.9 < np.mean(abs(error[gaps]) <= 1.96 * std[gaps]) < 0.99
    assert 0.85 < np.mean((low_turn < 0)[gaps] & (high_turn > 0)[gaps]) < 0.96


def test_absurd_readings_are_named_left_untouched_and_not_learned_from(rng):
    clean = hide(truth := draw(rng, memory=0.8).round(2), rng)
    table, gaps = clean.copy(), np.isnan(clean)
    spikes = tuple(np.argwhere(~gaps)[[500, 2500]].T)
    table[spikes] = 850, -60
    with pytest.warns(
        UserWarning, match=r"2 suspect readings.*850 at row \d+, column \d+ \(a spike"
    ):
        filled = gsp.fill(L, table)
    assert rmse(filled.values, truth, gaps) < 1.03 * rmse(gsp.fill(L, clean).values, truth, gaps)
    assert (filled.values[spikes] == [850, -60]).all() and not filled.std[spikes].any()
    with pytest.warns(UserWarning, match="2 suspect"):
        assert gsp.fit_prior(L, table).covariance.max() < 1.5 * COV.max()


def test_a_stuck_run_and_a_fill_code_are_found_and_nothing_else(rng):
    table, want = draw(rng, memory=0.8).round(2), np.zeros((200, N), bool)
    table[50:110, 4], table[[3, 9], 20], table[150, 1] = table[49, 4], -999, 9.97e36
    want[49:110, 4] = want[[3, 9], 20] = want[150, 1] = True
    np.testing.assert_array_equal(gsp.find_suspects(L, table), want)


def test_storms_and_dry_spells_are_no_faults(rng):
    assert not any(gsp.find_suspects(L, rain(rng).round(1)).any() for _ in range(20))
    assert not any(gsp.find_suspects(L, np.exp(2 * draw(rng))).any() for _ in range(20))


def test_fill_codes_are_found_by_what_they_are(rng):
    flows = rng.lognormal(0, 1, (200, 4)) * [1, 10, 1000, 5000]
    waves = rng.uniform(0.3, 4, (200, 4)) * [1, 1, 1, 40]
    frosts = np.arange(-1, 199)[:, None] / 10 * np.ones(4)
    assert find_fill_codes(flows) == find_fill_codes(waves) == find_fill_codes(frosts) == []
    flows[::30, 3], waves[::50, 0] = -777, 77.7
    assert (find_fill_codes(flows), find_fill_codes(waves)) == ([-777], [77.7])


def test_a_gauge_that_failed_in_a_dry_spell_follows_its_neighbours(rng):
    truth = rain(rng)
    truth[:10] = 0
    table = truth.copy()
    table[10:, 6] = np.nan
    assert np.corrcoef(gsp.fill(L, table).values[10:, 6], truth[10:, 6])[0, 1] > 0.8

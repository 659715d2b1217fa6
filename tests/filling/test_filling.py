"""A fitted model on new readings: transforms, forecasts, quantiles and draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from oracle import assert_close
from tables import COV, MEAN, L, N, T, coverage, draw, hide, rmse

import gsp_jax as gsp
from gsp_jax.filling.model.law import Marginals
from gsp_jax.filling.model.units import Units
from gsp_jax.recovery.routes import table as conditioning

pytestmark = pytest.mark.usefixtures("float32")
MEMORY, PERIOD = 0.8, 24


def cyclic(rng, length, start=0):
    cycle = 3 * np.sin(2 * np.pi * (start + np.arange(length)) / PERIOD)
    return np.float32(draw(rng, length, MEMORY) + cycle[:, None]), MEAN + cycle[:, None]


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(1)
    with jax.enable_x64(False):  # Long enough for a network.
        return gsp.fit_model(L, hide(cyclic(rng, 3000)[0], rng))


def test_jit_and_vmap_agree_with_plain_calls_and_all_are_honest(model, rng):
    truths = np.stack([cyclic(rng, T)[0] for _ in range(2)])
    tables = np.stack([hide(truths[0], rng, 0.2), hide(truths[1], rng, 0.6)])
    batched = jax.jit(jax.vmap(gsp.fill_with, (None, 0)))(model, tables)
    for truth, table, values, std in zip(truths, tables, *batched, strict=True):
        plain = gsp.fill_with(model, table)
        assert isinstance(plain.values, np.ndarray) and values.dtype == np.float32
        assert_close(values, plain.values, 1e-4)
        assert_close(std, plain.std, 1e-2)
        assert 0.92 < coverage(plain, truth, np.isnan(table)) < 0.98


@pytest.mark.slow
def test_the_gradient_in_the_readings_matches_finite_differences(model, rng):
    table = hide(cyclic(rng, T)[0], rng)
    gaps, (weights, direction) = np.isnan(table), np.float32(rng.normal(size=(2, T, N)))

    def loss(table):
        values, std = gsp.fill_with(model, table)
        return jnp.sum(gaps * weights * (values + std))

    gradient = np.asarray(jax.grad(loss)(table))
    direction = np.sign(gradient) * abs(direction) * 1e-2
    assert np.isfinite(gradient).all() and not gradient[gaps].any()
    difference = float(loss(table + direction) - loss(table - direction)) / 2
    assert np.sum(gradient * direction) == pytest.approx(difference, rel=1e-2)


def test_empty_rows_are_a_forecast_in_the_cycles_phase(model, rng):
    truth, level = cyclic(rng, T, start=3007)
    table, ahead = truth.copy(), np.arange(1, 41)[:, None]
    table[-40:] = np.nan
    values, std = (a[-40:] for a in gsp.fill_with(model, table, start=3007))
    ideal = level[-40:] + MEMORY**ahead * (truth - level)[-41]
    ideal_std = np.sqrt((1 - MEMORY ** (2 * ahead)) * COV.diagonal())
    assert rmse(values, ideal, ...) < 0.25 * ideal_std.mean()
    np.testing.assert_allclose(std.mean(1), ideal_std.mean(1), rtol=0.25)
    assert rmse(gsp.fill_with(model, table, start=3019).values[-40:], ideal, ...) > 2


def test_one_row_is_enough(model, rng):
    row = hide(cyclic(rng, 1)[0], rng)[0]
    values, std = gsp.fill_with(model, jnp.asarray(row))
    assert isinstance(values, jax.Array) and ((std > 0) == np.isnan(row)).all()


@pytest.mark.slow
def test_draws_give_a_weekly_total_an_honest_interval(rng):
    length = 7 * 60
    truth, _ = cyclic(rng, length)
    gaps = (rng.random((60, N)) < 0.3).repeat(7, 0)
    table = np.where(gaps, np.nan, truth)
    model = gsp.fit_model(L, table)
    draws = gsp.draw_fills(jax.random.key(0), model, table, 400)
    filled, quantiles = gsp.fill_with(model, table), gsp.fill_quantiles(model, table, [0.1, 0.9])

    def weekly(x):
        return x.reshape(*x.shape[:-2], 60, 7, N).sum(-2)[..., gaps[::7]]

    low, high = np.quantile(weekly(draws), [0.025, 0.975], 0)
    assert 0.92 < np.mean((low <= weekly(truth)) & (weekly(truth) <= high)) < 0.98
    as_if_independent = abs(weekly(filled.values - truth)) <= 1.96 * weekly(filled.std**2) ** 0.5
    assert as_if_independent.mean() < 0.85
    for tables in (draws, truth[None]):
        below = [np.mean((tables < quantile)[:, gaps]) for quantile in quantiles]
        np.testing.assert_allclose(below, [0.1, 0.9], atol=0.025)
    assert (draws == table)[:, ~gaps].all() and (quantiles == table)[:, ~gaps].all()


def test_the_law_is_johnsons_and_its_moments_hold_across_a_bound():
    tail, x = 0.4, np.float32([-1, 0.3, 4])
    law = Marginals(jnp.float32(0.5), jnp.float32(1.2), jnp.float32(tail))
    peer = scipy.stats.johnsonsu(0, 1 / tail, 0.5, 1.2 / scipy.stats.johnsonsu(0, 1 / tail).std())
    constant = np.log(2 * np.pi) / 2
    want = [peer.logcdf(x[0]), peer.logpdf(x[1]) + constant, peer.logsf(x[2])]
    assert_close(law.log_likelihood(x, np.float32([-1, 0, 1])), want, 1e-4)
    first, second = (peer.expect(lambda y, p=p: y**p, lb=0) for p in (2, 4))
    moments = law.moments(Units(*np.array([0, 1, 0, np.inf]), rooted=np.True_))
    assert_close(np.array(moments), [first, np.sqrt(second - first**2)], 1e-2)


@pytest.mark.precision
def test_a_solve_that_fails_is_an_error_or_nan(model, rng, monkeypatch):
    table = hide(cyclic(rng, 11)[0], rng)
    monkeypatch.setattr(conditioning, "MOST_STEPS", 1)
    with pytest.raises(ValueError, match="could not be solved"):
        gsp.fill_with(model, table)
    assert np.isnan(jax.jit(gsp.fill_with)(model, table).values[np.isnan(table)]).all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda m: gsp.fill_with(m, np.ones((3, N + 1))), r"shape \(T, 30\)"),
        (lambda m: gsp.fill_with(m, np.ones((3, N)), 0.5), "start must be one integer"),
        (lambda m: gsp.fill_with(L, np.ones((3, N))), "must come from fit_model"),
        (lambda m: gsp.fill_quantiles(m, np.ones((3, N)), [95]), "between 0 and 1"),
    ],
)
def test_bad_arguments(call, cause, model):
    with pytest.raises((TypeError, ValueError), match=cause):
        call(model)

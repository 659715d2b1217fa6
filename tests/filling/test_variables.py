"""Several variables, covariates, and tables with no graph."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from oracle import assert_close
from tables import coverage, hide, rmse

import gsp_jax as gsp
from gsp_jax.filling.fitting.held_out import hold_out_together
from gsp_jax.sklearn import GraphImputer

pytestmark = pytest.mark.usefixtures("float32")
T, N = 600, 5
L = N * np.eye(N) - 1


def slow(rng, memory=0.8, shape=(T, N)):
    return scipy.signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=shape), 0)


def outages(rng, shape, length=10, share=0.2):
    return (rng.random((shape[0] // length, *shape[1:])) < share).repeat(length, 0)


@pytest.mark.slow
def test_a_related_variable_helps_as_its_law_allows_and_draws_are_joint(rng):
    shared = rng.normal(size=(T, N, 1))
    truth = (shared + 0.3 * rng.normal(size=(T, N, 2))) * [1e-3, 500] + [0, 1e5]
    table = hide(truth, rng, 0.2)
    model, gaps = gsp.fit_model(L, table), np.isnan(table)
    filled, helped = gsp.fill_with(model, table), (gaps[..., 0] & ~gaps[..., 1], 0)
    ideal = 1e-3 * (truth[..., 1] - 1e5) / 500 / 1.09
    assert rmse(filled.values, truth, helped) < 1.08 * rmse(ideal, truth[..., 0], helped[0])
    assert all(0.92 < coverage(filled, truth, (gaps[..., v], v)) < 0.98 for v in (0, 1))
    errors = (gsp.draw_fills(jax.random.key(0), model, table, 50) - filled.values)[:, gaps.all(-1)]
    assert np.corrcoef(errors.reshape(-1, 2).T)[0, 1] == pytest.approx(1 / 1.09, abs=0.05)


@pytest.mark.slow
def test_a_variable_or_a_covariate_of_noise_costs_nothing(rng):
    truth = slow(rng, shape=(T, 1)) + 0.4 * slow(rng)
    table, noise = np.where(outages(rng, truth.shape), np.nan, truth), rng.normal(size=(T, N))
    gaps, alone = np.isnan(table), gsp.fill(L, table).values
    beside = gsp.fill(L, np.dstack([table, hide(noise, rng)])).values[..., 0]
    for values in (beside, gsp.fill(L, table, noise).values):
        assert rmse(values, truth, gaps) < 1.02 * rmse(alone, truth, gaps)


@pytest.mark.slow
def test_each_variable_keeps_its_bounds_its_angle_and_its_screening(rng):
    drive = slow(rng)
    truth = np.dstack([drive.clip(0) ** 2, (40 * drive + 10 * slow(rng)) % 360, 95 + 5 * drive])
    truth[..., 2] = truth[..., 2].clip(max=100)
    table = hide(truth, rng, 0.2)
    table[7, 1, 2] = -999
    options = {"bounds": [None, None, (None, 100)], "circular": [None, 360, None]}
    with pytest.warns(UserWarning, match="-999 at row 7, column 1, variable 2"):
        model = gsp.fit_model(L, table, **options)
    table[7, 1, 2] = np.nan
    rain, angle, humidity = np.moveaxis(gsp.draw_fills(jax.random.key(0), model, table, 5), -1, 0)
    assert rain.min() == 0 and humidity.max() == 100 and 0 <= angle.min() < angle.max() < 360
    turn = (gsp.fill_with(model, table).values - truth + 180)[..., 1] % 360 - 180
    assert rmse(turn, 0, np.isnan(table[..., 1])) < 16
    with pytest.raises(ValueError, match="bounds lists 2 variables, and there are 3"):
        gsp.fill(L, table, bounds=[(0, None), None])


def test_sensors_that_fail_together_are_held_out_together(rng):
    together, apart = outages(rng, (2000, N)), outages(rng, (2000, N))
    held = hold_out_together([~together, ~together, ~apart], 3 * [np.arange(N)])
    assert held[1][held[0]].mean() > 0.95 and held[2][held[0]].mean() < 0.35


@pytest.fixture(scope="module")
def river():
    """Flow answers rain, late and not in proportion."""
    rng = np.random.default_rng(1)
    rain = rng.normal(size=(1500, N)).clip(0) ** 2
    stored = scipy.signal.lfilter([0, 0.4], [1, -0.6], rain, 0)
    truth = np.float32(np.tanh(stored) * np.arange(2, 2 + N) + 0.1 * rng.normal(size=rain.shape))
    table = np.where(outages(rng, truth.shape, 15), np.nan, truth)
    rain = np.float32(hide(rain, rng, 0.01))[..., None]
    with jax.enable_x64(False):
        return gsp.fit_model(None, table, covariates=rain), table, rain, truth


@pytest.mark.slow
def test_a_delayed_nonlinear_covariate_helps_with_honest_bars(river):
    model, table, rain, truth = river
    filled, gaps = gsp.fill_with(model, table, covariates=rain), np.isnan(table)
    assert rmse(filled.values, truth, gaps) < 0.4 * rmse(gsp.fill(None, table).values, truth, gaps)
    assert 0.92 < coverage(filled, truth, gaps) < 0.98


@pytest.mark.slow
def test_a_model_with_covariates_is_saved_traced_and_differentiated(river, tmp_path, rng):
    model, table, rain, _ = river
    table, rain = table[:90], rain[:90]
    gsp.save_model(tmp_path / "m.npz", model)
    plain = gsp.fill_with(gsp.load_model(tmp_path / "m.npz"), table, 0, rain)
    assert_close(jax.jit(gsp.fill_with)(model, table, 0, rain).values, plain.values, 1e-3)

    def total(rain):
        return jnp.sum(np.isnan(table) * gsp.fill_with(model, table, 0, rain).values)

    gradient = np.asarray(jax.jit(jax.grad(total))(rain))
    step = np.float32(5e-3 * np.sign(gradient) * rng.random(rain.shape))
    difference = float(total(rain + step) - total(rain - step)) / 2
    assert np.sum(gradient * step) == pytest.approx(difference, rel=0.02)


def test_missing_or_misshapen_covariates_are_named(river):
    model, table, rain, _ = river
    with pytest.raises(ValueError, match="fitted with covariates"):
        gsp.fill_with(model, table)
    with pytest.raises(ValueError, match=r"must have shape \(1500, 5, 1\)"):
        gsp.fill_with(model, table, covariates=rain[1:])
    with pytest.raises(ValueError, match="covariate 0 has no value"):
        gsp.fill(None, table, np.nan * rain)


def test_with_no_graph_only_a_station_never_read_is_refused(rng):
    truth = slow(rng, shape=(T, 1)) + 0.3 * slow(rng)
    table = hide(truth, rng, 0.2)
    alone = np.isnan(table) & (np.isnan(table).sum(1, keepdims=True) == 1)
    error = rmse(gsp.fill(None, table).values, truth, alone)
    assert error < 0.8 * rmse(np.nansum(table, 1, keepdims=True) / (N - 1), truth, alone)
    table[40, 2] = 60
    assert np.argwhere(gsp.find_suspects(None, table)).tolist() == [[40, 2]]
    table[:, 2] = np.nan
    with pytest.raises(ValueError, match="column 2 has no reading, and only a graph"):
        gsp.fill(None, table)


def test_the_imputer_gives_each_feature_its_own_skew_and_bounds(rng):
    drive = rng.normal(size=500)
    truth = np.c_[drive.clip(0) ** 2, 1e4 * (drive + 0.2 * rng.normal(size=500)), drive - 50]
    table = hide(truth, rng, 0.15)
    filled, gaps = GraphImputer().fit_transform(table), np.isnan(table)
    helped = gaps[:, 0] & ~gaps[:, 2]
    assert filled[:, 0].min() == 0 and rmse(filled, truth, (helped, 0)) < 0.5 * truth[:, 0].std()

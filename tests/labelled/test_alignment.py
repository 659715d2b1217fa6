"""A model and a table are lined up by name, place, zone and order, or refused."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from tables import coverage, rmse

import gsp_jax as gsp

pytestmark = pytest.mark.usefixtures("float32")
STATIONS = pd.DataFrame(
    np.random.default_rng(0).random((6, 2)) + np.array([48, 0]), list("abcdef"), ["lat", "lon"]
)
NOISE = 0.1


def cyclic(times, phase):
    noise = NOISE * np.random.default_rng(1).normal(size=(len(times), 6))
    truth = 8 * np.sin(2 * np.pi * np.asarray(phase))[:, None] + 5 * np.arange(6) + noise
    truth = pd.DataFrame(truth, times, STATIONS.index)
    return truth, truth.mask(np.random.default_rng(2).random(truth.shape) < 0.15)


TRUTH, TABLE = cyclic(pd.date_range("2024", periods=240, freq="h"), np.arange(240) / 24)


def assert_right(filled, truth, table):
    filled, truth, gaps = (
        gsp.Filled(*map(np.asarray, filled)),
        truth.to_numpy(),
        table.isna().values,
    )
    assert rmse(filled.values, truth, gaps) < 3 * NOISE and coverage(filled, truth, gaps) > 0.88


def unnamed(table):
    places = {name: ("station", STATIONS[name][table.columns].to_numpy()) for name in STATIONS}
    return xr.DataArray(table.to_numpy(), {"time": table.index, **places}, ("time", "station"))


@pytest.fixture(scope="module")
def model():
    with jax.enable_x64(False):
        return gsp.fit_labelled(TABLE, STATIONS)


def test_fill_with_goes_by_names_and_times(model):
    rows, columns = np.r_[200:107:-1, 50:60], list("fdab")
    table = TABLE.iloc[rows][columns].copy()
    table.iloc[-8:] = np.nan
    assert_right(gsp.fill_with(model, table), TRUTH.iloc[rows][columns], table)
    low, high = gsp.fill_quantiles(model, table, [0.001, 0.999])
    draws = gsp.draw_fills(jax.random.key(0), model, table, 3)
    assert np.mean((low <= draws) & (draws <= high)) > 0.99 and draws.shape == (3, *table.shape)
    with pytest.raises(ValueError, match="does not know: 'z'"):
        gsp.fill_with(model, TABLE.rename(columns={"a": "z"}))


def test_fit_model_keeps_a_frames_names():
    model = gsp.fit_model(gsp.laplacian(gsp.geographic_graph(STATIONS)), TABLE)
    assert_right(
        gsp.fill_with(model, TABLE.iloc[:, ::-1]), TRUTH.iloc[:, ::-1], TABLE.iloc[:, ::-1]
    )
    assert_right(gsp.fill_with(model, pd.DataFrame(TABLE.to_numpy())), TRUTH, TABLE)


def test_stations_with_no_names_go_by_their_places(model):
    truth, table = TRUTH.iloc[:, ::-1], TABLE.iloc[:, ::-1]
    for fitted in (model, gsp.fit_labelled(unnamed(TABLE))):
        assert_right(gsp.fill_labelled(unnamed(table), model=fitted), truth, table)
        assert_right(gsp.fill_with(fitted, unnamed(table)), truth, table)
    moved = unnamed(table).assign_coords(lat=lambda a: a.lat + 0.01)
    with pytest.raises(ValueError, match="no one place in the model"):
        gsp.fill_labelled(moved, model=model)


def test_names_that_contradict_places_a_zone_and_disorder_are_refused(model):
    with pytest.raises(ValueError, match="'a' lies where the model has 'f'"):
        gsp.fill_labelled(TABLE, STATIONS.set_axis(list("fedcba")), model=model)
    zoned = TABLE.tz_localize("UTC").tz_convert("America/New_York")
    for fill in (
        lambda: gsp.fill_labelled(zoned, model=model),
        lambda: gsp.fill_with(model, zoned),
    ):
        with pytest.raises(ValueError, match="had no time zone"):
            fill()
    with pytest.raises(ValueError, match="fitted to rows in time"):
        gsp.fill_labelled(TABLE, model=model, ordered=False)


@pytest.mark.parametrize("kind", ["springs", "numbered hours"])
def test_cycles_follow_real_time_across_long_gaps(kind):
    if kind == "springs":
        days = pd.date_range("2015", "2021-12-31")
        days = days[days.month.isin([3, 4, 5])]
        truth, table = cyclic(days, days.day_of_year / 365)
    else:
        hours = np.r_[0:150, 1007:1157, 2500:2650]
        truth, table = cyclic(hours, hours / 24)
    model = gsp.fit_labelled(table, STATIONS)
    table = table[-60:].copy()
    table.iloc[20:] = np.nan
    filled = gsp.fill_labelled(table, model=model)
    assert rmse(filled.values.to_numpy(), truth[-60:].to_numpy(), np.s_[20:]) < 0.5

"""DataFrames and DataArrays get what `fill` gives for the plain table, with their labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracle import assert_close
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
from tables import L, N, T, draw, hide, points, rmse

import gsp_jax as gsp
from gsp_jax.sklearn import GraphImputer

pytestmark = pytest.mark.usefixtures("float32")
NAMES = pd.Index([f"s{i:02}" for i in range(N)], name="site")
TIMES = pd.date_range("2021-03-20", periods=T, freq="h", tz="Europe/Paris", name="when")
STATIONS = pd.DataFrame(points, NAMES, ["x", "y"])[::-1]


@pytest.fixture
def case(rng):
    """A wide table that skips a time, and the plain fill of it."""
    table = hide(draw(rng, memory=0.8), rng)
    table[50] = np.nan
    filled = gsp.fill(gsp.laplacian(gsp.knn_graph(points, sparse=True)), table)
    frame, values, std = (pd.DataFrame(a, TIMES, NAMES) for a in (table, *filled))
    return frame.drop(TIMES[50]), values, std


def test_a_shuffled_wide_table_with_nullable_columns(case):
    frame, *want = case
    frame = frame.sample(frac=1, random_state=0).astype({"s03": "Float64"}).assign(note="ok")
    frame.attrs["unit"] = "K"
    for got, expected in zip(gsp.fill_labelled(frame, STATIONS), want, strict=True):
        assert got.index.equals(frame.index) and got.dtypes.equals(frame.dtypes)
        assert got.attrs == {"unit": "K"} and (got.note == "ok").all()
        assert_close(got[NAMES].to_numpy(float), expected.loc[frame.index].to_numpy())


def test_a_table_with_a_row_for_each_station(case):
    got = gsp.fill_labelled(case[0].T, STATIONS, add_times=True).values
    pd.testing.assert_frame_equal(got.T.sort_index(), case[1], check_freq=False)


@pytest.mark.parametrize("index", [[], ["when"], ["site", "when"]])
def test_a_long_table_gains_the_rows_that_it_lacked(index, case):
    long = case[0].stack().dropna().rename("t").reset_index().assign(unit="K")
    long = long.set_index(index) if index else long
    got = gsp.fill_labelled(long, STATIONS).values
    pd.testing.assert_frame_equal(got[: len(long)], long)
    assert (got.unit == "K").all()
    wide = got.reset_index().pivot(index="when", columns="site", values="t")
    assert_close(wide.to_numpy(), case[1].drop(TIMES[50]).to_numpy())


def test_a_dataarray_of_stations_by_time(case):
    frame = case[0].tz_convert(None)
    data = xr.DataArray(frame.T, name="t", attrs={"units": "K"})[:, ::-1]
    placed = data.assign_coords(x=("site", points[:, 0]), y=("site", points[:, 1]))
    for given, stations in ((data, STATIONS), (placed, None)):
        got = gsp.fill_labelled(given, stations).values
        xr.testing.assert_identical(got.where(given.notnull()), given)
        assert_close(got[:, ::-1].T.to_numpy(), case[1].drop(TIMES[50]).to_numpy())


def test_a_single_images_clouds_are_filled_only_on_request():
    plane = xr.DataArray(np.add.outer(np.arange(5.0), np.arange(6.0)), dims=("y", "x"))
    image = plane.where((plane.y != 2) | (plane.x != 3))
    assert gsp.fill_labelled(image).values.isnull().sum() == 1
    xr.testing.assert_allclose(gsp.fill_labelled(image, all_cells=True).values, plane, atol=0.1)


def test_a_model_lines_new_readings_up_by_name_and_by_time(rng):
    cycle = 5 * np.sin(2 * np.pi * np.arange(T + 31) / 24)[:, None]
    truth = pd.DataFrame(
        draw(rng, T + 31) + cycle, pd.date_range("2021", periods=T + 31, freq="h"), NAMES
    )
    model, new = gsp.fit_labelled(truth[:T], STATIONS), truth.iloc[T + 7 :, :0:-1]
    forecast = gsp.fill_labelled(np.nan * new, model=model).values
    assert rmse(forecast.to_numpy(), new.to_numpy(), ...) < 1
    with pytest.raises(ValueError, match="not on the model's steps of 1 hour"):
        gsp.fill_labelled(new.shift(freq="30min"), model=model)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda f: f.rename(columns={"s01": "other"}), "missing from stations: 'other'"),
        (lambda f: pd.concat([f, f[:1]]), "row 199: duplicate time"),
        (lambda f: f.set_axis(f.index.strftime("%d/%m %Hh")), "pandas.to_datetime"),
        (lambda f: f.assign(s02="high"), "must be numbers"),
        (lambda f: f.to_numpy(), "DataFrame or a DataArray"),
    ],
)
def test_bad_tables(change, cause, rng):
    with pytest.raises((TypeError, ValueError), match=cause):
        gsp.fill_labelled(change(pd.DataFrame(draw(rng), TIMES, NAMES)[1:]), STATIONS)


def test_fill_takes_nullable_columns_and_warns_of_disorder(rng):
    frame = pd.DataFrame(hide(draw(rng), rng), TIMES, NAMES)[::-1]
    with pytest.warns(UserWarning, match="out of order"):
        got = gsp.fill(L, frame.astype("Float64"))
    np.testing.assert_array_equal(got, gsp.fill(L, frame.to_numpy()))


@parametrize_with_checks([GraphImputer()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_in_a_pipeline(rng):
    past, future = draw(rng), draw(rng)
    pipeline = make_pipeline(GraphImputer(L), LinearRegression())
    pipeline.fit(hide(past, rng), past.sum(1))
    assert pipeline.score(hide(future, rng), future.sum(1)) > 0.99


@pytest.mark.slow
def test_stations_never_read_get_the_prior_of_their_coordinates(rng):
    """It lies between the graph of nearest neighbours, and kriging with the true covariance."""
    covariance = np.exp(-np.linalg.norm(points[:, None] - points, axis=-1) / np.ptp(points))
    truth = rng.multivariate_normal(np.zeros(N), covariance, T)
    unread = np.arange(N) % 5 == 0
    given = np.where(unread, np.nan, truth)
    gain = np.linalg.solve(covariance[~unread][:, ~unread], covariance[~unread][:, unread])
    got = gsp.fill_labelled(pd.DataFrame(given, TIMES, NAMES), STATIONS).values.to_numpy()
    by_graph = gsp.fill(gsp.laplacian(gsp.knn_graph(points)), given).values
    ours, nearest, best = (
        np.sqrt(np.mean((a - truth[:, unread]) ** 2))
        for a in (got[:, unread], by_graph[:, unread], truth[:, ~unread] @ gain)
    )
    assert best < ours < nearest

"""Maps from stations, against kriging's formulas and against fields whose law is known."""

import jax
import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray
import xarray as xr
from scipy.spatial.distance import cdist

import gsp_jax as gsp
from gsp_jax.app.main import main
from gsp_jax.recovery.conditioning import LARGEST_DENSE

pytestmark = pytest.mark.usefixtures("float32")
N = 60
XY = np.random.default_rng(0).random((N + 200, 2))
COV = np.exp(-cdist(XY, XY) / 0.4) + 0.02 * np.eye(len(XY))


def hill(x, y):
    return np.sin(9 * x) * np.cos(7 * y)


SITES = pd.DataFrame({"x": XY[:, 0], "y": XY[:, 1], "height": hill(*XY.T)}).rename(
    index="s{}".format
)
STATIONS, PLACES = SITES[:N], SITES[N:]


def draw(rng, times=6, slope=3):
    field = rng.normal(size=(times, len(XY))) @ np.linalg.cholesky(COV).T
    days = pd.date_range("2024", periods=times)
    return pd.DataFrame(20 + field + slope * hill(*XY.T), days, SITES.index)


def kriged(cov, drift, y, seen, new):
    """Universal kriging, by its saddle-point system."""
    count = drift.shape[1]
    system = np.block(
        [[cov[np.ix_(seen, seen)], drift[seen]], [drift[seen].T, np.zeros((count, count))]]
    )
    right = np.vstack([cov[np.ix_(seen, new)], drift[new].T])
    weights = np.linalg.solve(system, right)
    return y[seen] @ weights[:-count], cov.diagonal()[new] - np.sum(weights * right, 0)


def test_near_the_ideal_with_honest_bars_whatever_else_is_asked_for(rng):
    truth = draw(rng, 30)
    table = truth.iloc[:, :N].mask(rng.random((30, N)) < 0.1)
    values, std = gsp.interpolate(table, STATIONS, PLACES, ["height"])
    drift, new = np.c_[np.ones(len(XY)), hill(*XY.T)], np.arange(N, len(XY))
    ideal = [kriged(COV, drift, y, np.flatnonzero(~np.isnan(y)), new)[0] for y in table.to_numpy()]
    errors = (values - truth.iloc[:, N:]).to_numpy()
    assert errors.std() < 1.05 * (ideal - truth.to_numpy()[:, N:]).std()
    assert 0.92 < np.mean(abs(errors) <= 1.96 * std.to_numpy()) < 0.98
    few = gsp.interpolate(table, STATIONS, PLACES[::-7], ["height"]).values
    np.testing.assert_allclose(few, values[few.columns], rtol=1e-6)


def test_a_useless_covariate_costs_nothing_and_a_far_place_is_named(rng):
    truth, places = draw(rng, slope=0), PLACES.copy()
    places.iloc[3, 2] = 40
    with pytest.warns(UserWarning, match="'height' is far outside.*40 at position 3"):
        with_it = gsp.interpolate(truth.iloc[:, :N], STATIONS, places, "height").values
    without = gsp.interpolate(truth.iloc[:, :N], STATIONS, places).values
    errors = [(a - truth)[places.index[4:]].to_numpy().std() for a in (with_it, without)]
    assert errors[0] < 1.02 * errors[1]


@pytest.mark.slow
def test_rain_twins_an_empty_time_and_very_few_stations(rng):
    rain = (draw(rng, slope=0) - 20).clip(lower=0).iloc[:, :N] ** 2
    twins = STATIONS.copy()
    twins.iloc[1], rain.iloc[2], rain.iloc[3] = twins.iloc[0], 0, np.nan
    with pytest.warns(UserWarning, match="no reading, whose maps are empty: 1"):
        values, std = gsp.interpolate(rain, twins, PLACES)
    assert values.min(axis=None) >= 0 and values.isna().sum(axis=1).tolist() == [0, 0, 0, 200, 0, 0]
    assert not values.iloc[2].any() and (std.iloc[2] > 0).all()
    values, std = gsp.interpolate(pd.Series({"s0": 1.0, "s1": 3.0}), STATIONS, PLACES)
    assert values.between(0.9, 3.1).all() and (std > 0.3).all()


@pytest.mark.slow
def test_draws_and_quantiles_follow_the_kriged_law_whatever_else_is_asked_for(rng, monkeypatch):
    monkeypatch.setattr("gsp_jax.mapping.map._FEWEST_PLACES", 32)
    monkeypatch.setattr("gsp_jax.mapping.map._CHUNK", 32)
    truth, key = -np.exp(draw(rng) / 9), jax.random.key(0)
    table, near = truth.iloc[:, :N].mask(rng.random((6, N)) < 0.3), PLACES[:40] / 4
    arguments = table, STATIONS, near, "height"
    mean, std = gsp.interpolate(*arguments)
    drawn = gsp.interpolate(*arguments, draws=300, key=key).values
    z = ((drawn.to_numpy().reshape(300, 6, -1)) - mean.to_numpy()) / std.to_numpy()
    assert abs(z.mean()) < 0.05 and z.std() == pytest.approx(1, abs=0.04)
    low, high = (
        gsp.interpolate(*arguments, quantiles=[0.1, 0.9]).values.to_numpy().reshape(2, 6, -1)
    )
    tables = drawn.to_numpy().reshape(300, 6, -1)
    assert [np.mean(tables < a) for a in (low, high)] == pytest.approx([0.1, 0.9], abs=0.02)
    assert z.mean(-1).std() > 2 / 40**0.5  # Neighbours err together.
    few = gsp.interpolate(table, STATIONS, near[::-7], "height", draws=300, key=key).values
    np.testing.assert_allclose(few, drawn[few.columns], rtol=1e-5)
    with pytest.raises(ValueError, match="need key="):
        gsp.interpolate(*arguments, draws=2)


def test_quantiles_and_draws_of_rain_are_never_negative(rng):
    rain = (draw(rng, slope=0) - 20).clip(lower=0).iloc[:, :N] ** 2
    low, median = gsp.interpolate(rain, STATIONS, 0.1, quantiles=[0.05, 0.5]).values
    assert low.min() == 0 and (low <= median).all() and median.max() > 0
    drawn = gsp.interpolate(rain, STATIONS, 0.1, draws=3, key=jax.random.key(0)).values
    assert drawn.dims == ("draw", "time", "y", "x") and drawn.min() == 0


@pytest.mark.slow
def test_many_stations_on_a_globe_go_by_tiles_and_do_as_well_as_kriging(rng, monkeypatch):
    monkeypatch.setitem(LARGEST_DENSE, "map", 100)
    points = rng.normal(size=(1500, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    x, y, z = points.T
    sites = pd.DataFrame({"lat": np.degrees(np.arcsin(z)), "lon": np.degrees(np.arctan2(y, x))})
    sites["height"], r = rng.normal(size=1500), cdist(points, points) / 0.3
    cov = (1 + r) * np.exp(-r) + 0.05 * np.eye(1500)
    truth = -np.linalg.cholesky(cov) @ rng.normal(size=1500) + 2 * sites.height
    seen, new = np.arange(1000), np.arange(1000, 1500)
    arguments = truth[:1000], sites[:1000], sites[1000:], "height"
    drawn, std = gsp.interpolate(*arguments, draws=20, key=jax.random.key(0))
    ideal = kriged(cov, np.c_[np.ones(1500), sites.height], truth.to_numpy(), seen, new)[0]
    errors = drawn.mean() - truth[1000:]
    assert errors.std() < 1.1 * (ideal - truth[1000:]).std()
    assert 0.9 < np.mean(abs(errors) <= 1.96 * std) < 0.99
    assert (drawn.std() / std).mean() == pytest.approx(1, abs=0.1)


def test_the_date_line_is_no_barrier(rng):
    truth, results = draw(rng, slope=0), []
    for east in (10, 179.5):
        sites = pd.DataFrame({"lat": 40 + SITES.y, "lon": (east + SITES.x + 180) % 360 - 180})
        results.append(gsp.interpolate(truth.iloc[:, :N], sites[:N], sites[N:]).values)
    np.testing.assert_allclose(*results, atol=0.05)


def terrain():
    """In metres of UTM zone 32, north at the top, with a corner that has no data."""
    axis = np.linspace(0, 1, 101)
    coordinates = {"y": 5.2e6 + 5e4 * axis[::-1], "x": 4.5e5 + 5e4 * axis}
    height = xr.DataArray(hill(axis, axis[::-1, None]), coordinates, name="height")
    height[:1, :1] = np.nan
    to_degrees = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform
    lon, lat = to_degrees(4.5e5 + 5e4 * SITES.x, 5.2e6 + 5e4 * SITES.y)
    return height.rio.write_crs(32632), pd.DataFrame({"lat": lat, "lon": lon}, SITES.index)


def assert_follows(values, truth):
    """A map on the terrain, at the places' cells."""
    cells = {"x": 4.5e5 + 5e4 * PLACES.x, "y": 5.2e6 + 5e4 * PLACES.y}
    found = values.sel(
        {axis: xr.DataArray(a.to_numpy()) for axis, a in cells.items()}, method="nearest"
    )
    assert (found.to_numpy() - truth.to_numpy()[..., N:]).std() < 0.65  # With no height, 0.85.


def test_a_projected_raster_is_read_at_the_stations_and_may_be_lazy(rng):
    (height, degrees), truth = terrain(), draw(rng)
    values, std = gsp.interpolate(truth.iloc[:, :N], degrees[:N], height.chunk(60), "height")
    assert values.chunks and values.dims == ("time", "y", "x") and values.rio.crs == 32632
    assert_follows(values := values.compute(), truth)
    assert values.isnull().sum() == std[:1].isnull().sum() * 6 == 6
    with pytest.raises(ValueError, match="no stated CRS"):
        gsp.interpolate(truth.iloc[:, :N], degrees[:N], height.drop_vars("spatial_ref"))


@pytest.mark.slow
def test_the_command_writes_a_geotiff_netcdf_and_a_table(rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (height, degrees), truth = terrain(), draw(rng)
    height.rio.to_raster("dem.tif")
    degrees[:N].join(SITES.height).rename_axis("station").to_csv("stations.csv")
    degrees[N:].join(SITES.height).rename_axis("name").to_csv("places.csv")
    truth.iloc[:, :N].rename_axis("date").to_csv("readings.csv")
    degrees[:N].assign(zinc=truth.iloc[0]).to_csv("soils.csv", index=False)
    common = "map readings.csv --stations stations.csv --covariate height"

    assert main(f"{common} --places dem.tif --out map.tif --plot map.png".split()) == 0
    assert "by inverse distance" in capsys.readouterr().out
    with rioxarray.open_rasterio("map.tif") as image:
        assert image.rio.crs == 32632 and image.attrs["gsp_jax_format"] == 1
        assert_follows(image, truth)

    assert main(f"{common} --places places.csv --out map.csv --plot map.png".split()) == 0
    lines = pd.read_csv("map.csv", parse_dates=["time"])
    assert (lines.pivot(index="time", columns="place", values="value") - truth).std(
        axis=1
    ).mean() < 0.65

    flags = "map soils.csv --value-column zinc --places dem.tif --covariate height --out map.nc"
    assert main([*flags.split(), "--quantiles", "0.9", "--draws", "1"]) == 0
    with xr.open_dataset("map.nc", decode_coords="all") as data:
        assert data.zinc_std.rio.crs == 32632 and data.gsp_jax_format == 1
        assert_follows(data.zinc, truth.iloc[0])
        assert ((data["zinc_q0.9"] - data.zinc) / data.zinc_std).mean() == pytest.approx(1.28, 0.05)
        assert 0.7 < ((data.zinc_draw1 - data.zinc) / data.zinc_std).std() < 1.3
    assert main("map soils.csv --value-column zinc --resolution 0.05 --out map.nc".split()) == 0
    assert main("map soils.csv --value-column zinc --resolution 1e-7 --out map.nc".split()) == 1


def test_the_command_keeps_a_model_and_asks_it_questions(rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table, stations = draw(rng).iloc[:, :N], STATIONS.assign(error=np.arange(N) % 2 / 5)
    places = PLACES.assign(side=np.where(PLACES.x < 0.5, "west", "east"))
    stations.rename_axis("station").to_csv("stations.csv")
    places.rename_axis("name").to_csv("places.csv")
    table.rename_axis("date").to_csv("season.csv")
    table[2:3].rename_axis("date").to_csv("day.csv")
    asked = "--places places.csv --above 19,21 --zones side --no-nugget"
    fit = f"map season.csv --stations stations.csv --covariate height --noise error {asked}"
    assert main(f"{fit} --save-model model.npz --out season_map.csv".split()) == 0
    assert "coefficient of height" in capsys.readouterr().out
    options = {"noise": "error", "nugget": False}
    want = gsp.interpolate(table, stations, places, "height", above=[19, 21], **options).values
    found = pd.read_csv("season_map.csv")
    np.testing.assert_allclose(found.value_above21, want.loc[21].to_numpy().ravel(), atol=1e-6)
    want = gsp.interpolate(table, stations, places, "height", zones="side", **options).std
    zones = pd.read_csv("season_map_zones.csv").pivot(index="time", columns="zone")
    np.testing.assert_allclose(zones.value_std, want, 1e-5)

    assert main(f"map day.csv --model model.npz {asked} --out day_map.csv".split()) == 0
    want = gsp.interpolate(table[2:3], None, places, model=gsp.load_model("model.npz")).values
    np.testing.assert_allclose(pd.read_csv("day_map.csv").value, want.iloc[0], 1e-6)
    flags = "place day.csv --model model.npz --candidates places.csv --count 2 --out plan.csv"
    assert main(flags.split()) == 0 and len(pd.read_csv("plan.csv")) == 2
    assert main("fill day.csv --model model.npz --out filled.csv".split()) == 1
    assert "which is for gsp-jax map" in capsys.readouterr().err


def test_new_sites_lower_the_whole_maps_error_as_much_as_promised(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    STATIONS.rename_axis("station").to_csv("stations.csv")
    (PLACES * [2, 1, 1]).rename_axis("name").to_csv("places.csv")  # Half lie east of all stations.
    draw(rng, 30, slope=0).iloc[:, :N].rename_axis("date").to_csv("readings.csv")
    flags = "place readings.csv --stations stations.csv --candidates places.csv --count 6"
    assert main([*flags.split(), "--out", "plan.csv"]) == 0
    plan, xy = pd.read_csv("plan.csv"), np.vstack([XY[:N], XY[N:] * [2, 1]])
    cov, picks = (
        np.exp(-cdist(xy, xy) / 0.4) + 0.02 * np.eye(len(xy)),
        SITES.index.get_indexer(plan.station),
    )

    def rmse(new):
        seen, zeros = np.r_[:N, new], np.zeros(len(xy))
        return (
            kriged(cov, np.ones((len(xy), 1)), zeros, seen, np.arange(N, len(xy)))[1].mean() ** 0.5
        )

    assert rmse(picks) < min(
        rmse(rng.choice(range(N, len(xy)), 6, replace=False)) for _ in range(30)
    )
    assert plan.expected_rmse.iloc[-1] == pytest.approx(rmse(picks), rel=0.1)


@pytest.mark.slow
def test_ripples_that_only_close_stations_show_are_not_taken_for_noise(rng):
    x, y = rng.random((2, 2200))
    sites, truth = pd.DataFrame({"x": x, "y": y}), pd.Series(3 * hill(x, y) + hill(9 * x, 9 * y))
    got = gsp.interpolate(truth[:2000], sites[:2000], sites[2000:]).values
    nearest = truth.to_numpy()[cdist(sites[2000:], sites[:2000]).argmin(1)]
    assert np.std(got - truth[2000:]) < 0.7 * np.std(nearest - truth[2000:])


@pytest.mark.precision
def test_a_field_without_noise_and_with_a_strong_covariate_is_not_lost_to_rounding():
    truth = 25 - 6 * SITES.height + np.sin(4 * SITES.x)
    values, std = gsp.interpolate(truth[:N], STATIONS, PLACES, covariates=["height"])
    errors = abs(values - truth[N:])
    assert errors.mean() < 0.01 and (errors < 1.96 * std).mean() > 0.9


@pytest.mark.parametrize("noise", [0.003, 0.03, 0.3])
def test_a_map_hardly_depends_on_jaxs_precision(rng, noise):
    readings = 25 - 6 * STATIONS.height + np.sin(4 * STATIONS.x) + rng.normal(0, noise, N)
    values, std = gsp.interpolate(readings, STATIONS, PLACES, covariates=["height"])
    with jax.enable_x64():
        exact, exact_std = gsp.interpolate(readings, STATIONS, PLACES, covariates=["height"])
    assert (abs(values - exact) < 0.05 * exact_std).all()
    np.testing.assert_allclose(std, exact_std, 0.05)

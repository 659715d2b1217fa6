"""Maps of a plane that is known everywhere, against pyproj, rasterio and shapely."""

import signal
import subprocess
import sys
from pathlib import Path

import geopandas
import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from command import advice

import gsp_jax as gsp
from gsp_jax.app.main import main

rng = np.random.default_rng(0)
LON, LAT = 8 + rng.random(40), 46 + rng.random(40)
AT = pd.DataFrame({"name": ["A", "B", "B"], "lat": [46.2, 46.5, 46.7], "lon": [8.3, 8.8, 8.4]})
CLOSE = 0.2  # The plane spans 15, and the readings' noise is 0.05.


def plane(lon, lat):
    return 10 * (lon - 8) + 5 * (lat - 46)


def height(lon, lat):
    return 1000 + 400 * np.sin(23 * lon) * np.cos(19 * lat)


def to(crs, lon, lat, direction="FORWARD"):
    way = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    return way.transform(lon, lat, direction=direction)


SURVEY = pd.DataFrame({"station": [f"P{i}" for i in range(40)], "lat": LAT, "lon": LON})
SURVEY["v"] = (plane(LON, LAT) + 0.05 * rng.normal(size=40)).round(3)
X, Y = to(2056, LON, LAT)
PROJECTED = SURVEY.drop(columns=["lat", "lon"]).assign(x=X.round(), y=Y.round())


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs `map` in a folder that has s.csv and at.csv. Returns what it says."""
    monkeypatch.chdir(tmp_path)
    SURVEY.to_csv("s.csv", index=False)
    AT.to_csv("at.csv", index=False)

    def command(line, status=0):
        assert main(["map", *(line.split() if isinstance(line, str) else line)]) == status, (
            capsys.readouterr()
        )
        said = capsys.readouterr()
        return said.err or said.out

    return command


def raster(crs, function=height, size=300):
    """It covers the stations."""
    x, y = to(crs, [7.9, 9.1, 7.9, 9.1], [45.9, 45.9, 47.1, 47.1])
    x, y = np.linspace(min(x), max(x), size), np.linspace(max(y), min(y), size)
    values = function(*to(crs, *np.meshgrid(x, y), "INVERSE"))
    return xr.DataArray(values, {"y": y, "x": x}).rio.write_crs(crs)


def assert_is_the_plane(path="out.csv"):
    out = pd.read_csv(path)
    np.testing.assert_allclose(out["v"], plane(AT.lon, AT.lat), atol=CLOSE)
    assert out["place"].tolist() == AT["name"].tolist()


def error_where_gdal_puts_it(path, truth=plane):
    with rasterio.open(path) as file:
        x, y = rasterio.transform.xy(file.transform, *np.indices(file.shape).reshape(2, -1))
        lon, lat = to(file.crs.to_wkt(), x, y, "INVERSE")
        inside = (abs(lon - 8.5) < 0.4) & (abs(lat - 46.5) < 0.4)
        return abs(file.read(1).ravel() - truth(lon, lat))[inside].max()


def sexagesimal(name, degrees):
    parts = degrees // 1, degrees % 1 * 60 // 1, degrees * 60 % 1 * 60
    return {f"{name}_{u}": p for u, p in zip(("deg", "min", "sec"), parts, strict=True)}


def csv(table, **options):
    return table.to_csv(index=False, **options)


DAYS = pd.date_range("2021", periods=40).strftime("%Y-%m-%d")
ROWS = csv(SURVEY).splitlines(True)
NUMBERS = csv(SURVEY[["lat", "lon", "v"]], sep=" ", header=False)
SURVEYS = {
    "no flag": (csv(SURVEY), ""),
    "a date for each sample": (csv(SURVEY.assign(date=DAYS)), ""),
    "dates that are ignored": (csv(SURVEY.assign(date=DAYS)), "--ignore-column date"),
    "units and totals": ("".join([ROWS[0], ",deg,deg,K\n", *ROWS[1:], "Mean,46.5,8.5,99\n"]), ""),
    "headings in a comment": ("# lat, lon, v\n" + NUMBERS, "--value-column v"),
    "replicates": (csv(pd.concat([SURVEY, SURVEY[:5]])), "--value-column v"),
    "chosen lines": (
        csv(pd.concat([SURVEY.assign(depth="top"), SURVEY.assign(v=0, depth="deep")])),
        "--value-column v --where depth=top",
    ),
    "a parameter": (
        csv(pd.concat([SURVEY.assign(parameter="v"), SURVEY.assign(v=0, parameter="w")])).replace(
            ",v,", ",value,", 1
        ),
        "--variable v",
    ),
    "minutes and seconds": (
        csv(SURVEY[["v"]].assign(**sexagesimal("lat", LAT), **sexagesimal("lon", LON))),
        "--value-column v",
    ),
    "thousands": (
        "x;y;v\n"
        + "".join(
            f"{x:,.0f};{y:,.0f}".replace(",", ".") + f";{v:.2f}\n".replace(".", ",")
            for x, y, v in zip(*to(21781, LON, LAT), SURVEY.v, strict=True)
        ),
        "--value-column v --crs EPSG:21781",
    ),
    "other headings": (
        csv(PROJECTED.rename(columns={"x": "E", "y": "N"})),
        "--x-column E --y-column N --crs 2056",
    ),
}


@pytest.mark.parametrize("kind", SURVEYS)
def test_a_survey_makes_one_map(run, kind):
    text, flags = SURVEYS[kind]
    Path("s.csv").write_text(text)
    run(f"s.csv --places at.csv --out out.csv {flags}")
    assert_is_the_plane()


def test_a_survey_in_a_workbook_in_two_files_or_in_python(run):
    with pd.ExcelWriter("s.xlsx") as book:
        SURVEY.assign(v=0).to_excel(book, sheet_name="May", index=False)
        SURVEY[["station", "v"]][::-1].to_excel(book, sheet_name="June", index=False)
    run("s.xlsx --sheet June --stations s.csv --value-column v --places at.csv --out out.csv")
    assert_is_the_plane()
    values = gsp.interpolate(SURVEY, None, AT, value="v").values
    np.testing.assert_allclose(values, [plane(AT.lon, AT.lat)], atol=CLOSE)


def test_times_under_a_strange_heading_are_not_pooled_in_silence():
    twice = pd.concat([SURVEY.assign(obs=20200101), SURVEY.assign(obs=20200102, v=SURVEY.v + 9)])
    twice = twice.reset_index(drop=True)
    values = gsp.interpolate(twice, None, AT, value="v").values
    np.testing.assert_allclose(values.diff().iloc[1], 9, atol=CLOSE)
    with pytest.warns(UserWarning, match="count as further readings: 40"):
        gsp.interpolate(twice.assign(obs=twice.obs % 10), None, AT, value="v")


@pytest.mark.parametrize(
    "table",
    [
        SURVEY.rename(columns={"lon": "Longitude (°W)"}),
        SURVEY.assign(side="W")[["station", "lat", "lon", "side", "v"]],
    ],
)
def test_a_hemisphere_beside_the_number_is_heeded(run, table):
    table.to_csv("s.csv", index=False)
    AT.assign(lon=-AT.lon).to_csv("at.csv", index=False)
    run("s.csv --value-column v --places at.csv --out out.csv")
    assert_is_the_plane()
    values = gsp.interpolate(table.v, table, AT.assign(lon=-AT.lon)).values
    np.testing.assert_allclose(values, plane(AT.lon, AT.lat), atol=CLOSE)


@pytest.mark.parametrize("ending", [".geojson", ".gpkg", ".shp"])
def test_points_come_from_gis_files_and_go_back(run, ending):
    for name, table, crs in (("s", SURVEY, 2056), ("at", AT, 32632)):
        points = geopandas.points_from_xy(table.lon, table.lat, crs=4326)
        frame = geopandas.GeoDataFrame(table.drop(columns=["lat", "lon"]), geometry=points)
        frame.to_crs(4326 if ending == ".geojson" else crs).to_file(name + ending)
    out = "out.geojson" if ending == ".shp" else f"out{ending}"
    run(f"s{ending} --places at{ending} --out {out}")
    back = geopandas.read_file(out).to_crs(4326)
    np.testing.assert_allclose(back.v, plane(back.geometry.x, back.geometry.y), atol=CLOSE)
    stations, places = (geopandas.read_file(name + ending) for name in ("s", "at"))
    values = gsp.interpolate(stations.v, stations, places).values
    np.testing.assert_allclose(values, plane(AT.lon, AT.lat), atol=CLOSE)


@pytest.mark.parametrize("crs", [2056, "EPSG:2056", pyproj.CRS(2056).to_wkt(), 32632])
def test_tables_and_models_are_converted_between_systems(crs):
    stations, places = PROJECTED.copy(), pd.DataFrame(np.c_[to(crs, AT.lon, AT.lat)])
    places.columns, stations.attrs["crs"], places.attrs["crs"] = ["x", "y"], "EPSG:2056", crs
    model = gsp.fit_map(SURVEY.v, stations)
    for arguments in ((stations, places, None), (SURVEY, AT, model), (None, places, model)):
        values = gsp.interpolate(SURVEY.v, *arguments[:2], model=arguments[2]).values
        np.testing.assert_allclose(values, plane(AT.lon, AT.lat), atol=CLOSE)


POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


@pytest.mark.parametrize("kind", ["kilometres", "rotated pole", "grads", "degrees too"])
def test_a_grid_in_any_system_gets_the_map_of_its_places(run, kind):
    crs = {"rotated pole": pyproj.CRS.from_cf(POLE), "grads": 4807}.get(kind, 32632)
    grid = raster(crs, plane, 12).rename("truth")
    if kind == "kilometres":
        grid = grid.assign_coords({n: (n, grid[n].values / 1000, {"units": "km"}) for n in "xy"})
    if kind == "degrees too":
        lon, lat = to(crs, *np.meshgrid(grid.x, grid.y), "INVERSE")
        grid = grid.assign_coords(lon=(grid.dims, lon), lat=(grid.dims, lat))
    grid.to_netcdf("grid.nc")
    run("s.csv --places grid.nc --out out.nc")
    with xr.open_dataset("out.nc") as out:
        np.testing.assert_allclose(out.v[2:-2, 2:-2], grid[2:-2, 2:-2], atol=CLOSE)
    if kind != "rotated pole":
        run("s.csv --places grid.nc --out out.tif")
        assert error_where_gdal_puts_it("out.tif") < CLOSE


def test_a_resolution_takes_a_crs_and_an_extent(run):
    PROJECTED.to_csv("xy.csv", index=False)
    for readings in ("xy.csv", "s.csv"):
        run(f"{readings} --crs EPSG:2056 --resolution 4000 --out out.tif")
        assert error_where_gdal_puts_it("out.tif") < CLOSE
    run("s.csv --resolution 0.1 --extent 8.2,46.1,8.7,46.9 --out out.tif")
    with rasterio.open("out.tif") as file:
        np.testing.assert_allclose(file.bounds, [8.2, 46.1, 8.7, 46.9])
    SURVEY.assign(lon=(LON - 8.5) % 360).to_csv("s.csv", index=False)
    run("s.csv --resolution 0.25 --out out.csv")
    assert pd.read_csv("out.csv").longitude.abs().max() == 0.5


def test_covariates_come_from_rasters_of_their_own(run):
    def wet(lon, lat):
        return height(lat, lon) / 400

    def truth(lon, lat):
        return plane(lon, lat) - 0.01 * height(lon, lat) + 2 * wet(lon, lat)

    table = SURVEY.assign(v=SURVEY.v + truth(LON, LAT) - plane(LON, LAT))
    table.to_csv("s.csv", index=False)
    raster(3035, size=900).rio.to_raster("dem.tif")
    bands = xr.concat([raster(32632, f, 900) for f in (wet, height)], "band")
    bands.assign_attrs(long_name=("v", "height")).rio.to_raster("bands.tif")
    raster(4326, plane, 15).rio.to_raster("area.tif")
    for covariates in ("dem.tif --covariate v=bands.tif:1", "bands.tif"):
        run(f"s.csv --value-column v --places area.tif --out out.tif --covariate {covariates}")
        assert error_where_gdal_puts_it("out.tif", truth) < 0.5
    rasters = {"height": raster(3035, size=900), "wet": raster(32632, wet, 900)}
    values = gsp.interpolate(table.v, table, AT, rasters).values
    np.testing.assert_allclose(values, truth(AT.lon, AT.lat), atol=0.5)


@pytest.mark.parametrize("stack", ["radar.nc", "radar.tif"])
def test_a_stack_is_matched_to_the_readings_by_date(run, stack):
    def shower(day):
        return lambda lon, lat: height(lon + day, lat) / 100

    days = pd.date_range("2024-03-01", periods=4, name="time")
    readings = np.array([SURVEY.v + shower(day)(LON, LAT) for day in (1, 2)])
    pd.DataFrame(readings, days[1:3], SURVEY.station).to_csv("r.csv")
    radar = xr.concat([raster(32632, shower(d), 600) for d in range(4)], days + pd.Timedelta("12h"))
    if stack.endswith(".nc"):
        radar[::-1].rename("rain").to_netcdf(stack)
    else:
        radar.assign_attrs(long_name=tuple(days.strftime("%Y-%m-%d"))).rio.to_raster(stack)
    run(f"r.csv --stations s.csv --places at.csv --covariate {stack} --out out.csv")
    truth = [plane(AT.lon, AT.lat) + shower(day)(AT.lon, AT.lat) for day in (1, 2)]
    np.testing.assert_allclose(pd.read_csv("out.csv").value, np.ravel(truth), atol=0.5)


def test_a_raster_is_read_only_in_its_own_cells():
    grid = xr.DataArray(rng.random((3, 3)), {"y": [5.0, 15, 25], "x": [5.0, 15, 25]}, name="e")
    stations = pd.DataFrame({"x": [*rng.uniform(0, 30, 9), 34], "y": rng.uniform(0, 30, 10)})
    with pytest.warns(UserWarning, match="for want of 'e': 1, at '9'"):
        gsp.interpolate(stations.y, stations, grid, "e")


def test_polygons_are_zones_and_a_mask_and_far_cells_are_blank(run):
    boxes = [shapely.box(8.2, 46.2, 8.8, 46.8), shapely.box(8.2, 46.2, 8.4, 46.4)]  # Nested.
    zones = geopandas.GeoDataFrame({"basin": ["whole", "upper"]}, geometry=boxes, crs=4326)
    zones.to_crs(2056).to_file("zones.gpkg")
    run("s.csv --resolution 0.013 --zones zones.gpkg --mask zones.gpkg --out out.csv")
    means, out = pd.read_csv("out_zones.csv", index_col="zone").v, pd.read_csv("out.csv")
    assert means.to_dict() == pytest.approx({"whole": 7.5, "upper": 4.5}, abs=CLOSE)
    margin = 0.3 - np.maximum(abs(out.longitude - 8.5), abs(out.latitude - 46.5))
    assert out.v[margin > 0.003].notna().all() and out.v[margin < -0.003].isna().all()
    in_python = gsp.interpolate(SURVEY.v, SURVEY, 0.013, zones=zones).values
    np.testing.assert_allclose(in_python[means.index], means, atol=0.02)

    run("s.csv --resolution 0.05 --max-distance 6 --out out.csv")
    out, sphere = pd.read_csv("out.csv"), pyproj.Geod(a=6371, f=0)
    pairs = np.broadcast_arrays(out[["longitude"]].values, out[["latitude"]].values, LON, LAT)
    assert ((sphere.inv(*pairs)[2].min(1) > 6) == out.v.isna()).all() and out.v.isna().any()


def faulty_files():
    dem = raster(3035)
    dem.rio.to_raster("dem.tif")
    dem.where(dem < 1390, -9999).rio.to_raster("holes.tif")
    SURVEY.assign(dem=height(LON, LAT) / 0.3048).to_csv("feet.csv", index=False)
    SURVEY.rename(columns={"lat": "Y", "lon": "X"}).to_csv("xy.csv", index=False)
    SURVEY.assign(unit=["C", "F"] * 20).to_csv("mixed.csv", index=False)
    uneven = {"lat": 46 + np.linspace(0, 1, 9) ** 2, "lon": np.linspace(8, 9, 9)}
    xr.Dataset(coords=uneven).to_netcdf("uneven.nc")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("feet.csv --places at.csv --covariate dem.tif", "'dem' differs between the stations"),
        ("s.csv --places at.csv --covariate holes.tif", "-9999 looks like a fill value"),
        ("s.csv --places at.csv --covariate dme.tif", "there is no file dme.tif"),
        ("xy.csv --places dem.tif", "stations lie far from the places"),
        ("mixed.csv --places at.csv", "'unit' holds 'C', 'F', which do not mix"),
        ("s.csv --resolution 1000", "1000 is taken in degrees"),
        ("s.csv --resolution 0.1 --crs UTM32N", "the CRS 'UTM32N' is not known"),
        ("s.csv --places uneven.nc --out out.tif", "even spacing"),
        ("s.csv --resolution 0.1 --out out.kml", "not as .kml"),
        ("s.csv --resolution 0.1 --mask at.csv", "must hold polygons"),
    ],
)
def test_what_would_give_a_wrong_map_is_refused_before_the_fit(run, monkeypatch, line, cause):
    faulty_files()
    monkeypatch.delattr("gsp_jax.labelled.records.fit_model")
    assert cause in run(f"--out out.csv --value-column v {line}", 1)
    assert not list(Path().glob("*out*"))


def test_what_is_doubtful_is_said(run):
    faulty_files()
    line = "s.csv --value-column v --places at.csv --out out.csv"
    run(
        [
            *f"{line} --covariate holes.tif".split(),
            *advice(run(f"{line} --covariate holes.tif", 1))[0],
        ]
    )
    assert "--sheet is not used" in run(f"{line} --sheet 2")
    assert "--crs is not used" in run(f"{line} --crs EPSG:2056")
    pd.concat([SURVEY, pd.DataFrame([["lost", 0, 0, 99]], columns=SURVEY.columns)]).to_csv(
        "s.csv", index=False
    )
    assert "left out as having no position: 'lost'" in run(line)
    assert_is_the_plane()
    SURVEY.assign(copy=SURVEY.v).to_csv("s.csv", index=False)
    AT.assign(copy=5).to_csv("at.csv", index=False)
    assert "too good to be true" in run(f"{line} --covariate copy")


def test_a_map_has_the_readings_name_and_unit_and_follows_cf(run):
    times = pd.date_range("2020", periods=3, name="time")
    located = {"time": times, "lat": ("station", LAT), "lon": ("station", LON)}
    data = xr.DataArray(SURVEY.v.values + [[0], [1], [2]], located, ("time", "station"), "tas")
    data.attrs = {"units": "K", "standard_name": "air_temperature"}
    east = "lon", np.linspace(8, 9, 5), {"units": "degrees_east", "bounds": "lon_bnds"}
    grid = xr.Dataset(coords={"lat": np.linspace(46, 47, 5), "lon": east})
    values, std = gsp.interpolate(data, None, grid)
    assert (values.name, values.attrs, std.units) == ("tas", data.attrs, "K")
    assert gsp.interpolate(data, None, grid, above=5).values.attrs == {"units": "1"}

    data.to_netcdf("tas.nc")
    grid.assign(lon_bnds=(("lon", "two"), east[1][:, None] + [-0.125, 0.125])).to_netcdf("grid.nc")
    run("tas.nc --places grid.nc --out out.nc")
    with netCDF4.Dataset("out.nc") as file:
        assert file["tas"].units == file["tas_std"].units == "K"
        assert file["tas_std"].standard_name == "air_temperature standard_error"
        for name in ("time", "lat", "lon"):
            assert not {"_FillValue", "bounds"} & set(file[name].ncattrs())
            assert file[name].units and file[name].dtype != np.int64

    SURVEY.rename(columns={"v": "% clay"}).to_csv("s.csv", index=False)
    run("s.csv --resolution 0.2 --out out.nc")
    with netCDF4.Dataset("out.nc") as file:
        assert file["clay"].long_name == "% clay"
    run("s.csv --resolution 0.2 --name clay --units percent --out out.tif")
    with rasterio.open("out.tif") as file:
        assert (file.descriptions, file.units) == (("clay",), ("percent",))


def test_a_curvilinear_grid_keeps_its_coordinates_in_a_table(run):
    lon, lat = to(2056, *np.meshgrid([2.67e6, 2.68e6, 2.69e6], [1.13e6, 1.16e6]), "INVERSE")
    xr.Dataset(coords={"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}).to_netcdf("grid.nc")
    run("s.csv --places grid.nc --out out.csv")
    out = pd.read_csv("out.csv")
    np.testing.assert_allclose(out.v, plane(out.lon, out.lat), atol=CLOSE)


def test_sigterm_leaves_no_draft(run):
    program = """
import os, signal, sys
from gsp_jax.app.main import main
os.fsync = lambda _: signal.raise_signal(signal.SIGTERM)
sys.exit(main("map s.csv --places at.csv --out out.csv".split()))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True)
    assert done.returncode == 128 + signal.SIGTERM
    assert {path.name for path in Path().iterdir()} == {"s.csv", "at.csv"}

"""Files as pandas, openpyxl and xarray write them: only the gaps change."""

import datetime
import decimal
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from command import loaded, write_ones
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from gsp_jax.app.files.netcdf import copying, netCDF4, output
from gsp_jax.app.main import main

NAMES, TIMES = ["Bréhat", "007", "Min Tor", "d"], pd.date_range("2021-01-13", periods=40)
LATITUDE, LONGITUDE = [47, 47.5, 48, 47.2], [8, 8.3, 8.1, 9]
REMARKS = [
    "12",
    "007",
    " padded ",
    "a,b",
    'say "so"',
    "two\nlines",
    "-",
    "-3 °C",
    "TRUE",
    "1e5",
    "é",
]
IN_ONE_FOLDER = settings(max_examples=60, suppress_health_check=list(HealthCheck))
seeds = st.integers(0, 2**16)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, float32):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"id": NAMES, "lat": LATITUDE, "lon": LONGITUDE}).to_csv("stations.csv")


def weather(rng):
    values = 283 + rng.normal(size=(40, 1)).cumsum(0) + rng.normal(0, 0.2, (40, 4))
    values[1:-1][rng.random((38, 4)) < 0.15] = np.nan
    return values


@st.composite
def frames(draw):
    """A wide or long table that skips a time, and its columns of readings."""
    rng = np.random.default_rng(draw(seeds))
    frame = pd.DataFrame(weather(rng), TIMES.rename("time"), NAMES).drop(TIMES[7])
    frame = draw(
        st.sampled_from([frame, frame.round(1), frame.astype("f4"), frame.round().astype("Int32")])
    )
    if is_long := draw(st.booleans()):
        frame = frame.melt(var_name="station", ignore_index=False).dropna()
    frame = frame.reset_index()
    frame["remark"] = rng.choice(
        [*REMARKS, *["checked", "ok", "fan", "ice", "wet", "dry"], None], len(frame)
    )
    if is_long:
        frame["record"], frame["unit"], frame["ok"] = 2**60 + np.arange(len(frame)), "K", True
    return frame, ["value"] if is_long else NAMES


def fill_with_ones(name):
    out = name.replace("r.", "o.")
    write_ones(
        *loaded(["fill", name, "--stations", "stations.csv", "--out", out, "--add-times"])[:2], out
    )


@IN_ONE_FOLDER
@given(
    frames(),
    st.booleans(),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_text(table, index, sep, encoding):
    frame, readings = table
    dialect = {"sep": sep, "encoding": encoding}
    frame.to_csv("r.csv", index=index, decimal="," if sep == ";" else ".", **dialect)
    fill_with_ones("r.csv")
    before, after = (
        pd.read_csv(f, dtype=str, na_filter=False, **dialect) for f in ("r.csv", "o.csv")
    )
    assert len(after) > len(before) and (after[readings] != "").all(axis=None)
    gaps = (before == "") & before.columns.isin(readings)
    pd.testing.assert_frame_equal(after[: len(before)].mask(gaps, ""), before)


@settings(IN_ONE_FOLDER, max_examples=20)
@given(frames(), st.booleans(), seeds)
@pytest.mark.slow
def test_workbooks(table, index, seed):
    frame, readings = table
    frame.to_excel("r.xlsx", index=index)
    book, rng = openpyxl.load_workbook("r.xlsx"), np.random.default_rng(seed)
    odd = [datetime.datetime(2020, 2, 1, 3), datetime.time(4, 5), 12, 0.5, False, "#N/A", "#DIV/0!"]
    column = list(frame).index("remark") + 1 + index
    for row, value in zip(rng.permutation(len(frame)), odd, strict=False):
        book.active.cell(2 + row, column, value)
    book.active.cell(2, column, "=1+1").data_type = "s"
    book.save("r.xlsx")
    write_ones(
        *loaded(
            [
                "fill",
                "r.xlsx",
                "--stations",
                "stations.csv",
                "--out",
                "o.xlsx",
                "--add-times",
                "--ignore-column",
                "remark",
            ]
        )[:2],
        "o.xlsx",
    )
    before, after = (
        list(openpyxl.load_workbook(f).active.iter_rows()) for f in ("r.xlsx", "o.xlsx")
    )
    for old, new in zip(before, after, strict=False):
        for heading, a, b in zip(before[0], old, new, strict=True):
            if a.value is None:
                assert b.value == (1 if heading.value in readings else None)
            else:
                assert (a.value, a.data_type, a.number_format) == (
                    b.value,
                    b.data_type,
                    b.number_format,
                )
    assert TIMES[7] in [row[index].value for row in after[len(before) :]]


def test_a_workbook_keeps_the_seventeenth_digit():
    frame = pd.DataFrame(weather(np.random.default_rng(0)), TIMES, NAMES)
    frame.to_csv("r.csv")
    write_ones(
        *loaded(["fill", "r.csv", "--stations", "stations.csv", "--out", "o.xlsx"])[:2], "o.xlsx"
    )
    np.testing.assert_array_equal(pd.read_excel("o.xlsx", index_col=0), frame.fillna(1))


TIME_TYPES = {
    "plain": lambda t: t,
    "dates": lambda t: t.dt.date,
    "zoned": lambda t: t.dt.tz_localize("Asia/Kolkata"),
    "periods": lambda t: t.dt.to_period("D"),
    "numbers": lambda t: t.dt.strftime("%Y%m%d").astype("i4"),
    "text": lambda t: t.dt.strftime("%d.%m.%Y"),
}


@IN_ONE_FOLDER
@given(frames(), st.sampled_from(list(TIME_TYPES)), st.sampled_from(["none", "time", "shuffled"]))
@pytest.mark.slow
def test_parquet(table, time_type, index):
    frame, readings = table
    frame = frame.assign(time=TIME_TYPES[time_type](frame.time), tags=[[1, 2]] * len(frame))
    if "station" in frame:
        frame = frame.assign(price=decimal.Decimal("1.10")).astype(
            {"station": pd.CategoricalDtype(NAMES)}
        )
    frame = {
        "none": frame,
        "time": frame.set_index("time"),
        "shuffled": frame.sample(frac=1, random_state=0),
    }[index]
    frame.to_parquet("r.parquet")
    fill_with_ones("r.parquet")
    before, after = pq.read_table("r.parquet"), pq.read_table("o.parquet")
    assert after.column_names == before.column_names and after["time"].null_count == 0
    assert len(after["time"].to_pandas().unique()) == len(TIMES)
    for name, old, new in zip(
        before.column_names, before.columns, after[: len(before)].columns, strict=True
    ):
        is_widened = name in readings and pa.types.is_integer(old.type)
        assert new.type == (pa.float64() if is_widened else old.type)
        assert new.to_pylist() == (old.fill_null(1) if name in readings else old).to_pylist()
    if "record" in frame:
        assert list(pd.read_parquet("o.parquet").record[: len(frame)]) == list(frame.record)


PACKINGS = {
    "floats": {},
    "single": {"dtype": "f4", "_FillValue": -999.0},
    "packed": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 283.0, "_FillValue": 32766},
    "negative": {
        "dtype": "i2",
        "scale_factor": np.float32(-0.01),
        "add_offset": np.float32(300),
        "_FillValue": 32766,
    },
    "unsigned": {
        "dtype": "i2",
        "_Unsigned": "true",
        "scale_factor": np.float32(0.0025),
        "add_offset": np.float32(190),
        "_FillValue": -1,
    },
    "bytes": {
        "dtype": "u1",
        "scale_factor": 0.5,
        "add_offset": 220.0,
        "_FillValue": 255,
        "zlib": True,
    },
}
RANGES = ["none", "stored", "real", "real, whole", "stored ends"]


def station_file(seed, packing, limits, names, stations_first=True):
    """Returns the readings as xarray decodes them."""
    rng, encoding = np.random.default_rng(seed), dict(PACKINGS[packing])
    data = xr.DataArray(weather(rng), {"time": TIMES, "station": np.array(NAMES, object)}, name="t")
    data = data.assign_coords(lat=("station", LATITUDE), lon=("station", LONGITUDE))
    ends = np.array([data.min(), data.max()])
    stored = np.sort((ends - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1))
    stored = (
        np.array([np.floor(stored[0]), np.ceil(stored[1])])
        .astype(int)
        .astype(encoding.get("dtype", float))
    )
    data.attrs = {
        "none": {},
        "stored": {"valid_range": stored},
        "real": {"valid_range": np.float32(ends + [-0.6, 0.6])},
        "real, whole": {"valid_range": np.float32([150, 350])},
        "stored ends": {"valid_min": stored[0], "valid_max": stored[1]},
    }[limits]
    dataset = (data.T if stations_first else data).to_dataset()
    dataset = dataset.assign(
        owner=("station", np.array(REMARKS[:4], object)),
        count=("time", 2**60 + np.arange(40)),
        crs=0,
    )
    dataset.to_netcdf("r.nc", encoding={"t": encoding, "station": {"dtype": names}})
    return xr.load_dataset("r.nc")


def assert_only_gaps_changed(before):
    after, measured = xr.load_dataset("o.nc"), before.t.notnull().values
    xr.testing.assert_identical(
        after.drop_vars(["t", "t_std"]).drop_attrs(deep=False), before.drop_vars("t")
    )
    assert all(after[name].dtype == before[name].dtype for name in before.variables)
    np.testing.assert_array_equal(after.t.values[measured], before.t.values[measured])
    assert ((after.t_std.values == 0) == measured).all()
    with netCDF4.Dataset("o.nc") as file:
        assert not np.ma.is_masked(file["t"][:]) and not np.ma.is_masked(file["t_std"][:])
    assert abs(after.t - before.t.mean("station")).max() < 3


netcdf_files = st.tuples(
    seeds,
    st.sampled_from(list(PACKINGS)),
    st.sampled_from(RANGES),
    st.sampled_from([str, "S1"]),
    st.booleans(),
)


@settings(IN_ONE_FOLDER, max_examples=40)
@given(netcdf_files)
@pytest.mark.slow
def test_netcdf(recipe):
    before = station_file(*recipe)
    assert main(["fill", "r.nc", "--out", "o.nc"]) == 0
    assert_only_gaps_changed(before)


@settings(IN_ONE_FOLDER, max_examples=3)
@given(netcdf_files)
@example((0, "packed", "real", str, True))
@pytest.mark.slow
def test_netcdf_in_a_process_of_its_own(recipe):
    """A crash in a C library shows only there."""
    before = station_file(*recipe)
    command = [Path(sys.executable).with_name("gsp-jax"), "fill", "r.nc", "--out", "o.nc"]
    cache = {"JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir}
    subprocess.run(command, check=True, env=os.environ | cache)
    assert_only_gaps_changed(before)


def test_estimates_are_held_to_a_range_and_readings_are_not():
    before = station_file(0, "packed", "none", str)
    low, high = np.float32(before.t.quantile([0.2, 0.8])) + np.float32(0.005)
    with netCDF4.Dataset("r.nc", "a") as file:
        file["t"].setncattr("valid_range", np.float32([low, high]))
    assert main(["fill", "r.nc", "--out", "o.nc"]) == 0
    after, gaps = xr.load_dataset("o.nc").t.values, before.t.isnull().values
    np.testing.assert_array_equal(after[~gaps], before.t.values[~gaps])
    assert (after[gaps].min(), after[gaps].max()) == (low, high)


@pytest.mark.parametrize("name", ["t", "count"])
def test_a_netcdf_write_that_changes_a_value_fails(name, monkeypatch, capsys):
    def careless(path, *arguments, write=output.write):
        write(path, *arguments)
        with netCDF4.Dataset(path, "a") as file:
            file[name][(0,) * file[name].ndim] += 1

    station_file(0, "floats", "none", str)
    monkeypatch.setattr(output, "write", careless)
    assert main(["fill", "r.nc", "--out", "o.nc"]) == 1
    assert f"{name} would not be the same" in capsys.readouterr().err and not Path("o.nc").exists()


@pytest.mark.parametrize("time", ["scalar", "attribute", "dimension"])
def test_scenes_are_stacked_with_all_that_they_carry(time, monkeypatch):
    monkeypatch.setattr(copying, "BLOCK", 3)
    cube = weather(np.random.default_rng(0))[:5].reshape(5, 2, 2)
    whole = xr.DataArray(cube, {"time": TIMES[:5], "lat": [1.0, 2], "lon": [3.0, 4]}).to_dataset(
        name="t"
    )
    whole["grade"] = ("time", "lat", "lon"), np.arange(20, dtype="i1").reshape(5, 2, 2)
    for number in range(5):
        scene = whole.isel(time=number, drop=time != "scalar")
        if time == "attribute":
            scene.attrs["time_coverage_start"] = f"{TIMES[number]:%Y%m%dT%H%M%SZ}"
        (scene.assign_coords(time=TIMES[[number]]) if time == "dimension" else scene).to_netcdf(
            f"{number}.nc"
        )
    write_ones(
        *loaded(
            ["fill", *(f"{n}.nc" for n in (3, 0, 4, 1, 2)), "--variable", "t", "--out", "o.nc"]
        )[:2],
        "o.nc",
    )
    xr.testing.assert_equal(xr.load_dataset("o.nc").drop_vars("t_std"), whole.fillna(1))


def test_whole_numbers_that_are_dates():
    months = pd.date_range("2015", periods=40, freq="MS")
    station_file(0, "floats", "none", str).assign_coords(
        time=100 * months.year + months.month
    ).to_netcdf("m.nc")
    assert list(loaded(["fill", "m.nc", "--out", "o.nc"]).readings.clock.times) == list(months)

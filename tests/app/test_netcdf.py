"""NetCDF by the CF conventions, with netCDF4's own reading as the reference."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from command import read

import gsp_jax as gsp
from gsp_jax.app.files.netcdf import netCDF4
from gsp_jax.app.main import main

FILL = ["fill", "r.nc", "--out", "o.nc"]


@pytest.fixture
def cube(truth, rng):
    cube = truth.to_numpy().reshape(60, 2, 3)
    return np.where(rng.random(cube.shape) < 0.1, np.nan, cube)


def add(file, name, dimensions, values, **attributes):
    values = np.asarray(values)
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in file.dimensions:
            file.createDimension(dimension, size)
    variable = file.createVariable(
        name, values.dtype, dimensions, fill_value=attributes.pop("_FillValue", None)
    )
    variable[...] = values
    variable.setncatts(attributes)


def grid(path, values, form="NETCDF4", time=None, **attributes):
    file = netCDF4.Dataset(path, "w", format=form)
    add(
        file,
        "time",
        ["time"],
        np.arange(float(len(values))),
        **time or {"units": "days since 2021-01-01"},
    )
    add(file, "y", ["y"], [1.0, 0.0], units="degree_north")
    add(file, "x", ["x"], [0.0, 1.0, 5.0], units="degreeE")
    add(file, "t", ["time", "y", "x"], values, **attributes)
    return file


@pytest.mark.parametrize(
    ("dtype", "gap", "attributes"),
    [
        ("f4", -50, {"valid_range": np.float32([-20, 40])}),
        ("f4", -77, {"missing_value": np.float32([-88, -77])}),
        ("f4", netCDF4.default_fillvals["f4"], {}),
        ("i2", 9999, {"scale_factor": 0.1, "add_offset": 5.0, "valid_max": np.int16(500)}),
    ],
)
def test_what_netcdf4_masks_is_missing(dtype, gap, attributes, cube):
    grid("r.nc", np.nan_to_num(cube, nan=gap).astype(dtype), **attributes).close()
    with netCDF4.Dataset("r.nc") as file:
        want = file["t"][:].filled(np.nan).reshape(60, 6)
    assert np.isnan(want).any()
    np.testing.assert_array_equal(read(FILL).values, want)


def test_missing_matches_stored_values_too(cube):
    grid("r.nc", np.nan_to_num(100 * cube, nan=-30000).astype("i2"), scale_factor=0.01).close()
    assert (
        np.isnan(read([*FILL, "--missing", "-30000"]).values) == np.isnan(cube).reshape(60, 6)
    ).all()


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_the_output_keeps_all_else(form, cube, truth):
    with grid("r.nc", np.float32(cube), form, units="K", valid_range=np.float32([-20, 40])) as file:
        file.history = "made"
        add(
            file,
            "t_std",
            ["time", "y", "x"],
            np.int16(cube > 9),
            scale_factor=0.5,
            missing_value=np.int16([7, 8]),
        )
        if form == "NETCDF4":
            add(file.createGroup("quality"), "flag", ["n"], [1, 2], meaning="kept")
    assert main([*FILL, "--variable", "t", "--plot", "map.png"]) == 0
    with netCDF4.Dataset("r.nc") as before, netCDF4.Dataset("o.nc") as after:
        assert after.data_model == form and after.history.startswith("made\n")
        for name in ("time", "y", "x", "t_std", *["quality/flag"] * (form == "NETCDF4")):
            assert str(after[name].__dict__) == str(before[name].__dict__)
            assert (
                after[name].dtype == before[name].dtype
                and (after[name][:] == before[name][:]).all()
            )
        assert list(after["t"].valid_range) == [-20, 40]
        np.testing.assert_allclose(after["t"][:].filled(np.nan).reshape(60, 6), truth, atol=1)
        np.testing.assert_array_equal(after[after["t"].ancillary_variables][:] > 0, np.isnan(cube))


def test_files_along_time_are_joined_whatever_their_origins(cube):
    grid("a.nc", cube[:31]).close()
    grid("b.nc", cube[31:], time={"units": "days since 2021-02-01"}).close()
    assert main(["fill", "b.nc", "a.nc", "--out", "o.nc"]) == 0
    with netCDF4.Dataset("o.nc") as file:
        assert file["time"].units == "days since 2021-01-01" and list(file["time"][:]) == list(
            range(60)
        )
        np.testing.assert_array_equal(np.where(np.isnan(cube), np.nan, file["t"][:]), cube)


def test_a_station_file(cube):
    with netCDF4.Dataset("r.nc", "w") as file:
        add(
            file,
            "time",
            ["time"],
            30.0 * np.delete(range(61), 9),
            units="days since 2000-1-1",
            calendar="360_day",
        )
        add(
            file,
            "name",
            ["s", "c"],
            np.array([list(f"s{i}") for i in range(6)], "S1"),
            cf_role="timeseries_id",
        )
        add(file, "north", ["s"], np.arange(6.0), standard_name="latitude")
        add(file, "east", ["s"], np.ones(6), standard_name="longitude")
        add(file, "t", ["s", "time"], cube.reshape(60, 6).T, coordinates="north east")
    got = read(FILL)
    assert got.names == [f"s{i}" for i in range(6)] and (got.places.xy[:, 1] == range(6)).all()
    np.testing.assert_array_equal(got.values, np.insert(cube.reshape(60, 6), 9, np.nan, 0))


@pytest.mark.parametrize("kind", ["curvilinear", "grid_l", "projection_"])
def test_other_grids(kind, cube):
    with netCDF4.Dataset("r.nc", "w") as file:
        if kind == "curvilinear":
            add(file, "a", ["j", "i"], [[50, 50.5, 51], [51, 51.5, 52]], units="degrees_north")
            add(file, "b", ["j", "i"], [[1.0, 2, 3], [0, 1, 2]], units="degrees_east")
        else:
            names = {
                "grid_l": ("atitude", "ongitude"),
                "projection_": ("y_coordinate", "x_coordinate"),
            }[kind]
            add(file, "j", ["j"], [0.0, 5000], standard_name=kind + names[0])
            add(file, "i", ["i"], [0.0, 5000, 10000], standard_name=kind + names[1])
        add(file, "t", ["j", "i", "step"], cube.transpose(1, 2, 0), coordinates="a b")
    got = read(FILL)
    np.testing.assert_array_equal(got.values, cube.reshape(60, 6))
    np.testing.assert_array_equal(got.adjacency.toarray(), gsp.grid_graph(2, 3))


def test_depth_is_not_taken_for_time(cube):
    grid("r.nc", cube, time={"units": "m"}).close()
    with pytest.raises(ValueError, match=r"depth or height.*ordered=False"):
        read(FILL)
    assert read([*FILL, "--unordered"]).values.shape == (60, 6)


def test_an_output_of_format_1_can_be_filled_again(truth):
    shutil.copy(Path(__file__).parent / "stored/filled-1.nc", "r.nc")
    with netCDF4.Dataset("r.nc", "a") as file:
        values, std = file["t"][:], file["t_std"][:]
        row = np.flatnonzero(~std.any((1, 2)))[3]
        file["t"][row, 0, 0] = np.nan
    assert main(FILL) == 0
    with netCDF4.Dataset("o.nc") as file:
        assert set(file.variables) == {"time", "lat", "lon", "t", "t_std"}
        assert np.argwhere(file["t_std"][:] != std).tolist() == [[row, 0, 0]]
        np.testing.assert_allclose(file["t"][:], values, atol=0.5)


def test_files_whose_dates_are_in_a_second_coordinate(cube):
    for day in range(3):
        dated = "time_counter", [np.datetime64(f"2020-01-0{day + 1}", "ns")]
        axes = {
            "time_counter": [0.0],
            "lat": np.arange(cube.shape[1]),
            "lon": np.arange(cube.shape[2]),
        }
        data = xr.DataArray(cube[[day]], axes, name="t").assign_coords(time_centered=dated)
        data.to_netcdf(f"{day}.nc")
    readings = read(["fill", "2.nc", "0.nc", "1.nc", "--out", "out.nc", "--all-cells"])
    assert readings.clock.times.day.tolist() == [1, 2, 3]
    np.testing.assert_allclose(readings.values, cube[:3].reshape(3, -1))

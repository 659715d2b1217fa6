"""Several variables and covariates in frames, Datasets and files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gsp_jax as gsp
from gsp_jax.app.main import main

pytestmark = pytest.mark.usefixtures("float32")
NOISE = 0.1


def air():
    """Nothing here can be told from other times or stations: pm from no2, and no2 from the wind."""
    rng, times = np.random.default_rng(0), pd.date_range("2024", periods=300, freq="h")
    wind, own, *noise = rng.normal(size=(4, 300, 3))
    no2 = wind + 0.5 * own + NOISE * noise[0]
    arrays = {"pm": no2 + NOISE * noise[1], "no2": no2, "wind": wind}
    coordinates = {"time": times, "station": list("abc")}
    truth = xr.Dataset(
        {n: (("time", "station"), a.round(3)) for n, a in arrays.items()}, coordinates
    )
    hidden = {name: truth[name].where(rng.random((300, 3)) > 0.2) for name in ("pm", "no2")}
    return truth, truth.assign(hidden)


TRUTH, DATA = air()
COLUMNS = DATA.to_dataframe().reset_index()
PARAMETERS = COLUMNS.melt(["time", "station"], var_name="parameter").dropna()


def assert_filled(filled):
    """A Dataset, whose errors show that it used both the other variable and the covariate."""
    errors, gaps = (filled - TRUTH).pm.transpose("time", ...), DATA.pm.isnull()
    assert not errors.isnull().any() and abs(errors.where(~gaps)).max() == 0
    assert errors.where(gaps & DATA.no2.notnull()).std() < 2 * NOISE
    assert errors.where(gaps & DATA.no2.isnull()).std() < 0.7  # With no wind, 1.1.


def of_columns(frame):
    return frame.astype({"time": DATA.time.dtype}).set_index(["time", "station"]).to_xarray()


def of_parameters(frame):
    return of_columns(
        frame.pivot(index=["time", "station"], columns="parameter", values="value").reset_index()
    )


@pytest.mark.slow
def test_a_dataset_and_its_model(tmp_path):
    values, std = gsp.fill_labelled(DATA, covariates="wind")
    assert list(values) == list(std) == ["pm", "no2"] and ((std.pm > 0) == DATA.pm.isnull()).all()
    assert_filled(values)
    gsp.save_model(tmp_path / "m.npz", gsp.fit_labelled(DATA, covariates=["wind"]))
    model = gsp.load_model(tmp_path / "m.npz")
    assert_filled(gsp.fill_labelled(DATA, model=model, value=["no2", "pm"]).values)
    with pytest.raises(ValueError, match="covariate 'wind' is no column or variable"):
        gsp.fill_labelled(DATA.rename(wind="breeze"), model=model)
    with pytest.raises(ValueError, match="with the covariates 'wind', and is given 'breeze'"):
        gsp.fill_labelled(DATA.rename(wind="breeze"), model=model, covariates="breeze")


@pytest.mark.slow
def test_columns_of_values_parameters_and_a_table_of_its_own():
    filled = gsp.fill_labelled(COLUMNS, value=["pm", "no2"], covariates=["wind"]).values
    assert_filled(of_columns(filled))
    filled = gsp.fill_labelled(PARAMETERS, covariates=["wind"], bounds={"no2": (-9, 9)}).values
    pd.testing.assert_frame_equal(filled[: len(PARAMETERS)], PARAMETERS)
    assert_filled(of_parameters(filled))
    wind = {"wind": DATA.wind.to_pandas()[::-1][list("cab")]}
    assert_filled(gsp.fill_labelled(DATA[["pm", "no2"]], covariates=wind).values)
    with pytest.raises(ValueError, match="bounds names 'o3'"):
        gsp.fill_labelled(DATA, bounds={"o3": (0, None)})


@pytest.mark.slow
def test_one_station_with_several_variables():
    tower = DATA.isel(station=0, drop=True)
    for table in (tower, tower.to_dataframe()):
        values = gsp.fill_labelled(table, value=["pm", "no2"], covariates="wind").values
        errors = np.asarray(values["pm"]) - TRUTH.pm.values[:, 0]
        assert errors[tower.pm.isnull() & tower.no2.notnull()].std() < 2.5 * NOISE


@pytest.mark.parametrize("kind", ["columns", "parameters", "netcdf", "another file"])
@pytest.mark.sampled(4)
def test_the_command(kind, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = "in.csv --out out.csv --value-column pm --value-column no2 --covariate wind"
    if kind == "netcdf":
        DATA.to_netcdf("in.nc")
        flags = "in.nc --out out.nc --variable pm --variable no2 --covariate wind"
    elif kind == "parameters":
        PARAMETERS.to_csv("in.csv", index=False)
        flags = "in.csv --out out.csv --covariate wind --bounds no2=-9,9 --plot p.png"
    elif kind == "another file":
        COLUMNS.drop(columns="wind").to_csv("in.csv", index=False)
        DATA.wind.to_pandas().to_csv("wind.csv")
        flags += ".csv"
    else:
        COLUMNS.to_csv("in.csv", index=False)
    assert main(["fill", *flags.split()]) == 0
    printed = capsys.readouterr().out
    assert "pm: On " in printed and "no2: On " in printed and "The covariates save" in printed
    if kind == "netcdf":
        with xr.open_dataset("out.nc") as filled:
            assert {"pm_std", "no2_std", "wind"} <= set(filled)
            assert_filled(filled.load())
    else:
        filled = pd.read_csv("out.csv")
        assert_filled(of_parameters(filled) if kind == "parameters" else of_columns(filled))

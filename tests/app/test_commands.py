import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import gsp_jax as gsp
from gsp_jax.app.files import text
from gsp_jax.app.main import main
from gsp_jax.labelled.lattice import regular_lattice

GRAPH = ["--stations", "stations.csv"]


def text_table(name, **options):
    return pd.read_csv(name, dtype=str, keep_default_na=False, **options)


@pytest.mark.slow
def test_a_wide_table_comes_back_in_its_own_layout(truth, capsys):
    given = (
        text_table("readings.csv", index_col=0).sample(frac=1, random_state=0).drop("2024-01-20")
    )
    given.replace(r"\.", ",", regex=True).to_csv("readings.csv", sep=";", encoding="cp1252")
    assert (
        main(["fill", "readings.csv", *GRAPH, "--out", "filled.csv", "--plot", "filled.png"]) == 0
    )
    filled, std = (
        text_table(name, index_col=0, sep=";", encoding="cp1252").replace(",", ".", regex=True)
        for name in ("filled.csv", "filled_std.csv")
    )
    assert list(filled.index) == list(given.index)
    assert list(filled.columns) == ["007", "7", "Bréhat", "'=1+1", "NA", "f"]
    gaps, errors = (
        given.to_numpy() == "",
        filled.to_numpy(float) - truth.loc[given.index].to_numpy(),
    )
    assert (filled.to_numpy() == given.to_numpy())[~gaps].all()
    assert np.sqrt(np.mean(errors[gaps] ** 2)) < 0.25 < truth.diff().std().min()
    assert ((std.to_numpy(float) > 0) == gaps).all()
    report = capsys.readouterr().out
    assert (
        f"59 rows and 6 stations, with {gaps.mean():.1%} missing" in report and "held-out" in report
    )
    assert Path("filled.png").stat().st_size > 10_000


def test_a_long_table_gains_the_lines_and_times_that_it_lacked(truth):
    long = (
        truth.rename_axis(columns="station")
        .stack()
        .rename("value")
        .reset_index()
        .assign(network="@me")
    )
    given = long.drop(long.index[::7]).query("time != '2024-01-20'")
    given[:100].to_csv("a.csv", index=False)
    given[100:].iloc[:, ::-1].to_csv("b.csv", index=False)
    assert main(["fill", "a.csv", "b.csv", *GRAPH, "--out", "filled.csv", "--add-times"]) == 0
    filled = text_table("filled.csv")
    assert list(filled.columns) == list(given.columns) and (filled.network == "'@me").all()
    np.testing.assert_array_equal(filled.value[: len(given)].astype(float), given.value)
    wide = filled.replace("'=1+1", "=1+1").pivot(index="time", columns="station", values="value")
    errors = wide.astype(float) - truth
    assert errors.notna().all(axis=None) and errors.drop("2024-01-20").abs().max(axis=None) < 1


def test_a_grid_keeps_its_axes_its_readings_and_its_land(truth, rng, capsys):
    cube = np.full((60, 2, 4), np.nan, np.float32)
    cube[:, :, :3] = truth.to_numpy().reshape(60, 2, 3)
    given = np.where(rng.random(cube.shape) < 0.1, np.float32(-1000), cube)
    axes = {
        "time": pd.date_range("2020", periods=60, freq="MS"),
        "lat": [1.0, 0.0],
        "lon": [358.0, 359.0, 0.0, 1.0],
    }
    data = xr.DataArray(given, axes, name="sst", attrs={"units": "degC"})[::-1].transpose(
        "lon", "time", "lat"
    )
    data.to_netcdf("sst.nc")
    assert (
        main(["fill", "sst.nc", "--out", "filled.nc"]) == 1
        and "--missing -1000" in capsys.readouterr().err
    )
    assert main(["fill", "sst.nc", "--out", "filled.nc", "--missing", "-1000"]) == 0
    result = xr.load_dataset("filled.nc")
    assert (
        result.sst.dims == data.dims
        and result.sst_std.units == "degC"
        and (result.time == data.time).all()
    )
    values = result.sst.transpose(*axes).to_numpy()[::-1]
    np.testing.assert_array_equal(values[given > -1000], given[given > -1000])
    np.testing.assert_allclose(values, cube, atol=1)


def test_a_lattice_wraps_only_if_it_goes_round_the_globe():
    for longitude, want in (
        ([0, 90, 180, 270], gsp.ring_graph(4)),
        ([0, 1, 2, 6], gsp.grid_graph(1, 4)),
        ([358, 359, 0, 1], gsp.grid_graph(1, 4)),
    ):
        got = regular_lattice(np.zeros(1), np.array(longitude, float), np.ones((1, 4), bool), True)
        np.testing.assert_array_equal(got.toarray(), want)


def test_place_prints_the_plan(truth, capsys):
    assert (
        main(
            [
                "place",
                "readings.csv",
                *GRAPH,
                "--count",
                "2",
                "--keep",
                "007",
                "--exclude",
                "f,NA",
                "--plot",
                "plan.svg",
                "--out",
                "plan.csv",
            ]
        )
        == 0
    )
    plan = re.findall(r"^ +\d+  (\S+) +(\S+)$", capsys.readouterr().out, re.MULTILINE)
    assert len({name for name, _ in plan} & {"7", "Bréhat", "=1+1"}) == 2
    chosen, centred = ["007"], truth - truth.mean()
    for name, rmse in plan:
        chosen.append(name)
        squares = np.linalg.lstsq(centred[chosen], centred)[1]
        assert float(rmse) == pytest.approx(np.sqrt(squares.mean() / len(truth)), abs=0.1)
    assert "Bréhat" in Path("plan.svg").read_text("utf-8") or "Bréhat" not in chosen
    assert [name.lstrip("'") for name in text_table("plan.csv").station] == chosen[1:]


def test_place_within_a_budget(truth, capsys):
    stations = pd.read_csv("stations.csv", dtype=str, keep_default_na=False)
    prices = {"007": "9", "7": "2", "Bréhat": "9", "=1+1": "9", "NA": "3", "f": ""}
    stations.assign(price=stations.station.map(prices)).to_csv("stations.csv", index=False)
    place = ["place", "readings.csv", *GRAPH, "--cost-column", "price", "--refine", "--budget"]
    for arguments, cause in (
        ([*place, "6"], "station 'f' needs one cost"),
        ([*place, "1", "--exclude", "f"], "buys none"),
        ([*place[:-1], "--count", "1"], "go together"),
        (["place", "readings.csv", *GRAPH], "give --count"),
    ):
        assert main(arguments) == 1
        assert cause in capsys.readouterr().err
    assert main([*place, "6", "--exclude", "f", "--out", "plan.csv"]) == 0
    assert "They cost 5 of 6." in capsys.readouterr().out
    assert set(text_table("plan.csv").station) == {"7", "NA"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fill readings.csv --out readings.csv", "is an input"),
        ("fill readings.csv --out link.csv", "is an input"),
        ("fill readings.csv --out nowhere/filled.csv", "nowhere"),
        ("fill absent.csv --out filled.csv", "absent.csv"),
        ("fill readings.csv --out filled.csv --plot filled.bmp", "must end in"),
        ("fill readings.csv --out filled.csv --bounds ,9", "line 2, column '007', outside the"),
        ("fill readings.csv --out filled.csv --model stations.csv", "not a saved model"),
        ("place readings.csv --count 7", "only 6"),
        ("place readings.csv --count 1 --keep 07", "no station '07'"),
        ("place readings.csv --count 1 --keep f --exclude f", "both"),
    ],
)
def test_refusals_touch_nothing(arguments, cause, truth, capsys):
    Path("link.csv").symlink_to("stations.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main([*arguments.split(), *GRAPH]) == 1 and cause in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


def test_a_failed_write_leaves_the_old_output(truth, monkeypatch, capsys):
    def full_disk(path, page, write=text.write):
        write(path, page)
        if "_std" in path.name:
            raise OSError("no space left")

    monkeypatch.setattr(text, "write", full_disk)
    Path("filled.csv").write_text("old")
    assert main(["fill", "readings.csv", *GRAPH, "--out", "filled.csv"]) == 1
    assert Path("filled.csv").read_text() == "old" and len(list(Path().iterdir())) == 3


def test_without_the_extra_the_message_gives_the_install_command():
    code = "import sys; sys.modules['pandas'] = None; from gsp_jax.app.main import main"
    code += "; sys.exit(main(['place', 'x', '--count', '1']))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 1 and re.search(r"pip install .*'pandas>=[\d.]+'", done.stderr)


@pytest.mark.slow
def test_the_manuals_commands(truth):
    root = Path(__file__).parents[2]
    text = (root / "README.md").read_text("utf-8") + (root / "docs/command-line.md").read_text(
        "utf-8"
    )
    commands = re.findall(r"^gsp-jax (.*)", text, re.MULTILINE)
    assert [main(command.split()) for command in commands] == [0, 0, 0, 0]


def test_a_saved_model_finds_its_stations_by_name(truth, capsys):
    assert main(["fill", "readings.csv", *GRAPH, "--out", "a.csv", "--save-model", "model"]) == 0
    assert re.search(
        r"RMSE 0\.\d+, against [\d.]+ by linear interpolation", capsys.readouterr().out
    )
    new = truth.iloc[:, :0:-1].rename(columns=str.upper)
    new.mask(np.eye(60, 5, dtype=bool)).to_csv("new.csv")
    assert main(["fill", "new.csv", "--model", "model", "--out", "b.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("b.csv", index_col=0), new, atol=0.4)
    new.assign(g=1.0).to_csv("new.csv")
    assert main(["fill", "new.csv", "--model", "model", "--out", "b.csv"]) == 1
    assert "does not know: 'g'" in capsys.readouterr().err


def test_quantiles_draws_long_gaps_and_suspects(truth, capsys):
    given = truth.copy()
    given.iloc[10:15, 0] = given.iloc[20:22, 1] = np.nan
    given.iloc[40, 2] = 850
    given.to_csv("readings.csv")
    flags = "--quantiles 0.05 0.95 --draws 2 --max-gap 2 --replace-suspect --out x.csv"
    assert main(["fill", *flags.split(), "readings.csv", *GRAPH]) == 0
    report = capsys.readouterr().out
    assert "line 42, column 'Bréhat': 850 is a spike" in report and "over 2 steps: 5." in report
    mean, low, high, first, second = (
        pd.read_csv(f"x{end}.csv", index_col=0).to_numpy()
        for end in ("", "_q0.05", "_q0.95", "_draw1", "_draw2")
    )
    estimated = ([20, 21, 40], [1, 1, 2])
    assert all(np.isnan(a).sum() == np.isnan(a[10:15, 0]).sum() == 5 for a in (mean, low, first))
    np.testing.assert_allclose(mean[estimated], truth.to_numpy()[estimated], atol=0.4)
    assert ((low < mean) & (mean < high) & (first != second))[estimated].all()
    assert (low == high).sum() == 360 - 8


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_workbooks_and_parquet_keep_their_types(suffix, truth):
    given = pd.read_csv("readings.csv", parse_dates=["time"]).assign(note="=A1")
    if suffix == "xlsx":
        book = openpyxl.Workbook()
        for row in (given.columns, *given.astype(object).where(given.notna(), None).to_numpy()):
            book.active.append(list(row))
        book.active["E1"].data_type = "s"
        for cell in book.active["H"]:
            cell.data_type = "s"
        book.save("r.xlsx")
    else:
        given.to_parquet("r.parquet")
    assert main(["fill", f"r.{suffix}", *GRAPH, "--out", f"o.{suffix}"]) == 0
    filled = {"xlsx": pd.read_excel, "parquet": pd.read_parquet}[suffix](f"o.{suffix}")
    pd.testing.assert_frame_equal(filled.where(given.notna()), given, check_exact=True)
    np.testing.assert_allclose(filled[truth.columns], truth, atol=1.5)

import csv
import re

import jax
import numpy as np
import oracle
import pytest
import scipy.spatial
import xarray as xr

import gsp_jax as gsp
from gsp_jax.app.main import main
from gsp_jax.experiments import sea, synthetic
from gsp_jax.experiments.monte_carlo import Plan, run_all
from gsp_jax.experiments.tables import AS_FITTED
from gsp_jax.graphs.generators import gspbox_sensor_graph


def table(path):
    with path.open() as file:
        return {tuple(row.values())[:5]: row for row in csv.DictReader(file)}


def test_ones_own_graph_psd_and_method():
    basis, psd = oracle.eigh(oracle.laplacian(oracle.random_graph(12))), gsp.HeatKernel(0.3)
    methods = {
        "wiener": gsp.paper_methods()["wiener_unc"],
        "zero": lambda *problem: lambda y: np.zeros(12),
    }
    scores = gsp.compare_methods(
        jax.random.key(0), basis, psd, 0.1, 4, domain="spectral", methods=methods, runs=3000
    )
    want = oracle.wiener(basis, psd, 0.1, gsp.SpectralSampling(4))[2].mean()
    np.testing.assert_allclose(scores["wiener"][1], want)
    assert scores["wiener"][0].mean() == pytest.approx(want, rel=0.04)
    assert scores["zero"][0].mean() == pytest.approx(
        np.exp(-0.3 * basis.eigenvalues).mean(), rel=0.04
    )


@pytest.mark.parametrize("graph", ["grid", "sensor"])
def test_table_ii_is_within_half_a_unit_of_the_papers(graph):
    """The Wiener cells' exact error, the sensor graph's as the mean over its six graphs."""
    settings = [
        synthetic.setting_for(adjacency, AS_FITTED)
        for adjacency in synthetic.paper_graphs(0, 256, AS_FITTED)[graph]
    ]
    wiener, rows = tuple(gsp.paper_methods().items())[:2], []
    for domain in ("vertex", "spectral"):
        results = run_all(
            jax.random.key(0), settings, Plan(domain, 64, wiener, 4), 24, optimise=False
        )
        rows += synthetic.rows_of(results, AS_FITTED, graph, domain)
    assert len(rows) == 16 and len(settings) == {"grid": 1, "sensor": 6}[graph]
    for row in rows:
        assert 10 * np.log(10 ** (row.expected_db / 10)) == pytest.approx(row.paper, abs=0.5)


def test_the_sensor_graph_has_gspboxs_weights():
    key = jax.random.key(3)
    points = np.asarray(jax.random.uniform(key, (40, 2)))
    lengths, nearest = scipy.spatial.KDTree(points).query(points, 7)
    A = np.zeros((40, 40))
    np.put_along_axis(A, nearest[:, 1:], np.exp(-((lengths[:, 1:] / lengths.mean()) ** 2)), 1)
    oracle.assert_close(gspbox_sensor_graph(key, 40), (A + A.T) / 2)


@pytest.mark.parametrize(
    ("flags", "noise", "lowpass", "scale"),
    [([], 0.09, True, np.log(10)), (["--as-printed"], 0.3, False, 1)],
)
@pytest.mark.slow
def test_synthetic_study(flags, noise, lowpass, scale, tmp_path, capsys):
    assert (
        main(
            [
                "reproduce",
                "synthetic",
                "--nodes",
                "36",
                "--runs",
                "100",
                "--out",
                str(tmp_path),
                *flags,
            ]
        )
        == 0
    )
    rows = table(tmp_path / "synthetic.csv")
    assert len(rows) == 192 and len(list(tmp_path.glob("*.png"))) == 2
    assert rows["grid", "clean", "bandlimited", "spectral", "wiener_unc"]["paper"] == "-8.51"
    for cell, row in rows.items():
        assert np.isfinite(float(row["mse_db"]))
        assert float(row["mse_on_paper_scale"]) == pytest.approx(scale * float(row["mse_db"]))
        assert (
            not float(row["expected_db"])
            < float(rows[*cell[:4], "wiener_unc"]["expected_db"]) - 1e-3
        )
        if cell[4].startswith("wiener"):
            assert float(row["mse_db"]) == pytest.approx(float(row["expected_db"]), abs=1)
    basis = gsp.fourier_basis(gsp.laplacian(gsp.grid_graph(6, 6)))
    error = oracle.wiener(
        basis,
        gsp.BandpassKernel(),
        noise,
        gsp.SpectralSampling(9, gsp.FullbandKernel(lowpass=lowpass)),
    )[2]
    got = rows["grid", "noisy", "fullband", "spectral", "wiener_unc"]["expected_db"]
    assert float(got) == pytest.approx(10 * np.log10(error.mean()))
    printed = capsys.readouterr().out
    shown = re.search(r"2D grid Noisy FB SS +exact +(\S+)", printed)[1]
    assert float(shown) == pytest.approx(float(got) * scale, abs=0.05)
    assert "PRE LS PRE MX" in printed and "cells within 0.5 of the paper's: Sensor" in printed


def test_no_edge_crosses_land():
    latitude, longitude, land = np.arange(3.0), np.arange(9.0), np.zeros((3, 9), bool)
    land[:, 4] = True
    latlon = np.array([[lat, lon] for lat in (0.0, 2.0) for lon in (2.0, 3.0, 5.0)])
    west = latlon[:, 1] < 4
    got = sea.sea_graph(sea.Sea(latlon, None, latitude, longitude, land))
    np.testing.assert_array_equal(got, np.equal.outer(west, west) & ~np.eye(6, dtype=bool))


@pytest.mark.slow
def test_sst_study_on_a_file_with_undeclared_ice_and_land(tmp_path, rng):
    latitude, longitude = np.arange(60.0, 0, -3), np.arange(-60.0, 0, 2)
    waves = np.stack(
        [np.cos(np.add.outer(latitude / a, longitude / b)) for a, b in rng.uniform(8, 30, (6, 2))]
    )
    values = 15 + np.tensordot(rng.normal(size=(38, 6)), waves, 1)
    values[::12, :2], values[:, 5:15, 10:13] = -1000, -1e30
    data = xr.DataArray(
        np.float32(values),
        {"time": np.arange(38.0), "latitude": latitude, "longitude": longitude},
        name="sst",
    )
    import gsp_jax.app.files.netcdf  # noqa: F401  Loads netCDF4 without its warning.

    data.to_netcdf(tmp_path / "sst.nc")
    assert (
        main(
            [
                "reproduce",
                "sst",
                "--data",
                str(tmp_path / "sst.nc"),
                "--runs",
                "1",
                "--out",
                str(tmp_path),
            ]
        )
        == 0
    )
    scores = {cell[2:]: float(row["mse_db"]) for cell, row in table(tmp_path / "sst.csv").items()}
    assert len(scores) == 32 and np.isfinite(list(scores.values())).all()
    assert (
        scores["fullband", "vertex", "wiener_unc"] < 10 * np.log10(values[:, 16:].var(0).mean()) - 6
    )


def test_demo(tmp_path, capsys, float32):
    assert main(["demo", "--plot", str(tmp_path / "demo.png")]) == 0
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("  ")]
    rmse, values = [float(line.split()[-1]) for line in lines], sea.ostia().values
    assert rmse[0] == pytest.approx(
        np.sqrt(np.mean((values[36:] - values[:36].mean(0)) ** 2)), rel=0.03
    )
    assert len(rmse) == 6 and rmse == sorted(rmse, reverse=True)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")

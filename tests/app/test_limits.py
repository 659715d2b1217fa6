"""Small files that declare vast sizes, under a cap on memory and on processor time."""

import io
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gsp_jax.app.files.netcdf import netCDF4

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")

# The caps stop a runaway; they do not time it. Files are read and written, and nothing is fitted.
CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (120,) * 2)
from command import loaded, write_ones
import gsp_jax
try:
    if sys.argv[1].endswith(".npz"):
        gsp_jax.load_model(sys.argv[1])
    write_ones(*loaded(["fill", *sys.argv[1:]])[:2], sys.argv[-1])
except ValueError as error:
    print(error)
"""
TABLE = ["--stations", "stations.csv", "--add-times", "--out", "o.csv"]


def capped(*arguments):
    code = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r})" + CAPPED
    return subprocess.run(
        [sys.executable, "-c", code, *arguments], check=True, capture_output=True, text=True
    ).stdout


@pytest.mark.slow
def test_one_far_cell_in_a_workbook(truth):
    truth.to_excel("r.xlsx")
    book = openpyxl.load_workbook("r.xlsx")
    book.active["XFD1048576"] = "x"
    book.save("r.xlsx")
    assert "1 of totals or remarks, from line 1048576" in capped("r.xlsx", *TABLE)


def test_one_stray_date(truth):
    times = pd.date_range("2024", periods=59, freq="10s").insert(0, pd.Timestamp("1970"))
    truth.set_axis(times).to_csv("r.csv")
    assert "between 1970-01-01 00:00:00 and 2024-01-01" in capped("r.csv", *TABLE)


@pytest.mark.parametrize(
    ("rows", "cell", "cause"),
    [(6_000_000, 1.0, "36,000,000 values"), (100_000, "x" * 10**5, "MB to read")],
    ids=["values", "text"],
)
@pytest.mark.slow
def test_parquet_of_equal_values(rows, cell, cause, truth):
    column = pa.DictionaryArray.from_arrays(np.zeros(rows, "i1"), [cell])
    pq.write_table(pa.table(dict.fromkeys(truth.columns, column)), "r.parquet", store_schema=False)
    report = capped("r.parquet", *TABLE)
    assert cause in report and "limit" in report


@pytest.mark.parametrize(
    ("times", "side", "result"),
    [
        (10**9, 1, "6,000,000,000 values"),
        (60, 10**7, "Read 60 rows"),
        (60, 10**10, "spectrum would take 2,400 GB"),
    ],
)
@pytest.mark.sampled(3)
def test_netcdf_axes_and_side_variables(times, side, result, truth):
    with netCDF4.Dataset("r.nc", "w") as file:
        for name, size in (("time", times), ("station", 6), ("k", side)):
            file.createDimension(name, size)
        file.createVariable("time", float, ["time"], zlib=True)[:60] = range(60)
        for name in ("lat", "lon"):
            file.createVariable(name, float, ["station"])[:] = range(6)
        file.createVariable("t", float, ["time", "station"], chunksizes=(60, 6))[:60] = truth
        file.createVariable(
            "spectrum", "f4", ["time", "k"], chunksizes=(1, min(side, 10**6)), zlib=True
        )[5, -1] = 7
    assert result in capped("r.nc", "--out", "o.nc")
    if Path("o.nc").exists():
        with netCDF4.Dataset("o.nc") as file:
            assert file["spectrum"][5].compressed().tolist() == [7]
        assert Path("o.nc").stat().st_size < 10**6


def test_a_model_that_declares_a_vast_array(truth):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    np.savez("m.npz", gsp_jax_format=1, layout=np.frombuffer(b"null", np.uint8))
    with zipfile.ZipFile("m.npz", "a") as archive:
        archive.writestr("model.npy", header.getvalue())
    assert "declares the shape (1000000, 1000000)" in capped("m.npz")


@pytest.mark.slow
def test_a_full_disk_while_writing_a_workbook_is_one_line(truth):
    code = "import resource, sys; from gsp_jax.app.main import main"
    code += "; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)); sys.exit(main())"
    command = ["fill", "readings.csv", "--stations", "stations.csv", "--out", "o.xlsx"]
    done = subprocess.run(
        [sys.executable, "-B", "-c", code, *command], capture_output=True, text=True
    )
    assert done.stderr == "gsp-jax: error: cannot write o.xlsx: File too large\n"
    assert len(list(Path().iterdir())) == 2

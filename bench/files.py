"""How reading and writing a table grow with its rows, against `pandas.read_csv`."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import header, numpy_megabytes, once, row

from gsp_jax.app.arguments import parse
from gsp_jax.app.files.request import Request
from gsp_jax.app.files.source import Result
from gsp_jax.app.files.tables import TableSource
from gsp_jax.labelled.readings import Layout, Readings

STATIONS = [f"s{i}" for i in range(50)]


def measure(folder: Path, rows: int) -> None:
    rng, path = np.random.default_rng(0), folder / "readings.csv"
    values = np.where(rng.random((rows, 50)) < 0.2, np.nan, rng.normal(10, 5, (rows, 50)).round(2))
    pd.DataFrame(
        values, pd.date_range("2000", periods=rows, freq="h", name="time"), STATIONS
    ).to_csv(path)
    options = parse(["fill", str(path), "--out", "unused"])

    def read() -> tuple[TableSource, Readings]:
        source = TableSource(Request.of(options), set(STATIONS))
        return source, source.lay_out(Layout())

    ((source, readings),), reading = once(lambda: [read()])
    frame, peer = once(lambda: [pd.read_csv(path, index_col=0, parse_dates=True)])
    assert np.array_equal(readings.values, frame[0].to_numpy(), equal_nan=True)
    gaps = np.isnan(readings.values)
    result = Result(np.where(gaps, 0.5, readings.values), {"std": 1.0 * gaps}, gaps)
    _, writing = once(lambda: source.write([folder / "a", folder / "b"], result))
    memory = 1e6 * numpy_megabytes(read)
    row(
        f"{rows:,}",
        1e6 * reading / values.size,
        f"{reading / peer:.0f}×",
        1e6 * writing / values.size,
        memory / values.size,
    )


if __name__ == "__main__":
    header(
        "rows of 50 stations",
        "read, µs per value",
        "times `read_csv`'s",
        "write and check, µs per value",
        "bytes per value",
    )
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10_000, 100_000):
            measure(Path(folder), rows)

"""A sample of `make test-devices`, which runs every use and takes too long for each change."""

import subprocess
import sys
from pathlib import Path

import pytest
import uses

PROGRAM = Path(__file__).parents[1] / "on_devices.py"
RUN = ["vertex sets", "spectral, priors", "sparse, signals", "select_vertices, refined"]
LOWERED = [f"{route}, gradients" for route in uses.FILTERS]
LOWERED += [
    "tracking",
    "cholesky",
    "drift",
    "other methods",
    "fit_psd",
    "fill_with, stations",
    "fill_with, field",
]


@pytest.mark.parametrize("arguments", [RUN, ["--lower", *LOWERED]], ids=["run", "lowered"])
@pytest.mark.slow
def test_under_shard_map_and_on_an_explicit_mesh(arguments):
    done = subprocess.run(
        [sys.executable, PROGRAM, *arguments], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr

import os
import subprocess
import sys
from pathlib import Path

import pytest
import surface

PROMISED = set((Path(__file__).parent / "surface.txt").read_text().splitlines())


def test_no_public_name_parameter_default_or_flag_has_gone():
    assert PROMISED - set(surface.current()) == set()


def test_what_is_new_has_been_added_to_the_promises():
    assert set(surface.current()) - PROMISED == set()


def test_importing_changes_and_loads_nothing():
    code = """
import sys, jax
before = dict(jax.config.values)
from gsp_jax import *
assert before.items() <= jax.config.values.items()
assert not jax._src.xla_bridge.backends_are_initialized()
heavy = {"pandas", "matplotlib", "xarray", "networkx", "pygsp", "hypothesis", "gsp_jax.app"}
heavy |= {"sklearn", "pyamg"}
assert not heavy & set(sys.modules)
"""
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)


@pytest.mark.parametrize(("words", "status"), [(["fill", "--help"], 0), (["map", "--oot"], 2)])
def test_help_and_a_wrong_flag_need_no_jax(words, status):
    code = f"""
import sys
sys.modules["jax"] = sys.modules["numpy"] = None  # Importing either now fails.
from gsp_jax.app.main import main
main({words})
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == status and "gsp-jax" in run.stdout + run.stderr


def test_fits_that_overlap_in_threads_leave_blas_as_it_was():
    code = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from gsp_jax.numerics.threads import serial_lapack
import numpy

def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

before, first, second, other = threads(), serial_lapack(), serial_lapack(), ThreadPoolExecutor(1)
other.submit(first.__enter__).result()
second.__enter__()
other.submit(first.__exit__, None, None, None).result()  # The first to begin ends first.
assert threads() == {1}
second.__exit__(None, None, None)
assert threads() == before == {2}
"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)

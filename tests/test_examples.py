import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import oracle
import pytest

import gsp_jax as gsp

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_a_learned_kernel_beats_the_papers_at_equal_energy():
    learn = runpy.run_path(str(EXAMPLES / "learned_sampling.py"))["learn"]
    basis, vertices = (
        gsp.fourier_basis(gsp.laplacian(gsp.sensor_graph(jax.random.key(0), 48))),
        np.arange(12),
    )
    kernels = learn(basis, vertices)[0], gsp.FullbandKernel()(basis.eigenvalues)
    learned, fixed = (
        oracle.wiener(basis, gsp.BandpassKernel(), 0.3, gsp.VertexSampling(vertices, k))[2].mean()
        for k in kernels
    )
    assert np.linalg.norm(kernels[0]) == pytest.approx(np.linalg.norm(kernels[1]))
    assert learned < 0.9 * fixed


def test_the_sweep_script(tmp_path, monkeypatch, float32):
    monkeypatch.setattr(
        sys, "argv", ["sweep.py", "--size", "24", "--runs", "400", "--folder", str(tmp_path)]
    )
    result = runpy.run_path(str(EXAMPLES / "sweep.py"))["result"]
    np.testing.assert_allclose(result["measured"].mean(-1), result["expected"].mean(-1), rtol=0.15)


@pytest.mark.slow
def test_block_means_are_sharpened_better_than_they_are_interpolated(float32):
    result = runpy.run_path(str(EXAMPLES / "sharpening.py"))
    blocks, interpolated, filtered = result["errors"].values()
    assert filtered < min(blocks, interpolated)
    oracle.assert_close(
        np.asarray(result["estimates"]["the Wiener filter"]) @ result["S"], result["y"], 1e-3
    )


@pytest.mark.slow
def test_a_graph_split_by_vertex_gives_the_same_in_less_memory_a_device():
    # JAX 0.12 counts 0.6 MB more on every device, which would hide a smaller graph's share.
    command = [sys.executable, EXAMPLES / "large_graph_on_devices.py", "--side", "256"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    one, each = map(float, re.findall(r"holds (\S+) MB", printed))
    assert each < 0.6 * one and float(printed.split()[-1]) < 1e-3

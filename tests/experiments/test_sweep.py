import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import oracle
import pytest
from oracle import assert_close

import gsp_jax as gsp

HERE = Path(__file__).parent
KEYS = jax.random.split(jax.random.key(0), 5)
GRID = {"a": [1.0, 2.0, 3.0]}


def scaled(key, a):
    return a * jax.random.uniform(key)


def scaled_by_hand():
    return np.outer(GRID["a"], [jax.random.uniform(key) for key in KEYS])


@pytest.mark.parametrize("chunk_size", [4, 100])
def test_a_grid_of_pytrees_equals_a_loop(chunk_size):
    basis, S = oracle.eigh(oracle.laplacian(oracle.random_graph(8))), gsp.SpectralSampling(3)
    grid = {"psd": [gsp.HeatKernel(tau) for tau in (0.1, 0.5, 1.0)], "noise": np.array([0.1, 1.0])}

    def function(key, psd, noise):
        return {
            "error": gsp.error_variance(gsp.wiener_filter(basis, psd, noise, S)),
            "u": jax.random.uniform(key),
        }

    got = gsp.sweep(function, grid, KEYS, chunk_size=chunk_size)
    want = [
        [5 * [oracle.wiener(basis, psd, noise, S)[2]] for noise in grid["noise"]]
        for psd in grid["psd"]
    ]
    assert_close(got["error"], want)
    assert_close(got["u"][2, 1], [jax.random.uniform(key) for key in KEYS])


def test_resuming_computes_only_what_is_missing(tmp_path):
    gsp.sweep(scaled, GRID, KEYS, chunk_size=4, folder=tmp_path)
    (tmp_path / "chunk-4-8.npz").unlink()
    np.savez(tmp_path / "chunk-0-4.npz", leaf0=np.full(4, -1.0))
    want = scaled_by_hand()
    want[0, :4] = -1
    assert_close(gsp.sweep(scaled, GRID, KEYS, chunk_size=3, folder=tmp_path), want)


def test_another_sweeps_folder_is_refused_and_left_alone(tmp_path):
    def with_constant(constant):
        return lambda key, a: jax.jit(lambda: (a * constant).sum())()

    own = (with_constant(np.arange(99.0)), GRID, KEYS)
    gsp.sweep(*own, folder=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for other in [
        (scaled, GRID, KEYS),
        (with_constant(np.where(np.arange(99) == 50, 0, np.arange(99.0))), GRID, KEYS),
        (own[0], {"a": [1.0, 2.0, 4.0]}, KEYS),
        (own[0], GRID, KEYS[::-1]),
    ]:
        with pytest.raises(ValueError, match="different"):
            gsp.sweep(*other, folder=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_a_folder_of_other_files_a_damaged_chunk_and_a_later_format(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="no sweep"):
        gsp.sweep(scaled, GRID, KEYS, folder=tmp_path)
    gsp.sweep(scaled, GRID, KEYS, folder=(folder := tmp_path / "sweep"))
    (folder / "chunk-0-15.npz").write_bytes(b"PK\x03\x04")
    with pytest.raises(ValueError, match="chunk-0-15.npz is damaged"):
        gsp.sweep(scaled, GRID, KEYS, folder=folder)
    (folder / "sweep.json").write_text(json.dumps({"format": 3}))
    with pytest.raises(ValueError, match="format 3: upgrade"):
        gsp.sweep(scaled, GRID, KEYS, folder=folder)


def test_a_stored_folder_of_format_1_from_another_build_opens(tmp_path):
    folder = shutil.copytree(HERE / "format1", tmp_path / "sweep")
    with pytest.raises(ValueError, match="different function"):
        gsp.sweep(lambda key, a: scaled(key, a) + 1, GRID, KEYS, folder=folder)
    assert_close(gsp.sweep(scaled, GRID, KEYS, folder=folder), scaled_by_hand())
    assert sorted(path.name for path in folder.glob("chunk*")) == [
        "chunk-0-8.npz",
        "chunk-8-15.npz",
    ]


def spoil(folder):
    """Makes each stored result negative, so that what is computed again shows."""
    for path in folder.glob("chunk*"):
        with np.load(path) as chunk:
            stored = dict(chunk)
        np.savez(path, **stored | {"leaf0": -abs(stored["leaf0"])})


def summed(key, a, K, how):
    return a * getattr(jax.random.uniform(key, (K,)), how)()


def summed_by_hand(grid, keys):
    return np.array(
        [
            [[[summed(key, a, K, how) for key in keys] for how in grid["how"]] for K in grid["K"]]
            for a in grid["a"]
        ]
    )


def test_static_axes_and_a_folder_that_grows_on_every_axis(tmp_path):
    def run(grid, keys):
        return gsp.sweep(summed, grid, keys, static=("how", "K"), folder=tmp_path, chunk_size=4)

    small = {"a": [1.0, 3.0], "K": [2, 7], "how": ["max"]}
    large = {"a": [1.0, 2.0, 3.0], "K": [2, 4, 7], "how": ["sum", "max"]}
    assert_close(run(small, KEYS[:3]), summed_by_hand(small, KEYS[:3]))
    spoil(tmp_path)
    want = summed_by_hand(large, KEYS)
    want[::2, ::2, 1, :3] *= -1
    assert_close(run(large, KEYS), want)
    spoil(tmp_path)
    assert_close(run(large, KEYS), -abs(want))
    assert_close(run(small, KEYS), -summed_by_hand(small, KEYS))


def test_a_stored_folder_of_format_1_is_extended(tmp_path):
    folder = shutil.copytree(HERE / "format1", tmp_path / "sweep")
    keys, values = jax.random.split(jax.random.key(0), 6), [1.0, 2.0, 3.0, 4.0]
    want = np.outer(values, [jax.random.uniform(key) for key in keys])
    for _ in range(2):
        assert_close(gsp.sweep(scaled, {"a": values}, keys, folder=folder), want)
    with np.load(next(folder.glob("chunk-*-1.npz"))) as chunk:
        assert len(chunk["points"]) == want.size - 8


def test_bad_static_axes():
    with pytest.raises(ValueError, match=r"float64\[2\] for the static values \(2,\), but"):
        gsp.sweep(lambda key, K: jax.random.uniform(key, (K,)), {"K": [2, 3]}, KEYS, static="K")
    with pytest.raises(ValueError, match="'b', which is no axis"):
        gsp.sweep(scaled, GRID, KEYS, static=["b"])
    with pytest.raises(ValueError, match=r"pass static=\('a',\)"):
        gsp.sweep(scaled, {"a": ["ring", "grid"]}, KEYS)


def worker(devices, *arguments):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    return subprocess.Popen([sys.executable, HERE / "sweep_worker.py", *arguments], env=environment)


@pytest.mark.slow
def test_killed_on_four_devices_and_resumed_on_two_hosts(tmp_path, float32):
    assert worker(4, tmp_path / "sweep", tmp_path / "never", "die").wait(120) == -signal.SIGKILL
    assert [path.name for path in (tmp_path / "sweep").glob("chunk*")] == ["chunk-0-8.npz"]
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    # Only the first host sees the folder.
    folders = [tmp_path / "sweep", tmp_path / "unused"]
    hosts = [worker(1, folders[i], tmp_path / f"host{i}", "run", address, str(i)) for i in range(2)]
    try:
        assert [host.wait(120) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    draws = [jax.random.normal(key, (2,)) for key in jax.random.split(jax.random.key(0), 7)]
    for i in range(2):
        with np.load(tmp_path / f"host{i}.npz") as saved:
            assert saved["devices"] == 2
            assert_close(saved["result"], np.multiply.outer(np.arange(3), draws), 1e-6)

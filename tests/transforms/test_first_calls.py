"""What is compiled again, and what is not."""

import subprocess
import sys

import jax
import numpy as np
import oracle
import pytest
import scipy.sparse

import gsp_jax as gsp

RECOVERY = """
import sys, jax, numpy as np, gsp_jax as gsp
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
L = gsp.laplacian(gsp.grid_graph(24, 24, sparse=True))
S = gsp.VertexSampling(np.arange(60))
for psd in gsp.HeatKernel(), gsp.MaternKernel(2.0, 1.0):
    gsp.reconstruct(gsp.wiener_filter(L, psd, 0.1, S), np.ones(len(S.vertices)))
print(*(sum(e.endswith(f"cache_{kind}") for e in events) for kind in ("hits", "misses")))
"""


@pytest.mark.slow
def test_a_new_process_finds_every_program_in_the_persistent_cache(tmp_path):
    command = [sys.executable, "-c", RECOVERY, tmp_path]
    first, second = (subprocess.check_output(command, text=True).split() for _ in range(2))
    assert int(first[1]) > 0 and second == [str(int(first[0]) + int(first[1])), "0"]


@pytest.mark.parametrize("psd", [gsp.HeatKernel(0.5), gsp.MaternKernel(2.0, 2.0)])
def test_one_more_sample_compiles_no_solver_and_is_right(rng, psd):
    A, compiled = oracle.random_graph(60), []
    L = gsp.laplacian(scipy.sparse.csr_array(A))

    def listener(event, _, fun_name="", **more):
        if event.endswith("backend_compile_duration") and "reconstruct" in fun_name:
            compiled.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listener)
    for count in (19, 20, 23):
        vertices, y, noise = (
            rng.permutation(60)[:count],
            rng.normal(size=(2, count)),
            rng.random(count),
        )
        S = gsp.VertexSampling(vertices)
        wiener = gsp.wiener_filter(L, psd, noise, S, mean=3.0, tolerance=1e-9)
        gain = oracle.posterior(oracle.eigh(oracle.laplacian(A)), psd, noise, S)[0]
        np.testing.assert_allclose(gsp.reconstruct(wiener, y), 3 + (y - 3) @ gain.T, 0, 1e-7)
    assert len(compiled) == 1

"""How long a first sparse recovery takes, and the next with one sample more: beside a release.

    python bench/first_call.py CHECKOUT

Each figure is the median of five fresh processes, after their imports. The results are checked
against the release's.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from timing import ROOT, header, in_process, relative_error, row

RUNS = 5
KERNELS = "HeatKernel(4.0)", "MaternKernel(8.0, 2.0)", "MaternKernel(8.0, 1.5)"
STEPS = "the first, with `laplacian`", "with one sample more", "the same again"
PROGRAM = """
import json, time, jax, numpy as np, gsp_jax as gsp
rng, size, seconds = np.random.default_rng(0), 20_000, []
points, order, L = rng.random((size, 2)), rng.permutation(size), None
A, x = gsp.knn_graph(points, sparse=True), np.sin(9 * points[:, 0], dtype="f4")
jax.numpy.zeros(1)
for count in (2000, *21 * [2001]):
    start = time.perf_counter()
    L = L or gsp.laplacian(A)
    wiener = gsp.wiener_filter(L, gsp.{kernel}, 0.01, gsp.VertexSampling(order[:count]))
    recovered = np.asarray(gsp.reconstruct(wiener, x[order[:count]]))
    seconds.append(time.perf_counter() - start)
print(json.dumps([[*seconds[:2], np.median(seconds[2:])], recovered.tolist()]))
"""


def main(released: Path) -> None:
    header("PSD", "recovery", "ours, s", "the release, s", "speed-up")
    for kernel in KERNELS:
        code = PROGRAM.format(kernel=kernel)
        runs = [json.loads(in_process(root, code)[0]) for root in RUNS * (ROOT, released)]
        assert relative_error(runs[0][1], runs[1][1]) < 2e-3
        ours, theirs = np.median(np.reshape([seconds for seconds, _ in runs], (RUNS, 2, -1)), 0)
        for step, own, other in zip(STEPS, ours, theirs, strict=True):
            row(f"`{kernel}`", step, own, other, f"{other / own:.1f}×")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("released", type=Path, help="a checkout of a release")
    main(parser.parse_args().released)

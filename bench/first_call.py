"""How long a first sparse recovery takes, and the next with one sample more.

    python bench/first_call.py

Each figure is the median of three fresh processes, after their imports.
"""

import json

import numpy as np
from timing import header, in_process, row

RUNS = 3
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
assert np.std(recovered - x) < 0.5 * np.std(x)
print(json.dumps([*seconds[:2], np.median(seconds[2:])]))
"""


if __name__ == "__main__":
    header("PSD", *(f"{step}, s" for step in STEPS))
    for kernel in KERNELS:
        runs = [json.loads(in_process(PROGRAM.format(kernel=kernel))[0]) for _ in range(RUNS)]
        row(f"`{kernel}`", *np.median(runs, 0))

"""One large graph, split by vertex over all devices. The compiler lays out the rest.

Without accelerators, four devices are simulated on the CPU.
"""

import argparse

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import gsp_jax as gsp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=512, help="of the grid")
side = parser.parse_args().side
size, psd, noise = side**2, gsp.HeatKernel(2.0), 0.01

jax.config.update("jax_num_cpu_devices", 4)
mesh = jax.make_mesh((jax.device_count(),), ("vertices",), axis_types=(AxisType.Auto,))
by_vertex, whole = (
    NamedSharding(mesh, PartitionSpec("vertices")),
    NamedSharding(mesh, PartitionSpec()),
)


def recover(L: gsp.SparseLaplacian, vertices: jax.Array, y: jax.Array) -> jax.Array:
    return gsp.reconstruct(gsp.wiener_filter(L, psd, noise, gsp.VertexSampling(vertices)), y)


def split(x: jax.Array) -> jax.Array:
    return jax.device_put(x, by_vertex if x.shape[:1] == (size,) else whole)


L = gsp.laplacian(gsp.grid_graph(side, side, sparse=True))
vertices = np.random.default_rng(0).permutation(size)[: size // 4]
y = gsp.draw_signals(jax.random.key(0), L, psd)[vertices]

results = []
for name, arguments, layout in (
    ("one device", (L, vertices, y), None),
    (f"{mesh.size} devices", jax.tree.map(split, (L, vertices, y)), by_vertex),
):
    program = jax.jit(recover, out_shardings=layout).lower(*arguments).compile()
    memory = program.memory_analysis()
    held, working = memory.argument_size_in_bytes / 1e6, memory.temp_size_in_bytes / 1e6
    print(f"{name}: each holds {held:.1f} MB of the problem, and works in {working:.1f} MB")
    results.append(np.asarray(program(*arguments)))
print(f"They differ by {np.linalg.norm(results[1] - results[0]) / np.linalg.norm(results[0]):.0e}")

"""Compiles for a TPU on a machine that has none. Import it before JAX, and nothing is ever run.

It needs `jax[tpu]`, in an environment of its own: with libtpu installed, JAX looks for a real TPU.
"""

import os

# These tell libtpu what the chips are, so that it looks nothing up and reports to nobody.
os.environ.update(
    JAX_PLATFORMS="cpu",
    TPU_SKIP_MDS_QUERY="1",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_WORKER_HOSTNAMES="localhost",
    TPU_WORKER_ID="0",
    ENABLE_RUNTIME_UPTIME_TELEMETRY="0",
)

import jax
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

CHIPS = topologies.get_topology_desc("v5e:2x2", "tpu").devices


def on_one_chip(function, *args):
    """The compiled program."""
    return _compiled(function, args, SingleDeviceSharding(CHIPS[0]))


def on_four_chips(function, batch):
    """The same under `shard_map`, with a quarter of the batch on each chip."""
    mesh, split = Mesh(CHIPS, "batch"), PartitionSpec("batch")
    mapped = jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split)
    return _compiled(mapped, (batch,), NamedSharding(mesh, split))


def _compiled(function, args, sharding):
    def abstract(x):
        return jax.ShapeDtypeStruct(jax.typeof(x).shape, jax.typeof(x).dtype, sharding=sharding)

    return jax.jit(function, out_shardings=sharding).lower(*jax.tree.map(abstract, args)).compile()

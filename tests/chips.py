"""Compiles for a TPU or a GPU on a machine that has none. Import it before JAX. Nothing is run.

It needs libtpu or JAX's CUDA plugin, in an environment of their own: once they are installed, JAX
looks for a real chip.
"""

import functools
import os

# These tell libtpu what the chips are, so that it looks nothing up.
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

# An A100's published limits. With them XLA needs no driver, and tunes no kernel.
A100 = """
platform_name: "CUDA"
device_description_str: "A100"
dnn_version_info { major: 9 minor: 12 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  l2_cache_size: 41943040
  device_memory_size: 80000000000  memory_bandwidth: 2039000000000
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""


@functools.cache
def devices(platform):
    """Four of them."""
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    return topologies.get_topology_desc(
        "a100", "cuda", topology="1x1x4", target_config=A100
    ).devices


def compiled(function, batch, platform, count):
    """For one chip; or under `shard_map` for several, with a share of the batch on each."""
    sharding = SingleDeviceSharding(devices(platform)[0])
    if count > 1:
        mesh, split = Mesh(devices(platform)[:count], "batch"), PartitionSpec("batch")
        function = jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split)
        sharding = NamedSharding(mesh, split)
    abstract = jax.ShapeDtypeStruct(batch.shape, batch.dtype, sharding=sharding)
    return jax.jit(function, out_shardings=sharding).lower(abstract).compile()

"""Runs uses with their batch split over four simulated devices, and compares them with one device.

python tests/on_devices.py [--lower] [USE ...]

The devices are fixed when JAX starts, so this is a program of its own. It prints each failure.
"""

import argparse
import os
import traceback

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

SPLIT = PartitionSpec("batch")


def under_shard_map(function, batch, mesh):
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT)).lower(batch)


def on_an_explicit_mesh(function, batch, mesh):
    with jax.set_mesh(mesh):
        return jax.jit(function).lower(batch)


def with_no_mesh_set(function, batch, mesh):
    return jax.jit(function).lower(batch)


def assert_agree(got, want):
    assert not jax.tree.leaves(got)[0].is_fully_replicated
    for ours, plain in zip(jax.tree.leaves(got), jax.tree.leaves(want), strict=True):
        ours, plain = np.asarray(ours, complex), np.asarray(plain, complex)
        # The iterative routes' tolerance: each device stops when its own members have converged.
        np.testing.assert_allclose(ours, plain, 0, 2e-3 * abs(plain).max(), equal_nan=False)


def main(names, only_lower):
    from uses import USES  # It makes arrays, so the devices must be settled first.

    mesh, failures = jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Explicit,)), 0
    ways = under_shard_map, on_an_explicit_mesh, *[with_no_mesh_set] * (not names)
    for name in names or USES:
        function, batch = USES[name]
        want = None if only_lower else jax.jit(function)(batch)
        batch = jax.device_put(batch, NamedSharding(mesh, SPLIT))
        for way in ways:
            try:
                program = way(function, batch, mesh)
                if not only_lower:
                    assert_agree(program.compile()(batch), want)
            except Exception:
                failures += 1
                print(
                    f"FAILED {name}, {way.__name__}", traceback.format_exc(), sep="\n", flush=True
                )
    return failures


if __name__ == "__main__":
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    jax.config.update("jax_num_cpu_devices", 4)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("uses", nargs="*")
    parser.add_argument("--lower", action="store_true", help="do not compile or run")
    options = parser.parse_args()
    raise SystemExit(min(main(options.uses, options.lower), 1))

"""Tests run in float64 unless they ask for `float32`, and property tests are seeded."""

import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# Most programs here run once, so optimising their machine code takes longer than it saves. And the
# workers keep every core busy, so compiling one on several only adds work. `XLA_FLAGS=` undoes it.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def float32():
    """JAX's own default, in which there is no float64 at all."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def strict():
    """The promotion rules that some users run under."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each holds memory maps, of which a process gets a limited number."""
    yield
    jax.clear_caches()

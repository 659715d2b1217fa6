"""Tests run in float64 unless they ask for `float32`, and property tests are seeded."""

import collections
import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# The workers keep every core busy, so compiling one program on several only adds work.
FLAGS = ["--xla_cpu_parallel_codegen_split_count=1"]
# Most programs run once. Leaving them unoptimised saves a third on JAX 0.10, and loses on 0.12.
if jax.__version_info__ < (0, 11):
    FLAGS += ["--xla_backend_optimization_level=0", "--xla_cpu_use_fusion_emitters=false"]
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_traceback_in_locations_limit", 0)  # Only a profiler reads them.
gc.set_threshold(100_000)  # Tracing makes many objects, and Python would scan them all too often.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test that is marked `sampled(n)`, all but every nth case are slow."""
    earlier = collections.Counter()
    for item in items:
        if marker := item.get_closest_marker("sampled"):
            if earlier[item.function] % marker.args[0]:
                item.add_marker(pytest.mark.slow)
            earlier[item.function] += 1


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

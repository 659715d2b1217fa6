"""Compiles uses for a TPU or a GPU, and prints each program's compile time and memory.

python tests/on_chips.py {tpu,cuda} [--chips 1 4] [--x64] [--sample | USE ...]

With --x64 the batch is float64, and a use may be refused, but only in the library's own words.
"""

import chips  # isort: skip

import argparse
import time
import traceback

import jax
import numpy as np

SAMPLE = (
    "dense, signals",
    "spectral, signals",
    "sparse, signals",
    "information, signals",
    "product, signals",
    "cholesky, signals",
)
# In float64 a TPU takes minutes to compile a random draw, so these stand for the rest.
DOUBLE = (
    *SAMPLE,
    "dense, gradients",
    "vertex sets, no noise",
    "other methods",
    "markov variation",
    "spectra",
    "select_vertices, refined",
    "optimal_sampling",
    "fill_with, stations",
)


def report(name, function, batch, platform, count):
    """Whether it compiled or was rightly refused."""
    if jax.config.jax_enable_x64 and batch.dtype == np.float32:
        batch = np.float64(batch)
    start = time.perf_counter()
    try:
        program = chips.compiled(function, batch, platform, count)
    except Exception as error:
        is_refusal = jax.config.jax_enable_x64 and "a TPU has no FFT" in str(error)
        outcome = "refused" if is_refusal else f"FAILED\n{traceback.format_exc()}"
        print(f"| {name} | {count} | {outcome} | | |", flush=True)
        return is_refusal
    usage = program.memory_analysis()
    sizes = usage.generated_code_size_in_bytes / 1e6, usage.temp_size_in_bytes / 1e6
    figures = " | ".join(f"{figure:.1f}" for figure in (time.perf_counter() - start, *sizes))
    print(f"| {name} | {count} | {figures} |", flush=True)
    return True


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("platform", choices=("tpu", "cuda"))
    parser.add_argument("uses", nargs="*")
    parser.add_argument("--sample", action="store_true", help="one use of each route")
    parser.add_argument("--chips", nargs="+", type=int, choices=(1, 4), default=(1, 4))
    parser.add_argument("--x64", action="store_true")
    options = parser.parse_intermixed_args()
    jax.config.update("jax_enable_x64", options.x64)
    from uses import USES

    names = SAMPLE if options.sample else options.uses or (DOUBLE if options.x64 else USES)
    print("| use | chips | seconds | code, MB | temporaries, MB |\n" + "|---" * 5 + "|")
    results = [
        report(name, *USES[name], options.platform, n) for name in names for n in options.chips
    ]
    raise SystemExit(not all(results))

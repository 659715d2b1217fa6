"""What the benchmarks share: timing, memory and table rows."""

import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

ROOT = Path(__file__).parents[1]


def once(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def steady(function: Callable[[], Any], budget: float = 2.0) -> tuple[Any, float]:
    """The result, and the median seconds of at least three calls after a first."""
    time.sleep(0.3)  # BLAS threads spin for a while after the other side's turn.
    result, _ = once(function)
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        times.append(once(function)[1])
    return result, statistics.median(times)


def in_turns(*functions: Callable[[], Any], rounds: int = 5) -> list[float]:
    """The median `steady` seconds of each, timed in turns so that all meet the same machine."""
    times = [[steady(function, 0.4)[1] for function in functions] for _ in range(rounds)]
    return np.median(times, 0).tolist()


def in_process(code: str) -> tuple[str, float]:
    """What `code` prints in a new process, and its seconds."""
    command = [sys.executable, "-P", "-c", code]
    return once(lambda: subprocess.check_output(command, text=True, stderr=subprocess.PIPE))


def compile_ahead(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The compiled function, and the seconds that tracing and compiling took."""
    jax.clear_caches()  # An earlier row may have compiled the same program.
    return once(lambda: jax.jit(function).lower(*args).compile())


def numpy_megabytes(function: Callable[[], Any]) -> float:
    """The peak that NumPy allocates during a call."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def process_megabytes() -> float:
    """The peak resident memory of this process so far, on Linux."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3


def relative_error(got: Any, want: Any) -> float:
    return float(np.linalg.norm(np.asarray(got) - want) / np.linalg.norm(want))


def row(*cells: Any) -> None:
    """Prints a row of a Markdown table."""
    print(
        "|",
        " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )


def header(*cells: str) -> None:
    row(*cells)
    print("|---" * len(cells) + "|")

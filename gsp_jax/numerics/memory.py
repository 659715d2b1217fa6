"""Refuses a dense step that cannot fit, before it allocates."""

import contextlib
import functools
import os
from pathlib import Path

import jax
import numpy as np
from jax.typing import DTypeLike

_GIB = 2**30
_ASSUMED_MEMORY = 16 * _GIB  # Where the system does not say.
_ALWAYS_FITS = _GIB // 4  # Below this, no backend is started to ask for the limit.
_ALIGNMENT = 64  # Bytes.


@functools.cache
def memory_limit() -> int:
    """Bytes that one step may take: an accelerator's memory, or half of the host's."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=_ASSUMED_MEMORY) // 2


def require_memory(entries: int, dtype: DTypeLike, step: str, alternative: str) -> None:
    """Raises ValueError if `entries` numbers of `dtype` exceed the limit."""
    needed = entries * np.dtype(jax.dtypes.canonicalize_dtype(dtype)).itemsize
    if needed > _ALWAYS_FITS and needed > memory_limit():
        raise ValueError(
            f"{step} needs about {needed / _GIB:,.1f} GiB of memory, over the limit of "
            f"{memory_limit() / _GIB:,.1f} GiB: {alternative}"
        )


def aligned(array: np.ndarray) -> np.ndarray:
    """A copy that XLA's CPU backend reads in place. Any other array is copied for each call."""
    buffer = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, buffer, -buffer.ctypes.data % _ALIGNMENT)
    copy[...] = array
    return copy

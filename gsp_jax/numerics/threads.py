"""Keeps OpenBLAS's threads out of XLA's way."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import scipy.linalg  # noqa: F401  JAX's LAPACK, which must be loaded to be found.
from threadpoolctl import ThreadpoolController

In = TypeVar("In")
Out = TypeVar("Out")

_MOST_THREADS = 8  # More would only wait for Python's lock.

# The limit is the whole process's. The first holder sets it, and the last one lifts it.
_lock, _holders, _limit = threading.Lock(), 0, contextlib.ExitStack()


@contextlib.contextmanager
def serial_lapack() -> Iterator[None]:
    """Holds BLAS and LAPACK to one thread, for a host loop over programs with small factorisations.

    OpenBLAS's threads spin after every call, and take a quarter of the time from XLA's own.
    """
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def in_parallel(function: Callable[[In], Out], items: Sequence[In]) -> list[Out]:
    """For work in NumPy, which releases Python's lock. Each thread has a serial BLAS."""
    with serial_lapack():
        if len(items) < 2:
            return list(map(function, items))
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
            return list(pool.map(function, items))

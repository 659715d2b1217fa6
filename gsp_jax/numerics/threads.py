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

LARGE = 40_000  # Entries of an array, on which NumPy leaves Python's lock free most of the time.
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
            _limit.callback(_controller().limit(limits=1, user_api="blas").restore_original_limits)
            _release_control()
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()
                _release_control()


def _release_control() -> None:
    """Lets another thread change the limit next.

    From version 3.8, threadpoolctl ignores all threads but the one that set a limit, until that one
    leaves a `with` block.
    """
    with _controller().limit():
        pass


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def in_parallel(
    function: Callable[[In], Out], items: Sequence[In], worth_it: bool = True
) -> list[Out]:
    """For work in NumPy, which releases Python's lock. Each thread has a serial BLAS.

    JAX's settings are each thread's own, so the function must not compute with JAX unless
    `worth_it` is False.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with serial_lapack():
        if not worth_it or min(len(items), cores or 1) < 2:
            return list(map(function, items))
        with ThreadPoolExecutor(min(cores or 1, _MOST_THREADS)) as pool:
            return list(pool.map(function, items))


def side_by_side(
    here: Callable[[], In], there: Callable[[], Out], worth_it: bool = True
) -> tuple[In, Out]:
    """Runs the first in this thread, and the second in another, as `in_parallel` would."""
    if not worth_it:
        return here(), there()
    with serial_lapack(), ThreadPoolExecutor(1) as pool:
        other = pool.submit(there)
        return here(), other.result()

"""Runs NumPy's work in threads, and keeps OpenBLAS's own threads out of the way."""

import contextlib
import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import scipy.linalg  # noqa: F401  JAX's LAPACK, which must be loaded to be found.
from threadpoolctl import ThreadpoolController

In = TypeVar("In")
Out = TypeVar("Out")

LARGE = 40_000  # Entries of an array, on which NumPy leaves Python's lock free most of the time.
MOST_THREADS = 8  # More would only wait for Python's lock.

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


@functools.cache
def _workers() -> ThreadPoolExecutor:
    """Threads that are kept. One is added whenever none is idle, so that calls can be nested.

    Beside XLA's many threads, glibc gives each new thread another of its heaps, and each heap keeps
    what was freed in it. A new thread for every call would take several times the memory.
    """
    return ThreadPoolExecutor(sys.maxsize, "gsp_jax")


if hasattr(os, "register_at_fork"):  # A forked process has none of its parent's threads.
    os.register_at_fork(after_in_child=_workers.cache_clear)


def in_parallel(
    function: Callable[[In], Out], items: Sequence[In], worth_it: bool = True
) -> list[Out]:
    """Maps a function of NumPy's over the items, in threads that each have a serial BLAS.

    JAX's settings are each thread's own, so the function must not compute with JAX unless
    `worth_it` is False.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(len(items), cores or 1, MOST_THREADS) if worth_it else 1
    waiting, results = deque(enumerate(items)), {}

    def work() -> None:
        try:
            while True:
                try:
                    position, item = waiting.popleft()
                except IndexError:
                    return
                results[position] = function(item)
        finally:
            waiting.clear()  # After an error or an interrupt, no thread begins another item.

    _together(work, [work] * (threads - 1))
    return [results[position] for position in range(len(items))]


def side_by_side(
    here: Callable[[], In], there: Callable[[], Out], worth_it: bool = True
) -> tuple[In, Out]:
    """Runs the first in this thread, and the second in another, as `in_parallel` would."""
    if not worth_it:
        return here(), there()
    own, (other,) = _together(here, [there])
    return own, other


def _together(here: Callable[[], In], others: list[Callable[[], Out]]) -> tuple[In, list[Out]]:
    """All have ended when it returns or raises."""
    with serial_lapack():
        futures = [_workers().submit(task) for task in others]
        try:
            return here(), [future.result() for future in futures]
        finally:
            wait(futures)

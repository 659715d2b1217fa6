"""Keeps OpenBLAS's threads out of XLA's way."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  JAX's LAPACK, which must be loaded to be found.
from threadpoolctl import ThreadpoolController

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

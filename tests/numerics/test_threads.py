"""Work in threads: its order, its errors, and that the threads are kept."""

import threading

import pytest

from gsp_jax.numerics.threads import in_parallel, side_by_side


def test_nested_calls_keep_the_order_of_their_items():
    def row(n):
        return side_by_side(lambda: n, lambda: in_parallel(lambda m: n * m, range(n)))

    assert in_parallel(row, range(12)) == [(n, [n * m for m in range(n)]) for n in range(12)]


def test_an_error_in_any_item_reaches_the_caller():
    for faulty in range(4):
        with pytest.raises(IndexError, match="out of range"):
            in_parallel(lambda n, faulty=faulty: [0][n == faulty], range(4))


def test_later_calls_use_the_threads_of_earlier_ones():
    """Each new thread would keep a heap of freed tables."""
    used = {side_by_side(threading.current_thread, threading.current_thread) for _ in range(200)}
    assert all(here is not there for here, there in used)
    assert len(used) < 50

"""The threads of one rank.

BLAS's own threads wait for each other by spinning. With many small products, that makes a solve
ten times slower as soon as another program takes a core. So most work is shared out here instead.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController

from lrnn_fenics.machine.parallel import ranks_on_these_cores


def thread_count() -> int:
    """Threads for this rank: OMP_NUM_THREADS, or else its share of the cores."""
    if os.environ.get("OMP_NUM_THREADS", "").isdigit():
        return max(1, int(os.environ["OMP_NUM_THREADS"]))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) // ranks_on_these_cores())


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def blas_threads(count: int) -> AbstractContextManager[object]:
    """Limit the BLAS libraries to `count` threads within a block."""
    return _blas().limit(limits=count, user_api="blas")


def threaded[T, R](function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map over this rank's threads."""
    with blas_threads(1):
        if thread_count() == 1 or len(items) < 2:
            return [function(item) for item in items]
        pool = ThreadPoolExecutor(thread_count())
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)


@cache
def _helpers(count: int, process: int) -> ThreadPoolExecutor:
    """Each process has its own, because threads do not survive a fork."""
    return ThreadPoolExecutor(count)


def side_by_side(function: Callable[[int], None], parts: int) -> None:
    """Call with each of range(parts) at once. It is quick to start, for use in inner loops."""
    if parts == 1:
        return function(0)
    helpers = _helpers(max(thread_count(), parts) - 1, os.getpid())
    others = [helpers.submit(function, part) for part in range(1, parts)]
    try:
        function(0)
    finally:
        wait(others)
    for other in others:
        other.result()

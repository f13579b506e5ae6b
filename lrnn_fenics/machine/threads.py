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
    """Map over this rank's threads, with BLAS on one."""
    with blas_threads(1):
        return side_by_side(function, items)


def side_by_side[T, R](function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """The same with BLAS left as it is, which is quick enough for inner loops.

    The caller works too, and waits only for helpers that have begun, so calls may nest.
    """
    if len(items) < 2 or (threads := thread_count()) == 1:
        return [function(item) for item in items]
    results: dict[int, R] = {}
    waiting = iter(range(len(items)))

    def work() -> None:
        try:
            for index in waiting:
                results[index] = function(items[index])
        finally:
            list(waiting)  # After a failure or an interrupt, the others take nothing more.

    pool = _pool(threads - 1, os.getpid())
    helpers = [pool.submit(work) for _ in range(min(threads, len(items)) - 1)]
    try:
        work()
    finally:
        wait(begun := [helper for helper in helpers if not helper.cancel()])
    for helper in begun:
        helper.result()
    return [results[index] for index in range(len(items))]


@cache
def _pool(count: int, process: int) -> ThreadPoolExecutor:
    """Each process has its own, because threads do not survive a fork."""
    return ThreadPoolExecutor(count)

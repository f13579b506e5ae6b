"""The threads of one rank.

BLAS's own threads wait for each other by spinning. With many small products, that makes a solve
ten times slower as soon as another program takes a core. So most work is shared out here instead.
"""

import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from functools import cache, lru_cache

from threadpoolctl import ThreadpoolController

from lrnn_fenics.machine.cores import thread_count as thread_count


class _Thread(threading.local):
    """Whether it is doing its part of `side_by_side`, and the libraries found for that."""

    is_sharing = False
    libraries: ThreadpoolController


_this_thread = _Thread()


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """Every BLAS, and OpenMP if one of them runs on it.

    The search takes milliseconds, so it is repeated only once more `modules` have been imported.
    """
    loaded = ThreadpoolController()
    layers = {library.get("threading_layer") for library in loaded.info()}
    has_openmp = not layers.isdisjoint({"openmp", "intel", "gnu"})  # The last two are MKL's.
    return loaded.select(user_api=["blas", "openmp"] if has_openmp else "blas")


def blas_threads(count: int) -> AbstractContextManager[object]:
    """Limit the BLAS libraries to `count` threads within a block."""
    if _this_thread.is_sharing:  # Threads would undo each other's limits.
        return nullcontext()
    return _libraries(len(sys.modules)).limit(limits=count)


def threaded[T, R](function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map over this rank's threads, with BLAS on one."""
    with blas_threads(1):
        return side_by_side(function, items)


def side_by_side[T, R](function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """The same with the caller's BLAS left as it is, which is quick enough for inner loops.

    The caller works too, and waits only for helpers that have begun, so calls may nest.
    """
    if len(items) < 2 or (threads := thread_count()) == 1:
        return [function(item) for item in items]
    results: dict[int, R] = {}
    waiting = iter(range(len(items)))

    was_sharing = _this_thread.is_sharing
    # A search of the libraries can deadlock with another thread that loads one.
    libraries = _this_thread.libraries if was_sharing else _libraries(len(sys.modules))

    def work() -> None:
        _this_thread.is_sharing = True
        _this_thread.libraries = libraries
        try:
            for index in waiting:
                results[index] = function(items[index])
        finally:
            list(waiting)  # After a failure or an interrupt, the others take nothing more.

    def help_out() -> None:
        # OpenMP keeps a limit for each thread, so the caller's does not hold here.
        for library in libraries.lib_controllers:
            if library.user_api == "openmp":
                library.set_num_threads(1)
        work()

    pool = _pool(threads - 1, os.getpid())
    helpers = [pool.submit(help_out) for _ in range(min(threads, len(items)) - 1)]
    try:
        work()
    finally:
        _this_thread.is_sharing = was_sharing
        wait(begun := [helper for helper in helpers if not helper.cancel()])
    for helper in begun:
        helper.result()
    return [results[index] for index in range(len(items))]


@cache
def _pool(count: int, process: int) -> ThreadPoolExecutor:
    """Each process has its own, because threads do not survive a fork."""
    return ThreadPoolExecutor(count)

"""Sharing out work that is mostly short NumPy calls, on which threads wait for Python's lock."""

import multiprocessing
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from mpi4py import MPI

from lrnn_fenics.machine.threads import blas_threads, thread_count

# What a child inherits, so that neither the function nor what it refers to is pickled.
_inherited: list[Callable[[int], Any]] = []


def can_fork() -> bool:
    """A fork is unsafe beside a fast interconnect or macOS's libraries; ranks need none."""
    is_alone = MPI.COMM_WORLD.size == 1 and not multiprocessing.current_process().daemon
    return sys.platform == "linux" and is_alone and thread_count() > 1


def forked[T, R](function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Map over one child process for each thread. `function` must not call MPI or change state."""
    context, count = multiprocessing.get_context("fork"), thread_count()
    pool = ProcessPoolExecutor(count, context, _start, (lambda index: function(items[index]),))
    try:
        # Python warns of any other thread, but this package's are idle here.
        with blas_threads(1), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            results = pool.map(_call, range(len(items)), chunksize=1 + len(items) // (40 * count))
        yield from results
    finally:
        pool.shutdown(cancel_futures=True)


def _start(function: Callable[[int], Any]) -> None:
    # The parent handles an interrupt, and PETSc's handler would call MPI.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for number in (signal.SIGTERM, signal.SIGPIPE, signal.SIGSEGV):
        signal.signal(number, signal.SIG_DFL)
    _inherited.append(function)


def _call(index: int) -> Any:
    return _inherited[-1](index)

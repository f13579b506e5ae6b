"""Sharing the machine: errors that reach every rank, and the memory limit."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil

from lrnn_fenics.errors import TooLargeError

_PATIENCE = 2.0
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    for rank, other in enumerate(comm.allgather(failure) if comm.size > 1 else [failure]):
        if other is not None:
            raise failure if failure is not None and rank == comm.rank else other


def end_all_ranks(world: MPI.Comm, status: int, message: str) -> int:
    """Print a failure once and return its status; abort if other ranks did not fail with it."""
    together, deadline = world.Ibarrier(), time.monotonic() + _PATIENCE
    while not (all_failed := together.Test()) and time.monotonic() < deadline:
        time.sleep(0.01)
    if world.rank == 0 or not all_failed:
        print(message, file=sys.stderr, flush=True)
    if not all_failed:
        time.sleep(0.2)  # Let the launcher pass the message on.
        world.Abort(status)
    return status


def ranks_on_this_machine() -> int:
    """How many ranks the launcher started here. Not collective."""
    for name in ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_NTASKS_PER_NODE"):
        if os.environ.get(name, "").isdigit():
            return max(1, int(os.environ[name]))
    return MPI.COMM_WORLD.size


@cache
def reuse_freed_memory() -> None:
    """Stop glibc from returning temporary arrays to the system, only to fault them in again.

    It keeps blocks up to the size of the largest that it has seen freed, to at most 32 MiB.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


@cache
def _machine_memory() -> int:
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CGROUP_LIMITS):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def memory_limit() -> float:
    """Bytes that this rank may use: its share of the machine or container, less a tenth."""
    return 0.9 * _machine_memory() / ranks_on_this_machine()


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than this rank has, before it allocates them."""
    if needed > memory_limit():
        raise TooLargeError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and this process has "
            f"{memory_limit() / 2**30:.1f} GiB; {remedy}"
        )

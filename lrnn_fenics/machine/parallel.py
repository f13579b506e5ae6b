"""Sharing the machine: errors that reach every rank, and the memory limit."""

import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil

from lrnn_fenics.errors import TooLargeError

_PATIENCE = 2.0
# Set by the launchers of MPICH and Intel MPI, Open MPI, MVAPICH and Cray.
_LOCAL_SIZES = (
    *("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    *("MV2_COMM_WORLD_LOCAL_SIZE", "PMI_LOCAL_SIZE"),
)
_SLURM_LAYOUTS = ("SLURM_STEP_TASKS_PER_NODE", "SLURM_TASKS_PER_NODE", "SLURM_NTASKS_PER_NODE")
# The file that holds the limit, by the controller's name: none in version 2, "memory" in version 1.
_CGROUP_LIMITS = {"": "memory.max", "memory": "memory.limit_in_bytes"}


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
    """How many ranks of this run are here. Not collective.

    A batch job's variables tell what was reserved, of which a run may use only a part.
    """
    return max(1, min(MPI.COMM_WORLD.size, _places_here() or MPI.COMM_WORLD.size))


def _places_here() -> int | None:
    for name in _LOCAL_SIZES:
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    node = os.environ.get("SLURM_NODEID", "")
    for name in _SLURM_LAYOUTS:
        # "4(x2),3" is two nodes of four tasks, and one of three.
        runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get(name, ""))
        if tasks := [int(count) for count, times in runs for _ in range(int(times or 1))]:
            return tasks[int(node)] if node.isdigit() and int(node) < len(tasks) else max(tasks)
    return None


@cache
def ranks_on_these_cores() -> int:
    """How many ranks may run on this one's cores: only it, if each is pinned. Not collective."""
    ranks = ranks_on_this_machine()
    if ranks > 1:
        with suppress(psutil.Error, AttributeError):  # Not every system tells of affinity.
            me = psutil.Process()
            cores = set(me.cpu_affinity())
            # The launcher may have started each rank through a script.
            for ancestor in me.parents():
                if len(started := ancestor.children()) >= ranks:
                    sharing = sum(not cores.isdisjoint(rank.cpu_affinity()) for rank in started)
                    return max(1, min(ranks, sharing))
    return ranks


@cache
def reuse_freed_memory() -> None:
    """Stop glibc from returning temporary arrays to the system, only to fault them in again.

    It keeps blocks up to the size of the largest that it has seen freed, to at most 32 MiB.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


@cache
def _machine_memory() -> int:
    limits = _cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
    return min([psutil.virtual_memory().total, *limits])


def _cgroup_limits(membership: Path, mount: Path) -> Iterator[int]:
    """The memory limits of a process's control group and of all above it.

    A container has its limit at the root, but Slurm and systemd set theirs part of the way down.
    """
    paths = dict.fromkeys(_CGROUP_LIMITS, "/")
    with suppress(OSError):
        for names, path in re.findall(r"(?m)^\d+:([^:]*):(.*)$", membership.read_text()):
            paths.update(dict.fromkeys(names.split(","), path))
    for controller, name in _CGROUP_LIMITS.items():
        group = Path(paths[controller].lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # No such file, or "max".
                yield int((mount / controller / folder / name).read_text())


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

"""Sharing the machine: errors that reach every rank, and how many ranks are here."""

import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

from mpi4py import MPI

import psutil

from lrnn_fenics.errors import CollectiveMemoryError
from lrnn_fenics.machine.atomic import remove_temporaries

_PATIENCE = 2.0
# Set by the launchers of MPICH and Intel MPI, Open MPI, MVAPICH and Cray.
_LOCAL_SIZES = (
    "MPI_LOCALNRANKS",
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PMI_LOCAL_SIZE",
)
_SLURM_LAYOUTS = ("SLURM_STEP_TASKS_PER_NODE", "SLURM_TASKS_PER_NODE", "SLURM_NTASKS_PER_NODE")


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except MemoryError as error:
        failure = CollectiveMemoryError(str(error))
    except Exception as error:
        failure = error
    for rank, other in enumerate(comm.allgather(failure) if comm.size > 1 else [failure]):
        if other is not None:
            raise failure if failure is not None and rank == comm.rank else other


def all_arrive(world: MPI.Comm) -> bool:
    """A barrier that gives up on ranks that do not come soon."""
    together = world.Ibarrier()
    deadline = time.monotonic() + _PATIENCE
    while not (have_arrived := together.Test()) and time.monotonic() < deadline:
        time.sleep(0.01)
    return have_arrived


def end_all_ranks(world: MPI.Comm, status: int, message: str) -> int:
    """Print a failure once and return its status; abort if other ranks did not fail with it."""
    all_failed = all_arrive(world)
    if world.rank == 0 or not all_failed:
        print(message, file=sys.stderr, flush=True)
    if not all_failed:
        remove_temporaries()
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

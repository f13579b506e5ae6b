"""Independent jobs, shared out over ranks and then over their threads."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.threads import threaded


def spread[T, R](comm: MPI.Comm, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """All results, on every rank. Collective; `function` must not communicate."""
    with collective(comm):
        mine = threaded(function, items[comm.rank :: comm.size])
    parts = comm.allgather(mine) if comm.size > 1 else [mine]
    return [parts[index % comm.size][index // comm.size] for index in range(len(items))]

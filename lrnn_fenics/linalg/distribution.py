"""Block vectors over several ranks: ghost exchange, and colours for Gauss–Seidel sweeps."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.linalg.blocks import ABSENT, LANE, Layout

type WithGhosts = Callable[[np.ndarray], np.ndarray]
"""Extends one value for each owned block by the ghost blocks' values."""


class Halo:
    """Copies blocks from their owners to the ranks that hold them as ghosts. Collective.

    The layout must have the owned blocks first and then the ghosts, in their own order.
    """

    def __init__(
        self, comm: MPI.Comm, layout: Layout, neighbours: Ints, with_ghosts: WithGhosts
    ) -> None:
        self.comm = comm
        self.layout = layout
        self.owned = len(neighbours)
        self._with_ghosts = with_ghosts
        self._ghosts = slice(layout.length(self.owned), LANE * layout.lane_count)
        exported = np.flatnonzero((neighbours >= self.owned).any(axis=1))
        self._exported = layout.lanes_of(exported[None])[0]
        counts = np.zeros(self.owned, dtype=int)
        counts[exported] = layout.lanes[exported]
        self._wanted = self._ghost_lanes(np.cumsum(counts) - counts, len(self._exported))
        self._scatter: tuple[PETSc.Vec, PETSc.Vec, PETSc.Scatter] | None = None

    def global_lanes(self) -> Ints:
        """For each local lane, its number when the owned lanes of all ranks are put end to end."""
        count = self.layout.length(self.owned) // LANE
        ghosts = self._ghost_lanes(self.layout.starts[: self.owned], count)
        return np.concatenate([self._before(count) + np.arange(count), ghosts])

    def _before(self, count: int) -> int:
        return sum(self.comm.allgather(count)[: self.comm.rank])

    def _ghost_lanes(self, starts: Ints, count: int) -> Ints:
        first = self._with_ghosts(starts + self._before(count))[self.owned :]
        counts = self.layout.lanes[self.owned : -1]
        return np.repeat(first - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())

    def update(self, x: Floats) -> None:
        """Fill in the ghost blocks of x, shape (right-hand sides, entries)."""
        if self.comm.size == 1:
            return
        block = LANE * len(x)
        if self._scatter is None:
            sent = PETSc.Vec().createMPI((block * len(self._exported), None), comm=self.comm)
            received = PETSc.Vec().createSeq(block * len(self._wanted), comm=MPI.COMM_SELF)
            wanted = self._wanted.astype(PETSc.IntType)
            indices = PETSc.IS().createBlock(block, wanted, comm=MPI.COMM_SELF)
            self._scatter = sent, received, PETSc.Scatter().create(sent, indices, received, None)
        sent, received, scatter = self._scatter
        sent.array_w[:] = x.reshape(len(x), -1, LANE)[:, self._exported].swapaxes(0, 1).ravel()
        scatter.scatter(sent, received)
        lanes = received.array_r.reshape(-1, len(x), LANE)
        x[:, self._ghosts] = lanes.swapaxes(0, 1).reshape(len(x), LANE * len(lanes))


def colour_blocks(
    comm: MPI.Comm, neighbours: Ints, priority: Ints, with_ghosts: WithGhosts
) -> Ints:
    """Colours of the owned blocks, different for neighbours. Collective.

    They are those of a greedy pass in order of `priority`, whatever the partition.
    """
    owned = len(neighbours)
    earlier = (neighbours != ABSENT) & (priority[neighbours] < priority[:owned, None])
    colours = np.full(owned, -1)
    waiting = np.arange(owned)
    while comm.allreduce(len(waiting)):
        known = with_ghosts(colours)
        seen = np.where(earlier[waiting], known[neighbours[waiting]], neighbours.shape[1] + 1)
        ready = (seen >= 0).all(axis=1)
        taken = np.bitwise_or.reduce(1 << seen[ready], axis=1)
        colours[waiting[ready]] = np.log2(~taken & (taken + 1))
        waiting = waiting[~ready]
    return colours

"""The energy that the jumps between cells and between slabs dissipate."""

from mpi4py import MPI

import numpy as np

from lrnn_fenics.linalg.arrays import Flags, Floats
from lrnn_fenics.linalg.blocks import LANE, BlockMatrix
from lrnn_fenics.methods.causal import tuning


class Jumps:
    """Sums, for each of several fields, that loss and the field's energy.

    Args:
        across: From weights to a lane for each cell, whose squares sum to its facets' jumps.
        ends: To two lanes, for the state at the start and at the end of the slab.
        smooth: (2, fields, owned cells), in the order of a vector: where the exact field, less
            the near fields, has no jump across a facet, and where it has none between slabs.
    """

    def __init__(self, across: BlockMatrix, ends: BlockMatrix, smooth: Flags) -> None:
        self._across = across
        self._ends = ends
        self._smooth = smooth
        self.last_end: Floats = np.zeros((*smooth.shape[1:], LANE))
        self.history: list[Floats] = []

    def add(self, weights: Floats, active: int) -> None:
        """Take in the next slab's weights (fields, entries)."""
        fields, cells = self._smooth.shape[1:]
        jumps = np.zeros((fields, cells, LANE))
        ends = np.zeros((fields, cells, 2, LANE))
        self._across.apply(weights, jumps, active=active, add=False)
        self._ends.apply(weights, ends, active=active, add=False)
        lost = np.vecdot(jumps, jumps) * self._smooth[0]
        if self.history:
            steps = ends[:, :, 0] - self.last_end
            lost += np.vecdot(steps, steps) * self._smooth[1]
        self.last_end = ends[:, :, 1]
        energy = np.vecdot(ends, ends).sum(axis=2) / 2 * self._smooth[1]
        self.history.append(np.stack([lost, energy]).sum(axis=2))

    def losses(self, comm: MPI.Comm) -> Floats:
        """For each field, over all slabs. Collective."""
        return comm.allreduce(np.array(self.history))[:, 0].sum(axis=0)

    def field_errors(self, comm: MPI.Comm) -> Floats:
        """For each field: a typical slab's error, plus the amplitude lost in all. Collective."""
        lost, energy = comm.allreduce(np.array(self.history)).swapaxes(0, 1)
        lost = lost.sum(axis=0)
        total = energy.sum(axis=0)
        peak = energy.max(axis=0)
        total = np.where(total > 0, total, 1)
        peak = np.where(peak > 0, peak, 1)
        return tuning.VALUE_TO_ENERGY_ERROR * np.sqrt(lost / total) + lost / peak / 2

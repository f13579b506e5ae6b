"""An error estimate from the jumps between cells and between slabs."""

from mpi4py import MPI

import numpy as np

from lrnn_fenics.linalg.arrays import Flags, Floats
from lrnn_fenics.linalg.blocks import LANE
from lrnn_fenics.methods.causal.slab.assembly import Layouts, SlabMatrices

# Jumps measure the error of u_t and ∇u, which is larger than that of u. The factor is fitted to
# the cases in docs/accuracy.md.
_VALUE_TO_ENERGY_ERROR = 0.2


class JumpEstimate:
    """Sums, for each shot, the energy that the jumps dissipate and the energy of the field.

    Args:
        counted: (shots, owned cells). False where jumps are no error: on the rim of a near field,
            around a delta, and in the damping layer.
    """

    def __init__(self, matrices: SlabMatrices, layouts: Layouts, counted: Flags) -> None:
        self._matrices, self._layouts = matrices, layouts
        self._counted = np.zeros_like(counted, dtype=float)
        self._counted[:, layouts.one_lane.place[: counted.shape[1]]] = counted
        self._jumps = layouts.one_lane.zeros(len(counted))
        self._ends = layouts.two_lanes.zeros(len(counted))
        self.last_end: Floats = np.zeros((*counted.shape, LANE))
        self.history: list[Floats] = []

    def add(self, weights: Floats, active: int) -> None:
        """Take in the next slab's weights (shots, entries)."""
        self._matrices.facet_jumps.apply(weights, self._jumps, active=active, add=False)
        self._matrices.ends.apply(weights, self._ends, active=active, add=False)
        shots = len(weights)
        jumps = self._jumps[:, : LANE * active].reshape(shots, active, LANE)
        ends = self._ends[:, : 2 * LANE * active].reshape(shots, active, 2, LANE)
        lost = (jumps**2).sum(axis=2)
        if self.history:
            lost += ((ends[:, :, 0] - self.last_end[:, :active]) ** 2).sum(axis=2)
        self.last_end[:, :active] = ends[:, :, 1]
        energy = (ends**2).sum(axis=(2, 3)) / 2
        self.history.append((np.stack([lost, energy]) * self._counted[:, :active]).sum(axis=2))

    def result(self, comm: MPI.Comm, amplification: float) -> Floats:
        """For each shot: the errors made in the slabs, plus the amplitude lost in all."""
        lost, energy = comm.allreduce(np.array(self.history)).swapaxes(0, 1)
        lost, total, peak = lost.sum(axis=0), energy.sum(axis=0), energy.max(axis=0)
        total, peak = np.where(total > 0, total, 1), np.where(peak > 0, peak, 1)
        return amplification * _VALUE_TO_ENERGY_ERROR * np.sqrt(lost / total) + lost / peak / 2

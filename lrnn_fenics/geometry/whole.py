"""A copy of the whole mesh on each rank, for methods whose ranks share out something else."""

from collections.abc import Mapping

from mpi4py import MPI

import basix
import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.mesh_arrays import distribute
from lrnn_fenics.linalg.arrays import Floats, Ints


class WholeMesh:
    """Its numbering does not depend on the partition. Creating it is collective.

    Attributes:
        geometry: All cells, on this rank alone.
        vertices: Vertex numbers, (cells, vertices of a cell).
        owned: The number here of each cell that this rank owns.
        local: The inverse of `owned`, with −1 for the cells of other ranks.
    """

    def __init__(self, part: Geometry) -> None:
        self.comm, mesh, mine = part.comm, part.mesh, slice(part.owned)
        numbers = np.asarray(mesh.geometry.input_global_indices)[mesh.geometry.dofmaps[0]]
        original, numbers, nodes = (
            np.concatenate(self.comm.allgather(array[mine]))
            for array in (part.original_index, numbers, part.nodes)
        )
        order, cmap = np.argsort(original), mesh.geometry.cmaps[0]
        _, first, cells = np.unique(numbers[order], return_index=True, return_inverse=True)
        points = nodes[order].reshape(-1, part.dim)[first]
        shape = (mesh.topology.cell_name(), cmap.degree, basix.LagrangeVariant(cmap.variant))
        self.geometry = Geometry(distribute(MPI.COMM_SELF, points, cells, *shape))
        self.vertices: Ints = cells[self.geometry.original_index, : len(part.reference.vertices)]
        self._gathered = order[self.geometry.original_index]
        start = self.comm.scan(part.owned) - part.owned
        self.owned: Ints = np.argsort(self._gathered)[start : start + part.owned]
        self.local: Ints = np.full(len(order), -1)
        self.local[self.owned] = np.arange(part.owned)
        self._element = basix.create_element(
            basix.ElementFamily.P, part.reference.cell_type, *shape[1:]
        )

    def gather(self, values: np.ndarray) -> np.ndarray:
        """From one row for each owned cell to one for each cell. Collective."""
        return np.concatenate(self.comm.allgather(values))[self._gathered]

    def share[K, V](self, mine: Mapping[K, V]) -> dict[K, V]:
        """The entries of all ranks. Collective."""
        parts = self.comm.allgather(mine) if self.comm.size > 1 else [mine]
        return {key: value for part in parts for key, value in part.items()}

    def shape_functions(self, points: Floats, order: int) -> Floats:
        """What maps a cell's nodes to reference points (n, dim): (derivatives, n, nodes)."""
        return self._element.tabulate(order, np.ascontiguousarray(points))[..., 0]

"""A copy of the whole mesh on each rank, for methods whose ranks share out something else."""

from collections.abc import Mapping
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.entities import entities_of
from lrnn_fenics.geometry.mesh_arrays import distribute
from lrnn_fenics.geometry.subdivision import Subdivision
from lrnn_fenics.linalg.arrays import Floats, Ints, label_rows

# Weights are rounded to its inverse. A half, a third and the like must not lie on a tie.
_FINENESS = 1e9 + 0.2371


class WholeMesh:
    """Its numbering does not depend on the partition. Creating it is collective.

    Args:
        splits: Each cell of `part` is cut into so many pieces along each axis.

    Attributes:
        geometry: All cells, on this rank alone.
        vertices: Vertex numbers, (cells, vertices of a cell).
        owned: The cells here that this rank's make up, piece by piece.
        slots: The inverse of `owned`, with −1 for the cells of other ranks.
        local: The cell of `part` in which each lies, or −1.
    """

    def __init__(self, part: Geometry, splits: int = 1) -> None:
        self.comm = part.comm
        self.pieces = Subdivision(part.reference, (splits,) * part.dim)
        cmap = part.mesh.geometry.cmaps[0]
        shape = cmap.degree, basix.LagrangeVariant(cmap.variant)
        self._element = basix.create_element(
            basix.ElementFamily.P, part.reference.cell_type, *shape
        )
        original, numbers, nodes = (
            np.concatenate(self.comm.allgather(array)) for array in self._cut(part)
        )
        order = np.argsort(original)
        _, first, cells = np.unique(numbers[order], return_index=True, return_inverse=True)
        points = nodes[order].reshape(-1, part.dim)[first]
        cell_name = part.mesh.topology.cell_name()
        self.geometry = Geometry(distribute(MPI.COMM_SELF, points, cells, cell_name, *shape))
        self.vertices: Ints = cells[self.geometry.original_index, : len(part.reference.vertices)]
        self._gathered = order[self.geometry.original_index]
        count = part.owned * len(self.pieces)
        start = self.comm.scan(count) - count
        self.owned: Ints = np.argsort(self._gathered)[start : start + count]
        self.slots: Ints = np.full(len(order), -1)
        self.slots[self.owned] = np.arange(count)
        self.local: Ints = self.slots // len(self.pieces)

    def _cut(self, part: Geometry) -> tuple[Ints, Ints, Floats]:
        """For the pieces of the owned cells: their own numbers, their nodes' and the nodes."""
        mesh = part.mesh
        mine = slice(part.owned)
        numbers = np.asarray(mesh.geometry.input_global_indices)[mesh.geometry.dofmaps[0]][mine]
        count = len(self.pieces)
        if count == 1:
            return part.original_index[mine], numbers, part.nodes[mine]
        points = self.pieces.placed(self._element.points).reshape(-1, part.dim)
        nodes = part.shape_functions(points) @ part.nodes[mine]
        # A new node is named by its weights in the old vertices, on which neighbours agree exactly.
        hats = basix.create_element(basix.ElementFamily.P, part.reference.cell_type, 1)
        weights = np.rint(_FINENESS * hats.tabulate(0, points)[0, ..., 0]).astype(np.int64)
        largest = self.comm.allreduce(int(numbers.max(initial=0)), MPI.MAX)
        labels = np.random.default_rng(0).integers(2**63, size=largest + 1)
        names = labels[numbers[:, : hats.dim]] @ weights.T
        original = part.original_index[mine, None] * count + np.arange(count)
        shape = (original.size, self._element.dim)
        return original.ravel(), names.reshape(shape), nodes.reshape(*shape, part.dim)

    @cached_property
    def entities(self) -> Ints:
        """A number for each of `entities_of` each cell, which its neighbours share."""
        entities = entities_of(self.geometry.reference.cell_type)
        rows = np.full((len(self.vertices), len(entities), len(entities[-1])), -1)
        for index, entity in enumerate(entities):
            rows[:, index, : len(entity)] = np.sort(self.vertices[:, entity], axis=1)
        return label_rows(rows.reshape(-1, rows.shape[2])).reshape(rows.shape[:2])

    def on_facets(self, values: Ints, inside: int) -> Ints:
        """From (owned cells of `part`, facets) to (cells, facets). New facets get `inside`."""
        outer = self.pieces.outer_facets()
        return self.gather(
            np.where(outer < 0, inside, values[:, outer]).reshape(-1, outer.shape[1])
        )

    def gather(self, values: np.ndarray) -> np.ndarray:
        """From one row for each owned cell to one for each cell. Collective."""
        return np.concatenate(self.comm.allgather(values))[self._gathered]

    def share[K, V](self, mine: Mapping[K, V]) -> dict[K, V]:
        """The entries of all ranks. Collective."""
        parts = self.comm.allgather(mine) if self.comm.size > 1 else [mine]
        return {key: value for part in parts for key, value in part.items()}

"""A whole mesh as plain arrays, and the DOLFINx mesh made from it."""

from dataclasses import dataclass, field
from functools import cached_property

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import mesh as dolfinx_mesh

from lrnn_fenics.errors import InputError, format_point
from lrnn_fenics.geometry.reference import ReferenceCell
from lrnn_fenics.linalg.arrays import Floats, Ints, label_rows
from lrnn_fenics.linalg.rows import find_rows

SIDES = [axis + end for axis in "xyz" for end in ("min", "max")]

type Groups = dict[str | int, Ints]


@dataclass(frozen=True)
class MeshArrays:
    """Cells list their nodes in Basix's order.

    Attributes:
        regions: The cells of each name or tag. They may overlap.
        surfaces: The facets of each name or tag, as rows of vertices.
    """

    points: Floats
    cells: Ints
    cell_type: str
    regions: Groups = field(default_factory=dict)
    surfaces: Groups = field(default_factory=dict)
    degree: int = 1

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @cached_property
    def reference(self) -> ReferenceCell:
        return ReferenceCell(basix.CellType[self.cell_type])

    @cached_property
    def boundary(self) -> tuple[Ints, Ints]:
        """The outer facets, as rows of vertices in Basix's order, and the cell of each.

        It refuses the topologies on which DOLFINx would crash.
        """
        if (repeats := (np.diff(np.sort(self.cells), axis=1) == 0).any(axis=1)).any():
            where = format_point(self.points[self.cells[repeats][0]].mean(axis=0))
            raise InputError(f"the cell at {where} has a node twice; repair the mesh")
        facets = self.cells[:, self.reference.facet_vertices]
        rows = facets.reshape(-1, facets.shape[-1])
        labels = label_rows(np.sort(rows, axis=1))
        counts = np.bincount(labels)[labels]
        if counts.max() > 2:
            where = format_point(self.points[rows[counts.argmax()]].mean(axis=0))
            raise InputError(f"more than two cells share the facet at {where}; repair the mesh")
        return rows[counts == 1], np.flatnonzero(counts == 1) // facets.shape[1]

    @property
    def corners(self) -> tuple[Floats, Floats]:
        return self.points.min(axis=0), self.points.max(axis=0)

    def on_side(self, side: int) -> np.ndarray:
        """Whether each node lies on that face of the bounding box, numbered as in SIDES."""
        axis, end = divmod(side, 2)
        coordinates = self.points[:, axis]
        return np.abs(coordinates - self.corners[end][axis]) <= 1e-9 * np.ptp(coordinates)

    def create(
        self, comm: MPI.Comm, cell_values: Ints, boundary_values: Ints
    ) -> tuple[dolfinx_mesh.Mesh, dolfinx_mesh.MeshTags, dolfinx_mesh.MeshTags]:
        """The distributed mesh, with tags on all its cells and outer facets. Collective."""
        mesh = distribute(comm, self.points, self.cells, self.cell_type, self.degree)
        original = np.asarray(mesh.topology.original_cell_index)
        cell_tags = _tags(mesh, self.dim, np.arange(len(original)), cell_values[original])

        mesh.topology.create_connectivity(self.dim - 1, self.dim)
        outer = dolfinx_mesh.exterior_facet_indices(mesh.topology)
        facets, _ = self.boundary
        nodes = dolfinx_mesh.entities_to_geometry(mesh, self.dim - 1, outer)[:, : facets.shape[1]]
        found = find_rows(np.asarray(mesh.geometry.input_global_indices)[nodes], facets)
        return mesh, cell_tags, _tags(mesh, self.dim - 1, outer, boundary_values[found])


def distribute(
    comm: MPI.Comm,
    points: Floats,
    cells: Ints,
    cell_type: str,
    degree: int,
    variant: basix.LagrangeVariant = basix.LagrangeVariant.equispaced,
) -> dolfinx_mesh.Mesh:
    """A DOLFINx mesh, with ghost cells, from the first rank's arrays. Collective."""
    element = basix.ufl.element("Lagrange", cell_type, degree, variant, shape=points.shape[1:])
    ghosted = dolfinx_mesh.create_cell_partitioner(dolfinx_mesh.GhostMode.shared_facet, 2)
    mine = slice(None if comm.rank == 0 else 0)
    partitioner = ghosted if comm.size > 1 else None
    return dolfinx_mesh.create_mesh(comm, cells[mine], element, points[mine], partitioner)


def _tags(mesh: dolfinx_mesh.Mesh, dim: int, entities: Ints, values: Ints) -> dolfinx_mesh.MeshTags:
    return dolfinx_mesh.meshtags(mesh, dim, entities.astype(np.int32), values.astype(np.int32))


def sweep(lower: Ints, upper: Ints, simplices: bool) -> Ints:
    """The entities between two copies of some entities, whose rows of vertices correspond.

    Simplices are cut by the order of their vertex numbers, so that neighbours agree. The pieces
    come in blocks as long as `lower`.
    """
    if not simplices:
        return np.hstack([lower, upper])
    order = np.argsort(lower, axis=1)
    lower, upper = (np.take_along_axis(rows, order, axis=1) for rows in (lower, upper))
    return np.vstack([np.hstack([lower[:, : i + 1], upper[:, i:]]) for i in range(lower.shape[1])])


def box_mesh(axes: list[Floats], simplices: bool) -> MeshArrays:
    """The box whose faces lie at the given coordinates along each axis."""
    cells = np.zeros((1, 1), dtype=int)
    count = 1
    for axis in axes:
        layers = (count * np.arange(len(axis) - 1)[:, None, None] + cells).reshape(
            -1, cells.shape[1]
        )
        cells = sweep(layers, layers + count, simplices)
        count = count * len(axis)
    points = np.stack([grid.ravel(order="F") for grid in np.meshgrid(*axes, indexing="ij")], axis=1)
    names = ("triangle", "tetrahedron") if simplices else ("quadrilateral", "hexahedron")
    return MeshArrays(points, cells, ("interval", *names)[len(axes) - 1])

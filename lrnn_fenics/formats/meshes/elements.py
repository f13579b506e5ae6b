"""What a mesh file lists: nodes, and blocks of elements that belong to groups."""

from dataclasses import dataclass, field

from mpi4py import MPI  # noqa: F401  (MPI must start before DOLFINx is imported)

import numpy as np
from dolfinx import cpp

from lrnn_fenics.linalg.arrays import Floats, Ints, groups

DIMENSION = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
}
NODE_COUNTS = {
    "point": (1,),
    "interval": (2, 3, 4),
    "triangle": (3, 6, 10),
    "quadrilateral": (4, 9, 16),
    "tetrahedron": (4, 10, 20),
    "hexahedron": (8, 27, 64),
}
"""By Basix's name of the cell, for the degrees from 1 up."""

_PHYSICAL = "gmsh:physical"

USABLE = (
    "mesh it with one type only: lines, triangles, quadrilaterals, tetrahedra or hexahedra, of "
    "first or full second order"
)


@dataclass(frozen=True)
class Group:
    """The `rows` of a block that have a name, or a number in a set of tags."""

    key: str | int
    rows: Ints
    tag_set: str = ""


@dataclass(frozen=True)
class CellBlock:
    """Elements of one type, as rows of indices into `points` (n, 3), in Basix's order."""

    cell_type: str
    nodes: Ints
    points: Floats
    groups: list[Group] = field(default_factory=list)

    @property
    def dim(self) -> int:
        return DIMENSION[self.cell_type]

    @property
    def degree(self) -> int:
        return 1 + NODE_COUNTS[self.cell_type].index(self.nodes.shape[1])

    @property
    def vertices(self) -> Ints:
        return self.nodes[:, : NODE_COUNTS[self.cell_type][0]]


def from_vtk_order(cell_type: str, nodes: Ints, point_count: int) -> Ints:
    if nodes.size and not 0 <= nodes.min() <= nodes.max() < point_count:
        raise ValueError("an element has a node that is not listed")
    if nodes.shape[1] <= 2:
        return nodes
    return nodes[:, cpp.io.perm_vtk(cpp.mesh.to_type(cell_type), nodes.shape[1])]


def is_whole(values: np.ndarray) -> bool:
    return bool(((np.abs(values) < 2.0**53) & (values == np.round(values))).all())


def is_tag_set(name: str) -> bool:
    """Files that were converted from Gmsh have its bookkeeping beside the physical tags."""
    return name == _PHYSICAL or not name.startswith("gmsh:")


def tag_groups(name: str, tags: np.ndarray, tag_set: str) -> list[Group]:
    """The groups of an array called `name`, which has a whole number for each element."""
    found = groups(tags.astype(np.int64))
    return [Group(tag, rows, tag_set) for tag, rows in found if tag or name != _PHYSICAL]

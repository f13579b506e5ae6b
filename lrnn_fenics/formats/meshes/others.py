"""VTK's and Medit's formats, which meshio reads without loss."""

from pathlib import Path

import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.meshes.elements import (
    USABLE,
    CellBlock,
    from_vtk_order,
    is_tag_set,
    is_whole,
    tag_groups,
)

READERS = {".vtu": "vtu", ".vtk": "vtk", ".mesh": "medit", ".meshb": "medit"}
_CELL_TYPES = {
    "vertex": "point",
    "line": "interval",
    "line3": "interval",
    "triangle": "triangle",
    "triangle6": "triangle",
    "quad": "quadrilateral",
    "quad9": "quadrilateral",
    "tetra": "tetrahedron",
    "tetra10": "tetrahedron",
    "hexahedron": "hexahedron",
    "hexahedron27": "hexahedron",
}


def read_with_meshio(path: Path) -> list[CellBlock]:
    import meshio  # It is slow to import.

    # meshio.read would end the process on a damaged file.
    mesh = getattr(meshio, READERS[path.suffix.lower()]).read(str(path))
    points = np.pad(mesh.points.astype(float), ((0, 0), (0, 3 - mesh.points.shape[1])))
    blocks = []
    for index, cells in enumerate(mesh.cells):
        if cells.type not in _CELL_TYPES:
            raise InputError(f"{path} has cells of type {cells.type}; {USABLE}")
        cell_type = _CELL_TYPES[cells.type]
        members = [
            group
            for name, parts in mesh.cell_data.items()
            if is_tag_set(name) and parts[index].size == len(cells) and all(map(is_whole, parts))
            for group in tag_groups(name, parts[index].ravel(), name)
        ]
        nodes = from_vtk_order(cell_type, cells.data.astype(np.int64), len(points))
        blocks.append(CellBlock(cell_type, nodes, points, members))
    return blocks

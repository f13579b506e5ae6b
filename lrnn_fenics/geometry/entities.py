"""The vertices, edges and faces of Basix's reference cells."""

from functools import cache

import basix

type Entity = tuple[int, ...]
"""A vertex, an edge, a face or the whole of a reference cell, by its vertices."""

_CUBES = (basix.CellType.interval, basix.CellType.quadrilateral, basix.CellType.hexahedron)
SIMPLICES = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)


@cache
def entities_of(cell_type: basix.CellType) -> list[Entity]:
    """Those on a cell's boundary, by dimension. Facets come last."""
    return [tuple(entity) for level in basix.topology(cell_type)[:-1] for entity in level]


@cache
def edges_of(cell_type: basix.CellType) -> list[Entity]:
    return [tuple(edge) for edge in basix.topology(cell_type)[1]]


def is_cube(cell_type: basix.CellType) -> bool:
    return cell_type in _CUBES


def type_of(cell_type: basix.CellType, entity: Entity) -> basix.CellType:
    """For an entity that is not a vertex."""
    if is_cube(cell_type):
        return _CUBES[len(entity).bit_length() - 2]
    return SIMPLICES[len(entity) - 2]


def axes_of(entity: Entity) -> list[int]:
    """The axes along which an entity of a cube runs. A vertex's bits are its coordinates."""
    return [axis for axis in range(3) if (entity[0] ^ entity[-1]) >> axis & 1]

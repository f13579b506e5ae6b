"""From a file's blocks of elements to one mesh, with its regions and surfaces."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.meshes import others
from lrnn_fenics.formats.meshes.elements import USABLE, CellBlock
from lrnn_fenics.formats.meshes.gmsh import read_gmsh
from lrnn_fenics.formats.meshes.xdmf import read_xdmf
from lrnn_fenics.formats.text import reading, require_file, warn
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.linalg.rows import distinct_rows, find_rows
from lrnn_fenics.machine.memory import require_memory

type Groups = dict[str | int, Ints]

_FORMATS = {".msh": "Gmsh", ".msh2": "Gmsh", ".msh4": "Gmsh", ".xdmf": "XDMF", ".xmf": "XDMF"}
# Of the shortest edge: far below any gap that is meant, and above the rounding of an export.
_SAME_PLACE = 1e-4


@dataclass(frozen=True)
class MeshFile:
    """Cells list their nodes in Basix's order.

    Where several sets of tags use one number for different things, it is known as "set:number".

    Attributes:
        points: Without the coordinates that are the same throughout.
        axes: Those that are left, such as "xz".
        regions: The cells of each name or tag.
        surfaces: The vertices of the facets of each name or tag; −1 for those of no cell.
        tolerance: Nodes that are no further apart are in the same place.
    """

    points: Floats
    axes: str
    cells: Ints
    cell_type: str
    degree: int
    regions: Groups
    surfaces: Groups
    tolerance: float


def read_mesh(path: Path, facet_path: Path | None = None) -> MeshFile:
    """The mesh with its tags and physical names; those of `facet_path` take precedence."""
    blocks = _read(path)
    dim = max((block.dim for block in blocks), default=0)
    bodies = [block for block in blocks if block.dim == dim]
    types = sorted({f"{block.cell_type} of order {block.degree}" for block in bodies})
    if dim == 0 or len(types) > 1:
        raise InputError(f"{path} has cells of type {', '.join(types) or 'none'}; {USABLE}")
    source = bodies[0].points
    bodies = [block for block in bodies if block.points is source]
    nodes = _Nodes(path, source, bodies)
    listed = np.vstack([nodes.numbers(block)[block.nodes] for block in bodies])
    # Gmsh 2 repeats a cell for each group that it is in, and XDMF for each set of tags.
    cells = distinct_rows(listed)

    extra = [] if facet_path is None else _read(facet_path, source)
    surfaces = _surfaces(path, nodes, blocks, dim - 1)
    if facet_path is not None:
        given = _surfaces(facet_path, nodes, extra, dim - 1)
        if not given:
            raise InputError(f"{facet_path} has no tags on {dim - 1}-D facets; check the file")
        if not any((rows >= 0).all(axis=1).any() for rows in given.values()):
            raise InputError(f"{facet_path} has other nodes than {path}; write both from one mesh")
        surfaces |= given
    bodies = [block for block in blocks + extra if block.dim == dim]
    regions = _groups(zip(bodies, _cell_numbers(path, nodes, bodies, cells), strict=True))
    axes = _axes(path, nodes.points, dim)
    return MeshFile(
        points=nodes.points[:, axes],
        axes="".join("xyz"[axis] for axis in axes),
        cells=cells,
        cell_type=bodies[0].cell_type,
        degree=bodies[0].degree,
        regions=regions,
        surfaces=surfaces,
        tolerance=nodes.tolerance,
    )


def _read(path: Path, points: Floats | None = None) -> list[CellBlock]:
    require_file(path)
    suffix = path.suffix.lower()
    kind = _FORMATS.get(suffix) or others.READERS.get(suffix)
    if kind is None:
        known = ", ".join([*_FORMATS, *others.READERS])
        raise InputError(
            f"{path} has none of the suffixes {known}; convert it, with meshio for one"
        )
    require_memory(20.0 * path.stat().st_size, f"the mesh {path}", "use a coarser one")
    with reading(path, kind):
        if kind == "XDMF":
            blocks = read_xdmf(path, points)
        elif kind == "Gmsh":
            blocks = read_gmsh(path)
        else:
            blocks = others.read_with_meshio(path)
    return [block for block in blocks if len(block.nodes)]


class _Nodes:
    """The nodes that cells use. Construction points and lines have others."""

    def __init__(self, path: Path, source: Floats, bodies: Sequence[CellBlock]) -> None:
        self._path = path
        self._source = source
        self._used = np.unique(np.concatenate([block.nodes.ravel() for block in bodies]))
        self.points: Floats = self._checked(source)[self._used]
        corners = source[np.vstack([block.vertices for block in bodies])].swapaxes(0, 1)
        lengths = (np.linalg.norm(a - b, axis=1).min() for a, b in combinations(corners, 2))
        self.tolerance = _SAME_PLACE * float(min(lengths))
        self._numbers: dict[int, Ints] = {}

    def numbers(self, block: CellBlock) -> Ints:
        """For each of a block's points, the node in the same place, or −1."""
        if id(block.points) not in self._numbers:
            self._numbers[id(block.points)] = self._match(self._checked(block.points))
        return self._numbers[id(block.points)]

    def _match(self, points: Floats) -> Ints:
        numbers = np.full(len(points), -1)
        if np.array_equal(points, self._source):
            numbers[self._used] = np.arange(len(self._used))
        unmatched = np.flatnonzero(numbers < 0)
        if len(unmatched):
            distances, nearest = KDTree(self.points).query(points[unmatched])
            numbers[unmatched] = np.where(distances <= self.tolerance, nearest, -1)
        return numbers

    def _checked(self, points: Floats) -> Floats:
        if not (np.abs(points) < 1e100).all():
            raise InputError(f"{self._path} has nodes that are not finite; export it again")
        return points


def _surfaces(path: Path, nodes: _Nodes, blocks: Sequence[CellBlock], dim: int) -> Groups:
    sides = [block for block in blocks if block.dim == dim and block.groups]
    if len({block.cell_type for block in sides}) > 1:
        raise InputError(f"{path} has both triangles and quadrilaterals as facets; {USABLE}")
    return _groups((block, nodes.numbers(block)[block.vertices]) for block in sides)


def _cell_numbers(
    path: Path, nodes: _Nodes, bodies: Sequence[CellBlock], cells: Ints
) -> list[Ints]:
    """For each block, where its elements are among `cells`."""
    rows = [nodes.numbers(block)[block.vertices] for block in bodies]
    if len({block.cell_type for block in bodies}) == 1:
        found = find_rows(np.vstack(rows), cells[:, : rows[0].shape[1]])
        if found.min() >= 0:
            return np.split(found, np.cumsum([len(part) for part in rows])[:-1])
    raise InputError(
        f"{path} comes with the cells or cell tags of another mesh; write one mesh, with its own"
    )


def _groups(blocks: Iterable[tuple[CellBlock, Ints]]) -> Groups:
    """The members of each name and tag, from blocks with an entry for each of their elements."""
    parts: dict[str | int, dict[str, list[Ints]]] = defaultdict(lambda: defaultdict(list))
    for block, entries in blocks:
        for group in block.groups:
            if len(group.rows):
                parts[group.key][group.tag_set].append(entries[group.rows])
    tag_sets = {name for key, sets in parts.items() if isinstance(key, int) for name in sets}
    found: Groups = {}
    for key, sets in parts.items():
        members = {name: distinct_rows(np.concatenate(rows)) for name, rows in sets.items()}
        everything = distinct_rows(np.concatenate(list(members.values())))
        if all(len(rows) == len(everything) for rows in members.values()):
            found[key] = everything
        if len(tag_sets) > 1 and isinstance(key, int):
            found |= {f"{name or 'physical'}:{key}": rows for name, rows in members.items()}
    return found


def _axes(path: Path, points: Floats, dim: int) -> list[int]:
    """The coordinates along which the cells extend."""
    extent = np.ptp(points, axis=0)
    varies = extent > 1e-8 * extent.max() + 1e-14 * np.abs(points).max(axis=0)
    if varies.sum() > dim:
        raise InputError(
            f"{path} has {dim}-D cells that do not lie along {' and '.join('xy'[:dim])}, or along "
            "other axes; turn it, or, if it is the outside of a body, put the body in a physical "
            "group too"
        )
    axes = sorted(np.argsort(~varies, kind="stable")[:dim].tolist())
    if axes[0] > 0:
        warn(
            f"{path} lies along {' and '.join('xyz'[axis] for axis in axes)}, which the case must "
            f"call {' and '.join('xy'[:dim])}"
        )
    return axes

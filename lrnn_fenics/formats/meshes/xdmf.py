"""XDMF's unstructured grids, as DOLFINx, meshio and legacy DOLFIN write them."""

import re
from collections import Counter
from collections.abc import Iterator
from math import prod
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.meshes.elements import (
    DIMENSION,
    NODE_COUNTS,
    USABLE,
    CellBlock,
    Group,
    from_vtk_order,
    is_tag_set,
    is_whole,
    tag_groups,
)
from lrnn_fenics.formats.text import decode, require_file
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.machine.memory import require_memory

_SHAPES = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
    **{name: name for name in DIMENSION},
}
# In a mixed topology, each element starts with one of these codes.
_CODES = {
    1: "Polyvertex",
    2: "Polyline",
    4: "Tri",
    5: "Quad",
    6: "Tet",
    9: "Hex",
    34: "Edge_3",
    35: "Quad_9",
    36: "Tri_6",
    38: "Tet_10",
    50: "Hex_27",
}
_INCLUDES = "{*}include"


def read_xdmf(path: Path, points: Floats | None = None) -> list[CellBlock]:
    """The elements of every grid. Those that have no geometry here use `points`."""
    return _Document(path, points).blocks()


class _Document:
    def __init__(self, path: Path, points: Floats | None) -> None:
        self._path = path
        self._points = points
        text = decode(path.read_bytes(), path, words_matter=False)
        self._root = ElementTree.fromstring(text.lstrip())
        self._geometries: dict[Element, Floats] = {}
        self._set_names: Counter[tuple[int, str]] = Counter()

    def blocks(self) -> list[CellBlock]:
        grids = self._root.findall("Domain/Grid[Topology]")
        # Else the mesh is the first step of a series.
        grids = grids or self._root.findall(".//Grid[@CollectionType='Spatial']/Grid[Topology]")
        grids = grids or self._root.findall(".//Grid[Topology]")[:1]
        arrays = Counter(
            item.text
            for grid in grids
            for item in grid.findall("Attribute/DataItem[@Format='HDF']")
        )
        if max(arrays.values(), default=0) > 1:
            raise InputError(
                f"{self._path} has sets of tags with the same name, which have overwritten each "
                "other; give each MeshTags a name of its own, and write them again"
            )
        return [block for grid in grids for block in self._blocks(grid, grid is grids[0])]

    def _blocks(self, grid: Element, is_first: bool) -> Iterator[CellBlock]:
        points = self._geometry(grid)
        parts = list(self._topology(grid.findall("Topology")[0]))
        count = sum(len(rows) for _, _, rows in parts)
        tag_sets = list(self._tag_sets(grid, count))
        named = dict(self._sets(grid))
        for cell_type, nodes, rows in parts:
            dim = DIMENSION[cell_type]
            members = []
            for name, values in tag_sets:
                # DOLFINx calls every set "mesh_tags" unless it is told otherwise.
                self._set_names[dim, name] += 1
                occurrence = self._set_names[dim, name]
                label = f"{name}{occurrence}" if occurrence > 1 else name
                tagged = tag_groups(name, values[rows], label)
                names = self._names(dim)
                members += tagged + [Group(names[g.key], g.rows) for g in tagged if g.key in names]
            if tag_sets and grid.get("Name") and (self._points is not None or not is_first):
                members.append(Group(grid.attrib["Name"], np.arange(len(rows))))
            members += [Group(key, np.flatnonzero(np.isin(rows, s))) for key, s in named.items()]
            yield CellBlock(
                cell_type, from_vtk_order(cell_type, nodes, len(points)), points, members
            )

    def _geometry(self, grid: Element) -> Floats:
        """The grid's own, the one that it points to, or else the first."""
        pointers = " ".join(link.get("xpointer", "") for link in grid.findall(_INCLUDES))
        names = re.findall(r"@Name=['\"](.*?)['\"]", pointers)
        owners = self._root.findall(".//Grid[Geometry]")
        linked = [owner for owner in owners if owner.get("Name") in names]
        candidates = [grid, *linked, *owners]
        found = (each for owner in candidates for each in owner.findall("Geometry[DataItem]"))
        geometry = next(found, None)
        if geometry is None:
            if self._points is None:
                raise InputError(f"{self._path} has tags but no nodes; give it as the facet_file")
            return self._points
        if geometry not in self._geometries:
            kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
            items = [self._data(item).ravel() for item in geometry.findall("DataItem")]
            if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
                raise InputError(f"{self._path} has a geometry of type {kind}; {USABLE}")
            columns = np.column_stack(items) if "_" in kind else items[0].reshape(-1, len(kind))
            padding = ((0, 0), (0, 3 - columns.shape[1]))
            self._geometries[geometry] = np.pad(columns.astype(float), padding)
        return self._geometries[geometry]

    def _topology(self, topology: Element) -> Iterator[tuple[str, Ints, Ints]]:
        """For each type of element, its nodes and their places in the grid's list."""
        kind = topology.get("TopologyType") or topology.get("Type") or ""
        # An unknown type is refused before its data are missed.
        cell_type, count = ("", 0) if kind.lower() == "mixed" else self._cell_type(kind)
        data = _indices(self._data(topology.findall("DataItem")[0]))
        base = int(topology.get("BaseOffset", 0))
        if cell_type:
            if cell_type == "interval" and "_" not in kind:
                count = self._cell_type(f"Edge_{topology.get('NodesPerElement', count)}")[1]
            nodes = data.reshape(-1, count) - base
            yield cell_type, nodes, np.arange(len(nodes))
            return
        words = data.ravel().tolist()
        at = 0
        place = 0
        found: dict[tuple[str, int], list[list[int]]] = {}
        while at < len(words):
            cell_type, count = self._cell_type(_CODES.get(words[at], f"{words[at]}"))
            gives_length = words[at] < 3  # Polyvertex and Polyline.
            start = at + (2 if gives_length else 1)
            if gives_length and words[at + 1] != count:
                raise InputError(f"{self._path} has polylines of several segments; {USABLE}")
            found.setdefault((cell_type, count), []).append([place, *words[start : start + count]])
            at = start + count
            place = place + 1
        for (cell_type, count), listed in found.items():
            rows = np.array(listed).reshape(-1, 1 + count)
            yield cell_type, rows[:, 1:] - base, rows[:, 0]

    def _cell_type(self, kind: str) -> tuple[str, int]:
        shape, _, count = kind.lower().partition("_")
        counts = NODE_COUNTS.get(_SHAPES.get(shape, ""), ())
        if not counts or (count and int(count) not in counts):
            raise InputError(f"{self._path} has cells of type {kind}; {USABLE}")
        return _SHAPES[shape], int(count or counts[0])

    def _tag_sets(self, grid: Element, count: int) -> Iterator[tuple[str, Ints]]:
        """The attributes that give each element a whole number."""
        for attribute in grid.findall("Attribute[DataItem]"):
            name = attribute.get("Name", "tags")
            if attribute.get("Center", "").lower() == "cell" and is_tag_set(name):
                values = self._data(attribute.findall("DataItem")[0]).ravel()
                if len(values) % max(1, count):
                    raise ValueError(f"{name} has {len(values)} values for {count} elements")
                if len(values) == count and is_whole(values):
                    yield name, values.astype(np.int64)

    def _sets(self, grid: Element) -> Iterator[tuple[str, Ints]]:
        for item in grid.findall("Set[@Name][DataItem]"):
            if (item.get("SetType") or item.get("Type", "")).lower() == "cell":
                yield item.attrib["Name"], _indices(self._data(item.findall("DataItem")[0]))

    def _names(self, dim: int) -> dict[str | int, str]:
        """Gmsh's physical names by tag, which some converters keep as XML in an Information."""
        texts = ((item.text or "").strip() for item in self._root.iter("Information"))
        return {
            int(entry.text or ""): entry.attrib["key"]
            for text in texts
            if "<map" in text
            for entry in ElementTree.fromstring(text).findall(f"map[@dim='{dim}']")
        }

    def _data(self, item: Element) -> np.ndarray:
        if reference := item.get("Reference"):
            target = (item.text or "").strip() if reference == "XML" else reference
            item = self._root.findall(target.removeprefix("/Xdmf/"))[0]
        text = (item.text or "").strip()
        form = item.get("Format", "XML").upper()
        kind = item.get("ItemType", "Uniform")
        if kind.lower() != "uniform":
            raise InputError(f"{self._path} has data of type {kind}; write plain arrays")
        count = prod(int(n) for n in item.attrib["Dimensions"].split())
        if form == "HDF":
            name, _, key = text.rpartition(":")
            with h5py.File(self._beside(name), "r") as file:
                require_memory(8.0 * file[key].size, f"the mesh {self._path}", "use a coarser one")
                values = file[key][()]
        elif form == "BINARY":
            number = (item.get("NumberType") or item.get("DataType") or "Float").lower()
            size = 1 if number.endswith("char") else int(item.get("Precision", 4))
            order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
            dtype = np.dtype(f"{order}{number[0].replace('c', 'i')}{size}")
            values = np.fromfile(self._beside(text), dtype, offset=int(item.get("Seek", 0)))[:count]
        else:
            values = np.array(text.split(), dtype=float)
        if values.size != count:
            raise ValueError(f"an array has {values.size} values, and should have {count}")
        return values

    def _beside(self, name: str) -> Path:
        path = self._path.parent / name
        moved = self._path.parent / Path(name).name
        require_file(moved if moved.is_file() else path)
        return path if path.is_file() else moved


def _indices(values: np.ndarray) -> Ints:
    if not is_whole(values):
        raise ValueError("an index is not a whole number")
    return values.astype(np.int64)

"""Gmsh's MSH format: versions 2, 4.0 and 4.1, as text or binary."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (MPI must start before DOLFINx is imported)

import numpy as np
from dolfinx import cpp

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.meshes.elements import DIMENSION, NODE_COUNTS, USABLE, CellBlock, Group
from lrnn_fenics.formats.meshes.streams import BinaryStream, Stream, TextStream
from lrnn_fenics.formats.text import decode, warn
from lrnn_fenics.linalg.arrays import Floats, Ints

# Gmsh's numbers for the degrees from 1 up.
_TYPE_NUMBERS = {
    "point": (15,),
    "interval": (1, 8, 26),
    "triangle": (2, 9, 21),
    "quadrilateral": (3, 10, 36),
    "tetrahedron": (4, 11, 29),
    "hexahedron": (5, 12),
}
_TYPES = {
    number: (name, count)
    for name, numbers in _TYPE_NUMBERS.items()
    for number, count in zip(numbers, NODE_COUNTS[name], strict=False)
}
_OTHER_TYPES = {
    **dict.fromkeys((6, 13, 18), "prisms"),
    **dict.fromkeys((7, 14, 19), "pyramids"),
    **dict.fromkeys((16, 17, 20), "incomplete elements (set Mesh.SecondOrderIncomplete = 0)"),
}
_SECTION = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_FORMAT = re.compile(rb"\$MeshFormat\s+(\d)(\.\d)?[ \t]+([01])[ \t]+([48])[ \t\r]*\n")
_NAME = re.compile(r'(?m)^[ \t]*(\d)[ \t]+-?(\d+)[ \t]+"?(.*?)"?[ \t\r]*$')


def read_gmsh(path: Path) -> list[CellBlock]:
    data = path.read_bytes()
    header = _FORMAT.search(data)
    if header is None or header[3] == b"0":  # An editor may have changed the encoding.
        data = decode(data, path, words_matter=False).encode() + b"\n"
        header = _FORMAT.search(data)
    if header is None or header[1] not in b"24":
        raise InputError(
            f"cannot read {path} as Gmsh: it has no $MeshFormat of version 2 or 4 (Fluent and "
            "other programs use the same suffix); export it from Gmsh"
        )
    return _Parser(path, data, header).blocks()


class _Parser:
    def __init__(self, path: Path, data: bytes, header: re.Match[bytes]) -> None:
        self._path = path
        self._data = data
        self._start = header.start()
        self._legacy = header[1] == b"2"
        self._is_40 = header[1] == b"4" and header[2] in (None, b".0")
        self._size_bytes = int(header[4])
        self._order = None
        if header[3] == b"1":
            one = data[header.end() : header.end() + 4]
            self._order = "<" if int.from_bytes(one, "little") == 1 else ">"
        self._names: dict[tuple[int, int], str] = {}
        self._physical: dict[tuple[int, int], list[int]] = {}
        self._nodes: list[tuple[Ints, Floats]] = []
        # The type, the physical tags and the node tags of each block.
        self._elements: list[tuple[int, Sequence[int], Ints]] = []

    def blocks(self) -> list[CellBlock]:
        self._read_sections()
        if not self._nodes or not self._elements:
            raise InputError(
                f"{self._path} has no elements; mesh the model before saving it, and put its "
                "surfaces or volumes in physical groups"
            )
        tags = np.concatenate([tags for tags, _ in self._nodes])
        points = np.concatenate([points for _, points in self._nodes])
        by_tag = np.argsort(tags, kind="stable")
        blocks = []
        for number, physical, nodes in self._elements:
            name, count = _TYPES[number]
            index = by_tag[np.searchsorted(tags, nodes, sorter=by_tag).clip(max=len(tags) - 1)]
            is_unknown = tags[index] != nodes
            if is_unknown.any():
                raise ValueError(f"an element has the unknown node {nodes[is_unknown][0]}")
            order = cpp.io.perm_gmsh(cpp.mesh.to_type(name), count) if count > 2 else range(count)
            # The sign of a physical tag is only the entity's orientation in the group.
            numbers = {abs(tag) for tag in physical} - {0}
            names = {self._names.get((DIMENSION[name], tag), "") for tag in numbers} - {""}
            rows = np.arange(len(nodes))
            groups = [Group(tag, rows) for tag in sorted(numbers)]
            groups += [Group(text, rows) for text in sorted(names)]
            blocks.append(CellBlock(name, index[:, list(order)], points, groups))
        if self._legacy and self._names and not any(block.groups for block in blocks):
            warn(
                f"{self._path} names physical groups, but no element is in one: with Mesh.SaveAll, "
                "format 2 loses them; save it in format 4.1"
            )
        return blocks

    def _read_sections(self) -> None:
        if self._legacy:
            readers = {
                "Nodes": self._read_legacy_nodes,
                "Elements": self._read_legacy_elements,
                "ParametricNodes": self._read_parametric_nodes,
            }
        else:
            readers = {
                "Nodes": self._read_nodes,
                "Elements": self._read_elements,
                "Entities": self._read_entities,
                "PartitionedEntities": self._read_partitions,
            }
        data = self._data
        position = self._start
        while section := _SECTION.search(data, position):
            name = section[1].decode()
            end = data.find(b"$End" + section[1], section.end())
            if end < 0:
                raise ValueError(f"it ends in the middle of ${name}")
            body = data[section.end() : end]
            position = end + len(f"$End{name}")
            if name == "PhysicalNames":
                for dim, tag, text in _NAME.findall(decode(body, self._path, words_matter=False)):
                    self._names[int(dim), int(tag)] = text
            elif name in readers:
                stream = self._stream(body)
                readers[name](stream)
                stream.require_end()

    def _stream(self, body: bytes) -> Stream:
        if self._order is None:
            return TextStream(body)
        return BinaryStream(body, self._order, self._size_bytes)

    def _node_count(self, number: int) -> int:
        """That of an element of Gmsh's type `number`."""
        if number not in _TYPES:
            what = _OTHER_TYPES.get(number, f"elements of Gmsh's type {number}")
            raise InputError(f"{self._path} has {what}; {USABLE}")
        return _TYPES[number][1]

    def _read_entities(self, stream: Stream, partitioned: bool = False) -> None:
        for dim, count in enumerate(stream.sizes(4).tolist()):
            for _ in range(count):
                tag = stream.integer()
                parent_dim = dim
                if partitioned:
                    parent_dim, _ = stream.integers(2)
                    stream.integers(stream.size())
                stream.floats(6 if dim or self._is_40 else 3)
                physical = stream.integers(stream.size()).tolist()
                # A cut between partitions carries the tags of the body that it cuts.
                self._physical[dim, tag] = physical if parent_dim == dim else []
                if dim:
                    stream.integers(stream.size())

    def _read_partitions(self, stream: Stream) -> None:
        stream.size()
        stream.integers(2 * stream.size())  # Ghost entities.
        self._read_entities(stream, partitioned=True)

    def _block_header(self, stream: Stream) -> tuple[int, int, int, int]:
        """The entity's dimension and tag, the kind of the block, and its length."""
        dim, tag, kind = stream.integers(3).tolist()
        if self._is_40:
            dim, tag = tag, dim
        return dim, tag, kind, stream.size()

    def _read_nodes(self, stream: Stream) -> None:
        for _ in range(stream.sizes(2 if self._is_40 else 4)[0]):
            dim, _, parametric, count = self._block_header(stream)
            width = 3 + (dim if parametric else 0)
            if self._is_40:
                tags, points = stream.tagged_rows(count, width)
            else:
                tags = stream.sizes(count)
                points = stream.floats(count * width)
            self._nodes.append((tags, points.reshape(count, width)[:, :3]))

    def _read_elements(self, stream: Stream) -> None:
        for _ in range(stream.sizes(2 if self._is_40 else 4)[0]):
            dim, tag, number, count = self._block_header(stream)
            width = 1 + self._node_count(number)
            read = stream.integers if self._is_40 else stream.sizes
            rows = read(count * width)
            physical = self._physical.get((dim, tag), [])
            self._elements.append((number, physical, rows.reshape(count, width)[:, 1:]))

    def _read_legacy_nodes(self, stream: Stream) -> None:
        self._nodes.append(stream.tagged_rows(stream.count_line(), 3))

    def _read_parametric_nodes(self, stream: Stream) -> None:
        for _ in range(stream.count_line()):
            self._nodes.append(stream.tagged_rows(1, 3))
            dim, _ = stream.integers(2)
            stream.floats(dim if dim < 3 else 0)

    def _read_legacy_elements(self, stream: Stream) -> None:
        """Each element has its own type and tags, of which the first is the physical one."""
        remaining = stream.count_line()
        words = stream.remaining_integers().tolist()
        at = 0
        found = defaultdict(list)
        while remaining > 0:
            if self._order is None:
                number = words[at + 1]
                count = 1
                tag_count = words[at + 2]
                at += 2
            else:
                number, count, tag_count = words[at : at + 3]
                at += 3
            width = 1 + tag_count + self._node_count(number)
            if count < 1 or tag_count < 0 or at + count * width > len(words):
                raise ValueError("its elements end too soon")
            for start in range(at, at + count * width, width):
                physical = words[start + 1] if tag_count else 0
                found[number, physical].append(words[start + 1 + tag_count : start + width])
            remaining -= count
            at += count * width
        if at < len(words):
            raise ValueError("it has more elements than it declares")
        self._elements += [(n, [tag], np.array(rows)) for (n, tag), rows in found.items()]

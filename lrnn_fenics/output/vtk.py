"""VTK's XML files of Lagrange cells. DOLFINx's own writer takes no notice of a full disk."""

from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import cpp
from dolfinx.mesh import CellType

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.output.tables import format_rows

_TYPES = {"interval": 68, "triangle": 69, "quadrilateral": 70, "tetrahedron": 71, "hexahedron": 72}
_NUMBERS_AT_ONCE = 65_536
_POINTS = 'type="Float64" NumberOfComponents="3"'


def lagrange_nodes(cell_type: basix.CellType, degree: int) -> Floats:
    """Those of the reference cell, in VTK's order."""
    variant = basix.LagrangeVariant.equispaced
    nodes = basix.create_element(basix.ElementFamily.P, cell_type, degree, variant).points
    return nodes[np.argsort(cpp.io.perm_vtk(CellType[cell_type.name], len(nodes)))]


class SeriesWriter:
    """Frames of u on cells that stay the same, with a file for each rank. All is collective.

    Args:
        points: This rank's `lagrange_nodes`, (cells, nodes, dim).
        constants: Values (cells, nodes) for every frame, by name.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        folder: Path,
        cell_type: basix.CellType,
        points: Floats,
        constants: Mapping[str, Floats],
    ) -> None:
        self._comm = comm
        self._folder = folder
        self._names = ["u", *constants]
        cells, nodes, dim = points.shape
        with collective(comm):
            folder.mkdir(parents=True, exist_ok=True)
            in_space = np.pad(points, ((0, 0), (0, 0), (0, 3 - dim)))
            self._fixed = [
                f'<Piece NumberOfPoints="{cells * nodes}" NumberOfCells="{cells}">\n'.encode(),
                b"<Points>\n",
                _array(_POINTS, in_space),
                b"</Points>\n<Cells>\n",
                _array('type="Int64" Name="connectivity"', np.arange(cells * nodes)),
                _array('type="Int64" Name="offsets"', nodes * np.arange(1, cells + 1)),
                _array('type="UInt8" Name="types"', np.full(cells, _TYPES[cell_type.name])),
                b'</Cells>\n<PointData Scalars="u">\n',
                *(_array(_scalars(name), values) for name, values in constants.items()),
            ]

    def write_frame(self, frame: int, u: Floats) -> None:
        comm = self._comm
        names = [f"u_p{rank}_{frame:06}.vtu" for rank in range(comm.size)]
        with collective(comm):
            parts = [*self._fixed, _array(_scalars("u"), u), b"</PointData>\n</Piece>\n"]
            # The version tells VTK the order of a hexahedron's nodes.
            _write(self._folder / names[comm.rank], "UnstructuredGrid", "2.2", parts)
            if comm.rank == 0:
                lines = [
                    '<PPointData Scalars="u">',
                    *(f"<PDataArray {_scalars(name)}/>" for name in self._names),
                    f"</PPointData>\n<PPoints><PDataArray {_POINTS}/></PPoints>",
                    *(f'<Piece Source="{name}"/>' for name in names),
                ]
                parts = [f"{line}\n".encode() for line in lines]
                _write(self._folder / f"u{frame:06}.pvtu", "PUnstructuredGrid", "1.0", parts)

    def write_index(self, times: Floats) -> None:
        parts = [
            f'<DataSet timestep="{time!r}" part="0" file="u{frame:06}.pvtu"/>\n'.encode()
            for frame, time in enumerate(times.tolist())
        ]
        with collective(self._comm):
            if self._comm.rank == 0:
                _write(self._folder / "u.pvd", "Collection", "1.0", parts)


def _scalars(name: str) -> str:
    return f'type="Float64" Name="{name}"'


def _array(attributes: str, values: np.ndarray) -> bytes:
    column = values.reshape(-1, 1)
    if values.dtype.kind == "f":
        starts = range(0, len(column), _NUMBERS_AT_ONCE)
        text = b"".join(format_rows(column[start : start + _NUMBERS_AT_ONCE]) for start in starts)
    else:
        text = " ".join(map(str, values.tolist())).encode()
    return f'<DataArray {attributes} format="ascii">\n'.encode() + text + b"\n</DataArray>\n"


def _write(path: Path, kind: str, version: str, parts: list[bytes]) -> None:
    head = f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="{version}">\n<{kind}>\n'
    with path.open("wb") as file:
        file.writelines([head.encode(), *parts, f"</{kind}>\n</VTKFile>\n".encode()])

"""Gmsh and XDMF files. meshio reads them, since Gmsh itself needs graphics libraries."""

import contextlib
import io
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import meshio
import numpy as np
from dolfinx import cpp
from dolfinx import mesh as dolfinx_mesh
from dolfinx.io import XDMFFile

from lrnn_fenics.errors import InputError
from lrnn_fenics.formats.text import read_text, require_file
from lrnn_fenics.geometry.mesh_arrays import Groups, MeshArrays
from lrnn_fenics.linalg.arrays import Floats, Ints, groups, label_rows

# meshio's names: Basix's name, the degree, and the number of vertices.
_CELL_TYPES = {
    "vertex": ("point", 1, 1),
    "line": ("interval", 1, 2),
    "line3": ("interval", 2, 2),
    "triangle": ("triangle", 1, 3),
    "triangle6": ("triangle", 2, 3),
    "quad": ("quadrilateral", 1, 4),
    "quad9": ("quadrilateral", 2, 4),
    "tetra": ("tetrahedron", 1, 4),
    "tetra10": ("tetrahedron", 2, 4),
    "hexahedron": ("hexahedron", 1, 8),
    "hexahedron27": ("hexahedron", 2, 8),
}


def read_mesh(path: Path, facet_path: Path | None = None) -> MeshArrays:
    """The mesh with its tags and physical names; `facet_path` may hold those of the facets."""
    source = _read(path)
    if isinstance(source, MeshArrays):
        return _tidy(source, path)
    dim = max((block.dim for block in source.cells), default=0)
    types = sorted({block.type for block in source.cells if block.dim == dim})
    if dim == 0 or len(types) > 1 or types[0] not in _CELL_TYPES:
        raise InputError(
            f"{path} has cells of type {', '.join(types) or 'none'}; mesh it with one type only: "
            "lines, triangles, quadrilaterals, tetrahedra or hexahedra, of first or full second "
            "order"
        )
    cell_type, degree, _ = _CELL_TYPES[types[0]]
    listed, tagged = _entities(source, dim)
    # Gmsh 2 repeats a cell for each group that it is in.
    _, first, labels = np.unique(
        label_rows(np.sort(listed)), return_index=True, return_inverse=True
    )
    index = np.argsort(np.argsort(first))[labels]
    order = cpp.io.perm_vtk(dolfinx_mesh.CellType[cell_type], listed.shape[1])
    regions = {key: np.unique(index[rows]) for key, rows in tagged.items()}

    facet_source = source if facet_path is None else _read(facet_path)
    if isinstance(facet_source, MeshArrays) or not np.array_equal(
        facet_source.points, source.points
    ):
        raise InputError(
            f"{facet_path} has other nodes than {path}; write both with the same points"
        )
    facets, tagged = _entities(facet_source, dim - 1)
    corners = max(
        (_CELL_TYPES[b.type][2] for b in facet_source.cells if b.dim == dim - 1), default=0
    )
    surfaces = {key: facets[rows, :corners] for key, rows in tagged.items()}
    cells = listed[np.sort(first)][:, order]
    return _tidy(MeshArrays(source.points, cells, cell_type, regions, surfaces, degree), path)


def _read(path: Path) -> meshio.Mesh | MeshArrays:
    require_file(path)
    kind = {".msh": "Gmsh 2.2 or 4.1", ".xdmf": "XDMF", ".xmf": "XDMF"}.get(path.suffix.lower())
    if kind is None:
        raise InputError(f"{path} is not a .msh or .xdmf file; convert it, with meshio for one")
    try:
        with contextlib.redirect_stderr(io.StringIO()) as remarks:
            mesh = _read_xdmf(path) if kind == "XDMF" else _read_gmsh(path)
        if "not closed" in remarks.getvalue():
            raise ValueError("it ends too soon")
    except InputError:
        raise
    except Exception as error:  # The parsers raise whatever a damaged file happens to cause.
        hint = ", with Mesh.SaveAll = 0" if "gmsh:physical" in str(error) else ""
        raise InputError(
            f"cannot read {path} as {kind} ({str(error) or type(error).__name__}); "
            f"export it again{hint}"
        ) from error
    return mesh


def _read_gmsh(path: Path) -> meshio.Mesh:
    with path.open("rb") as file:
        if file.read(11) == b"$MeshFormat":
            return meshio.gmsh.read(path)
    with tempfile.TemporaryDirectory() as folder:  # An editor may have changed the encoding.
        clean = Path(folder, path.name)
        clean.write_text(read_text(path).lstrip(), encoding="utf-8")
        return meshio.gmsh.read(clean)


def _read_xdmf(path: Path) -> meshio.Mesh | MeshArrays:
    root = ElementTree.parse(path).getroot()
    for item in root.iterfind(".//DataItem[@Format='HDF']"):
        require_file(path.parent / (item.text or "").strip().rpartition(":")[0])
    names = [g.get("Name", "") for g in root.iterfind("Domain/Grid[Topology]")]
    if len(names) < 2:
        return meshio.xdmf.read(path)
    # DOLFINx writes each set of tags as a grid of its own, which meshio does not read.
    is_text = root.find(".//DataItem[@Format='HDF']") is None
    encoding = XDMFFile.Encoding.ASCII if is_text else XDMFFile.Encoding.HDF5
    with XDMFFile(MPI.COMM_SELF, path, "r", encoding) as file:
        mesh = file.read_mesh(name=names[0])
        dim = mesh.topology.dim
        for lower in range(dim):
            mesh.topology.create_connectivity(lower, dim)
        tag_sets = [file.read_meshtags(mesh, name) for name in names[1:]]
    cells, degree = mesh.geometry.dofmaps[0], mesh.geometry.cmaps[0].degree
    arrays = MeshArrays(
        mesh.geometry.x.copy(), cells.copy(), mesh.topology.cell_name(), degree=degree
    )
    corners = len(arrays.reference.facet_vertices[0])
    for name, tags in zip(names[1:], tag_sets, strict=True):
        members: Groups = {name: np.arange(len(tags.values))}
        members.update(groups(tags.values))
        for key, rows in members.items():
            if tags.dim == dim:
                arrays.regions[key] = tags.indices[rows]
            elif tags.dim == dim - 1:
                nodes = dolfinx_mesh.entities_to_geometry(mesh, dim - 1, tags.indices[rows])
                arrays.surfaces[key] = nodes[:, :corners]
    return arrays


def _entities(source: meshio.Mesh, dim: int) -> tuple[Ints, Groups]:
    """All entities of a dimension, and the rows of each tag and name."""
    blocks = [index for index, block in enumerate(source.cells) if block.dim == dim]
    members: dict[str | int, list[Ints]] = defaultdict(list)
    start = 0
    for index in blocks:
        for key, rows in _groups_of_block(source, index):
            members[key].append(start + np.asarray(rows, dtype=int))
        start += len(source.cells[index])
    for name, (tag, of_dim) in ((n, v[:2]) for n, v in source.field_data.items()):
        if of_dim == dim:
            members[name] = members[int(tag)] = members[name] + members[int(tag)]
    entities = [source.cells[index].data for index in blocks] or [np.zeros((0, 0), dtype=int)]
    return np.vstack(entities), {k: np.unique(np.concatenate(v)) for k, v in members.items() if v}


def _groups_of_block(source: meshio.Mesh, index: int) -> Iterator[tuple[str | int, Ints]]:
    whole = [n for n, data in source.cell_data.items() if np.all(np.mod(data[index], 1) == 0)]
    fields = (
        ["gmsh:physical"] if "gmsh:physical" in whole else [n for n in whole if n[:5] != "gmsh:"]
    )
    if len(fields) > 1:
        raise InputError(f"the mesh has several sets of tags, {fields}; write it with only one")
    for name in fields:
        tags = source.cell_data[name][index].ravel().astype(int)
        yield from ((tag, rows) for tag, rows in groups(tags) if tag or name != "gmsh:physical")
    for name, rows in source.cell_sets.items():
        if not name.startswith("gmsh:") and rows[index] is not None and len(rows[index]):
            yield name, rows[index]


def _tidy(arrays: MeshArrays, path: Path) -> MeshArrays:
    """Drop unused nodes, and the coordinates that a flat mesh does not use."""
    used, dim = np.unique(arrays.cells), arrays.reference.dim
    if used[0] < 0 or used[-1] >= len(arrays.points) or not np.isfinite(arrays.points).all():
        raise InputError(f"{path} has missing or non-finite nodes; export it again")
    points: Floats = arrays.points[used].astype(float)
    extent = np.ptp(points, axis=0)
    if (extent[dim:] > 1e-10 * extent.max()).any():
        raise InputError(
            f"{path} has {dim}-D cells that do not lie along {' and '.join('xy'[:dim])}; turn it, "
            "or, if it is the outside of a body, put the body in a physical group too"
        )
    number = np.full(len(arrays.points), -1)
    number[used] = np.arange(len(used))
    surfaces = {key: number[facets] for key, facets in arrays.surfaces.items()}
    return replace(arrays, points=points[:, :dim], cells=number[arrays.cells], surfaces=surfaces)

"""The mesh file of a case."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lrnn_fenics.case.boxes import require_cells
from lrnn_fenics.case.section import Section
from lrnn_fenics.errors import InputError, format_point
from lrnn_fenics.formats.text import warn
from lrnn_fenics.geometry.mesh_arrays import Groups, MeshArrays
from lrnn_fenics.linalg.rows import distinct_rows, find_rows

MESH_KEYS = ("box", "cells", "cell_type", "file", "facet_file", "cracks", "vertical")
_GLUE = (
    "In Gmsh, BooleanFragments (or Coherence, with the built-in kernel) makes regions share their "
    "nodes; if the crack is meant, say mesh.cracks = true"
)


def read_mesh_file(section: Section, comm: MPI.Comm) -> MeshArrays | None:
    section.exclude("file", "box", "cells", "cell_type")
    section.exclude("box", "facet_file", "cracks")
    if "file" not in section:
        if "box" not in section:
            raise InputError("mesh.box and mesh.file are both missing; give one of them")
        return None
    from lrnn_fenics.formats.meshes import read_mesh  # A box need not wait for SciPy's trees.

    with section.blame("file"):
        path = section.file("file")
        file = read_mesh(path, section.file("facet_file") if "facet_file" in section else None)
        require_cells(len(file.cells), comm, "use a coarser mesh: one cell per wavelength will do")
        mesh = MeshArrays(
            points=file.points,
            cells=file.cells,
            cell_type=file.cell_type,
            regions=file.regions,
            surfaces=file.surfaces,
            degree=file.degree,
        )
        if not section.flag("cracks"):
            mesh = _joined(path, mesh, file.tolerance)
        mesh = _without_loose_facets(path, mesh)
    return _with_vertical_names(mesh) if file.axes.endswith("z") and mesh.dim < 3 else mesh


def _joined(path: Path, mesh: MeshArrays, tolerance: float) -> MeshArrays:
    from lrnn_fenics.geometry.joins import contacts, weld

    welded = weld(mesh, tolerance)
    if len(distinct_rows(welded.cells)) < len(welded.cells):
        raise InputError(f"{path} has cells that lie on top of each other. {_GLUE}")
    # Finding the boundary also checks the topology, before DOLFINx is given it.
    closed = (len(mesh.boundary[0]) - len(welded.boundary[0])) // 2
    points = contacts(welded)
    if len(points):
        raise InputError(
            f"{path} has regions that touch or overlap near {format_point(points[0])}, but share "
            f"no nodes there, so waves could not cross. {_GLUE}"
        )
    if closed:
        warn(
            f"{path} has regions that touch but share no nodes; their nodes match, so they are "
            f"joined along {closed:,} facets. {_GLUE}"
        )
    return welded


def _without_loose_facets(path: Path, mesh: MeshArrays) -> MeshArrays:
    """A physical group may hold construction lines, which bound no cell."""
    facets = np.vstack([mesh.cells[:, corners] for corners in mesh.reference.facet_vertices])
    surfaces: Groups = {}
    loose: list[str] = []
    for key, rows in mesh.surfaces.items():
        nearby = facets[np.isin(facets, rows).all(axis=1)]
        fits = rows.shape[1] == facets.shape[1]
        kept = rows[find_rows(rows, nearby) >= 0] if fits else rows[:0]
        if len(kept) < len(rows):
            loose.append(repr(key))
        if len(kept):
            surfaces[key] = kept
    if loose:
        warn(
            f"{path} has elements under {', '.join(loose)} that are no facet of any cell, and are "
            "left out; embed them in the model if they should be"
        )
    return replace(mesh, surfaces=surfaces)


def _with_vertical_names(mesh: MeshArrays) -> MeshArrays:
    """Let the ends of a section's last axis go by the name that it has in the file, too."""
    facets, _ = mesh.boundary
    ends = {
        name: facets[mesh.on_side(2 * mesh.dim - 2 + end)[facets].all(axis=1)]
        for end, name in enumerate(("zmin", "zmax"))
    }
    return replace(mesh, surfaces={k: v for k, v in ends.items() if len(v)} | mesh.surfaces)

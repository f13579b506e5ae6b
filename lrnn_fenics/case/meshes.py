"""The mesh file of a case."""

from mpi4py import MPI

from lrnn_fenics.case.boxes import require_cells
from lrnn_fenics.case.section import Section
from lrnn_fenics.errors import InputError
from lrnn_fenics.geometry.mesh_arrays import MeshArrays

MESH_KEYS = ("box", "cells", "cell_type", "file", "facet_file")


def read_mesh_file(section: Section, comm: MPI.Comm) -> MeshArrays | None:
    section.exclude("file", "box", "cells", "cell_type")
    section.exclude("facet_file", "box")
    if "file" not in section:
        if "box" not in section:
            raise InputError("mesh.box and mesh.file are both missing; give one of them")
        return None
    from lrnn_fenics.formats.mesh_files import read_mesh  # meshio is slow to import.

    with section.blame("file"):
        facet_path = section.file("facet_file") if "facet_file" in section else None
        mesh = read_mesh(section.file("file"), facet_path)
        require_cells(len(mesh.cells), comm, "use a coarser mesh: one cell per wavelength will do")
    return mesh

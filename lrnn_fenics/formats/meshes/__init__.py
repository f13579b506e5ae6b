"""Mesh files, as plain arrays.

Gmsh's own library needs graphics libraries that servers lack, and meshio loses or refuses much that
Gmsh and DOLFINx write, so Gmsh and XDMF files are parsed here.
"""

from lrnn_fenics.formats.meshes.reader import MeshFile, read_mesh

__all__ = ["MeshFile", "read_mesh"]

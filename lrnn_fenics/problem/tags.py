"""Checking a DOLFINx mesh, and reading its tags."""

from collections.abc import Sequence

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh, MeshTags

from lrnn_fenics.errors import InputError
from lrnn_fenics.linalg.arrays import Ints
from lrnn_fenics.machine.parallel import collective

type Tags = int | tuple[int, ...]

CELL_TYPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def check_mesh(mesh: Mesh) -> None:
    """Refuse meshes that the solvers would misread. Collective."""
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh = {mesh!r} is not valid; give a dolfinx.mesh.Mesh")
    topology = mesh.topology
    if topology.cell_name() not in CELL_TYPES:
        known = ", ".join(CELL_TYPES)
        raise InputError(f"{topology.cell_name()} cells are not supported; use one of {known}")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("the mesh has single-precision coordinates; create it with np.float64")
    if mesh.geometry.dim != topology.dim:
        raise InputError(
            f"the mesh has {topology.dim}-D cells in {mesh.geometry.dim}-D space; "
            f"create it with {topology.dim} coordinates for each node"
        )
    topology.create_connectivity(topology.dim - 1, topology.dim)
    shared = mesh.comm.allreduce(len(topology.interprocess_facets()))
    if shared and not mesh.comm.allreduce(topology.index_map(topology.dim).num_ghosts):
        raise InputError(
            "the mesh is split over ranks without ghost cells; create it with "
            "create_cell_partitioner(GhostMode.shared_facet, 2)"
        )


def assign_by_tag(mesh: Mesh, tags: MeshTags | None, dim: int, keys: Sequence[Tags]) -> Ints:
    """For each local entity, the position of the key that names its tag, or −1. Collective."""
    kind, thing = ("cell", "material") if dim == mesh.topology.dim else ("facet", "condition")
    if tags is None:
        raise InputError(f"a {thing} is given by tag, but there are no {kind}_tags; pass them")
    if tags.dim != dim:
        raise InputError(f"{kind}_tags marks entities of dimension {tags.dim}; it needs {dim}")
    present = sorted(set(mesh.comm.allreduce(np.unique(tags.values).tolist())))
    index_map = mesh.topology.index_map(dim)
    shifted = la.vector(index_map, dtype=np.float64)
    with collective(mesh.comm):
        for position, key in enumerate(keys):
            for tag in key if isinstance(key, tuple) else (key,):
                if tag not in present:
                    raise InputError(f"no {kind} has the tag {tag!r}; the tags are {present}")
                entities = tags.indices[tags.values == tag]
                earlier = shifted.array[entities]
                if (clash := (earlier > 0) & (earlier != position + 1)).any():
                    raise InputError(
                        f"{kind}s with tag {tag} are given two {thing}s, under "
                        f"{keys[int(earlier[clash][0]) - 1]} and {key}; keep one"
                    )
                shifted.array[entities] = position + 1
    shifted.scatter_forward()
    return shifted.array.astype(int) - 1

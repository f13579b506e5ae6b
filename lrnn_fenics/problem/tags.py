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
            "create_cell_partitioner(GhostMode.shared_facet, 2), and for a submesh list the "
            "ghost cells too"
        )
    _number_cells(mesh)


def _number_cells(mesh: Mesh) -> None:
    """Give a submesh the original cell numbers that DOLFINx leaves out, and that solvers use."""
    try:
        _ = mesh.topology.original_cell_index
    except RuntimeError:
        cell_map = mesh.topology.index_map(mesh.topology.dim)
        numbers = np.concatenate([np.arange(*cell_map.local_range), cell_map.ghosts])
        mesh.topology._cpp_object.original_cell_index = numbers.astype(np.int64)


def _check_tags(mesh: Mesh, tags: MeshTags, name: str) -> None:
    """Refuse tags whose entity numbers would mean other entities in this mesh."""
    if not isinstance(tags, MeshTags):
        raise InputError(f"{name} is a {type(tags).__name__}; give a dolfinx.mesh.MeshTags")
    if tags.topology is not mesh.topology._cpp_object:
        raise InputError(
            f"{name} belong to another mesh, whose entities are numbered differently; make them "
            "on the problem's mesh, or carry them over with dolfinx.mesh.transfer_meshtag (after "
            "refining) or transfer_meshtags_to_submesh"
        )


def assign_by_tag(mesh: Mesh, tags: MeshTags | None, dim: int, keys: Sequence[Tags]) -> Ints:
    """For each local entity, the position of the key that names its tag, or −1. Collective."""
    kind, thing = ("cell", "material") if dim == mesh.topology.dim else ("facet", "condition")
    if tags is None:
        raise InputError(f"a {thing} is given by tag, but there are no {kind}_tags; pass them")
    _check_tags(mesh, tags, f"{kind}_tags")
    if tags.dim != dim:
        raise InputError(f"{kind}_tags marks entities of dimension {tags.dim}; it needs {dim}")
    present = sorted(set(mesh.comm.allreduce(np.unique(tags.values).tolist())))
    index_map = mesh.topology.index_map(dim)
    shifted = la.vector(index_map, dtype=np.float64)
    with collective(mesh.comm):
        if ((tags.indices < 0) | (tags.indices >= len(shifted.array))).any():
            raise InputError(
                f"{kind}_tags marks {kind}s that the mesh does not have; give the local indices "
                "of this mesh's own"
            )
        for position, key in enumerate(keys):
            for tag in key if isinstance(key, tuple) else (key,):
                if tag not in present:
                    raise InputError(f"no {kind} has the tag {tag!r}; the tags are {present}")
                entities = tags.indices[tags.values == tag]
                earlier = shifted.array[entities]
                clash = (earlier > 0) & (earlier != position + 1)
                if clash.any():
                    raise InputError(
                        f"{kind}s with tag {tag} are given two {thing}s, under "
                        f"{keys[int(earlier[clash][0]) - 1]} and {key}; keep one"
                    )
                shifted.array[entities] = position + 1
    shifted.scatter_forward()
    return shifted.array.astype(int) - 1

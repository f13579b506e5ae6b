"""Meshes of the unit box that hide nothing behind a regular numbering."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh as dmesh

DIMENSION = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def box(cell_type, cells, size=1.0, comm=MPI.COMM_SELF):
    """[0, size]ᵈ, with `cells` and `size` the same for all axes or one for each."""
    dim = DIMENSION[cell_type]
    cells, size = np.broadcast_to(cells, dim).tolist(), np.broadcast_to(size, dim).astype(float)
    ghosts = {"ghost_mode": dmesh.GhostMode.shared_facet}
    if dim == 1:
        return dmesh.create_interval(comm, cells[0], [0.0, size[0]], **ghosts)
    create = dmesh.create_rectangle if dim == 2 else dmesh.create_box
    return create(comm, [0 * size, size], cells, dmesh.CellType[cell_type], **ghosts)


def scrambled(cell_type, cells, seed=0, distortion=0.2):
    """The unit box with inner nodes moved, and cells, nodes and cell orientations shuffled."""
    rng, dim = np.random.default_rng(seed), DIMENSION[cell_type]
    regular = box(cell_type, cells)
    x = regular.geometry.x[:, :dim].copy()
    inner = (x > 1e-9) & (x < 1 - 1e-9)
    x += inner * rng.uniform(-1, 1, x.shape) * distortion / cells
    nodes = rng.permutation(regular.geometry.dofmaps[0])
    if nodes.shape[1] == dim + 1:
        nodes = rng.permuted(nodes, axis=1)
    else:
        nodes = np.array(
            [
                np.flip(cell.reshape((2,) * dim), np.flatnonzero(rng.random(dim) < 0.5))
                .transpose(rng.permutation(dim))
                .ravel()
                for cell in nodes
            ]
        )
    order = rng.permutation(len(x))
    element = basix.ufl.element("Lagrange", cell_type, 1, shape=(dim,))
    return dmesh.create_mesh(MPI.COMM_SELF, np.argsort(order)[nodes], element, x[order])


def side_tags(mesh):
    """Tag 2·axis + 1 on the low side of each axis, and 2·axis + 2 on the high side."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dmesh.exterior_facet_indices(mesh.topology)
    centres = dmesh.compute_midpoints(mesh, dim - 1, facets)[:, :dim]
    everywhere = np.concatenate(mesh.comm.allgather(mesh.geometry.x[:, :dim]))
    corners = np.stack([everywhere.min(axis=0), everywhere.max(axis=0)], axis=1)
    sides = np.abs(centres[:, :, None] - corners).reshape(len(facets), 2 * dim).argmin(axis=1)
    return dmesh.meshtags(mesh, dim - 1, facets, (sides + 1).astype(np.int32))

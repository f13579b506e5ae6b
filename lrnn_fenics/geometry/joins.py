"""Regions that touch but share no nodes. Each would end there in a wall that reflects all."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from lrnn_fenics.geometry.cells import NO_NEIGHBOUR, Geometry
from lrnn_fenics.geometry.locate import search
from lrnn_fenics.geometry.mesh_arrays import MeshArrays, distribute
from lrnn_fenics.linalg.arrays import Floats

# Of a cell's thickness: a narrower gap is taken for a mistake.
_NARROWEST_GAP = 1e-3


def weld(mesh: MeshArrays, tolerance: float) -> MeshArrays:
    """The mesh with one node in place of any that are within `tolerance` of each other."""
    pairs = KDTree(mesh.points).query_pairs(tolerance, output_type="ndarray")
    if not len(pairs):
        return mesh
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(mesh.points),) * 2)
    number = connected_components(links, directed=False)[1].astype(np.int64)
    return replace(
        mesh,
        points=mesh.points[np.unique(number, return_index=True)[1]],
        cells=number[mesh.cells],
        surfaces={key: np.where(rows < 0, -1, number[rows]) for key, rows in mesh.surfaces.items()},
    )


def contacts(mesh: MeshArrays) -> Floats:
    """Points on outer facets that have another cell just beyond them."""
    whole = distribute(MPI.COMM_SELF, mesh.points, mesh.cells, mesh.cell_type, mesh.degree)
    geometry = Geometry(whole)
    points = []
    probes = []
    thickness = np.linalg.svd(geometry.jacobians, compute_uv=False)[:, -1]
    for facet, neighbours in enumerate(geometry.neighbours.T):
        cells = np.flatnonzero(neighbours == NO_NEIGHBOUR)
        rule = geometry.facet_rule(cells, facet, 2)
        steps = _NARROWEST_GAP * thickness[cells, None, None] * rule.normals
        points.append(rule.points.reshape(-1, mesh.dim))
        probes.append((rule.points + steps).reshape(-1, mesh.dim))
    return np.vstack(points)[search(geometry, np.vstack(probes)).found]

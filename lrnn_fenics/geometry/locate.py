"""Finding the cells that hold given points."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import geometry as dolfinx_geometry

from lrnn_fenics.errors import InputError, format_point
from lrnn_fenics.geometry.cells import ON_THE_FACET, Geometry
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.problem.fields import padded_to_3d


@dataclass(frozen=True)
class Location:
    """Pairs of a point and an owned cell that holds it.

    A point on a facet or vertex lies in several cells, perhaps on several ranks. Its `shares`
    add up to 1 over all of them, so it counts once.
    """

    points: Ints
    cells: Ints
    shares: Floats
    found: np.ndarray
    """For each point, whether any rank holds it."""

    def average(self, comm: MPI.Comm, values: Floats) -> Floats:
        """From values (..., pairs) to (..., points), on every rank. Collective."""
        result = np.zeros((*values.shape[:-1], len(self.found)))
        np.add.at(result.T, self.points, (values * self.shares).T)
        return comm.allreduce(result)


def search(geometry: Geometry, points: Floats) -> Location:
    """Locate points (n, dim), the same on every rank, that may lie outside. Collective."""
    candidates = dolfinx_geometry.compute_collisions_points(geometry.tree, padded_to_3d(points))
    cells = np.asarray(candidates.array, dtype=np.intp)
    index = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
    is_owned = cells < geometry.owned
    index = index[is_owned]
    cells = cells[is_owned]
    outside = geometry.reference.heights(geometry.pull_back(cells, points[index])).max(axis=1)
    is_inside = outside < ON_THE_FACET
    index = index[is_inside]
    cells = cells[is_inside]
    holders = geometry.comm.allreduce(np.bincount(index, minlength=len(points)))
    return Location(points=index, cells=cells, shares=1.0 / holders[index], found=holders > 0)


def locate(geometry: Geometry, points: Floats, what: str) -> Location:
    """Locate points that must lie in the mesh; `what` names one of them in errors. Collective."""
    if points.ndim != 2 or points.shape[1] != geometry.dim:
        raise InputError(
            f"{what} positions have shape {points.shape} in a {geometry.dim}-D mesh; "
            f"give {geometry.dim} coordinates for each"
        )
    location = search(geometry, points)
    if not location.found.all():
        first = int(np.argmin(location.found))
        low, high = bounding_box(geometry)
        raise InputError(
            f"{what} {first} at {format_point(points[first])} is outside the mesh, which spans "
            f"{format_point(low)} to {format_point(high)} ({(~location.found).sum()} of "
            f"{len(points)} are outside); check its units and the order of its coordinates"
        )
    return location


def bounding_box(geometry: Geometry) -> tuple[Floats, Floats]:
    """The lowest and highest corner of the whole mesh. Collective."""
    low = geometry.comm.allgather(geometry.nodes.min(axis=(0, 1), initial=np.inf))
    high = geometry.comm.allgather(geometry.nodes.max(axis=(0, 1), initial=-np.inf))
    return np.min(low, axis=0), np.max(high, axis=0)

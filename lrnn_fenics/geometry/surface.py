"""The outer surface of a mesh: how high it is, and where it is nearest to points outside."""

from itertools import chain, combinations

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from lrnn_fenics.errors import InputError, format_point, require_number
from lrnn_fenics.geometry.cells import NO_NEIGHBOUR, Geometry
from lrnn_fenics.geometry.mesh_arrays import box_mesh
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.problem.sources import finite_array

# Straight pieces along each edge of a facet that may be curved or warped, for each of its degrees.
_PIECES = {2: 16, 3: 4}
# A smooth surface that turns by θ from one facet to the next bulges θ/8 of a facet's size beyond
# it. Points up to four times as far out are taken to be on it, and on flat sides only those that
# rounding put there. A turn of over 60° is a corner, and no sign of a curve.
_REACH_PER_RADIAN = 0.5
_FLAT_REACH = 1e-3
_CORNER = np.pi / 3
_NEIGHBOURS = {2: 5, 3: 13}


def below_surface(mesh: Mesh, places: ArrayLike, depth: float, *, upward: bool = False) -> Floats:
    """Points, shape (count, dim), at a vertical `depth` below the mesh's surface. Collective.

    Args:
        places: Their horizontal coordinates: x in 2-D, and rows of x and y in 3-D.
        upward: The last axis is height, so the surface is at its high end. By default it is depth.
    """
    require_number("depth", depth, at_least=0)
    dim = mesh.topology.dim
    across = finite_array("the places", places)
    if dim == 2 and across.ndim == 1:
        across = across[:, None]
    if dim == 1 or across.shape[1:] != (dim - 1,):
        raise InputError(
            f"the places have shape {across.shape} in a {dim}-D mesh; give x for each point in "
            "2-D, and x and y in 3-D"
        )
    return Surface(Geometry(mesh)).below(across, depth, upward, "point")


class Surface:
    """All outer facets of a 2-D or 3-D mesh, cut into segments or triangles. All is collective."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        reference = geometry.reference
        dim = geometry.dim
        degree = geometry.mesh.geometry.cmaps[0].degree
        is_flat = degree == 1 and (reference.is_simplex or dim == 2)
        steps = np.linspace(0, 1, 2 if is_flat else degree * _PIECES[dim] + 1)
        # The mirror image of a box's triangles has the reference triangle's long edge among theirs.
        lattice = box_mesh([steps[::-1], steps][: dim - 1], simplices=dim == 3)
        pattern = lattice.points[lattice.cells]
        if reference.is_simplex:
            pattern = pattern[pattern.mean(axis=1).sum(axis=1) < 1]
        parts = []
        for facet, is_outer in enumerate((geometry.neighbours == NO_NEIGHBOUR).T):
            cells = np.flatnonzero(is_outer)
            origin, edges = reference.facet_axes(facet)
            corners, _ = geometry.map(cells, origin + pattern.reshape(-1, dim - 1) @ edges)
            normals = geometry.facet_rule(cells, facet, 1).normals[:, 0]
            ranks = np.full(len(cells), geometry.comm.rank)
            parts.append((corners.reshape(-1, len(pattern), dim, dim), normals, cells, ranks))
        everyone = zip(*chain(*geometry.comm.allgather(parts)), strict=True)
        pieces, normals, cells, ranks = map(np.concatenate, everyone)
        self._pieces: Floats = pieces.reshape(-1, dim, dim)
        reach = _reach(pieces.reshape(len(pieces), -1, dim), normals)
        self._reach = np.repeat(reach, len(pattern))
        self._cells = np.repeat(cells, len(pattern))
        self._ranks = np.repeat(ranks, len(pattern))

    def below(self, places: Floats, depth: float, upward: bool, what: str) -> Floats:
        """As `below_surface`; `what` names one of the points in errors."""
        levels = self.levels(places, upward)
        missed = np.isinf(levels)
        if missed.any():
            plan = self._pieces[..., :-1]
            raise InputError(
                f"{what} {missed.argmax()} at {format_point(places[missed][0])} is beside the "
                f"mesh, which spans {format_point(plan.min(axis=(0, 1)))} to "
                f"{format_point(plan.max(axis=(0, 1)))} ({missed.sum()} of {len(places)} are); "
                "check its units"
            )
        points = np.column_stack([places, levels - depth if upward else levels + depth])
        return points if depth else self.nearest(points)

    def levels(self, places: Floats, upward: bool) -> Floats:
        """The last coordinate of the ground at each place; infinite beside the mesh."""
        plan = self._pieces[..., :-1]
        down = -1.0 if upward else 1.0
        index, pieces = _near(places, plan, 0.0)
        edges = plan[pieces, 1:] - plan[pieces, :1]
        is_wall = np.abs(np.linalg.det(edges)) <= 1e-6 * np.abs(edges).max((1, 2)) ** edges.shape[1]
        index = index[~is_wall]
        pieces = pieces[~is_wall]
        edges = edges[~is_wall]
        weights = _barycentric(edges, places[index] - plan[pieces, 0])
        hit = weights.min(axis=1) >= -1e-9
        levels = np.full(len(places), np.inf)
        depths = down * (weights * self._pieces[pieces, :, -1]).sum(axis=1)
        np.minimum.at(levels, index[hit], depths[hit])
        return down * levels

    def nearest(self, points: Floats) -> Floats:
        """The points moved onto the surface, but for those too far from it to be meant for it."""
        index, pieces = _near(points, self._pieces, self._reach)
        feet = _closest(points[index], self._pieces[pieces])
        gaps = np.linalg.norm(feet - points[index], axis=1)
        order = np.flatnonzero(gaps <= self._reach[pieces])
        order = order[np.argsort(gaps[order], kind="stable")]
        best = order[np.unique(index[order], return_index=True)[1]]
        moved = points.copy()
        moved[index[best]] = self._into_cells(feet[best], pieces[best])
        return moved

    def _into_cells(self, points: Floats, pieces: Ints) -> Floats:
        """Where a facet is hollow, its straight pieces are themselves a little outside."""
        geometry = self._geometry
        mine = self._ranks[pieces] == self._geometry.comm.rank
        cells = self._cells[pieces[mine]]
        inside = points[mine]
        heights = geometry.reference.heights
        clearance = -heights(geometry.reference.vertices.mean(axis=0, keepdims=True))[0]
        for _ in range(12):
            beyond = heights(geometry.pull_back(cells, inside))
            # Towards the centre, twice as far as would do in a straight cell.
            shares = 2 * (np.where(beyond > 1e-12, beyond, 0.0) / clearance).max(axis=1)
            inside = inside + shares[:, None] * (geometry.centres[cells] - inside)
        result = np.zeros_like(points)
        result[mine] = inside
        return geometry.comm.allreduce(result, MPI.SUM)


def _reach(facets: Floats, normals: Floats) -> Floats:
    """How far beyond each facet, given as points (facets, n, dim), the true surface may lie."""
    centres = facets.mean(axis=1)
    sizes = 2 * np.linalg.norm(facets - centres[:, None], axis=2).max(axis=1)
    _, others = KDTree(centres).query(centres, min(len(centres), _NEIGHBOURS[centres.shape[1]]))
    turns = np.arccos((normals[others] * normals[:, None]).sum(axis=2).clip(-1, 1))
    bends = np.where(turns < _CORNER, turns, 0).max(axis=1)
    return sizes * (_FLAT_REACH + _REACH_PER_RADIAN * bends)


def _near(points: Floats, pieces: Floats, reach: Floats | float) -> tuple[Ints, Ints]:
    """Pairs of a point and a piece, among them all that are within `reach` of each other."""
    centres = pieces.mean(axis=1)
    radii = np.linalg.norm(pieces - centres[:, None], axis=2).max(axis=1)
    found = KDTree(points).query_ball_point(centres, 1.001 * radii + reach)
    counts = [len(indices) for indices in found]
    return np.fromiter(chain(*found), np.intp), np.repeat(np.arange(len(pieces)), counts)


def _barycentric(edges: Floats, offsets: Floats) -> Floats:
    """The weights of each simplex's corners at the foot of a point, given from its first corner."""
    rest = np.linalg.solve(edges @ edges.mT, edges @ offsets[..., None])[..., 0]
    return np.column_stack([1 - rest.sum(axis=1), rest])


def _closest(points: Floats, simplices: Floats) -> Floats:
    """The point of each simplex (n, corners, dim) that is closest to each point."""
    count = simplices.shape[1]
    if count == 1:
        return simplices[:, 0]
    edges = simplices[:, 1:] - simplices[:, :1]
    weights = _barycentric(edges, points - simplices[:, 0])
    foot = simplices[:, 0] + (weights[:, 1:, None] * edges).sum(axis=1)
    rims = np.stack(
        [_closest(points, simplices[:, rim]) for rim in combinations(range(count), count - 1)]
    )
    nearest = np.linalg.norm(rims - points, axis=2).argmin(axis=0)
    on_rim = rims[nearest, np.arange(len(points))]
    return np.where(weights.min(axis=1, keepdims=True) >= 0, foot, on_rim)

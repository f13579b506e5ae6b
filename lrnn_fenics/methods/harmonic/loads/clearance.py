"""How far from the sources the field is that of uniform rock, with one mirror."""

import numpy as np
from scipy.spatial import KDTree

from lrnn_fenics.geometry.sides import SideKind
from lrnn_fenics.linalg.arrays import Flags, Floats
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.loads.points import Points

# A cell is looked at in so many points along each axis, and is nowhere further from one than this
# part of its radius.
_POINTS = 10
_GAP = 0.15


def shortest_detour(domain: Domain, sources: Points, receivers: Floats) -> float:
    """A lower bound on any way from a source to a receiver by other rock, or by a second wall."""
    geometry = domain.whole.geometry
    own = domain.slowest[:, sources.location.cells[:1]]
    differs = ~domain.rock.uniform | ~np.isclose(domain.slowest, own, rtol=1e-9, atol=0).all(axis=0)
    differs[domain.outline.cells[_other_walls(domain, sources.positions)]] = True
    cells = np.flatnonzero(differs)
    if not len(cells):
        return np.inf
    tree = KDTree(geometry.cell_rule(cells, _POINTS).points.reshape(-1, geometry.dim))
    legs = []
    for points in (sources.positions, receivers):
        distances, nearest = tree.query(points)
        gaps = _GAP * geometry.radii[cells[nearest * len(cells) // tree.n]]
        legs.append(max(0.0, (distances - gaps).min()))
    return sum(legs)


def _other_walls(domain: Domain, sources: Floats) -> Flags:
    """The outer facets that reflect, but for a plain mirror in the plane of the nearest."""
    outline = domain.outline
    kinds = domain.sides.kinds[outline.cells, outline.facets]
    is_wall = kinds != SideKind.OPEN
    if not is_wall.any():
        return is_wall
    nearest = np.flatnonzero(is_wall)[KDTree(sources).query(outline.centres[is_wall])[0].argmin()]
    if kinds[nearest] not in (SideKind.FIXED, SideKind.NEUMANN):
        return is_wall
    heights = (outline.centres - outline.centres[nearest]) @ outline.normals[nearest]
    is_in_plane = np.abs(heights) < 1e-6 * domain.whole.geometry.radii[outline.cells]
    is_in_plane &= outline.normals @ outline.normals[nearest] > 1 - 1e-9
    # Where the mirror gives way to an open side, its edge diffracts.
    return np.where(is_in_plane, kinds != kinds[nearest], is_wall)

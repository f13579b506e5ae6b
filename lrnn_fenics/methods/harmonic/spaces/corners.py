"""The vertices at which u is not smooth, although the rock in each cell is."""

import numpy as np

from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.methods.harmonic.domain.domain import Scene, Side


def corner_powers(scene: Scene) -> Floats:
    """For each vertex, the λ with which u grows as r^λ from a corner of the sides; at most 1."""
    outline = scene.outline
    kinds = scene.sides[outline.cells, outline.facets]
    ridges = scene.ridges(outline.cells, outline.facets)
    powers = np.ones(scene.whole.vertices.max() + 1)
    order = np.argsort(ridges.ravel(), kind="stable")
    paired = np.flatnonzero(np.diff(ridges.ravel()[order]) == 0)
    one, other = (order[paired + i] // max(1, ridges.shape[1]) for i in (0, 1))
    turn = np.arccos(np.vecdot(outline.normals[one], outline.normals[other]).clip(-1, 1))
    bend = np.vecdot(outline.centres[other] - outline.centres[one], outline.normals[one])
    is_mixed = (kinds[one] == Side.FIXED) != (kinds[other] == Side.FIXED)
    power = np.pi / (np.pi + np.sign(bend) * turn + 1e-9) / (1 + is_mixed)
    is_singular = (power < 0.999) & (kinds[one] != Side.OPEN) & (kinds[other] != Side.OPEN)
    corners = np.array(scene.whole.geometry.reference.facet_vertices)[outline.facets]
    vertices = scene.whole.vertices[outline.cells[:, None], corners]
    for a, b, exponent in zip(*(x[is_singular] for x in (one, other, power)), strict=True):
        np.minimum.at(powers, np.intersect1d(vertices[a], vertices[b]), exponent)
    return powers


def at_junctions(vertices: Ints, uniform: Flags, stiffness: Floats) -> Flags:
    """Whether each cell touches a vertex at which three or more uniform rocks meet."""
    kinds = np.unique(np.log(stiffness[uniform]).round(6), return_inverse=True)[1]
    pairs = np.column_stack([vertices[uniform].ravel(), kinds.repeat(vertices.shape[1])])
    counts = np.bincount(np.unique(pairs, axis=0)[:, 0], minlength=vertices.max() + 1)
    return (counts[vertices] > 2).any(axis=1)

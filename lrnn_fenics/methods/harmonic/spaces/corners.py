"""The vertices at which u is not smooth, although the rock in each cell is."""

import numpy as np

from lrnn_fenics.geometry.sides import SideKind
from lrnn_fenics.linalg.arrays import Flags, Floats
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.problem.moduli import STIFFNESS


def corner_powers(domain: Domain) -> Floats:
    """For each vertex, the λ with which u grows as r^λ from a corner of the sides; at most 1."""
    outline = domain.outline
    whole = domain.whole
    kinds = domain.sides.kinds[outline.cells, outline.facets]
    one, other = outline.adjoining(whole)
    turn = np.arccos(np.vecdot(outline.normals[one], outline.normals[other]).clip(-1, 1))
    bend = np.vecdot(outline.centres[other] - outline.centres[one], outline.normals[one])
    is_mixed = (kinds[one] == SideKind.FIXED) != (kinds[other] == SideKind.FIXED)
    power = np.pi / (np.pi + np.sign(bend) * turn + 1e-9) / (1 + is_mixed)
    is_singular = (power < 0.999) & (kinds[one] != SideKind.OPEN) & (kinds[other] != SideKind.OPEN)
    corners = np.array(whole.geometry.reference.facet_vertices)[outline.facets]
    vertices = whole.vertices[outline.cells[:, None], corners]
    powers = np.ones(whole.vertices.max() + 1)
    for pair in np.flatnonzero(is_singular):
        np.minimum.at(powers, np.intersect1d(*vertices[[one[pair], other[pair]]]), power[pair])
    return powers


def at_junctions(domain: Domain) -> Flags:
    """Whether each cell touches a vertex at which three or more uniform rocks meet."""
    vertices = domain.whole.vertices
    uniform = domain.rock.uniform
    stiffness = np.log(domain.slowest[STIFFNESS, uniform]).round(6)
    kinds = np.unique(stiffness, return_inverse=True)[1]
    pairs = np.column_stack([vertices[uniform].ravel(), kinds.repeat(vertices.shape[1])])
    counts = np.bincount(np.unique(pairs, axis=0)[:, 0], minlength=vertices.max() + 1)
    return (counts[vertices] > 2).any(axis=1)

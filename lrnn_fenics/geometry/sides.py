"""The outer facets: their conditions, and the planes behind which layers can lie."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from lrnn_fenics.geometry.entities import entities_of
from lrnn_fenics.geometry.whole import WholeMesh
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.problem.boundaries import Condition, Dirichlet, Robin, is_neumann, is_open

# Normals closer than this belong to one plane, and nodes this part of the mesh's size beyond a
# plane still count as on it. Both allow for coordinates that were stored in single precision.
_SAME_PLANE = 3e-4
_ON_PLANE = 1e-5
# A straight facet's centre lies between its corners, to this part of its length.
_STRAIGHT = 1e-5


class SideKind(IntEnum):
    """IMPEDANCE is the first-order absorbing condition, and OPEN has a layer."""

    INTERIOR, FIXED, NEUMANN, ROBIN, IMPEDANCE, OPEN = range(6)


def _kind_of(condition: Condition, all_are_open: bool) -> SideKind:
    if isinstance(condition, Dirichlet):
        return SideKind.FIXED
    if isinstance(condition, Robin):
        return SideKind.NEUMANN if is_neumann(condition) else SideKind.ROBIN
    return SideKind.OPEN if all_are_open or is_open(condition) else SideKind.IMPEDANCE


@dataclass(frozen=True)
class Outline:
    """The outer facets: `cells` and local `facets`, with their centres and outward normals."""

    cells: Ints
    facets: Ints
    centres: Floats
    normals: Floats

    @classmethod
    def of(cls, whole: WholeMesh) -> "Outline":
        geometry = whole.geometry
        facets, cells = np.nonzero(geometry.neighbours.T < 0)
        count = geometry.reference.facet_count
        rules = [geometry.facet_rule(cells[facets == f], f, 1) for f in range(count)]
        centres = np.concatenate([rule.points[:, 0] for rule in rules])
        return cls(cells, facets, centres, np.concatenate([rule.normals[:, 0] for rule in rules]))

    def adjoining(self, whole: WholeMesh) -> tuple[Ints, Ints]:
        """Pairs of these facets that meet in a vertex in 2-D, or in an edge in 3-D."""
        reference = whole.geometry.reference
        entities = list(enumerate(map(set, entities_of(reference.cell_type))))
        bounds = [
            [i for i, each in entities if len(each) == reference.dim - 1 and each < set(facet)]
            for facet in reference.facet_vertices
        ]
        index = np.array(bounds, dtype=int)[self.facets]
        ridges = whole.entities[self.cells[:, None], index].ravel()
        order = np.argsort(ridges, kind="stable")
        paired = np.flatnonzero(np.diff(ridges[order]) == 0)
        facets = order // max(1, index.shape[1])
        return facets[paired], facets[paired + 1]

    def is_curved(self, whole: WholeMesh) -> Flags:
        geometry = whole.geometry
        corners = np.array(geometry.reference.facet_vertices)[self.facets]
        offsets = geometry.nodes[self.cells[:, None], corners] - self.centres[:, None]
        heights = np.abs(np.matvec(offsets, self.normals)).max(axis=1)
        return heights > _STRAIGHT * geometry.radii[self.cells]


def _find_planes(whole: WholeMesh, outline: Outline, wanted: Flags) -> tuple[Ints, Floats]:
    """For each outer facet its plane, or −1 if it can have no layer; and the planes' normals.

    A layer stands for rock that goes on beyond a plane, so the mesh must lie behind that plane.
    """
    geometry = whole.geometry
    rim = geometry.nodes[np.unique(outline.cells)].reshape(-1, geometry.dim)
    slack = _ON_PLANE * np.ptp(rim, axis=0).max()
    planes = np.full(len(wanted), -1)
    normals: list[Floats] = []
    left = wanted.copy()
    while left.any():
        normal = outline.normals[left.argmax()]
        alike = left & (np.linalg.norm(outline.normals - normal, axis=1) < _SAME_PLANE)
        normal = outline.normals[alike].mean(axis=0)
        planes[alike & (outline.centres @ normal >= (rim @ normal).max() - slack)] = len(normals)
        normals.append(normal / np.linalg.norm(normal))
        left &= ~alike
    # Where more planes meet than there are dimensions, their layers leave a gap.
    corners = np.array(geometry.reference.facet_vertices)[outline.facets]
    vertices = whole.vertices[outline.cells[:, None], corners]
    pairs = np.stack(np.broadcast_arrays(vertices, planes[:, None]), axis=-1)[planes >= 0]
    meeting = np.bincount(np.unique(pairs.reshape(-1, 2), axis=0)[:, 0], minlength=1)
    if meeting.max() > geometry.dim:
        planes[:] = -1
    return planes, np.reshape(normals, (-1, geometry.dim))


@dataclass(frozen=True)
class Sides:
    """Arrays (cells, facets of a cell), but for the planes' `normals`.

    Attributes:
        conditions: Indices into the problem's.
        kinds: A `SideKind`.
        planes: For OPEN facets, an index into `normals`; else −1.
        lacks_layer: It should be OPEN, but lies in a hollow.
    """

    conditions: Ints
    kinds: Ints
    planes: Ints
    normals: Floats
    lacks_layer: Flags

    @classmethod
    def of(
        cls,
        whole: WholeMesh,
        outline: Outline,
        given: Sequence[Condition],
        conditions: Ints,
        all_are_open: bool,
    ) -> "Sides":
        """With `all_are_open`, absorbing sides that have a value get a layer too."""
        at = outline.cells, outline.facets
        kinds = np.zeros_like(conditions)
        kinds[at] = np.array([_kind_of(each, all_are_open) for each in given])[conditions[at]]
        planes = np.full_like(conditions, -1)
        planes[at], normals = _find_planes(whole, outline, kinds[at] == SideKind.OPEN)
        lacks_layer = (kinds == SideKind.OPEN) & (planes < 0)
        kinds[lacks_layer] = SideKind.IMPEDANCE
        return cls(conditions, kinds, planes, normals, lacks_layer)

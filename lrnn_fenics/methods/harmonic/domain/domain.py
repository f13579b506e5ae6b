"""A problem's rock and sides on the whole mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from lrnn_fenics.geometry.whole import WholeMesh
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.methods.harmonic.domain.moduli import Sampler
from lrnn_fenics.methods.harmonic.progress import Progress
from lrnn_fenics.methods.harmonic.spaces.skeleton import entities_of, number_entities
from lrnn_fenics.problem.boundaries import Absorbing, Condition, Dirichlet, Robin

# Normals closer than this belong to one plane, and nodes this part of the mesh's size beyond a
# plane still count as on it. Both allow for coordinates that were stored in single precision.
_SAME_PLANE, _ON_PLANE = 3e-4, 1e-5


class Side(IntEnum):
    """IMPEDANCE is the first-order absorbing condition, and OPEN has a layer."""

    INTERIOR, FIXED, NEUMANN, ROBIN, IMPEDANCE, OPEN = range(6)


def side_of(condition: Condition) -> Side:
    if isinstance(condition, Dirichlet):
        return Side.FIXED
    if isinstance(condition, Robin):
        return Side.NEUMANN if condition.kappa.constant == 0 else Side.ROBIN
    assert isinstance(condition, Absorbing)
    return Side.OPEN if condition.value.constant == 0 else Side.IMPEDANCE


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


@dataclass(frozen=True)
class Scene:
    """What the cells' matrices depend on.

    Attributes:
        kappa: Robin's κ, at points (n, dim) on a facet of an owned cell.
        sides: A `Side` for each facet of each cell.
        planes: For OPEN facets, an index into `normals`; else −1.
        active: The cells that take part.
        uniform: Whether each cell's rock is constant.
        slowest: The rows of `moduli` at each cell's slowest point, (4, cells).
    """

    whole: WholeMesh
    outline: Outline
    sampler: Sampler
    kappa: Callable[[int, int, Floats], Floats]
    sides: Ints
    planes: Ints
    normals: Floats
    active: Flags
    uniform: Flags
    slowest: Floats
    progress: Progress

    @cached_property
    def entity_numbers(self) -> Ints:
        return number_entities(self.whole.geometry.reference.cell_type, self.whole.vertices)

    @property
    def mine(self) -> Ints:
        return np.flatnonzero(self.active & (self.whole.local >= 0))

    def rock_at(self, cell: int, points: Floats) -> Floats:
        if self.uniform[cell]:
            return np.repeat(self.slowest[:, cell, None], len(points), axis=1)
        return self.sampler(cell, points)

    def facets_with(self, *sides: Side) -> list[tuple[int, int]]:
        found = np.argwhere(np.isin(self.sides, sides) & self.active[:, None])
        return [(cell, facet) for cell, facet in found.tolist()]

    def ridges(self, cells: Ints, facets: Ints) -> Ints:
        """The numbers of the entities that bound each of these facets, (facets, ridges)."""
        reference = self.whole.geometry.reference
        entities, size = entities_of(reference.cell_type), reference.dim - 1
        index = [
            [i for i, e in enumerate(entities) if len(e) == size and set(e) < set(facet)]
            for facet in reference.facet_vertices
        ]
        return self.entity_numbers[cells[:, None], np.array(index, dtype=int)[facets]]


def find_planes(whole: WholeMesh, outline: Outline, is_open: Flags) -> tuple[Ints, Floats]:
    """For each outer facet its plane, or −1 if it can have no layer; and the planes' normals.

    A layer stands for rock that goes on beyond a plane, so the mesh must lie behind that plane.
    """
    geometry = whole.geometry
    rim = geometry.nodes[np.unique(outline.cells)].reshape(-1, geometry.dim)
    slack = _ON_PLANE * np.ptp(rim, axis=0).max()
    planes, normals = np.full(len(is_open), -1), list[Floats]()
    left = is_open.copy()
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


def classify(
    whole: WholeMesh, outline: Outline, conditions: Sequence[Condition], index: Ints
) -> tuple[Ints, Ints, Floats, Flags]:
    """A scene's `sides`, `planes` and `normals`, and the outer facets that lack their layer."""
    at = outline.cells, outline.facets
    kinds = np.array([side_of(condition) for condition in conditions])[index[at]]
    found, normals = find_planes(whole, outline, kinds == Side.OPEN)
    leaky = (kinds == Side.OPEN) & (found < 0)
    sides, planes = np.zeros_like(index), np.full_like(index, -1)
    sides[at], planes[at] = np.where(leaky, Side.IMPEDANCE, kinds), found
    return sides, planes, normals, leaky

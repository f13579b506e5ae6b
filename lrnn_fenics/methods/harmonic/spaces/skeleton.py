"""The unknown λ between the cells: a hat at each vertex, and a network on each edge and face.

Each edge has a network and a degree, and faces and cells take the richest of their edges'. A cell's
trace is the projection of λ onto its own functions, as in a hybrid method. So u is continuous
where both have the same network, and elsewhere jumps by what the two spaces do not share.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import basix
import numpy as np

from lrnn_fenics.features.element import Element
from lrnn_fenics.geometry.entities import Entity, axes_of, edges_of, entities_of, is_cube, type_of
from lrnn_fenics.geometry.reference import quadrature
from lrnn_fenics.linalg.arrays import Floats, Ints, label_rows
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.spaces.networks import Network, slopes_along_edges


@dataclass(frozen=True, eq=False)
class CellLayout:
    """A cell's unknowns: the weights of its inner functions, and then those of λ around it.

    Attributes:
        coupling: The weights of the element's other functions, from those of λ.
        counts: λ's functions on each of `entities_of` the cell.
        orders: About the degree of each of those.
    """

    element: Element
    coupling: Floats
    counts: Ints
    orders: Floats

    def expand(self, unknowns: Floats) -> Floats:
        """The weights of the element's functions, from columns of unknowns."""
        inner = self.element.inner
        return np.vstack([unknowns[:inner], self.coupling @ unknowns[inner:]])

    @cached_property
    def expansion(self) -> Floats:
        """The matrix of `expand`."""
        return self.expand(np.eye(self.element.inner + len(self.orders)))

    def restrict(self, loads: Floats) -> Floats:
        """The transpose of `expand`."""
        inner = self.element.inner
        return np.vstack([loads[:inner], self.coupling.T @ loads[inner:]])

    def on_entity(self, entity: Entity) -> Ints:
        """Which of λ's functions do not vanish on an entity."""
        return np.flatnonzero(_within(self.element.cell_type, entity).repeat(self.counts))

    def trace(self, entity: Entity, points: Floats) -> Floats:
        """Those functions at points on it, as `Element.tabulate` gives them."""
        table = self.element.tabulate(points)[..., self.element.inner :]
        return table @ self.coupling[:, self.on_entity(entity)]


class Skeleton:
    """Each edge takes the highest network and degree (cells, edges) that its cells ask for.

    Attributes:
        layouts: The distinct ones; `layout_of` has each cell's index among them.
        dofs: For each cell, the numbers of λ's unknowns around it.
    """

    def __init__(
        self, domain: Domain, networks: Sequence[Network], choices: Ints, degrees: Ints
    ) -> None:
        self._networks = networks
        self._cell_type = domain.whole.geometry.reference.cell_type
        self._blocks: dict[tuple[Element, Element, Entity], Floats] = {}
        choices = _highest_on_edges(domain, choices)
        self.degrees = _highest_on_edges(domain, degrees)
        ranks = domain.whole.vertices.argsort(axis=1).argsort(axis=1)
        self.layout_of: Ints = label_rows(ranks, choices, self.degrees)
        self.layouts = [
            self._layout(ranks[cell].tolist(), choices[cell].tolist(), self.degrees[cell].tolist())
            for cell in np.unique(self.layout_of, return_index=True)[1]
        ]
        counts = np.array([layout.counts for layout in self.layouts])[self.layout_of]
        sizes = np.zeros(domain.whole.entities.max() + 1, dtype=int)
        sizes[domain.whole.entities] = counts
        self.size = int(sizes.sum())
        flat = counts.ravel()
        shifts = (sizes.cumsum() - sizes)[domain.whole.entities].ravel() - (flat.cumsum() - flat)
        dofs = np.arange(flat.sum()) + shifts.repeat(flat)
        self.dofs: list[Ints] = np.split(dofs, counts.sum(axis=1).cumsum()[:-1])

    def layout(self, cell: int) -> CellLayout:
        return self.layouts[self.layout_of[cell]]

    def dofs_on(self, cell: int, entity: Entity) -> Ints:
        return self.dofs[cell][self.layout(cell).on_entity(entity)]

    def _layout(self, ranks: list[int], choices: list[int], degrees: list[int]) -> CellLayout:
        element = self._element(tuple(range(len(ranks))), choices, degrees)
        blocks = [np.ones((1, 1))] * len(ranks)
        orders = [np.ones(len(ranks))]
        for entity in entities_of(self._cell_type)[len(ranks) :]:
            order = _shared_order([ranks[vertex] for vertex in entity])
            shared = self._element(tuple(entity[corner] for corner in order), choices, degrees)
            key = element.on(entity), shared, order
            if key not in self._blocks:
                self._blocks[key] = _projection(*key)
            blocks.append(self._blocks[key])
            orders.append(np.linalg.norm(shared.orders[: shared.inner], axis=1))
        counts = np.array([block.shape[1] for block in blocks])
        coupling = np.zeros((element.size - element.inner, counts.sum()))
        row = column = 0
        for block in blocks:
            coupling[row : row + len(block), column : column + block.shape[1]] = block
            row += len(block)
            column += block.shape[1]
        return CellLayout(element, coupling, counts, np.concatenate(orders))

    def _element(self, corners: Entity, choices: list[int], degrees: list[int]) -> Element:
        """On the entity with these of a cell's vertices, in this order."""
        along = _edges_by_axis(self._cell_type, corners)
        networks = [self._networks[max(choices[edge] for edge in edges)] for edges in along]
        cell_type = type_of(self._cell_type, corners)
        return Element(
            cell_type=cell_type,
            bubbles=tuple(n[0 if is_cube(cell_type) else axis] for axis, n in enumerate(networks)),
            degrees=tuple(max(degrees[edge] for edge in edges) for edges in along),
        )


def _highest_on_edges(domain: Domain, wishes: Ints) -> Ints:
    if domain.whole.geometry.dim == 1:
        return wishes
    first = domain.whole.vertices.shape[1]
    numbers = domain.whole.entities[:, first : first + wishes.shape[1]]
    highest = np.zeros(numbers.max() + 1, dtype=int)
    np.maximum.at(highest, numbers, wishes)
    return highest[numbers]


@cache
def _within(cell_type: basix.CellType, entity: Entity) -> np.ndarray:
    return np.array([set(part) <= set(entity) for part in entities_of(cell_type)])


@cache
def _edges_by_axis(cell_type: basix.CellType, corners: Entity) -> list[list[int]]:
    """The cell's edges that run along each axis of an entity. In a simplex, all do."""
    own_type = type_of(cell_type, corners)
    along: list[list[int]] = [[] for _ in range(basix.geometry(own_type).shape[1])]
    for edge in edges_of(own_type):
        number = edges_of(cell_type).index(tuple(sorted(corners[end] for end in edge)))
        for axis in axes_of(edge) if is_cube(own_type) else range(len(along)):
            along[axis].append(number)
    return along


def _shared_order(ranks: list[int]) -> Entity:
    """An entity's corners in an order on which its cells agree, from their vertices' ranks."""
    order = sorted(range(len(ranks)), key=ranks.__getitem__)
    if len(ranks) == 4:  # The first corner, its two neighbours, and the opposite one.
        opposite = 3 - order[0]
        order = [*(corner for corner in order if corner != opposite), opposite]
    return tuple(order)


def _projection(own: Element, shared: Element, order: Entity) -> Floats:
    """The sums of `own`'s inner functions whose slopes are nearest to those of `shared`'s."""
    if not shared.inner or (own == shared and list(order) == sorted(order)):
        return np.eye(own.inner, shared.inner)
    vertices = basix.geometry(own.cell_type)
    affine = np.linalg.lstsq(np.insert(vertices[list(order)], 0, 1.0, axis=1), vertices)[0]
    highest = max(*own.degrees, *(each.series_degree for each in own.bubbles + shared.bubbles))
    points, weights = quadrature(own.cell_type, highest + 1)
    root = np.sqrt(weights)[:, None]
    given = shared.tabulate(affine[0] + points @ affine[1:])[1:, :, : shared.inner]
    given = slopes_along_edges(own, root * np.tensordot(affine[1:], given, 1))
    available = slopes_along_edges(own, root * own.tabulate(points)[1:, :, : own.inner])
    return np.linalg.lstsq(available, given)[0]

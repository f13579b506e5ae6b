"""The cells' spaces in solutions of format 2. No method makes them, but those files still open."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np

from lrnn_fenics.features.base import VALUE, coordinate_axes
from lrnn_fenics.features.spaces import Basis
from lrnn_fenics.geometry.reference import ReferenceCell
from lrnn_fenics.geometry.subdivision import Subdivision
from lrnn_fenics.linalg.arrays import Floats, Ints, label_rows


@dataclass(frozen=True, eq=False)
class EnrichedSpace:
    """A network's basis at the local time 0, then continuous polynomials on pieces of the cell.

    Attributes:
        pieces: How many there are along each axis.
        enrichment: The degree of those polynomials, or 0 for none.
    """

    reference: ReferenceCell
    network: Basis
    pieces: tuple[int, ...]
    enrichment: int

    @cached_property
    def _piecewise(self) -> "_PiecewiseLagrange":
        return _PiecewiseLagrange(Subdivision(self.reference, self.pieces), self.enrichment)

    @property
    def size(self) -> int:
        return self.network.width + (self._piecewise.size if self.enrichment else 0)

    def values(self, points: Floats) -> Floats:
        """(n, size), at points in the reference cell."""
        regular = self.reference.to_regular(points)
        (table,) = self.network.on_grid(np.zeros(1), regular, [VALUE], coordinate_axes(points))
        if not self.enrichment:
            return table[:, 0]
        return np.hstack([table[:, 0], self._piecewise.values(points)])


class _PiecewiseLagrange:
    def __init__(self, pieces: Subdivision, degree: int) -> None:
        self._pieces = pieces
        self._element, points = _element_and_nodes(pieces.reference, degree)
        self._nodal = np.linalg.inv(self._element.tabulate(0, points)[0, ..., 0])
        lattice = np.round(pieces.placed(points) * pieces.counts * 120)
        labels = label_rows(lattice.reshape(-1, lattice.shape[2]))
        self._dofs: Ints = labels.reshape(lattice.shape[:2])
        self.size = int(self._dofs.max()) + 1

    def values(self, points: Floats) -> Floats:
        holders, local = self._pieces.locate(points)
        own = self._element.tabulate(0, local)[0, ..., 0] @ self._nodal
        table = np.zeros((len(points), self.size))
        np.put_along_axis(table, self._dofs[holders], own, axis=1)
        return table


def _element_and_nodes(
    reference: ReferenceCell, degree: int
) -> tuple[basix.finite_element.FiniteElement, Floats]:
    variant = basix.LagrangeVariant.equispaced
    element = basix.create_element(basix.ElementFamily.P, reference.cell_type, degree, variant)
    if reference.is_simplex:
        return element, element.points
    # Serendipity has its nodes on the edges up to degree 3, and then a few inside.
    on_edges = element.points[(np.abs(element.points - 0.5) < 0.499).sum(axis=1) <= 1]
    inner = np.array([[0, 0], [0.25, 0], [0, 0.25]])
    if reference.dim == 3:
        inner = np.vstack([np.eye(3), -np.eye(3)]) / 2
    element = basix.create_element(
        basix.ElementFamily.serendipity,
        reference.cell_type,
        degree,
        variant,
        basix.DPCVariant.legendre,
    )
    return element, np.vstack([on_edges, 0.5 + inner])[: element.dim]

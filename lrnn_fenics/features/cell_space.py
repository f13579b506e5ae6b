"""Functions of position alone on a reference cell: a network, and enrichment for rough rock."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrnn_fenics.features.base import VALUE, coordinate_axes, gradient
from lrnn_fenics.features.spaces import Basis
from lrnn_fenics.geometry.reference import ReferenceCell
from lrnn_fenics.geometry.subdivision import PiecewiseLagrange, Subdivision
from lrnn_fenics.linalg.arrays import Floats


@dataclass(frozen=True, eq=False)
class CellSpace:
    """A network's basis at the local time 0, then continuous polynomials on pieces of the cell.

    Attributes:
        degree: The network is about as rich as the polynomials of this degree.
        counts: The pieces along each axis.
        enrichment: The degree of those polynomials, or 0 for none.
    """

    reference: ReferenceCell
    network: Basis
    degree: int
    counts: tuple[int, ...]
    enrichment: int

    @cached_property
    def pieces(self) -> Subdivision:
        return Subdivision(self.counts, self.reference.is_simplex)

    @cached_property
    def piecewise(self) -> PiecewiseLagrange | None:
        if not self.enrichment:
            return None
        return PiecewiseLagrange(self.pieces, self.reference.cell_type, self.enrichment)

    @cached_property
    def size(self) -> int:
        return self.network.width + (self.piecewise.size if self.piecewise else 0)

    def tabulate_network(self, points: Floats, slopes: bool = True) -> Floats:
        """Values, and derivatives in reference coordinates: (1 or 1 + dim, n, width)."""
        reference, dim = self.reference, self.reference.dim
        stretch = reference.to_regular(np.eye(dim)) - reference.to_regular(np.zeros(dim))
        derivatives = [VALUE, *gradient(dim)] if slopes else [VALUE]
        along = coordinate_axes(points) @ stretch
        tables = self.network.on_grid(np.zeros(1), reference.to_regular(points), derivatives, along)
        return np.stack(tables)[:, :, 0]

    def tabulate(self, points: Floats, slopes: bool = True) -> Floats:
        """The same for all `size` functions."""
        table = self.tabulate_network(points, slopes)
        if self.piecewise is None:
            return table
        holders = self.piecewise.holders(points)
        table = np.pad(table, ((0, 0), (0, 0), (0, self.piecewise.size)))
        columns = self.network.width + self.piecewise.dofs[holders]
        local = self.piecewise.tabulate(points, holders)[: len(table)]
        table[:, np.arange(len(points))[:, None], columns] = local
        return table

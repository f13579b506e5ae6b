"""A cell's space at the quadrature points of the reference cell, and integrals of its products."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from lrnn_fenics.features.cell_space import CellSpace
from lrnn_fenics.geometry.whole import WholeMesh
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.linalg.native import Cholesky
from lrnn_fenics.methods.harmonic.domain.moduli import Stencil

# Enrichment nearly repeats a network's smoothest functions. This part of itself, added to the
# diagonal, keeps the stiffness definite.
_REPETITION = 1e-10


@dataclass(frozen=True)
class FacetTable:
    """The `columns` of the space that reach a facet, as a `table` (1 + dim, n, columns)."""

    entity: tuple[int, ...]
    stencil: Stencil
    columns: Ints
    table: Floats


class Tables:
    """All that cells with one space and one rule share.

    Args:
        is_narrow: The network is too narrow to follow λ, so u is tied to λ's projection.

    Attributes:
        network: Values and reference derivatives of the network, (n, 1 + dim, width).
    """

    def __init__(
        self,
        whole: WholeMesh,
        space: CellSpace,
        points_per_axis: int,
        samples: int,
        is_narrow: bool,
    ) -> None:
        self.space, self.rule = space, (space.counts, points_per_axis, samples)
        self._is_narrow, self.stencil = (
            is_narrow,
            Stencil(whole, None, *self.rule, space.enrichment - 1 if space.enrichment else None),
        )
        points, width = self.stencil.points, space.network.width
        self.network = np.ascontiguousarray(space.tabulate_network(points).swapaxes(0, 1))
        self.shift = np.where(np.arange(space.size) < width, 0.0, _REPETITION)
        self.facets = [self._facet(whole, tuple(f)) for f in space.reference.facet_vertices]
        self.stencils = [self.stencil, *(facet.stencil for facet in self.facets)]
        self.probe_map: Floats = np.vstack([stencil.probe_map for stencil in self.stencils])
        if space.piecewise is not None:
            dofs = space.piecewise.dofs
            holders = np.arange(len(points)) // (len(points) // len(dofs))
            self._local = space.piecewise.tabulate(points, holders).swapaxes(0, 1).copy()
            self._scatter = sparse.csr_array(
                (np.ones(dofs.size), (dofs.ravel(), np.arange(dofs.size)))
            )
            pairs = (width + dofs[:, :, None]) * space.size + width + dofs[:, None]
            self._pairs, self._pair_index = np.unique(pairs.ravel(), return_inverse=True)

    def _facet(self, whole: WholeMesh, entity: tuple[int, ...]) -> FacetTable:
        counts, points_per_axis, samples = self.rule
        stencil = Stencil(whole, entity, counts, points_per_axis + 1, samples)
        table = self.space.tabulate(stencil.points)
        columns = np.flatnonzero(np.abs(table).max(axis=(0, 1)) > 1e-11)
        return FacetTable(entity, stencil, columns, table[:, :, columns])

    def split(self, samples: Floats) -> list[Floats]:
        """From samples (4, n) at the points of `probe_map`, those of each of `stencils`."""
        ends = accumulate((len(stencil.probe_map) for stencil in self.stencils), initial=0)
        return [samples[:, start:stop] for start, stop in pairwise(ends)]

    def seen_from_inside(self, facet: FacetTable, hats: Floats) -> Floats:
        """λ's functions (n, functions) on a facet, as u is tied to them."""
        if not self._is_narrow:
            return hats
        root = np.sqrt(facet.stencil.weights)[:, None]
        values = facet.table[0][:, facet.columns >= self.space.network.width]
        basis = np.linalg.qr(root * values[:, np.abs(values).max(axis=0) > 1e-9])[0]
        return basis @ (basis.T @ (root * hats)) / root

    def mass(self, weights: Floats) -> Floats:
        """Σ weights · u v."""
        return self._products(slice(1), weights[:, None, None])

    def stiffness(self, conductance: Floats) -> Floats:
        """Σ ∇u · conductance ∇v, in reference coordinates."""
        return self._products(slice(1, None), conductance)

    def _products(self, rows: slice, weights: Floats) -> Floats:
        table, piecewise = self.network[:, rows], self.space.piecewise
        width, apply = table.shape[2], np.multiply if weights.shape[1] == 1 else np.matmul
        weighted = apply(weights, table).reshape(-1, width)
        matrix = np.zeros((self.space.size,) * 2)
        matrix[:width, :width] = table.reshape(-1, width).T @ weighted
        if piecewise is not None:
            pieces, count = piecewise.dofs.shape
            local = self._local[:, rows].reshape(pieces, -1, count)
            mixed = local.mT @ weighted.reshape(pieces, -1, width)
            matrix[width:, :width] = self._scatter @ mixed.reshape(-1, width)
            matrix[:width, width:] = matrix[width:, :width].T
            own = local.mT @ apply(weights, self._local[:, rows]).reshape(local.shape)
            matrix.reshape(-1)[self._pairs] = np.bincount(self._pair_index, own.ravel())
        return matrix

    def moments(self, weighted: Floats) -> Floats:
        """Σ weighted · v, (size, k), for values (n, k) that hold the weights."""
        parts = [self.network[:, 0].T @ weighted]
        if (piecewise := self.space.piecewise) is not None:
            (pieces, count), k = piecewise.dofs.shape, weighted.shape[1]
            local = self._local[:, 0].reshape(pieces, -1, count)
            sums = local.mT @ weighted.reshape(pieces, -1, k)
            parts.append(self._scatter @ sums.reshape(-1, k))
        return np.vstack(parts)

    def evaluate(self, weights: Floats) -> Floats:
        """Values and reference derivatives, (n, 1 + dim, k), of sums with weights (size, k)."""
        width = self.network.shape[2]
        values = self.network.reshape(-1, width) @ weights[:width]
        if (piecewise := self.space.piecewise) is not None:
            local = self._local.reshape(len(piecewise.dofs), -1, piecewise.dofs.shape[1])
            values += (local @ weights[width + piecewise.dofs]).reshape(values.shape)
        return values.reshape(*self.network.shape[:2], -1)

    @cached_property
    def trace_constant(self) -> float:
        """The largest ∮ (∂v/∂n)² |∇h|⁻¹ / ∫ |∇v|², with h the height over each facet."""
        reference, size = self.space.reference, self.space.size
        stretch = reference.to_regular(np.eye(reference.dim))
        inverse = np.linalg.inv(stretch - reference.to_regular(np.zeros(reference.dim)))
        metric, rows = inverse.T @ inverse, []
        for facet, normal in zip(self.facets, reference.normals, strict=True):
            area = np.sqrt(np.linalg.det(facet.stencil.axes @ facet.stencil.axes.T))
            direction = metric @ normal / np.sqrt(normal @ metric @ normal)
            rows.append(np.zeros((len(facet.stencil.weights), size)))
            slopes = np.tensordot(direction, facet.table[1:], 1)
            rows[-1][:, facet.columns] = np.sqrt(area * facet.stencil.weights)[:, None] * slopes
        weights = self.stencil.weights
        energy = self.stiffness(weights[:, None, None] * metric) + 1e-3 * self.mass(weights)
        scaled = Cholesky(energy, self.shift).forward(np.vstack(rows).T)
        gram = scaled @ scaled.T if size < scaled.shape[1] else scaled.T @ scaled
        return float(np.linalg.eigvalsh(gram)[-1])

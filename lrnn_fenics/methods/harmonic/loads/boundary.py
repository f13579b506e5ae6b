"""Loads on λ from data on the sides."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lrnn_fenics.geometry.reference import quadrature
from lrnn_fenics.geometry.sides import SideKind
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, groups, label_rows
from lrnn_fenics.linalg.frontal import FIXED
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.spaces.skeleton import Skeleton


class Boundary:
    """Quadrature on some outer facets. Arrays have a row for each point."""

    def __init__(
        self, domain: Domain, skeleton: Skeleton, facets: Sequence[tuple[int, int]]
    ) -> None:
        geometry = domain.whole.geometry
        all_cells, all_facets = np.transpose(facets)
        rules = []
        places = []
        tables = []
        for _, members in groups(label_rows(all_facets, skeleton.layout_of[all_cells])):
            cells = all_cells[members]
            facet = int(all_facets[members[0]])
            layout = skeleton.layout(cells[0])
            entity = tuple(geometry.reference.facet_vertices[facet])
            count = max(layout.element.effective_degrees) + 4
            points, weights = quadrature(geometry.reference.facet_type, count)
            rules.append(geometry.map_facet(cells, facet, points, weights))
            places.append(members.repeat(len(weights)))
            origin, axes = geometry.reference.facet_axes(facet)
            values = layout.trace(entity, origin + points @ axes)[0]
            dofs = np.array([skeleton.dofs_on(cell, entity) for cell in cells])
            columns = dofs.repeat(len(weights), axis=0)
            starts = dofs.shape[1] * np.arange(len(columns) + 1)
            entries = np.tile(values.ravel(), len(cells)), columns.ravel(), starts
            tables.append(sparse.csr_array(entries, shape=(len(columns), skeleton.size)))
        self.points: Floats = np.vstack([on_facet for rule in rules for on_facet in rule.points])
        self.normals: Floats = np.vstack([on_facet for rule in rules for on_facet in rule.normals])
        self.cells: Ints = all_cells[np.concatenate(places)]
        self.facets: Ints = all_facets[np.concatenate(places)]
        self.is_fixed: Flags = domain.sides.kinds[self.cells, self.facets] == SideKind.FIXED
        self._weights = np.concatenate([rule.weights.ravel() for rule in rules])
        self._table = sparse.vstack(tables, format="csr")

    @cached_property
    def dofs(self) -> Ints:
        """λ's unknowns on these facets."""
        return np.unique(self._table.indices)

    def moments(self, values: np.ndarray) -> np.ndarray:
        """∫ values · v, for each of `dofs`."""
        return (self._table.T @ (self._weights * values))[self.dofs]

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """The weights of `dofs` that come nearest to complex values."""
        moments = self.moments(values)
        _, mass = self._whole_projection
        return mass.solve(np.column_stack([moments.real, moments.imag])) @ np.array([1, 1j])

    @cached_property
    def _whole_projection(self) -> tuple[Ints, Any]:
        return self._projection(np.ones_like(self.is_fixed))

    @cached_property
    def _fixed_projection(self) -> tuple[Ints, Any]:
        return self._projection(self.is_fixed)

    def _projection(self, rows: Flags) -> tuple[Ints, Any]:
        """The unknowns at these points, and the factors of their mass matrix."""
        from scipy.sparse.linalg import splu  # Slow to import.

        table = self._table[rows]
        dofs = np.unique(table.indices)
        table = table[:, dofs]
        mass = table.T @ (table * self._weights[rows, None])
        return dofs, splu(mass.tocsc())

    def loads(self, data: Floats, size: int) -> sparse.csr_array:
        """(k, size), from data (points, k): u on fixed sides, and the flux on the others."""
        weighted = self._weights[:, None] * data
        loads = self._table.T @ (weighted * ~self.is_fixed[:, None])
        if self.is_fixed.any():
            dofs, mass = self._fixed_projection
            moments = self._table.T @ (weighted * self.is_fixed[:, None])
            loads[dofs] = FIXED * mass.solve(moments[dofs])
        matrix = sparse.csr_array(loads.T)
        matrix.resize((data.shape[1], size))
        return matrix

"""Loads on λ from data on the sides."""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.linalg.frontal import FIXED
from lrnn_fenics.methods.harmonic.cells.form import outward
from lrnn_fenics.methods.harmonic.domain.domain import Scene, Side
from lrnn_fenics.methods.harmonic.domain.moduli import Stencil
from lrnn_fenics.methods.harmonic.spaces.skeleton import Skeleton


class Boundary:
    """Quadrature on some outer facets. Arrays have a row for each point."""

    def __init__(self, scene: Scene, skeleton: Skeleton, facets: Sequence[tuple[int, int]]) -> None:
        reference, dim = skeleton.reference, skeleton.reference.dim

        @cache
        def stencil(facet: int, degree: int) -> Stencil:
            return Stencil(
                scene.whole, tuple(reference.facet_vertices[facet]), (1,) * dim, degree + 4
            )

        tables: dict[Any, Floats] = {}
        rows, entries, count = [], [], 0
        for cell, facet in facets:
            entity = tuple(reference.facet_vertices[facet])
            rule = stencil(facet, int(skeleton.degrees[cell].max()))
            if (key := (id(rule), skeleton.signature(cell, entity))) not in tables:
                tables[key] = skeleton.tabulate(cell, entity, rule.points)
            patch, dofs = rule.on(cell), skeleton.dofs[cell][skeleton.on_entity(cell, entity)]
            normals = np.broadcast_to(
                outward(patch, reference.normals[facet])[0], patch.points.shape
            )
            places = np.full((len(normals), 2), (cell, facet))
            rows.append((patch.points, normals, patch.weights, places))
            numbers = count + np.arange(len(normals))
            entries.append(
                (tables[key].ravel(), numbers.repeat(len(dofs)), np.tile(dofs, len(numbers)))
            )
            count += len(numbers)
        self.points, self.normals, self._weights, places = map(
            np.concatenate, zip(*rows, strict=True)
        )
        self.cells: Ints = places[:, 0]
        self.facets: Ints = places[:, 1]
        self.is_fixed: Flags = scene.sides[self.cells, self.facets] == Side.FIXED
        values, *index = map(np.concatenate, zip(*entries, strict=True))
        self._table = sparse.csr_array((values, tuple(index)), shape=(count, skeleton.size))

    @cached_property
    def _projection(self) -> tuple[Ints, Any]:
        from scipy.sparse.linalg import splu  # Slow to import.

        table = self._table[self.is_fixed]
        dofs = np.unique(table.indices)
        table = table[:, dofs]
        return dofs, splu((table.T @ (table * self._weights[self.is_fixed, None])).tocsc())

    def loads(self, data: Floats, size: int) -> sparse.csr_array:
        """(k, size), from data (points, k): u on fixed sides, and the flux on the others."""
        weighted = self._weights[:, None] * data
        loads = self._table.T @ (weighted * ~self.is_fixed[:, None])
        if self.is_fixed.any():
            dofs, mass = self._projection
            loads[dofs] = FIXED * mass.solve(
                (self._table.T @ (weighted * self.is_fixed[:, None]))[dofs]
            )
        matrix = sparse.csr_array(loads.T)
        matrix.resize((data.shape[1], size))
        return matrix

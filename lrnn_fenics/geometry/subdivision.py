"""A reference cell, cut into equal pieces of its own type."""

from itertools import permutations

import numpy as np

from lrnn_fenics.geometry.reference import ReferenceCell
from lrnn_fenics.linalg.arrays import Floats, Ints


class Subdivision:
    """`counts` pieces along each axis; a simplex has equal counts."""

    def __init__(self, reference: ReferenceCell, counts: tuple[int, ...]) -> None:
        dim = reference.dim
        self.reference = reference
        self.counts = counts
        corners = np.array(list(np.ndindex(counts)), dtype=float)
        edges = np.tile(np.eye(dim), (len(corners), 1, 1))
        if reference.is_simplex:
            # Kuhn's simplices fill x₀ ≥ x₁ ≥ …, which a shear turns into the reference cell.
            paths = np.cumsum(np.eye(dim)[list(permutations(range(dim)))], axis=1)
            edges = np.tile(paths, (len(corners), 1, 1))
            corners = corners.repeat(len(paths), axis=0)
            inside = (np.diff(corners + edges.sum(axis=1) / (dim + 1)) < 0).all(axis=1)
            shear = np.eye(dim) - np.eye(dim, k=-1)
            corners = corners[inside] @ shear
            edges = edges[inside] @ shear
        self._origins = corners / counts
        self._edges = edges / counts

    def __len__(self) -> int:
        return len(self._origins)

    def placed(self, points: Floats) -> Floats:
        """Where points (n, dim) of the reference cell lie in each piece, (pieces, n, dim)."""
        return self._origins[:, None] + points @ self._edges

    def locate(self, points: Floats) -> tuple[Ints, Floats]:
        """The piece that holds each point, and the point's coordinates in it."""
        local = (points - self._origins[:, None]) @ np.linalg.inv(self._edges)
        reach = local.sum(axis=2) if self.reference.is_simplex else local.max(axis=2)
        holders = np.minimum(local.min(axis=2), 1 - reach).argmax(axis=0)
        return holders, local[holders, np.arange(len(points))]

    def outer_facets(self) -> Ints:
        """The cell's facet on which each facet of each piece lies, or −1: (pieces, facets)."""
        reference = self.reference
        centres = np.array([reference.vertices[f].mean(axis=0) for f in reference.facet_vertices])
        is_on = np.abs([reference.heights(points) for points in self.placed(centres)]) < 1e-9
        return np.where(is_on.any(axis=2), is_on.argmax(axis=2), -1)

"""Reference cells and their quadrature, from Basix."""

from functools import cache

import basix
import numpy as np

from lrnn_fenics.linalg.arrays import Floats, Ints


@cache
def quadrature(cell_type: basix.CellType, points_per_axis: int) -> tuple[Floats, Floats]:
    """Points (n, dim) and weights (n,) as exact as Gauss's rule with `points_per_axis`."""
    if cell_type == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    degree = 2 * points_per_axis - 1
    points, weights = basix.make_quadrature(cell_type, degree)
    if weights.min() <= 0:  # Norms take the square roots of the weights.
        return basix.make_quadrature(cell_type, degree, basix.QuadratureType.gauss_jacobi)
    return points, weights


@cache
def gauss_rule(count: int) -> tuple[Floats, Floats]:
    """Gauss points in [0, 1], in ascending order, and their weights."""
    points, weights = quadrature(basix.CellType.interval, count)
    order = np.argsort(points[:, 0])
    return points[order, 0], weights[order]


@cache
def time_rule(count: int) -> tuple[Floats, Floats]:
    """Gauss points and weights on a slab's reference interval [−1, 1]."""
    points, weights = quadrature(basix.CellType.interval, count)
    return 2 * points[:, 0] - 1, 2 * weights


def interval_of(times: Floats, duration: float, count: int) -> Ints:
    """The slab or step that holds each time. A time between two belongs to the earlier one."""
    return np.clip(np.ceil(times / duration - 1e-9).astype(int) - 1, 0, count - 1)


class ReferenceCell:
    """Basix's cell, and the regular cell, centred on 0, in which networks see their inputs.

    The regular cell is [−1, 1]ᵈ, or the equilateral simplex with its vertices at distance √d.
    """

    def __init__(self, cell_type: basix.CellType) -> None:
        self.cell_type = cell_type
        self.vertices: Floats = basix.geometry(cell_type)
        self.dim = dim = self.vertices.shape[1]
        self.is_simplex = len(self.vertices) == dim + 1
        self.facet_vertices: list[list[int]] = basix.topology(cell_type)[dim - 1]
        self.facet_count = len(self.facet_vertices)
        self.facet_type = basix.cell.sub_entity_type(cell_type, dim - 1, 0)
        self.normals: Floats = (
            basix.cell.facet_outward_normals(cell_type) if dim > 1 else np.array([[-1.0], [1.0]])
        )
        self._centre = self.vertices.mean(axis=0)
        spread = np.atleast_2d(np.cov(self.vertices.T, bias=True))
        variances, axes = np.linalg.eigh(spread)
        self._whitening = axes / np.sqrt(variances) @ axes.T
        self.regular_vertices = self.to_regular(self.vertices)

    def to_regular(self, points: Floats) -> Floats:
        return (points - self._centre) @ self._whitening

    def facet_axes(self, facet: int) -> tuple[Floats, Floats]:
        """The origin (dim,) and edges (dim − 1, dim) that map the reference facet onto `facet`."""
        corners = self.vertices[self.facet_vertices[facet]]
        return corners[0], corners[1 : self.dim] - corners[0]

    def heights(self, points: Floats) -> Floats:
        """How far points (n, dim) are beyond each facet's plane, (n, facets); negative inside."""
        origins = self.vertices[[corners[0] for corners in self.facet_vertices]]
        return points @ self.normals.T - (origins * self.normals).sum(axis=1)

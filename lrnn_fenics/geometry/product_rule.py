"""Gauss rules that follow the rock, on a reference cell or on a part of its boundary."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.entities import Entity, is_cube
from lrnn_fenics.geometry.reference import gauss_rule
from lrnn_fenics.linalg.arrays import Floats, Ints, outer_product


@dataclass(frozen=True, eq=False)
class Line:
    """Points in [0, 1], and their weights."""

    nodes: Floats
    weights: Floats


@lru_cache(maxsize=1024)
def composite_gauss(pieces: int, points: int) -> Line:
    nodes, weights = gauss_rule(points)
    return Line(
        nodes=(np.arange(pieces)[:, None] + nodes).ravel() / pieces,
        weights=np.tile(weights / pieces, pieces),
    )


def along_axis(values: Floats, matrix: Floats, axis: int) -> Floats:
    """Replace an axis of length n by one of length k, with a matrix (n, k)."""
    if axis == values.ndim - 1:
        return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)
    product = matrix.T @ values.reshape(*values.shape[: axis + 1], -1)
    return product.reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])


@dataclass(frozen=True)
class Patch:
    """A rule's geometry in some cells. Where they are affine, one point stands for all.

    Attributes:
        volumes: What multiplies the rule's weights, (cells, n or 1).
        duals: The gradients of the coordinates along the rule's axes, (cells, n or 1, axes, dim).
    """

    volumes: Floats
    duals: Floats


class ProductRule:
    """The product of one rule for each axis of an entity. A simplex is a collapsed cube.

    Attributes:
        axes: The entity's edges in the reference cell, (its dimension, dim).
        points: In the reference cell, (n, dim).
    """

    def __init__(self, geometry: Geometry, entity: Entity, lines: Sequence[Line]) -> None:
        reference = geometry.reference
        self.geometry = geometry
        self.entity = entity
        self.lines = lines
        self.shape = tuple(len(line.nodes) for line in lines)
        corners = reference.vertices[list(entity)]
        is_simplex = not is_cube(reference.cell_type)
        ends = [1 + axis if is_simplex else 2**axis for axis in range(len(lines))]
        self.axes: Floats = corners[ends] - corners[0]
        self.weights: Floats = outer_product(line.weights for line in lines)
        cube = np.meshgrid(*(line.nodes for line in lines), indexing="ij")
        local = np.reshape(cube, (len(lines), len(self.weights)))
        if is_simplex:
            for axis in range(len(lines) - 1, 0, -1):
                left = (1 - local[:axis]).prod(axis=0)
                local[axis] *= left
                self.weights = self.weights * left
        self.points: Floats = corners[0] + local.T @ self.axes

    @cached_property
    def _to_positions(self) -> Floats:
        # Rock may jump at a facet, so it is sampled just inside.
        centre = self.geometry.reference.vertices.mean(axis=0)
        is_facet = len(self.lines) < len(centre)
        inset = 1e-9 if is_facet else 0.0
        inside = self.points + inset * (centre - self.points)
        return self.geometry.shape_functions(inside)

    def positions(self, cells: Ints) -> Floats:
        """Where the points lie, (cells, n, dim)."""
        nodes = self.geometry.nodes[cells]
        return (nodes.mT @ self._to_positions.T).mT

    def on(self, cells: Ints) -> Patch:
        geometry = self.geometry
        if geometry.is_affine[cells].all():
            jacobians = geometry.reference_jacobians[cells, None]
        else:
            jacobians = geometry.map(cells, self.points)[1]
        tangents = self.axes @ jacobians.mT
        metric = tangents @ tangents.mT
        return Patch(
            volumes=np.sqrt(np.linalg.det(metric)), duals=np.linalg.solve(metric, tangents)
        )

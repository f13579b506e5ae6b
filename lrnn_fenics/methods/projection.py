"""A wave field as polynomials on pieces of cells, and how far off those are."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol, Self

import basix
import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.reference import ReferenceCell, quadrature
from lrnn_fenics.geometry.subdivision import Subdivision
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, chunks

_POINTS_AT_ONCE = 1e5
_VALUES_AT_ONCE = 4e6
# The part of a squared error that two more degrees leave.
_SLOW_FALL = 0.2
# A peak's squared error between the points, in units of that at them.
_UNSEEN = 3


class WaveField(Protocol):
    def sample(self, times: Floats, cells: Ints, points: Floats) -> Floats:
        """u, shape (times, n), at points (n, dim) in the owned `cells` (n,). Not collective."""


@dataclass(frozen=True)
class Pieces:
    """Owned cells, or parts of them that have their shape.

    Attributes:
        cells: The cell of each.
        corners: Its origin and the ends of its axes in the reference cell, (pieces, 1 + dim, dim).
    """

    geometry: Geometry
    cells: Ints
    corners: Floats

    @classmethod
    def whole(cls, geometry: Geometry) -> Self:
        corners = np.tile(_unit_corners(geometry.dim), (geometry.owned, 1, 1))
        return cls(geometry, np.arange(geometry.owned), corners)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: Ints | Flags) -> "Pieces":
        return Pieces(self.geometry, self.cells[rows], self.corners[rows])

    def __add__(self, other: "Pieces") -> "Pieces":
        cells = np.concatenate([self.cells, other.cells])
        return Pieces(self.geometry, cells, np.concatenate([self.corners, other.corners]))

    @property
    def volumes(self) -> Floats:
        """In units of the reference cell's."""
        edges = self.corners[:, 1:] - self.corners[:, :1]
        return np.abs(np.linalg.det(edges) * np.linalg.det(self._jacobians))

    @property
    def _jacobians(self) -> Floats:
        return self.geometry.reference_jacobians[self.cells]

    def place(self, points: Floats) -> Floats:
        """Points (n, dim) of the reference cell in each piece of the mesh: (pieces, n, dim)."""
        geometry = self.geometry
        placed = np.empty((len(self), *points.shape))
        for rows in chunks(np.arange(len(self)), _POINTS_AT_ONCE / len(points)):
            in_cells = self[rows]._in_cells(points).reshape(-1, geometry.dim)
            shapes = geometry.shape_functions(in_cells).reshape(len(rows), len(points), -1)
            placed[rows] = shapes @ geometry.nodes[self.cells[rows]]
        return placed

    def halved(self) -> "Pieces":
        """Each cut in two along every axis."""
        dim = self.geometry.dim
        halves = Subdivision(self.geometry.reference, (2,) * dim)
        corners = self._in_cells(halves.placed(_unit_corners(dim)).reshape(-1, dim))
        cells = self.cells.repeat(len(halves))
        return Pieces(self.geometry, cells, corners.reshape(-1, 1 + dim, dim))

    def _in_cells(self, points: Floats) -> Floats:
        return np.column_stack([1 - points.sum(axis=1), points]) @ self.corners


@dataclass(frozen=True)
class Fit:
    """The best polynomials in L², on some pieces at some times.

    Attributes:
        rows: Which of the pieces.
        weights: Of orthonormal polynomials, (times, rows, polynomials).
        errors: The squared error of each degree from 0 up, (times, rows, degrees).
        sizes: The squared norm of the field, (times, rows).
    """

    rows: Ints
    weights: Floats
    errors: Floats
    sizes: Floats


class Projector:
    """Projects on the polynomials of one degree, from 2 up. Not collective."""

    def __init__(self, reference: ReferenceCell, degree: int) -> None:
        self._reference = reference
        self._degree = degree
        # The points beyond those that the polynomials need are what shows the error.
        self._points, weights = quadrature(reference.cell_type, degree + 3 + degree // 4)
        self._roots = np.sqrt(weights)
        self._table = self.tabulate(self._points)
        self._table *= self._roots

    def tabulate(self, points: Floats) -> Floats:
        """The orthonormal polynomials at points of the reference cell: (polynomials, n)."""
        return basix.tabulate_polynomials(
            basix.PolynomialType.legendre, self._reference.cell_type, self._degree, points
        )

    def fits(self, field: WaveField, times: Floats, pieces: Pieces) -> Iterator[Fit]:
        """A few pieces at a time, to bound the memory."""
        count = len(self._points)
        size = min(_POINTS_AT_ONCE, _VALUES_AT_ONCE / len(times)) / count
        is_beyond = self._degrees()[:, None] > np.arange(self._degree + 1)
        for rows in chunks(np.arange(len(pieces)), size):
            some = pieces[rows]
            points = some.place(self._points).reshape(-1, self._reference.dim)
            values = field.sample(times, some.cells.repeat(count), points)
            values = values.reshape(-1, count) * self._roots
            weights = values @ self._table.T
            rest = values - weights @ self._table
            errors = np.vecdot(rest, rest)[:, None] + weights**2 @ is_beyond
            # An error that falls slowly with the degree is that of a peak, mostly between points.
            is_peaked = errors[:, -1] > _SLOW_FALL * errors[:, -3]
            errors += (_UNSEEN * is_peaked * errors[:, -1])[:, None]
            shape = (len(times), len(rows))
            volumes = some.volumes
            yield Fit(
                rows=rows,
                weights=weights.reshape(*shape, -1),
                errors=errors.reshape(*shape, -1) * volumes[:, None],
                sizes=np.vecdot(values, values).reshape(shape) * volumes,
            )

    def _degrees(self) -> Ints:
        """The lowest degree of element that holds each polynomial, in Basix's order."""
        degrees = np.arange(self._degree + 1)
        if self._reference.is_simplex:
            counts = [node_count(self._reference, degree) for degree in degrees.tolist()]
            return degrees.repeat(np.diff(counts, prepend=0))
        return np.indices((len(degrees),) * self._reference.dim).max(axis=0).ravel()


def node_count(reference: ReferenceCell, degree: int) -> int:
    """Those of a Lagrange element."""
    return basix.polynomials.dim(basix.PolynomialType.legendre, reference.cell_type, degree)


def _unit_corners(dim: int) -> Floats:
    return np.eye(1 + dim, dim, k=-1)

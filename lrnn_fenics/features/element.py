"""Functions of position on a reference cell: a hat at each vertex, and networks' bubbles."""

from dataclasses import dataclass
from functools import cache, reduce

import basix
import numpy as np

from lrnn_fenics.features.bubbles import Bubbles, bubble_count
from lrnn_fenics.geometry.entities import Entity, axes_of, entities_of, is_cube, type_of
from lrnn_fenics.linalg.arrays import Floats, Ints

_COMPLEX_STEP = 1e-30


def is_kept(orders: Ints, degrees: tuple[int, ...]) -> np.ndarray:
    """Which products (n, dim) of a line's functions lie in an ellipse, as wavenumbers do."""
    shares = (orders - 1).clip(0) / (np.array(degrees) - 0.5)
    return (shares**2).sum(axis=1) <= 1


@dataclass(frozen=True)
class Element:
    """The inner functions come first, and then those of each of `entities_of`.

    On a cube they are products of one function along each axis.

    Attributes:
        bubbles: For each axis of a cube; for a simplex, those of its edges, faces and so on.
        degrees: For each of those, the degree of as many polynomials.
    """

    cell_type: basix.CellType
    bubbles: tuple[Bubbles, ...]
    degrees: tuple[int, ...]

    @property
    def counts(self) -> Ints:
        """The number of inner functions, and then of those of each entity."""
        return _numbering(self.cell_type, self.degrees)[0]

    @property
    def orders(self) -> Ints:
        """(size, dim): a cube's function along each axis. (size, 1): a simplex's degree."""
        return _numbering(self.cell_type, self.degrees)[1]

    @property
    def size(self) -> int:
        return len(self.orders)

    @property
    def inner(self) -> int:
        return int(self.counts[0])

    @property
    def effective_degrees(self) -> tuple[int, ...]:
        """For each axis, the degree of polynomials that are about as hard to integrate."""
        lines = self.bubbles if is_cube(self.cell_type) else self.bubbles[:1] * len(self.degrees)
        return tuple(map(Bubbles.effective_degree, lines, self.degrees))

    def on(self, entity: Entity) -> "Element":
        """The element whose inner functions are this one's on an edge or a face."""
        parts = axes_of(entity) if is_cube(self.cell_type) else range(len(entity) - 1)
        return Element(
            cell_type=type_of(self.cell_type, entity),
            bubbles=tuple(self.bubbles[part] for part in parts),
            degrees=tuple(self.degrees[part] for part in parts),
        )

    def values(self, points: Floats) -> Floats:
        """(n, size), at points in the reference cell."""
        return self.tabulate(points, slopes=False)[0]

    def tabulate(self, points: Floats, slopes: bool = True) -> Floats:
        """Values, and derivatives in reference coordinates: (1 or 1 + dim, n, size)."""
        dim = len(self.degrees)
        if is_cube(self.cell_type):
            lines = map(Bubbles.on_line, self.bubbles, points.T, self.degrees)
            factors = [line[..., order] for line, order in zip(lines, self.orders.T, strict=True)]
            products = [reduce(np.multiply, (factor[0] for factor in factors))]
            if slopes:
                for along in range(dim):
                    terms = (factor[int(axis == along)] for axis, factor in enumerate(factors))
                    products.append(reduce(np.multiply, terms))
            return np.stack(products)
        if not slopes:
            return self._on_simplex(points)[None]
        stepped = [self._on_simplex(points + 1j * _COMPLEX_STEP * axis) for axis in np.eye(dim)]
        derivatives = [table.imag / _COMPLEX_STEP for table in stepped]
        return np.stack([stepped[0].real, *derivatives])

    def _on_simplex(self, points: np.ndarray) -> np.ndarray:
        hats = np.vstack([1 - points.sum(axis=1), points.T])
        whole = tuple(range(len(hats)))
        parts = []
        for entity in (whole, *entities_of(self.cell_type)):
            corner_hats = hats[list(entity)]
            if len(entity) == 1:
                parts.append(corner_hats.T)
            else:
                parts.append(self.bubbles[len(entity) - 2].tabulate(corner_hats, self.degrees[0]))
        return np.hstack(parts)


@cache
def _numbering(cell_type: basix.CellType, degrees: tuple[int, ...]) -> tuple[Ints, Ints]:
    whole = tuple(range(len(basix.geometry(cell_type))))
    orders_on = _orders_on_cube if is_cube(cell_type) else _orders_on_simplex
    parts = [orders_on(entity, degrees) for entity in (whole, *entities_of(cell_type))]
    return np.array([len(part) for part in parts]), np.vstack(parts)


def _orders_on_cube(entity: Entity, degrees: tuple[int, ...]) -> Ints:
    choices = [
        np.arange(2, degree + 1) if axis in axes_of(entity) else [entity[0] >> axis & 1]
        for axis, degree in enumerate(degrees)
    ]
    orders = np.stack(np.meshgrid(*choices, indexing="ij"), axis=-1).reshape(-1, len(degrees))
    return orders[is_kept(orders, degrees)]


def _orders_on_simplex(entity: Entity, degrees: tuple[int, ...]) -> Ints:
    corners = len(entity)
    totals = [bubble_count(corners, degree) for degree in range(1, degrees[0] + 1)]
    numbers = np.arange(bubble_count(corners, degrees[0]))
    return 1 + np.searchsorted(totals, numbers, side="right")[:, None]

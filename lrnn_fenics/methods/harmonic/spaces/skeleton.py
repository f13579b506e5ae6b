"""The unknown λ between the cells: continuous polynomials, with a degree for each edge and face.

A vertex has a hat function, and an edge or face has bubbles. Bubbles are oriented by the global
vertex numbers, so the cells that share them agree.
"""

from functools import cache

import basix
import numpy as np

from lrnn_fenics.geometry.reference import ReferenceCell
from lrnn_fenics.linalg.arrays import Floats, Ints, label_rows

type Signature = tuple[tuple[int, ...], tuple[int, ...]]
"""The ranks of a cell's vertex numbers, and its entities' degrees. They fix its functions."""


@cache
def entities_of(cell_type: basix.CellType) -> list[tuple[int, ...]]:
    """The vertices of each entity on a cell's boundary, by dimension. Facets come last."""
    return [tuple(entity) for level in basix.topology(cell_type)[:-1] for entity in level]


def number_entities(cell_type: basix.CellType, vertices: Ints) -> Ints:
    """Global numbers (cells, entities) from vertex numbers (cells, vertices)."""
    entities = entities_of(cell_type)
    rows = np.full((len(vertices), len(entities), len(entities[-1])), -1)
    for index, entity in enumerate(entities):
        rows[:, index, : len(entity)] = np.sort(vertices[:, entity], axis=1)
    return label_rows(rows.reshape(-1, rows.shape[2])).reshape(rows.shape[:2])


def _count(corners: Ints | int, degree: Ints | int) -> Ints:
    """The functions of an entity with so many corners. Each face holds a total degree."""
    spare = np.maximum(degree - corners + 1, 0)
    return np.where(corners == 1, 1, np.where(corners == 2, spare, spare * (spare + 1) // 2))


class Skeleton:
    """Each entity takes the highest of the degrees (cells, entities) that its cells wish for."""

    def __init__(
        self, reference: ReferenceCell, vertices: Ints, numbers: Ints, wishes: Ints
    ) -> None:
        self.reference, self.numbers = reference, numbers
        self.entities = entities_of(reference.cell_type)
        corners = np.array([len(entity) for entity in self.entities])
        highest, sizes = np.zeros((2, numbers.max() + 1), dtype=int)
        np.maximum.at(highest, numbers, np.where(corners > 1, wishes, 1))
        self.degrees: Ints = highest[numbers]
        self._counts = sizes[numbers] = _count(corners, self.degrees)
        self.size = int(sizes.sum())
        self._ranks = vertices.argsort(axis=1).argsort(axis=1)
        counts = self._counts.ravel()
        shifts = (sizes.cumsum() - sizes)[numbers].ravel() - (counts.cumsum() - counts)
        dofs = np.arange(counts.sum()) + shifts.repeat(counts)
        self.dofs: list[Ints] = np.split(dofs, self._counts.sum(axis=1).cumsum()[:-1])

    def signature(self, cell: int, entity: tuple[int, ...] | None = None) -> Signature:
        """With `entity`, it fixes only the functions there."""
        within = True if entity is None else _within(self.reference.cell_type, entity)
        return tuple(self._ranks[cell].tolist()), tuple((self.degrees[cell] * within).tolist())

    def orders(self, cell: int) -> Floats:
        """About the degree of each of a cell's functions."""
        parts = zip(self.entities, self._counts[cell].tolist(), self.degrees[cell], strict=True)
        return np.concatenate(
            [_orders(len(entity), count, degree) for entity, count, degree in parts]
        )

    def on_entity(self, cell: int, entity: tuple[int, ...]) -> Ints:
        """Which of a cell's functions do not vanish on one of its entities."""
        return np.flatnonzero(_within(self.reference.cell_type, entity).repeat(self._counts[cell]))

    def tabulate(self, cell: int, entity: tuple[int, ...], points: np.ndarray) -> np.ndarray:
        """Those functions, (n, functions), at reference points (n, dim), which may be complex."""
        (ranks, degrees), reference = self.signature(cell), self.reference
        if reference.is_simplex:
            hats = np.vstack([1 - points.sum(axis=1), points.T])
        else:
            hats = np.where(reference.vertices[:, None] > 0, points, 1 - points).prod(axis=2)
        rows = []
        for index in np.flatnonzero(_within(reference.cell_type, entity)):
            part = self.entities[index]
            order = sorted(range(len(part)), key=lambda corner: ranks[part[corner]])
            if len(part) == 4:  # The first corner, its two neighbours, and the opposite one.
                order = [order[0], *(c for c in order[1:] if c != 3 - order[0]), 3 - order[0]]
            rows += _bubbles(hats[np.array(part)[order]], degrees[index], reference.is_simplex)
        return np.array(rows).T

    def tabulate_slopes(
        self, cell: int, entity: tuple[int, ...], points: Floats, directions: Floats
    ) -> Floats:
        """Their derivatives, (directions, n, functions), by a complex step."""
        stepped = (points + 1e-30j * directions[:, None]).reshape(-1, points.shape[1])
        table = self.tabulate(cell, entity, stepped).imag / 1e-30
        return table.reshape(len(directions), len(points), table.shape[1])


@cache
def _orders(corners: int, count: int, degree: int) -> Floats:
    if corners <= 2:
        return corners + np.arange(count)
    spare = degree - corners + 1
    return corners + np.array([i + j for i in range(spare) for j in range(spare - i)])


@cache
def _within(cell_type: basix.CellType, entity: tuple[int, ...]) -> np.ndarray:
    return np.array([set(part) <= set(entity) for part in entities_of(cell_type)])


def _bubbles(hats: np.ndarray, degree: int, is_simplex: bool) -> list[np.ndarray]:
    """The functions of one entity, from the hat functions of its corners in their global order."""
    if len(hats) == 1:
        return [hats[0]]
    count, blend = degree - len(hats) + 1, hats.sum(axis=0)
    if len(hats) == 2:
        along = (hats[1] - hats[0]) / blend
        product = 4 * hats[0] * hats[1]
        if is_simplex:
            return [product * blend**i * p for i, p in enumerate(_jacobi(count, 1, 1, along))]
        return [product / blend * p for p in _jacobi(count, 1, 1, along)]
    if len(hats) == 3:
        base, bubble = hats[0] + hats[1], 27 * hats.prod(axis=0)
        return [
            bubble * p * base**i * q
            for i, p in enumerate(_jacobi(count, 2, 2, (hats[1] - hats[0]) / base))
            for q in _jacobi(count - i, 2 * i + 5, 2, 2 * hats[2] - 1)
        ]
    x, y = 2 * (hats[1] + hats[3]) - 1, 2 * (hats[2] + hats[3]) - 1
    firsts, seconds = _jacobi(count, 1, 1, x), _jacobi(count, 1, 1, y)
    bubble = (1 - x**2) * (1 - y**2)
    return [bubble * p * q for i, p in enumerate(firsts) for q in seconds[: count - i]]


def _jacobi(count: int, a: int, b: int, x: np.ndarray) -> list[np.ndarray]:
    """Jacobi's polynomials. SciPy's lose digits for complex arguments."""
    values = [np.ones_like(x), (a - b + (a + b + 2) * x) / 2]
    for n in range(2, count):
        c = 2 * n + a + b
        last = (c - 1) * (c * (c - 2) * x + a * a - b * b) * values[-1]
        earlier = 2 * (n + a - 1) * (n + b - 1) * c * values[-2]
        values.append((last - earlier) / (2 * n * (n + a + b) * (c - 2)))
    return values[: max(count, 0)]

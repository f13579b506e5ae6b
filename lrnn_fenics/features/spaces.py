"""Features placed on the cells of a slab."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrnn_fenics.features.base import RATE, VALUE, Derivative, Features
from lrnn_fenics.linalg.arrays import Floats, Ints, groups

_REMEMBERED = 1e7


@dataclass(frozen=True)
class Basis:
    """Features, or fixed sums of them. Many cells share one.

    Attributes:
        combination: (features.width, k). With it, the basis is the constant and then those sums.
        offset: (k,), subtracted from the sums.
    """

    features: Features
    combination: Floats | None = None
    offset: Floats | None = None

    @property
    def width(self) -> int:
        return self.features.width if self.combination is None else 1 + self.combination.shape[1]

    @cached_property
    def _padded(self) -> Floats | None:
        return None if self.combination is None else np.pad(self.combination, ((0, 0), (1, 0)))

    def on_grid(
        self, times: Floats, points: Floats, derivatives: Sequence[Derivative], along: Floats
    ) -> list[Floats]:
        """Values (n, times, width) in local coordinates, as from `Features.on_grid`."""
        tables = self.features.on_grid(times, points, derivatives, along, self._padded)
        if self.offset is not None and VALUE in derivatives:
            tables[derivatives.index(VALUE)] += np.concatenate([[1.0], -self.offset])
        return tables


@dataclass(frozen=True)
class LocalSpaces:
    """A basis for each local cell, on any slab of the given duration.

    Cell c uses bases[basis_of_cell[c]] at y = frames[c] @ (x − origins[c]), and at a local time
    that runs from −1 to 1 over the slab. With `remembers`, tables that cells share are kept.
    """

    bases: Sequence[Basis]
    basis_of_cell: Ints
    origins: Floats
    frames: Floats
    duration: float
    remembers: bool = False

    @cached_property
    def widths(self) -> Ints:
        return np.array([basis.width for basis in self.bases], dtype=int)[self.basis_of_cell]

    def tabulate(
        self, cells: Ints, times: Floats, points: Floats, derivatives: Sequence[Derivative]
    ) -> list[Floats]:
        """Physical derivatives at local `times` and physical `points` (cells, n, dim).

        Each table has shape (cells, n, times, width), padded with zeros to the largest width.
        Its first axis has length 1 if all the cells give the same values.
        """
        axes = np.eye(points.shape[-1])
        along = [np.broadcast_to(axis, points.shape) for axis in axes]
        return self._tabulate(cells, times, points, along, derivatives)

    def trace(self, cells: Ints, times: Floats, points: Floats, normals: Floats) -> list[Floats]:
        """Tables of u, u_t, ∂u/∂n and ∂u_t/∂n, as from `tabulate`."""
        derivatives = [VALUE, RATE, (1,), (0, 1)]
        return self._tabulate(cells, times, points, along=[normals], derivatives=derivatives)

    def values(
        self, cells: Ints, weights: Floats, index: Ints, times: Floats, points: Floats
    ) -> Floats:
        """u (n, times) at points (n, dim) in cells[index], from weights (cells, times, width).

        The cells must share a basis. Its combination is applied to the weights, which are few.
        """
        basis = self.bases[self.basis_of_cell[cells[0]]]
        holders = cells[index]
        local = (self.frames[holders] @ (points - self.origins[holders])[..., None])[..., 0]
        (table,) = basis.features.on_grid(times, local, [VALUE], np.zeros((0, *local.shape)))
        weights, constant = weights[..., : basis.width], np.zeros(weights.shape[:2])
        if basis.combination is not None:
            constant = weights[..., 0] - weights[..., 1:] @ basis.offset
            weights = weights[..., 1:] @ basis.combination.T
        return constant[index] + np.vecdot(table, weights[index])

    def _tabulate(
        self,
        cells: Ints,
        times: Floats,
        points: Floats,
        along: Sequence[Floats],
        derivatives: Sequence[Derivative],
    ) -> list[Floats]:
        labels = self.basis_of_cell[cells]
        if (labels != labels[0]).any():
            shape = (*points.shape[:2], len(times), self.widths[cells].max())
            tables = [np.zeros(shape) for _ in derivatives]
            for _, rows in groups(labels):
                directions = [direction[rows] for direction in along]
                parts = self._tabulate(cells[rows], times, points[rows], directions, derivatives)
                for table, part in zip(tables, parts, strict=True):
                    table[rows, ..., : part.shape[-1]] = part
            return tables

        local = np.stack([points - self.origins[cells, None], *along]) @ self.frames[cells].mT
        if len(cells) > 1 and not all(map(_all_alike, local)):
            return self._evaluate(labels[0], times, local, derivatives)
        if not self.remembers:
            return self._evaluate(labels[0], times, local[:, :1], derivatives)
        # Equal cells ask for the same tables again and again. Those are made at the rounded points,
        # so that they do not depend on which cell, or thread, asked first.
        local = _rounded(local[:, :1])
        key = (labels[0], tuple(derivatives), times.tobytes(), local.tobytes())
        known = self._remembered.get(key)
        if known is None:
            known = self._evaluate(labels[0], times, local, derivatives)
            if sum(self._sizes) > _REMEMBERED:
                self.forget()
            self._remembered[key] = known
            self._sizes.append(sum(table.size for table in known))
        return known

    def _evaluate(
        self, label: int, times: Floats, local: Floats, derivatives: Sequence[Derivative]
    ) -> list[Floats]:
        flat = local.reshape(len(local), -1, local.shape[-1])
        tables = self.bases[label].on_grid(times, flat[0], derivatives, flat[1:])
        for derivative, table in zip(derivatives, tables, strict=True):
            if 0 in derivative:
                table *= (2 / self.duration) ** derivative.count(0)
            table.flags.writeable = False
        return [table.reshape(*local.shape[1:3], *table.shape[1:]) for table in tables]

    @cached_property
    def _remembered(self) -> dict[Hashable, list[Floats]]:
        return {}

    @cached_property
    def _sizes(self) -> list[int]:
        return []

    def forget(self) -> None:
        """Free the remembered tables."""
        self._sizes.clear()
        self._remembered.clear()


def _all_alike(values: Floats) -> bool:
    return bool(np.abs(values - values[0]).max() <= 1e-10 * np.abs(values[0]).max())


def _rounded(arrays: Floats) -> Floats:
    """Each to 38 bits of its largest entry. Round numbers do not fall on the edges."""
    largest = np.abs(arrays).max(axis=(1, 2, 3), keepdims=True)
    steps = np.ldexp(1.0, np.frexp(1.234 * largest)[1] - 38)
    return np.round(arrays / steps) * steps + 0.0

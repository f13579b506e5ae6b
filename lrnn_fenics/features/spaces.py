"""Features placed on the cells of a slab."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrnn_fenics.arrays import Floats, Ints, groups
from lrnn_fenics.features.base import RATE, VALUE, Derivative, Features, gradient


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
        self, times: Floats, points: Floats, derivatives: Sequence[Derivative]
    ) -> list[Floats]:
        """Values (n, times, width) in local coordinates."""
        tables = self.features.on_grid(times, points, derivatives, self._padded)
        if self.offset is not None and VALUE in derivatives:
            tables[derivatives.index(VALUE)] += np.concatenate([[1.0], -self.offset])
        return tables


@dataclass(frozen=True)
class LocalSpaces:
    """A basis for each local cell, on any slab of the given duration.

    Cell c uses bases[basis_of_cell[c]] at y = frames[c] @ (x − origins[c]), and at a local time
    that runs from −1 to 1 over the slab.
    """

    bases: Sequence[Basis]
    basis_of_cell: Ints
    origins: Floats
    frames: Floats
    duration: float

    @cached_property
    def widths(self) -> Ints:
        return np.array([basis.width for basis in self.bases], dtype=int)[self.basis_of_cell]

    def tabulate(
        self, cells: Ints, times: Floats, points: Floats, derivatives: Sequence[Derivative]
    ) -> list[Floats]:
        """Physical derivatives at local `times` and physical `points` (cells, n, dim).

        Each table has shape (cells, n, times, width), padded with zeros to the largest width.
        Its first axis has length 1 if all the cells give the same values.
        A spatial derivative must come with the rest of its gradient.
        """
        frames, labels = self.frames[cells], self.basis_of_cell[cells]
        local = (points - self.origins[cells, None]) @ frames.mT
        if (labels == labels[0]).all():
            if _all_alike(local) and _all_alike(frames):
                local, frames = local[:1], frames[:1]
            return self._tabulate(self.bases[labels[0]], times, local, frames, derivatives)
        shape = (*points.shape[:2], len(times), self.widths[cells].max())
        tables = [np.zeros(shape) for _ in derivatives]
        for _, rows in groups(labels):
            parts = self.tabulate(cells[rows], times, points[rows], derivatives)
            for table, part in zip(tables, parts, strict=True):
                table[rows, ..., : part.shape[-1]] = part
        return tables

    def _tabulate(
        self,
        basis: Basis,
        times: Floats,
        local: Floats,
        frames: Floats,
        derivatives: Sequence[Derivative],
    ) -> list[Floats]:
        count, _, dim = local.shape
        raw = basis.on_grid(times, local.reshape(-1, dim), derivatives)
        tables = {d: table.reshape(count, -1) for d, table in zip(derivatives, raw, strict=True)}
        for of in (VALUE, RATE):
            if (components := gradient(dim, of))[0] in tables:
                stacked = np.stack([tables[d] for d in components], axis=1)
                tables.update(zip(components, (frames.mT @ stacked).swapaxes(0, 1), strict=True))
        for derivative, table in tables.items():
            if 0 in derivative:
                table *= (2 / self.duration) ** derivative.count(0)
        shape = (*local.shape[:2], len(times), basis.width)
        return [tables[derivative].reshape(shape) for derivative in derivatives]


def _all_alike(values: Floats) -> bool:
    return bool(np.abs(values - values[0]).max() <= 1e-10 * np.abs(values[0]).max())

"""A wave field given by each cell's functions of position, times exponentials in time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lrnn_fenics.errors import not_kept
from lrnn_fenics.features.element import Element
from lrnn_fenics.features.enriched import EnrichedSpace
from lrnn_fenics.features.green import fundamental
from lrnn_fenics.features.synthesis import oscillations
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.subdivision import Subdivision
from lrnn_fenics.linalg.arrays import Floats, Ints, chunks, groups

_POINTS_AT_ONCE = 2000


def decaying_green(
    positions: Floats, signs: Floats, rates: Floats, points: Floats, core: float
) -> tuple[Floats, Floats]:
    """G (rates, n) and its gradient, with β²G − ΔG = Σ sign · δ(x − position) for each rate β.

    G is infinite at a source, so it is held constant within the distance `core`.
    """
    offsets = points[:, None] - positions
    rates = rates[:, None, None]
    r = np.maximum(np.linalg.norm(offsets, axis=2), core)
    value, slope = fundamental(points.shape[1], rates, r)
    return value @ signs, ((slope * signs / r)[..., None] * offsets).sum(axis=2)


@dataclass(frozen=True, eq=False)
class SplitCell:
    """An element on each piece of a cell. Their functions follow each other."""

    pieces: Subdivision
    elements: Sequence[Element]

    @property
    def size(self) -> int:
        return sum(element.size for element in self.elements)

    def values(self, points: Floats) -> Floats:
        """(n, size), at points in the reference cell."""
        holders, local = self.pieces.locate(points)
        starts = np.cumsum([0, *(element.size for element in self.elements)])
        table = np.zeros((len(points), starts[-1]))
        for piece, rows in groups(holders):
            columns = slice(starts[piece], starts[piece + 1])
            table[rows, columns] = self.elements[piece].values(local[rows])
        return table


type CellSpace = Element | SplitCell | EnrichedSpace


def on_pieces(pieces: Subdivision, elements: Sequence[Element]) -> Element | SplitCell:
    return elements[0] if len(pieces) == 1 else SplitCell(pieces, elements)


@dataclass(frozen=True)
class Singularity:
    """What the cells' spaces miss near a source: Green's functions, less their smooth parts.

    Attributes:
        amplitudes: (rates, k), like a field's weights.
        smooth: For the owned cells within `reach`, the weights (size, rates) of the smooth parts.
    """

    positions: Floats
    signs: Floats
    rates: Floats
    amplitudes: Floats
    reach: float
    core: float
    smooth: Mapping[int, Floats]

    def sample(self, cell: int, points: Floats, table: Floats) -> Floats:
        """(n, k), at points (n, dim) where the cell's functions are `table`."""
        exact = decaying_green(self.positions, self.signs, self.rates, points, self.core)[0]
        is_near = np.linalg.norm(points - self.positions[0], axis=1, keepdims=True) < self.reach
        return is_near * (exact.T - table @ self.smooth[cell]) @ self.amplitudes


@dataclass(frozen=True)
class HarmonicField:
    """In an owned cell c, u = spaces[c] @ bases[c] @ weights[dofs[c]] @ (a function of time).

    Attributes:
        bases: None stands for the identity.
        weights: (unknowns, k). The columns are pairs for `oscillations`, or else u at `instants`.
    """

    geometry: Geometry
    spaces: Sequence[CellSpace]
    bases: Sequence[Floats | sparse.csr_array | None]
    dofs: Sequence[Ints]
    weights: Floats
    exponents: np.ndarray
    instants: Floats | None
    singularities: Sequence[Singularity] = ()

    def cell_weights(self, cell: int, in_time: Floats | None = None) -> Floats:
        """(size of the cell's space, k), or with `in_time` (times, k), (size, times)."""
        weights = self.weights[self.dofs[cell]]
        basis = self.bases[cell]
        if in_time is not None:
            weights = weights @ in_time.T
        return weights if basis is None else basis @ weights

    def _in_time(self, times: Floats) -> Floats:
        if self.instants is None:
            return oscillations(self.exponents, times)
        gaps = np.abs(times[:, None] - self.instants)
        found = (gaps <= 1e-9 * self.instants.max(initial=0)).any(axis=1)
        if not found.all():
            raise not_kept(times[~found][0])
        return np.eye(len(self.instants))[gaps.argmin(axis=1)] if len(times) else gaps

    def sample(self, times: Floats, cells: Ints, points: Floats) -> Floats:
        """u, shape (times, n), at points (n, dim) in the owned `cells` (n,)."""
        in_time = self._in_time(times)
        values = np.zeros((len(times), len(cells)))
        coordinates = self.geometry.pull_back(cells, points)
        for cell, members in groups(cells):
            weights = self.cell_weights(cell, in_time)
            for rows in chunks(members, _POINTS_AT_ONCE):
                table = self.spaces[cell].values(coordinates[rows])
                values[:, rows] = (table @ weights).T
                for singularity in self.singularities:
                    if cell in singularity.smooth:
                        values[:, rows] += in_time @ singularity.sample(cell, points[rows], table).T
        return values

"""Rock in flat layers, as the sides of a mesh show it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, chunks
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.problem.material import Coefficients, Material
from lrnn_fenics.problem.problem import Problem

# Rock that varies becomes about this many thin layers.
_LAYERS = 8192
# By dimension: the points along an axis of a cell or a facet at which its rock is compared.
_COMPARED = {1: 16, 2: 8, 3: 4}
# Coordinates are equal to this part of the mesh's size, even after single precision.
ROUNDING = 1e-6


@dataclass(frozen=True)
class OuterFacets:
    """Those of all ranks.

    Attributes:
        corners: (facets, vertices, dim).
        conditions: Indices into the problem's.
        cells: Each one's cell on this rank, or −1.
    """

    corners: Floats
    normals: Floats
    conditions: Ints
    cells: Ints

    @classmethod
    def of(cls, geometry: Geometry, conditions: Ints) -> "OuterFacets":
        """From the `conditions` of the owned cells' facets. Collective."""
        facets, cells = np.nonzero(conditions.T >= 0)
        vertices = np.array(geometry.reference.facet_vertices)[facets]
        rules = [geometry.facet_rule(cells[facets == f], f, 1) for f in range(conditions.shape[1])]
        mine = [
            geometry.nodes[cells[:, None], vertices],
            np.concatenate([rule.normals[:, 0] for rule in rules]),
            conditions[cells, facets],
            cells,
            np.full(len(cells), geometry.comm.rank),
        ]
        corners, normals, labels, holders, ranks = (
            np.concatenate(geometry.comm.allgather(part)) for part in mine
        )
        everyone = cls(corners, normals, labels, np.where(ranks == geometry.comm.rank, holders, -1))
        return everyone[np.lexsort(corners.mean(axis=1).T)]  # Whatever the partition.

    def __getitem__(self, rows: Ints | Flags) -> "OuterFacets":
        return OuterFacets(**{name: values[rows] for name, values in vars(self).items()})

    def __len__(self) -> int:
        return len(self.cells)

    def corners_on(self, others: "OuterFacets", slack: float) -> Flags:
        """Which of the corners, (facets, vertices), are also some of the others'."""
        if not len(self) or not len(others):
            return np.zeros(self.corners.shape[:2], dtype=bool)
        tree = KDTree(others.corners.reshape(-1, self.corners.shape[2]))
        return np.asarray(tree.query(self.corners)[0] <= slack)


@dataclass(frozen=True)
class Column:
    """Uniform layers across an axis. The first and the last go on for ever.

    Attributes:
        interfaces: Their increasing coordinates, one fewer than the layers. The first and the last
            are the ends of what was sampled.
    """

    axis: int
    interfaces: Floats
    rock: Coefficients

    @classmethod
    def along(
        cls, problem: Problem, geometry: Geometry, facets: OuterFacets, axis: int, slack: float
    ) -> "Column | None":
        """As it is on some of these facets; None if they leave a gap. Collective."""
        heights = facets.corners[..., axis]
        lows = heights.min(axis=1)
        highs = heights.max(axis=1)
        ends = np.unique([lows, highs])
        ends = ends[np.diff(ends, prepend=-np.inf) > slack]
        covers = (lows <= ends[:-1, None] + slack) & (highs >= ends[1:, None] - slack)
        if not covers.any(axis=1).all():
            return None
        counts = np.ceil(_LAYERS * np.diff(ends) / (np.ptp(ends) or 1)).astype(int)
        interfaces = np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), ends)
        middles = (interfaces[:-1] + interfaces[1:]) / 2
        chosen = covers.argmax(axis=1).repeat(counts) if len(middles) else np.zeros(0, dtype=int)
        rows = np.concatenate([[lows.argmin()], chosen, [highs.argmax()]])
        levels = np.concatenate([ends[:1], middles, ends[-1:]])
        values = _rock_at_levels(problem, geometry, facets[rows], axis, levels)
        is_kept = np.diff(values, axis=1).any(axis=0)
        is_kept[[0, -1]] = True
        return cls(axis, interfaces[is_kept], Coefficients(*values[:, np.append(True, is_kept)]))

    def layer_at(self, points: Floats) -> Ints:
        return self.interfaces.searchsorted(points[..., self.axis])

    def material(self) -> Material:
        def coefficient(values: Floats) -> Any:
            return (lambda x: values[self.layer_at(x.T)]) if np.ptp(values) else float(values[0])

        return Material(**{name: coefficient(each) for name, each in vars(self.rock).items()})

    def stray_point(
        self, problem: Problem, geometry: Geometry, facets: OuterFacets | None, level: float
    ) -> Floats | None:
        """A point on these facets, or else anywhere, where the rock differs by over `level`.

        Collective.
        """
        count = _COMPARED[geometry.dim]
        found = []
        with collective(geometry.comm):
            if facets is None:
                parts = chunks(np.arange(geometry.owned), 2000)
                places = [(cells, geometry.cell_rule(cells, count).points) for cells in parts]
            else:
                mine = facets[facets.cells >= 0]
                shape = count ** (geometry.dim - 1) * 4
                weights = np.random.default_rng(0).dirichlet(np.ones(mine.corners.shape[1]), shape)
                places = [(mine.cells, geometry.just_inside(mine.cells, weights @ mine.corners))]
            for cells, points in places:
                if len(cells):
                    differs = self._differs(problem.coefficients(points, cells), points, level)
                    found += points[differs][:1].tolist()
        everywhere = geometry.comm.allreduce(found)
        return np.array(min(everywhere)) if everywhere else None

    def _differs(self, rock: Coefficients, points: Floats, level: float) -> Flags:
        """A thin layer stands for a range, up to the values of its neighbours."""
        thin = np.ptp(self.interfaces) / _LAYERS
        shifts = np.outer([-thin, 0, thin], np.eye(points.shape[-1])[self.axis])
        around = self.layer_at(points + shifts[:, None, None])
        differs = np.zeros(points.shape[:-1], dtype=bool)
        for name, layers in vars(self.rock).items():
            values = getattr(rock, name)
            nearest = np.clip(values, layers[around].min(axis=0), layers[around].max(axis=0))
            differs |= np.abs(values - nearest) > level * layers.max()
        return differs


def _rock_at_levels(
    problem: Problem, geometry: Geometry, facets: OuterFacets, axis: int, levels: Floats
) -> Floats:
    """The coefficients (4, n) on each facet, between its lowest and highest corner. Collective."""
    heights = facets.corners[..., axis]
    rows = np.arange(len(facets))
    low = facets.corners[rows, heights.argmin(axis=1)]
    rise = facets.corners[rows, heights.argmax(axis=1)] - low
    parts = (levels - low[:, axis]) / np.where(rise[:, axis] > 0, rise[:, axis], np.inf)
    is_mine = facets.cells >= 0
    cells = facets.cells[is_mine]
    points = (low + parts.clip(0, 1)[:, None] * rise)[is_mine, None]
    values = np.zeros((4, len(levels)))
    with collective(geometry.comm):
        if len(cells):
            rock = problem.coefficients(geometry.just_inside(cells, points), cells)
            values[:, is_mine] = np.broadcast_arrays(*(each[:, 0] for each in vars(rock).values()))
    return geometry.comm.allreduce(values)

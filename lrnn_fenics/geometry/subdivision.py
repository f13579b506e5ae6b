"""A reference cell cut into equal pieces, with quadrature and continuous elements on them."""

from functools import cache, cached_property
from itertools import permutations

import basix
import numpy as np

from lrnn_fenics.linalg.arrays import Floats, Ints, label_rows


class Subdivision:
    """`counts` pieces along each axis of a cube or simplex; a simplex has equal counts.

    Attributes:
        origins: (pieces, dim). A piece is origin + y @ edges, for y in the reference cell.
        edges: (pieces, dim, dim).
    """

    def __init__(self, counts: tuple[int, ...], is_simplex: bool) -> None:
        self.counts, self.dim = counts, len(counts)
        self.is_simplex = is_simplex and self.dim > 1
        corners = np.array(list(np.ndindex(counts)), dtype=float)
        edges = np.tile(np.eye(self.dim), (len(corners), 1, 1))
        if self.is_simplex:
            # Kuhn's simplices fill x₀ ≥ x₁ ≥ …, which a shear turns into the reference cell.
            paths = np.cumsum(np.eye(self.dim)[list(permutations(range(self.dim)))], axis=1)
            corners, edges = corners.repeat(len(paths), 0), np.tile(paths, (len(corners), 1, 1))
            inside = (np.diff(corners + edges.sum(axis=1) / (self.dim + 1)) < 0).all(axis=1)
            shear = np.eye(self.dim) - np.eye(self.dim, k=-1)
            corners, edges = corners[inside] @ shear, edges[inside] @ shear
        self.origins, self.edges = corners / counts, edges / counts

    def rule(self, points_per_axis: int) -> tuple[Floats, Floats]:
        """Points (pieces · n, dim) and weights, piece by piece."""
        nodes, weights = _gauss(points_per_axis)
        cube, weights = _product(nodes, self.dim), _product(weights, self.dim).prod(axis=1)
        if self.is_simplex:
            weights = weights * ((1 - cube) ** np.arange(self.dim)[::-1]).prod(axis=1)
        return self._placed(cube), np.outer(np.abs(np.linalg.det(self.edges)), weights).ravel()

    def pixels(self, points_per_axis: int, samples: int) -> Floats:
        """Even samples of the part that each point of `rule` stands for: (points, samples, dim)."""
        widths = _gauss(points_per_axis)[1]
        starts, sides = (_product(a, self.dim)[:, None] for a in (widths.cumsum() - widths, widths))
        cube = starts + sides * _product((np.arange(samples) + 0.5) / samples, self.dim)
        return self._placed(cube.reshape(-1, self.dim)).reshape(-1, cube.shape[1], self.dim)

    def _placed(self, cube: Floats) -> Floats:
        if self.is_simplex:  # Duffy's collapse.
            cube = cube * np.cumprod(np.insert(1 - cube[:, :-1], 0, 1.0, axis=1), axis=1)
        points = self.origins[:, None] + cube @ self.edges
        return points.reshape(len(self.origins) * len(cube), self.dim)


class PiecewiseLagrange:
    """Continuous polynomials on the pieces. `dofs` is (pieces, functions of a piece)."""

    def __init__(self, pieces: Subdivision, cell_type: basix.CellType, degree: int) -> None:
        self._pieces, variant = pieces, basix.LagrangeVariant.equispaced
        self._element = basix.create_element(basix.ElementFamily.P, cell_type, degree, variant)
        points = self._element.points
        if not pieces.is_simplex and pieces.dim > 1:
            # Serendipity has the same total degree with far fewer unknowns: up to degree 3, only
            # those on the edges. Degree 4 adds the centre of each square, and 5 two more in 2-D.
            family, inside = basix.ElementFamily.serendipity, basix.DPCVariant.legendre
            self._element = basix.create_element(family, cell_type, degree, variant, inside)
            on_edges = points[(np.abs(points - 0.5) < 0.499).sum(axis=1) <= 1]
            inner = np.vstack([np.eye(3), -np.eye(3)]) / 2
            inner = inner if pieces.dim == 3 else np.array([[0, 0], [0.25, 0], [0, 0.25]])
            points = np.vstack([on_edges, 0.5 + inner])[: self._element.dim]
        self._nodal = np.linalg.inv(self._element.tabulate(0, points)[0, ..., 0])
        nodes = pieces.origins[:, None] + points @ pieces.edges
        lattice = np.round(nodes * pieces.counts * 120).reshape(-1, pieces.dim)
        self.dofs: Ints = label_rows(lattice).reshape(nodes.shape[:2])
        self.size = int(self.dofs.max()) + 1

    @cached_property
    def _inverses(self) -> Floats:
        return np.linalg.inv(self._pieces.edges)

    def holders(self, points: Floats) -> Ints:
        """The piece that holds each point (n, dim)."""
        local = (points - self._pieces.origins[:, None]) @ self._inverses
        reach = local.sum(axis=2) if self._pieces.is_simplex else local.max(axis=2)
        return np.minimum(local.min(axis=2), 1 - reach).argmax(axis=0)

    def tabulate(self, points: Floats, holders: Ints) -> Floats:
        """Values and derivatives of each holder's functions, (1 + dim, n, functions of a piece)."""
        inverses = self._inverses[holders]
        local = ((points - self._pieces.origins[holders])[:, None] @ inverses)[:, 0]
        table = self._element.tabulate(1, local)[..., 0] @ self._nodal
        table[1:] = (inverses @ table[1:].swapaxes(0, 1)).swapaxes(0, 1)
        return table


@cache
def _gauss(count: int) -> tuple[Floats, Floats]:
    points, weights = basix.make_quadrature(basix.CellType.interval, 2 * count - 1)
    order = np.argsort(points[:, 0])
    return points[order, 0], weights[order]


def _product(values: Floats, dim: int) -> Floats:
    return values[np.indices((len(values),) * dim).reshape(dim, len(values) ** dim).T]

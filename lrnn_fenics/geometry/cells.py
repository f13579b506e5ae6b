"""The cells of a mesh as arrays, with quadrature on them and on their facets."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from dolfinx import la
from dolfinx.geometry import BoundingBoxTree, bb_tree
from dolfinx.mesh import Mesh

from lrnn_fenics.errors import InputError, format_point
from lrnn_fenics.geometry.reference import ReferenceCell, quadrature
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints, label_rows
from lrnn_fenics.machine.parallel import collective

NO_NEIGHBOUR = -1
# In reference coordinates, so that it does not depend on the units.
ON_THE_FACET = 1e-8


@dataclass(frozen=True)
class Rule:
    """Physical points (cells, n, dim) with weights (cells, n)."""

    points: Floats
    weights: Floats


@dataclass(frozen=True)
class FacetRule(Rule):
    """A rule on one facet of each cell, with unit normals (cells, n, dim) out of the cell."""

    normals: Floats


class Geometry:
    """This rank's cells: the `owned` ones first, then the ghosts. Creating it is collective.

    Attributes:
        nodes: Coordinates (cells, nodes, dim); the vertices come first.
        centres: Means of the vertices, (cells, dim).
        jacobians: (cells, dim, dim); x ≈ centre + jacobian @ y, for y in the regular cell.
        radii: The largest distance from the centre to a node, (cells,).
        facets: Local facet indices (cells, facets of a cell).
        neighbours: The cell across each facet of an owned cell, or NO_NEIGHBOUR.
        original_index: Cell numbers that do not depend on the partition.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        topology = mesh.topology
        self.dim: int = topology.dim
        self.reference = ReferenceCell(mesh.basix_cell())
        self._cell_map = topology.index_map(self.dim)
        self.owned: int = self._cell_map.size_local
        self.count: int = self.owned + self._cell_map.num_ghosts
        self.original_index: Ints = np.asarray(topology.original_cell_index)

        cmap = mesh.geometry.cmaps[0]
        self._element = basix.create_element(
            basix.ElementFamily.P,
            self.reference.cell_type,
            cmap.degree,
            basix.LagrangeVariant(cmap.variant),
        )
        self.nodes: Floats = mesh.geometry.x[mesh.geometry.dofmaps[0], : self.dim]
        regular = self.reference.regular_vertices
        self.centres: Floats = self.nodes[:, : len(regular)].mean(axis=1)
        self._offsets = self.nodes - self.centres[:, None]
        self.jacobians: Floats = self._offsets[:, : len(regular)].mT @ regular / len(regular)
        self.radii: Floats = np.linalg.norm(self._offsets, axis=2).max(axis=1)

        topology.create_connectivity(self.dim, self.dim - 1)
        topology.create_connectivity(self.dim - 1, self.dim)
        cell_facets = topology.connectivity(self.dim, self.dim - 1).array
        self.facets: Ints = cell_facets.reshape(self.count, self.reference.facet_count)
        facet_cells = topology.connectivity(self.dim - 1, self.dim)
        first = facet_cells.array[facet_cells.offsets[:-1]][self.facets[: self.owned]]
        last = facet_cells.array[facet_cells.offsets[1:] - 1][self.facets[: self.owned]]
        other = np.where(first == np.arange(self.owned)[:, None], last, first)
        self.neighbours: Ints = np.where(first == last, NO_NEIGHBOUR, other)
        with collective(self.comm):
            self._check_cells()

    @cached_property
    def shapes(self) -> Ints:
        """A label for each cell; cells with the same label are translates of each other."""
        scale = 2.0 ** np.round(np.log2(self.radii) + 0.123)
        # The odd shift keeps round coordinates away from the edges of the rounding bins.
        return label_rows(scale, np.floor(self._offsets / scale[:, None, None] * 2e9 + 0.377))

    @cached_property
    def sides(self) -> Floats:
        """The side of the square or cube that is about as large as each cell."""
        return 2 * np.abs(np.linalg.det(self.jacobians)) ** (1 / self.dim)

    @cached_property
    def tree(self) -> BoundingBoxTree:
        """Boxes around the cells. Curved cells bulge beyond their nodes."""
        margin = 0.25 if self._element.degree > 1 else ON_THE_FACET
        return bb_tree(self.mesh, self.dim, padding=margin * self.radii.max(initial=0.0))

    @cached_property
    def reference_jacobians(self) -> Floats:
        """Those of the maps from Basix's cell, at its centre: (cells, dim, dim)."""
        centre = self.reference.vertices.mean(axis=0, keepdims=True)
        return self.map(np.arange(self.count), centre)[1][:, 0]

    @cached_property
    def is_affine(self) -> Flags:
        points = quadrature(self.reference.cell_type, self._element.degree + 1)[0]
        jacobians = self.map(np.arange(self.count), points)[1]
        return np.ptp(jacobians, axis=1).max(axis=(1, 2)) < 1e-10 * self.radii

    def shape_functions(self, reference_points: Floats) -> Floats:
        """What maps a cell's nodes to points (n, dim): (n, nodes)."""
        return self._element.tabulate(0, np.ascontiguousarray(reference_points))[0, ..., 0]

    def map(self, cells: Ints, reference_points: Floats) -> tuple[Floats, Floats]:
        """Physical points (cells, n, dim) and Jacobians (cells, n, dim, dim)."""
        table = self._element.tabulate(1, reference_points)[..., 0]
        offsets = self._offsets[cells]
        jacobians = np.stack([derivative @ offsets for derivative in table[1:]], axis=-1)
        return self.centres[cells, None] + table[0] @ offsets, jacobians

    def pull_back(self, cells: Ints, points: Floats) -> Floats:
        """Reference coordinates (n, dim) of one point in each cell, by Newton's method."""
        guess = np.tile(self.reference.vertices.mean(axis=0), (len(cells), 1))
        offsets = self._offsets[cells]
        targets = points - self.centres[cells]
        for _ in range(20 if len(cells) else 0):
            table = self._element.tabulate(1, guess)[..., 0]
            mapped = np.einsum("kcn,cnd->cdk", table, offsets)
            jacobians = mapped[..., 1:]
            # Far outside a distorted cell its map can fold.
            jacobians[np.linalg.det(jacobians) == 0] = np.eye(self.dim)
            step = np.linalg.solve(jacobians, (targets - mapped[..., 0])[..., None])[..., 0]
            previous = guess
            guess = np.clip(guess + step, -0.25, 1.25)
            if np.abs(guess - previous).max() < 1e-12:
                break
        return guess

    def cell_rule(self, cells: Ints, points_per_axis: int) -> Rule:
        reference_points, weights = quadrature(self.reference.cell_type, points_per_axis)
        points, jacobians = self.map(cells, reference_points)
        return Rule(points, weights * np.abs(_determinant(jacobians)))

    def facet_rule(self, cells: Ints, facet: int, points_per_axis: int) -> FacetRule:
        """Quadrature on the local facet `facet`. Evaluate a neighbour at the same points."""
        return self.map_facet(cells, facet, *quadrature(self.reference.facet_type, points_per_axis))

    def map_facet(self, cells: Ints, facet: int, points: Floats, weights: Floats) -> FacetRule:
        """Carry points (n, dim − 1) and weights (n,) from the reference facet to `facet`."""
        origin, edges = self.reference.facet_axes(facet)
        physical, jacobians = self.map(cells, origin + points @ edges)
        # Nanson's formula.
        orientation = np.sign(_determinant(jacobians))[..., None]
        areas = orientation * (_cofactors(jacobians) @ self.reference.normals[facet])
        lengths = np.linalg.norm(areas, axis=-1)
        reference_area = np.sqrt(np.linalg.det(edges @ edges.T))
        return FacetRule(physical, weights * reference_area * lengths, areas / lengths[..., None])

    def facet_points(self, cells: Ints, facets: Ints) -> Floats:
        """The vertices of a local facet of each cell, and then their mean: (cells, n, dim)."""
        vertices = self.nodes[cells[:, None], np.array(self.reference.facet_vertices)[facets]]
        return np.concatenate([vertices, vertices.mean(axis=1, keepdims=True)], axis=1)

    def just_inside(self, cells: Ints, points: Floats) -> Floats:
        """Facet points (cells, n, dim) moved into `cells`, to sample data that jump there."""
        return points + 1e-9 * (self.centres[cells, None] - points)

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """Extend one value for each owned cell by the ghosts' values. Collective."""
        if self.comm.size == 1:
            return values
        vector = la.vector(self._cell_map, dtype=np.float64)
        vector.array[: self.owned] = values
        vector.scatter_forward()
        return vector.array.astype(values.dtype)

    def _check_cells(self) -> None:
        cells = np.arange(self.count)
        determinants = _determinant(self.map(cells, self.reference.vertices)[1])
        signed = determinants * np.sign(determinants.sum(axis=1, keepdims=True))
        floor = 1e-12 * self.radii**self.dim
        if (bad := ~(signed.max(axis=1) > floor) | (signed.min(axis=1) < -floor)).any():
            raise InputError(
                f"{bad.sum()} cells are flat or folded, the first at "
                f"{format_point(self.centres[bad][0])}; repair the mesh or its node order"
            )


def _cofactors(matrices: Floats) -> Floats:
    """det(A) A⁻ᵀ. LAPACK's overhead would dominate on so many tiny matrices."""
    match matrices.shape[-1]:
        case 1:
            return np.ones_like(matrices)
        case 2:
            return matrices[..., ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
        case _:
            return np.cross(matrices[..., [1, 2, 0], :], matrices[..., [2, 0, 1], :])


def _determinant(matrices: Floats) -> Floats:
    return (_cofactors(matrices)[..., 0, :] * matrices[..., 0, :]).sum(axis=-1)

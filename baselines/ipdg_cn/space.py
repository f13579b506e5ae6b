"""The discontinuous Lagrange space, and its shape functions at quadrature points."""

from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.nodal_field import lagrange_element, shape_functions
from lrnn_fenics.geometry.reference import quadrature
from lrnn_fenics.linalg.arrays import Floats, Ints


@dataclass(frozen=True)
class Shapes:
    """Values (points, nodes), reference gradients (dim, points, nodes), and J⁻¹ (cells, points)."""

    values: Floats
    gradients: Floats
    inverse_jacobians: Floats

    def along(self, directions: Floats) -> Floats:
        """Derivatives (cells, points, nodes) along physical directions (cells, points, dim)."""
        return np.einsum(
            "cqkd,cqd,kqn->cqn", self.inverse_jacobians, directions, self.gradients, optimize=True
        )


class Space:
    """Creating it is collective.

    Attributes:
        dofs: The degrees of freedom of each owned cell.
        volumes: Of the local cells.
        tails: Shape (degree + 1, nodes, nodes). The squared norm of `tails[n] @ u` is the mean
            square, over a cell, of what polynomials of degree below n leave of u.
    """

    def __init__(self, geometry: Geometry, degree: int) -> None:
        self.geometry = geometry
        self.degree = degree
        self.element = lagrange_element(geometry.reference.cell_type, degree)
        self.functions = fem.functionspace(geometry.mesh, basix.ufl.wrap_element(self.element))
        self.dofs: Ints = self.functions.dofmap.list[: geometry.owned]
        self.volumes: Floats = geometry.cell_rule(np.arange(geometry.count), 1).weights[:, 0]
        self.tails = _tails(self.element)

    def values_at(self, cells: Ints, points: Floats) -> Floats:
        return shape_functions(self.geometry, self.degree, cells, points)

    def shapes(self, cells: Ints, reference_points: Floats) -> Shapes:
        table = self.element.tabulate(1, reference_points)[..., 0]
        _, jacobians = self.geometry.map(cells, reference_points)
        return Shapes(
            values=table[0], gradients=table[1:], inverse_jacobians=np.linalg.inv(jacobians)
        )


def _tails(element: basix.finite_element.FiniteElement) -> Floats:
    points, weights = quadrature(element.cell_type, element.degree + 1)
    *lower, full = (
        basix.tabulate_polynomials(basix.PolynomialType.legendre, element.cell_type, n, points)
        for n in range(element.degree + 1)
    )
    values = element.tabulate(0, points)[0, :, :, 0]
    rests = [values] + [values - table.T @ (table * weights) @ values for table in lower]
    return (full * weights) @ np.stack(rests) / np.sqrt(weights.sum())

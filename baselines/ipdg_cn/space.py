"""The discontinuous Lagrange space, and its shape functions at quadrature points."""

from dataclasses import dataclass

import basix.ufl
import numpy as np
from dolfinx import fem

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.nodal_field import lagrange_element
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
    """`dofs` lists the degrees of freedom of each owned cell."""

    def __init__(self, geometry: Geometry, degree: int) -> None:
        self.geometry, self.degree = geometry, degree
        self.element = lagrange_element(geometry.reference.cell_type, degree)
        self.functions = fem.functionspace(geometry.mesh, basix.ufl.wrap_element(self.element))
        self.dofs: Ints = self.functions.dofmap.list[: geometry.owned]

    def shapes(self, cells: Ints, reference_points: Floats) -> Shapes:
        table = self.element.tabulate(1, reference_points)[..., 0]
        return Shapes(
            table[0], table[1:], np.linalg.inv(self.geometry.map(cells, reference_points)[1])
        )

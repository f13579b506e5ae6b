"""The matrices of M u_tt + C u_t + K u = F, from UFL."""

from dataclasses import dataclass

from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix

from ipdg_cn.space import Space
from lrnn_fenics.errors import InputError, SolveError
from lrnn_fenics.geometry.layer import DampingLayer
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.geometry.reference import quadrature
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.base import Task
from lrnn_fenics.problem.boundaries import Absorbing, Dirichlet, Robin
from lrnn_fenics.problem.fields import Field
from lrnn_fenics.problem.problem import INTERIOR

# A cell's size is its diameter, unless it is so flat that this multiple of its height is less.
_HEIGHTS = 2.5
_DIRICHLET, _ABSORBING, _ROBIN = 1, 2, 3


@dataclass(frozen=True)
class Modulus:
    """ξ² or η: at the quadrature points of cells, as polynomials for facets, and at most."""

    inside: fem.Function
    on_facets: fem.Function
    largest: fem.Function


class Matrices:
    """Creating them is collective.

    Attributes:
        penalty_over_size: σ/h for each local cell.
    """

    def __init__(self, task: Task, space: Space, medium: Medium, penalty: float) -> None:
        problem, geometry = self._problem, self._geometry = task.problem, task.geometry
        self._space, self._cells = space, np.arange(geometry.count)
        layer = DampingLayer(problem, geometry)
        uniform = not geometry.comm.allreduce(bool(layer) or not medium.uniform.all())
        count = space.degree + 1 if uniform else max(space.degree + 2, medium.points_per_axis)
        points, weights = quadrature(geometry.reference.cell_type, count)
        cell = geometry.mesh.basix_cell()
        self._inside = basix.ufl.quadrature_element(cell, points=points, weights=weights)
        self._nodal = basix.ufl.element("DG", cell, 0 if uniform else space.degree + 1)
        with collective(geometry.comm):
            x = geometry.map(self._cells, points)[0]
            self._nodes = geometry.map(self._cells, self._nodal.basix_element.points)[0]
            rock = problem.coefficients(x, self._cells)
            rim = problem.coefficients(geometry.just_inside(self._cells, self._nodes), self._cells)
        self.penalty_over_size = penalty / self._sizes()

        with task.stopwatch("compile"):
            forms = self._compile(
                self._modulus(rock.speed**2, rim.speed**2, medium.fastest.speed**2),
                self._modulus(rock.eta, rim.eta, medium.fastest.eta),
                self._function(self._inside, rock.gamma + 2 * layer.rate(x, rock.speed)),
                self._function(self._nodal, rim.speed),
            )
        with task.stopwatch("assembly"):
            self.mass, self.damping, self.stiffness = (
                _assemble(f, space.element.dim) for f in forms
            )

    def _compile(
        self, elastic: Modulus, viscous: Modulus, gamma: fem.Function, speed: fem.Function
    ) -> list[fem.Form]:
        domain = self._geometry.mesh
        u, v = ufl.TrialFunction(self._space.functions), ufl.TestFunction(self._space.functions)
        n, sigma = ufl.FacetNormal(domain), self._by_cell(self.penalty_over_size)
        tags, kappas = self._sides()
        degree = {"quadrature_degree": 2 * self._space.degree + self._nodal.degree}
        dx, dS = ufl.dx(domain), ufl.dS(domain, metadata=degree)
        ds = ufl.ds(domain, subdomain_data=tags, metadata=degree)

        def interior_penalty(k: Modulus) -> ufl.Form:
            """−div(k ∇u), with averages weighted by the other side's modulus."""
            near, far = k.largest("+"), k.largest("-")
            total = ufl.conditional(near + far > 0, near + far, 1)

            def flux(w: ufl.Argument) -> ufl.classes.Expr:
                own = k.on_facets * ufl.grad(w)
                return (far * own("+") + near * own("-")) / total

            penalty = 2 * near * far / total * ufl.max_value(sigma("+"), sigma("-"))
            form = k.inside * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx
            form -= (ufl.dot(flux(u), ufl.jump(v, n)) + ufl.dot(flux(v), ufl.jump(u, n))) * dS
            form += penalty * ufl.jump(u) * ufl.jump(v) * dS
            form -= k.on_facets * ufl.dot(ufl.grad(u) * v + ufl.grad(v) * u, n) * ds(_DIRICHLET)
            form += k.largest * sigma * u * v * ds(_DIRICHLET)
            for index, kappa in enumerate(kappas):
                form += k.on_facets * kappa * u * v * ds(_ROBIN + index)
            return form

        damping = gamma * u * v * dx + speed * u * v * ds(_ABSORBING) + interior_penalty(viscous)
        try:
            return list(fem.form([u * v * dx, damping, interior_penalty(elastic)]))
        except Exception as error:  # The compiler's errors have no common type.
            raise SolveError(
                f"the forms did not compile ({error}); install a C compiler and Python's headers, "
                "and if an earlier run was interrupted, empty ~/.cache/fenics"
            ) from error

    def _sides(self) -> tuple[mesh.MeshTags, list[fem.Function]]:
        kinds, kappas = [], []
        for index, condition in enumerate(self._problem.conditions):
            if isinstance(condition, Robin) and condition.kappa.constant != 0:
                kappas.append(self._kappa(condition.kappa, index))
                kinds.append(_ROBIN + len(kappas) - 1)
            else:
                kinds.append({Dirichlet: _DIRICHLET, Absorbing: _ABSORBING}.get(type(condition), 0))
        facets = np.flatnonzero(self._problem.condition_of_facet != INTERIOR).astype(np.int32)
        values = np.array(kinds, dtype=np.int32)[self._problem.condition_of_facet[facets]]
        return mesh.meshtags(self._geometry.mesh, self._geometry.dim - 1, facets, values), kappas

    def _kappa(self, kappa: Field, index: int) -> fem.Function:
        """Only the nodes on the side matter, and κ need not be defined elsewhere."""
        geometry, element = self._geometry, self._space.element
        heights = geometry.reference.heights(element.points)
        marked = self._problem.condition_of_facet[geometry.facets] == index
        cells, nodes = np.nonzero(marked @ (heights.T > -1e-9))
        values = np.zeros((geometry.count, element.dim))
        with collective(geometry.comm):
            points = geometry.map(self._cells, element.points)[0][cells, nodes]
            values[cells, nodes] = kappa(0.0, points, cells)
            if (values < 0).any():
                raise InputError(f"kappa falls to {values.min():.3g}; it must be 0 or more")
        return self._function(basix.ufl.wrap_element(element), values)

    def _sizes(self) -> Floats:
        geometry, reference = self._geometry, self._geometry.reference
        corners = geometry.nodes[:, : len(reference.vertices)]
        diameters = np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max(axis=(1, 2))
        areas = [
            geometry.facet_rule(self._cells, f, 1).weights[:, 0]
            for f in range(reference.facet_count)
        ]
        heights = geometry.cell_rule(self._cells, 1).weights[:, 0] / np.max(areas, axis=0)
        return np.minimum(
            diameters, _HEIGHTS * heights * (geometry.dim if reference.is_simplex else 1)
        )

    def _function(self, element: ufl.AbstractFiniteElement, values: Floats) -> fem.Function:
        function = fem.Function(fem.functionspace(self._geometry.mesh, element))
        function.x.array[function.function_space.dofmap.list] = values
        return function

    def _by_cell(self, values: Floats) -> fem.Function:
        return self._function(
            basix.ufl.element("DG", self._geometry.mesh.basix_cell(), 0), values[:, None]
        )

    def _modulus(self, inside: Floats, at_nodes: Floats, largest: Floats) -> Modulus:
        return Modulus(
            self._function(self._inside, inside),
            self._function(self._nodal, at_nodes),
            self._by_cell(largest),
        )


def _assemble(form: fem.Form, block: int) -> PETSc.Mat:
    """In dense blocks, one for each pair of cells, which need no index for each entry."""
    matrix = assemble_matrix(form)
    matrix.assemble()
    matrix.setBlockSize(block)
    return matrix.convert("baij")

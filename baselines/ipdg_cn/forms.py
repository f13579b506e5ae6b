"""The matrices of M u_tt + C u_t + K u = F, from UFL."""

from dataclasses import dataclass

from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix

from ipdg_cn.compiler import compile_forms
from ipdg_cn.space import Space
from ipdg_cn.tuning import HEIGHTS
from lrnn_fenics.errors import InputError
from lrnn_fenics.geometry.reference import quadrature
from lrnn_fenics.geometry.sampling import points_for_grids
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.methods.task import Stopwatch
from lrnn_fenics.problem.boundaries import Absorbing, Robin
from lrnn_fenics.problem.fields import Field
from lrnn_fenics.problem.problem import INTERIOR

_NEUMANN, _DIRICHLET, _ABSORBING, _ROBIN = range(4)


@dataclass(frozen=True)
class Modulus:
    """mξ² or mη: at the quadrature points of cells, as polynomials for facets, and at most."""

    inside: fem.Function
    on_facets: fem.Function
    largest: fem.Function


class Matrices:
    """Creating them is collective.

    Attributes:
        points_per_axis: The quadrature that sees the rock.
        penalties: Those of the terms in mξ² and in mη, (2, local cells).
        unit: The largest m, by which the equation is divided to keep it clear of PETSc's
            absolute thresholds.
    """

    def __init__(
        self, analysis: Analysis, space: Space, penalty: float, stopwatch: Stopwatch
    ) -> None:
        problem = analysis.problem
        geometry = space.geometry
        self._geometry = geometry
        self._problem = problem
        self._space = space
        self._cells = np.arange(geometry.count)
        layer = analysis.layer
        uniform = not (layer or analysis.is_rough)
        in_rough_rock = max(space.degree + 2, points_for_grids(problem, geometry))
        count = space.degree + 1 if uniform else in_rough_rock
        self.points_per_axis = count
        points, weights = quadrature(geometry.reference.cell_type, count)
        cell = geometry.mesh.basix_cell()
        self._inside = basix.ufl.quadrature_element(cell, points=points, weights=weights)
        self._nodal = basix.ufl.element("DG", cell, 0 if uniform else space.degree + 1)
        with collective(geometry.comm):
            x = geometry.map(self._cells, points)[0]
            nodes = geometry.map(self._cells, self._nodal.basix_element.points)[0]
            rock = problem.coefficients(x, self._cells)
            nodal_rock = problem.coefficients(geometry.just_inside(self._cells, nodes), self._cells)
        m = rock.weight(problem.field)
        self.unit: float = max(geometry.comm.allgather(m.max(initial=0)))
        m = m / self.unit
        nodal_m = nodal_rock.weight(problem.field) / self.unit
        gamma = m * (rock.gamma + 2 * layer.rate(x, rock.speed))
        self._means = np.stack([m, gamma]) @ weights / weights.sum()
        elastic = (m * rock.speed**2, nodal_m * nodal_rock.speed**2)
        viscous = (m * rock.eta, nodal_m * nodal_rock.eta)
        self.penalty = penalty
        self._penalty_over_size = penalty / self._sizes()
        largest = np.array([np.hstack(values).max(axis=1) for values in (elastic, viscous)])
        self.penalties: Floats = self._penalty_over_size * largest

        with stopwatch("compile"):
            forms = self._forms(
                elastic=self._modulus(*elastic, largest[0]),
                viscous=self._modulus(*viscous, largest[1]),
                m=self._function(self._inside, m),
                m_gamma=self._function(self._inside, gamma),
                impedance=self._function(self._nodal, nodal_m * nodal_rock.speed),
            )
            compiled = compile_forms(forms, geometry.comm)
        with stopwatch("assembly"):
            self.mass, self.damping, self.stiffness = (
                _assemble(form, space.element.dim) for form in compiled
            )

    def burden_highest_modes(self, factor: float) -> None:
        """Add `factor` times the terms in u_tt and γu_t, for the highest degree in each cell."""
        space = self._space
        owned = slice(self._geometry.owned)
        block = (space.tails[-1].T @ space.tails[-1]).ravel()
        rows = space.dofs + self.mass.getOwnershipRange()[0]
        rows = (rows[:, :1] // space.element.dim).astype(PETSc.IntType)
        for matrix, means in zip((self.mass, self.damping), self._means, strict=True):
            blocks = np.outer(factor * (means * space.volumes)[owned], block)
            matrix.setValuesBlockedRCV(rows, rows, blocks, PETSc.InsertMode.ADD_VALUES)
            matrix.assemble()

    def close(self) -> None:
        for matrix in (self.mass, self.damping, self.stiffness):
            matrix.destroy()

    def _forms(
        self,
        elastic: Modulus,
        viscous: Modulus,
        m: fem.Function,
        m_gamma: fem.Function,
        impedance: fem.Function,
    ) -> list[ufl.Form]:
        domain = self._geometry.mesh
        u = ufl.TrialFunction(self._space.functions)
        v = ufl.TestFunction(self._space.functions)
        n = ufl.FacetNormal(domain)
        sigma = self._by_cell(self._penalty_over_size)
        tags, kappas = self._sides()
        degree = {"quadrature_degree": 2 * self._space.degree + self._nodal.degree}
        dx = ufl.dx(domain)
        dS = ufl.dS(domain, metadata=degree)
        ds = ufl.ds(domain, subdomain_data=tags, metadata=degree)

        # Only the sum of the two fluxes is continuous, so both must be averaged alike.
        total = elastic.largest("+") + elastic.largest("-")
        near = elastic.largest("-") / total
        far = elastic.largest("+") / total

        def interior_penalty(k: Modulus) -> ufl.Form:
            """−div(k ∇u), with averages that lean to the softer side."""

            def flux(w: ufl.Argument) -> ufl.classes.Expr:
                own = k.on_facets * ufl.grad(w)
                return near * own("+") + far * own("-")

            stiffness = 2 * (near**2 * k.largest("+") + far**2 * k.largest("-"))
            penalty = stiffness * ufl.max_value(sigma("+"), sigma("-"))
            form = k.inside * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx
            form -= (ufl.dot(flux(u), ufl.jump(v, n)) + ufl.dot(flux(v), ufl.jump(u, n))) * dS
            form += penalty * ufl.jump(u) * ufl.jump(v) * dS
            form -= k.on_facets * ufl.dot(ufl.grad(u) * v + ufl.grad(v) * u, n) * ds(_DIRICHLET)
            form += k.largest * sigma * u * v * ds(_DIRICHLET)
            for index, kappa in enumerate(kappas):
                form += k.on_facets * kappa * u * v * ds(_ROBIN + index)
            return form

        damping = m_gamma * u * v * dx + impedance * u * v * ds(_ABSORBING)
        return [m * u * v * dx, damping + interior_penalty(viscous), interior_penalty(elastic)]

    def _sides(self) -> tuple[mesh.MeshTags, list[fem.Function]]:
        kinds = []
        kappas = []
        for index, condition in enumerate(self._problem.conditions):
            if not isinstance(condition, Robin):
                kinds.append(_ABSORBING if isinstance(condition, Absorbing) else _DIRICHLET)
            elif condition.kappa.constant == 0:
                kinds.append(_NEUMANN)
            else:
                kappas.append(self._kappa(condition.kappa, index))
                kinds.append(_ROBIN + len(kappas) - 1)
        facets = np.flatnonzero(self._problem.condition_of_facet != INTERIOR).astype(np.int32)
        values = np.array(kinds, dtype=np.int32)[self._problem.condition_of_facet[facets]]
        return mesh.meshtags(self._geometry.mesh, self._geometry.dim - 1, facets, values), kappas

    def _kappa(self, kappa: Field, index: int) -> fem.Function:
        """Only the nodes on the side matter, and κ need not be defined elsewhere."""
        geometry = self._geometry
        element = self._space.element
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
        geometry = self._geometry
        reference = self._geometry.reference
        corners = geometry.nodes[:, : len(reference.vertices)]
        diameters = np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max(axis=(1, 2))
        areas = [
            geometry.facet_rule(self._cells, f, 1).weights[:, 0]
            for f in range(reference.facet_count)
        ]
        heights = self._space.volumes / np.max(areas, axis=0)
        shape_factor = geometry.dim if reference.is_simplex else 1
        return np.minimum(diameters, HEIGHTS * heights * shape_factor)

    def _function(self, element: ufl.AbstractFiniteElement, values: Floats) -> fem.Function:
        function = fem.Function(fem.functionspace(self._geometry.mesh, element))
        function.x.array[function.function_space.dofmap.list] = values
        return function

    def _by_cell(self, values: Floats) -> fem.Function:
        element = basix.ufl.element("DG", self._geometry.mesh.basix_cell(), 0)
        return self._function(element, values[:, None])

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

"""The right-hand side F and the initial state, for several times at once."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ipdg_cn.space import Space
from lrnn_fenics.geometry.locate import search
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.geometry.reference import quadrature
from lrnn_fenics.linalg.arrays import Floats, Ints, chunks, groups
from lrnn_fenics.problem.boundaries import Absorbing, Condition, Dirichlet
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource

_POINTS_AT_ONCE = 2e4


class Loads:
    """The distributed loads. Values are by owned cell and node."""

    def __init__(
        self, problem: Problem, space: Space, medium: Medium, penalties: Floats, step: float
    ) -> None:
        self._problem, self._space, self._geometry = problem, space, space.geometry
        self._medium, self._penalties, self._step = medium, penalties, step
        points, _ = quadrature(self._geometry.reference.cell_type, space.degree + 2)
        self._values = space.element.tabulate(0, points)[0, :, :, 0]
        self._batches = chunks(np.arange(self._geometry.owned), _POINTS_AT_ONCE / len(points))
        self._terms = list(self._boundary_terms())
        if problem.data.forcing.constant != 0:
            self._terms += [(cells, self._forcing_term(cells)) for cells in self._batches]

    def at(self, times: Floats) -> Floats | None:
        """Shape (times, cells, nodes), or None if there are no such loads."""
        if not self._terms:
            return None
        loads = np.zeros((len(times), *self._space.dofs.shape))
        for cells, term in self._terms:
            loads[:, cells] += term(times[:, None, None])
        return loads

    def initial_state(self) -> Floats:
        """The L² projections of u and u_t, shape (2, cells, nodes)."""
        state = np.zeros((2, *self._space.dofs.shape))
        data = self._problem.data
        for row, field in zip(state, (data.initial_u, data.initial_velocity), strict=True):
            for cells in self._batches if field.constant != 0 else ():
                rule = self._geometry.cell_rule(cells, self._space.degree + 2)
                tests = self._values.T * rule.weights[:, None]
                moments = tests @ field(0.0, rule.points, cells[:, None])[..., None]
                row[cells] = np.linalg.solve(tests @ self._values, moments)[..., 0]
        return state

    def _forcing_term(self, cells: Ints) -> Callable[[Floats], Floats]:
        rule = self._geometry.cell_rule(cells, self._space.degree + 2)
        forcing = self._problem.data.forcing
        return lambda t: (forcing(t, rule.points, cells[:, None]) * rule.weights) @ self._values

    def _boundary_terms(self) -> Iterator[tuple[Ints, Callable[[Floats], Floats]]]:
        geometry = self._geometry
        labels = self._problem.condition_of_facet[geometry.facets[: geometry.owned]]
        for facet in range(geometry.reference.facet_count):
            for label, cells in groups(labels[:, facet]):
                if (
                    label >= 0
                    and (condition := self._problem.conditions[label]).value.constant != 0
                ):
                    yield cells, self._boundary_term(condition, cells, facet)

    def _boundary_term(
        self, condition: Condition, cells: Ints, facet: int
    ) -> Callable[[Floats], Floats]:
        geometry, count = self._geometry, self._space.degree + 2
        rule, (origin, edges) = (
            geometry.facet_rule(cells, facet, count),
            geometry.reference.facet_axes(facet),
        )
        shapes = self._space.shapes(
            cells, origin + quadrature(geometry.reference.facet_type, count)[0] @ edges
        )
        rock = self._problem.coefficients(geometry.just_inside(cells, rule.points), cells)
        most, tests = self._medium.fastest, []
        # The value is tested against ξ²'s terms, and its rate against η's.
        for here, largest in ((rock.speed**2, most.speed**2), (rock.eta, most.eta)):
            if isinstance(condition, Dirichlet):
                penalty = (self._penalties * largest)[cells, None, None]
                tests.append(penalty * shapes.values - here[..., None] * shapes.along(rule.normals))
            else:
                tests.append(here[..., None] * shapes.values)
        if isinstance(condition, Absorbing):
            tests = [np.broadcast_to(shapes.values, tests[0].shape)]
        samplers: tuple[Callable[..., Floats], ...] = (
            condition.value,
            partial(condition.value.rate, duration=self._step),
        )

        def term(times: Floats) -> Floats:
            arguments = (times, rule.points, cells[:, None], rule.normals)
            pairs = zip(samplers, tests, strict=False)
            parts = [(f(*arguments) * rule.weights).swapaxes(0, 1) @ test for f, test in pairs]
            return np.sum(parts, axis=0).swapaxes(0, 1)

        return term


def point_load(space: Space, source: PointSource) -> tuple[Ints, Floats]:
    """The dofs that a source acts on, and its weights on them. Collective."""
    geometry = space.geometry
    location = search(geometry, source.position[None])
    reference = geometry.pull_back(location.cells, source.position[None][location.points])
    values = space.element.tabulate(0, reference)[0, :, :, 0]
    return space.dofs[location.cells].ravel(), (
        source.amplitude * location.shares[:, None] * values
    ).ravel()

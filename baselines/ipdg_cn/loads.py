"""The right-hand side F and the initial state, for several times at once."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from ipdg_cn.space import Space
from ipdg_cn.tuning import POINTS_AT_ONCE
from lrnn_fenics.geometry.locate import search
from lrnn_fenics.geometry.reference import quadrature
from lrnn_fenics.linalg.arrays import Floats, Ints, chunks, groups
from lrnn_fenics.problem.boundaries import Absorbing, Condition, Dirichlet
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource, Wavelet


class StepLoads:
    """`penalties` and `unit` are those of the `Matrices`."""

    def __init__(self, problem: Problem, space: Space, penalties: Floats, unit: float) -> None:
        self._problem = problem
        self._space = space
        self._geometry = space.geometry
        self._penalties = penalties
        self._unit = unit
        points, _ = quadrature(self._geometry.reference.cell_type, space.degree + 2)
        self._values = space.element.tabulate(0, points)[0, :, :, 0]
        self._batches = chunks(np.arange(self._geometry.owned), POINTS_AT_ONCE / len(points))
        self._terms = list(self._boundary_terms())
        if problem.data.forcing.constant != 0:
            self._terms += [(cells, self._forcing_term(cells)) for cells in self._batches]

    def of_source(self, source: PointSource) -> tuple[Ints, Floats]:
        """The dofs that a source acts on, and its weights on them. Collective."""
        location = search(self._geometry, source.position[None])
        cells = location.cells
        points = source.position[None][location.points]
        m = self._weight(cells, self._geometry.just_inside(cells, points[:, None]))
        weights = location.shares[:, None] * m * self._space.values_at(cells, points)
        return self._space.dofs[cells].ravel(), source.amplitude * weights.ravel()

    def step_means(self, times: Floats, pulses: Sequence[tuple[Wavelet, Ints, Floats]]) -> Floats:
        """F by the trapezoidal rule from each time to the next, shape (times − 1, dofs)."""
        dofs = self._space.dofs
        means = np.zeros((len(times) - 1, dofs.size))
        for cells, term in self._terms:
            values = term(times[:, None, None])
            means[:, dofs[cells]] += (values[:-1] + values[1:]) / 2
        for wavelet, where, weights in pulses:
            values = wavelet(times)
            means[:, where] += np.outer((values[:-1] + values[1:]) / 2, weights)
        return means

    @cached_property
    def initial_state(self) -> Floats:
        """The L² projections of u and u_t, shape (2, cells, nodes)."""
        state = np.zeros((2, *self._space.dofs.shape))
        data = self._problem.data
        for row, field in zip(state, (data.initial_u, data.initial_velocity), strict=True):
            if field.constant == 0:
                continue
            for cells in self._batches:
                rule = self._geometry.cell_rule(cells, self._space.degree + 2)
                tests = self._values.T * rule.weights[:, None]
                moments = tests @ field(0.0, rule.points, cells[:, None])[..., None]
                row[cells] = np.linalg.solve(tests @ self._values, moments)[..., 0]
        return state

    def _weight(self, cells: Ints, points: Floats) -> Floats:
        return self._problem.coefficients(points, cells).weight(self._problem.field) / self._unit

    def _forcing_term(self, cells: Ints) -> Callable[[Floats], Floats]:
        rule = self._geometry.cell_rule(cells, self._space.degree + 2)
        points = rule.points
        weights = rule.weights * self._weight(cells, rule.points)
        forcing = self._problem.data.forcing
        return lambda t: (forcing(t, points, cells[:, None]) * weights) @ self._values

    def _boundary_terms(self) -> Iterator[tuple[Ints, Callable[[Floats], Floats]]]:
        geometry = self._geometry
        labels = self._problem.condition_of_facet[geometry.facets[: geometry.owned]]
        for facet in range(geometry.reference.facet_count):
            for label, cells in groups(labels[:, facet]):
                if label < 0:
                    continue
                condition = self._problem.conditions[label]
                if condition.value.constant != 0:
                    yield cells, self._boundary_term(condition, cells, facet)

    def _boundary_term(
        self, condition: Condition, cells: Ints, facet: int
    ) -> Callable[[Floats], Floats]:
        geometry = self._geometry
        count = self._space.degree + 2
        rule = geometry.facet_rule(cells, facet, count)
        origin, edges = geometry.reference.facet_axes(facet)
        facet_points, _ = quadrature(geometry.reference.facet_type, count)
        shapes = self._space.shapes(cells, origin + facet_points @ edges)
        rock = self._problem.coefficients(geometry.just_inside(cells, rule.points), cells)
        m = rock.weight(self._problem.field)[..., None] / self._unit
        tests = []
        # The value is tested against ξ²'s terms, and its rate against η's.
        for modulus, penalties in zip((rock.speed**2, rock.eta), self._penalties, strict=True):
            here = m * modulus[..., None]
            if isinstance(condition, Dirichlet):
                penalty = penalties[cells, None, None]
                tests.append(penalty * shapes.values - here * shapes.along(rule.normals))
            else:
                tests.append(here * shapes.values)
        if isinstance(condition, Absorbing):
            tests = [m * shapes.values]

        def term(times: Floats) -> Floats:
            rate = partial(condition.value.rate, duration=(times[1] - times[0]).item())
            samplers: tuple[Callable[..., Floats], ...] = (condition.value, rate)
            arguments = (times, rule.points, cells[:, None], rule.normals)
            pairs = zip(samplers, tests, strict=False)
            parts = [(f(*arguments) * rule.weights).swapaxes(0, 1) @ test for f, test in pairs]
            return np.sum(parts, axis=0).swapaxes(0, 1)

        return term

"""What every solver returns."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from lrnn_fenics.errors import InputError, require_count
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.locate import locate
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.threads import blas_threads
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import finite_array


class WaveField(Protocol):
    def sample(self, times: Floats, cells: Ints, points: Floats) -> Floats:
        """u, shape (times, n), at points (n, dim) in the owned `cells` (n,). Not collective."""


@dataclass(frozen=True)
class Traces:
    """Seismograms: `values` (times, receivers) at `times` and `positions` (receivers, dim)."""

    times: Floats
    positions: Floats
    values: Floats


@dataclass
class Report:
    """How a solve went. It holds only what JSON can.

    Attributes:
        settings: The method's settings, with those that were chosen filled in.
        unknowns: The number of unknowns, over all slabs or steps.
        seconds: `total` and its parts. Measuring `errors` is listed but not counted in `total`.
        errors: With an exact solution, the relative `l2`, `h1`, `l2_final` and `h1_final`.
        error_estimate: An estimate of the relative error that needs no exact solution.
        diagnostics: Figures of the method's own, such as residuals and iteration counts.
        trace_estimates: With receivers, an estimate of each trace's relative error. The largest
            of them is `error_estimate`.
    """

    settings: dict[str, Any]
    unknowns: int
    seconds: dict[str, float]
    errors: dict[str, float] | None = None
    error_estimate: float | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)
    trace_estimates: list[float] | None = None


class Solution:
    """A solved problem.

    Attributes:
        end: The final time.
        traces: The receivers' records, whole on every rank, or None without receivers.
        report: Settings, cost and errors.
    """

    def __init__(
        self,
        geometry: Geometry,
        end: float,
        wave_field: WaveField,
        traces: Traces | None,
        report: Report,
        problem: Problem | None = None,
    ) -> None:
        self._geometry = geometry
        self._field = wave_field
        self._problem = problem
        self.end = end
        self.traces = traces
        self.report = report

    @property
    def mesh(self) -> Mesh:
        return self._geometry.mesh

    def evaluate(self, times: ArrayLike, points: ArrayLike) -> Floats:
        """u at each time and point. Collective, with the same arguments on every rank.

        Args:
            times: Shape (m,), or one time.
            points: Shape (n, dim). On a facet or vertex, the cells that meet there are averaged.

        Returns:
            Shape (m, n), or (n,) for one time.
        """
        instants = self._checked(times)
        positions = finite_array("the points", points)
        location = locate(self._geometry, positions, "point")
        with collective(self.mesh.comm), blas_threads(1):
            parts = self._field.sample(instants.ravel(), location.cells, positions[location.points])
        return location.average(self.mesh.comm, parts).reshape(*instants.shape, len(positions))

    def to_function(self, time: float, degree: int = 4) -> fem.Function:
        """u at one time, interpolated by discontinuous Lagrange elements. Collective."""
        require_count("degree", degree, at_least=0)
        instant = self._checked(time).reshape(1)
        space = fem.functionspace(self.mesh, ("Discontinuous Lagrange", degree))
        cells = np.arange(self._geometry.owned)
        points, _ = self._geometry.map(cells, space.element.interpolation_points)
        function = fem.Function(space, name="u")
        with collective(self.mesh.comm), blas_threads(1):
            function.x.array[space.dofmap.list[cells].ravel()] = self._field.sample(
                instant, np.repeat(cells, points.shape[1]), points.reshape(-1, points.shape[2])
            )[0]
        function.x.scatter_forward()
        return function

    def _checked(self, times: ArrayLike) -> Floats:
        instants = finite_array("the times", times)
        if (outside := (instants < 0) | (instants > self.end * (1 + 1e-12))).any():
            raise InputError(
                f"t = {instants[outside].flat[0]:g} is outside the solution; "
                f"give times from 0 to {self.end:g}"
            )
        return instants


def worst_estimate(solutions: list[Solution]) -> float:
    return max(solution.report.error_estimate or 0.0 for solution in solutions)


def problem_on_its_mesh(solution: Solution, problem: Problem) -> Problem:
    """The problem that was solved, which a method may have meshed again."""
    return solution._problem or problem


def internals(solution: Solution) -> tuple[Geometry, WaveField]:
    """For this package's writers. These types are not public."""
    return solution._geometry, solution._field

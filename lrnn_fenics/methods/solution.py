"""What every solver returns."""

import copy
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from lrnn_fenics.errors import InputError, require_count, warn_of_accuracy
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.locate import locate
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.threads import blas_threads
from lrnn_fenics.methods.packing import Tree, pack, unpack
from lrnn_fenics.methods.projection import WaveField
from lrnn_fenics.methods.snapshots import Snapshots, affordable_degrees, choose_degree, trial_times
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import finite_array

_LOWEST_DEGREE = 4
# For a report that names none.
_DEFAULT_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Traces:
    """Seismograms: `values` (times, receivers) at `times` and `positions` (receivers, dim).

    Attributes:
        quantity: What the values are, such as "velocity along (0, 1)"; None for u.
    """

    times: Floats
    positions: Floats
    values: Floats
    quantity: str | None = None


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
    """A solved problem. On one rank it can be pickled.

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
        self._default: tuple[Snapshots, fem.FunctionSpace] | None = None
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

    def to_function(self, time: float, degree: int | None = None) -> fem.Function:
        """u at one time, in discontinuous Lagrange elements on `mesh`. Collective.

        Args:
            degree: Interpolate with this degree, unchecked. By default u is projected, on one
                space for all times that keeps the solve's tolerance in relative L². Where none
                can, as at a point source while it acts, an `AccuracyWarning` gives the error.
        """
        instant = self._checked(time).reshape(1)
        if degree is None:
            space, values = self._projected(instant)
        else:
            space, values = self._interpolated(instant, degree)
        function = fem.Function(space, name="u")
        function.x.array[space.dofmap.list[: self._geometry.owned].ravel()] = values.ravel()
        function.x.scatter_forward()
        return function

    def _interpolated(self, instant: Floats, degree: int) -> tuple[fem.FunctionSpace, Floats]:
        require_count("degree", degree, at_least=0)
        space = self._space(degree)
        cells = np.arange(self._geometry.owned)
        points, _ = self._geometry.map(cells, space.element.interpolation_points)
        with collective(self.mesh.comm), blas_threads(1):
            values = self._field.sample(
                instant, np.repeat(cells, points.shape[1]), points.reshape(-1, points.shape[2])
            )
        return space, values

    def _projected(self, instant: Floats) -> tuple[fem.FunctionSpace, Floats]:
        tolerance = tolerance_of(self)
        if self._default is None:
            trials = trial_times(self._field, self.end)
            snapshots = choose_degree(
                field=self._field,
                geometry=self._geometry,
                times=trials if len(trials) else instant,
                tolerance=tolerance,
                degrees=affordable_degrees(self._geometry, _LOWEST_DEGREE),
            )
            self._default = snapshots, self._space(snapshots.degree)
        snapshots, space = self._default
        values, (error,) = snapshots.values(instant, space.element.interpolation_points)
        if error > tolerance:
            warn_of_accuracy(
                f"the function at t = {instant[0]:g} is off by about {error:.1e}, and the "
                f"tolerance is {tolerance:g}: the field is too sharp for elements of degree "
                f"{snapshots.degree}, as it is at a point source while that acts; use `evaluate` "
                "for exact values, or take a later time, smaller cells or a higher `degree`"
            )
        return space, values

    def _space(self, degree: int) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, ("Discontinuous Lagrange", degree))

    def __reduce__(self) -> tuple[Callable[..., "Solution"], tuple[Any, ...]]:
        # Gathering the field would hang, unless all ranks happened to pickle at once.
        if self.mesh.comm.size > 1:
            raise pickle.PicklingError(
                f"this solution is spread over {self.mesh.comm.size} ranks, and cannot be pickled; "
                "call save_solution on all of them, or pickle its `traces` and `report`"
            )
        return _unpickled, (pack(self._geometry, self._field), self.end, self.traces, self.report)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """The mesh and the field never change, so they are shared, on any number of ranks."""
        twin = copy.copy(self)
        twin.traces = copy.deepcopy(self.traces, memo)
        twin.report = copy.deepcopy(self.report, memo)
        return twin

    def _checked(self, times: ArrayLike) -> Floats:
        instants = finite_array("the times", times)
        if (outside := (instants < 0) | (instants > self.end * (1 + 1e-12))).any():
            raise InputError(
                f"t = {instants[outside].flat[0]:g} is outside the solution; "
                f"give times from 0 to {self.end:g}"
            )
        return instants


def _unpickled(tree: Tree, end: float, traces: Traces | None, report: Report) -> Solution:
    geometry, wave_field = unpack(tree, MPI.COMM_SELF)
    return Solution(geometry, end, wave_field, traces, report)


def tolerance_of(solution: Solution) -> float:
    return float(solution.report.settings.get("tolerance") or _DEFAULT_TOLERANCE)


def worst_estimate(solutions: list[Solution]) -> float:
    return max(solution.report.error_estimate or 0.0 for solution in solutions)


def problem_on_its_mesh(solution: Solution, problem: Problem) -> Problem:
    """The problem that was solved, which a method may have meshed again."""
    return solution._problem or problem


def internals(solution: Solution) -> tuple[Geometry, WaveField]:
    """For this package's writers. These types are not public."""
    return solution._geometry, solution._field

"""The meshes that a case can have. Each is described and costed before any is built."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from lrnn_fenics.case.boxes import Box, require_cells
from lrnn_fenics.case.grading import WRONG_UNITS
from lrnn_fenics.case.model import LabelledMesh, Model
from lrnn_fenics.case.outline import CaseOutline, coarse_box
from lrnn_fenics.case.padding import SidePadding, extrude, flat_sides, plan_padding
from lrnn_fenics.geometry.mesh_arrays import SIDES, MeshArrays, box_mesh
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.automatic import Automatic
from lrnn_fenics.methods.base import Method
from lrnn_fenics.methods.causal.method import Causal
from lrnn_fenics.methods.census import Census
from lrnn_fenics.methods.diagnosis import narrow_data
from lrnn_fenics.methods.plan import MeshPlans, RunPlan
from lrnn_fenics.methods.resolution import slab_count
from lrnn_fenics.methods.task import Task
from lrnn_fenics.problem.fields import FiniteElementField
from lrnn_fenics.problem.fingerprint import digest_of
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.scales import DataMap

_ON_THE_MESH = ("mesh", "material", "boundaries", "cell_tags", "facet_tags")
_THINNER = "set a thinner boundary.layer"


class Mesher:
    """Plans the meshes of one case. Nothing but building them is collective.

    Args:
        box: None if the case has a mesh file.
        shows_field: Echoes matter everywhere, and not only at the receivers.
    """

    def __init__(
        self, model: Model, outline: CaseOutline, box: Box | None, shows_field: bool, comm: MPI.Comm
    ) -> None:
        self.model = model
        self.outline = outline
        self.box = box
        self.shows_field = shows_field
        self.comm = comm
        self.built: list[CaseMesh] = []
        self._planned: dict[str, CaseMesh] = {}

    def changed(self, task: Task) -> "Mesher":
        """For another request on the same rock. It shares the meshes that are built."""
        problem = task.problem
        sources = task.analysis.sources
        model = replace(self.model, end=problem.end, sources=sources, receivers=problem.receivers)
        analysis = replace(
            self.outline.analysis,
            problem=self.moved(problem, self.outline.analysis.problem),
            sources=sources,
            tolerance=task.tolerance,
        )
        outline = replace(self.outline, analysis=analysis)
        other = Mesher(model, outline, self.box, self.shows_field, self.comm)
        other.built = self.built
        return other

    def moved(self, problem: Problem, onto: Problem) -> Problem:
        """The problem on the mesh of another of this case's."""
        names = list(_ON_THE_MESH)
        # A forcing that comes from an exact solution looks the rock up by its cells.
        own = [self.outline.analysis.problem, *(each.problem for each in self.built)]
        if problem.exact and any(problem.forcing is each.forcing for each in own):
            names.append("forcing")
        return replace(problem, **{name: getattr(onto, name) for name in names})

    def mesh_for(self, method: Method) -> "CaseMesh":
        if method.name not in self._planned:
            self._planned[method.name] = CaseMesh(self, method)
        return self._planned[method.name]

    @property
    def for_time_stepping(self) -> "CaseMesh":
        return self.mesh_for(Causal(tolerance=self.outline.analysis.tolerance))

    def mesh_plans(self, method: Method) -> MeshPlans:
        """A layer that the case asks for is added, whichever of two methods then runs."""
        has_layers = any(getattr(side.condition, "layer", 0) for side in self.model.sides)
        if isinstance(method, Automatic) and has_layers:
            return lambda _: self.for_time_stepping
        return self.mesh_for


class CaseMesh:
    """A `MeshPlan`: the case's mesh for one method, or a box with the given `lines` of faces."""

    def __init__(self, mesher: Mesher, method: Method, lines: list[Floats] | None = None) -> None:
        self._mesher = mesher
        self._given_lines = lines
        self.method = method

    @cached_property
    def _box(self) -> Box | None:
        box = self._mesher.box
        return box and box.around_inclusions(self._mesher.outline, self.method)

    @cached_property
    def _outline(self) -> CaseOutline:
        """The case's own may have stepped over small bodies."""
        mesher = self._mesher
        if self._box is None or self._box is mesher.box:
            return mesher.outline
        outline = CaseOutline.of(mesher.model, coarse_box(self._box.breaks), self.method.tolerance)
        problem = mesher.moved(mesher.outline.analysis.problem, outline.analysis.problem)
        return replace(outline, analysis=replace(outline.analysis, problem=problem))

    @property
    def data_map(self) -> DataMap:
        return self._outline.analysis.data_map if self.is_generated else DataMap()

    @property
    def is_generated(self) -> bool:
        return self._box is not None and self._box.totals is None

    @cached_property
    def _lines(self) -> list[Floats]:
        """There are none in a mesh file."""
        if self._box is None:
            return []
        return self._given_lines or self._box.lines(self._outline, self.method)

    def _census_with(self, paddings: Sequence[SidePadding]) -> Census:
        if self._box is None:
            census = Census.of(self._outline.analysis)
            growth = [1 + each.thickness / census.extent[each.side // 2] for each in paddings]
            return replace(census, counts=census.counts * np.prod(growth))
        rows = sum(padding.thickness / padding.depth for padding in paddings)
        require_cells(rows, self._mesher.comm, _THINNER)
        lines = list(self._lines)
        for padding in paddings:
            axis, end = divmod(padding.side, 2)
            steps = padding.depth * np.arange(1, padding.rows + 1)
            lines[axis] = np.union1d(lines[axis], lines[axis][-end] + (steps if end else -steps))
        return self._outline.census(self.method, lines, self._box.reference(self.method))

    @cached_property
    def census(self) -> Census:
        return self._census_with(self._paddings)

    @cached_property
    def _paddings(self) -> list[SidePadding]:
        meshing = self.method.meshing
        depths = flat_sides(self._outline.mesh) if meshing.steps_in_time else {}
        if not depths:
            return []
        for side in depths if self._box else ():
            depths[side] = float(np.diff(self._lines[side // 2])[-(side % 2)])
        analysis = self._outline.analysis
        slab = analysis.problem.end / slab_count(analysis, self._census_with([]))
        return plan_padding(
            model=self._mesher.model,
            outline=self._outline,
            depths=depths,
            interval=None if meshing.damps_by_gamma else slab,
            everywhere=self._mesher.shows_field,
        )

    @property
    def keeps_echoes_out(self) -> bool:
        analysis = self._outline.analysis
        left = analysis.geometry.facet_points(*np.nonzero(analysis.echoing_facets))
        for padding in self._paddings:
            axis, end = divmod(padding.side, 2)
            gaps = np.abs(left[..., axis] - analysis.box[end, axis]).max(axis=1)
            left = left[gaps > 1e-9 * np.ptp(analysis.box[:, axis])]
        return not len(left)

    def finer(self, points: Floats) -> "CaseMesh | None":
        if self._box is None or not self.is_generated or self.method.meshing.steps_in_time:
            return None
        return CaseMesh(self._mesher, self.method, self._box.halved(self._lines, points))

    @cached_property
    def arrays(self) -> MeshArrays:
        """Without its padding."""
        remedy = "use fewer cells"
        if self.is_generated:
            remedy = narrow_data(self._outline.analysis) or WRONG_UNITS
        require_cells(self._census_with([]).total(), self._mesher.comm, remedy)
        require_cells(self.census.total(), self._mesher.comm, _THINNER)
        if self._box is None:
            return self._outline.mesh.mesh
        return box_mesh(self._lines, self._box.has_simplices(self.method))

    @cached_property
    def _padded(self) -> LabelledMesh:
        labelled = self._mesher.model.on(self.arrays)
        for padding in self._paddings:
            labelled = extrude(labelled, padding)
        return labelled

    @cached_property
    def problem(self) -> Problem:
        """The case on it. Collective."""
        mesher = self._mesher
        with collective(mesher.comm):
            twins = [other for other in mesher.built if self._is_like(other)]
            labelled = None if twins else self._padded
        if labelled is None:
            return twins[0].problem
        mesher.built.append(self)
        return mesher.model.problem(labelled, mesher.comm)

    def _is_like(self, other: "CaseMesh") -> bool:
        has_same_lines = all(map(np.array_equal, self._lines, other._lines))
        return has_same_lines and self._paddings == other._paddings

    def build(self, problem: Problem) -> Problem:
        if problem.mesh is self.problem.mesh:
            return problem
        return self._mesher.moved(problem, self.problem)

    def settings(self) -> dict[str, Any]:
        """As `summary.json` has them."""
        settings: dict[str, Any] = {
            "cell_type": self.arrays.cell_type,
            "cell_count": len(self._padded.mesh.cells),
        }
        if self._box is not None:
            settings["cells"] = [len(faces) - 1 for faces in self._lines]
        layers = {SIDES[padding.side]: float(padding.thickness) for padding in self._paddings}
        return settings | {"damping_layers": layers}


@dataclass(frozen=True)
class CaseOrigin:
    """The `Origin` of a case's problem.

    Attributes:
        problem: A copy of it, as it was loaded, with its `digest` and that of the shots.
        plan: That of `task` and `method`, whose mesh it has.
    """

    mesher: Mesher
    problem: Problem
    digest: str
    task: Task
    method: Method
    plan: RunPlan

    def plan_of(self, task: Task, method: Method) -> RunPlan | None:
        others = {field.name for field in fields(Problem)} - {"sources", "receivers"}
        is_same = (
            method == self.method
            and self._has_own(task.problem, others)
            and list(map(list, task.shots)) == list(map(list, self.task.shots))
            and np.array_equal(_positions(task), _positions(self.task))
            and task.kept(of_all=np.inf) == self.task.kept(of_all=np.inf)
        )
        # Its parts may have been changed in place, and on one rank alone.
        is_same = is_same and digest_of(self.problem, self.task.shots) == self.digest
        return None if task.geometry.comm.allreduce(not is_same) else self.plan

    def mesh_plans(self, task: Task, method: Method) -> MeshPlans:
        """Its mesh stays, unless that is graded, or lacks the padding that a method needs."""
        problem = task.problem
        has_functions = any(isinstance(f, FiniteElementField) for f in vars(problem.data).values())
        if has_functions or not self._has_own(problem, _ON_THE_MESH):
            return lambda _: None
        own = self.plan.mesh_plan
        assert isinstance(own, CaseMesh)
        mesher = self.mesher.changed(task)
        if own.data_map.features:
            return mesher.mesh_plans(method)
        if own.method.meshing.steps_in_time:
            return lambda _: None
        return lambda chosen: mesher.for_time_stepping if chosen.meshing.steps_in_time else own

    def _has_own(self, problem: Problem, names: Iterable[str]) -> bool:
        pairs = [(getattr(problem, name), getattr(self.problem, name)) for name in names]
        return all(a == b if isinstance(a, dict) else a is b for a, b in pairs)


def _positions(task: Task) -> Floats:
    receivers = task.problem.receivers
    return np.zeros(0) if receivers is None else receivers.positions

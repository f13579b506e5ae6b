"""What a method is asked to do."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Protocol

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.methods.census import Census
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.scales import DataMap
from lrnn_fenics.problem.sources import PointSource

type Shots = Sequence[Sequence[PointSource]]


class Stopwatch:
    """Wall-clock seconds by named part."""

    def __init__(self) -> None:
        self._start = time.perf_counter()
        self._parts: dict[str, float] = {}

    @contextmanager
    def __call__(self, part: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._parts[part] = self._parts.get(part, 0.0) + time.perf_counter() - start

    def seconds(self) -> dict[str, float]:
        """The parts, and the total so far. The part "errors" is no part of solving."""
        total = time.perf_counter() - self._start - self._parts.get("errors", 0.0)
        return {"total": total, **self._parts}


class MeshPlan(Protocol):
    """A mesh that a case file leaves to the package, and that need not have been built."""

    @property
    def census(self) -> Census: ...

    @property
    def data_map(self) -> DataMap:
        """That which its cells were sized by."""

    @property
    def is_generated(self) -> bool:
        """Whether its cells were sized to suit the waves."""

    @property
    def keeps_echoes_out(self) -> bool:
        """Whether it has padding on every side from which an echo could arrive."""

    def build(self, problem: Problem) -> Problem:
        """The problem on this mesh. Collective."""

    def finer(self, points: Floats) -> "MeshPlan | None":
        """With the cells at these points halved, if their size is open."""


@dataclass(frozen=True)
class Task:
    """A checked request.

    Attributes:
        shots: The point sources of each solution that is wanted. Methods use these, and not
            `problem.sources`.
        channels: Which of the problem's receivers record each shot, (shots, count). The problem's
            are fixed ones. A method may return the traces of all of them, or only of these.
        keep: The times at which the field must stay available, or None for all.
        mesh_plan: That of the problem's mesh, unless the user made it.
    """

    analysis: Analysis
    shots: Shots
    channels: Ints
    keep: Floats | None
    stopwatch: Stopwatch
    progress: bool = False
    checkpoint: Path | None = None
    mesh_plan: MeshPlan | None = None

    @property
    def problem(self) -> Problem:
        return self.analysis.problem

    @property
    def geometry(self) -> Geometry:
        return self.analysis.geometry

    @property
    def tolerance(self) -> float:
        return self.analysis.tolerance

    @cached_property
    def census(self) -> Census:
        """That of the problem's mesh. Reading it is collective."""
        return Census.of(self.analysis)

    def kept(self, of_all: float) -> float:
        """At how many times the field is kept, if all would be so many."""
        return of_all if self.keep is None else len(self.keep)

    def changed(
        self,
        problem: Problem | None = None,
        shots: Shots | None = None,
        tolerance: float | None = None,
    ) -> "Task":
        """The same request but for these, with an analysis of its own. Collective."""
        problem = problem or self.problem
        shots = shots or self.shots
        geometry = self.geometry if problem.mesh is self.problem.mesh else Geometry(problem.mesh)
        sources = [source for shot in shots for source in shot]
        analysis = Analysis(problem, geometry, sources, tolerance or self.tolerance)
        return replace(self, analysis=analysis, shots=shots)

    def on(self, mesh_plan: MeshPlan | None) -> "Task":
        """The same request on a mesh, which is built now. Collective."""
        if mesh_plan is None:
            return self
        problem = mesh_plan.build(self.problem)
        task = self if problem is self.problem else self.changed(problem)
        if mesh_plan.data_map.features:
            task = replace(task, analysis=replace(task.analysis, known_data=mesh_plan.data_map))
        return replace(task, mesh_plan=mesh_plan)

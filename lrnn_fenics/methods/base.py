"""What a method is given and must return."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.methods.solution import Solution, Traces
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource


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


@dataclass(frozen=True)
class Task:
    """A checked request.

    Attributes:
        shots: The point sources of each solution that is wanted. Methods use these, and not
            `problem.sources`.
        keep: The times at which the field must stay available, or None for all.
        heard: Which of the problem's receivers record each shot, (shots, count). The problem's
            are fixed ones. A method may return the traces of all of them, or only of these.
    """

    problem: Problem
    geometry: Geometry
    shots: Sequence[Sequence[PointSource]]
    keep: Floats | None
    progress: bool
    checkpoint: Path | None
    stopwatch: Stopwatch
    heard: Ints

    def of(self, problem: Problem) -> "Task":
        """The same request, for the same problem on another mesh. Collective."""
        if problem is self.problem:
            return self
        return replace(self, problem=problem, geometry=Geometry(problem.mesh))


class Method(ABC):
    """A discretisation and its settings."""

    @abstractmethod
    def run(self, task: Task) -> list[Solution]:
        """One solution for each shot. Call `solve`, which checks the input first, instead."""


def keep_heard(solutions: Sequence[Solution], task: Task) -> None:
    """Leave each shot the traces of its own receivers."""
    for solution, heard in zip(solutions, task.heard, strict=True):
        traces, report = solution.traces, solution.report
        if traces is None or task.problem.receivers is None:
            continue
        if np.array_equal(traces.positions, task.problem.receivers.positions[heard]):
            continue
        solution.traces = Traces(traces.times, traces.positions[heard], traces.values[:, heard])
        if report.trace_estimates is not None:
            report.trace_estimates = [report.trace_estimates[index] for index in heard]
            report.error_estimate = max(report.trace_estimates)

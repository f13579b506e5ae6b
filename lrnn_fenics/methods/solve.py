"""The entry points: one problem, one method, one call."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lrnn_fenics.errors import AccuracyWarning, InputError, SolveError, format_point
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.machine.parallel import reuse_freed_memory
from lrnn_fenics.methods.base import Method, Stopwatch, Task
from lrnn_fenics.methods.causal.method import Causal
from lrnn_fenics.methods.checks import check_task
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.solution import Solution, Traces
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource, finite_array

_MOST_NAMED = 8


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    keep: ArrayLike | None = None,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
) -> Solution:
    """Solve a problem. Collective over the mesh's communicator.

    Args:
        problem: What to solve.
        method: `Causal()` by default.
        keep: The times at which the field is wanted afterwards; by default, all. With `keep=[]`
            only the traces are kept, and memory does not grow with the length of the run.
        progress: Show a bar on standard error once the run has taken a few seconds.
        checkpoint: A folder in which the causal method saves its state as it goes. A call that
            finds the state of the same run there carries on from it.
    """
    return solve_shots(
        problem, [problem.sources], method, keep=keep, progress=progress, checkpoint=checkpoint
    )[0]


def solve_shots(
    problem: Problem,
    shots: Sequence[Sequence[PointSource]],
    method: Method | None = None,
    *,
    keep: ArrayLike | None = None,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
) -> list[Solution]:
    """Solve once for each shot, whose sources replace the problem's, with one set-up for all.

    The other arguments are those of `solve`.
    """
    method = Causal() if method is None else method
    if not isinstance(method, NetworkMethod):
        raise InputError(f"method = {method!r} is not valid; give an instance, such as Causal()")
    task = checked_task(problem, shots, keep, progress, checkpoint)
    solutions = method.run(task)
    keep_heard(solutions, task)
    require_finite(solutions)
    warn_of_misses(solutions, method.tolerance)
    return solutions


def warn_of_misses(solutions: Sequence[Solution], tolerance: float) -> None:
    """Name the receivers whose estimates exceed the tolerance, the likely cause and the remedy."""
    missed = [
        i for i, each in enumerate(solutions) if (each.report.error_estimate or 0) > tolerance
    ]
    if not missed:
        return
    shot = max(missed, key=lambda index: solutions[index].report.error_estimate or 0)
    report, traces, where = solutions[shot].report, solutions[shot].traces, ""
    if traces is not None and report.trace_estimates is not None:
        estimates = np.array(report.trace_estimates)
        names = [f"r{index}" for index in np.flatnonzero(estimates > tolerance)]
        listed = ", ".join(names[:_MOST_NAMED])
        listed += f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        worst = f"r{estimates.argmax()} at {format_point(traces.positions[estimates.argmax()])}"
        where = (
            f" at receivers {listed}, worst at {worst}" if names[1:] else f" at receiver {worst}"
        )
    if len(solutions) > 1:
        where += f", in shot {shot + 1} of {len(solutions)} ({len(missed)} shots miss)"
    advice = report.diagnostics.get(
        "advice",
        "use smaller cells where the rock or the data are rough, more slabs, or a larger width",
    )
    warnings.warn(
        f"the estimated error {report.error_estimate:.1e} exceeds the tolerance {tolerance:g}"
        f"{where}; {advice}",
        AccuracyWarning,
        skip_file_prefixes=(str(Path(__file__).parents[1]),),
    )


def checked_task(
    problem: Problem,
    shots: Sequence[Sequence[PointSource]],
    keep: ArrayLike | None,
    progress: bool,
    checkpoint: str | PathLike[str] | None,
) -> Task:
    """Start the clock, and check a request. Collective."""
    stopwatch = Stopwatch()
    reuse_freed_memory()
    if not isinstance(problem, Problem):
        raise InputError(f"problem = {problem!r} is not valid; give a Problem")
    if not shots or not all(
        isinstance(shot, Sequence) and all(isinstance(source, PointSource) for source in shot)
        for shot in shots
    ):
        raise InputError("sources come as a list of PointSource, and shots as a list of such lists")
    times = None if keep is None else finite_array("keep", keep).ravel()
    if times is not None and ((times < 0) | (times > problem.end * (1 + 1e-12))).any():
        raise InputError(f"keep has times outside the run; give times from 0 to {problem.end:g}")
    folder = None if checkpoint is None else Path(checkpoint)
    heard = np.zeros((len(shots), 0), dtype=int)
    if problem.receivers is not None:
        fixed, heard = problem.receivers.laid_out(shots)
        problem = replace(problem, receivers=fixed) if problem.receivers.relative else problem
    task = Task(problem, Geometry(problem.mesh), shots, times, progress, folder, stopwatch, heard)
    return check_task(task)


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


def require_finite(solutions: Sequence[Solution]) -> None:
    for solution in solutions:
        figures = [solution.report.error_estimate or 0.0, *(solution.report.errors or {}).values()]
        traces = solution.traces.values if solution.traces else 0.0
        if not (np.isfinite(figures).all() and np.isfinite(traces).all()):
            raise SolveError("the results are not finite; rescale the data to moderate sizes")

"""The entry points: one problem, one method, one call."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lrnn_fenics.errors import AccuracyWarning, InputError, SolveError, TooLargeError, format_point
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.machine.parallel import reuse_freed_memory
from lrnn_fenics.methods.base import Method, Stopwatch, Task, keep_heard
from lrnn_fenics.methods.checks import check_task
from lrnn_fenics.methods.choice import Automatic, Forecast, forecasts
from lrnn_fenics.methods.harmonic.method import Harmonic
from lrnn_fenics.methods.registry import METHODS
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.solution import Solution, worst_estimate
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.sources import PointSource, finite_array

_MOST_NAMED = 8
# Warnings blame the first caller outside it.
_PACKAGE = (str(Path(__file__).parents[1]),)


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
        method: `Automatic()` by default.
        keep: The times at which the field is wanted afterwards; by default, all. With `keep=[]`
            only the traces are kept, and memory does not grow with the length of the run.
        progress: Show a bar on standard error once the run has taken a few seconds.
        checkpoint: A folder in which the causal or the harmonic method saves its state as it goes.
            A call that finds the state of the same run there carries on from it.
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
    method = Automatic() if method is None else method
    if not isinstance(method, NetworkMethod):
        raise InputError(f"method = {method!r} is not valid; give an instance, such as Causal()")
    task = checked_task(problem, shots, keep, progress, checkpoint, method)
    solutions = (
        _first_that_meets(task, method) if isinstance(method, Automatic) else _run(task, method)
    )
    warn_of_misses(solutions, method.tolerance)
    return solutions


def forecast(
    problem: Problem,
    shots: Sequence[Sequence[PointSource]],
    method: NetworkMethod,
    keep: ArrayLike | None,
) -> Forecast:
    """Check a request as a solve would, and say what would run and at what cost. Collective."""
    first = forecasts(checked_task(problem, shots, keep, False, None, method), method)[0]
    name = next(name for name, kind in METHODS.items() if isinstance(first.method, kind))
    return replace(first, name=name)


def _run(task: Task, method: NetworkMethod) -> list[Solution]:
    solutions = method.run(task)
    keep_heard(solutions, task)
    require_finite(solutions)
    return solutions


def _first_that_meets(task: Task, method: Automatic) -> list[Solution]:
    """Or else the best. Only its warnings are passed on."""
    results: list[tuple[list[Solution], list[warnings.WarningMessage]]] = []
    refusals = []
    for option in forecasts(task, method, costed=False):
        if results and option.is_last_resort:
            break
        try:
            with warnings.catch_warnings(record=True, action="always") as heard:
                is_causal = option.name == "causal"
                problem = task.problem.for_time_stepping() if is_causal else task.problem
                solutions = _run(task.of(problem), option.method)
        except TooLargeError as error:
            refusals.append(error)
            continue
        for solution in solutions:
            solution.report.diagnostics["choice"] = option.reason
        results.append((solutions, heard or []))
        if worst_estimate(solutions) <= method.tolerance and not heard:
            break
    if not results:
        raise refusals[0]
    solutions, heard = min(
        results, key=lambda r: (max(worst_estimate(r[0]), method.tolerance), len(r[1]))
    )
    for warning in heard:
        warnings.warn(warning.message, skip_file_prefixes=_PACKAGE)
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
        skip_file_prefixes=_PACKAGE,
    )


def checked_task(
    problem: Problem,
    shots: Sequence[Sequence[PointSource]],
    keep: ArrayLike | None,
    progress: bool,
    checkpoint: str | PathLike[str] | None,
    method: Method | None = None,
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
    if not isinstance(method, Automatic | Harmonic):
        problem = problem.for_time_stepping()
    heard = np.zeros((len(shots), 0), dtype=int)
    if problem.receivers is not None:
        fixed, heard = problem.receivers.laid_out(shots)
        problem = replace(problem, receivers=fixed) if problem.receivers.relative else problem
    task = Task(problem, Geometry(problem.mesh), shots, times, progress, folder, stopwatch, heard)
    return check_task(task)


def require_finite(solutions: Sequence[Solution]) -> None:
    for solution in solutions:
        figures = [solution.report.error_estimate or 0.0, *(solution.report.errors or {}).values()]
        traces = solution.traces.values if solution.traces else 0.0
        if not (np.isfinite(figures).all() and np.isfinite(traces).all()):
            raise SolveError("the results are not finite; rescale the data to moderate sizes")

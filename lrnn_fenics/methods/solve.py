"""The entry points: one problem, one method, one call."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lrnn_fenics.errors import NOTES, InputError, format_point, warn_of_accuracy
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.machine.memory import reuse_freed_memory
from lrnn_fenics.machine.store import keeping_checkpoints
from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.methods.automatic import Automatic
from lrnn_fenics.methods.base import Attempt, Method
from lrnn_fenics.methods.checks import check_task
from lrnn_fenics.methods.diagnosis import narrow_data, rough_data
from lrnn_fenics.methods.driver import Option, drive, first_affordable
from lrnn_fenics.methods.plan import plan_of
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.solution import Solution
from lrnn_fenics.methods.task import Shots, Stopwatch, Task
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
        method: `Automatic()` by default.
        keep: The times at which the field is wanted afterwards; by default, all. With `keep=[]`
            only the traces are kept, and memory does not grow with the length of the run.
        progress: Show a bar on standard error once the run has taken a few seconds.
        checkpoint: A folder in which the causal or the harmonic method saves its state as it goes.
            A call that finds the state of the same run there carries on from it. The state is
            removed when the call returns.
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
    task = checked_task(problem, shots, method.tolerance, keep)
    folder = None if checkpoint is None else Path(checkpoint)
    with keeping_checkpoints():  # The warning of a miss may have been made an error.
        return solve_task(replace(task, progress=progress, checkpoint=folder), method)


def solve_task(task: Task, method: Method) -> list[Solution]:
    """Plan, solve, and warn if the tolerance is missed. Collective."""
    solutions = drive(task, _options(task, method)).solutions
    warn_of_misses(solutions, task.tolerance)
    return solutions


def preview(task: Task, method: Method) -> tuple[Option, Attempt]:
    """What `solve_task` would run first, with every warning that is known already. Collective."""
    option, attempt = first_affordable(task, _options(task, method))
    for message in (*attempt.cautions, *attempt.risks, *rough_data(task.analysis)):
        warn_of_accuracy(message)
    if not attempt.cost.fits:
        remedy = narrow_data(task.analysis) or attempt.remedy
        warnings.warn(f"{attempt.what} {attempt.cost.shortage}; {remedy}", stacklevel=2)
    return option, attempt


def _options(task: Task, method: Method) -> Sequence[Option]:
    plan = plan_of(task, method)
    for note in plan.notes if task.geometry.comm.rank == 0 else ():
        NOTES.warning(note)
    return plan.options


def checked_task(problem: Problem, shots: Shots, tolerance: float, keep: ArrayLike | None) -> Task:
    """Start the clock, and check a request. Collective."""
    stopwatch = Stopwatch()
    reuse_freed_memory()
    if not isinstance(problem, Problem):
        raise InputError(f"problem = {problem!r} is not valid; give a Problem")
    problem = problem.as_it_is_now()
    if not shots or not all(
        isinstance(shot, Sequence) and all(isinstance(source, PointSource) for source in shot)
        for shot in shots
    ):
        raise InputError("sources come as a list of PointSource, and shots as a list of such lists")
    times = None if keep is None else finite_array("keep", keep).ravel()
    if times is not None and ((times < 0) | (times > problem.end * (1 + 1e-12))).any():
        raise InputError(f"keep has times outside the run; give times from 0 to {problem.end:g}")
    channels = np.zeros((len(shots), 0), dtype=int)
    if problem.receivers is not None:
        fixed, channels = problem.receivers.laid_out(shots)
        problem = replace(problem, receivers=fixed) if problem.receivers.relative else problem
    sources = [source for shot in shots for source in shot]
    analysis = Analysis(problem, Geometry(problem.mesh), sources, tolerance)
    return check_task(Task(analysis, shots, channels, times, stopwatch))


def warn_of_misses(solutions: Sequence[Solution], tolerance: float) -> None:
    """Name the receivers whose estimates exceed the tolerance, the likely cause and the remedy."""
    estimates = np.array([solution.report.error_estimate or 0.0 for solution in solutions])
    if estimates.max() <= tolerance:
        return
    shot = int(estimates.argmax())
    where = _worst_receivers(solutions[shot], tolerance)
    if len(solutions) > 1:
        missed = np.count_nonzero(estimates > tolerance)
        where += f", in shot {shot + 1} of {len(solutions)} ({missed} shots miss)"
    message = (
        f"the estimated error {estimates.max():.1e} exceeds the tolerance {tolerance:g}{where}"
    )
    diagnostics = solutions[shot].report.diagnostics
    if "obstacle" in diagnostics:
        message += f"; this is the best result so far, as {diagnostics['obstacle']}"
    warn_of_accuracy(f"{message}; {diagnostics['advice']}")


def _worst_receivers(solution: Solution, tolerance: float) -> str:
    if solution.traces is None or solution.report.trace_estimates is None:
        return ""
    estimates = np.array(solution.report.trace_estimates)
    worst = (
        f"r{estimates.argmax()} at {format_point(solution.traces.positions[estimates.argmax()])}"
    )
    names = [f"r{index}" for index in np.flatnonzero(estimates > tolerance)]
    if len(names) == 1:
        return f" at receiver {worst}"
    listed = ", ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        listed += f" and {len(names) - _MOST_NAMED} more"
    return f" at receivers {listed}, worst at {worst}"

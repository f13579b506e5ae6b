"""The error of a published scheme, measured against the causal method on the same mesh.

Jumps and residuals do not tell it: least squares makes both small, even where that leaves a smooth
error a hundred times their size. The causal method shares no form with these schemes, and is much
the cheaper. Its own estimate, which has the echoes from absorbing sides, is added.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lrnn_fenics.errors import AccuracyWarning, SolveError, TooLargeError
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.methods.causal.method import Causal
from lrnn_fenics.methods.driver import drive_attempts
from lrnn_fenics.methods.estimates.model import with_floor
from lrnn_fenics.methods.published import tuning
from lrnn_fenics.methods.solution import Solution, internals
from lrnn_fenics.methods.task import Stopwatch, Task

_ADVICE = "use more cells and slabs, a larger width, or the causal method"


def add_estimates(task: Task, solutions: Sequence[Solution]) -> None:
    """Fill in each report's estimates."""
    if task.problem.exact is not None and task.problem.receivers is None:
        # The exact solution is a better reference, and costs nothing more.
        for report in (solution.report for solution in solutions):
            assert report.errors is not None
            report.error_estimate = report.errors["l2"]
            report.diagnostics["advice"] = _ADVICE
        return
    try:
        for share in tuning.REFERENCE_SHARES[task.geometry.dim]:
            parts = _compare(
                task, solutions, np.clip(share * task.tolerance, *tuning.REFERENCE_RANGE)
            )
            if all(gaps.max() > tuning.CLEAR_GAP * doubts.max() for gaps, doubts in parts):
                break
    except (SolveError, TooLargeError) as error:
        warnings.warn(
            f"the error could not be estimated, since the causal method failed on this mesh "
            f"({error}); compare with a run on smaller cells",
            AccuracyWarning,
            stacklevel=2,
        )
        return
    for solution, (gaps, doubts) in zip(solutions, parts, strict=True):
        report = solution.report
        estimates = np.hypot(gaps, doubts)
        report.error_estimate = float(estimates.max())
        report.diagnostics["advice"] = _ADVICE
        report.trace_estimates = estimates.tolist() if solution.traces else None


def _compare(
    task: Task, solutions: Sequence[Solution], tolerance: float
) -> list[tuple[Floats, Floats]]:
    """For each shot, its relative differences from a reference, and that one's own estimates."""
    count = 0 if task.problem.receivers else tuning.FIELD_TIMES
    # Irrational steps fall at a different place in each slab.
    times = task.problem.end * (np.arange(count) + np.arange(1, count + 1) * np.sqrt(2) % 1) / count
    quiet = replace(task, keep=times, progress=False, stopwatch=Stopwatch())
    quiet = quiet.changed(replace(task.problem, exact=None), tolerance=float(tolerance))
    causal = Causal(tolerance=quiet.tolerance)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        references = drive_attempts(
            quiet, causal.name, lambda: causal.first_attempt(quiet)
        ).solutions
    parts = []
    for solution, reference in zip(solutions, references, strict=True):
        ours, theirs = (_readings(s, times) for s in (solution, reference))
        sizes = np.linalg.norm(theirs, axis=0)
        report = reference.report
        sizes = with_floor(sizes, sizes.max())
        doubts = np.array(report.trace_estimates or [report.error_estimate or 0.0])
        parts.append((np.linalg.norm(ours - theirs, axis=0) / sizes, doubts))
    return parts


def _readings(solution: Solution, times: Floats) -> Floats:
    """The traces; or one column, whose norm is in proportion to the field's."""
    if solution.traces:
        return solution.traces.values
    geometry, field = internals(solution)
    cells = np.arange(geometry.owned)
    rule = geometry.cell_rule(cells, tuning.FIELD_POINTS[geometry.dim])
    points = rule.points.reshape(-1, geometry.dim)
    values = field.sample(times, np.repeat(cells, rule.points.shape[1]), points)
    return (values * np.sqrt(rule.weights.ravel())).reshape(-1, 1)

"""Solve, estimate and refine, for any method, while that pays and can be afforded."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lrnn_fenics.errors import (
    NOTES,
    CollectiveMemoryError,
    SolveError,
    TooLargeError,
    warn_of_accuracy,
)
from lrnn_fenics.machine.store import discard
from lrnn_fenics.machine.threads import blas_threads
from lrnn_fenics.methods.base import Attempt, Result
from lrnn_fenics.methods.cost import Cost, duration
from lrnn_fenics.methods.diagnosis import narrow_data
from lrnn_fenics.methods.solution import Solution, worst_estimate
from lrnn_fenics.methods.task import Task

MOST_ATTEMPTS = 4
# A method is refined while each attempt gains this factor, or is within so many tolerances.
_WORTHWHILE_GAIN = 1.3
_NEAR_MISS = 3.0
# Seconds. A longer attempt is announced.
_LONG = 20.0
# A further attempt that takes over so many seconds, and so many times all before it, is left to
# the user, whom the warning tells of it.
_LONGEST_RETRY = 600.0
_LARGEST_GROWTH = 10.0


@dataclass(frozen=True)
class Option:
    """One way to do a task.

    Attributes:
        name: That of its method.
        first_attempt: Builds its mesh, if it has one of its own, and prepares that. Collective.
        forecast: Its cost, for which no mesh is built. Collective the first time.
        reason: Why it was chosen; None if it was named.
        is_last_resort: It is to run only if those before it give no result at all.
    """

    name: str
    first_attempt: Callable[[Task], Attempt]
    forecast: Callable[[], Cost]
    reason: str | None = None
    is_last_resort: bool = False


def drive(task: Task, options: Sequence[Option]) -> Result:
    """The first result that meets the tolerance, or else the best. Collective.

    If a further attempt cannot be afforded or fails, the advice of the best result says so.
    """
    with blas_threads(1):
        return _Driver(task, is_alone=len(options) == 1).run(options)


def drive_attempts(task: Task, name: str, first_attempt: Callable[[], Attempt]) -> Result:
    """The same for one method, with no plan."""
    return drive(task, [Option(name, lambda _: first_attempt(), lambda: first_attempt().cost)])


def first_affordable(task: Task, options: Sequence[Option]) -> tuple[Option, Attempt]:
    """The attempt that `drive` would start with; or if none fits, the first. Collective."""
    prepared = []
    refusals = []
    for option in options:
        try:
            with blas_threads(1):
                attempt = option.first_attempt(task)
                if not attempt.cost.fits and attempt.cheaper:
                    attempt = attempt.cheaper()
        except TooLargeError as error:
            refusals.append(error)
            continue
        if attempt.cost.fits:
            return option, attempt
        prepared.append((option, attempt))
        if not any(other.forecast().fits for other in options if other is not option):
            break
    if not prepared:
        raise refusals[0]
    return prepared[0]


@dataclass(frozen=True)
class _Outcome:
    """An option's latest result."""

    result: Result
    cautions: Sequence[str]


class _Driver:
    """With an option that `is_alone`, no other can make its cautions needless."""

    def __init__(self, task: Task, is_alone: bool) -> None:
        self._task = task
        self._is_alone = is_alone
        self._outcomes: dict[str, _Outcome] = {}
        self._costs: list[Cost] = []
        self._checkpoints: list[Path] = []

    def run(self, options: Sequence[Option]) -> Result:
        obstacles: list[Exception] = []
        for option in options:
            if self._outcomes and (option.is_last_resort or self._is_done()):
                break
            try:
                self._refine(option, is_fallback=option is not options[0])
            except (TooLargeError, SolveError, ImportError, MemoryError) as error:
                if not self._can_go_on_after(error):
                    raise
                # Its traceback holds the arrays of the attempt that failed.
                obstacles.append(type(error)(*error.args) if _is_ours(error) else MemoryError())
        if not self._outcomes:
            raise obstacles[0]
        return self._finish(obstacles)

    def _can_go_on_after(self, error: Exception) -> bool:
        if isinstance(error, SolveError | ImportError):
            return bool(self._outcomes)
        # Otherwise the other ranks do not know, and wait for this one.
        return _is_ours(error) or self._task.geometry.comm.size == 1

    def _refine(self, option: Option, is_fallback: bool) -> None:
        if is_fallback:  # Before it builds a mesh.
            self._admit(option.forecast(), f"the {option.name} method", "")
        attempt: Attempt | None = option.first_attempt(self._task)
        assert attempt is not None
        cautions = attempt.cautions
        for caution in cautions if self._is_alone else ():
            warn_of_accuracy(caution)
        to_beat = np.inf
        for number in range(1, MOST_ATTEMPTS + 1):
            result = self._solve(attempt)
            self._record(option, number, result, cautions)
            if number == MOST_ATTEMPTS or (result.error >= to_beat and not result.has_new_remedy):
                return
            to_beat = max(_NEAR_MISS * self._task.tolerance, result.error / _WORTHWHILE_GAIN)
            if (attempt := result.refined()) is None:
                return

    def _solve(self, attempt: Attempt) -> Result:
        try:
            self._admit(attempt.cost, attempt.what, attempt.remedy)
            self._announce(attempt)
            return attempt.solve()
        except TooLargeError:
            if attempt.cheaper is None:
                raise
        return self._solve(attempt.cheaper())

    def _admit(self, cost: Cost, what: str, remedy: str) -> None:
        if not cost.fits:
            complaint = f"{what} {cost.shortage}"
            if not self._outcomes:
                complaint += f"; {narrow_data(self._task.analysis) or remedy}"
            raise TooLargeError(complaint)
        so_far = sum(earlier.seconds for earlier in self._costs)
        if self._outcomes and cost.seconds > max(_LONGEST_RETRY, _LARGEST_GROWTH * so_far):
            raise TooLargeError(f"{what} would take about {duration(cost.seconds)}")

    def _announce(self, attempt: Attempt) -> None:
        """If it is long, or needs much more memory than was said before."""
        cost = attempt.cost
        has_grown = cost.peak > 1.25 * max((each.peak for each in self._costs), default=np.inf)
        if self._task.geometry.comm.rank == 0:
            is_news = cost.seconds > _LONG or (has_grown and self._task.progress)
            again = "to lower the error, " if self._outcomes else ""
            level = logging.WARNING if is_news else logging.INFO
            NOTES.log(level, "%s%s should take %s", again, attempt.what, cost, extra={"cost": cost})
        self._costs.append(cost)

    def _record(self, option: Option, number: int, result: Result, cautions: Sequence[str]) -> None:
        for solution, channels in zip(result.solutions, self._task.channels, strict=True):
            _keep_channels(solution, channels, self._task)
            _require_finite(solution)
            solution.report.diagnostics["attempts"] = number
            if option.reason:
                solution.report.diagnostics["choice"] = option.reason
        self._checkpoints += result.checkpoints
        self._outcomes[option.name] = _Outcome(result, cautions)

    def _shortfall(self, outcome: _Outcome) -> tuple[float, int]:
        estimate = worst_estimate(outcome.result.solutions)
        return max(0.0, estimate - self._task.tolerance), len(outcome.cautions)

    def _is_done(self) -> bool:
        return any(self._shortfall(outcome) == (0, 0) for outcome in self._outcomes.values())

    def _finish(self, obstacles: Sequence[Exception]) -> Result:
        best = min(self._outcomes.values(), key=self._shortfall)
        for caution in () if self._is_alone else best.cautions:
            warn_of_accuracy(caution)
        seconds = self._task.stopwatch.seconds()
        forecast = {
            "seconds": sum(cost.seconds for cost in self._costs),
            "bytes": max(cost.peak for cost in self._costs),
        }
        for report in (solution.report for solution in best.result.solutions):
            report.seconds = dict(seconds)
            report.diagnostics["forecast"] = dict(forecast)
            if obstacles and (report.error_estimate or 0) > self._task.tolerance:
                report.diagnostics["obstacle"] = _in_words(obstacles[0])
        self._task.geometry.comm.Barrier()
        discard(self._checkpoints)
        return best.result


def _is_ours(error: Exception) -> bool:
    """Such errors are raised on all ranks."""
    return isinstance(error, TooLargeError | SolveError | ImportError | CollectiveMemoryError)


def _in_words(obstacle: Exception) -> str:
    if isinstance(obstacle, MemoryError):
        return "another attempt ran out of memory"
    return f"another attempt was given up ({obstacle})"


def _keep_channels(solution: Solution, channels: np.ndarray, task: Task) -> None:
    """Leave a shot the traces of its own receivers."""
    traces = solution.traces
    report = solution.report
    if traces is None or task.problem.receivers is None:
        return
    if np.array_equal(traces.positions, task.problem.receivers.positions[channels]):
        return
    solution.traces = replace(
        traces, positions=traces.positions[channels], values=traces.values[:, channels]
    )
    if report.trace_estimates is not None:
        report.trace_estimates = [report.trace_estimates[index] for index in channels]
        report.error_estimate = max(report.trace_estimates)


def _require_finite(solution: Solution) -> None:
    figures = [solution.report.error_estimate or 0.0, *(solution.report.errors or {}).values()]
    traces = solution.traces.values if solution.traces else 0.0
    if not (np.isfinite(figures).all() and np.isfinite(traces).all()):
        raise SolveError("the results are not finite; rescale the data to moderate sizes")

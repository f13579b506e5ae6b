"""Finding the rock that explains recorded traces."""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lrnn_fenics.errors import InputError
from lrnn_fenics.inversion.comparison import Comparison
from lrnn_fenics.inversion.data.inspected import Inspected
from lrnn_fenics.inversion.data.selection import selected
from lrnn_fenics.inversion.descent import descend
from lrnn_fenics.inversion.identity import Identity
from lrnn_fenics.inversion.iterates import Iterates, State, Step
from lrnn_fenics.inversion.misfit import checked_data, where_observed
from lrnn_fenics.inversion.observed import Observed
from lrnn_fenics.inversion.progress import ProgressLog
from lrnn_fenics.inversion.screening import screened
from lrnn_fenics.inversion.settings import Inversion
from lrnn_fenics.inversion.simulation import (
    Simulation,
    checked_traces,
    lengthened,
    unchecked_traces,
)
from lrnn_fenics.inversion.stages import Stage, stage_frequencies
from lrnn_fenics.inversion.variables import Scales, Unknown, Variables, typical_speed
from lrnn_fenics.inversion.variation import TotalVariation
from lrnn_fenics.inversion.verdict import Fit, warn_of_the_result, warn_of_the_start
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.threads import blas_threads

# Where over this part of a stage's data is filled in, that is done anew after so many iterations.
_MUCH_UNSEEN = 0.2
_ITERATIONS_FOR_A_FILLING = 4


@dataclass(frozen=True)
class Inverted:
    """What `invert` found.

    Attributes:
        parameters: The values of those that varied.
        initial_misfit: That of the whole traces, as `misfit` gives it, at the start. If the
            wavelets are estimated, it is with those, and of the good traces.
        misfit: The same at the end. Both come from runs whose error was checked.
        history: The stages' own misfits.
        resumed: How many of the iterations were found in the checkpoint.
        fit: How much of the data is explained, with which sources.
    """

    parameters: dict[str, Floats]
    initial_misfit: float
    misfit: float
    history: list[Step]
    resumed: int
    fit: Fit | None = None


def invert(
    simulation: Simulation,
    observed: Observed | ArrayLike,
    settings: Inversion | None = None,
    *,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
) -> Inverted:
    """Fit the rock to the data, from low frequencies to high. Collective.

    Args:
        simulation: Its problem's rock is the start.
        observed: In an array (shots, times, receivers), traces that are all 0 count as dead.
        progress: Print a line now and then on standard error.
        checkpoint: A folder for every iterate. A call that finds there those of the same problem,
            data and settings carries on from the last.
    """
    settings = Inversion() if settings is None else settings
    if not isinstance(simulation, Simulation) or not isinstance(settings, Inversion):
        raise InputError("invert takes a Simulation, the data and an Inversion; give it those")
    given = checked_data(simulation, observed)
    comm = simulation.problem.mesh.comm
    simulation = simulation.to_tolerance(settings.tolerance)
    unknowns = [Unknown.of(simulation, name, settings) for name in settings.parameters]
    start = {unknown.name: unknown.start for unknown in unknowns}
    log = ProgressLog(shown=progress and comm.rank == 0)
    observed = selected(simulation, replace(given, remarks=[]), settings)

    iterates = state = None
    if checkpoint is not None:
        identity = Identity(simulation, given, settings, unknowns)
        iterates = Iterates(Path(checkpoint), identity, comm)
        state = iterates.found
    inspected = Inspected.of(simulation, observed, settings)
    simulation = lengthened(simulation, by=inspected.lead)
    traces = checked_traces(simulation, start)
    data = screened(inspected, traces, settings)
    state = state or State(start, inspected.window.band.tops.tolist(), data.damping)
    data = replace(data, damping=state.damping, remarks=[*observed.remarks, *data.remarks])
    for remark in data.remarks:
        log.note(remark)
    if iterates is not None:
        doing = f"resuming at iteration {state.iteration} from" if iterates.found else None
        log(f"{doing or 'saving iterates in'} {iterates.folder}")
    first = Comparison.of(data, traces)
    initial_misfit = _whole_misfit(first, traces, observed)
    warn_of_the_start(first, state.frequencies[0])

    resumed = state.iteration
    if not state.is_over:
        _Descent(simulation, settings, unknowns, state, iterates, log).run(first)
    traces = checked_traces(simulation, state.rock)
    last = Comparison.of(data, traces)
    fit = Fit.of(simulation, first, last)
    warn_of_the_result(fit, settings.tolerance)
    found = {
        u.name: np.where(u.is_valid, state.rock[u.name], simulation.parameter(u.name))
        for u in unknowns
    }
    return Inverted(
        parameters=found,
        initial_misfit=initial_misfit,
        misfit=_whole_misfit(last, traces, observed),
        history=state.history,
        resumed=resumed,
        fit=fit,
    )


def _whole_misfit(comparison: Comparison, traces: Floats, observed: Observed) -> float:
    data = comparison.data
    if data.inspected.source == "estimate":
        residual = (comparison.modelled - data.traces.values) * data.window.known
    else:
        residual = where_observed(traces, observed) - observed.values
    return data.traces.interval / 2 * float(np.vdot(residual, residual))


@dataclass(frozen=True)
class _Descent:
    """The stages, one after another. They change `state`."""

    simulation: Simulation
    settings: Inversion
    unknowns: list[Unknown]
    state: State
    iterates: Iterates | None
    log: ProgressLog

    def run(self, start: Comparison) -> None:
        state = self.state
        speed = typical_speed(self.simulation.problem)
        stages = len(state.frequencies)
        comparison = start
        compared_at = 0
        for number in range(state.history[-1].stage if state.history else 1, stages + 1):
            scales = Scales(state.frequencies[number - 1], speed)
            # What a stage that stalls leaves unused goes to the next.
            last_iteration = -(-self.settings.iterations * number // stages)
            has_stalled = False
            while state.iteration < last_iteration and not has_stalled:
                if compared_at != state.iteration:
                    traces = unchecked_traces(self.simulation, state.rock)
                    comparison = Comparison.of(start.data, traces)
                    compared_at = state.iteration
                has_stalled = not self._descend(number, scales, comparison, last_iteration)
            if state.history:
                self._report()
        state.is_over = True
        self._save()

    def _descend(self, number: int, scales: Scales, comparison: Comparison, until: int) -> bool:
        """Whether it took all the iterations that it was given."""
        state = self.state
        settings = self.settings
        stage = Stage(
            self.simulation,
            comparison,
            frequencies=stage_frequencies(scales.frequency, comparison.data.window.band.low),
            rock=state.rock,
            is_robust=settings.misfit == "robust",
        )
        if stage.unseen > _MUCH_UNSEEN:
            until = min(until, state.iteration + _ITERATIONS_FOR_A_FILLING)
        depths = _station_depths(self.simulation)
        variables = Variables(self.unknowns, state.rock, settings, scales, depths)
        penalty = TotalVariation(self.unknowns, settings.total_variation, scales)

        def visit(rock: dict[str, Floats], value: float, is_new: bool) -> None:
            if is_new or not state.history or state.history[-1].stage != number:
                state.rock = rock
                iteration = state.iteration + 1 if is_new else state.iteration
                state.history.append(Step(iteration, number, scales.frequency, float(value)))
                self._save()
            if is_new and self.log.is_due():
                self._report()

        with blas_threads(1):
            descend(stage, penalty, variables, until - state.iteration, visit)
        return state.iteration == until

    def _save(self) -> None:
        if self.iterates is not None:
            self.iterates.save(self.state)

    def _report(self) -> None:
        state = self.state
        self.log(_status_line(state.history, len(state.frequencies), self.settings.iterations))


def _status_line(history: list[Step], stages: int, iterations: int) -> str:
    last = history[-1]
    first = next(step for step in history if step.stage == last.stage)
    return (
        f"iteration {last.iteration} of {iterations}, stage {last.stage} of {stages}, frequencies "
        f"to {last.frequency:.3g}: relative misfit from {first.misfit:.2e} to {last.misfit:.2e}"
    )


def _station_depths(simulation: Simulation) -> Floats:
    assert simulation.problem.receivers is not None
    sources = [source.position[-1] for shot in simulation.shots for source in shot]
    stations, _ = simulation.problem.receivers.laid_out(simulation.shots)
    return np.unique(np.append(stations.positions[:, -1], sources))

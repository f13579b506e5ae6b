"""Finding the rock that explains recorded traces."""

import hashlib
import sys
import time
import warnings
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lrnn_fenics.errors import AccuracyWarning, InputError
from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.inversion.descent import descend
from lrnn_fenics.inversion.iterates import Iterates, State, Step
from lrnn_fenics.inversion.misfit import checked_data, misfit
from lrnn_fenics.inversion.observed import Observed
from lrnn_fenics.inversion.settings import Inversion
from lrnn_fenics.inversion.simulation import Simulation
from lrnn_fenics.inversion.stages import Stage, stage_exponents, stage_frequencies
from lrnn_fenics.inversion.variables import Unknown, Variables
from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.machine.threads import blas_threads
from lrnn_fenics.problem.problem import Problem

# Seconds between lines of progress within a stage, on a terminal and in a log.
_PAUSES = {True: 2.0, False: 60.0}


@dataclass(frozen=True)
class Inverted:
    """What `invert` found.

    Attributes:
        parameters: The values of those that varied.
        initial_misfit: That of the whole traces, as `misfit` gives it, at the start.
        misfit: The same at the end. Both come from runs whose error was checked.
        history: The stages' own misfits.
        resumed: How many of the iterations were found in the checkpoint.
    """

    parameters: dict[str, Floats]
    initial_misfit: float
    misfit: float
    history: list[Step]
    resumed: int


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
    observed = checked_data(simulation, observed)
    comm = simulation.problem.mesh.comm
    simulation = simulation.to_tolerance(settings.tolerance)
    unknowns = [Unknown.of(simulation, name, settings) for name in settings.parameters]
    start = {unknown.name: unknown.start for unknown in unknowns}
    tops = stage_frequencies(simulation, observed, settings)
    log = _ProgressLog(shown=progress and comm.rank == 0)

    def whole_misfit(rock: dict[str, Floats]) -> float:
        # A simulation of its own chooses and checks its spaces afresh, and then frees them.
        return misfit(simulation.to_tolerance(settings.tolerance), observed, at=rock).value

    iterates = state = None
    if checkpoint is not None:
        probes = stage_exponents(tops[0], settings.damping, simulation.problem.end)[-1:]
        response = simulation.at_frequencies(probes, **start).spectra(**start)
        digest = _digest(unknowns, observed, tops, settings)
        iterates = Iterates(Path(checkpoint), digest, response, comm)
        state = iterates.found
        doing = f"resuming at iteration {state.iteration} from" if state else "saving iterates in"
        log(f"{doing} {iterates.folder}")
    state = state or State(start, [whole_misfit(start)])
    resumed = state.iteration

    def visit(number: int, rock: dict[str, Floats], value: float, is_new: bool) -> None:
        assert state is not None
        if is_new or not state.history or state.history[-1].stage != number:
            state.rock = rock
            iteration = state.iteration + 1 if is_new else state.iteration
            state.history.append(Step(iteration, number, float(tops[number - 1]), float(value)))
            if iterates is not None:
                iterates.save(state)
        if is_new and log.is_due():
            log(_status_line(state.history, len(tops), settings.iterations))

    if len(state.misfits) == 1:
        speed = _typical_speed(simulation.problem)
        depths = _station_depths(simulation)
        first_stage = state.history[-1].stage if state.history else 1
        for number in range(first_stage, len(tops) + 1):
            # What a stage that stalls leaves unused goes to the next.
            last_iteration = -(-settings.iterations * number // len(tops))
            share = last_iteration - state.iteration
            if share > 0:
                top = tops[number - 1]
                stage = Stage(
                    simulation, observed, highest=top, damping=settings.damping, rock=state.rock
                )
                variables = Variables(
                    unknowns=unknowns,
                    rock=state.rock,
                    settings=settings,
                    frequency=top,
                    speed=speed,
                    depths=depths,
                )
                with blas_threads(1):
                    descend(stage, variables, share, partial(visit, number))
                log(_status_line(state.history, len(tops), settings.iterations))
        state.misfits.append(whole_misfit(state.rock))
        if iterates is not None:
            iterates.save(state)

    before, after = state.misfits
    if after > before and after > settings.tolerance**2 * _energy(observed, simulation.times):
        warnings.warn(
            f"the misfit of the whole traces rose, from {before:.3g} to {after:.3g}; start from "
            "lower frequencies or a better model, take more iterations, or check the wavelet",
            AccuracyWarning,
            stacklevel=2,
        )
    found = {
        u.name: np.where(u.is_valid, state.rock[u.name], simulation.parameter(u.name))
        for u in unknowns
    }
    return Inverted(
        parameters=found,
        initial_misfit=before,
        misfit=after,
        history=state.history,
        resumed=resumed,
    )


class _ProgressLog:
    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._last_line = ""
        self._start = self._last_time = time.monotonic()

    def is_due(self) -> bool:
        return self._shown and time.monotonic() - self._last_time > _PAUSES[sys.stderr.isatty()]

    def __call__(self, line: str) -> None:
        if self._shown and line != self._last_line:
            self._last_time = time.monotonic()
            self._last_line = line
            print(f"[{self._last_time - self._start:4.0f} s] {line}", file=sys.stderr, flush=True)


def _status_line(history: list[Step], stages: int, iterations: int) -> str:
    last = history[-1]
    first = next(step for step in history if step.stage == last.stage)
    return (
        f"iteration {last.iteration} of {iterations}, stage {last.stage} of {stages}, frequencies "
        f"to {last.frequency:.3g}: relative misfit from {first.misfit:.2e} to {last.misfit:.2e}"
    )


def _energy(observed: Observed, times: Floats) -> float:
    """The misfit of silence."""
    return float(times[1] / 2 * np.vdot(observed.values, observed.values))


def _typical_speed(problem: Problem) -> float:
    """The lower quartile over the cells, since slow rock has the finest detail. Collective."""
    geometry = Geometry(problem.mesh)
    cells = np.arange(geometry.owned)
    speeds = problem.coefficients(geometry.centres[cells, None], cells).speed.ravel()
    return float(np.quantile(np.concatenate(geometry.comm.allgather(speeds)), 0.25))


def _station_depths(simulation: Simulation) -> Floats:
    assert simulation.problem.receivers is not None
    sources = [source.position[-1] for shot in simulation.shots for source in shot]
    stations, _ = simulation.problem.receivers.laid_out(simulation.shots)
    return np.unique(np.append(stations.positions[:, -1], sources))


def _digest(unknowns: list[Unknown], observed: Observed, tops: Floats, settings: Inversion) -> str:
    numbers = [settings.iterations, settings.depth_scaling, settings.damping, settings.tolerance]
    arrays = [observed.values, observed.live, tops, numbers, settings.smoothing]
    arrays += [part for u in unknowns for part in (u.start, u.free, u.bounds)]
    digest = hashlib.sha256(repr((settings.parameters, observed.values.shape)).encode())
    for array in arrays:
        digest.update(np.asarray(array, dtype=float).tobytes())
    return digest.hexdigest()

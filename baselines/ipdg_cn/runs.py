"""The marches of all shots, and the second ones that estimate their errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ipdg_cn.estimate import field_errors, second_march, trace_errors
from ipdg_cn.forms import Matrices
from ipdg_cn.loads import StepLoads
from ipdg_cn.march import TimeStepping
from ipdg_cn.options import warn_of_unused
from ipdg_cn.probes import ProbeRecord, Probes
from ipdg_cn.space import Space
from ipdg_cn.stepper import Stepper
from ipdg_cn.tuning import FIELD_TIMES, SECOND_RESIDUAL, SIMPLEX_DISPERSION
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.estimates.model import ModelErrors, with_floor
from lrnn_fenics.methods.task import Stopwatch, Task
from lrnn_fenics.problem.sources import PointSource


class Runs:
    """One set of matrices serves them all. Collective."""

    def __init__(self, task: Task, space: Space, penalty: float, options: dict[str, Any]) -> None:
        self._task = task
        self._space = space
        self._options = options
        problem = task.problem
        self._matrices = Matrices(task.analysis, space, penalty, task.stopwatch)
        with task.stopwatch("assembly"), collective(task.geometry.comm):
            self._loads = StepLoads(problem, space, self._matrices.penalties, self._matrices.unit)
        if (receivers := problem.receivers) is not None:
            self._probes = Probes.at_points(
                space, receivers.positions, receivers.times(problem.end)
            )
        else:
            self._probes = Probes.over_field(space, problem.end)
        with task.stopwatch("estimate"):
            self._model = ModelErrors(task.analysis, self._matrices.points_per_axis, interval=None)
            # Three times as often as the highest frequency needs.
            count = FIELD_TIMES + int(task.analysis.highest_frequency * problem.end)
            times = np.linspace(0, problem.end, count)
            sides = self._model.side_probes
            self._sides = [Probes.at_points(space, sides, times)] if len(sides) else []

    def solve(self, steps: int) -> tuple[list[TimeStepping], list[int]]:
        """Each shot's march, and the Krylov iterations that it took."""
        task = self._task
        problem = self._task.problem
        with task.stopwatch("assembly"):
            stepper = Stepper(self._matrices, problem.end / steps, self._options)
            stepper.require_stability()
        warn_of_unused(self._options)
        probes = [self._probes, *self._sides]
        marches = []
        iterations = []
        for shot in task.shots:
            march = TimeStepping(self._space, probes, problem.end, steps, task.keep, problem.exact)
            stepper.iterations = 0
            march.run(stepper, self._loads, shot, task.stopwatch, task.progress)
            marches.append(march)
            iterations.append(stepper.iterations)
        stepper.close()
        return marches, iterations

    def estimate(self, marches: Sequence[TimeStepping], steps: int) -> list[Floats]:
        """For each shot, the relative errors in phase, in cells, from echoes and from unseen rock.

        They have shape (4, receivers), or (4, 1) for the field. This spoils the matrices.
        """
        task = self._task
        geometry = self._task.geometry
        steps, gain = second_march(steps)
        on_simplices = SIMPLEX_DISPERSION[geometry.dim] if geometry.reference.is_simplex else 1.0
        self._matrices.burden_highest_modes(gain * on_simplices)
        stepper = Stepper(self._matrices, task.problem.end / steps, self._options)
        errors = []
        stepper.relax(SECOND_RESIDUAL * task.tolerance / steps)
        for shot, channels, march in zip(task.shots, task.channels, marches, strict=True):
            second = TimeStepping(self._space, [self._probes], task.problem.end, steps, np.zeros(0))
            second.run(stepper, self._loads, shot, Stopwatch(), task.progress)
            pair = (march.records[0], second.records[0])
            sides = march.records[1:]
            rock = self._model.unseen_rock(shot)
            shares = self._model.shares
            if shares is None:
                sizes, *parts = trace_errors(*pair, gain)[:, channels]
                parts += [self._echo_sizes(shot, channels, sides), rock[channels] * sizes]
            else:
                volumes = self._space.volumes[self._probes.cells]
                sizes, *parts = field_errors(*pair, gain, volumes, geometry.comm)
                echoes = self._echo_sizes(shot, np.arange(len(shares)), sides)
                parts += list(np.sqrt(np.square([echoes, rock * sizes]) @ shares**2)[:, None])
            errors.append(np.stack(parts) / with_floor(sizes, sizes.max()))
        stepper.close()
        return errors

    def _echo_sizes(
        self, shot: Sequence[PointSource], channels: Ints, sides: list[ProbeRecord]
    ) -> Floats:
        if not sides:
            return np.zeros(len(channels))
        return self._model.echoes(shot, channels, sides[0].probes.times, sides[0].traces())

    def close(self) -> None:
        self._matrices.close()

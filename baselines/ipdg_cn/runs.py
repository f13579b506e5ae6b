"""The marches of all shots, and the second ones that estimate their errors."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ipdg_cn.estimate import field_errors, second_march, trace_errors
from ipdg_cn.forms import Matrices
from ipdg_cn.loads import Loads
from ipdg_cn.march import March
from ipdg_cn.options import warn_of_unused
from ipdg_cn.probes import Probes, Record
from ipdg_cn.settings import Settings
from ipdg_cn.space import Space
from ipdg_cn.stepper import Stepper
from ipdg_cn.tuning import FIELD_TIMES, SECOND_RESIDUAL, SIMPLEX_DISPERSION
from lrnn_fenics.geometry.layer import DampingLayer
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.base import Stopwatch, Task
from lrnn_fenics.methods.causal.estimate.echoes import Echoes
from lrnn_fenics.methods.causal.estimate.scatter import Scatterers
from lrnn_fenics.methods.causal.estimate.traces import field_probes, with_floor
from lrnn_fenics.methods.resolution import TRACE_FLOOR, TYPICAL_LEVEL, WAVELET_LEVEL
from lrnn_fenics.problem.sources import PointSource
from lrnn_fenics.problem.spectrum import Spectrum


class Runs:
    """One set of matrices serves them all. Collective."""

    def __init__(
        self,
        task: Task,
        space: Space,
        medium: Medium,
        spectrum: Spectrum,
        settings: Settings,
        options: dict[str, Any],
    ) -> None:
        self._task, self._space, self._options = task, space, options
        problem, geometry, self._tolerance = task.problem, task.geometry, settings.tolerance
        self._matrices = Matrices(problem, space, medium, settings.penalty_factor, task.stopwatch)
        with task.stopwatch("assembly"), collective(geometry.comm):
            self._loads = Loads(problem, space, self._matrices.penalties, self._matrices.unit)
        if (receivers := problem.receivers) is not None:
            listeners, self._shares = receivers.positions, None
            self._probes = Probes.at_points(space, listeners, receivers.times(problem.end))
        else:
            listeners, self._shares = field_probes(geometry, DampingLayer(problem, geometry))
            self._probes = Probes.over_field(space, problem.end)
        with task.stopwatch("estimate"):
            flat = spectrum.flat_frequency(medium.fastest).max(initial=0)
            omega = max(spectrum.wavelet_limit(WAVELET_LEVEL), *geometry.comm.allgather(flat))
            sources, level = [s for shot in task.shots for s in shot], TRACE_FLOOR * self._tolerance
            self._echoes = Echoes(
                problem, geometry, medium.fastest, omega, sources, listeners, level, interval=None
            )
            # Three times as often as the highest frequency needs.
            times = np.linspace(0, problem.end, FIELD_TIMES + int(omega * problem.end))
            sides = self._echoes.probes
            self._sides = [Probes.at_points(space, sides, times)] if len(sides) else []
            typical = max(spectrum.wavelet_limit(TYPICAL_LEVEL), omega / 2, 1 / problem.end)
            rule, speed = self._matrices.points_per_axis, medium.fastest.speed.max(initial=0)
            self._unseen_rock = partial(
                Scatterers.of(problem, geometry, medium, rule, typical).errors,
                listeners=listeners,
                reach=problem.end * max(geometry.comm.allgather(speed)),
            )

    def solve(self, steps: int) -> tuple[list[March], list[int]]:
        """Each shot's march, and the Krylov iterations that it took."""
        task, problem = self._task, self._task.problem
        with task.stopwatch("assembly"):
            stepper = Stepper(self._matrices, problem.end / steps, self._options)
            stepper.require_stability()
        warn_of_unused(self._options)
        probes, marches, iterations = [self._probes, *self._sides], [], []
        for shot in task.shots:
            march = March(self._space, probes, problem.end, steps, task.keep, problem.exact)
            stepper.iterations = 0
            march.run(stepper, self._loads, shot, task.stopwatch, task.progress)
            marches.append(march)
            iterations.append(stepper.iterations)
        stepper.close()
        return marches, iterations

    def estimate(self, marches: Sequence[March], steps: int) -> list[Floats]:
        """For each shot, the relative errors in phase, in cells, from echoes and from unseen rock.

        They have shape (4, receivers), or (4, 1) for the field. This spoils the matrices.
        """
        task, geometry = self._task, self._task.geometry
        steps, gain = second_march(steps)
        on_simplices = SIMPLEX_DISPERSION[geometry.dim] if geometry.reference.is_simplex else 1.0
        self._matrices.burden_highest_modes(gain * on_simplices)
        stepper, errors = Stepper(self._matrices, task.problem.end / steps, self._options), []
        stepper.relax(SECOND_RESIDUAL * self._tolerance / steps)
        for shot, heard, march in zip(task.shots, task.heard, marches, strict=True):
            second = March(self._space, [self._probes], task.problem.end, steps, np.zeros(0))
            second.run(stepper, self._loads, shot, Stopwatch(), task.progress)
            pair, sides = (march.records[0], second.records[0]), march.records[1:]
            rock = self._unseen_rock(np.reshape([s.position for s in shot], (-1, geometry.dim)))
            if self._shares is None:
                sizes, *parts = trace_errors(*pair, gain)[:, heard]
                parts += [self._echo_sizes(shot, heard, sides), rock[heard] * sizes]
            else:
                volumes = self._space.volumes[self._probes.cells]
                sizes, *parts = field_errors(*pair, gain, volumes, geometry.comm)
                echoes = self._echo_sizes(shot, np.arange(len(self._shares)), sides)
                parts += list(np.sqrt(np.square([echoes, rock * sizes]) @ self._shares**2)[:, None])
            errors.append(np.stack(parts) / with_floor(sizes, sizes.max()))
        stepper.close()
        return errors

    def _echo_sizes(self, shot: Sequence[PointSource], heard: Ints, sides: list[Record]) -> Floats:
        if not sides:
            return np.zeros(len(heard))
        return self._echoes.sizes(shot, heard, sides[0].probes.times, sides[0].traces())

    def close(self) -> None:
        self._matrices.close()

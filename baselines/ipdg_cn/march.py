"""Stepping one shot through time, and gathering what was asked for."""

from collections.abc import Sequence

import numpy as np
from tqdm import tqdm

from ipdg_cn.loads import Loads, point_load
from ipdg_cn.space import Space
from ipdg_cn.stepper import Stepper
from lrnn_fenics.geometry.locate import locate
from lrnn_fenics.geometry.nodal_field import NodalField, between_steps
from lrnn_fenics.geometry.reference import interval_of, quadrature
from lrnn_fenics.linalg.arrays import Floats, Ints, chunks
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.norms import ErrorNorms
from lrnn_fenics.methods.solution import Traces
from lrnn_fenics.problem.sources import PointSource

_WINDOW, _POINTS_AT_ONCE = 16, 2e4


class March:
    """After `run`, it holds the `field`, the `traces` and the `errors`. Collective."""

    def __init__(self, task: Task, space: Space, steps: int) -> None:
        self._task, self._space, self._steps = task, space, steps
        problem, geometry = task.problem, task.geometry
        self._step = problem.end / steps
        self._states: dict[int, Floats] = {}
        self.field = NodalField(geometry, space.degree, self._step, steps, self._states)
        self._wanted = None
        if task.keep is not None:
            holding = interval_of(task.keep, self._step, steps)
            self._wanted = {*holding.tolist(), *(holding + 1).tolist()}
        self._norms = ErrorNorms(problem.exact, geometry) if problem.exact else None
        self._unmeasured: list[Floats] = []
        positions = (
            problem.receivers.positions if problem.receivers else np.zeros((0, geometry.dim))
        )
        self._location = locate(geometry, positions, "receiver")
        self._probes = self.field.shape_functions(
            self._location.cells, positions[self._location.points]
        )
        self._records = np.empty((steps + 1, 2, len(self._probes)))

    def run(self, stepper: Stepper, loads: Loads, sources: Sequence[PointSource]) -> None:
        task, dofs, comm = self._task, self._space.dofs, self._task.geometry.comm
        pulses = [(source.wavelet, *point_load(self._space, source)) for source in sources]
        state, earlier = np.zeros((2, dofs.size)), list[Floats]()
        with collective(comm):
            state[:, dofs] = loads.initial_state()
        self._record(0, state)
        silent = not task.progress or comm.rank > 0
        with tqdm(total=self._steps, unit="step", delay=3, disable=silent) as bar:
            for window in chunks(np.arange(self._steps), _WINDOW):
                times = self._step * np.append(window, window[-1] + 1)
                with task.stopwatch("loads"), collective(comm):
                    distributed = loads.at(times)
                for index, step in enumerate(window.tolist()):
                    with task.stopwatch("steps"):
                        load = np.zeros(dofs.size)
                        if distributed is not None:
                            load[dofs] = distributed[index : index + 2].mean(axis=0)
                        for wavelet, where, weights in pulses:
                            load[where] += weights * wavelet(times[index : index + 2]).mean()
                        stepper.advance(state, load, earlier)
                        self._record(step + 1, state)
                    bar.update()
                if self._norms:
                    with task.stopwatch("errors"), collective(comm):
                        self._measure(self._norms, window[-1] + 1)

    def _record(self, step: int, state: Floats) -> None:
        dofs = self._space.dofs
        self._records[step] = (state[:, dofs[self._location.cells]] * self._probes).sum(axis=2)
        if self._wanted is None or step in self._wanted:
            self._states[step] = state[:, dofs].swapaxes(0, 1)
        if self._norms:
            self._unmeasured.append(state[:, dofs])

    def _measure(self, norms: ErrorNorms, last: int) -> None:
        """Add the states up to step `last`, by the trapezoidal rule in time."""
        geometry, count = self._task.geometry, self._space.degree + 3
        states, self._unmeasured = np.stack(self._unmeasured, axis=-1), []
        steps: Ints = np.arange(last + 1 - states.shape[-1], last + 1)
        weights = self._step * np.where(steps % self._steps, 1.0, 0.5)
        points, _ = quadrature(geometry.reference.cell_type, count)
        for cells in chunks(np.arange(geometry.owned), _POINTS_AT_ONCE / len(points)):
            rule, shapes = geometry.cell_rule(cells, count), self._space.shapes(cells, points)
            slopes = np.stack([table @ states[0, cells] for table in shapes.gradients], axis=2)
            gradient = np.moveaxis(shapes.inverse_jacobians.mT @ slopes, 2, 0)
            jet = [*(shapes.values @ states[:, cells]), *gradient]
            norms.add(cells, rule, self._step * steps, weights, jet)
            if last == self._steps:
                norms.add(
                    cells, rule, self._step * steps[-1:], None, [part[..., -1:] for part in jet]
                )

    def errors(self) -> dict[str, float] | None:
        return self._norms.result() if self._norms else None

    def traces(self) -> Traces | None:
        if (receivers := self._task.problem.receivers) is None:
            return None
        times = receivers.times(self._task.problem.end)
        steps = interval_of(times, self._step, self._steps)
        start, end = (self._records[steps + i].swapaxes(0, 1) for i in (0, 1))
        values = between_steps(start, end, times / self._step - steps, self._step)
        return Traces(
            times, receivers.positions, self._location.average(self._task.geometry.comm, values)
        )

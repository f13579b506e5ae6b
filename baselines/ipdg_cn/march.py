"""Stepping one shot through time, and gathering what was asked for."""

from collections.abc import Sequence

import numpy as np

from ipdg_cn.loads import StepLoads
from ipdg_cn.probes import ProbeRecord, Probes
from ipdg_cn.space import Space
from ipdg_cn.stepper import Stepper
from ipdg_cn.tuning import POINTS_AT_ONCE, WINDOW
from lrnn_fenics.geometry.nodal_field import NodalField
from lrnn_fenics.geometry.reference import interval_of, quadrature
from lrnn_fenics.linalg.arrays import Floats, Ints, chunks
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.progress import progress_bar
from lrnn_fenics.methods.norms import ErrorNorms
from lrnn_fenics.methods.task import Stopwatch
from lrnn_fenics.problem.problem import ExactSolution
from lrnn_fenics.problem.sources import PointSource


class TimeStepping:
    """After `run`, it holds the `field`, the probes' `records` and the `errors`. Collective.

    Args:
        keep: The times at which the field must stay available, or None for all.
    """

    def __init__(
        self,
        space: Space,
        probes: Sequence[Probes],
        end: float,
        steps: int,
        keep: Floats | None,
        exact: ExactSolution | None = None,
    ) -> None:
        self._space = space
        self._steps = steps
        self._step = end / steps
        self._states: dict[int, Floats] = {}
        self.field = NodalField(space.geometry, space.degree, self._step, steps, self._states)
        self.records = [ProbeRecord(each, space, self._step, steps) for each in probes]
        self._wanted = None
        if keep is not None:
            holding = interval_of(keep, self._step, steps)
            self._wanted = {*holding.tolist(), *(holding + 1).tolist()}
        self._norms = ErrorNorms(exact, space.geometry) if exact else None
        self._unmeasured: list[Floats] = []

    def run(
        self,
        stepper: Stepper,
        loads: StepLoads,
        sources: Sequence[PointSource],
        stopwatch: Stopwatch,
        progress: bool,
    ) -> None:
        dofs = self._space.dofs
        comm = self._space.geometry.comm
        pulses = [(source.wavelet, *loads.of_source(source)) for source in sources]
        state = np.zeros((2, dofs.size))
        earlier = list[Floats]()
        with collective(comm):
            state[:, dofs] = loads.initial_state
        self._keep(0, state)
        with progress_bar(self._steps, progress and comm.rank == 0, unit="step") as bar:
            for window in chunks(np.arange(self._steps), WINDOW):
                times = self._step * np.append(window, window[-1] + 1)
                with stopwatch("loads"), collective(comm):
                    means = loads.step_means(times, pulses)
                with stopwatch("steps"):
                    for step, load in zip(window.tolist(), means, strict=True):
                        self._advance(stepper, step, state, load, earlier)
                bar.update(len(window))
                if self._norms:
                    with stopwatch("errors"), collective(comm):
                        self._measure(self._norms, window[-1] + 1)

    def _advance(
        self, stepper: Stepper, step: int, state: Floats, load: Floats, earlier: list[Floats]
    ) -> None:
        due = [(r, state[:, r.dofs]) for r in self.records if step in r.rows_of_step]
        stepper.advance(state, load, earlier)
        for record, before in due:
            record.add(step, before, state[:, record.dofs])
        self._keep(step + 1, state)

    def _keep(self, step: int, state: Floats) -> None:
        if self._wanted is None or step in self._wanted:
            self._states[step] = state[:, self._space.dofs].swapaxes(0, 1)
        if self._norms:
            self._unmeasured.append(state[:, self._space.dofs])

    def _measure(self, norms: ErrorNorms, last: int) -> None:
        """Add the states up to step `last`, by the trapezoidal rule in time."""
        geometry = self._space.geometry
        count = self._space.degree + 3
        states = np.stack(self._unmeasured, axis=-1)
        self._unmeasured = []
        steps: Ints = np.arange(last + 1 - states.shape[-1], last + 1)
        weights = self._step * np.where(steps % self._steps, 1.0, 0.5)
        points, _ = quadrature(geometry.reference.cell_type, count)
        for cells in chunks(np.arange(geometry.owned), POINTS_AT_ONCE / len(points)):
            rule = geometry.cell_rule(cells, count)
            shapes = self._space.shapes(cells, points)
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

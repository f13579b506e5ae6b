"""Watching a march: its traces, and all that their error estimate needs."""

import numpy as np

from lrnn_fenics.geometry.cells import NO_NEIGHBOUR, Geometry
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.methods.causal.estimate.causes import Estimate, extrapolation
from lrnn_fenics.methods.causal.estimate.jumps import Jumps
from lrnn_fenics.methods.causal.march.recorder import Recorder
from lrnn_fenics.methods.causal.slab.system import SlabSystem
from lrnn_fenics.methods.causal.slabs import SlabProblem
from lrnn_fenics.methods.estimates.model import ModelErrors, root_mean_square, with_floor
from lrnn_fenics.methods.integrals import Sampler
from lrnn_fenics.methods.task import Task

# A slab spans up to two of the shortest periods.
_SAMPLES_PER_SLAB = 6


class Monitor:
    """All methods are collective, but for `add` and those of the state."""

    def __init__(
        self, task: Task, slab_problem: SlabProblem, sampler: Sampler, system: SlabSystem
    ) -> None:
        self._task = task
        self._slab_problem = slab_problem
        self._shots = len(task.shots)
        geometry = task.geometry
        layout = system.layout
        copies = 1 if system.difference is None else 2
        smooth = _smooth(geometry, slab_problem, system.damped)[..., layout.order[: geometry.owned]]
        matrices = system.matrices
        self._jumps = Jumps(matrices.facet_jumps, matrices.ends, np.tile(smooth, (1, copies, 1)))
        self._recorders: dict[str, Recorder] = {}
        self._began_alone = False
        if copies == 1:
            return

        end = task.problem.end
        receivers = task.problem.receivers
        self._model = model = ModelErrors(
            task.analysis, sampler.space_points, slab_problem.duration
        )
        times = np.linspace(0, end, _SAMPLES_PER_SLAB * slab_problem.slabs + 1)
        recorded = times if receivers is None else receivers.times(end)
        self._recorders["traces"] = Recorder(
            model.points, recorded, sampler, layout, 2 * self._shots
        )
        if len(model.side_probes):
            self._recorders["sides"] = Recorder(
                model.side_probes, times, sampler, layout, self._shots
            )

    def add(self, slab: int, weights: Floats, difference: Floats | None, active: int) -> None:
        """Take in a slab's weights, and the embedded solution's less those."""
        if difference is None:
            return self._jumps.add(weights, active)
        both = np.vstack([weights, difference])
        for recorder in self._recorders.values():
            recorder.add(slab, both)
        both[self._shots :] += weights
        self._jumps.add(both, active)

    def results(self) -> list[tuple[Floats | None, Estimate]]:
        """For each shot: the values (times, receivers), if there are receivers, and the errors."""
        comm = self._task.geometry.comm
        none = np.zeros(1)
        if not self._recorders:
            return [
                (None, Estimate(e, none, none)) for e in self._jumps.field_errors(comm)[:, None]
            ]
        losses = self._jumps.losses(comm).reshape(2, -1)
        results = [self._result(shot, extrapolation(*loss)) for shot, loss in enumerate(losses.T)]
        if self._began_alone:
            for (_, estimate), least in zip(results, self._jumps.field_errors(comm), strict=False):
                np.maximum(estimate.bases, least, out=estimate.bases)
        return results

    def _result(self, shot: int, factor: float) -> tuple[Floats | None, Estimate]:
        model = self._model
        sources = self._task.shots[shot]
        near_fields = self._slab_problem.near_fields(shot)
        recorder = self._recorders["traces"]
        is_field = model.shares is not None
        channels = np.arange(len(model.points)) if is_field else self._task.channels[shot]
        values = recorder.traces(shot, near_fields)
        sizes = root_mean_square(values)
        bases, echoes, rock = parts = np.zeros((3, len(sizes)))
        bases[channels] = factor * root_mean_square(recorder.traces(self._shots + shot))[channels]
        if sides := self._recorders.get("sides"):
            waves = sides.traces(shot, near_fields)
            echoes[channels] = model.echoes(sources, channels, sides.times, waves)
        rock[channels] = (model.unseen_rock(sources) * sizes)[channels]
        if model.shares is not None:
            parts = root_mean_square((parts * model.shares).T)[:, None]
            sizes = root_mean_square((sizes * model.shares)[:, None])
            channels = np.zeros(1, dtype=int)
        bases, echoes, rock = parts / with_floor(sizes, sizes[channels].max())
        scatterers = model.scatterers.points
        estimate = Estimate(bases, echoes, rock, scatterers[-1] if len(scatterers) else None)
        return None if is_field else values, estimate

    def state(self) -> dict[str, np.ndarray]:
        """What a checkpoint must hold."""
        state = {name: recorder.values for name, recorder in self._recorders.items()}
        state["began_alone"] = np.array(self._began_alone)
        return state | {"last_end": self._jumps.last_end, "history": np.array(self._jumps.history)}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """A state that has no embedded solution has only the jumps to tell of its error."""
        self._began_alone = bool(state.get("began_alone", True))
        history = np.zeros((len(state["history"]), 2, len(self._jumps.last_end)))
        history[:] = np.tile(state["history"], history.shape[2] // state["history"].shape[2])
        self._jumps.history = list(history)
        self._jumps.last_end = np.resize(state["last_end"], self._jumps.last_end.shape)
        for name, recorder in self._recorders.items():
            if (saved := state.get(name, np.zeros(0))).size:
                recorder.values[: len(saved)] = saved


def _smooth(geometry: Geometry, slab_problem: SlabProblem, damped: Flags) -> Flags:
    """The `smooth` of `Jumps`, by cell number. A near field ends on the rim of its patch."""
    neighbours: Ints = geometry.neighbours
    in_time = ~slab_problem.disturbed[:, : geometry.owned] & ~damped
    in_space = in_time.copy()
    for shot, row in enumerate(in_space):
        for patch in (
            slab_problem.disturbed[shot],
            *(near.patch for near in slab_problem.near_fields(shot)),
        ):
            rim = (neighbours != NO_NEIGHBOUR) & (patch[neighbours] != patch[: len(row), None])
            row &= ~rim.any(axis=1)
    return np.stack([in_space, in_time])

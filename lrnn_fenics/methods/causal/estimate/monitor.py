"""Watching a march: its traces, and all that their error estimate needs."""

import numpy as np

from lrnn_fenics.geometry.cells import NO_NEIGHBOUR, Geometry
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.causal.estimate.echoes import Echoes
from lrnn_fenics.methods.causal.estimate.jumps import Jumps
from lrnn_fenics.methods.causal.estimate.scatter import Scatterers
from lrnn_fenics.methods.causal.estimate.traces import (
    Estimate,
    extrapolation,
    field_probes,
    root_mean_square,
    with_floor,
)
from lrnn_fenics.methods.causal.march.recorder import Recorder
from lrnn_fenics.methods.causal.scene import Scene
from lrnn_fenics.methods.causal.slab.system import SlabSystem
from lrnn_fenics.methods.integrals import Sampler
from lrnn_fenics.methods.resolution import TYPICAL_LEVEL, WAVELET_LEVEL

# A slab spans up to two of the shortest periods.
_SAMPLES_PER_SLAB = 6


class Monitor:
    """All methods are collective, but for `add` and those of the state.

    Args:
        level: The part of a wavelet's peak at which it counts as begun.
    """

    def __init__(
        self, task: Task, scene: Scene, sampler: Sampler, system: SlabSystem, level: float
    ) -> None:
        self._task, self._scene, self._shots = task, scene, len(task.shots)
        problem, geometry, medium = task.problem, task.geometry, scene.medium
        copies, layout = 1 if system.difference is None else 2, system.layout
        smooth = _smooth(geometry, scene, system.damped)[..., layout.order[: geometry.owned]]
        matrices = system.matrices
        self._jumps = Jumps(matrices.facet_jumps, matrices.ends, np.tile(smooth, (1, copies, 1)))
        self._recorders: dict[str, Recorder] = {}
        self._began_alone = False

        times = np.linspace(0, problem.end, _SAMPLES_PER_SLAB * scene.slabs + 1)
        if (receivers := problem.receivers) is not None:
            self._points, recorded = receivers.positions, receivers.times(problem.end)
        elif copies == 2:
            (self._points, self._shares), recorded = field_probes(geometry, scene.layer), times
        else:
            return
        self._recorders["traces"] = Recorder(
            self._points, recorded, sampler, layout, 2 * self._shots
        )
        flat = max(
            geometry.comm.allgather(scene.spectrum.flat_frequency(medium.fastest).max(initial=0))
        )
        highest, typical = map(scene.spectrum.wavelet_limit, (WAVELET_LEVEL, TYPICAL_LEVEL))
        sources = [source for shot in task.shots for source in shot]
        fastest, highest, slab = medium.fastest, max(highest, flat), problem.end / scene.slabs
        self._echoes = Echoes(
            problem, geometry, fastest, highest, sources, self._points, level, slab
        )
        if len(probes := self._echoes.probes):
            self._recorders["sides"] = Recorder(probes, times, sampler, layout, self._shots)
        omega = max(typical, flat / 2, 1 / problem.end)
        self._scatterers = Scatterers.of(problem, geometry, medium, sampler.space_points, omega)
        self._reach = problem.end * max(
            geometry.comm.allgather(medium.fastest.speed.max(initial=0))
        )

    def add(self, slab: int, weights: Floats, difference: Floats | None, active: int) -> None:
        """Take in a slab's weights, and the companion's less those."""
        if difference is None:
            return self._jumps.add(weights, active)
        both = np.vstack([weights, difference])
        for recorder in self._recorders.values():
            recorder.add(slab, both)
        both[self._shots :] += weights
        self._jumps.add(both, active)

    def results(self) -> list[tuple[Floats | None, Estimate]]:
        """For each shot: the values (times, receivers), if there are receivers, and the errors."""
        comm, none = self._task.geometry.comm, np.zeros(1)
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
        task, near_fields = self._task, self._scene.near_fields(shot)
        has_receivers, recorder = task.problem.receivers is not None, self._recorders["traces"]
        heard = task.heard[shot] if has_receivers else np.arange(len(self._points))
        values = recorder.traces(shot, near_fields)
        sizes, sources = root_mean_square(values), task.shots[shot]
        bases, echoes, rock = np.zeros((3, len(sizes)))
        bases[heard] = factor * root_mean_square(recorder.traces(self._shots + shot))[heard]
        if sides := self._recorders.get("sides"):
            waves = sides.traces(shot, near_fields)
            scale = np.abs(waves).max() or 1.0
            echoes[heard] = scale * self._echoes.sizes(sources, heard, sides.times, waves / scale)
        positions = np.array([source.position for source in sources]).reshape(-1, task.geometry.dim)
        rock[heard] = (self._scatterers.errors(positions, self._points, self._reach) * sizes)[heard]
        parts = np.stack([bases, echoes, rock])
        if not has_receivers:
            parts = root_mean_square((parts * self._shares).T)[:, None]
            sizes, heard = root_mean_square((sizes * self._shares)[:, None]), np.zeros(1, dtype=int)
        bases, echoes, rock = parts / with_floor(sizes, sizes[heard].max())
        largest = self._scatterers.points[-1] if len(self._scatterers.points) else None
        return values if has_receivers else None, Estimate(bases, echoes, rock, largest)

    def state(self) -> dict[str, np.ndarray]:
        """What a checkpoint must hold."""
        state = {name: recorder.values for name, recorder in self._recorders.items()}
        state["began_alone"] = np.array(self._began_alone)
        return state | {"last_end": self._jumps.last_end, "history": np.array(self._jumps.history)}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """A state from before there were companions has only the jumps to tell of its error."""
        self._began_alone = bool(state.get("began_alone", True))
        history = np.zeros((len(state["history"]), 2, len(self._jumps.last_end)))
        history[:] = np.tile(state["history"], history.shape[2] // state["history"].shape[2])
        self._jumps.history = list(history)
        self._jumps.last_end = np.resize(state["last_end"], self._jumps.last_end.shape)
        for name, recorder in self._recorders.items():
            if (saved := state.get(name, np.zeros(0))).size:
                recorder.values[: len(saved)] = saved


def _smooth(geometry: Geometry, scene: Scene, damped: Flags) -> Flags:
    """The `smooth` of `Jumps`, by cell number. A near field ends on the rim of its patch."""
    neighbours: Ints = geometry.neighbours
    in_time = ~scene.disturbed[:, : geometry.owned] & ~damped
    in_space = in_time.copy()
    for shot, row in enumerate(in_space):
        for patch in (scene.disturbed[shot], *(near.patch for near in scene.near_fields(shot))):
            rim = (neighbours != NO_NEIGHBOUR) & (patch[neighbours] != patch[: len(row), None])
            row &= ~rim.any(axis=1)
    return np.stack([in_space, in_time])

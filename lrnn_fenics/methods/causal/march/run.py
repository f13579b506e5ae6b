"""Solving slab after slab, and gathering what was asked for."""

import hashlib
from typing import Any

import numpy as np
from tqdm import tqdm

from lrnn_fenics.features.field import NetworkField
from lrnn_fenics.geometry.reference import interval_of
from lrnn_fenics.geometry.support import data_strengths
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.causal.bases.design import Design
from lrnn_fenics.methods.causal.budget import Budget
from lrnn_fenics.methods.causal.estimate.monitor import Monitor
from lrnn_fenics.methods.causal.estimate.traces import Estimate
from lrnn_fenics.methods.causal.march.checkpoint import Checkpoints
from lrnn_fenics.methods.causal.march.front import Front
from lrnn_fenics.methods.causal.scene import Scene
from lrnn_fenics.methods.causal.slab.system import SlabSystem
from lrnn_fenics.methods.norms import ErrorNorms
from lrnn_fenics.methods.resolution import TRACE_FLOOR
from lrnn_fenics.methods.solution import Report, Solution, Traces
from lrnn_fenics.problem.fingerprint import sample_problem


class March:
    """One pass through the slabs. All methods are collective.

    Args:
        settings: Those that were chosen, as they are reported.
    """

    def __init__(
        self, task: Task, scene: Scene, design: Design, budget: Budget, settings: dict[str, Any]
    ) -> None:
        self._task, self._scene, self._settings = task, scene, settings
        self._sampler, self._spaces, self._comm = design.sampler, design.spaces, task.geometry.comm
        problem, geometry = task.problem, task.geometry
        sources = [source for shot in task.shots for source in shot]
        level = TRACE_FLOOR * settings["tolerance"]
        with task.stopwatch("assembly"):
            driven = data_strengths(problem, geometry) > level
            self._front = Front(geometry, scene.medium.fastest, sources, driven, level)
            self._is_driven = self._comm.allreduce(bool(driven.any()))
            self._system = SlabSystem(scene, design, budget, settings["penalty"], self._front.order)
        with task.stopwatch("estimate"):
            self._monitor = Monitor(task, scene, design.sampler, self._system, level)
        entries = self._system.full.size * len(task.shots) / self._comm.size
        self._window = int(np.clip(tuning.WINDOW_ENTRIES / entries, 1, tuning.LONGEST_WINDOW))
        widest = self._spaces.widths.max(initial=1)
        self._by_cell = self._system.layout.entries(np.arange(geometry.owned), widest)
        self._wanted = None
        if task.keep is not None:
            self._wanted = set(interval_of(task.keep, self._spaces.duration, scene.slabs).tolist())
        self._kept: dict[int, Floats] = {}
        self._norms = [ErrorNorms(problem.exact, geometry) for _ in task.shots if problem.exact]

    def run(self) -> tuple[list[Solution], list[Estimate]]:
        task, slabs = self._task, self._scene.slabs
        checkpoints, first = None, 0
        if task.checkpoint is not None:
            checkpoints = Checkpoints(task.checkpoint, self._comm, self._fingerprint())
            if saved := checkpoints.load():
                first = saved[0]
                self._restore(saved[1])
        silent = not task.progress or self._comm.rank > 0
        try:
            with tqdm(total=slabs, initial=first, unit="slab", delay=3, disable=silent) as bar:
                for start in range(first, slabs, self._window):
                    stop = min(start + self._window, slabs)
                    self._solve_window(np.arange(start, stop), bar)
                    if checkpoints and stop < slabs and checkpoints.is_due():
                        checkpoints.save(stop, self._state())
        finally:
            self._system.close()
            self._spaces.forget()
        with task.stopwatch("estimate"):
            results = self._monitor.results()
        if checkpoints:
            checkpoints.clear()
        solutions = [self._solution(shot, *result, first) for shot, result in enumerate(results)]
        return solutions, [estimate for _, estimate in results]

    def _solve_window(self, slabs: Ints, bar: tqdm) -> None:
        system, stopwatch, history = self._system, self._task.stopwatch, []
        reached = self._front.reached((slabs + 1) * self._spaces.duration)
        for slab, active in system.march(slabs, reached, self._front.spreads, stopwatch):
            with stopwatch("estimate"):
                self._monitor.add(slab, system.weights, system.difference, active)
            if self._wanted is None or slab in self._wanted:
                self._kept[slab] = system.weights[:, self._by_cell]
            if self._norms:
                history.append(system.weights[:, self._by_cell])
            bar.update()
        for shot, norms in enumerate(self._norms):
            with stopwatch("errors"), collective(self._comm):
                norms.add_slabs(
                    self._spaces,
                    slabs[0],
                    np.stack([weights[shot] for weights in history]),
                    max(self._sampler.time_points, self._sampler.space_points),
                    last=slabs[-1] == self._scene.slabs - 1,
                )

    def _solution(
        self, shot: int, values: Floats | None, estimate: Estimate, resumed_at: int
    ) -> Solution:
        task, slabs, full = self._task, self._scene.slabs, self._system.full
        receivers, end = task.problem.receivers, task.problem.end
        weights = {slab: kept[shot] for slab, kept in self._kept.items()}
        field = NetworkField(slabs, [self._spaces], weights, self._scene.near_fields(shot))
        diagnostics = {
            "solver": "mumps" if full.solver.direct else "gmres",
            "sweeps": full.solver.sweeps,
            "resumed_at_slab": resumed_at,
        }
        report = Report(
            dict(self._settings),
            full.size * slabs,
            task.stopwatch.seconds(),
            self._norms[shot].result() if self._norms else None,
            float(estimate.total.max()),
            diagnostics,
        )
        if estimate.total.max() > self._settings["tolerance"]:
            diagnostics["advice"] = estimate.advice()
        traces = None
        if receivers is not None and values is not None:
            traces = Traces(receivers.times(end), receivers.positions, values)
            report.trace_estimates = estimate.total.tolist()
        return Solution(task.geometry, end, field, traces, report, task.problem)

    def _state(self) -> dict[str, np.ndarray]:
        system = self._system
        state = self._monitor.state() | {
            "weights": system.weights,
            "squares": np.array([norms.squares for norms in self._norms]),
            "direct": np.array(system.full.solver.direct),
        }
        if system.difference is not None:
            state["difference"] = system.difference
        return state | {f"kept{slab}": weights for slab, weights in self._kept.items()}

    def _restore(self, state: dict[str, np.ndarray]) -> None:
        system = self._system
        system.weights, system.full.solver.direct = state["weights"], bool(state["direct"])
        system.difference = state.get("difference", system.difference)
        self._monitor.restore(state)
        for norms, squares in zip(self._norms, state["squares"], strict=True):
            norms.squares = squares
        self._kept = {int(name[4:]): kept for name, kept in state.items() if name[:4] == "kept"}

    def _fingerprint(self) -> str:
        """A digest of all that the state depends on."""
        task, slabs = self._task, self._scene.slabs
        digest = hashlib.sha256(repr((self._settings, self._window, self._wanted)).encode())
        bases = [basis.combination for basis in self._spaces.bases]
        if self._front.spreads and self._is_driven:
            bases.append(self._front.order)
        with collective(self._comm):
            samples = sample_problem(task.problem, task.shots, task.geometry.nodes, slabs)
            for array in (*bases, *samples):
                digest.update(np.ascontiguousarray(array).tobytes())
        return hashlib.sha256(b"".join(self._comm.allgather(digest.digest()))).hexdigest()[:16]

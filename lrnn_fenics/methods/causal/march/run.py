"""Solving slab after slab, and gathering what was asked for."""

import hashlib
import warnings

import numpy as np
from tqdm import tqdm

from lrnn_fenics.errors import AccuracyWarning, format_point
from lrnn_fenics.features.field import NetworkField
from lrnn_fenics.geometry.reference import interval_of
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.causal.march.checkpoint import Checkpoints
from lrnn_fenics.methods.causal.march.estimate import JumpEstimate
from lrnn_fenics.methods.causal.march.recorder import Recorder
from lrnn_fenics.methods.causal.slab.system import SlabSystem
from lrnn_fenics.methods.norms import ErrorNorms
from lrnn_fenics.methods.solution import Report, Solution
from lrnn_fenics.problem.fingerprint import sample_problem


class March:
    """One pass through the slabs. All methods are collective."""

    def __init__(self, system: SlabSystem, task: Task) -> None:
        self._system, self._task, self._comm = system, task, task.geometry.comm
        problem, geometry, layouts = task.problem, task.geometry, system.layouts
        self._spaces, shots = system.design.spaces, len(task.shots)
        self._weights = layouts.weights.zeros(shots)
        owned = np.arange(geometry.owned)
        self._by_cell = layouts.weights.entries(owned, self._spaces.widths.max(initial=1))
        kept = np.arange(system.design.kept.max(initial=0)) < system.design.kept[:, None]
        cells = np.arange(geometry.count)
        self._from, self._to = (
            layout.entries(cells, kept.shape[1])[kept]
            for layout in (layouts.unknowns, layouts.weights)
        )
        self._wanted = None
        if task.keep is not None:
            self._wanted = set(interval_of(task.keep, self._spaces.duration, system.slabs).tolist())
        self._kept: dict[int, Floats] = {}
        self._estimate = JumpEstimate(system.matrices, layouts, system.jumps_are_errors())
        self._norms = [ErrorNorms(problem.exact, geometry) for _ in task.shots if problem.exact]
        self._recorder = None
        if problem.receivers is not None:
            sampler = system.design.sampler
            self._recorder = Recorder(
                problem.receivers, sampler, layouts.weights, shots, system.slabs
            )
            self._warn_of_receivers_at_deltas(self._recorder)

    def run(self) -> list[Solution]:
        system, task = self._system, self._task
        checkpoints, first = None, 0
        if task.checkpoint is not None:
            checkpoints = Checkpoints(task.checkpoint, self._comm, self._fingerprint())
            if saved := checkpoints.load():
                first = saved[0]
                self._restore(saved[1])
        silent = not task.progress or self._comm.rank > 0
        try:
            with tqdm(
                total=system.slabs, initial=first, unit="slab", delay=3, disable=silent
            ) as bar:
                for start in range(first, system.slabs, system.window):
                    stop = min(start + system.window, system.slabs)
                    self._solve_window(np.arange(start, stop), bar)
                    if checkpoints and stop < system.slabs and checkpoints.is_due():
                        checkpoints.save(stop, self._state())
        finally:
            system.solver.close()
            self._spaces.forget()
        solutions = self._solutions(first)
        if checkpoints:
            checkpoints.clear()
        return solutions

    def _solve_window(self, slabs: Ints, bar: tqdm) -> None:
        system, stopwatch, owned = self._system, self._task.stopwatch, self._task.geometry.owned
        matrices, history = system.matrices, []
        with stopwatch("loads"):
            with collective(self._comm):
                loads, particular = system.loads.compute(slabs)
            sides = np.zeros_like(loads)
            flat = (array.reshape(-1, array.shape[-1]) for array in (loads, sides))
            matrices.inverse.apply(*flat, active=owned, add=False)
        # Standing waves repeat themselves; a spreading front does not. Forgetting at the start of
        # each window makes a resumed run the same as an unbroken one.
        system.solver.begin(recycle=not system.loads.local)
        with stopwatch("slabs"):
            for index, (slab, right) in enumerate(zip(slabs.tolist(), sides, strict=True)):
                end = (slab + 1) * self._spaces.duration
                active = system.front.reached(end) if system.loads.local else owned
                matrices.transfer.apply(self._weights, right, active=active)
                if matrices.lift is None:
                    self._weights = system.solver.solve(right, active)
                else:
                    self._weights[:] = particular[index]
                    system.halo.update(self._weights)
                    matrices.lift.apply(self._weights, right, active=active)
                    self._weights[:, self._to] = system.solver.solve(right, active)[:, self._from]
                self._estimate.add(self._weights, active)
                if self._recorder:
                    self._recorder.add(slab, self._weights)
                if self._wanted is None or slab in self._wanted:
                    self._kept[slab] = self._weights[:, self._by_cell]
                if self._norms:
                    history.append(self._weights[:, self._by_cell])
                bar.update()
        for shot, norms in enumerate(self._norms):
            with stopwatch("errors"), collective(self._comm):
                norms.add_slabs(
                    self._spaces,
                    slabs[0],
                    np.stack([weights[shot] for weights in history]),
                    max(system.design.sampler.time_points, system.design.sampler.space_points),
                    last=slabs[-1] == system.slabs - 1,
                )

    def _solutions(self, resumed_at: int) -> list[Solution]:
        system, task = self._system, self._task
        estimates = self._estimate.result(self._comm, system.accumulation * system.faintness)
        settings = system.settings()
        diagnostics = {
            "solver": "mumps" if system.solver.direct else "gmres",
            "sweeps": system.solver.sweeps,
            "attempts": 1,
            "resumed_at_slab": resumed_at,
        }
        solutions = []
        for shot, estimate in enumerate(estimates.tolist()):
            near_fields = system.near_fields(shot)
            weights = {slab: kept[shot] for slab, kept in self._kept.items()}
            field = NetworkField(system.slabs, [self._spaces], weights, near_fields)
            traces = self._recorder.traces(shot, near_fields) if self._recorder else None
            errors = self._norms[shot].result() if self._norms else None
            unknowns, seconds = system.unknowns * system.slabs, task.stopwatch.seconds()
            report = Report(dict(settings), unknowns, seconds, errors, estimate, dict(diagnostics))
            solutions.append(Solution(task.geometry, task.problem.end, field, traces, report))
        return solutions

    def _warn_of_receivers_at_deltas(self, recorder: Recorder) -> None:
        location = recorder.location
        near = location.points[self._system.disturbed()[:, location.cells].any(axis=0)]
        if receivers := sorted(set(self._comm.allreduce(near.tolist()))):
            assert self._task.problem.receivers is not None
            first = format_point(self._task.problem.receivers.positions[receivers[0]])
            warnings.warn(
                f"{len(receivers)} receivers, the first number {receivers[0]} at {first}, are "
                "within about a cell of a source that lies in varying rock or by an interface or "
                "an absorbing or Robin side, so their traces are rough; use smaller cells there",
                AccuracyWarning,
                stacklevel=2,
            )

    def _state(self) -> dict[str, np.ndarray]:
        state = {
            "weights": self._weights,
            "last_end": self._estimate.last_end,
            "history": np.array(self._estimate.history),
            "squares": np.array([norms.squares for norms in self._norms]),
            "direct": np.array(self._system.solver.direct),
            "traces": self._recorder.values if self._recorder else np.zeros(0),
        }
        return state | {f"kept{slab}": weights for slab, weights in self._kept.items()}

    def _restore(self, state: dict[str, np.ndarray]) -> None:
        self._weights, self._system.solver.direct = state["weights"], bool(state["direct"])
        self._estimate.last_end, self._estimate.history = state["last_end"], list(state["history"])
        for norms, squares in zip(self._norms, state["squares"], strict=True):
            norms.squares = squares
        if self._recorder:
            self._recorder.values = state["traces"]
        self._kept = {int(name[4:]): kept for name, kept in state.items() if name[:4] == "kept"}

    def _fingerprint(self) -> str:
        """A digest of all that the state depends on."""
        system, task = self._system, self._task
        digest = hashlib.sha256(repr((system.settings(), system.window, self._wanted)).encode())
        bases = (basis.combination for basis in self._spaces.bases)
        with collective(self._comm):
            samples = sample_problem(task.problem, task.shots, task.geometry.nodes, system.slabs)
            for array in (*bases, *samples):
                digest.update(np.ascontiguousarray(array).tobytes())
        return hashlib.sha256(b"".join(self._comm.allgather(digest.digest()))).hexdigest()[:16]

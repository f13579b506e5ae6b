"""Solving slab after slab, and gathering what was asked for."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from lrnn_fenics.features.field import NetworkField
from lrnn_fenics.geometry.reference import interval_of
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.progress import progress_bar
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.causal.bases.discretisation import SlabDiscretisation
from lrnn_fenics.methods.causal.budget import Budget
from lrnn_fenics.methods.causal.estimate.causes import Estimate
from lrnn_fenics.methods.causal.estimate.monitor import Monitor
from lrnn_fenics.methods.causal.march.checkpoint import Checkpoints
from lrnn_fenics.methods.causal.march.front import Front
from lrnn_fenics.methods.causal.slab.system import SlabSystem
from lrnn_fenics.methods.causal.slabs import SlabProblem
from lrnn_fenics.methods.diagnosis import advice_on_resolution
from lrnn_fenics.methods.norms import ErrorNorms
from lrnn_fenics.methods.solution import Report, Solution, Traces
from lrnn_fenics.methods.task import Task
from lrnn_fenics.problem.fingerprint import digest_of, sample_problem

_REMEDY = "use smaller ones at corners and at sources, more slabs, or a larger width"


class March:
    """One pass through the slabs. All methods are collective.

    Args:
        settings: Those that were chosen, as they are reported.

    Attributes:
        checkpoints: The files that `run` left.
    """

    def __init__(
        self,
        task: Task,
        slab_problem: SlabProblem,
        discretisation: SlabDiscretisation,
        budget: Budget,
        settings: dict[str, Any],
    ) -> None:
        self._task = task
        self._slab_problem = slab_problem
        self._settings = settings
        self._sampler = discretisation.sampler
        self._spaces = discretisation.spaces
        self._comm = task.geometry.comm
        problem = task.problem
        geometry = task.geometry
        self.checkpoints: list[Path] = []
        with task.stopwatch("assembly"):
            self._front = Front(task.analysis)
            self._system = SlabSystem(
                slab_problem, discretisation, budget, settings["penalty"], self._front.order
            )
        with task.stopwatch("estimate"):
            self._monitor = Monitor(task, slab_problem, discretisation.sampler, self._system)
        entries = self._system.full.size * len(task.shots) / self._comm.size
        self._window = int(np.clip(tuning.WINDOW_ENTRIES / entries, 1, tuning.LONGEST_WINDOW))
        widest = self._spaces.widths.max(initial=1)
        self._by_cell = self._system.layout.entries(np.arange(geometry.owned), widest)
        self._wanted = None
        if task.keep is not None:
            self._wanted = set(
                interval_of(task.keep, self._spaces.duration, slab_problem.slabs).tolist()
            )
        self._kept: dict[int, Floats] = {}
        self._norms = [ErrorNorms(problem.exact, geometry) for _ in task.shots if problem.exact]

    def run(self, is_first: bool) -> tuple[list[Solution], list[Estimate]]:
        """After the attempt that `is_first`, other checkpoints may be the run's own."""
        task = self._task
        slabs = self._slab_problem.slabs
        checkpoints = None
        first = 0
        if task.checkpoint is not None:
            checkpoints = Checkpoints(
                task.checkpoint,
                self._comm,
                self._fingerprint(),
                digest_of(task.problem, task.shots),
            )
            if saved := checkpoints.load():
                first = saved[0]
                self._restore(saved[1])
            elif is_first:
                checkpoints.report_others()
        shown = task.progress and self._comm.rank == 0
        try:
            with progress_bar(slabs, shown, initial=first, unit="slab") as bar:
                for start in range(first, slabs, self._window):
                    stop = min(start + self._window, slabs)
                    self._solve_window(np.arange(start, stop), bar)
                    # The last state spares the whole march, if the results cannot be written.
                    if checkpoints and (stop == slabs or checkpoints.is_due()):
                        checkpoints.save(stop, self._state())
        finally:
            self._system.close()
            self._spaces.forget()
        with task.stopwatch("estimate"):
            results = self._monitor.results()
        if checkpoints:
            self.checkpoints = checkpoints.paths()
        solutions = [self._solution(shot, *result, first) for shot, result in enumerate(results)]
        return solutions, [estimate for _, estimate in results]

    def _solve_window(self, slabs: Ints, bar: tqdm) -> None:
        system = self._system
        stopwatch = self._task.stopwatch
        history = []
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
                    last=slabs[-1] == self._slab_problem.slabs - 1,
                )

    def _solution(
        self, shot: int, values: Floats | None, estimate: Estimate, resumed_at: int
    ) -> Solution:
        task = self._task
        slabs = self._slab_problem.slabs
        full = self._system.full
        receivers = task.problem.receivers
        end = task.problem.end
        weights = {slab: kept[shot] for slab, kept in self._kept.items()}
        field = NetworkField(slabs, [self._spaces], weights, self._slab_problem.near_fields(shot))
        diagnostics = {
            "solver": "mumps" if full.solver.direct else "gmres",
            "sweeps": full.solver.sweeps,
            "resumed_at_slab": resumed_at,
        }
        report = Report(
            settings=dict(self._settings),
            unknowns=full.size * slabs,
            seconds={},
            errors=self._norms[shot].result() if self._norms else None,
            error_estimate=float(estimate.total.max()),
            diagnostics=diagnostics,
        )
        if estimate.total.max() > self._settings["tolerance"]:
            diagnostics["advice"] = estimate.advice(advice_on_resolution(task.analysis, _REMEDY))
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
        system.weights = state["weights"]
        system.full.solver.direct = bool(state["direct"])
        system.difference = state.get("difference", system.difference)
        self._monitor.restore(state)
        for norms, squares in zip(self._norms, state["squares"], strict=True):
            norms.squares = squares
        self._kept = {int(name[4:]): kept for name, kept in state.items() if name[:4] == "kept"}

    def _fingerprint(self) -> str:
        """A digest of all that the state depends on."""
        task = self._task
        slabs = self._slab_problem.slabs
        digest = hashlib.sha256(repr((self._settings, self._window, self._wanted)).encode())
        bases = [basis.combination for basis in self._spaces.bases]
        if self._front.follows_data:
            bases.append(self._front.order)
        with collective(self._comm):
            samples = sample_problem(task.problem, task.shots, task.geometry.nodes, slabs)
            for array in (*bases, *samples):
                digest.update(np.ascontiguousarray(array).tobytes())
        return hashlib.sha256(b"".join(self._comm.allgather(digest.digest()))).hexdigest()[:16]

"""The causal method's settings and its outline."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lrnn_fenics.errors import TooLargeError, require_number
from lrnn_fenics.machine.threads import blas_threads
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.causal.bases.design import Design, Planner
from lrnn_fenics.methods.causal.bases.families import Recipe
from lrnn_fenics.methods.causal.budget import Budget
from lrnn_fenics.methods.causal.estimate.blind_spots import (
    warn_of_jumps,
    warn_of_receivers_at_deltas,
)
from lrnn_fenics.methods.causal.estimate.traces import Estimate
from lrnn_fenics.methods.causal.march.run import March
from lrnn_fenics.methods.causal.scene import Scene
from lrnn_fenics.methods.kinds import CellKinds
from lrnn_fenics.methods.resolution import warn_if_unresolved
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Causal(NetworkMethod):
    """Local networks with a DG form that is upwind in time, solved slab by slab. The default.

    It runs on any number of ranks. Besides the settings of `NetworkMethod`:

    Args:
        penalty: Scales the impedance in the fluxes between cells. 1 is upwinding; any positive
            value is stable.
    """

    penalty: float = 1.0

    activations = ("wave", *NetworkMethod.activations)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("penalty", self.penalty, above=0)

    def run(self, task: Task) -> list[Solution]:
        """Solve; then again with larger bases, while those are to blame and it pays."""
        with blas_threads(1):
            with task.stopwatch("features"):
                scene = Scene.of(task, self.tolerance, self.slabs)
            warn_of_receivers_at_deltas(task, scene.shots)
            warn_of_jumps(task.problem, task.geometry, scene.slabs, self.tolerance)
            solutions: list[Solution] = []
            margin, before = 1.0, np.inf
            for attempt in range(1, 1 + tuning.MOST_ATTEMPTS):
                try:
                    solutions, estimates, can_refine = self._attempt(task, scene, margin)
                except TooLargeError:
                    if attempt == 1:
                        raise
                    break  # The caller warns that the estimate exceeds the tolerance.
                for solution in solutions:
                    solution.report.diagnostics["attempts"] = attempt
                error = max(map(self._curable_error, estimates))
                if not (error and can_refine and before > tuning.WORTHWHILE_GAIN * error):
                    break
                margin *= min(error / (tuning.AIM * self.tolerance), tuning.LARGEST_STEP)
                before = error
        return solutions

    def _curable_error(self, estimate: Estimate) -> float:
        """The bases' largest error in a trace that may miss the tolerance mainly through them."""
        doubtful = estimate.total > tuning.DOUBT * self.tolerance
        curable = doubtful & (estimate.bases > estimate.total / 2)
        return float(estimate.bases[curable].max(initial=0))

    def _attempt(
        self, task: Task, scene: Scene, margin: float
    ) -> tuple[list[Solution], list[Estimate], bool]:
        """The results, and whether the bases could be larger."""
        problem, geometry, medium = task.problem, task.geometry, scene.medium
        with task.stopwatch("features"):
            budget, duration = Budget.of(self, task, scene, margin), problem.end / scene.slabs
            graded = budget.companion_residual is not None
            recipe = Recipe(
                self,
                geometry.reference,
                scene.spectrum.widened(budget.reach),
                duration,
                budget.threshold,
                graded,
            )
            planner = Planner(problem, geometry, medium, recipe, scene.disturbed.any(axis=0))
            widths, degrees = planner.estimated_widths(), planner.degrees()
            kinds = CellKinds(problem, geometry, medium, scene.layer, widths)
            degree = int(degrees.max(initial=0))
            points = self.quadrature or degree + 2
            budget.require_memory(
                task, kinds, widths[: geometry.owned], degree, points, scene.slabs
            )
            if margin == 1:
                warn_if_unresolved(scene.spectrum, geometry, medium, duration, degrees)
            can_refine, design = planner.can_refine(), planner.draw()
        march = March(task, scene, design, budget, self._chosen(design, scene.slabs))
        return *march.run(), can_refine

    def _chosen(self, design: Design, slabs: int) -> dict[str, Any]:
        """The settings in full. Widths are the largest over the cells. Collective."""
        sampler = design.sampler
        labels = sampler.geometry.comm.allreduce(np.unique(design.spaces.basis_of_cell).tolist())
        families = [design.families[label] for label in sorted(set(labels))]
        kinds = sorted({family.basis.features.activation for family in families})
        return {
            "name": "causal",
            "tolerance": self.tolerance,
            "slabs": slabs,
            "width": self.width or max(f.basis.features.width for f in families),
            "kept": max(family.kept for family in families),
            "depth": self.depth,
            "activation": "+".join(kinds),
            "weight_range": max((f.weight_range for f in families if f.weight_range), default=None),
            "seed": self.seed,
            "penalty": self.penalty,
            "quadrature": max(sampler.time_points, sampler.space_points),
        }

"""The causal method's settings, and its attempts."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lrnn_fenics.errors import require_number
from lrnn_fenics.methods.base import Attempt, Result
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.causal.bases.discretisation import Planner, SlabDiscretisation
from lrnn_fenics.methods.causal.bases.families import Recipe
from lrnn_fenics.methods.causal.budget import Budget
from lrnn_fenics.methods.causal.cost import Sizes, causal_cost, guess_sizes
from lrnn_fenics.methods.causal.estimate.blind_spots import (
    bare_echoes,
    jumps_in_data,
    receivers_at_deltas,
)
from lrnn_fenics.methods.causal.estimate.causes import Estimate
from lrnn_fenics.methods.causal.march.run import March
from lrnn_fenics.methods.causal.slabs import SlabProblem
from lrnn_fenics.methods.census import Census
from lrnn_fenics.methods.cost import Cost, Resources
from lrnn_fenics.methods.kinds import CellKinds
from lrnn_fenics.methods.resolution import unresolved
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.task import Task


@dataclass(frozen=True, kw_only=True)
class Causal(NetworkMethod):
    """Local networks with a DG form that is upwind in time, solved slab by slab.

    It runs on any number of ranks. Besides the settings of `NetworkMethod`:

    Args:
        penalty: Scales the impedance in the fluxes between cells. 1 is upwinding; any positive
            value is stable.
    """

    penalty: float = 1.0

    name = "causal"
    activations = ("wave", *NetworkMethod.activations)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("penalty", self.penalty, above=0)

    def forecast(self, task: Task, census: Census, resources: Resources) -> Cost:
        return causal_cost(task, census, guess_sizes(task, census, self), resources)

    def first_attempt(self, task: Task) -> Attempt:
        with task.stopwatch("features"):
            slab_problem = SlabProblem.of(task, self.slabs)
        attempt = self._attempt(task, slab_problem, margin=1.0)
        cautions = receivers_at_deltas(task, slab_problem.shots)
        cautions += jumps_in_data(task.analysis, slab_problem.slabs)
        cautions += attempt.cautions
        return replace(attempt, cautions=cautions, risks=bare_echoes(task.analysis))

    def _attempt(self, task: Task, slab_problem: SlabProblem, margin: float) -> Attempt:
        """With bases that leave 1 / `margin` of the usual error."""
        analysis = task.analysis
        owned = slice(task.geometry.owned)
        with task.stopwatch("features"):
            budget = Budget.of(self, slab_problem, margin)
            recipe = Recipe(
                settings=self,
                reference=task.geometry.reference,
                spectrum=analysis.spectrum,
                data=analysis.data.widened(budget.reach),
                duration=slab_problem.duration,
                threshold=budget.threshold,
                graded=budget.embedded_residual is not None,
            )
            planner = Planner(analysis, recipe, slab_problem.disturbed.any(axis=0))
            kinds = CellKinds(analysis, planner.plan_of_cell).transfers
            degrees = planner.degrees()
            sizes = Sizes(
                slabs=slab_problem.slabs,
                widths=planner.estimated_widths()[owned],
                degrees=degrees[owned, 1],
                quadrature=self.quadrature,
                has_waves=planner.has_waves[owned],
                own_blocks=1 / np.bincount(kinds)[kinds],
            )
        census = slab_problem.census
        return Attempt(
            solve=partial(self._solve, task, slab_problem, planner, budget, margin),
            cost=causal_cost(task, census, sizes, Resources.of(task.geometry.comm)),
            what=(
                f"the causal method on {census.total():,.0f} cells of about "
                f"{census.largest(sizes.widths):.0f} features, in {sizes.slabs:,} slabs,"
            ),
            remedy=(
                "keep fewer times, loosen the tolerance, use fewer cells, slabs, features or "
                "quadrature points, or spread the run over more machines"
            ),
            cautions=unresolved(analysis, slab_problem.duration, degrees),
        )

    def _solve(
        self, task: Task, slab_problem: SlabProblem, planner: Planner, budget: Budget, margin: float
    ) -> Result:
        with task.stopwatch("features"):
            discretisation = planner.draw()
        settings = self._chosen(discretisation, slab_problem.slabs)
        march = March(task, slab_problem, discretisation, budget, settings)
        solutions, estimates = march.run(is_first=margin == 1)
        error = max(map(self._curable_error, estimates))
        if not error or not planner.can_refine():
            return Result(solutions, checkpoints=march.checkpoints)
        margin *= min(error / (tuning.AIM * self.tolerance), tuning.LARGEST_STEP)
        refined = partial(self._attempt, task, slab_problem, margin)
        return Result(solutions, error, refined, march.checkpoints)

    def _curable_error(self, estimate: Estimate) -> float:
        """The bases' largest error in a trace that may miss the tolerance mainly through them."""
        doubtful = estimate.total > tuning.DOUBT * self.tolerance
        curable = doubtful & (estimate.bases > estimate.total / 2)
        return float(estimate.bases[curable].max(initial=0))

    def _chosen(self, discretisation: SlabDiscretisation, slabs: int) -> dict[str, Any]:
        """The settings in full. Widths are the largest over the cells. Collective."""
        sampler = discretisation.sampler
        labels = sampler.geometry.comm.allreduce(
            np.unique(discretisation.spaces.basis_of_cell).tolist()
        )
        families = [discretisation.families[label] for label in sorted(set(labels))]
        kinds = sorted({family.basis.features.activation for family in families})
        return {
            "name": self.name,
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

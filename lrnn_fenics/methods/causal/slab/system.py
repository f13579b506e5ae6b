"""Setting up the causal method for a task: all that is done once for all slabs."""

from typing import Any

import numpy as np

from lrnn_fenics.features.green import NearField
from lrnn_fenics.geometry.cells import NO_NEIGHBOUR
from lrnn_fenics.geometry.layer import DampingLayer
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.linalg.arrays import Flags
from lrnn_fenics.linalg.blocks import LANE, Layout
from lrnn_fenics.linalg.distribution import Halo, colour_blocks
from lrnn_fenics.linalg.slab_solver import SlabSolver
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.causal.bases.design import Planner
from lrnn_fenics.methods.causal.bases.families import Recipe
from lrnn_fenics.methods.causal.budget import Budget
from lrnn_fenics.methods.causal.march.free_surface import faintness
from lrnn_fenics.methods.causal.march.front import Front
from lrnn_fenics.methods.causal.slab.assembly import Layouts, SlabMatrices
from lrnn_fenics.methods.causal.slab.form import Fluxes
from lrnn_fenics.methods.causal.slab.loads import Loads
from lrnn_fenics.methods.causal.slab.sources import Delta, SourcePlanner
from lrnn_fenics.methods.kinds import CellKinds
from lrnn_fenics.methods.resolution import (
    accumulation,
    problem_spectrum,
    slab_count,
    warn_if_unresolved,
)
from lrnn_fenics.methods.settings import NetworkMethod

# A larger penalty round a delta keeps its unresolved detail from leaking out through the jumps.
_STIFFENING = 8.0
_MOST_DIRECT_UNKNOWNS = 1500
_WINDOW_ENTRIES, _LONGEST_WINDOW = 1e7, 32


class SlabSystem:
    """The spaces, matrices, loads and solver of one slab. Creating it is collective.

    Args:
        margin: Divides the threshold for basis directions, for a second, finer attempt.

    Attributes:
        accumulation: The final error over that of one slab.
        faintness: The relative error of the weakest trace over that of the field.
        can_refine: Whether a lower threshold is likely to give a smaller error.
        window: The number of slabs whose loads are computed at a time.
    """

    def __init__(self, settings: NetworkMethod, penalty: float, task: Task, margin: float) -> None:
        self._settings, self._penalty, self._task = settings, penalty, task
        self._sources = [source for shot in task.shots for source in shot]
        with task.stopwatch("features"):
            self._medium = Medium(task.problem, task.geometry)
            self._layer = DampingLayer(task.problem, task.geometry)
            budget = self._choose_spaces(margin)
        with task.stopwatch("assembly"):
            self._assemble(budget)
        longest = _WINDOW_ENTRIES * task.geometry.comm.size / (self.unknowns * len(self.shots))
        self.window = int(np.clip(longest, 1, _LONGEST_WINDOW))

    def _choose_spaces(self, margin: float) -> Budget:
        problem, geometry = self._task.problem, self._task.geometry
        settings, medium = self._settings, self._medium
        spectrum = problem_spectrum(problem, geometry, self._sources, settings.tolerance)
        self.slabs: int = settings.slabs or slab_count(spectrum, geometry, medium, problem.end)
        plan = SourcePlanner(problem, geometry, medium).plan
        self.shots = [[plan(s, settings.tolerance) for s in shot] for shot in self._task.shots]
        planned = [source for shot in self.shots for source in shot]
        deltas = any(isinstance(source, Delta) for source in planned)
        self.faintness = faintness(problem, geometry, planned)
        # In rough rock, larger bases would cost much and gain little.
        if not geometry.comm.allreduce(not medium.uniform.all()):
            margin *= self.faintness
        self.accumulation = accumulation(spectrum, geometry, medium, problem.end, self.slabs)
        budget = Budget.of(settings, geometry.dim, self.slabs, deltas, margin * self.accumulation)
        duration = problem.end / self.slabs
        recipe = Recipe(settings, geometry.reference, spectrum, duration, budget.threshold)
        planner = Planner(problem, geometry, medium, recipe, self.disturbed().any(axis=0))

        widths, degrees = planner.estimated_widths(), planner.degrees()
        kinds = CellKinds(problem, geometry, medium, self._layer, widths)
        degree = int(degrees.max(initial=0))
        points = settings.quadrature or degree + 2
        budget.require_memory(
            self._task, kinds, widths[: geometry.owned], degree, points, self.slabs
        )
        warn_if_unresolved(spectrum, geometry, medium, duration, degrees)
        self.can_refine, self.design = planner.can_refine(), planner.draw()
        return budget

    def _assemble(self, budget: Budget) -> None:
        geometry, comm, design = self._task.geometry, self._task.geometry.comm, self.design
        self.front = Front(geometry, self._medium, self._sources, self._settings.tolerance / 100)
        unknowns = weights = Layout(design.kept, self.front.order)
        if any(family.particular is not None for family in design.families):
            weights = Layout(design.spaces.widths, self.front.order)
        lanes = (Layout(np.full(geometry.count, n * LANE), self.front.order) for n in (1, 2))
        self.layouts = layouts = Layouts(unknowns, weights, *lanes)
        bases = design.spaces.basis_of_cell
        self.kinds = kinds = CellKinds(
            self._task.problem, geometry, self._medium, self._layer, bases
        )
        neighbours, with_ghosts = geometry.neighbours, geometry.with_ghosts
        colours = colour_blocks(comm, neighbours, geometry.original_index, with_ghosts)
        stiffening = np.where(self.disturbed().any(axis=0), _STIFFENING, 1)
        fluxes = Fluxes(
            self._penalty * stiffening, design.spaces.duration, self._task.problem.field
        )
        with collective(comm):
            self.loads = Loads(design, fluxes, kinds, layouts, self.shots)
            self.matrices = SlabMatrices(
                design,
                fluxes,
                kinds,
                self._layer,
                layouts,
                colours,
                self.loads.loaded,
                budget.dtype,
            )
        self.unknowns: int = comm.allreduce(int(design.kept[: geometry.owned].sum()))
        self.halo = Halo(comm, weights, neighbours, with_ghosts)
        self.solver = SlabSolver(
            self.matrices.coupling,
            Halo(comm, unknowns, neighbours, with_ghosts),
            colours=1 + max(comm.allgather(colours.max(initial=0))),
            tolerance=budget.residual,
            direct=geometry.dim == 1 or self.unknowns <= _MOST_DIRECT_UNKNOWNS,
        )

    def near_fields(self, shot: int) -> list[NearField]:
        return [source for source in self.shots[shot] if isinstance(source, NearField)]

    def disturbed(self) -> Flags:
        """(shots, local cells): next to a source that enters as a delta."""
        flags = np.zeros((len(self.shots), self._task.geometry.count), dtype=bool)
        for row, shot in zip(flags, self.shots, strict=True):
            for source in shot:
                row |= source.disturbed if isinstance(source, Delta) else False
        return flags

    def jumps_are_errors(self) -> Flags:
        """(shots, owned cells): where the exact field, less the near fields, is smooth."""
        neighbours = self._task.geometry.neighbours
        owned, inner = len(neighbours), neighbours != NO_NEIGHBOUR
        flags = ~self.disturbed()[:, :owned] & ~self.kinds.damped
        for shot, row in enumerate(flags):
            for patch in (near_field.patch for near_field in self.near_fields(shot)):
                row &= ~(inner & (patch[neighbours] != patch[:owned, None])).any(axis=1)
        return flags

    def settings(self) -> dict[str, Any]:
        """What was chosen. Widths are the largest over the cells. Collective."""
        geometry, settings, sampler = self._task.geometry, self._settings, self.design.sampler
        in_use = set(geometry.comm.allreduce(np.unique(sampler.spaces.basis_of_cell).tolist()))
        families = [self.design.families[label] for label in sorted(in_use)]
        kinds = sorted({family.basis.features.activation for family in families})
        return {
            "name": "causal",
            "tolerance": settings.tolerance,
            "slabs": self.slabs,
            "width": settings.width or max(f.basis.features.width for f in families),
            "kept": max(family.kept for family in families),
            "depth": settings.depth,
            "activation": "+".join(kinds),
            "weight_range": max((f.weight_range for f in families if f.weight_range), default=None),
            "seed": settings.seed,
            "penalty": self._penalty,
            "quadrature": max(sampler.time_points, sampler.space_points),
        }

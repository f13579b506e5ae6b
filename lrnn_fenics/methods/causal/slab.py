"""Setting up the causal method for a task: all that is done once for all slabs."""

from typing import Any

import numpy as np

from lrnn_fenics.arrays import Flags
from lrnn_fenics.features.green import NearField
from lrnn_fenics.features.sizing import polynomial_count
from lrnn_fenics.geometry.cells import NO_NEIGHBOUR
from lrnn_fenics.geometry.layer import DampingLayer
from lrnn_fenics.geometry.medium import Medium
from lrnn_fenics.linalg.blocks import LANE, Layout
from lrnn_fenics.linalg.distribution import Halo, colour_blocks
from lrnn_fenics.linalg.slab_solver import SlabSolver
from lrnn_fenics.methods.base import Task
from lrnn_fenics.methods.causal.assembly import Layouts, SlabMatrices
from lrnn_fenics.methods.causal.design import Planner
from lrnn_fenics.methods.causal.families import Recipe
from lrnn_fenics.methods.causal.form import Fluxes
from lrnn_fenics.methods.causal.front import Front
from lrnn_fenics.methods.causal.loads import Loads
from lrnn_fenics.methods.causal.sources import Delta, SourcePlanner
from lrnn_fenics.methods.kinds import CellKinds
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.parallel import collective, require_memory
from lrnn_fenics.resolution import problem_spectrum, slab_count, warn_if_unresolved

# Basis directions are dropped below this part of the tolerance.
_THRESHOLD = {1: 0.03, 2: 0.25, 3: 0.15}
# A larger penalty round a delta keeps its unresolved detail from leaking out through the jumps.
_STIFFENING = 8.0
_MOST_DIRECT_UNKNOWNS = 1500
# Single precision halves the cost of a sweep, and is good to about this residual.
_SINGLE_PRECISION_RESIDUAL = 9e-7
_WINDOW_ENTRIES, _LONGEST_WINDOW = 1e7, 32


class SlabSystem:
    """The spaces, matrices, loads and solver of one slab. Creating it is collective.

    Args:
        margin: Divides the threshold for basis directions, for a second, finer attempt.

    Attributes:
        can_refine: Whether a lower threshold is likely to give a smaller error.
        window: The number of slabs whose loads are computed at a time.
    """

    def __init__(self, settings: NetworkMethod, penalty: float, task: Task, margin: float) -> None:
        problem, geometry, comm = task.problem, task.geometry, task.geometry.comm
        self._settings, self._penalty, self._task = settings, penalty, task
        tolerance, sources = settings.tolerance, [s for shot in task.shots for s in shot]
        with task.stopwatch("features"):
            medium, layer = Medium(problem, geometry), DampingLayer(problem, geometry)
            spectrum = problem_spectrum(problem, geometry, sources, tolerance)
            self.slabs = settings.slabs or slab_count(spectrum, geometry, medium, problem.end)
            source_planner = SourcePlanner(problem, geometry, medium)
            self.shots = [[source_planner.plan(s, tolerance) for s in shot] for shot in task.shots]
            # Each slab loses about the square of its error in energy, and the losses add up.
            threshold = (
                min(_THRESHOLD[geometry.dim] * tolerance, 0.06 * np.sqrt(tolerance / self.slabs))
                / margin
            )
            duration = problem.end / self.slabs
            recipe = Recipe(settings, geometry.reference, spectrum, duration, threshold)
            planner = Planner(problem, geometry, medium, recipe, self.disturbed().any(axis=0))
            # A user who fixes the width may be after more than the tolerance.
            residual = tolerance / (1e5 if settings.own_width(geometry.dim) else 30 * margin)
            residual = max(1e-13, min(residual, 3 * tolerance / self.slabs))
            if any(isinstance(source, Delta) for shot in self.shots for source in shot):
                residual /= 10  # The field at a delta dwarfs the one that the receivers see.
            dtype = np.float32 if residual > _SINGLE_PRECISION_RESIDUAL else np.float64
            self._check_memory(planner, medium, layer, dtype)
            warn_if_unresolved(spectrum, geometry, medium, duration, planner.degrees())
            self.can_refine = planner.can_refine()
            self.design = design = planner.draw()

        with task.stopwatch("assembly"):
            self.front = Front(geometry, medium, sources, tolerance / 100)
            unknowns = weights = Layout(design.kept, self.front.order)
            if any(family.particular is not None for family in design.families):
                weights = Layout(design.spaces.widths, self.front.order)
            lanes = (Layout(np.full(geometry.count, n * LANE), self.front.order) for n in (1, 2))
            self.layouts = Layouts(unknowns, weights, *lanes)
            self.kinds = CellKinds(problem, geometry, medium, layer, design.spaces.basis_of_cell)
            exchange = geometry.neighbours, geometry.with_ghosts
            colours = colour_blocks(comm, exchange[0], geometry.original_index, exchange[1])
            fluxes = Fluxes(
                penalty * np.where(self.disturbed().any(axis=0), _STIFFENING, 1), duration
            )
            with collective(comm):
                self.loads = Loads(design, fluxes, self.kinds, self.layouts, self.shots)
                self.matrices = SlabMatrices(
                    design,
                    fluxes,
                    self.kinds,
                    layer,
                    self.layouts,
                    colours,
                    self.loads.loaded,
                    dtype,
                )
            self.unknowns: int = comm.allreduce(int(design.kept[: geometry.owned].sum()))
            self.halo = Halo(comm, weights, *exchange)
            self.solver = SlabSolver(
                self.matrices.coupling,
                Halo(comm, unknowns, *exchange),
                colours=1 + max(comm.allgather(colours.max(initial=0))),
                tolerance=residual,
                direct=geometry.dim == 1 or self.unknowns <= _MOST_DIRECT_UNKNOWNS,
            )
        longest = _WINDOW_ENTRIES * comm.size / (self.unknowns * len(self.shots))
        self.window = int(np.clip(longest, 1, _LONGEST_WINDOW))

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

    def _check_memory(
        self, planner: Planner, medium: Medium, layer: DampingLayer, dtype: type
    ) -> None:
        task, geometry = self._task, self._task.geometry
        widths = planner.estimated_widths()
        kinds = CellKinds(task.problem, geometry, medium, layer, widths)
        widths = widths[: geometry.owned]
        rows, transfers = (
            (widths[np.unique(labels, return_index=True)[1]] ** 2).sum()
            for labels in (kinds.rows, kinds.transfers)
        )
        kept = self.slabs if task.keep is None else len(task.keep)
        blocks = rows * (geometry.reference.facet_count * np.dtype(dtype).itemsize + 10)
        vectors = widths.sum() * len(task.shots) * (kept + 80)
        degree = planner.degrees().max(initial=0)
        points = (self._settings.quadrature or degree + 2) ** (1 + geometry.dim)
        general = polynomial_count(degree, 1 + geometry.dim)
        tables = (
            12.0 * points * min(widths.max(initial=0), general) + 30 * widths.max(initial=0) ** 2
        )
        with collective(geometry.comm):
            require_memory(
                blocks + 8 * (transfers + vectors + tables + 30.0 * self.slabs),
                f"the causal method on {geometry.owned:,} cells of about "
                f"{widths.max(initial=0):.0f} features, with {kept:,} of {self.slabs:,} slabs "
                "kept,",
                "keep fewer times, loosen the tolerance, use fewer cells, slabs, features or "
                "quadrature points, or spread the run over more machines",
            )

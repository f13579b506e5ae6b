"""The matrices, loads and solvers of a slab: all that is made once for all slabs."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.linalg.blocks import Layout
from lrnn_fenics.linalg.distribution import Halo, colour_blocks
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.causal import tuning
from lrnn_fenics.methods.causal.bases.discretisation import SlabDiscretisation
from lrnn_fenics.methods.causal.budget import Budget
from lrnn_fenics.methods.causal.slab.assembly import SlabMatrices
from lrnn_fenics.methods.causal.slab.form import Fluxes
from lrnn_fenics.methods.causal.slab.loads import Loads
from lrnn_fenics.methods.causal.slab.operator import SlabOperator
from lrnn_fenics.methods.causal.slabs import SlabProblem
from lrnn_fenics.methods.kinds import CellKinds
from lrnn_fenics.methods.task import Stopwatch


class SlabSystem:
    """Takes the weights from slab to slab. All methods are collective.

    An embedded solution has only the leading functions of each basis. Its difference from the
    full one solves the same equations with the functions that it lacks prescribed, and with the
    residual that the sweeps left as its load. So it needs no new integrals, and only one digit.

    Args:
        order: That of the local cells in a vector.

    Attributes:
        layout: That of the weights.
        weights: (shots, entries), of the last slab.
        difference: The embedded solution's weights less those, or None if the budget has none.
    """

    def __init__(
        self,
        slab_problem: SlabProblem,
        discretisation: SlabDiscretisation,
        budget: Budget,
        penalty: float,
        order: Ints,
    ) -> None:
        problem = discretisation.sampler.problem
        geometry = discretisation.sampler.geometry
        spaces = discretisation.spaces
        comm = geometry.comm
        neighbours = geometry.neighbours
        with_ghosts = geometry.with_ghosts
        self._comm = comm
        self._owned = geometry.owned
        self.layout = layout = Layout(spaces.widths, order)
        kinds = CellKinds(slab_problem.analysis, spaces.basis_of_cell)
        colours = colour_blocks(comm, neighbours, geometry.original_index, with_ghosts)
        forced = any(family.particular is not None for family in discretisation.families)
        operator = partial(SlabOperator, geometry, kinds, colours, layout)
        kept = discretisation.kept
        self._halo = Halo(comm, layout, neighbours, with_ghosts) if forced else None
        self.full = operator(
            kept=kept, prescribed=spaces.widths - kept if forced else None, residual=budget.residual
        )
        self.weights = layout.zeros(len(slab_problem.shots))
        self.difference = None
        self._embedded = None
        if (residual := budget.embedded_residual) is not None:
            self.difference = self.weights.copy()
            leading = discretisation.leading
            self._embedded = operator(
                kept=leading, prescribed=kept - leading, residual=residual, rough=True
            )
            self._leading = self._embedded.unknowns.within(self.full.unknowns)
        self._solvers = [each.solver for each in (self.full, self._embedded) if each]

        stiffening = np.where(slab_problem.disturbed.any(axis=0), tuning.STIFFENING, 1)
        fluxes = Fluxes(penalty * stiffening, spaces.duration, problem.field)
        with collective(comm):
            self._loads = Loads(
                discretisation, fluxes, kinds, self.full.unknowns, layout, slab_problem.shots
            )
            self.matrices = SlabMatrices(
                discretisation,
                fluxes,
                kinds,
                slab_problem.analysis.layer,
                layout,
                self.full,
                self._embedded,
                self._loads.loaded,
            )
        self.damped = kinds.damped

    def march(
        self, slabs: Ints, reached: Ints, spreads: bool, stopwatch: Stopwatch
    ) -> Iterator[tuple[int, int]]:
        """Solve consecutive slabs. After each, yield its number and how many cells it solved.

        Args:
            reached: For each slab, how many cells the waves can have reached.
            spreads: Whether that is ever less than all of them.
        """
        with stopwatch("loads"):
            with collective(self._comm):
                loads, particular = self._loads.compute(slabs)
            sides = np.zeros_like(loads)
            flat = (array.reshape(-1, array.shape[-1]) for array in (loads, sides))
            self.matrices.inverse.apply(*flat, active=self._owned, add=False)
        # Standing waves repeat themselves; a spreading front does not. Forgetting at the start of
        # each call makes a resumed run the same as an unbroken one.
        for solver in self._solvers:
            solver.begin(recycle=not spreads)
        for index, right in enumerate(sides):
            with stopwatch("slabs"):
                active = int(reached[index])
                given = particular[index : index + 1]
                if self._halo is not None:
                    self._halo.update(given)
                followed = self._embedded is not None
                self.weights = self.full.advance(self.weights, given, right, active, followed)
            with stopwatch("estimate"):
                self._follow(right, active)
            yield int(slabs[index]), active

    def _follow(self, residual: Floats, active: int) -> None:
        if self._embedded is None or self.difference is None:
            return
        load = self._embedded.unknowns.zeros(len(residual))
        here, there = self._leading
        load[:, here] = tuning.RESIDUAL_WEIGHT * residual[:, there]
        self.difference = self._embedded.advance(self.difference, -self.weights, load, active)

    def close(self) -> None:
        for solver in self._solvers:
            solver.close()

"""The first-order change of the spectra with the rock: the exact transpose of the adjoint's steps.

A δu = δ(loads) − δA u, so each change costs one more solve with the same factors.
"""

from collections.abc import Callable

import numpy as np

from lrnn_fenics.geometry.whole import WholeMesh
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.linalg.multiplier import Multiplier
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.spread import spread
from lrnn_fenics.machine.threads import threaded
from lrnn_fenics.methods.harmonic.cells.assembly import Batch, batches
from lrnn_fenics.methods.harmonic.loads.points import Points
from lrnn_fenics.methods.harmonic.pml.elements import SideForm
from lrnn_fenics.methods.harmonic.solve.background import Background, Illuminated
from lrnn_fenics.methods.harmonic.solve.formulation import Excitation
from lrnn_fenics.methods.harmonic.system import System
from lrnn_fenics.problem.moduli import MASS, STIFFNESS

type Change = Callable[[Ints, Floats], Floats]
"""From local cells and points (cells, n, dim) in them, the change of `moduli` there."""


class Scatterer:
    """A change of the rock, in the matrices and at the points. Creating it is collective."""

    def __init__(self, background: Background, change: Change) -> None:
        solver = background.solver
        system = solver.system
        whole = system.domain.whole
        sources = solver.acquisition.sources.points
        receivers = solver.acquisition.receivers
        with collective(whole.comm):
            mine = _in_cells(system, change) | _on_sides(system, change)
            at_sources = _at_points(whole, sources, change)
            at_receivers = _at_points(whole, receivers, change)
        terms = whole.share(mine)
        self._matrix = Multiplier(system.leaves, [terms[i] for i in sorted(terms)], system.size)
        self._at_sources = sources.location.average(whole.comm, at_sources)
        self._log_gains = np.zeros(len(receivers))
        if solver.inverse_densities is not None:
            _, slopes = receivers.stiffness_in_series(system.domain)
            stiffness = whole.comm.allreduce(at_receivers[STIFFNESS])
            self._log_gains = np.bincount(receivers.location.points, slopes * stiffness)
        self._route = background.from_everywhere
        self._read = solver.reader(self._route)

    def spectra(self, solved: Illuminated) -> np.ndarray:
        """Their change, (shots, channels). Threads may call this side by side."""
        solver = solved.solver
        at = solved.at
        places = solver.acquisition.sources.places
        stronger = self._at_sources[MASS, places] / solver.source_rock[MASS, places]
        emitted = solver.loads_at(Excitation(at.s, at.sources * stronger, at.data)).tocoo()
        readings = np.zeros(solved.spectra.shape, dtype=complex)
        for each in solved.solves:
            loads = self._matrix(-each.coefficients, each.fields)
            loads[emitted.col, emitted.row] += emitted.data
            readings += each.share * self._read(each.factors.substitute(self._route, loads))
        near = np.sum(solved.near_slopes * self._at_sources[:, places[solver.near_sources]], axis=0)
        np.add.at(readings.reshape(-1), solver.near_traces, near)
        log_gains = self._log_gains[solver.acquisition.channels]
        return readings * solver.gains(at.s) + solved.spectra * log_gains


def scatter(background: Background, change: Change) -> np.ndarray:
    """The change of the spectra, (frequencies, shots, channels). Collective."""
    system = background.solver.system
    scatterer = Scatterer(background, change)

    def visit(item: tuple[int, Excitation]) -> np.ndarray:
        with background.solved(*item) as solved:
            return scatterer.spectra(solved)

    spectra = spread(system.domain.whole.comm, visit, background.items)
    system.release()
    return np.array(spectra)


def _in_cells(system: System, change: Change) -> dict[int, Floats]:
    """By the number of the leaf, the change of its terms."""
    domain = system.domain
    leaf_of = {cell: index for index, cell in enumerate(system.dofs)}

    def of_batch(batch: Batch) -> dict[int, Floats]:
        positions = batch.shared.rule.positions(batch.cells)
        form = batch.form(domain, system.discretisation, positions)
        terms = form.changes(change(domain.whole.local[batch.cells], positions))
        found = {}
        for cell, in_weights in zip(batch.cells.tolist(), terms, strict=True):
            to_weights = system.to_weights(cell)
            found[leaf_of[cell]] = to_weights.T @ in_weights @ to_weights
        return found

    parts = threaded(of_batch, batches(domain, system.discretisation, system.blocks))
    return {leaf: terms for part in parts for leaf, terms in part.items()}


def _on_sides(system: System, change: Change) -> dict[int, Floats]:
    found = {}
    for position, side in enumerate(system.extrusions):
        if side.cell in system.blocks:
            form = SideForm(system.domain, system.discretisation, side)
            rock = change(system.domain.whole.local[[side.cell]], form.positions[None])
            found[len(system.dofs) + position] = form.changes(rock)
    return found


def _at_points(whole: WholeMesh, points: Points, change: Change) -> Floats:
    """At the probes in this rank's cells, and 0 at the others."""
    cells = whole.local[points.location.cells]
    is_local = cells >= 0
    values = np.zeros((4, len(cells)))
    values[:, is_local] = change(cells[is_local], points.probes(whole)[is_local, None])[..., 0]
    return values

"""Derivatives of any real function J of the spectra, by the rock and the sources' strengths.

With δJ = Re Σ c · δû, and A λ = the receivers' loads weighted by c, the rock's part is
−Re Σ λᵀ δA u. A is symmetric, so λ comes from the same factors. The products λ uᵀ are summed in
each cell's unknowns, and go to the quadrature points once, at the end.
"""

from collections.abc import Callable
from queue import Empty, SimpleQueue

from mpi4py import MPI

import numpy as np

from lrnn_fenics.geometry.whole import WholeMesh
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.linalg.frontal import Products
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.spread import spread
from lrnn_fenics.machine.threads import threaded
from lrnn_fenics.methods.harmonic.cells.assembly import Batch, batches
from lrnn_fenics.methods.harmonic.loads.points import Points
from lrnn_fenics.methods.harmonic.pml.elements import SideForm
from lrnn_fenics.methods.harmonic.solve.background import Background, Illuminated
from lrnn_fenics.methods.harmonic.solve.born import Change, Scatterer
from lrnn_fenics.methods.harmonic.solve.formulation import Excitation
from lrnn_fenics.methods.harmonic.solve.solver import Solver
from lrnn_fenics.methods.harmonic.system import System
from lrnn_fenics.problem.moduli import MASS, STIFFNESS

type Cotangent = Callable[[int, np.ndarray], np.ndarray]
"""c, (shots, channels), from a frequency's number and its spectra. Threads call it side by side."""

type Deposit = Callable[[Ints, Floats, Floats], None]
"""Takes local cells, points (cells, n, dim) in them, and J's derivatives by `moduli` there."""


def differentiate(
    background: Background,
    cotangent: Cotangent,
    deposit: Deposit | None,
    change: Change | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The spectra, and the b in δJ = Re Σ b · δ(strength), (frequencies, sources). Collective.

    Args:
        deposit: Gets the derivatives in this rank's cells, if they are wanted.
        change: The spectra's changes with this one of the rock take their place, in `cotangent`
            too. That makes a Gauss–Newton product, with one factorisation.
    """
    solver = background.solver
    system = solver.system
    comm = system.domain.whole.comm
    sources = solver.acquisition.sources
    channels = solver.acquisition.channels
    scatterer = None if change is None else Scatterer(background, change)
    route = background.from_receivers
    emitted = route.compact(solver.loads)
    spare: SimpleQueue[Products] = SimpleQueue()

    def visit(item: tuple[int, Excitation]) -> tuple[np.ndarray, np.ndarray, Floats, Floats]:
        k, at = item
        products: Products | None
        try:
            products = spare.get_nowait()
        except Empty:
            products = Products(system.leaves, route) if deposit else None
        at_positions = np.zeros((solver.loads.shape[0], len(channels)), dtype=complex)
        with background.solved(k, at) as solved:
            spectra = solved.spectra if scatterer is None else scatterer.spectra(solved)
            by_spectra = cotangent(k, spectra)
            weights = by_spectra * solver.gains(at.s)
            for each in solved.solves:
                loads = background.at_receivers(each.share * weights, solver.readings)
                adjoint = each.factors.solve(route, loads)
                if products is not None:
                    products.add(-each.coefficients, each.fields, adjoint)
                at_positions += (emitted @ adjoint.view(float)).view(complex)
        if products is not None:
            spare.put(products)
        at_sources = at_positions[sources.places, sources.shots]
        near_weights = weights.ravel()[solver.near_traces]
        by_strength, by_rock = _by_sources(solved, at_sources, near_weights)
        by_log_gain = (by_spectra * solved.spectra).real.ravel()
        by_receiver = np.bincount(channels.ravel(), by_log_gain, solver.readings.shape[0])
        return spectra, by_strength, by_rock, by_receiver

    visited = spread(comm, visit, background.items)
    spectra, by_strength, by_rock, by_receiver = zip(*visited, strict=True)
    system.release()
    if deposit is not None:
        total = Products(system.leaves, route)
        while not spare.empty():
            total.sums += spare.get().sums
        comm.Allreduce(MPI.IN_PLACE, total.sums)
        location = sources.points.location
        at_points = [
            (sources.points, np.sum(by_rock, axis=0)[:, location.points] * location.shares)
        ]
        if solver.inverse_densities is not None:
            at_points.append(_by_geophones(solver, np.sum(by_receiver, axis=0)))
        with collective(comm):
            _deposit_in_cells(system, total, deposit)
            _deposit_on_sides(system, total, deposit)
            for points, at_probes in at_points:
                _deposit_at_points(system.domain.whole, points, at_probes, deposit)
    return np.array(spectra), np.array(by_strength)


def _by_sources(
    solved: Illuminated, adjoint: np.ndarray, near_weights: np.ndarray
) -> tuple[np.ndarray, Floats]:
    """Derivatives by each source's strength, and by the rock at each position, (4, positions)."""
    solver = solved.solver
    at = solved.at
    places = solver.acquisition.sources.places
    rock = solver.source_rock
    near = solver.near_sources
    by_strength = adjoint * rock[MASS, places]
    by_rock = np.zeros_like(rock)
    np.add.at(by_rock[MASS], places, (adjoint * at.sources).real)
    if len(near):
        np.add.at(by_strength, near, near_weights * solver.near_responses(at.s, rock))
        np.add.at(by_rock.T, places[near], (near_weights * solved.near_slopes).real.T)
    return by_strength, by_rock


def _by_geophones(solver: Solver, by_log_gain: Floats) -> tuple[Points, Floats]:
    """The receivers, and the derivatives by the rock at their probes. Collective."""
    receivers = solver.acquisition.receivers
    _, slopes = receivers.stiffness_in_series(solver.system.domain)
    by_rock = np.zeros((4, len(slopes)))
    by_rock[STIFFNESS] = by_log_gain[receivers.location.points] * slopes
    return receivers, by_rock


def _deposit_in_cells(system: System, products: Products, deposit: Deposit) -> None:
    domain = system.domain
    leaf_of = {cell: index for index, cell in enumerate(system.dofs)}

    def in_weights(cell: int) -> Floats:
        to_weights = system.to_weights(cell)
        return to_weights @ products.of_leaf(leaf_of[cell]) @ to_weights.T

    def of_batch(batch: Batch) -> None:
        positions = batch.shared.rule.positions(batch.cells)
        sums = np.array([in_weights(cell) for cell in batch.cells.tolist()])
        by_rock = batch.form(domain, system.discretisation, positions).sensitivities(sums)
        deposit(domain.whole.local[batch.cells], positions, by_rock)

    threaded(of_batch, batches(domain, system.discretisation, system.blocks))


def _deposit_on_sides(system: System, products: Products, deposit: Deposit) -> None:
    """The rock at an open side goes on through its layer."""
    for position, side in enumerate(system.extrusions):
        if side.cell in system.blocks:
            form = SideForm(system.domain, system.discretisation, side)
            by_rock = form.sensitivities(products.of_leaf(len(system.dofs) + position))
            deposit(system.domain.whole.local[[side.cell]], form.positions[None], by_rock[:, None])


def _deposit_at_points(whole: WholeMesh, points: Points, by_rock: Floats, deposit: Deposit) -> None:
    """The rock at a source scales it, and so does the density at a geophone."""
    cells = whole.local[points.location.cells]
    is_local = cells >= 0
    deposit(cells[is_local], points.probes(whole)[is_local, None], by_rock[:, is_local, None])

"""Derivatives of any real function J of the spectra, by the rock and the sources' strengths.

With δJ = Re Σ c · δû, and A λ = the receivers' loads weighted by c, the rock's part is
−Re Σ λᵀ δA u. A is symmetric, so λ comes from the same factors. The products λ uᵀ are summed in
each cell's unknowns, and go to the quadrature points once, at the end.
"""

from collections.abc import Callable
from contextlib import ExitStack
from queue import Empty, SimpleQueue

from mpi4py import MPI

import numpy as np
from scipy import sparse

from lrnn_fenics.geometry.whole import WholeMesh
from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.linalg.frontal import Products, Route
from lrnn_fenics.machine.memory import require_memory
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.spread import spread
from lrnn_fenics.machine.threads import thread_count, threaded
from lrnn_fenics.methods.harmonic.cells.assembly import Batch, batches
from lrnn_fenics.methods.harmonic.loads.points import Points
from lrnn_fenics.methods.harmonic.pml.elements import SideForm
from lrnn_fenics.methods.harmonic.solve.formulation import Excitation
from lrnn_fenics.methods.harmonic.solve.solver import Solver
from lrnn_fenics.methods.harmonic.system import System
from lrnn_fenics.problem.moduli import MASS, STIFFNESS

type Cotangent = Callable[[int, np.ndarray], np.ndarray]
"""c, (shots, channels), from a frequency's number and its spectra. Threads call it side by side."""

type Deposit = Callable[[Ints, Floats, Floats], None]
"""Takes local cells, points (cells, n, dim) in them, and J's derivatives by `moduli` there."""

# The near field's dependence on the rock is a short formula, so it is differenced.
_STEP = 1e-5


def differentiate(
    solver: Solver, exponents: np.ndarray, cotangent: Cotangent, deposit: Deposit | None
) -> tuple[np.ndarray, np.ndarray]:
    """The spectra, and the b in δJ = Re Σ b · δ(strength), (frequencies, sources). Collective.

    `deposit` gets the derivatives in this rank's cells, if they are wanted.
    """
    system = solver.system
    comm = system.domain.whole.comm
    sources = solver.acquisition.sources
    channels = solver.acquisition.channels
    shots = np.arange(len(channels)).repeat(channels.shape[1])

    def receiver_loads(weights: np.ndarray, readings: sparse.csr_array) -> sparse.csr_array:
        shape = (len(channels), readings.shape[0])
        return sparse.csr_array((weights.ravel(), (shots, channels.ravel())), shape) @ readings

    # Both routes want every unknown, so they number them alike.
    route = system.plan.route(receiver_loads(np.ones(channels.shape), abs(solver.readings)))
    _, solve = solver.solving(fields=True)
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
        # The weights depend on the sum along the strike, so all its factors wait for them.
        with ExitStack() as stack:
            solves = []
            readings = np.zeros(channels.shape, dtype=complex)
            terms = solver.strike.terms(at.s)
            for (strike_square, weight), heeded in zip(terms, solver.heeded, strict=True):
                share = weight * heeded
                coefficients = system.coefficients(at.s, strike_square)
                factors = stack.enter_context(system.factorised(coefficients, None))
                read, u = solve(at, factors)
                readings += share * read
                solves.append((share, coefficients, factors, u))
            spectra = solver.recorded(at, readings)
            by_spectra = cotangent(k, spectra)
            weights = by_spectra * solver.gains(at.s)
            for share, coefficients, factors, u in solves:
                adjoint = factors.solve(route, receiver_loads(share * weights, solver.readings))
                if products is not None:
                    products.add(-coefficients, u, adjoint)
                at_positions += (emitted @ adjoint.view(float)).view(complex)
        if products is not None:
            spare.put(products)
        at_sources = at_positions[sources.places, sources.shots]
        near_weights = weights.ravel()[solver.near_traces]
        by_strength, by_rock = _by_sources(solver, at, at_sources, near_weights)
        by_log_gain = (by_spectra * spectra).real.ravel()
        by_receiver = np.bincount(channels.ravel(), by_log_gain, solver.readings.shape[0])
        return spectra, by_strength, by_rock, by_receiver

    items = list(enumerate(solver.acquisition.excitations(exponents)))
    with collective(comm):
        _require_room(solver, route)
    spectra, by_strength, by_rock, by_receiver = zip(*spread(comm, visit, items), strict=True)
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
    solver: Solver, at: Excitation, adjoint: np.ndarray, near_weights: np.ndarray
) -> tuple[np.ndarray, Floats]:
    """Derivatives by each source's strength, and by the rock at each position, (4, positions)."""
    places = solver.acquisition.sources.places
    rock = solver.source_rock
    near = solver.near_sources
    by_strength = adjoint * rock[MASS, places]
    by_rock = np.zeros_like(rock)
    np.add.at(by_rock[MASS], places, (adjoint * at.sources).real)
    if len(near):
        np.add.at(by_strength, near, near_weights * solver.near_responses(at.s, rock))
        scales = rock[[MASS, MASS, STIFFNESS, STIFFNESS]] * abs(at.s) ** np.c_[[0, 1, 0, -1]]
        for row, scale in enumerate(_STEP * scales):
            step = np.eye(4)[:, [row]] * scale
            above = solver.near_responses(at.s, rock + step)
            below = solver.near_responses(at.s, rock - step)
            change = (near_weights * at.sources[near] * (above - below)).real
            np.add.at(by_rock[row], places[near], change / (2 * scale[places[near]]))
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


def _require_room(solver: Solver, route: Route) -> None:
    held = len(solver.strike) * (solver.system.plan.bytes + 16.0 * np.prod(route.shape))
    require_memory(
        thread_count() * held,
        f"a gradient, which holds {len(solver.strike)} factorisations and their fields on each of "
        f"{thread_count()} threads,",
        "use fewer shots, threads or ranks, or lower frequencies",
    )

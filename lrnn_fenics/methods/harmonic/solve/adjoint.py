"""Derivatives of any real function J of the spectra, by the rock and the sources' strengths.

With δJ = Re Σ c · δû, and A λ = the receivers' loads weighted by c, the rock's part is
−Re Σ λᵀ δA u. A is symmetric, so λ comes from the same factors. The products λ uᵀ are summed in
each cell's reduced basis, and go to the quadrature points once, at the end.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from queue import Empty, SimpleQueue

from mpi4py import MPI

import numpy as np
from scipy import sparse

from lrnn_fenics.linalg.arrays import Floats, groups
from lrnn_fenics.linalg.frontal import Factors, Products
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.spread import spread
from lrnn_fenics.machine.threads import threaded
from lrnn_fenics.methods.harmonic.cells import form
from lrnn_fenics.methods.harmonic.domain.moduli import MASS, STIFFNESS
from lrnn_fenics.methods.harmonic.solve.solver import Excitation, Level

type Cotangent = Callable[[int, np.ndarray], np.ndarray]
"""c, (shots, heard), from a frequency's number and its spectra. Threads call it side by side."""

type Deposit = Callable[[int, Floats, Floats], None]
"""Takes a local cell, points (n, dim) in it, and J's derivatives by `moduli` there, (4, n)."""

# The near field's dependence on the rock is a short formula, so it is differenced.
_STEP = 1e-5


@dataclass(frozen=True)
class Adjoint:
    """What an adjoint sweep returns, besides what it deposits.

    Attributes:
        spectra: (frequencies, shots, heard).
        by_strength: δJ = Re Σ by_strength · δ(each source's strength), (frequencies, sources).
    """

    spectra: np.ndarray
    by_strength: np.ndarray


def differentiate(
    level: Level, exponents: np.ndarray, cotangent: Cotangent, deposit: Deposit | None
) -> Adjoint:
    """`deposit` gets the derivatives in this rank's cells, if they are wanted. Collective."""
    job, system, drive = level.job, level.system, level.job.drive
    comm, heard = job.whole.comm, job.heard
    shots = np.arange(len(heard)).repeat(heard.shape[1])

    def receiver_loads(weights: np.ndarray, readings: sparse.csr_array) -> sparse.csr_array:
        shape = (len(heard), len(job.listeners))
        return sparse.csr_array((weights.ravel(), (shots, heard.ravel())), shape) @ readings

    # Both routes want every unknown, so they number them alike.
    route = system.plan.route(receiver_loads(np.ones(heard.shape), abs(level.readings)))
    solve, emitted = level.solver(fields=True), route.compact(level.loads)
    spare: SimpleQueue[Products] = SimpleQueue()

    def visit(item: tuple[int, Excitation]) -> tuple[np.ndarray, np.ndarray, Floats]:
        k, at = item
        coefficients = system.coefficients(at.s)

        def both(factors: Factors) -> tuple[np.ndarray, ...]:
            spectra, u = solve(at, factors)
            weights = cotangent(k, spectra)
            return (
                spectra,
                u,
                weights,
                factors.solve(route, receiver_loads(weights, level.readings)),
            )

        spectra, u, weights, adjoint = system.factorised(coefficients, both)
        if deposit is not None:
            try:
                products = spare.get_nowait()
            except Empty:
                products = Products(system.leaves, route)
            products.add(-coefficients, u, adjoint)
            spare.put(products)
        at_sources = (emitted @ adjoint)[drive.places, drive.shots]
        return spectra, *_by_sources(level, at, at_sources, weights.ravel()[level.near_traces])

    spectra, by_strength, by_rock = zip(
        *spread(comm, visit, list(enumerate(level.excitations(exponents)))), strict=True
    )
    system.release()
    if deposit is not None:
        total = Products(system.leaves, route)
        while not spare.empty():
            total.sums += spare.get().sums
        comm.Allreduce(MPI.IN_PLACE, total.sums)
        with collective(comm):
            _deposit_all(level, total, np.sum(by_rock, axis=0), deposit)
    return Adjoint(np.array(spectra), np.array(by_strength))


def _by_sources(
    level: Level, at: Excitation, adjoint: np.ndarray, near_weights: np.ndarray
) -> tuple[np.ndarray, Floats]:
    """Derivatives by each source's strength, and by the rock at each position, (4, positions)."""
    places, rock, near = level.job.drive.places, level.source_rock, level.near_sources
    by_strength, by_rock = adjoint * rock[MASS, places], np.zeros_like(rock)
    np.add.at(by_rock[MASS], places, (adjoint * at.sources).real)
    if len(near):
        np.add.at(by_strength, near, near_weights * level.near_responses(at.s, rock))
        scales = rock[[MASS, MASS, STIFFNESS, STIFFNESS]] * abs(at.s) ** np.c_[[0, 1, 0, -1]]
        for row, scale in enumerate(_STEP * scales):
            step = np.eye(4)[:, [row]] * scale
            change = level.near_responses(at.s, rock + step) - level.near_responses(
                at.s, rock - step
            )
            slopes = (near_weights * at.sources[near] * change).real / (2 * scale[places[near]])
            np.add.at(by_rock[row], places[near], slopes)
    return by_strength, by_rock


def _deposit_all(
    level: Level, products: Products, by_source_rock: Floats, deposit: Deposit
) -> None:
    system, whole = level.system, level.job.whole
    leaf_of = {cell: index for index, cell in enumerate(system.dofs)}

    def in_cell(number: int) -> None:
        block = system.blocks[number]
        assert block.basis is not None
        cell, sums = system.maker.cell(number, block), products.of_leaf(leaf_of[number])
        parts = form.sensitivities(
            cell.tables, cell.patch, cell.rock, cell.faces, block.penalty, block.basis, sums
        )
        points = cell.tables.probe_map @ whole.geometry.nodes[number]
        deposit(whole.local[number], points, np.hstack([part.reshape(4, -1) for part in parts]))

    threaded(in_cell, list(system.blocks))
    for cell, points, values in _outside_cells(level, products, by_source_rock):
        deposit(whole.local[cell], points, values)


def _outside_cells(
    level: Level, products: Products, by_source_rock: Floats
) -> Iterator[tuple[int, Floats, Floats]]:
    """The rock at an open side goes on through its layer, and that at a source scales it."""
    system, sources = level.system, level.job.drive.points
    for position, base in system.bases.items():
        cell = system.sweeps[position].cell
        values = base.sensitivities(products.of_leaf(len(system.dofs) + position))
        yield cell, base.stencil.probes(cell), values.reshape(4, -1)
    location, probes = sources.location, sources.probes(level.job.whole)
    for cell, pairs in groups(location.cells):
        if cell in system.blocks:
            yield (
                cell,
                probes[pairs],
                by_source_rock[:, location.points[pairs]] * location.shares[pairs],
            )

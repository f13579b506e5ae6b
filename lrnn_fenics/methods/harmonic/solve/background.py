"""The factors and the fields of all shots at each s, about which derivatives are taken."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from lrnn_fenics.linalg.arrays import Floats
from lrnn_fenics.linalg.frontal import Factors, Route
from lrnn_fenics.machine.memory import free_memory, require_memory
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.threads import thread_count
from lrnn_fenics.methods.harmonic.solve.formulation import Excitation
from lrnn_fenics.methods.harmonic.solve.solver import Solver
from lrnn_fenics.problem.moduli import MASS, STIFFNESS

# The near field's dependence on the rock is a short formula, so it is differenced.
_STEP = 1e-5
# What is kept between products takes no more than this part of the free memory.
_SHARE_OF_MEMORY = 0.5


@dataclass(frozen=True)
class PlaneSolve:
    """One of those that are summed along the strike; for line sources, the only one.

    Attributes:
        share: What multiplies its readings, (shots, channels).
        fields: (unknowns, shots).
    """

    share: np.ndarray
    coefficients: np.ndarray
    factors: Factors
    fields: np.ndarray


@dataclass(frozen=True)
class Illuminated:
    """All shots at one s."""

    solver: Solver
    at: Excitation
    solves: list[PlaneSolve]
    spectra: np.ndarray

    @cached_property
    def near_slopes(self) -> np.ndarray:
        """The near pairs' corrections, differentiated by their source's rock, (4, pairs)."""
        solver = self.solver
        s = self.at.s
        rock = solver.source_rock
        places = solver.acquisition.sources.places[solver.near_sources]
        scales = rock[[MASS, MASS, STIFFNESS, STIFFNESS]] * abs(s) ** np.c_[[0, 1, 0, -1]]
        slopes = np.zeros((4, len(places)), dtype=complex)
        for row, scale in enumerate(_STEP * scales if len(places) else []):
            step = np.eye(4)[:, [row]] * scale
            change = solver.near_responses(s, rock + step) - solver.near_responses(s, rock - step)
            slopes[row] = self.at.sources[solver.near_sources] * change / (2 * scale[places])
        return slopes


class Background:
    """Each s is solved when it is needed, and again unless it was kept. Creating it is collective.

    Args:
        memory: The most bytes that each rank may keep between uses.

    Attributes:
        items: Each s by its number, to be spread over the ranks in this order.
    """

    def __init__(self, solver: Solver, exponents: np.ndarray, memory: float = 0.0) -> None:
        self.solver = solver
        self.exponents = exponents
        self.items = list(enumerate(solver.acquisition.excitations(exponents)))
        self._route, self._solve = solver.solving(fields=True)
        self._kept: dict[int, Illuminated] = {}
        comm = solver.system.domain.whole.comm
        fields = 16.0 * np.prod(self._route.shape)
        each = len(solver.strike) * (solver.system.plan.bytes + fields)
        with collective(comm):
            require_memory(
                thread_count() * each,
                f"a gradient, which holds {len(solver.strike)} factorisations and their fields on "
                f"each of {thread_count()} threads,",
                "use fewer shots, threads or ranks, or lower frequencies",
            )
        room = min(memory, _SHARE_OF_MEMORY * free_memory() - thread_count() * each)
        self._kept_below = comm.size * int(max(room, 0) / each)

    @contextmanager
    def solved(self, k: int, at: Excitation) -> Iterator[Illuminated]:
        """Threads may do this side by side."""
        if k in self._kept:
            yield self._kept[k]
            return
        solver = self.solver
        system = solver.system
        is_kept = k < self._kept_below
        # Adjoint loads depend on the sum along the strike, so all its factors wait for them.
        with ExitStack() as stack:
            solves = []
            readings = np.zeros(solver.acquisition.channels.shape, dtype=complex)
            terms = solver.strike.terms(at.s)
            for (strike_square, weight), heeded in zip(terms, solver.heeded, strict=True):
                coefficients = system.coefficients(at.s, strike_square)
                if is_kept:
                    factors = Factors(system.plan)
                    factors.factorise(coefficients)
                else:
                    factors = stack.enter_context(system.factorised(coefficients, None))
                read, fields = self._solve(at, factors)
                readings += weight * heeded * read
                solves.append(PlaneSolve(weight * heeded, coefficients, factors, fields))
            solved = Illuminated(solver, at, solves, solver.recorded(at, readings))
            if is_kept:
                self._kept[k] = solved
            yield solved

    # Every route here wants all the unknowns, so all number them alike.

    @cached_property
    def from_receivers(self) -> Route:
        ones = np.ones(self.solver.acquisition.channels.shape)
        return self.solver.system.plan.route(self.at_receivers(ones, abs(self.solver.readings)))

    @cached_property
    def from_everywhere(self) -> Route:
        shots = len(self.solver.acquisition.channels)
        size = self.solver.system.size
        # A route takes in all shots between the first and the last that reach a front.
        index = np.repeat([0, shots - 1], size), np.tile(np.arange(size), 2)
        pattern = sparse.coo_array((np.ones(2 * size), index), shape=(shots, size))
        return self.solver.system.plan.route(pattern)

    def at_receivers(
        self, weights: np.ndarray | Floats, readings: sparse.csr_array
    ) -> sparse.csr_array:
        """Loads (shots, unknowns), from a weight for each trace."""
        channels = self.solver.acquisition.channels
        shots = np.arange(len(channels)).repeat(channels.shape[1])
        shape = (len(channels), readings.shape[0])
        return sparse.csr_array((weights.ravel(), (shots, channels.ravel())), shape) @ readings

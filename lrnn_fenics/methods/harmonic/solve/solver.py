"""A discretised problem, and its response at any s."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from lrnn_fenics.linalg.arrays import Floats, Ints
from lrnn_fenics.linalg.frontal import Factors, Route
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.spread import spread
from lrnn_fenics.methods.harmonic.loads.distributed import boundary_loads, forcing_functionals
from lrnn_fenics.methods.harmonic.loads.initial import INITIAL_ROWS, initial_functionals
from lrnn_fenics.methods.harmonic.loads.near_field import NearField
from lrnn_fenics.methods.harmonic.progress import Progress
from lrnn_fenics.methods.harmonic.solve.formulation import Excitation, Formulation
from lrnn_fenics.methods.harmonic.spaces.degrees import Discretisation
from lrnn_fenics.methods.harmonic.system import System
from lrnn_fenics.problem.moduli import MASS

type Solve = Callable[[Excitation, Factors], tuple[np.ndarray, np.ndarray]]
"""It gives the spectra (shots, channels), and the unknowns on its route."""


class Solver:
    """Creating it is collective.

    Args:
        fields: u will be wanted everywhere, and not only at the receivers.
        differentiable: The cells' bases are to be kept, even without `fields`.
        like: One for other rock in the same discretisation, whose layers and near fields serve.
        keeps_bases: The reduced bases of `like` serve too, so that the change is smooth.

    Attributes:
        loads: A row for each position of a source, and then for each pattern of the data.
        readings: A row for each receiver.
        near_sources: For each pair of a source and a receiver that are near, the source; likewise
            `near_traces`, its place among all shots' traces.
    """

    def __init__(
        self,
        formulation: Formulation,
        discretisation: Discretisation,
        progress: Progress,
        *,
        fields: bool = False,
        differentiable: bool = False,
        like: "Solver | None" = None,
        keeps_bases: bool = False,
    ) -> None:
        self.acquisition = acquisition = formulation.acquisition
        self.progress = progress
        domain = formulation.domain
        sources = acquisition.sources
        data = acquisition.data
        with collective(domain.whole.comm):
            emitted = sources.points.functionals(domain, discretisation.skeleton)
            read = acquisition.receivers.functionals(domain, discretisation.skeleton)
            forced = forcing_functionals(domain, discretisation, data.forcing)
        started = initial_functionals(domain, discretisation, data.initial) if data.initial else {}
        needs_basis = np.full(len(domain.active), fields or differentiable)
        needs_basis[list(read)] = True
        self.system: System = System(
            domain=domain,
            discretisation=discretisation,
            steps=like.system.steps if like else formulation.pml_steps(discretisation),
            loads=[emitted, forced, started, read if acquisition.has_receivers else {}],
            needs_basis=needs_basis,
            progress=progress,
            anchor=like.system if like and keeps_bases else None,
        )
        loads = [self.system.rows(emitted, len(sources.points))]
        if data.forcing is not None:
            loads.append(self.system.rows(forced, len(data.forcing.instants)))
        loads += boundary_loads(self.system, data.boundary)
        if data.initial:
            loads.append(self.system.rows(started, INITIAL_ROWS))
        self.loads = sparse.vstack(loads, format="csr")
        self.readings = self.system.rows(read, len(acquisition.receivers))
        self.source_rock = sources.points.rock(domain)
        self.near: NearField = like.near if like else self._near_field(fields)
        count = acquisition.channels.shape[1]
        self.near_sources, channel = np.divmod(self.near.kept, count)
        self.near_traces: Ints = sources.shots[self.near_sources] * count + channel

    def _near_field(self, everywhere: bool) -> NearField:
        sources = self.acquisition.sources
        receivers = self.acquisition.channels[sources.shots]
        return NearField(
            system=self.system,
            sources=sources.points,
            receivers=self.acquisition.receivers,
            pairs=np.column_stack([sources.places.repeat(receivers.shape[1]), receivers.ravel()]),
            interfaces=self.acquisition.interfaces,
            everywhere=everywhere,
        )

    def _mixture(self, at: Excitation) -> sparse.csr_array:
        """How much of each of `loads` each shot has."""
        sources = self.acquisition.sources
        shots = len(self.acquisition.channels)
        of_data = len(sources.points) + np.arange(len(at.data))
        strengths = at.sources * self.source_rock[MASS, sources.places]
        values = np.append(strengths, np.tile(at.data, shots))
        rows = np.append(sources.shots, np.arange(shots).repeat(len(at.data)))
        columns = np.append(sources.places, np.tile(of_data, shots))
        return sparse.csr_array((values, (rows, columns)), shape=(shots, self.loads.shape[0]))

    @cached_property
    def _pattern(self) -> sparse.csr_array:
        sources = self.acquisition.sources
        patterns = self.loads.shape[0] - len(sources.points)
        unit = Excitation(s=0, sources=np.ones(len(sources.shots)), data=np.ones(patterns))
        return self._mixture(unit) @ abs(self.loads)

    @cached_property
    def whole_route(self) -> Route:
        return self.system.plan.route(self._pattern)

    def _reader(self, route: Route) -> Callable[[np.ndarray], np.ndarray]:
        """From a solve's result to the spectra (shots, channels)."""
        channels = self.acquisition.channels
        readings = route.compact(self.readings)
        if channels.shape[1] * 2 >= len(self.acquisition.receivers):
            return lambda x: np.take_along_axis(_apply(readings, x).T, channels, 1)
        # A streamer records each shot at few of all the positions, so only those are read.
        picked = readings[channels.ravel()].tocoo()
        index = picked.row, picked.col * len(channels) + picked.row // channels.shape[1]
        matrix = sparse.csr_array((picked.data, index), shape=(channels.size, np.prod(route.shape)))
        return lambda x: _apply(matrix, x.reshape(-1, 1)).reshape(channels.shape)

    def solving(self, fields: bool) -> tuple[Route, Solve]:
        """With `fields`, the route is `whole_route`."""
        channels = self.acquisition.channels
        plan = self.system.plan
        if not fields and len(self.acquisition.receivers) < len(channels):
            # The matrix is symmetric, so the fewer receivers can stand in for the sources.
            route = plan.route(self.readings, self.loads.indices)
            loads = route.compact(self.loads)
            receivers = self.readings.tocoo()

            def reciprocal(at: Excitation, factors: Factors) -> tuple[np.ndarray, np.ndarray]:
                x = factors.solve(route, receivers)
                spectra = self._mixture(at) @ _apply(loads, x)
                return np.take_along_axis(spectra, channels, 1) + self._correction(at), x

            return route, reciprocal
        route = self.whole_route if fields else plan.route(self._pattern, self.readings.indices)
        read = self._reader(route)

        def direct(at: Excitation, factors: Factors) -> tuple[np.ndarray, np.ndarray]:
            x = factors.solve(route, self._mixture(at) @ self.loads)
            return read(x) + self._correction(at), x

        return route, direct

    def near_responses(self, s: complex, rock: np.ndarray) -> np.ndarray:
        """The correction of each near pair, for a source of unit strength in this rock."""
        weights = self.near.weights(rock, np.array([s]))[0] * rock[MASS]
        places = self.acquisition.sources.places[self.near_sources]
        return (weights[:, places] * self.near.differences).sum(axis=0)

    def _correction(self, at: Excitation) -> np.ndarray:
        correction = np.zeros(self.acquisition.channels.shape, dtype=complex)
        if len(self.near_traces):
            values = at.sources[self.near_sources] * self.near_responses(at.s, self.source_rock)
            np.add.at(correction.reshape(-1), self.near_traces, values)
        return correction

    def spectra(self, exponents: np.ndarray, softening: Floats | None = None) -> np.ndarray:
        """(exponents, shots, channels); `softening` is as the system takes it. Collective."""
        route, solve = self.solving(fields=False)
        system = self.system

        def at(excitation: Excitation) -> np.ndarray:
            coefficients = system.coefficients(excitation.s, softening=softening)
            return system.factorised(coefficients, route, partial(solve, excitation))[0]

        spectra = spread(system.domain.whole.comm, at, self.acquisition.excitations(exponents))
        system.release()
        return np.array(spectra)


def _apply(matrix: sparse.csr_array, x: np.ndarray) -> np.ndarray:
    """SciPy would first make the real matrix complex."""
    return (matrix @ x.view(float)).view(complex)

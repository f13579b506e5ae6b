"""A discretised problem, and its response at any s."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.linalg.frontal import Factors, Route
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.spread import spread
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.loads.distributed import boundary_loads, forcing_functionals
from lrnn_fenics.methods.harmonic.loads.incoming import (
    Incoming,
    InLayersLoad,
    OneSideLoad,
    PlaneWaveLoad,
)
from lrnn_fenics.methods.harmonic.loads.initial import INITIAL_ROWS, initial_functionals
from lrnn_fenics.methods.harmonic.loads.near_field import NearField
from lrnn_fenics.methods.harmonic.loads.source_terms import DistributedSources
from lrnn_fenics.methods.harmonic.progress import Progress
from lrnn_fenics.methods.harmonic.solve.formulation import Excitation, Formulation
from lrnn_fenics.methods.harmonic.spaces.degrees import Discretisation
from lrnn_fenics.methods.harmonic.strike import StrikeRule
from lrnn_fenics.methods.harmonic.system import Functionals, System
from lrnn_fenics.problem.moduli import MASS

type Solve = Callable[[Excitation, Factors], tuple[np.ndarray, np.ndarray]]
"""One 2-D solve's readings (shots, channels), and the unknowns on its route."""


class _CellData(NamedTuple):
    forcing: Functionals
    initial: Functionals

    @classmethod
    def of(
        cls, domain: Domain, discretisation: Discretisation, data: DistributedSources
    ) -> "_CellData":
        with collective(domain.whole.comm):
            forced = forcing_functionals(domain, discretisation, data.forcing)
        started = initial_functionals(domain, discretisation, data.initial) if data.initial else {}
        return cls(forced, started)


def _data_loads(system: System, data: DistributedSources, in_cells: _CellData) -> sparse.csr_array:
    """A row for each of the data's strengths. A plane wave's is empty."""
    loads = [system.rows(in_cells.forcing, len(data.forcing.instants))] if data.forcing else []
    loads += boundary_loads(system, data.boundary)
    if data.initial:
        loads.append(system.rows(in_cells.initial, INITIAL_ROWS))
    loads.append(sparse.csr_array((int(data.plane_wave is not None), system.size)))
    return sparse.vstack(loads, format="csr")


def _incoming(
    formulation: Formulation, system: System, data_loads: sparse.csr_array
) -> Incoming | None:
    data = formulation.acquisition.data
    if formulation.layered_wave is not None:
        return PlaneWaveLoad(system, formulation.layered_wave)
    if (domain := formulation.in_layers) is not None:
        in_cells = _CellData.of(domain, system.discretisation, data)
        layered = System(
            domain=domain,
            discretisation=system.discretisation,
            steps=system.steps,
            loads=in_cells,
            needs_basis=np.zeros_like(domain.active),
            progress=Progress(),
        )
        return InLayersLoad(system, layered, _data_loads(layered, data, in_cells))
    planes = [system.domain.sides.planes[*np.asarray(each.facets).T] for each in data.boundary]
    plane = max((int(each.max()) for each in planes), default=-1)
    return OneSideLoad(system, data_loads, plane) if plane >= 0 else None


class Solver:
    """Creating it is collective.

    Args:
        fields: u will be wanted everywhere, and not only at the receivers.
        differentiable: The cells' bases are to be kept, even without `fields`.
        like: One for other rock in the same discretisation, whose layers and near fields serve.
        keeps_bases: The reduced bases of `like` serve too, so that the change is smooth.

    Attributes:
        loads: A row for each position of a source, and then for each pattern of the data.
        incoming: The further load of a wave that comes in through a PML.
        readings: A row for each receiver.
        strike: The solves that make up the response at each s.
        heeded: Whether each of them counts in each trace, (solves, shots, channels).
        inverse_densities: Those at the receivers, if they record a pressure's particle velocity.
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
        in_cells = _CellData.of(domain, discretisation, data)
        needs_basis = np.full(len(domain.active), fields or differentiable)
        needs_basis[list(read)] = True
        self.system: System = System(
            domain=domain,
            discretisation=discretisation,
            steps=like.system.steps if like else formulation.pml_steps(discretisation),
            loads=[emitted, *in_cells, read if acquisition.has_receivers else {}],
            needs_basis=needs_basis,
            progress=progress,
            anchor=like.system if like and keeps_bases else None,
        )
        data_loads = _data_loads(self.system, data, in_cells)
        source_loads = self.system.rows(emitted, len(sources.points))
        self.loads = sparse.vstack([source_loads, data_loads], format="csr")
        self.incoming = _incoming(formulation, self.system, data_loads)
        self.readings = self.system.rows(read, len(acquisition.receivers))
        self.source_rock = sources.points.rock(domain)
        records = domain.problem.receivers.records if domain.problem.receivers else "u"
        self._records_velocity = records == "velocity"
        self.inverse_densities = None
        if self._records_velocity and domain.problem.field == "pressure":
            self.inverse_densities, _ = acquisition.receivers.stiffness_in_series(domain)
        self.strike: StrikeRule = like.strike if like else formulation.strike_rule(discretisation)
        self.near: NearField = like.near if like else self._near_field(fields)
        count = acquisition.channels.shape[1]
        self.near_sources, channel = np.divmod(self.near.kept, count)
        self.near_traces: Ints = sources.shots[self.near_sources] * count + channel
        self.heeded: Flags = like.heeded if like else self._heeded(discretisation.accuracy)

    def _heeded(self, accuracy: float) -> Flags:
        acquisition = self.acquisition
        if not (self.strike.nodes and acquisition.has_receivers):
            # Points that probe a field must show all that is in it.
            return np.ones((len(self.strike), *acquisition.channels.shape), dtype=bool)
        shots = acquisition.sources.shots
        of_pairs = self.strike.counts_at(acquisition.offsets())
        swamped = self.near.swamped(self.source_rock, accuracy)
        of_pairs.reshape(len(self.strike), -1)[:, self.near.kept] &= ~swamped
        heeded = np.zeros((len(self.strike), *acquisition.channels.shape), dtype=bool)
        np.logical_or.at(heeded.swapaxes(0, 1), shots, of_pairs.swapaxes(0, 1))
        return heeded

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
            strike=self.strike,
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
        pattern = self._mixture(unit) @ abs(self.loads)
        if self.incoming is None:
            return pattern
        return pattern + self._in_every_shot(np.ones(self.system.size))

    def _in_every_shot(self, load: np.ndarray) -> sparse.csr_array:
        assert self.incoming is not None
        reach = self.incoming.reach
        row = sparse.csr_array((load[reach], reach, [0, len(reach)]), shape=(1, len(load)))
        return sparse.vstack([row] * len(self.acquisition.channels), format="csr")

    def loads_at(self, at: Excitation) -> sparse.csr_array:
        """A row for each shot."""
        loads = self._mixture(at) @ self.loads
        if self.incoming is None:
            return loads
        return loads + self._in_every_shot(self.incoming.load(at.s, at.data))

    @cached_property
    def whole_route(self) -> Route:
        return self.system.plan.route(self._pattern)

    def reader(self, route: Route) -> Callable[[np.ndarray], np.ndarray]:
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
        has_few_receivers = len(self.acquisition.receivers) < len(channels)
        if has_few_receivers and not fields and self.incoming is None:
            # The matrix is symmetric, so the fewer receivers can stand in for the sources.
            route = plan.route(self.readings, self.loads.indices)
            loads = route.compact(self.loads)
            receivers = self.readings.tocoo()

            def reciprocal(at: Excitation, factors: Factors) -> tuple[np.ndarray, np.ndarray]:
                x = factors.solve(route, receivers)
                spectra = self._mixture(at) @ _apply(loads, x)
                return np.take_along_axis(spectra, channels, 1), x

            return route, reciprocal
        route = self.whole_route if fields else plan.route(self._pattern, self.readings.indices)
        read = self.reader(route)

        def direct(at: Excitation, factors: Factors) -> tuple[np.ndarray, np.ndarray]:
            x = factors.solve(route, self.loads_at(at))
            return read(x), x

        return route, direct

    def near_responses(self, s: complex, rock: np.ndarray) -> np.ndarray:
        """The correction of each near pair, for a source of unit strength in this rock."""
        places = self.acquisition.sources.places[self.near_sources]
        heeded = self.heeded.reshape(len(self.strike), -1)[:, self.near_traces]
        return self.near.corrections(rock, s, heeded) * rock[MASS, places]

    def gains(self, s: complex) -> np.ndarray | complex:
        """What turns the readings into what the receivers record."""
        if self.inverse_densities is not None:
            return -self.inverse_densities[self.acquisition.channels] / s
        return s if self._records_velocity else 1.0

    def recorded(self, at: Excitation, readings: np.ndarray) -> np.ndarray:
        """The spectra, from the readings summed along the strike, which it overwrites."""
        if len(self.near_traces):
            values = at.sources[self.near_sources] * self.near_responses(at.s, self.source_rock)
            np.add.at(readings.reshape(-1), self.near_traces, values)
        return readings * self.gains(at.s)

    def response(
        self, at: Excitation, route: Route, solve: Solve, softening: Floats | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The spectra (shots, channels), and the unknowns on the route. Not collective."""
        readings = np.zeros(self.acquisition.channels.shape, dtype=complex)
        unknowns = None
        terms = self.strike.terms(at.s)
        for (strike_square, weight), heeded in zip(terms, self.heeded, strict=True):
            coefficients = self.system.coefficients(at.s, strike_square, softening=softening)
            with self.system.factorised(coefficients, route) as factors:
                read, x = solve(at, factors)
            readings += weight * heeded * read
            if self.strike.nodes:
                x *= weight
            unknowns = x if unknowns is None else np.add(unknowns, x, out=unknowns)
        assert unknowns is not None
        return self.recorded(at, readings), unknowns

    def spectra(self, exponents: np.ndarray, softening: Floats | None = None) -> np.ndarray:
        """(exponents, shots, channels); `softening` is as the system takes it. Collective."""
        route, solve = self.solving(fields=False)
        spectra = spread(
            self.system.domain.whole.comm,
            lambda at: self.response(at, route, solve, softening)[0],
            self.acquisition.excitations(exponents),
        )
        self.system.release()
        return np.array(spectra)


def _apply(matrix: sparse.csr_array, x: np.ndarray) -> np.ndarray:
    """SciPy would first make the real matrix complex."""
    return (matrix @ x.view(float)).view(complex)

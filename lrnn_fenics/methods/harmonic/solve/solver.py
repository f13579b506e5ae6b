"""One discretisation of a job, and its response at any s."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from lrnn_fenics.linalg.arrays import Ints
from lrnn_fenics.linalg.frontal import Factors, Route
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.machine.spread import spread
from lrnn_fenics.methods.harmonic.domain.domain import Scene
from lrnn_fenics.methods.harmonic.domain.moduli import MASS
from lrnn_fenics.methods.harmonic.loads.data import boundary_loads, forcing_functionals
from lrnn_fenics.methods.harmonic.loads.initial import INITIAL_ROWS, initial_functionals
from lrnn_fenics.methods.harmonic.loads.near_field import NearField
from lrnn_fenics.methods.harmonic.progress import frequency_work
from lrnn_fenics.methods.harmonic.solve.analysis import Job
from lrnn_fenics.methods.harmonic.spaces.degrees import Design
from lrnn_fenics.methods.harmonic.spaces.networks import Spaces
from lrnn_fenics.methods.harmonic.system import System


@dataclass(frozen=True)
class Excitation:
    """One s, with the strengths there of each source of each shot, and of each load of the data."""

    s: complex
    sources: np.ndarray
    data: np.ndarray


class Level:
    """Creating it is collective.

    Args:
        fields: u will be wanted everywhere, and not only at the listeners.
        bases: The cells' bases are to be kept, even without `fields`.
        anchor: A level on the same design, whose choices are kept for this `scene`'s rock.

    Attributes:
        loads: A row for each position of a source, and then for each pattern of the data.
        readings: A row for each listener.
    """

    def __init__(
        self,
        job: Job,
        design: Design,
        *,
        fields: bool = False,
        bases: bool = False,
        spaces: Spaces | None = None,
        anchor: "Level | None" = None,
        scene: Scene | None = None,
    ) -> None:
        self.job, self.design, scene, drive = job, design, scene or job.scene, job.drive
        with collective(job.whole.comm):
            tables = (spaces or job.spaces).tables(design, scene.mine)
            emitted, heard = drive.points.functionals(tables), job.listeners.functionals(tables)
            forced = forcing_functionals(scene, tables, drive.forcing)
        started = initial_functionals(scene, design, tables, drive.initial) if drive.initial else {}
        needs_basis = np.full(len(scene.active), fields or bases)
        needs_basis[list(heard)] = True
        steps, earlier = (
            (anchor.system.steps, anchor.system) if anchor else (job.steps(design), None)
        )
        wanted = [emitted, forced, started, heard if job.has_receivers else {}]
        system = System(scene, design, steps, tables, wanted, needs_basis, earlier)
        self.system: System = system
        loads = [system.rows(emitted, len(drive.points))]
        if drive.forcing is not None:
            loads.append(system.rows(forced, len(drive.forcing.instants)))
        loads += boundary_loads(system, drive.boundary)
        loads += [system.rows(started, INITIAL_ROWS)] if drive.initial else []
        self.loads = sparse.vstack(loads, format="csr")
        self.readings = system.rows(heard, len(job.listeners))
        self.source_rock, self.wavelets = drive.points.rock(scene), drive.wavelets

        count = job.heard.shape[1]
        pairs = np.column_stack([drive.places.repeat(count), job.heard[drive.shots].ravel()])
        self.near: NearField = (
            anchor.near
            if anchor
            else NearField(system, drive.points, job.listeners, pairs, job.interfaces, fields)
        )
        # For each pair that is near: its source, and its place among all shots' traces.
        self.near_sources, listener = np.divmod(self.near.kept, count)
        self.near_traces: Ints = drive.shots[self.near_sources] * count + listener

    def excitations(self, exponents: np.ndarray) -> list[Excitation]:
        drive = self.job.drive
        strengths = (
            drive.source_strengths(exponents, self.wavelets),
            drive.data_strengths(exponents),
        )
        return [Excitation(*row) for row in zip(exponents, *strengths, strict=True)]

    def mixture(self, sources: np.ndarray, data: np.ndarray) -> sparse.csr_array:
        """How much of each of `loads` each shot has, from an excitation's strengths."""
        drive, shots = self.job.drive, len(self.job.heard)
        values = np.append(sources * self.source_rock[MASS, drive.places], np.tile(data, shots))
        rows = np.append(drive.shots, np.arange(shots).repeat(len(data)))
        columns = np.append(drive.places, np.tile(len(drive.points) + np.arange(len(data)), shots))
        return sparse.csr_array((values, (rows, columns)), shape=(shots, self.loads.shape[0]))

    @cached_property
    def _pattern(self) -> sparse.csr_array:
        drive = self.job.drive
        ones = np.ones(len(drive.shots)), np.ones(self.loads.shape[0] - len(drive.points))
        return self.mixture(*ones) @ abs(self.loads)

    @cached_property
    def whole_route(self) -> Route:
        return self.system.plan.route(self._pattern)

    def reader(self, route: Route) -> Callable[[np.ndarray], np.ndarray]:
        """From a solve's result to the spectra (shots, heard)."""
        heard, readings = self.job.heard, route.compact(self.readings)
        if heard.shape[1] * 2 >= len(self.job.listeners):
            return lambda x: np.take_along_axis(
                (readings @ x.view(float)).view(complex).T, heard, 1
            )
        # A streamer hears each shot at few of all the positions, so only those are read.
        picked = readings[heard.ravel()].tocoo()
        index = picked.row, picked.col * len(heard) + picked.row // heard.shape[1]
        matrix = sparse.csr_array((picked.data, index), shape=(heard.size, np.prod(route.shape)))
        return lambda x: (matrix @ x.view(float).reshape(-1, 2)).view(complex).reshape(heard.shape)

    def solver(
        self, fields: bool
    ) -> Callable[[Excitation, Factors], tuple[np.ndarray, np.ndarray]]:
        """It gives the spectra (shots, heard), and with `fields` the unknowns on `whole_route`."""
        heard, plan = self.job.heard, self.system.plan
        if not fields and len(self.job.listeners) < len(heard):
            # The matrix is symmetric, so the fewer receivers can stand in for the sources.
            route = plan.route(self.readings, self.loads.indices)
            loads, receivers = route.compact(self.loads), self.readings.tocoo()

            def reciprocal(at: Excitation, factors: Factors) -> tuple[np.ndarray, np.ndarray]:
                x = factors.solve(route, receivers)
                spectra = self.mixture(at.sources, at.data) @ (loads @ x.view(float)).view(complex)
                return np.take_along_axis(spectra, heard, 1) + self.correction(at), x

            return reciprocal
        route = self.whole_route if fields else plan.route(self._pattern, self.readings.indices)
        read = self.reader(route)

        def direct(at: Excitation, factors: Factors) -> tuple[np.ndarray, np.ndarray]:
            x = factors.solve(route, self.mixture(at.sources, at.data) @ self.loads)
            return read(x) + self.correction(at), x

        return direct

    def near_responses(self, s: complex, rock: np.ndarray) -> np.ndarray:
        """The correction of each near pair, for a source of unit strength in this rock."""
        weights = self.near.weights(rock, np.array([s]))[0] * rock[MASS]
        return (weights[:, self.job.drive.places[self.near_sources]] * self.near.differences).sum(0)

    def correction(self, at: Excitation) -> np.ndarray:
        correction = np.zeros(self.job.heard.shape, dtype=complex)
        if len(self.near_traces):
            values = at.sources[self.near_sources] * self.near_responses(at.s, self.source_rock)
            np.add.at(correction.reshape(-1), self.near_traces, values)
        return correction

    def spectra(self, exponents: np.ndarray) -> np.ndarray:
        """(exponents, shots, heard). Collective."""
        solve, system = self.solver(fields=False), self.system

        def at(excitation: Excitation) -> np.ndarray:
            system.scene.progress.advance(frequency_work(system.plan.flops))
            return system.factorised(
                system.coefficients(excitation.s), lambda f: solve(excitation, f)[0]
            )

        spectra = spread(self.job.whole.comm, at, self.excitations(exponents))
        system.release()
        return np.array(spectra)

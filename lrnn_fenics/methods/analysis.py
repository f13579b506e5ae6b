"""What is known of a problem before any method is chosen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.column import OuterFacets
from lrnn_fenics.geometry.layer import DampingLayer, Padding
from lrnn_fenics.geometry.locate import bounding_box
from lrnn_fenics.geometry.sampling import RockSamples, sample_quickly
from lrnn_fenics.geometry.support import Strengths, data_strengths
from lrnn_fenics.geometry.travel import Arrivals, TravelTimes, front_speeds
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.machine.parallel import collective
from lrnn_fenics.methods.inflow.layered import LayeredWave, layered_wave
from lrnn_fenics.methods.inflow.values import Inflow, InflowFinder
from lrnn_fenics.problem.boundaries import is_open, lets_in
from lrnn_fenics.problem.problem import Problem
from lrnn_fenics.problem.scales import DataMap, DataScales, map_data
from lrnn_fenics.problem.sources import PointSource, Wavelet
from lrnn_fenics.problem.spectrum import Spectrum

# A trace weaker than this part of its shot's strongest is measured against that floor.
TRACE_FLOOR = 1e-3
# The highest frequency of a pulse, over one that is typical of it.
_HIGHEST_OVER_TYPICAL = 4.0


@dataclass(frozen=True)
class Analysis:
    """The rock, the spectrum, the sides, the arrivals and the narrow features of a problem.

    Each part is worked out once, when it is first read. Reading is collective.

    Attributes:
        sources: Those of all shots.
        known_data: The map that the mesh was graded by, if it was.
    """

    problem: Problem
    geometry: Geometry
    sources: Sequence[PointSource]
    tolerance: float
    known_data: DataMap | None = None

    @property
    def faintest(self) -> float:
        """The part of a wave's peak that could spoil the faintest trace that is measured."""
        return TRACE_FLOOR * self.tolerance

    @cached_property
    def box(self) -> Floats:
        """The mesh's lowest and highest corner."""
        return np.array(bounding_box(self.geometry))

    @cached_property
    def rock(self) -> RockSamples:
        """In each local cell."""
        return sample_quickly(self.problem, self.geometry)

    @cached_property
    def is_rough(self) -> bool:
        """Whether the rock varies inside any cell."""
        return bool(self.geometry.comm.allreduce(not self.rock.uniform.all()))

    @property
    def wavelets(self) -> list[Wavelet]:
        """Those of the point sources and of a plane wave, each once."""
        wave = self.problem.plane_wave
        wavelets = [source.wavelet for source in self.sources] + ([wave.wavelet] if wave else [])
        return list(dict.fromkeys(wavelets))

    @cached_property
    def spectrum(self) -> Spectrum:
        """That of the wavelets."""
        return Spectrum.of_wavelets(self.wavelets, self.problem.end)

    def reach(self, durations: Floats | float) -> Floats:
        """How far anything that matters can travel. Viscosity spreads a front like diffusion."""
        speed, eta = self._largest_speed_and_eta
        return speed * durations + np.sqrt(-2 * eta * np.log(self.faintest) * durations)

    @cached_property
    def _largest_speed_and_eta(self) -> tuple[float, float]:
        return self.largest(self.rock.fastest.speed), self.largest(self.rock.fastest.eta)

    @cached_property
    def data_map(self) -> DataMap:
        """How fast the other data vary, with their narrow features."""
        if self.known_data or not self.problem.has_data:
            return self.known_data or DataMap()
        comm = self.geometry.comm
        box = self.box
        side_boxes = [self._box_of_side(label) for label in range(len(self.problem.conditions))]
        radius = self.largest(self.geometry.radii)
        found = None
        with collective(comm):
            if comm.rank == 0:
                level = min(self.tolerance, 1e-3) / 10
                found = map_data(self.problem, box, side_boxes, radius, level)
        return comm.bcast(found)

    @cached_property
    def has_motion(self) -> bool:
        """Whether any of the other data is not 0."""
        fields = (*vars(self.problem.data).values(), *self.problem.boundary_fields)
        if any(field.constant for field in fields):
            return True
        return self.data_map.is_live or self.largest(self.strengths.likely) > 0

    @cached_property
    def data(self) -> DataScales:
        """In each local cell."""
        return self.data_around(self.geometry.nodes)

    def data_around(self, points: Floats, records: float = 1.0) -> DataScales:
        """In the boxes that hold each row of points, (boxes, n, dim), within so many records."""
        reach = float(self.reach(records * self.problem.end)) if self.data_map.features else 0.0
        return self.data_map.in_boxes(points.min(axis=1), points.max(axis=1), reach)

    @cached_property
    def data_frequency(self) -> float:
        """The highest that the other data cause."""
        return self.largest(self.data.highest_frequency(self.rock.fastest))

    @property
    def highest_frequency(self) -> float:
        return max(self.spectrum.highest, self.data_frequency)

    @cached_property
    def strengths(self) -> Strengths:
        return data_strengths(self.problem, self.geometry)

    @property
    def is_driven(self) -> Flags:
        """Whether data other than point sources may act in each owned cell."""
        return self.strengths.certain > self.faintest

    @cached_property
    def conditions(self) -> Ints:
        """For each facet of each owned cell, its index among the problem's, or INTERIOR."""
        return self.problem.condition_of_facet[self.geometry.facets[: self.geometry.owned]]

    @cached_property
    def open_facets(self) -> Flags:
        """Which of those stand for rock that goes on."""
        echoes = self.inflow.echo > 0
        are_open = [is_open(c) or (echoes and lets_in(c)) for c in self.problem.conditions]
        return np.append(are_open, False)[self.conditions]

    @cached_property
    def inflow(self) -> Inflow:
        """With an exact solution, the first-order condition is the problem's own."""
        if self.problem.exact or not any(map(lets_in, self.problem.conditions)):
            return Inflow()
        return InflowFinder(
            problem=self.problem,
            geometry=self.geometry,
            outer=OuterFacets.of(self.geometry, self.conditions),
            has_sources=bool(self.sources),
            frequency=self.highest_frequency / _HIGHEST_OVER_TYPICAL,
            tolerance=self.tolerance,
        ).find()

    @cached_property
    def layered_wave(self) -> LayeredWave | None:
        if self.problem.plane_wave is None:
            return None
        outer = OuterFacets.of(self.geometry, self.conditions)
        return layered_wave(self.problem, self.geometry, outer, self.tolerance)

    @cached_property
    def layer(self) -> DampingLayer:
        return DampingLayer(self.problem, self.geometry)

    @cached_property
    def front_speeds(self) -> Floats:
        """The highest in each owned cell."""
        return front_speeds(self.rock.fastest, self.highest_frequency)[: self.geometry.owned]

    @cached_property
    def arrivals(self) -> Arrivals:
        geometry = self.geometry
        receivers = self.problem.receivers
        is_driven = self.is_driven
        driven = None
        if geometry.comm.allreduce(not is_driven.all()):
            reference = geometry.reference
            middles = [reference.vertices[each].mean(axis=0) for each in reference.facet_vertices]
            rim = geometry.map(np.flatnonzero(is_driven), np.vstack([reference.vertices, middles]))
            driven = np.vstack(geometry.comm.allgather(rim[0].reshape(-1, geometry.dim)))
        centres = geometry.centres[: geometry.owned]
        return Arrivals(
            travel=TravelTimes(geometry.comm, centres, self.front_speeds),
            sources=np.reshape([source.position for source in self.sources], (-1, geometry.dim)),
            onset=min((wavelet.onset(self.faintest) for wavelet in self.wavelets), default=0.0),
            driven=driven,
            receivers=None if receivers is None else receivers.positions,
            end=self.problem.end,
        )

    @cached_property
    def echoing_facets(self) -> Flags:
        """The open facets from which an echo can arrive in time. Padding keeps its own away."""
        is_padded = [isinstance(condition, Padding) for condition in self.problem.conditions]
        marked = self.open_facets & ~np.append(is_padded, False)[self.conditions]
        if self.geometry.comm.allreduce(bool(marked.any())):
            points = self.geometry.facet_points(*np.nonzero(marked))
            marked[marked.copy()] = self.arrivals.can_echo(points).any(axis=1)
        return marked

    @cached_property
    def has_echoes(self) -> bool:
        return bool(self.geometry.comm.allreduce(bool(self.echoing_facets.any())))

    def largest(self, values: Floats) -> float:
        """Over all ranks; at least 0."""
        return float(self.geometry.comm.allreduce(np.max(values, initial=0.0), MPI.MAX))

    def _box_of_side(self, label: int) -> Floats:
        points = self.geometry.facet_points(*np.nonzero(self.conditions == label))
        comm = self.geometry.comm
        lows = comm.allgather(points.min(axis=(0, 1), initial=np.inf))
        highs = comm.allgather(points.max(axis=(0, 1), initial=-np.inf))
        slack = 1e-9 * np.ptp(self.box, axis=0)
        return np.array([np.min(lows, axis=0) - slack, np.max(highs, axis=0) + slack])

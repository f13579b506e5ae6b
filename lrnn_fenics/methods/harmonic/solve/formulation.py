"""A task in the frequency domain, on the whole mesh. None of it depends on the spaces."""

from dataclasses import dataclass, replace

import numpy as np

from lrnn_fenics.geometry.cells import Geometry
from lrnn_fenics.geometry.travel import Arrivals
from lrnn_fenics.linalg.arrays import Flags, Floats, Ints
from lrnn_fenics.methods.harmonic.domain import Domain
from lrnn_fenics.methods.harmonic.loads.clearance import shortest_detour
from lrnn_fenics.methods.harmonic.loads.data import part_at_corners, part_on_facets
from lrnn_fenics.methods.harmonic.loads.interfaces import Interfaces
from lrnn_fenics.methods.harmonic.loads.near_field import sharpest_wavenumber
from lrnn_fenics.methods.harmonic.loads.points import Points
from lrnn_fenics.methods.harmonic.loads.source_terms import (
    DistributedSources,
    PointSources,
    expected_spectrum,
)
from lrnn_fenics.methods.harmonic.pml.sides import OpenSides
from lrnn_fenics.methods.harmonic.pml.steps import PmlSteps
from lrnn_fenics.methods.harmonic.solve.reach import within_reach
from lrnn_fenics.methods.harmonic.spaces.degrees import Discretisation, Discretiser
from lrnn_fenics.methods.harmonic.strike import Frequencies, Paths, StrikeRule, choose_rule
from lrnn_fenics.methods.inflow.layered import LayeredWave
from lrnn_fenics.methods.laplace.signals import Signal
from lrnn_fenics.methods.placement import COINCIDENT
from lrnn_fenics.methods.settings import NetworkMethod
from lrnn_fenics.methods.task import Task
from lrnn_fenics.problem.boundaries import is_open
from lrnn_fenics.problem.moduli import MASS, STIFFNESS, VISCOSITY
from lrnn_fenics.problem.spectrum import Spectrum

# Without receivers, the field's error is measured at this many random points.
_PROBES = 200
# An echo's derivative by the rock is about its square root, so gradients need fainter ones.
_ECHO_MARGIN = 0.03
# In wavelengths from a point source over a section: where a kept field starts to count, and how far
# the near field may stand in for the rule along the strike.
_NEAREST_FIELD = 0.25
_LONGEST_DETOUR = 2.5
# In radii of a source's cell: the offsets that may end in it, or in the next.
_CROWDED = 4.0


@dataclass(frozen=True)
class Excitation:
    """One s, with the strengths there of each point source, and of each load of the data."""

    s: complex
    sources: np.ndarray
    data: np.ndarray


@dataclass(frozen=True)
class Acquisition:
    """Sources and receivers, located in the whole mesh.

    Attributes:
        receivers: The problem's, or if it has none, points that probe the field.
        channels: The indices of the receivers that record each shot, (shots, channels).
    """

    sources: PointSources
    data: DistributedSources
    receivers: Points
    channels: Ints
    has_receivers: bool
    interfaces: Interfaces

    def offsets(self) -> Floats:
        """From each source to each receiver of its shot."""
        starts = self.sources.points.positions[self.sources.places, None]
        ends = self.receivers.positions[self.channels[self.sources.shots]]
        return np.linalg.norm(ends - starts, axis=2)

    def excitations(self, exponents: np.ndarray) -> list[Excitation]:
        strengths = self.sources.strengths(exponents), self.data.strengths(exponents)
        return [Excitation(*row) for row in zip(exponents, *strengths, strict=True)]


@dataclass(frozen=True)
class Formulation:
    """A task as the harmonic method sees it.

    Attributes:
        spill: The largest part of its peak that the forcing, an initial field or a side's value has
            on an open side. They are taken as 0 beyond it, though the rock goes on.
        layered_wave: The plane wave, if there is one.
        in_layers: The domain in which the wave that the sides' values give is found, if it is.
        exponents: The only values of s that will be solved at, if they are known.
        paths: Those of point sources over a section; else None.
        pitch: The highest frequency that can reach each cell, over that of the whole field.
    """

    domain: Domain
    acquisition: Acquisition
    spectrum: Spectrum
    open_sides: OpenSides
    spill: float
    pitch: Floats
    layered_wave: LayeredWave | None
    in_layers: Domain | None
    exponents: np.ndarray | None
    paths: Paths | None

    def firing(self, wavelet: Signal) -> "Formulation":
        """The same, with this in place of the sources' one wavelet."""
        sources = replace(self.acquisition.sources, wavelets=[wavelet])
        return replace(self, acquisition=replace(self.acquisition, sources=sources))

    def pml_steps(self, discretisation: Discretisation) -> PmlSteps:
        return self.open_sides.steps(self.domain, self.spectrum, discretisation)

    def strike_rule(self, discretisation: Discretisation) -> StrikeRule:
        domain = self.domain
        sources = self.acquisition.sources.points
        if self.paths is None:
            return StrikeRule()
        end = domain.problem.end
        accuracy = discretisation.accuracy
        if self.exponents is None:
            frequencies = Frequencies.of(self.spectrum, end, accuracy)
        else:
            frequencies = Frequencies.alike(self.exponents)
        rocks = np.hstack([domain.slowest, domain.fastest])
        squares = rocks[STIFFNESS] / rocks[MASS]
        return choose_rule(
            frequencies=frequencies,
            rocks=rocks[:, [squares.argmin(), squares.argmax()]],
            paths=self.paths,
            end=end,
            sharpest=sharpest_wavenumber(domain.whole, discretisation, sources),
            accuracy=accuracy,
        )

    def near_pairs(self) -> Flags:
        """Those that only smaller cells can refine, (sources, channels).

        Where the rock is not uniform, a little of a source's sharp field is left uncorrected. In
        its slope, or summed along the strike, higher degrees do not lower that.
        """
        acquisition = self.acquisition
        sources = acquisition.sources
        location = sources.points.location
        radii = np.zeros(len(sources.points))
        is_sharp = self.paths is not None or acquisition.receivers.direction is not None
        if is_sharp and acquisition.has_receivers:
            np.maximum.at(radii, location.points, self.domain.whole.geometry.radii[location.cells])
        return acquisition.offsets() < _CROWDED * radii[sources.places, None]

    def crowded(self, traces: Flags) -> Flags:
        """The cells around the `near_pairs` of these traces (shots, channels)."""
        acquisition = self.acquisition
        sources = acquisition.sources
        found = np.zeros(len(self.domain.active), dtype=bool)
        source, channel = np.nonzero(self.near_pairs() & traces[sources.shots])
        for points, chosen in (
            (sources.points, sources.places[source]),
            (acquisition.receivers, acquisition.channels[sources.shots[source], channel]),
        ):
            found[points.location.cells[np.isin(points.location.points, chosen)]] = True
        # The correction takes the cells across an interface to be alike.
        vertices = self.domain.whole.vertices
        return np.isin(vertices, vertices[found]).any(axis=1)

    def has_rock_beside_sources(self) -> bool:
        """Whether other rock meets a source's cell, whose near field is then roughly known."""
        domain = self.domain
        cells = self.acquisition.sources.points.location.cells[:, None]
        others = domain.whole.geometry.neighbours[cells[:, 0]]
        is_alike = np.isclose(domain.slowest[:, cells], domain.slowest[:, others], atol=0)
        is_plain = domain.rock.uniform[cells] & domain.rock.uniform[others]
        return bool((is_plain & (others >= 0) & ~is_alike.all(axis=0)).any())

    def discretiser(self, settings: NetworkMethod) -> Discretiser:
        points = self.acquisition.sources.points, self.acquisition.receivers
        return Discretiser(
            domain=self.domain,
            settings=settings,
            spectrum=self.spectrum,
            data_wavenumber=self.acquisition.data.scales.wavenumber,
            pitch=self.pitch,
            point_cells=np.concatenate([each.location.cells for each in points]),
            beside_interfaces=self.acquisition.interfaces.cells,
        )


def formulate(
    task: Task,
    varying: bool,
    splits: int = 1,
    exponents: np.ndarray | None = None,
) -> Formulation:
    """Collective.

    Args:
        varying: The rock will change, so even where a grid is uniform each of its nodes counts.
        splits: Each cell is cut into so many along each axis.
        exponents: The values of s to suit, in place of the spectrum of the task's sources.
    """
    problem = task.problem
    domain = Domain.of(task.analysis, splits)
    if varying and any(field.spacing for field in problem.material_fields):
        domain = domain.with_rock_of(problem)  # In which no cell counts as uniform.
    sources = PointSources.of(task, domain)
    data = DistributedSources.of(task, domain)
    if exponents is None:
        spectrum = expected_spectrum(domain, sources, data)
    else:
        spectrum = Spectrum.up_to(float(np.abs(exponents).max()))
    positions = problem.receivers.positions if problem.receivers else _probes(domain.whole.geometry)
    receivers = Points.at(domain.whole, positions, domain.slowest[STIFFNESS])
    acquisition = Acquisition(
        sources=sources,
        data=data,
        receivers=replace(
            receivers, direction=problem.receivers.direction if problem.receivers else None
        ),
        channels=task.channels
        if problem.receivers
        else np.tile(range(_PROBES), (len(task.shots), 1)),
        has_receivers=problem.receivers is not None,
        interfaces=Interfaces.beside(domain, sources.points, positions),
    )
    ends = [] if data else [sources.points.positions]
    if acquisition.has_receivers and task.keep is not None:
        ends.append(positions)
    has_open_sides = task.geometry.comm.allreduce(bool(task.analysis.open_facets.any()))
    open_sides = OpenSides.of(
        domain=domain,
        arrivals=_arrivals(task) if has_open_sides and not varying else None,
        last_kept=problem.end if task.keep is None else task.keep.max(initial=0),
        ends=ends,
        margin=_ECHO_MARGIN if varying else 1.0,
    )
    has_strike = problem.is_spherical and len(sources.points) > 0
    layers = task.analysis.inflow.layers
    formulation = Formulation(
        domain=domain,
        acquisition=acquisition,
        spectrum=spectrum,
        open_sides=open_sides,
        spill=_spill(domain, data, open_sides),
        pitch=_pitch(task, domain, data, spectrum),
        layered_wave=task.analysis.layered_wave,
        in_layers=None if layers is None else domain.filled_with(layers.material()),
        exponents=exponents,
        paths=_paths(task, domain, acquisition, spectrum) if has_strike else None,
    )
    return formulation if varying else _cropped(formulation, task)


def _arrivals(task: Task) -> Arrivals:
    """No check would show a PML or a cell that was wrongly left out, so the bound must be sure."""
    arrivals = task.analysis.arrivals
    return replace(
        arrivals,
        travel=arrivals.travel.in_straight_lines(),
        receivers=None if task.keep is None else arrivals.receivers,
    )


def _pitch(task: Task, domain: Domain, data: DistributedSources, spectrum: Spectrum) -> Floats:
    """Only the waves of narrow data stay in a part of the mesh."""
    scales = data.scales
    if not task.analysis.data_map.features:
        return np.ones(len(scales.wavenumber))
    free = scales.free_wavenumber * domain.rock.fastest.speed.max()
    highest = free.clip(max(task.analysis.spectrum.highest, scales.frequency))
    return np.minimum(1, highest / min(highest.max(), spectrum.highest))


def _paths(task: Task, domain: Domain, acquisition: Acquisition, spectrum: Spectrum) -> Paths:
    offsets = acquisition.offsets()
    # A trace on its source means nothing.
    offsets = offsets[offsets > COINCIDENT * np.ptp(task.analysis.box, axis=0).max()]
    omega = spectrum.median + 1 / task.problem.end
    wavelength = 2 * np.pi * domain.rock.slowest.speed.min() / omega
    if task.kept(of_all=1) or not len(offsets):
        return Paths(offsets.min(initial=_NEAREST_FIELD * wavelength), np.inf)
    # Whatever is nearer than this, the near field has exactly.
    detour = shortest_detour(domain, acquisition.sources.points, acquisition.receivers.positions)
    return Paths(max(offsets.min(), min(detour, _LONGEST_DETOUR * wavelength)), offsets.max())


def _probes(geometry: Geometry) -> Floats:
    rule = geometry.cell_rule(np.arange(geometry.count), 5)
    shares = np.cumsum(rule.weights) / rule.weights.sum()
    chosen = shares.searchsorted(
        (np.arange(_PROBES) + np.random.default_rng(0).random(_PROBES)) / _PROBES
    )
    return rule.points.reshape(-1, geometry.dim)[chosen.clip(0, len(shares) - 1)]


def _spill(domain: Domain, data: DistributedSources, open_sides: OpenSides) -> float:
    outline = domain.outline
    mine = open_sides.is_open & open_sides.can_arrive & (domain.whole.local[outline.cells] >= 0)
    facets = np.column_stack([outline.cells, outline.facets])[mine]
    fields = [(field, np.zeros(1)) for field in data.initial or ()]
    if data.forcing is not None:
        fields.append((data.forcing.field, data.forcing.instants.clip(0, domain.problem.end)))
    parts = [part_on_facets(domain.whole, *each, facets, data.scales) for each in fields]
    has_no_value = np.array([is_open(condition) for condition in domain.problem.conditions])
    at = outline.cells, outline.facets
    beyond = np.transpose(at)[has_no_value[domain.sides.conditions[at]] & open_sides.can_arrive]
    if domain.problem.exact is None:
        parts += [part_at_corners(domain.whole, datum, beyond) for datum in data.boundary]
    return max(parts, default=0.0)


def _cropped(formulation: Formulation, task: Task) -> Formulation:
    """Only in 3-D is it worth the while. Strong viscosity leaves a wave no front to go by."""
    acquisition = formulation.acquisition
    rock = formulation.domain.fastest
    is_viscous = (rock[VISCOSITY] * formulation.spectrum.highest > 0.2 * rock[STIFFNESS]).any()
    is_survey = task.analysis.sources and acquisition.has_receivers and not acquisition.data
    if task.geometry.dim < 3 or task.keep is None or is_viscous or not is_survey:
        return formulation
    # A cut reflects little, so its echo counts from later than that of a side.
    wavelets = {source.wavelet for source in task.analysis.sources}
    onset = min(wavelet.onset(task.tolerance / 10) for wavelet in wavelets)
    arrivals = replace(_arrivals(task), onset=onset)
    domain = within_reach(formulation.domain, arrivals, task.keep.max(initial=0))
    return replace(formulation, domain=domain)
